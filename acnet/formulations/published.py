"""Linear approximations from the literature: LPAC, piecewise Weymouth flow, and that of Shams et al."""

import cmath
import math
from itertools import pairwise

import numpy as np

from acnet.case.devices import Load
from acnet.case.record import Array
from acnet.formulations.linear import LinDistFlow, Taylor
from acnet.formulations.polyhedral import FAR, FLOOR, touching
from acnet.model import relations as rel
from acnet.model.block import Expr, Key, is_number, limit, span, total
from acnet.model.build import Model


class Lpac(Taylor):
    """Coffrin and Van Hentenryck's model: first order in the voltages, with tangents of the cosine.

    |z|² ℓ = (V − V′)² + 2 V V′ (1 − cos δ). All of it is taken to first order but the cosine, which is only
    held from one side. At the flat start that leaves |z|² ℓ ≥ 2 (1 − cos δ), with δ = x p − r q.
    """

    name = "lpac"

    def branch_current(self, f: rel.BranchFlow) -> None:
        if is_number(f.current_squared):
            return
        (p, q, w), size = self.operating_point(f), math.hypot(f.r, f.x)
        product = complex(w - f.r * p - f.x * q, f.x * p - f.r * q)  # V conj(V′) at the reference point
        near = cmath.phase(product)
        # Both are scaled by the impedance, so that they are of the size of a flow and of its square.
        turn, beyond = self.var("cosine_turn", f.key), self.var("cosine_excess", f.key, 0.0)
        self.require("cosine_angle", f.key, size * turn == self.angle_across(f) - near * f.on)
        self.require(
            "current", f.key, f.current_squared == self.first_order_current(f) + abs(product) * beyond
        )
        most = min(2 / size**2, 4 * f.max_power**2)
        if is_number(f.on):
            limit(beyond, 0.0, most)
        else:
            self.require("cosine_if_closed", f.key, beyond <= most * f.on)
        reach = min(f.max_power, FAR, math.pi / 2 / size)
        steps = touching(0.0, reach, FLOOR * min(reach, 1.0), self.accuracy)[1:] if reach else []
        if near:
            steps += [-step for step in steps]
        else:  # the cosine is even, so half the tangents do
            turn = self.absolute("cosine", f.key, turn)
        for k, step in enumerate(size * step for step in steps if abs(near + size * step) <= math.pi / 2):
            # The tangent of 1 − cos δ at near + step, less that at near, which the first order has.
            slope = math.sin(near + step) - math.sin(near)
            constant = 2 * math.sin(near + step / 2) * math.sin(step / 2) - step * math.sin(near + step)
            self.require(
                "cosine", (*f.key, k), beyond >= 2 * (slope / size * turn + constant / size**2 * f.on)
            )


class Piecewise(LinDistFlow):
    """f |f| as equal straight segments over each pipe's range of flow, which are filled in order."""

    name = "piecewise"

    def weymouth(self, w: rel.Weymouth) -> None:
        limit(w.flow, w.low, w.high)
        flow, signed = self._segments(w.key, w.flow, w.low, w.high)
        self.require("pipe_flow", w.key, w.flow == flow)
        self.require("pipe_law", w.key, w.k**2 * (w.squared_from - w.squared_to) == signed)

    def squared_pressure(self, p: rel.Pressure) -> None:
        pressure, squared = self._segments(p.key, p.x, p.low, p.high)
        self.require("pressure_segments", p.key, p.x == pressure)
        self.require("squared_segments", p.key, p.y == squared)

    def _segments(self, key: Key, x: Expr, low: float, high: float) -> tuple[Expr, Expr]:
        """What stands for x, and for x |x|. The integers start at the segment that x is in."""
        knots = np.linspace(low, high, self.segments + 1 if low < high else 1)
        filled = [self.var("segment_filled", (*key, k), 0.0, 1.0) for k in range(len(knots) - 1)]
        for k, (before, after) in enumerate(pairwise(filled)):
            full = self.binary("segment_full", (*key, k))
            if not is_number(x) and x.value is not None:
                full.set_value(int(x.value >= knots[k + 1]))
            self.require("segment_before", (*key, k), full <= before)
            self.require("segment_after", (*key, k), after <= full)

        def along(values: Array) -> Expr:
            steps = zip(np.diff(values).tolist(), filled, strict=True)
            return float(values[0]) + total(step * part for step, part in steps)

        return along(knots), along(knots * np.abs(knots))


class Shams(Taylor):
    """Equations 29 to 32 and 37 of Shams et al. (2021). Power flow is always linearized at the flat start."""

    name = "shams"
    needs_pressures = True

    def start(self) -> None:
        super().start()
        self._ratings: list[rel.Circle] = []

    def reference(self, expression: Expr, flat: float) -> float:
        return flat

    def circle(self, c: rel.Circle) -> None:
        if c.of_branch:
            self._ratings.append(c)
        else:
            super().circle(c)

    def finish(self, model: Model) -> None:
        """|P + ξ Q| ≤ S. The paper gives no ξ. This one is exact at the power factor of the whole demand."""
        case = model.scenarios[0].system.case
        demand = sum(complex(np.mean(load.p_mw), np.mean(load.q_mvar)) for load in case.of(Load))
        xi = math.tan(math.atan2(demand.imag, abs(demand.real)) / 2)
        for c in self._ratings:
            self.require("rating", c.key, (-c.radius, c.p + xi * c.q + model.pyomo.zero, c.radius))

    def weymouth(self, w: rel.Weymouth) -> None:
        """f = k (p p₀ − p′ p₀′) / √|p₀² − p₀′²|, in the pressures themselves and not their squares."""
        ends = w.squared_from, w.squared_to
        near = [math.sqrt(LinDistFlow.reference(self, end, 1.0)) for end in ends]
        root = math.sqrt(abs(near[0] ** 2 - near[1] ** 2))
        if self.is_idle(w, w.k * root):  # the equation would divide by 0
            super().weymouth(w)
            return
        limit(w.flow, *w.limits)
        first, second = (self.pressure(end, *(math.sqrt(bound) for bound in span(end))) for end in ends)
        self.require("pipe_law", w.key, w.flow == w.k / root * (first * near[0] - second * near[1]))

    def squared_pressure(self, p: rel.Pressure) -> None:
        self.pressure_chord(p)

    def pressure(self, squared: Expr, low: float, high: float) -> Expr:
        """The model's variable stands for the chord of p², so that it keeps the same limits as p does."""
        return (squared + low * high) / (low + high)
