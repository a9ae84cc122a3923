"""A formulated model as the text of an LP, MPS or NL file."""

import re
import unicodedata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyomo.environ as pyo

from acnet.errors import InputError

FORMATS = (".lp", ".mps", ".nl")
_NL_HEADER = 10  # lines
_LONGEST = 200  # readers take names of up to 255 characters, and the writers add a prefix


class _Names:
    """`battery_charge_mw(store_1,3)`: what it is, then the element and the period. No two are alike."""

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._given: dict[int, str] = {}

    def __call__(self, part: Any) -> str:
        if id(part) not in self._given:
            index = part.index()
            keys = () if index is None else index if isinstance(index, tuple) else (index,)
            name = base = part.parent_component().local_name
            if keys:
                name = base = f"{base}({','.join(map(_plain, keys))[:_LONGEST]})"
            copies = 1
            while name in self._taken:
                name = f"{base}_{(copies := copies + 1)}"
            self._taken.add(name)
            self._given[id(part)] = name
        return self._given[id(part)]


def _plain(key: object) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", str(key)) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9_.]", "_", "".join(letters))


def texts(model: Any, file: Path) -> dict[str, str]:
    """By file name. An NL file keeps its names in a .row and a .col file beside it."""
    suffix = file.suffix.casefold()
    rows = model.component_data_objects(pyo.Constraint, active=True)
    if suffix != ".nl" and any(row.body.polynomial_degree() not in (0, 1, 2) for row in rows):
        raise InputError(
            f"{file}: this model is neither linear nor quadratic: export it as .nl, or choose a --model"
        )
    options: dict[str, Any] = {"symbolic_solver_labels": True} if suffix == ".nl" else {"labeler": _Names()}
    model.name = _plain(model.name)
    with TemporaryDirectory() as folder:
        model.write(str(Path(folder) / f"model{suffix}"), io_options=options)
        found = {part.suffix: part.read_text() for part in sorted(Path(folder).iterdir())}
    if suffix == ".nl":  # not every reader takes the comments that come with the names
        *header, body = found[suffix].split("\n", _NL_HEADER)
        found[suffix] = "\n".join([*header, re.sub(r"[ \t]*#.*", "", body)])
    return {file.name if ending == suffix else file.stem + ending: text for ending, text in found.items()}
