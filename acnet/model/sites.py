"""A device that may be built: its model at the largest size, with every constant times its share of that."""

import math
from typing import Any

from pyomo.core.expr import EqualityExpression
from pyomo.repn import generate_standard_repn

from acnet.case.case import Case
from acnet.case.devices import Candidate, Sizable
from acnet.case.plan import SIZE, Decisions, Plan
from acnet.case.record import Id
from acnet.case.sites import site_groups
from acnet.model.block import Expr, Key, is_number, limit, span, total
from acnet.model.device_builder import DeviceBuilder, add_device
from acnet.model.relations import BinaryProduct, Circle, Relation, SizedCircle, SizedVoltage
from acnet.model.system import System

SHARE, BUILT, _DIGIT = "site_share", "site_built", "site_digit"
_NOTHING = 1e-6  # of the largest size


def add_sites(system: System) -> None:
    """The variables of a site have no scenario in their key, so all scenarios share what is built."""
    for rules, devices in site_groups(system.case):
        builders = [SiteBuilder(system, device, rules, len(devices)) for device in devices]
        for builder in builders:
            system.tick()
            builder.write()
        if rules.max_count < len(devices):
            system.block.require(
                "site_count", (rules.site_of,), total(b.built for b in builders) <= rules.max_count
            )
        money = total(rules.cost_per_site * b.built + rules.cost_per_mw * b.size for b in builders)
        system.cost.append(money)
        if rules.budget is not None:
            system.block.require(
                "site_budget", (rules.site_of,), money + system.block.pyomo.zero <= rules.budget
            )


def sizes_in(case: Case, plan: Plan) -> Decisions:
    """What a plan builds at each site, without a solver's round-off."""
    sizes: Decisions = {}
    for rules, devices in site_groups(case):
        assert rules.max_size_mw
        for device in devices:
            size = float(plan[device.kind][device.name][SIZE][0])
            if rules.step_mw:
                size = rules.step_mw * round(size / rules.step_mw)
            allowed = min(max(size, rules.min_size_mw), rules.max_size_mw)
            is_built = size > _NOTHING * rules.max_size_mw
            sizes[device.kind, device.name, SIZE, 0] = float(f"{allowed:.12g}") if is_built else 0.0
    return sizes


def fix_sizes(system: System, chosen: Decisions) -> None:
    """A size settles its site's binaries too, so the search is left with none of them."""
    model = system.block.pyomo
    for rules, devices in site_groups(system.case):
        assert rules.max_size_mw
        for device in devices:
            if (size := chosen.get((device.kind, device.name, SIZE, 0))) is None:
                continue
            steps = round(size / rules.step_mw) if rules.step_mw else 0
            values: dict[tuple[str, Key], float] = {
                (SHARE, (device.name,)): size / rules.max_size_mw,
                (BUILT, (device.name,)): size > 0,
            }
            values |= {(_DIGIT, (device.name, k)): steps >> k & 1 for k in range(_digits(rules))}
            for (name, key), value in values.items():
                if (variables := model.component(name)) is not None and key in variables:
                    limit(variables[key], value, value)


def _digits(rules: Candidate) -> int:
    """How many binary digits the number of steps has."""
    assert rules.max_size_mw
    return math.floor(rules.max_size_mw / rules.step_mw + 1e-9).bit_length() if rules.step_mw else 0


class SiteBuilder(DeviceBuilder):
    """The device's own function writes through this, and needs to know nothing of sizes."""

    def __init__(self, system: System, device: Sizable, rules: Candidate, sites: int) -> None:
        assert rules.max_size_mw
        super().__init__(system, device.sized(most := rules.max_size_mw))
        block, key = system.block, (device.name,)
        self.share = block.var(SHARE, key, 0.0, 1.0)
        self.size, self.built = most * self.share, 1
        if rules.max_count < sites or rules.min_size_mw or rules.cost_per_site:
            self.built = block.binary(BUILT, key)
            block.require("site_most", key, self.share <= self.built)
            block.require("site_least", key, self.size >= rules.min_size_mw * self.built)
        self._digits: list[tuple[float, Expr]] = []  # of the number of steps, each with its part of the share
        if rules.step_mw:
            self._digits = [
                (2**k * rules.step_mw / most, block.binary(_DIGIT, (*key, k))) for k in range(_digits(rules))
            ]
            block.require(
                "site_steps", key, self.share == total(part * digit for part, digit in self._digits)
            )
        self._own: set[int] = set()
        self._products: dict[int, Expr] = {}

    def write(self) -> None:
        self.system.columns[self.device.kind][self.device.name] = {SIZE: [self.size] * len(self.periods)}
        add_device(self.device, self)

    def var(
        self, name: str, t: int, low: float, high: float, *more: object, size: float | None = None
    ) -> Expr:
        variable = super().var(name, t, min(low, 0.0), max(high, 0.0), *more, size=size)
        self._own.add(id(variable))
        if low and math.isfinite(low):
            super().require(f"{name}_sized_low", t, variable >= low * self.share, *more)
        if high and math.isfinite(high):
            super().require(f"{name}_sized_high", t, variable <= high * self.share, *more)
        return variable

    def require(self, name: str, t: int, condition: Expr, *more: object) -> None:
        """A row with a binary only keeps two powers apart, and holds as it is."""
        if not isinstance(condition, bool):
            difference = condition.args[0] - condition.args[1]
            if not any(v.is_binary() for v in generate_standard_repn(difference).linear_vars):
                body = self._sized(difference, t)
                condition = body == 0 if isinstance(condition, EqualityExpression) else body <= 0
        super().require(name, t, condition, *more)

    def relate(self, relation: Relation) -> None:
        if isinstance(relation, Circle):
            relation = SizedCircle(relation.key, relation, self.share)
        super().relate(relation)

    def report(self, column: str, values: list[Expr]) -> list[Expr]:
        super().report(column, [self._sized(value, t) for t, value in enumerate(values)])
        return values

    def power(self, bus: Id, t: int, p_mw: Expr, q_mvar: Expr = 0.0) -> None:
        super().power(bus, t, self._sized(p_mw, t), self._sized(q_mvar, t))

    def pay(self, per_h: Expr, once: Expr = 0.0) -> None:
        super().pay(self._sized(per_h, 0), once)

    def _sized(self, expression: Expr, t: int) -> Expr:
        """Its constant grows with the size, and so does what it draws in proportion to a voltage."""
        if is_number(expression):
            return expression and expression * self.share
        linear = generate_standard_repn(expression, quadratic=False)
        terms = zip(linear.linear_coefs, linear.linear_vars, strict=True)
        parts = [
            factor * (v if id(v) in self._own or v.is_binary() else self._times_share(v, t))
            for factor, v in terms
        ]
        return total([*parts, linear.constant and linear.constant * self.share])

    def _times_share(self, voltage: Any, t: int) -> Expr:
        if id(voltage) not in self._products:
            name, high = voltage.parent_component().local_name, span(voltage)[1]
            parts = []
            for k, (part, factor) in enumerate(self._digits or [(1.0, self.share)]):
                parts.append(part * (product := super().var("sized", t, 0.0, high, name, k, size=1.0)))
                super().relate(
                    (BinaryProduct if self._digits else SizedVoltage)(
                        self.key(t, name, k), product, factor, voltage
                    )
                )
            self._products[id(voltage)] = total(parts)
        return self._products[id(voltage)]
