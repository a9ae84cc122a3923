"""The profiles and states of a long result. As JSON's text they would take gigabytes, and minutes to read."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.errors import InputError
from acnet.io.parsing.limits import read_bytes

ARRAYS = "result.npz"
_MOST_BYTES = 2**33


class Packed:
    """Collects arrays, each once however often it occurs, and gives what stands for them in JSON."""

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}

    def put(self, values: Any, rough: bool = False) -> dict[str, str]:
        """`rough` keeps seven digits, which is enough for what no check reads."""
        array = np.ascontiguousarray(values, dtype=np.float32 if rough else float)
        self._arrays[key := _key(array)] = array
        return {"array": key}

    def content(self) -> bytes:
        np.savez(stream := io.BytesIO(), allow_pickle=False, **self._arrays)
        return stream.getvalue()


class Unpacked:
    """The arrays beside a result.json, which are read only if it refers to one."""

    def __init__(self, result: Path) -> None:
        self._file, self._archive = result.with_name(ARRAYS), None

    def get(self, values: Any) -> Any:
        """The array that these values stand for, or else the values themselves."""
        if not (isinstance(values, dict) and values.keys() == {"array"}):
            return values
        try:
            if self._archive is None:
                self._archive = np.load(io.BytesIO(read_bytes(self._file, _MOST_BYTES)), allow_pickle=False)
            array = self._archive[values["array"]]
        except (KeyError, ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self._file}: is damaged, or is another result's: {error}") from None
        if _key(array) != values["array"]:
            raise InputError(f"{self._file}: is damaged: its values have changed")
        return array


def pack_plan(plan: Plan, facts: Any) -> bytes:
    """All columns as one matrix, beside a JSON text of their names and the facts."""
    names = [(table, name, column) for table, rows in plan.items() for name in rows for column in rows[name]]
    values = np.array([plan[table][name][column] for table, name, column in names], dtype=float)
    index = np.frombuffer(json.dumps([names, facts]).encode(), dtype=np.uint8)
    np.savez(stream := io.BytesIO(), allow_pickle=False, index=index, values=values)
    return stream.getvalue()


def unpack_plan(file: Path) -> tuple[Plan, Any] | None:
    """None if the file is missing, or fails the archive's checksums."""
    plan: Plan = {}
    try:
        archive = np.load(io.BytesIO(read_bytes(file, _MOST_BYTES)), allow_pickle=False)
        names, facts = json.loads(archive["index"].tobytes())
        for (table, name, column), values in zip(names, archive["values"], strict=True):
            plan.setdefault(table, {}).setdefault(name, {})[column] = values
    except (InputError, LookupError, ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile):
        return None
    return plan, facts


def _key(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()[:24]
