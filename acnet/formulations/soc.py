"""The second-order cone relaxation: each equation gives way to its convex side."""

import math

from acnet.formulations.exact import Exact
from acnet.formulations.heat import Relaxed
from acnet.model import relations as rel
from acnet.model.block import Expr, Key, is_number, limit, span, total


class Soc(Exact):
    name = "soc"

    def cone(self, name: str, key: Key, p: Expr, q: Expr, b: Expr, c: Expr, reach: float) -> None:
        """p² + q² ≤ b c. `reach` bounds sqrt(p² + q²) / c, or is infinite."""
        self.require(name, key, p**2 + q**2 <= b * c)

    def branch_current(self, f: rel.BranchFlow) -> None:
        # With the switched voltage, this is the convex hull of open and closed.
        if not is_number(f.current_squared):
            self.cone("current", f.key, f.p, f.q, f.current_squared, f.w_from, f.max_power)

    def angle(self, a: rel.Angle) -> None:
        """Loops need not close. What the limits and parallel branches imply is kept."""
        self.angle_limits(a)
        if a.parallel:
            other, turn, opposed = a.parallel
            imaginary = -other.imaginary if opposed else other.imaginary
            self.require(
                "parallel_real", a.key, a.flow.real == turn.real * other.real - turn.imag * imaginary
            )
            self.require(
                "parallel_imaginary",
                a.key,
                a.flow.imaginary == turn.imag * other.real + turn.real * imaginary,
            )
        if a.low is not None and a.high is not None:
            self._lifted_cuts(a, (a.high + a.low) / 2, math.cos((a.high - a.low) / 2))

    def _lifted_cuts(self, a: rel.Angle, middle: float, least_cosine: float) -> None:
        """Along the middle angle, V_from conj(V_to) is at least |V_from| |V_to| least_cosine.

        The product of the magnitudes lies above its McCormick planes, and each above its secant in w.
        """
        flow, (tail, head) = a.flow, a.ends
        lows, highs = (tail.low / a.ratio, head.low), (tail.high / a.ratio, head.high)
        secants = [
            (w + low * high * flow.on) / (low + high)
            for w, low, high in zip((flow.w_from, flow.w_to), lows, highs, strict=True)
        ]
        along = math.cos(middle) * flow.real + math.sin(middle) * flow.imaginary
        for name, (first, second) in (("lifted_low", lows), ("lifted_high", highs)):
            product = second * secants[0] + first * secants[1] - first * second * flow.on
            self.require(name, a.key, along >= least_cosine * product)

    def square(self, s: rel.Square) -> None:
        if s.side != "below":
            if not is_number(s.on):
                limit(s.y, 0.0, math.inf)
            self.cone("squared", s.key, s.x, 0.0, s.y, s.on, max(-s.low, s.high))
        if s.side != "above":
            self.secant(s)

    def secant(self, s: rel.Square) -> None:
        self.require("secant", s.key, s.y <= (s.low + s.high) * s.x - s.low * s.high * s.on)

    def product(self, p: rel.Product) -> None:
        for fixed, other in ((p.a, p.b), (p.b, p.a)):
            if (ends := span(fixed))[0] == ends[1]:  # the planes would leave Ipopt no interior
                self.require("fixed_factor", p.key, p.y == ends[0] * other)
                return
        for i, a in enumerate(span(p.a)):
            for j, b in enumerate(span(p.b)):
                plane = a * p.b + b * p.a - a * b
                self.require("mccormick", (*p.key, i, j), p.y >= plane if i == j else p.y <= plane)

    def lift_law(self, c: rel.Compression, squared_ratio: Expr, lift: Expr) -> None:
        """The lift is concave in the squared ratio, so it lies between its secant and its tangents."""
        power, low, high = c.exponent / 2, c.low**2, c.high**2
        slope = (high**power - low**power) / (high - low) if high > low else 0.0
        self.require("lift_secant", c.key, lift + 1 >= low**power + slope * (squared_ratio - low))
        for k, near in enumerate((low, math.sqrt(low * high), high)):
            tangent = near**power * (1 + power * (squared_ratio / near - 1))
            self.require("lift_tangent", (*c.key, k), lift + 1 <= tangent)

    def pressure_rule(self, rule: rel.PressureRule) -> None:
        super().pressure_rule(rule)
        if rule.squared is not None and self.is_bound:
            super().pressure_rule(rel.PressureRule((*rule.key, "squared"), rule.squared, rule.on))

    def heat_flow(self, flow: rel.HeatFlow) -> None:
        Relaxed(self, self.cone, flow).write()

    def weymouth(self, w: rel.Weymouth) -> None:
        """In each direction the pressure drop lies between the parabola and its secant."""
        limit(w.flow, w.low, w.high)
        drop = w.k**2 * (w.squared_from - w.squared_to)
        if w.low >= 0 or w.high <= 0:
            sign = 1 if w.low >= 0 else -1
            low, high = sorted((sign * w.low, sign * w.high))
            self.square(rel.Square((*w.key, "pipe"), sign * drop, sign * w.flow, low, high, "both"))
            self._in_pressures(w, {sign: (sign * w.flow, 1, high)})
            return
        forward, drops, ways = self.binary("pipe_forward", w.key), [], {}
        forward.set_value(int((w.flow.value or 0.0) >= 0))  # so that a start with these flows is whole
        for name, sign, on, most in (("forward", 1, forward, w.high), ("backward", -1, 1 - forward, -w.low)):
            # As shares of the most that the pipe can carry, so that all pipes are of one size.
            flow = self.var("pipe_share", (*w.key, name), 0, 1)
            squared = self.var("pipe_drop", (*w.key, name), 0, 1)
            self.require("pipe_direction", (*w.key, name), flow <= on)
            self.require("pipe_secant", (*w.key, name), squared <= flow)
            self.cone("pipe_cone", (*w.key, name), flow, 0.0, squared, on, 1.0)
            ways[sign] = most * flow, on, most
            drops.append(most**2 * squared)
        self.require("pipe_flow", w.key, w.flow == ways[1][0] - ways[-1][0])
        self.require("pipe_law", w.key, drop == drops[0] - drops[1])
        self._in_pressures(w, ways)

    def _in_pressures(self, w: rel.Weymouth, ways: dict[int, tuple[Expr, Expr, float]]) -> None:
        """With line pack: (flow / k)² ≤ the difference of the pressures times their sum.

        `ways` has, for each direction that is possible, the flow, whether it is taken, and the most flow.
        """
        if w.pressures is None:
            return
        start, end = w.pressures
        (least, most), differences, sums = span(start + end), [], []
        for sign, (flow, on, highest) in ways.items():
            key, widest = (*w.key, sign), max(span(sign * (start - end))[1], 0.0)
            difference = self.var("pipe_difference", key, 0.0, widest, most)
            both = self.var("pipe_sum", key, 0.0, most, most)
            self.cone("pipe_pressures", key, flow / w.k, 0.0, difference, both, 1.0)
            # The difference is flow² / (k² sum), and at most flow / k.
            slope = min(highest / (w.k * least), 1.0) if least else 1.0
            self.require("pipe_widest", key, difference <= slope * flow / w.k)
            self.require("pipe_least_sum", key, both >= least * on)
            self.require("pipe_most_sum", key, both <= most * on)
            differences.append(sign * difference)
            sums.append(both)
        self.require("pipe_differences", w.key, total(differences) == start - end)
        self.require("pipe_sums", w.key, total(sums) == start + end)
