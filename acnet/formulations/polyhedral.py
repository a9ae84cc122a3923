"""The cone relaxation with each cone replaced by planes outside it, which is linear and still a bound."""

import math

import numpy as np

from acnet.formulations.soc import Soc
from acnet.model import relations as rel
from acnet.model.block import Expr, Key, is_number, span

FLOOR = 0.1  # of a quantity's range. Below this the error is a share of the floor, and not of the quantity
_TYPICAL = 1.0  # a flow in per unit of the model's base, which stands in for a range that is far too wide
FAR = 30.0  # typical sizes. No tangent is placed further out
_FINER = 100  # times, for a cost: its error goes straight into the objective


def touching(low: float, high: float, floor: float, accuracy: float) -> list[float]:
    """Points whose tangents are below x² by at most accuracy (x² + floor²), from low to high.

    Between tangents h apart the error is at most h²/4, so the points are evenly spaced in asinh(x / floor).
    """
    first, last = math.asinh(low / floor), math.asinh(high / floor)
    count = math.ceil((last - first) / (2 * math.atanh(math.sqrt(accuracy / (1 + accuracy)))))
    return (floor * np.sinh(np.linspace(first, last, count + 1))).tolist()


class Polyhedral(Soc):
    name = "polyhedral"

    def tangents(self, name: str, key: Key, x: Expr, y: Expr, on: Expr, points: list[float]) -> None:
        """x² ≤ y on, where x is one of these points."""
        for k, a in enumerate(points):
            self.require(name, (*key, k), y >= 2 * a * x - a**2 * on)

    def length(self, name: str, key: Key, p: Expr, q: Expr, accuracy: float) -> Expr:
        """Something that can be as low as sqrt(p² + q²), and whose square is at most `accuracy` lower.

        The plane is folded onto one quadrant, then in half again and again (Ben-Tal and Nemirovski).
        """
        along, angle, fold = self.absolute(name, (*key, 0), p), math.pi / 2, 1
        across = q
        while True:
            across, angle = self.absolute(name, (*key, fold), across), angle / 2
            cos, sin, fold = math.cos(angle), math.sin(angle), fold + 1
            along, across = cos * along + sin * across, cos * across - sin * along
            if sin**2 <= accuracy:
                break
        length = self.var(f"{name}_length", key, 0.0)
        self.require(f"{name}_folded", key, length >= along)
        return length

    def absolute(self, name: str, key: Key, x: Expr) -> Expr:
        size = self.var(f"{name}_fold", key, 0.0)
        self.require(f"{name}_fold_up", key, size >= x)
        self.require(f"{name}_fold_down", key, size >= -x)
        return size

    def cone(self, name: str, key: Key, p: Expr, q: Expr, b: Expr, c: Expr, reach: float) -> None:
        accuracy = self.accuracy
        if not is_number(q):
            accuracy /= 2
            p = self.length(name, key, p, q, accuracy)
        if reach > 0:
            points = touching(0.0, min(reach, FAR * _TYPICAL), FLOOR * min(reach, _TYPICAL), accuracy)
            self.tangents(name, key, p, b, c, points[1:])

    def branch_current(self, f: rel.BranchFlow) -> None:
        # The tangents are in |S| / w, which is the current over the voltage.
        if not is_number(f.current_squared):
            lowest = math.sqrt(max(span(f.w_bus)[0], 0.25))
            self.cone("current", f.key, f.p, f.q, f.current_squared, f.w_from, f.max_current / lowest)

    def square(self, s: rel.Square) -> None:
        if s.side == "above":
            self._cost(s)
            return
        self.secant(s)
        if s.side == "both":
            points = touching(s.low, s.high, FLOOR * max(-s.low, s.high) or 1.0, self.accuracy)
            self.tangents("squared", s.key, s.x, s.y, s.on, points)

    def _cost(self, s: rel.Square) -> None:
        size = math.sqrt(self.pyomo.model().typical.get(s.y.parent_component(), 1.0))
        if s.high - s.low > FAR * size:  # an error that is a share of this range would be too large
            low, high = (min(max(end, -(FAR**2) * size), FAR**2 * size) for end in (s.low, s.high))
            points = touching(low, high, size, self.accuracy / _FINER)
        else:
            points = sorted({s.low, s.high, min(max(0.0, s.low), s.high)})
            if s.low < s.high:
                self._sawtooth(s, self.accuracy / _FINER**2)
        self.tangents("squared", s.key, s.x, s.y, s.on, points)

    def _sawtooth(self, s: rel.Square, error: float) -> None:
        """y ≥ x² less `error` times the squared range, in a number of rows that grows with its logarithm.

        On 0 ≤ u ≤ 1, u less the first n teeth joins 2ⁿ + 1 points of u², and is at most 4^−(n+1) above it.
        """
        width, count = s.high - s.low, math.ceil(-math.log(error, 4)) - 1
        tooth = square = (s.x - s.low * s.on) / width
        for k in range(1, count + 1):
            before, tooth = tooth, self.var("tooth", (*s.key, k), 0.0, 1 / 2**k)
            self.require("tooth_rising", (*s.key, k), tooth <= before)
            self.require("tooth_falling", (*s.key, k), tooth <= s.on / 2 ** (k - 1) - before)
            square = square - tooth / 2**k
        lowered = width**2 * (square - s.on / 4 ** (count + 1))
        self.require("sawtooth", s.key, s.y >= lowered + 2 * s.low * s.x - s.low**2 * s.on)

    def circle(self, c: rel.Circle) -> None:
        if is_number(c.w):
            self.polygon(c, c.radius * math.sqrt(c.w), self.accuracy, inside=False)
            return
        accuracy, (low, high) = self.accuracy / 2, (math.sqrt(max(end, 0.01)) for end in span(c.w))
        volts = self.var("rating_voltage", c.key)
        self.tangents("rating_root", c.key, volts, c.w, 1, touching(low, high, FLOOR * low, accuracy))
        self.polygon(c, c.radius * volts, accuracy, inside=False)

    def sized_circle(self, s: rel.SizedCircle) -> None:
        self.polygon(s.largest, s.largest.radius * s.share, self.accuracy, inside=False)

    def polygon(self, c: rel.Circle, radius: Expr, accuracy: float, *, inside: bool) -> None:
        """A regular polygon in the circle or round it. Either way it touches the circle on both axes."""
        p, q = (self.absolute("rating", (*c.key, k), x) for k, x in enumerate((c.p, c.q)))
        quarter = math.ceil(math.pi / 4 / math.atan(math.sqrt(accuracy)))
        step, turn = math.pi / 2 / quarter, inside / 2
        for k in range(quarter + (not inside)):
            cos, sin = math.sin((quarter - k - turn) * step), math.sin((k + turn) * step)
            self.require("rating", (*c.key, k), cos * p + sin * q <= math.cos(turn * step) * radius)
