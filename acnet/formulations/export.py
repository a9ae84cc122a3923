"""A formulated model as the text of an LP, MPS or NL file."""

import re
import unicodedata
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from acnet.formulations.exact import Exact
from acnet.formulations.rectangular import Rectangular
from acnet.model.block import Expr, Key
from acnet.model.relations import UnbalancedFlow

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


class Quadratic(Exact):
    """The exact model for LP and MPS files, which hold no absolute value."""

    def unbalanced_flow(self, flow: UnbalancedFlow) -> None:
        Rectangular(self, flow, self._distance, self.tick).write()

    def _distance(self, key: Key, x: Expr) -> Expr:
        size = self.var("edge_distance", key, 0.0)
        self.require("edge_distance_squared", key, size**2 == x**2)
        return size


def is_quadratic(model: Any) -> bool:
    """Whether no constraint is of a higher degree, as LP and MPS files require."""
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return all(row.body.polynomial_degree() in (0, 1, 2) for row in rows)


def texts(model: Any, file: Path) -> dict[str, str]:
    """By file name. An NL file keeps its names in a .row and a .col file beside it."""
    suffix = file.suffix.casefold()
    model.name = _plain(model.name)
    if suffix == ".nl":
        body, row, col = _nl(model)
        return {f"{file.stem}.col": col, file.name: body, f"{file.stem}.row": row}
    with TemporaryDirectory() as folder:
        model.write(str(path := Path(folder) / f"model{suffix}"), io_options={"labeler": _Names()})
        text = path.read_text(encoding="ascii")
    return {file.name: text.replace(" ^ 2", "^2")}  # SCIP takes no space in a square


def _nl(model: Any) -> tuple[str, str, str]:
    """The model, its rows' names and its columns'. Pyomo would write files in the locale's encoding."""
    nl, row, col = StringIO(), StringIO(), StringIO()
    as_it_is = dict.fromkeys(("scale_model", "linear_presolve", "skip_trivial_constraints"), False)
    NLWriter().write(model, nl, row, col, symbolic_solver_labels=True, **as_it_is)
    # Not every reader takes the comments that come with the names.
    *header, body = nl.getvalue().split("\n", _NL_HEADER)
    return "\n".join([*header, re.sub(r"[ \t]*#.*", "", body)]), row.getvalue(), col.getvalue()
