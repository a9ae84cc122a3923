"""Convex quadratic forms as sums of squares, which cones can hold."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from acnet.graph import components

Linear = tuple[dict[int, float], float]  # coefficients by column, and a constant
Product = tuple[float, Linear, Linear]  # a factor times two linear parts

_ROUND_OFF = 1e-13  # of the largest eigenvalue, for each column
_MOST_COLUMNS = 2000  # that cross terms may tie together: their matrix is dense


def groups(products: Sequence[Product]) -> list[list[int]]:
    """The numbers of the products, in groups that share no column."""
    if (count := len(products)) < 2:
        return [[0]] * count
    first_user: dict[int, int] = {}  # of each column
    links = (
        (number, first_user.setdefault(k, number))
        for number, (_, left, right) in enumerate(products)
        for k in (*left[0], *right[0])
    )
    found = defaultdict(list)
    for number, group in components((link for link in links if link[0] != link[1]), range(count)).items():
        found[group].append(number)
    return list(found.values())


def as_squares(
    products: Sequence[Product], typical: Callable[[int], float]
) -> tuple[list[tuple[float, Linear]], Linear] | None:
    """Their sum as weighted squares and a linear rest, or None if it is not convex.

    `typical` gives a column's size, so that round-off is judged among like numbers.
    """
    if all(factor >= 0 and left == right for factor, left, right in products):
        return [(factor, left) for factor, left, _ in products], ({}, 0.0)
    columns = list(dict.fromkeys(k for _, left, right in products for k in (*left[0], *right[0])))
    if not 0 < len(columns) <= _MOST_COLUMNS:
        return None
    place = {k: number for number, k in enumerate(columns)}
    # The form is on the columns and then on the number 1.
    form, sizes = np.zeros((len(columns) + 1,) * 2), np.array([typical(k) for k in columns])
    for factor, *sides in products:
        at = [[*(place[k] for k in side[0]), len(columns)] for side in sides]
        left, right = ([*side[0].values(), side[1]] for side in sides)
        form[np.ix_(*at)] += factor * np.outer(left, right)
    form = (form + form.T) / 2
    values, vectors = np.linalg.eigh(form[:-1, :-1] * np.outer(sizes, sizes))
    noise = _ROUND_OFF * len(columns) * np.abs(values).max()
    if values[0] < -noise:
        return None

    def linear(factors: np.ndarray, constant: float) -> Linear:
        return {k: a for k, a in zip(columns, factors.tolist(), strict=True) if a}, float(constant)

    squares = [(float(values[k]), linear(vectors[:, k] / sizes, 0.0)) for k in np.flatnonzero(values > noise)]
    return squares, linear(2 * form[-1, :-1], form[-1, -1])
