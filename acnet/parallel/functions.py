"""A user's functions, packed for another process, and told apart from any others.

What a script, a notebook or a module of the user's own defines travels whole, as a worker has none of those
files. What an installed library defines travels as its name.
"""

import hashlib
import io
import pickle
import sys
import sysconfig
import uuid
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

_ON_EVERY_WORKER = ("acnet", "numpy", "pyomo")  # also where they run from a checkout


def packed(value: Any) -> bytes:
    """For `pickle.loads`."""
    given = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name not in given and _is_users(name) and module.__name__ == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def digest(value: Any) -> str:
    """It changes with the code of the user's functions, and with each value and function that they refer to.

    It is the same in every process, wherever the code stands. What cannot be read is like nothing else.
    """
    try:
        return _Digest({}).of(value)
    except Exception:
        return uuid.uuid4().hex


class _Digest(pickle.Pickler):
    def __init__(self, seen: dict[int, int]) -> None:
        self._stream, self._seen = io.BytesIO(), seen
        super().__init__(self._stream)
        self.fast = True  # so that equal values give equal bytes, whether or not they are one object

    def of(self, value: Any) -> str:
        self.dump(value)
        return hashlib.sha256(self._stream.getvalue()).hexdigest()

    def persistent_id(self, value: Any) -> str | None:
        """A text in place of what pickle would only name, or would write in an order that changes."""
        if type(value) in (set, frozenset):
            return ",".join(sorted(_Digest(dict(self._seen)).of(item) for item in value))
        if isinstance(value, ModuleType) and not _is_users(value.__name__):
            return value.__name__
        if (parts := _parts(value)) is None:
            return None
        if id(value) in self._seen:
            return str(self._seen[id(value)])
        self._seen[id(value)] = len(self._seen)
        return _Digest(self._seen).of(parts)


def _parts(value: Any) -> Any:
    """What makes a piece of code what it is, or None for other things."""
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, arguments
    if isinstance(value, FunctionType) and (_is_users(value.__module__) or "<" in value.__qualname__):
        read = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), enclosed, read
    if isinstance(value, ModuleType):
        return {name: item for name, item in vars(value).items() if not name.startswith("__")}
    if isinstance(value, type) and _is_users(value.__module__):
        members = vars(value).items()
        return value.__bases__, {name: item for name, item in members if _is_written(name, item)}
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    # A function that is wrapped, as by functools.cache.
    wrapped = callable(value) and not isinstance(value, type | FunctionType) and hasattr(value, "cache_info")
    return [value.__wrapped__] if wrapped else None


def _is_written(name: str, member: Any) -> bool:
    """Python adds members of its own to a class."""
    return isinstance(member, FunctionType) or not (name.startswith("__") or name == "_abc_impl")


def _names(code: CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return [*code.co_names, *inner]


def _is_users(module: str | None) -> bool:
    if module in (None, "__main__") or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__dict__", {}).get("__file__")
    return module.partition(".")[0] not in _ON_EVERY_WORKER and isinstance(file, str) and _is_users_file(file)


@cache
def _is_users_file(file: str) -> bool:
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return path.suffix == ".py" and not (installed or path.is_relative_to(sysconfig.get_path("stdlib")))
