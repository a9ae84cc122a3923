"""The power grid: buses, branches and the sources that fix its voltage angle."""

from collections.abc import Iterator
from typing import Literal

from acnet.case.record import Id, NonNegative, Positive, Record


class Bus(Record):
    id: Id
    name: str | None = None
    vn_kv: Positive | None = None  # None: known in per unit only
    min_vm_pu: NonNegative = 0.9
    max_vm_pu: Positive = 1.1
    x: float | None = None
    y: float | None = None
    internal: bool = False  # made by a reader, such as the star point of a three-winding transformer


class Circuit(Record):
    """A branch's electrical data, in per unit of the grid's base_mva and the buses' vn_kv.

    From the from-bus: an ideal transformer, V' = V_from / (ratio e^{j shift}); then a pi section with
    g_from + j b_from at V', the series impedance r + jx, and g_to + j b_to at V_to. r = x = 0 is allowed.
    """

    r_pu: float = 0.0
    x_pu: float = 0.0
    g_from_pu: float = 0.0
    b_from_pu: float = 0.0
    g_to_pu: float = 0.0
    b_to_pu: float = 0.0
    ratio: Positive = 1.0
    shift_degree: float = 0.0


class Tap(Circuit):
    """A transformer's circuit at one position of its tap changer."""

    position: int


class Switch(Record):
    """A real switch on a branch, kept so that actions can be reported by the user's names."""

    id: Id
    name: str | None = None
    end: Literal["from", "to"] = "from"
    closed: bool = True


class Branch(Circuit):
    """A line, a transformer or a bus coupler."""

    id: Id
    name: str | None = None
    # An "equivalent" stands for a network outside this one, so its loss is not counted.
    kind: Literal["line", "transformer", "switch", "impedance", "equivalent"] = "line"
    from_bus: Id
    to_bus: Id
    closed: bool = True
    switchable: bool = False
    # Where it is cut when open. An end that stays connected still feeds the branch's charging current.
    opens_at: Literal["both", "from", "to"] = "both"
    switches: tuple[Switch, ...] = ()
    max_i_from_pu: Positive | None = None  # on |S| / |V| at the from-bus
    max_i_to_pu: Positive | None = None
    max_s_mva: Positive | None = None  # at both ends
    min_angle_degree: float | None = None  # on the from-bus's angle less the to-bus's, while closed
    max_angle_degree: float | None = None
    tap_position: int | None = None  # the position that this branch's own circuit describes
    taps: tuple[Tap, ...] = ()  # if any are given, the position is a decision among them
    failure_rate_per_year: NonNegative | None = None
    repair_h: NonNegative | None = None

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.from_bus == self.to_bus:
            yield f"both ends are on bus {self.from_bus}"


class Source(Record):
    """A bus that fixes the voltage angle and roots a radial feeder. Devices there supply the power."""

    bus: Id
    vm_pu: Positive = 1.0
    va_degree: float = 0.0
    holds_voltage: bool = True  # if not, vm_pu is only how the grid stands, and the optimizer may move it
    holds_angle: bool = True  # likewise for va_degree: a second source in an island may follow the first


class Grid(Record):
    base_mva: Positive = 1.0
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...] = ()
    sources: tuple[Source, ...]


class Switching(Record):
    """Makes the state of every switchable branch a decision. An operation is one branch changing state."""

    # radial: every bus is fed, from one source, with no loop through a switchable branch.
    # meshed: every bus is connected to a source.
    topology: Literal["radial", "meshed"] = "radial"
    per_period: bool = False  # otherwise one topology serves all periods
    cost_per_operation: NonNegative = 0.0
    operation_loss_mwh: NonNegative = 0.0  # what an operation adds to the objective "loss"
    max_operations: int | None = None  # over all branches and periods, counted from how the grid stands
    max_operations_per_switch: int | None = None
    restoration: bool = False  # buses may be left unfed; the devices on them then neither draw nor deliver
