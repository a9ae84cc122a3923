"""Phases and matrices as people write them. Each reader raises ValueError with the cause."""

import re
from collections.abc import Callable
from typing import Any

from acnet.case.phases import GROUND, LETTERS, Matrix, nodes_in
from acnet.io.parsing.text import shown
from acnet.io.parsing.values import label


def node(value: Any) -> int:
    """A node of a bus, by its letter or its number."""
    word = str(label(value)).casefold()
    if word.isascii() and word.isdigit():
        return int(word)
    if word in LETTERS or word == "ground":
        return LETTERS.get(word, GROUND)
    raise ValueError(f"{shown(value)} is no node; write a, b, c, n or a node's number")


def nodes(value: Any) -> tuple[int, ...]:
    """A list of nodes, or text such as abc, A-B, L1 or OpenDSS's 1.2.3."""
    if isinstance(value, list | tuple):
        return tuple(map(node, value))
    if (found := nodes_in(str(label(value)))) is None:
        raise ValueError(f"{shown(value)} names no phases; write them as in a, bc, abcn or [1, 2]")
    return found


def letters(numbers: tuple[int, ...]) -> str:
    """Nodes as a message names them."""
    names = {number: letter for letter, number in LETTERS.items()}
    return "".join(map(names.__getitem__, numbers)) if {*numbers} <= names.keys() else str(list(numbers))


def matrix(value: Any, number: Callable[[Any], Any]) -> Matrix | float:
    """A square matrix from its rows, or from one triangle if it is symmetric. One number stays a number.

    In text, as in a table's cell, a bar ends each row: 0.35 | 0.16 0.34.
    """
    if isinstance(value, str) and "|" in value:
        value = [re.split(r",\s+|\s+", row.strip()) for row in value.strip("[]() ").split("|")]
    if not isinstance(value, list | tuple):
        return float(number(value))
    rows = [[number(one) for one in (row if isinstance(row, list | tuple) else [row])] for row in value]
    size, lengths = len(rows), [len(row) for row in rows]
    if lengths == [size] * size:
        return tuple(map(tuple, rows))
    if lengths == list(range(1, size + 1)):
        return tuple(tuple(rows[max(i, k)][min(i, k)] for k in range(size)) for i in range(size))
    if lengths == list(range(size, 0, -1)):
        return tuple(tuple(rows[min(i, k)][abs(i - k)] for k in range(size)) for i in range(size))
    raise ValueError(
        f"has rows of {', '.join(map(str, lengths))} numbers, but a matrix needs whole rows or one triangle, "
        "as in [[0.35], [0.16, 0.34]]"
    )
