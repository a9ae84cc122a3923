"""Planes round the laws that are not convex. They close in on a law as its variables' limits do."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from acnet.case.record import Array
from acnet.solvers.affine import Affine

_KNOTS = np.linspace(0.0, 1.0, 9)  # along a curve, at which planes touch it
_CLOSER = 1 + np.array([-0.3, -0.15, -0.06, -0.02, 0.02, 0.06, 0.15, 0.3])  # and round a flow that matters
_ROUND_OFF = 1e-12
_THINNEST = 1e-9
_FAINT = 1e-8  # of a plane's largest coefficient


@dataclass(frozen=True)
class Laws:
    """Those of `formulations.outline.Law`, on a program's columns."""

    shape: Array
    columns: Array  # three for each law
    scale: Array  # of those columns
    constant: Array
    shift: Array

    def __len__(self) -> int:
        return len(self.shape)

    def __getitem__(self, which: Array) -> "Laws":
        return Laws(*(values[which] for values in vars(self).values()))

    def hulls(self, lower: Array, upper: Array, around: Array | None = None) -> "Hulls":
        """Every solution of the laws within these limits on the columns lies behind each plane.

        The planes are denser near the point `around`.
        """
        low, high = lower[self.columns] * self.scale, upper[self.columns] * self.scale
        found = []
        for shape, enclose in _ENCLOSURES.items():
            if len(own := np.flatnonzero((self.shape == shape) & np.isfinite(high - low).all(axis=1))):
                near = None if around is None else (around[self.columns] * self.scale)[own]
                found.append((own, enclose(self[own], low[own], high[own], near)))
        planes = np.zeros((len(self), max((own.shape[1] for _, own in found), default=1), 4))
        for which, part in found:
            planes[which, : part.shape[1]] = part
        planes[..., :3] *= self.scale[:, None, :]
        planes /= np.maximum(np.abs(planes[..., :3]).max(axis=2, keepdims=True), 1e-300)
        # A solver would take a faint coefficient for 0, so the most that it adds goes to the right side.
        faint = np.where(np.abs(planes[..., :3]) < _FAINT, planes[..., :3], 0.0)
        reach = np.nan_to_num(np.maximum(np.abs(low), np.abs(high)) / self.scale, posinf=0.0)
        planes[..., 3] += np.einsum("lpv,lv->lp", np.abs(faint) + _ROUND_OFF, reach)
        planes[..., :3] -= faint
        return Hulls(self.columns, planes, (upper - lower)[self.columns[:, 0]])


@dataclass(frozen=True)
class Hulls:
    columns: Array
    planes: Array  # by law and plane, three coefficients and then the right side, which they stay below
    span: Array  # of each law's first variable

    def facing(self, x: Array, within: float) -> tuple[Array, Array]:
        """The law and plane of the deepest cut at x, for each law that x misses by `within` of its span.

        A negative share takes the planes that are near, too.
        """
        excess = np.einsum("lpv,lv->lp", self.planes[..., :3], x[self.columns]) - self.planes[..., 3]
        depth = excess / (np.abs(self.planes[..., 0]) + 1e-4)  # as a change of the first variable
        depth[~self.planes[..., :3].any(axis=2)] = -np.inf
        plane = depth.argmax(axis=1)
        laws = np.flatnonzero(depth.max(axis=1) > within * np.clip(self.span, _THINNEST, 1e6))
        return laws, plane[laws]

    def rows(self, laws: Array, planes: Array, width: int) -> Affine:
        """These planes, as rows that are at most 0."""
        chosen, row = self.planes[laws, planes], np.repeat(np.arange(len(laws)), 3)
        columns = self.columns[laws].ravel()
        return Affine.from_entries(row, columns, chosen[:, :3].ravel(), -chosen[:, 3], width)


def _signed_root(x: Array) -> Array:
    return np.sign(x) * np.sqrt(np.abs(x))


def _steady_pipe(laws: Laws, low: Array, high: Array, _: Array | None) -> Array:
    """The drop f |f| / k² lies above its tangents from (√2 − 1) |lowest f| on, and likewise in reverse."""
    k = laws.constant
    least = np.maximum(low[:, 0] / k, _signed_root(low[:, 1] - high[:, 2]))[:, None]
    most = np.minimum(high[:, 0] / k, _signed_root(high[:, 1] - low[:, 2]))[:, None]
    most, sides, knots = np.maximum(least, most), [], np.linspace(0.0, 1.0, 4 * len(_KNOTS))
    for sign, start, end in ((1, least, most), (-1, -most, -least)):
        first = np.maximum(start, (1 - math.sqrt(2)) * start)
        near = first + knots * np.maximum(end - first, 0.0)
        # Where no tangent holds within the range, the secant does.
        secant = (end * np.abs(end) - start * np.abs(start)) / np.maximum(end - start, _THINNEST)
        slope = np.where(first < end, 2 * near, secant)
        # The line is lowered until it clears the curve: at the ends, and where it is parallel.
        places = start, end, np.clip(slope / 2, start, end)
        side = np.max(np.broadcast_arrays(*(slope * at - at * np.abs(at) for at in places)), axis=0)
        sides.append(np.stack(np.broadcast_arrays(sign * slope / k[:, None], -sign, sign, side), axis=2))
    return np.concatenate(sides, axis=1)


def _product(laws: Laws, low: Array, high: Array, _: Array | None) -> Array:
    """McCormick's four planes."""
    planes = []
    for sign, ends_a, ends_b in ((1, low, low), (1, high, high), (-1, low, high), (-1, high, low)):
        a, b = ends_a[:, 1], ends_b[:, 2]
        planes.append(sign * np.column_stack([-np.ones(len(a)), b, a, a * b]))
    return np.stack(planes, axis=1)


def _power(laws: Laws, low: Array, high: Array, _: Array | None) -> Array:
    """The curve lies between its tangents and its secant."""
    power, start = laws.constant[:, None], np.maximum(low[:, 1:2], 0.0)
    end, sign = np.maximum(high[:, 1:2], start + 1e-4 * (start + 1)), np.where(power > 1, 1.0, -1.0)
    near = np.maximum(start + _KNOTS * (end - start), _THINNEST)
    slope = np.hstack([power * near ** (power - 1), (end**power - start**power) / (end - start)])
    at, sign = np.hstack([near, start]), sign * np.append(np.ones(len(_KNOTS)), -1.0)
    side = slope * at - at**power + laws.shift[:, None]
    return sign[..., None] * np.stack(np.broadcast_arrays(-1.0, slope, 0.0, side), axis=2)


class _Rim:
    """The rim of a pipe's law with line pack, in g = flow / k and the pressures a and b: g |g| = a² − b².

    The law is made of rays from the origin, so that a linear function is greatest on the rim. That has six
    arcs, on each of which a, b or g is at a limit. Arrays are by pipe, and then by limit and point.
    """

    def __init__(self, low: Array, high: Array, k: Array) -> None:
        self.g, self.a, self.b = np.stack([low, high], axis=2).transpose(1, 0, 2)[..., None]
        self.g = self.g / k[:, None, None]

    def points(self, at_a: Array, at_b: Array, at_g: Array, *, as_shares: bool = False) -> Array:
        """Points (g, a, b), or NaN on an arc that the limits cut off.

        They are given by g where a or b is held, and by b where g is, and are moved onto their arcs.
        """
        (g, a, b), drop = (self.g, self.a, self.b), self.g * np.abs(self.g)

        def on_arc(at: Array, own: Array, least: Array, most: Array) -> Array:
            start, end = (
                np.maximum(own[:, :1], _signed_root(least)),
                np.minimum(own[:, 1:], _signed_root(most)),
            )
            at = start + at * (end - start) if as_shares else np.clip(at, start, np.maximum(start, end))
            return np.where(start <= end + 1e-7 * (np.abs(end) + 1), at, np.nan)

        def root(square: Array) -> Array:
            return np.sqrt(np.maximum(square, 0.0))

        first = on_arc(at_a, g, a**2 - b[:, 1:] ** 2, a**2 - b[:, :1] ** 2)
        second = on_arc(at_b, g, a[:, :1] ** 2 - b**2, a[:, 1:] ** 2 - b**2)
        third = on_arc(at_g, b, a[:, :1] ** 2 - drop, a[:, 1:] ** 2 - drop)
        arcs = (
            (first, a, root(a**2 - first * np.abs(first))),
            (second, root(b**2 + second * np.abs(second)), b),
            (g, root(third**2 + drop), third),
        )
        return np.concatenate([np.stack(np.broadcast_arrays(*arc), axis=3) for arc in arcs], axis=1)

    def greatest(self, normals: Array) -> Array:
        """By pipe and normal, the most of normal · (g, a, b): at an arc's end, or where it is level."""
        on_g, on_a, on_b = normals.transpose(2, 0, 1)[:, :, None, :]

        def root(top: Array, bottom: Array) -> Array:
            return np.sqrt(np.abs(top) / np.maximum(np.abs(bottom), 1e-300))

        with np.errstate(over="ignore"):
            level_g = np.abs(on_b * self.g) * root(np.ones(1), on_a**2 - on_b**2)
            places = [(np.full(on_g.shape, end),) * 3 for end in (-np.inf, np.inf)]
            for sign in (1, -1):
                level_a = sign * self.a * root(on_g**2, on_b**2 + sign * on_g**2)
                level_b = sign * self.b * root(on_g**2, on_a**2 - sign * on_g**2)
                places.append((level_a, level_b, level_g))
        values = [np.einsum("lapv,lpv->lap", self.points(*place), normals) for place in places]
        return np.fmax.reduce(np.concatenate(values, axis=1), axis=1)


def _packed_pipe(laws: Laws, low: Array, high: Array, near: Array | None) -> Array:
    """The faces of the hull of some points on the rim. Each is moved out until it clears the whole law."""
    rim = _Rim(low, high, k := laws.constant)
    points = rim.points(*[_KNOTS] * 3, as_shares=True)
    if near is not None:
        flows = (near[:, 0] / k)[:, None, None] * _CLOSER
        points = np.concatenate([points, rim.points(flows, flows, np.zeros(flows.shape))], axis=2)
    found = [_normals(own.reshape(-1, 3)) for own in points]
    normals = np.zeros((len(k), max(1, *map(len, found)), 3))
    for own, faces in zip(normals, found, strict=True):
        own[: len(faces)] = faces
    sides = rim.greatest(normals)
    normals[..., 0] /= k[:, None]
    planes = np.concatenate([normals, sides[..., None]], axis=2)
    return np.where(np.isfinite(sides)[..., None], planes, 0.0)


_TURNED = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, -1.0], [0.0, 1.0, 1.0]])  # to g, a − b and a + b


def _normals(points: Array) -> Array:
    turned = points[~np.isnan(points).any(axis=1)] @ _TURNED.T
    if len(turned) < 4:
        return np.zeros((0, 3))
    size = np.maximum(np.ptp(turned, axis=0), _THINNEST)
    try:  # the points are jogged, as they lie in one plane where a pressure is fixed
        faces = ConvexHull((turned - turned.mean(axis=0)) / size, qhull_options="QJ").equations[:, :3]
    except QhullError:
        return np.zeros((0, 3))
    return (faces / size) @ _TURNED


_ENCLOSURES: dict[str, Callable[[Laws, Array, Array, Array | None], Array]] = {
    "steady pipe": _steady_pipe,
    "packed pipe": _packed_pipe,
    "product": _product,
    "power": _power,
}
