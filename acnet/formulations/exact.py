"""The relations as they are. Every derived model is a subclass that replaces some of these methods."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.formulations.heat import write_exactly
from acnet.formulations.rectangular import Rectangular
from acnet.model import relations as rel
from acnet.model.block import BlockBuilder, Expr, is_number, limit, span
from acnet.model.build import Model
from acnet.solvers.affine import Affine
from acnet.solvers.program import Program

ACCURACY = 0.01
SEGMENTS = 8
FLOWS = ("p", "q", "current_squared")  # the names of the branches' variables


class Exact(BlockBuilder):
    name: ClassVar[str] = "exact"
    is_bound: ClassVar[bool] = True  # every exact solution is one of this model's, at no higher objective
    must_be_convex: ClassVar[bool] = False  # the search would take the cone model's bound for its own
    needs_pressures: ClassVar[bool] = False  # its gas flow is always linearized at the exact answer
    omits: ClassVar[frozenset[str]] = frozenset()  # tables and columns of a plan that it has no values for

    def __init__(
        self, block: Any, accuracy: float = ACCURACY, *, segments: int = SEGMENTS, solved: bool = False
    ) -> None:
        """Planes may miss a square by the share `accuracy`. If `solved`, the variables hold a solution."""
        super().__init__(block)
        self.accuracy, self.segments, self._solved = accuracy, segments, solved
        self.branch_first: list[Expr] = []  # variables that are 0 or 1 in every plan, and decide the most
        self.outputs: list[Expr] = []  # linear expressions, which `completed` is given in compiled form
        self.notes: list[str] = []  # what the user must know of its bound
        self.tick: Callable[[], None] = lambda: None  # called often while a large relation is written
        self.start()

    @classmethod
    def takes_unbalanced(cls) -> bool:
        """Only with a method of its own: an inherited one would be another model under this one's name."""
        return "unbalanced_flow" in vars(cls)

    @classmethod
    def lacks(cls, variable: str) -> str | None:
        """The quantity that the variables of this name stand for, if this model does not have it."""
        return None

    @classmethod
    def suits(cls, model: Model) -> bool:
        """Whether it is worth solving for a bound on this model. Asked only of a bounding formulation."""
        return True

    @property
    def implied_bounds(self) -> tuple[str, ...]:
        """The variables whose bounds follow from its constraints, and serve proofs and global solvers."""
        return (*FLOWS, "leg_vm") if self.name == Exact.name else ()

    def start(self) -> None:
        """Called before the first relation is written."""

    def finish(self, model: Model) -> None:
        """Called after the last relation is written."""

    def completed(self, program: Program, outputs: Affine) -> Program:
        """The compiled model with the constraints that Pyomo cannot hold."""
        return program

    def reference(self, expression: Expr, flat: float) -> float:
        """An expression's value at the point to linearize around, which is `flat` at the flat start."""
        return pyo.value(expression) if self._solved else flat

    def objective(self, expression: Expr) -> Expr:
        """What this model minimizes in place of the exact objective."""
        return expression

    def write(self, relation: rel.Relation) -> None:
        for step in relation.steps:
            getattr(self, step)(relation)

    def magnitude(self, voltage: rel.Voltage) -> float:
        """The voltage in per unit that the solved model stands for."""
        return math.sqrt(max(voltage.w.value, 0.0))

    def add_claims(self, scenario: int, plan: Plan) -> None:
        """Add to a scenario's plan what the solved model stands for, but has no variables for."""

    def pressure(self, squared: Array, low: float, high: float) -> Array:
        """The pressures that the solved model stands for, at a node with these limits."""
        return np.sqrt(np.abs(squared))

    def voltage(self, v: rel.Voltage) -> None:
        limit(v.w, v.low**2, v.high**2)
        if v.vm is not None:
            limit(v.vm, v.low, v.high)
            self.square(rel.Square((*v.key, "vm"), v.w, v.vm, v.low, v.high, "both"))

    def reactive_balance(self, bus: rel.ReactiveBalance) -> None:
        self.balance("q_balance", bus.key, bus.parts)

    def unbalanced_flow(self, flow: rel.UnbalancedFlow) -> None:
        Rectangular(self, flow, lambda _, x: abs(x), self.tick).write()

    def power_bounds(self, f: rel.BranchFlow) -> None:
        for name, flow, (forward, backward) in zip("pq", (f.p, f.q), f.directions, strict=True):
            limit(flow, -f.max_power, f.max_power)
            if not is_number(f.on):
                self.require(f"{name}_forward", f.key, flow <= f.max_power * forward)
                self.require(f"{name}_backward", f.key, flow >= -f.max_power * backward)

    def flow_bounds(self, f: rel.BranchFlow) -> None:
        self.power_bounds(f)
        if not is_number(f.current_squared):
            limit(f.current_squared, 0.0, f.max_current**2)
            if not is_number(f.on):
                self.require("current_if_closed", f.key, f.current_squared <= f.max_current**2 * f.on)

    def voltage_drop(self, f: rel.BranchFlow) -> None:
        drop = 2 * f.r * f.p + 2 * f.x * f.q - (f.r**2 + f.x**2) * f.current_squared
        self.require("drop", f.key, f.w_from - f.w_to == drop)

    def branch_current(self, f: rel.BranchFlow) -> None:
        if not is_number(f.current_squared):
            self.require("current", f.key, f.p**2 + f.q**2 == f.current_squared * f.w_bus)

    def angle(self, a: rel.Angle) -> None:
        if a.difference is not None:
            real, imaginary = a.flow.real, a.flow.imaginary
            self.require("closure", a.key, real * pyo.sin(a.difference) == imaginary * pyo.cos(a.difference))
        if a.difference is None or not is_number(a.flow.on):
            self.angle_limits(a)
        elif a.low is not None:
            self.require("angle_limit", a.key, (a.low, a.difference, a.high))

    def angle_limits(self, a: rel.Angle) -> None:
        """The limits as two half-planes, which an open branch meets too."""
        if a.low is not None and a.high is not None:
            real, imaginary = a.flow.real, a.flow.imaginary
            self.require("angle_low", a.key, math.cos(a.low) * imaginary >= math.sin(a.low) * real)
            self.require("angle_high", a.key, math.cos(a.high) * imaginary <= math.sin(a.high) * real)

    def circle(self, c: rel.Circle) -> None:
        self.require("rating", c.key, c.p**2 + c.q**2 <= c.radius**2 * c.w)

    def sized_circle(self, s: rel.SizedCircle) -> None:
        c, radius = s.largest, s.largest.radius * s.share
        self.require("site_rating", s.key, c.p**2 + c.q**2 <= radius * radius)

    def sized_voltage(self, s: rel.SizedVoltage) -> None:
        self.product(s)

    def binary_product(self, g: rel.BinaryProduct) -> None:
        """y = on x, by its four McCormick rows, which are exact for a binary."""
        low, high = span(g.x)
        self.require("gate_low", g.key, g.y >= low * g.on)
        self.require("gate_high", g.key, g.y <= high * g.on)
        self.require("gate_rest_low", g.key, g.x - g.y >= low * (1 - g.on))
        self.require("gate_rest_high", g.key, g.x - g.y <= high * (1 - g.on))

    def square(self, s: rel.Square) -> None:
        sides = {"above": s.x**2 <= s.y, "below": s.x**2 >= s.y, "both": s.x**2 == s.y}
        self.require("squared", s.key, sides[s.side])

    def product(self, p: rel.Product) -> None:
        self.require("multiplied", p.key, p.y == p.a * p.b)

    def weymouth(self, w: rel.Weymouth) -> None:
        limit(w.flow, w.low, w.high)
        signed: Expr = w.flow**2 if w.low >= 0 else -(w.flow**2) if w.high <= 0 else w.flow * abs(w.flow)
        self.require("pipe_law", w.key, signed == w.k**2 * (w.squared_from - w.squared_to))

    def squared_pressure(self, p: rel.Pressure) -> None:
        self.square(p)

    def compression(self, c: rel.Compression) -> None:
        """While it is not active, the ratio is free of the pressures, and there is no flow to lift."""
        key, (least, most) = (*c.key, "compressor"), span(c.squared_inlet)
        ratio = self.var("squared_ratio", c.key, c.low**2, c.high**2)
        lift = self.var("lift", c.key, c.low**c.exponent - 1, c.high**c.exponent - 1, c.exponent)
        self.lift_law(c, ratio, lift)
        self.product(rel.Product((*key, "flow"), c.lifted, c.flow, lift))
        outlet = c.squared_outlet
        if not is_number(c.on):
            outlet = self.var("raised", c.key, c.low**2 * least, c.high**2 * most, most)
            for side in (1, -1):
                self.pressure_rule(rel.PressureRule((*key, side), side * (outlet - c.squared_outlet), c.on))
        self.product(rel.Product((*key, "pressure"), outlet, ratio, c.squared_inlet))

    def lift_law(self, c: rel.Compression, squared_ratio: Expr, lift: Expr) -> None:
        self.require("lifting", c.key, 2 * pyo.log(lift + 1) == c.exponent * pyo.log(squared_ratio))

    def heat_flow(self, flow: rel.HeatFlow) -> None:
        write_exactly(self, flow)

    def pressure_rule(self, rule: rel.PressureRule) -> None:
        if (most := span(rule.excess)[1]) > 0:  # the pressures' own limits give the big-M
            self.require("pressure", rule.key, rule.excess <= most * (1 - rule.on))
