"""Linear approximations. None is a bound. Costs keep the polyhedral model's planes."""

import math
from itertools import chain

from pyomo.core.expr.visitor import identify_variables, replace_expressions

from acnet.case.devices import HeatPump
from acnet.case.plan import Plan
from acnet.formulations.linear_phases import LinearPhases, add_flows, read_outside
from acnet.formulations.polyhedral import Polyhedral
from acnet.model import relations as rel
from acnet.model.block import Expr, is_number, limit, span
from acnet.model.build import Model
from acnet.multiphase.lindistflow import NoLoad

_RELAXED_HEAT = (
    "A linear model takes the relaxation of free heat flows, and of a cop that follows the temperature. "
    "What its plan breaks in the heat network comes from that, and not from its model of the grid."
)
_IDLE = 1e-4  # of a pipe's range. The tangent at a smaller flow is flat, and would tie its ends' pressures


class LinDistFlow(Polyhedral):
    """Branch flow with the currents held as they are at the reference point, which is 0 at the flat start."""

    name = "lindistflow"
    is_bound = False

    def start(self) -> None:
        self._held: dict[int, rel.BranchFlow] = {}
        self._phases: list[list[LinearPhases]] = []  # of an unbalanced grid, by scenario and period

    def unbalanced_flow(self, flow: rel.UnbalancedFlow) -> None:
        self.tick()
        if flow.period == 0:
            self._phases.append([])
        own = self._phases[-1]
        flat = own[0].flat if own else NoLoad(flow.network, flow.legs, flow.limits)
        own.append(LinearPhases(self, flow, flat, self._solved))

    def finish(self, model: Model) -> None:
        case = model.scenarios[0].system.case
        if case.heat and (case.heat.is_free or any(unit.cop is None for unit in case.of(HeatPump))):
            self.notes.append(_RELAXED_HEAT)
        read = read_outside(model, self.pyomo) if self._phases else set()
        for period in chain.from_iterable(self._phases):
            self.tick()
            period.write(read)

    def add_claims(self, scenario: int, plan: Plan) -> None:
        if self._phases:
            add_flows(self._phases[scenario], plan)

    def operating_point(self, f: rel.BranchFlow) -> tuple[float, float, float]:
        """p, q and w_from at the reference point. A branch that is open there starts flat."""
        if self.reference(f.on, 0.0) < 0.5:
            return 0.0, 0.0, 1.0
        return self.reference(f.p, 0.0), self.reference(f.q, 0.0), self.reference(f.w_from, 1.0)

    def voltage(self, v: rel.Voltage) -> None:
        limit(v.w, v.low**2, v.high**2)
        self.tie_magnitude(v)

    def tie_magnitude(self, v: rel.Voltage) -> None:
        if v.vm is not None:
            near = math.sqrt(self.reference(v.w, 1.0))
            limit(v.vm, 0.0, math.inf)  # only the limits on w bind
            self.require("magnitude", v.key, v.w == 2 * near * v.vm - near**2)

    def flow_bounds(self, f: rel.BranchFlow) -> None:
        """What bounds the exact flows need not bound these, so it is kept only to open a branch."""
        if is_number(f.on):
            limit(f.p, -math.inf, math.inf)
            limit(f.q, -math.inf, math.inf)
        else:
            self.power_bounds(f)
        if not is_number(f.current_squared):
            limit(f.current_squared, -math.inf, math.inf)

    def branch_current(self, f: rel.BranchFlow) -> None:
        if not is_number(f.current_squared):
            p, q, w = self.operating_point(f)
            self.require("current", f.key, f.current_squared == (p**2 + q**2) / w * f.on)
            self._held[id(f.current_squared)] = f

    def objective(self, expression: Expr) -> Expr:
        """With the currents held, every plan would lose the same. So the loss is taken as r (p² + q²) / w."""
        used = [id(variable) for variable in identify_variables(expression)]
        flows = [self._held[one] for one in used if one in self._held]
        estimates = {id(f.current_squared): self.estimated_current(f) for f in flows if f.r > 0}
        periods = {id(period.flow.loss): period for period in chain.from_iterable(self._phases)}
        estimates |= {one: periods[one].estimated_loss() for one in used if one in periods}
        return replace_expressions(expression, estimates) if estimates else expression

    def estimated_current(self, f: rel.BranchFlow) -> Expr:
        estimate, w = self.var("loss_estimate", f.key, 0.0), self.operating_point(f)[2]
        self.cone("loss", f.key, f.p, f.q, estimate, f.on, f.max_power)
        return estimate / w

    def across(self, a: rel.Angle) -> Expr:
        return self.angle_across(a.flow)

    def angle_across(self, f: rel.BranchFlow) -> Expr:
        """The angle across the impedance: the tangent of atan(imaginary / real)."""
        p, q, w = self.operating_point(f)
        real, imaginary = w - f.r * p - f.x * q, f.x * p - f.r * q
        if not imaginary:
            return f.imaginary / real
        slope = (real * f.imaginary - imaginary * f.real) / (real**2 + imaginary**2)
        return math.atan2(imaginary, real) * f.on + slope

    def angle(self, a: rel.Angle) -> None:
        across, on = self.across(a), a.flow.on
        if a.low is not None and a.high is not None:
            self.require("angle_low", a.key, across >= a.low * on)
            self.require("angle_high", a.key, across <= a.high * on)
        if a.difference is not None and is_number(on):
            self.require("closure", a.key, a.difference == across)
        elif a.difference is not None:
            low, high = span(a.difference)  # an open branch has no flow, so `across` is 0
            self.require("closure_low", a.key, a.difference - across >= low * (1 - on))
            self.require("closure_high", a.key, a.difference - across <= high * (1 - on))

    def circle(self, c: rel.Circle) -> None:
        """The polygon lies inside, so that a broken rating is the fault of the physics alone."""
        near = math.sqrt(self.reference(c.w, 1.0))
        self.polygon(c, c.radius * (c.w + near**2) / (2 * near), self.accuracy, inside=True)

    def sized_circle(self, s: rel.SizedCircle) -> None:
        self.polygon(s.largest, s.largest.radius * s.share, self.accuracy, inside=True)

    def sized_voltage(self, s: rel.SizedVoltage) -> None:
        """At the reference voltage. Planes round the product would let a capacitor choose its output."""
        self.require("sized", s.key, s.y == self.reference(s.b, 1.0) * s.a)

    @staticmethod
    def is_idle(w: rel.Weymouth, flow: float) -> bool:
        return abs(flow) <= _IDLE * max(-w.low, w.high)

    def weymouth(self, w: rel.Weymouth) -> None:
        """The tangent at the reference flow. With no flow that is flat, so a chord from 0 takes its place."""
        limit(w.flow, *w.limits)
        near, reach = self.reference(w.flow, 0.0), max(-w.low, w.high)
        if not self.is_idle(w, near):
            signed = abs(near) * (2 * w.flow - near)
        else:
            signed = w.flow * (reach / 4 if w.low < 0 < w.high else abs(w.low + w.high) / 2)
        self.require("pipe_law", w.key, signed == w.k**2 * (w.squared_from - w.squared_to))

    def squared_pressure(self, p: rel.Pressure) -> None:
        """The tangent at the reference pressure, or at the flat start the chord between the limits."""
        if self._solved:
            near = self.reference(p.x, p.high)
            limit(p.y, -math.inf, math.inf)  # only the limits on the pressure itself bind
            self.require("pressure_tangent", p.key, p.y == near * (2 * p.x - near))
        else:
            self.pressure_chord(p)

    def pressure_chord(self, p: rel.Pressure) -> None:
        self.require("pressure_chord", p.key, p.y == (p.low + p.high) * p.x - p.low * p.high)

    def lifted_at_ratio(self, c: rel.Compression) -> tuple[Expr, float]:
        """With the ratio held, and that ratio. At the flat start it is midway between its limits."""
        ratio, inlet = (c.low + c.high) / 2, self.reference(c.squared_inlet, 0.0)
        if inlet > 0 and self.reference(c.on, 0.0) > 0.5:
            ratio = min(max(math.sqrt(self.reference(c.squared_outlet, 0.0) / inlet), c.low), c.high)
        return (ratio**c.exponent - 1) * c.flow, ratio

    def compression(self, c: rel.Compression) -> None:
        """To first order in the flow and, unless it may be bypassed or closed, in the squared pressures."""
        (lifted, ratio), inlet = self.lifted_at_ratio(c), self.reference(c.squared_inlet, 0.0)
        if inlet > 0 and is_number(c.on):
            slope = self.reference(c.flow, 0.0) * c.exponent / 2 * ratio ** (c.exponent - 2) / inlet
            lifted += slope * (c.squared_outlet - ratio**2 * c.squared_inlet)
        self.require("lifting", c.key, c.lifted == lifted)


class Taylor(LinDistFlow):
    """Every equation to first order in the voltage magnitudes, angles and flows."""

    name = "taylor"

    def start(self) -> None:
        super().start()
        self._near: dict[int, float] = {}

    def voltage(self, v: rel.Voltage) -> None:
        """w stands for the tangent of vm², so its limits are the tangent's values at those of vm."""
        near = self._near[id(v)] = math.sqrt(self.reference(v.w, 1.0))
        limit(v.w, *(max(2 * near * end - near**2, 0.0) for end in (v.low, v.high)))
        self.tie_magnitude(v)

    def magnitude(self, voltage: rel.Voltage) -> float:
        near = self._near[id(voltage)]
        return (voltage.w.value + near**2) / (2 * near)

    def branch_current(self, f: rel.BranchFlow) -> None:
        if not is_number(f.current_squared):
            self.require("current", f.key, f.current_squared == self.first_order_current(f))
            self._held[id(f.current_squared)] = f

    def first_order_current(self, f: rel.BranchFlow) -> Expr:
        p, q, w = self.operating_point(f)
        return 2 * (p * f.p + q * f.q) / w - (p**2 + q**2) / w**2 * f.w_from


class Dc(LinDistFlow):
    """Active power and angles. Gas keeps its balances and flow limits, and has no pressures."""

    name = "dc"
    omits = frozenset({"vm_pu", "q_mvar", "q_from_mvar", "q_to_mvar", "pressure_bar"})

    @classmethod
    def lacks(cls, variable: str) -> str | None:
        if variable in ("w", "vm", "w_from", "w_to", "w_fed"):
            return "voltages"
        if variable == "q" or variable.endswith("_q_mvar"):
            return "reactive power"
        if variable == "current_squared":  # unless a user's own relation gives them
            return (
                "currents" if cls.branch_current in (Dc.branch_current, Copperplate.branch_current) else None
            )
        return "pressures" if variable in ("pressure_squared", "pressure_bar") else None

    def operating_point(self, f: rel.BranchFlow) -> tuple[float, float, float]:
        return 0.0, 0.0, 1.0

    def voltage(self, v: rel.Voltage) -> None:
        vm = min(max(1.0, v.low), v.high)
        limit(v.w, vm**2, vm**2)
        if v.vm is not None:
            limit(v.vm, vm, vm)

    def reactive_balance(self, bus: rel.ReactiveBalance) -> None:
        pass

    def voltage_drop(self, f: rel.BranchFlow) -> None:
        limit(f.q, 0.0, 0.0)

    def across(self, a: rel.Angle) -> Expr:
        return a.flow.x * a.ratio * a.flow.p + self.pyomo.model().zero

    def estimated_current(self, f: rel.BranchFlow) -> Expr:
        estimate = self.var("loss_estimate", f.key, 0.0)
        self.cone("loss", f.key, self.absolute("loss", f.key, f.p), 0.0, estimate, f.on, f.max_power)
        return estimate

    def circle(self, c: rel.Circle) -> None:
        self.require("rating", c.key, (-c.radius, c.p + self.pyomo.model().zero, c.radius))

    def sized_circle(self, s: rel.SizedCircle) -> None:
        for side in (1, -1):
            self.require("site_rating", (*s.key, side), side * s.largest.p <= s.largest.radius * s.share)

    def weymouth(self, w: rel.Weymouth) -> None:
        limit(w.flow, *w.limits)

    def pressure_rule(self, rule: rel.PressureRule) -> None:
        pass

    def squared_pressure(self, p: rel.Pressure) -> None:
        """With line pack, the pipes are still stores, of the size that the pressure limits give them."""

    def compression(self, c: rel.Compression) -> None:
        self.require("lifting", c.key, c.lifted == self.lifted_at_ratio(c)[0])


class Copperplate(Dc):
    """Branches and pipes carry anything, so each connected network is one balance."""

    name = "copperplate"
    omits = Dc.omits | {"va_degree", "p_from_mw", "p_to_mw", "pipe"}

    @classmethod
    def lacks(cls, variable: str) -> str | None:
        return "angles" if variable == "angle" else super().lacks(variable)

    def flow_bounds(self, f: rel.BranchFlow) -> None:
        limit(f.p, -math.inf, math.inf)
        if not is_number(f.current_squared):
            limit(f.current_squared, 0.0, 0.0)

    def branch_current(self, f: rel.BranchFlow) -> None:
        pass

    def angle(self, a: rel.Angle) -> None:
        pass

    def circle(self, c: rel.Circle) -> None:
        if not c.of_branch:
            super().circle(c)

    def weymouth(self, w: rel.Weymouth) -> None:
        limit(w.flow, -math.inf, math.inf)
