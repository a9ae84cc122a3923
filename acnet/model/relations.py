"""Everything in the model that is nonlinear, or that a derived model may change.

A relation only names its variables. A formulation writes its constraints, by the methods listed in `steps`.
Grid quantities are in per unit of the model's base.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

from acnet.case.phases import Leg
from acnet.case.record import Id
from acnet.model.block import Expr, Key
from acnet.model.phasors import Phasors
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network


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
    pressures: tuple[Expr, Expr] | None = None  # at both ends and not squared, which only line pack has


@dataclass(slots=True)
class Pressure(Square):
    """y = x², where x is a node's pressure. Line pack is linear in x, and Weymouth's law in y."""

    steps = ("squared_pressure",)


@dataclass(slots=True)
class Compression(Relation):
    """A compressor's shaft power over its factor B: lifted = flow (ratioᶻ − 1), while it is active."""

    steps = ("compression",)
    lifted: Expr
    flow: Expr
    squared_inlet: Expr
    squared_outlet: Expr
    on: Expr
    exponent: float
    low: float  # the limits of the ratio
    high: float


@dataclass(slots=True)
class PressureRule(Relation):
    """A valve's or station's rule: excess ≤ 0 while `on` is 1."""

    steps = ("pressure_rule",)
    excess: Expr
    on: Expr
    limit: str = ""  # the key of the case that it comes from, if any
    slope: Expr = 1.0  # of the excess in that limit
    squared: Expr | None = None  # with line pack, the same rule in squared pressures, for relaxations


@dataclass(slots=True)
class Exchange:
    """Water that passes a heat node's devices one way. It leaves them at the temperature `outlet`."""

    flow: Expr
    outlet: Expr
    heat_mw: Expr  # that it gains or loses there, which every exact solution keeps within the next two
    least_mw: float
    most_mw: float
    lift: Expr = None  # its flow times the node's head, if it feeds and heads are modelled


@dataclass(slots=True)
class WaterNode:
    """The mixed temperatures of a heat node's supply and return, and what passes between the two."""

    key: Key
    supply: Expr
    back: Expr
    feeding: Exchange | None = None
    taking: Exchange | None = None
    head: Expr = None  # in bar, if the network has a pump


@dataclass(slots=True)
class WaterPipe:
    """In each pipe of the pair, the excess over the ground's temperature falls by exp(−leak / flow)."""

    key: Key
    start: WaterNode
    end: WaterNode
    flow: Expr  # whose bounds are above 0
    leak: float  # in kg/s
    friction: float  # the head falls by this times the flow's square
    supply_outlet: Expr
    return_outlet: Expr

    @property
    def sides(self) -> tuple[tuple[str, Expr, Expr], ...]:
        """Each with the temperatures at its inlet and its outlet."""
        return ("supply", self.start.supply, self.supply_outlet), (
            "return",
            self.end.back,
            self.return_outlet,
        )


@dataclass(slots=True)
class HeatFlow(Relation):
    """The steady state of a heat network under free flows, in kg/s and °C. `cp` is in MW for each of both.

    Water cools along the pipes, mixes at the nodes, and carries cp × flow × its change in temperature.
    """

    steps = ("heat_flow",)
    cp: float
    ground: float
    nodes: list[WaterNode]
    pipes: list[WaterPipe]


@dataclass(slots=True)
class UnbalancedFlow(Relation):
    """The power flow of a whole unbalanced grid in one period, within its limits.

    It names only what links the grid to the rest of the model. Powers are in per unit of `wiring.base_mva`.
    The arrays are the same objects in all periods of a scenario.
    """

    steps = ("unbalanced_flow",)
    period: int  # from 0
    network: Network  # with every branch closed that can be, and the taps as they stand
    legs: Legs
    limits: GridLimits
    drawn: list[
        tuple[Expr, Expr]
    ]  # by device of `legs`: the p and q that it draws at 1 pu, over all its legs
    closed: list[Expr]  # by branch: the number 0 or 1, or a binary
    ratio: list[Expr]  # by branch: a number, or linear in the integers that choose its tap
    energized: dict[Id, Expr]  # a binary for each bus that a restoration may leave unfed
    supplied: list[tuple[Expr, Expr]]  # by source: the p and q that it delivers to its bus
    loss: Expr
    # By bus and pair of nodes, each limited voltage that `network` feeds. Its w keeps its limits even unfed.
    voltages: dict[tuple[Id, Leg], Voltage]
    phasors: Phasors  # the exact model's voltages and currents, which other formulations leave unused
