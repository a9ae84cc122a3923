"""What an unbalanced grid has beyond a balanced one: a branch's conductors, and a device's legs.

A bus has numbered nodes. Nodes 1, 2 and 3 are the phases a, b and c, and node 0 is the ground.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from acnet.case.record import Array, Positive, Record

GROUND = 0
PHASES = (1, 2, 3)
NEUTRAL = 4
LETTERS = {"a": 1, "b": 2, "c": 3, "n": NEUTRAL}
Node = Annotated[int, Field(ge=0)]
Matrix = tuple[tuple[float, ...], ...]
Leg = tuple[int, int]  # the two nodes of a bus between which a part of a device is connected


def nodes_in(text: str) -> tuple[int, ...] | None:
    """Those that a text such as abc, A-B, L1 or OpenDSS's 1.2.3 names, if it is such a text."""
    text = unicodedata.normalize("NFKC", text).casefold()
    if text in ("2", "3"):
        as_node, as_count = ("b", "ab") if text == "2" else ("c", "abc")
        raise ValueError(f"{text} could be a node or a count; write {as_node} or {as_count}")
    if not re.fullmatch(r"(([abcn]|l?[0-9])[-.,;/+ ]*)+", text):
        return None
    return tuple(LETTERS.get(sign) or int(sign) for sign in re.findall("[abcn0-9]", text))


def without_return(nodes: tuple[int, ...], connection: str | None) -> tuple[int, ...]:
    """A device's phases without a last n, as in an: a wye returns on the neutral anyway."""
    return nodes[:-1] if len(nodes) > 1 and nodes[-1] == NEUTRAL and connection != "delta" else nodes


def complex_matrix(real: Matrix, imaginary: Matrix, size: int) -> Array:
    """A part that is not given is 0."""
    zero = np.zeros((size, size))
    return (np.array(real) if real else zero) + 1j * (np.array(imaginary) if imaginary else zero)


def shape_faults(record: Record, size: int, *keys: str) -> Iterator[str]:
    for key in keys:
        matrix = getattr(record, key)
        if matrix and (len(matrix) != size or any(len(row) != size for row in matrix)):
            yield f"{key} needs {size} rows of {size} numbers"


class Conductors(Record):
    """The circuit of a branch in an unbalanced grid, in ohms and siemens.

    A line has a series impedance, and its charging as the admittance. A transformer is an admittance alone.
    """

    from_nodes: tuple[Node, ...]
    """The node of the from-bus to which each conductor is connected, where 0 is the ground."""
    to_nodes: tuple[Node, ...]
    """Likewise at the to-bus."""
    r_ohm: Matrix = ()
    """The series resistance, with a row and a column for each conductor. It may be all 0, as for a switch."""
    x_ohm: Matrix = ()
    """The series reactance."""
    g_siemens: Matrix = ()
    """The conductance, with a row and a column for each of `from_nodes` and then each of `to_nodes`."""
    b_siemens: Matrix = ()
    """The susceptance, likewise."""
    tap_side: Literal["from", "to"] = "to"
    """The end at which the branch's `ratio` acts: the admittance sees that end's voltages divided by it."""
    max_neutral_a: Positive | None = None
    """The limit on the current in the neutral, or with no such conductor on the sum of the phases'."""

    @property
    def in_series(self) -> bool:
        """Whether each conductor runs from one end to the other, as in a line but not in a transformer."""
        return bool(self.r_ohm or self.x_ohm)

    @property
    def impedance(self) -> Array:
        return complex_matrix(self.r_ohm, self.x_ohm, len(self.from_nodes))

    @property
    def admittance(self) -> Array:
        return complex_matrix(self.g_siemens, self.b_siemens, len(self.from_nodes) + len(self.to_nodes))

    def faults(self) -> Iterator[str]:
        ends = len(self.from_nodes), len(self.to_nodes)
        if not all(ends):
            yield "it needs from_nodes and to_nodes"
        if not (self.in_series or self.g_siemens or self.b_siemens):
            yield "it needs an impedance or an admittance"
        if self.in_series and ends[0] != ends[1]:
            yield "with a series impedance, from_nodes and to_nodes must be as many"
        yield from shape_faults(self, ends[0], "r_ohm", "x_ohm")
        yield from shape_faults(self, sum(ends), "g_siemens", "b_siemens")
