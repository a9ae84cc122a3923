"""Everything in the model that is nonlinear, or that a derived model may change.

A relation only names its variables. A formulation writes its constraints, by the methods listed in `steps`.
Grid quantities are in per unit of the model's base.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

from acnet.model.block import Expr, Key


@dataclass(slots=True)
class Relation:
    steps: ClassVar[tuple[str, ...]]
    key: Key


@dataclass(slots=True)
class Voltage(Relation):
    """w = vm², with low ≤ vm ≤ high. The variable vm exists only where a device needs it."""

    steps = ("voltage",)
    w: Expr
    low: float
    high: float
    vm: Expr | None = None


@dataclass(slots=True)
class ReactiveBalance(Relation):
    """The reactive injections at a bus sum to zero."""

    steps = ("reactive_balance",)
    parts: list[Expr]


@dataclass(slots=True)
class BranchFlow(Relation):
    """p + jq enters a series impedance r + jx, whose squared current ℓ is `current_squared`.

    p² + q² = ℓ w_from, and w_to = w_from − 2 (r p + x q) + (r² + x²) ℓ. All five variables are 0 while `on`
    is 0; w_bus is w_from as if it were closed. ℓ is the number 0 if r = x = 0.
    """

    steps = ("flow_bounds", "voltage_drop", "branch_current")
    p: Expr
    q: Expr
    current_squared: Expr
    w_from: Expr
    w_to: Expr
    w_bus: Expr
    r: float
    x: float
    on: Expr
    max_current: float  # bounds on the current and on p and q that every exact solution keeps
    max_power: float
    directions: tuple[tuple[Expr, Expr], ...]  # for p and q: 1 where it may be positive, and negative

    @property
    def current(self) -> Expr:
        """The name under which `register_model` first offered `current_squared`."""
        return self.current_squared

    @property
    def real(self) -> Expr:
        """Of V_from conj(V_to)."""
        return self.w_from - self.r * self.p - self.x * self.q

    @property
    def imaginary(self) -> Expr:
        return self.x * self.p - self.r * self.q


@dataclass(slots=True)
class Angle(Relation):
    """The angle across a series impedance: that of V_from conj(V_to), within low and high radians.

    On a loop it must also equal `difference`, the buses' angles less the phase shift; elsewhere that is None.
    `parallel` is an earlier flow between the same buses, the complex number that turns its V_from conj(V_to)
    into this one's, and whether to conjugate it first.
    """

    steps = ("angle",)
    flow: BranchFlow
    difference: Expr | None
    low: float | None
    high: float | None
    ends: tuple[Voltage, Voltage]
    ratio: float
    parallel: tuple[BranchFlow, complex, bool] | None


@dataclass(slots=True)
class Circle(Relation):
    """p² + q² ≤ radius² w, where w is 1 for apparent power and the squared voltage for current."""

    steps = ("circle",)
    p: Expr
    q: Expr
    radius: float
    w: Expr
    of_branch: bool


@dataclass(slots=True)
class SizedCircle(Relation):
    """A candidate's rating: its circle at the largest size, with the radius times the share that is built."""

    steps = ("sized_circle",)
    largest: Circle
    share: Expr


@dataclass(slots=True)
class BinaryProduct(Relation):
    """y = on x, for a binary `on`."""

    steps = ("binary_product",)
    y: Expr
    on: Expr
    x: Expr


@dataclass(slots=True)
class Square(Relation):
    """y = x² for low ≤ x ≤ high. A cost needs only the side it presses against. x = 0 while `on` is 0."""

    steps = ("square",)
    y: Expr
    x: Expr
    low: float
    high: float
    side: Literal["above", "below", "both"]
    on: Expr = 1


@dataclass(slots=True)
class Product(Relation):
    """y = a b, for bounded a and b."""

    steps = ("product",)
    y: Expr
    a: Expr
    b: Expr


@dataclass(slots=True)
class SizedVoltage(Product):
    """y = a b, where a is the share of a candidate that is built, and b a voltage or its square."""

    steps = ("sized_voltage",)


@dataclass(slots=True)
class Weymouth(Relation):
    """flow |flow| = k² (from − to), in squared pressures. Every exact solution keeps low ≤ flow ≤ high."""

    steps = ("weymouth",)
    flow: Expr
    squared_from: Expr
    squared_to: Expr
    k: float
    low: float
    high: float
    limits: tuple[float, float]  # the user's own limits on the flow


@dataclass(slots=True)
class PressureRule(Relation):
    """A valve's or station's rule: excess ≤ 0 while `on` is 1."""

    steps = ("pressure_rule",)
    excess: Expr
    on: Expr
    limit: str = ""  # the key of the case that it comes from, if any
    slope: Expr = 1.0  # of the excess in that limit
