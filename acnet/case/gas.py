"""The gas network. Pressures are absolute, and volumes are at normal conditions (0 °C, 1.01325 bar)."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import ClassVar, Literal

from acnet.case.plan import ACTIVE, CLOSED, OPEN
from acnet.case.record import Id, NonNegative, Positive, Record, Share

ATMOSPHERE_BAR = 1.01325
BAR_PER_PSI = 0.0689475729


class GasNode(Record):
    """A junction of the gas network, which has one pressure."""

    id: Id
    """The number or name by which arcs and devices refer to the node."""
    name: str | None = None
    """A further name for it."""
    min_pressure_bar: NonNegative = 0.0
    """The lowest pressure that is allowed."""
    max_pressure_bar: Positive
    """The highest pressure that is allowed, which is required; a case file may give one for all nodes."""
    x: float | None = None
    """Its horizontal position in drawings."""
    y: float | None = None
    """Its vertical position in drawings."""


class GasArc(Record):
    """Anything that carries gas between two nodes. Flow is positive from `from_node` to `to_node`."""

    kind: ClassVar[str]  # also the name of its table in a plan

    id: Id
    """Its number or name; if no arc of a kind has one, a case file numbers them from 1."""
    name: str | None = None
    """A further name for it."""
    from_node: Id
    """The node at which it starts."""
    to_node: Id
    """The node at which it ends."""
    min_flow_m3_per_h: float | None = None
    """The lower limit on the flow, by default minus the upper limit."""
    max_flow_m3_per_h: float | None = None
    """The upper limit on the flow."""

    def flow_limits(self) -> tuple[float, float]:
        high = math.inf if self.max_flow_m3_per_h is None else self.max_flow_m3_per_h
        return -high if self.min_flow_m3_per_h is None else self.min_flow_m3_per_h, high

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.from_node == self.to_node:
            yield f"both ends are on node {self.from_node}"


class Pipe(GasArc):
    """A pipe with Weymouth flow: f |f| = k² (p_from² − p_to²).

    Give either the constant k, or the length, diameter and roughness.
    """

    kind = "pipe"

    k_m3_per_h_per_bar: Positive | None = None
    """The Weymouth constant k."""
    length_km: Positive | None = None
    """Its length."""
    diameter_mm: Positive | None = None
    """Its inner diameter."""
    roughness_mm: Positive | None = None
    """The roughness of its wall."""

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        sizes = [size is not None for size in (self.length_km, self.diameter_mm, self.roughness_mm)]
        if any(sizes) if self.k_m3_per_h_per_bar else not all(sizes):
            yield "give either k_m3_per_h_per_bar, or length_km, diameter_mm and roughness_mm"


class Valve(GasArc):
    """A valve. While open, it has the same pressure at both ends. While closed, it carries no flow."""

    kind = "valve"

    state: Literal["open", "closed", "decide"] = "decide"
    """Whether it is held open, held closed, or left for the optimizer to decide."""
    max_drop_bar: NonNegative | None = None
    """The largest difference in pressure across it while it is closed."""


class Station(GasArc):
    """A compressor or a regulator. While active, it carries flow forward and changes the pressure."""

    can_bypass: bool = False
    """Whether it may be bypassed, with equal pressures and flow in either direction."""
    can_close: bool = False
    """Whether it may be closed, with no flow."""
    min_ratio: NonNegative
    """The lowest ratio of outlet to inlet pressure while it is active."""
    max_ratio: Positive | None
    """The highest ratio of outlet to inlet pressure while it is active."""
    min_inlet_pressure_bar: NonNegative | None = None
    """The lowest pressure at the inlet while it is active."""
    max_outlet_pressure_bar: Positive | None = None
    """The highest pressure at the outlet while it is active."""


class Compressor(Station):
    """A station that raises the pressure, and may burn some of the gas to do so."""

    kind = "compressor"

    min_ratio: NonNegative = 1.0
    """The lowest ratio of outlet to inlet pressure while it is active."""
    max_ratio: Positive | None = None
    """The highest ratio of outlet to inlet pressure while it is active."""
    fuel_share: Share = 0.0
    """Its fuel while active, as a share of the flow, drawn at the inlet on top of that flow."""


class Regulator(Station):
    """A station that lowers the pressure."""

    kind = "regulator"

    min_ratio: NonNegative = 0.0
    """The lowest ratio of outlet to inlet pressure while it is active."""
    max_ratio: Positive | None = 1.0
    """The highest ratio of outlet to inlet pressure while it is active."""
    min_drop_bar: NonNegative | None = None
    """The smallest drop in pressure from inlet to outlet while it is active."""
    max_drop_bar: NonNegative | None = None
    """The largest drop in pressure from inlet to outlet while it is active."""


class ArcSetting(Record):
    """What a decision asks of one valve or station."""

    kind: Literal["valve", "compressor", "regulator"]
    """The kind of the arc."""
    id: Id
    """Its number or name."""
    state: Literal["closed", "open", "active", "running"]
    """Its state; an `open` station is bypassed, and a `running` one is active or bypassed."""
    direction: Literal["forward", "backward"] | None = None
    """The only way that gas may flow through it, where `forward` is from its `from_node`."""

    @property
    def states(self) -> tuple[int, ...]:
        return {"closed": (CLOSED,), "open": (OPEN,), "active": (ACTIVE,)}.get(self.state, (OPEN, ACTIVE))


class Decision(Record):
    """One way to operate some valves and stations together. It leaves the others free."""

    id: Id
    """Its number or name."""
    settings: tuple[ArcSetting, ...]
    """What it asks of each."""

    def faults(self) -> Iterator[str]:
        counts = Counter(f"{setting.kind} {setting.id}" for setting in self.settings)
        return (f"{arc} is given {count} times" for arc, count in counts.items() if count > 1)


class DecisionGroup(Record):
    """The ways in which a part of the network may be operated, as in GasLib's combined decisions."""

    id: Id
    """Its number or name."""
    decisions: tuple[Decision, ...]
    """In each period, one of these must hold."""

    def faults(self) -> Iterator[str]:
        if not self.decisions:
            yield "has no decision"


class GasNetwork(Record):
    """A gas network in steady state. Its supplies and demands are among the case's devices.

    Pressures in bar are absolute, and volumes are at normal conditions (0 °C and 1.01325 bar).
    """

    nodes: tuple[GasNode, ...]
    """Its nodes."""
    pipes: tuple[Pipe, ...] = ()
    """Its pipes."""
    valves: tuple[Valve, ...] = ()
    """Its valves."""
    compressors: tuple[Compressor, ...] = ()
    """Its compressor stations."""
    regulators: tuple[Regulator, ...] = ()
    """Its pressure regulators."""
    decision_groups: tuple[DecisionGroup, ...] = ()
    """The combinations of states that its valves and stations may take, as a GasLib `.cdf` gives them."""
    energy_mwh_per_m3: Positive = 0.0111
    """The heating value of the gas, which turns a flow into fuel power."""
    density_kg_per_m3: Positive = 0.785
    """The density of the gas at normal conditions, for pipes that are given by their size."""
    temperature_k: Positive = 283.15
    """The temperature of the gas, for pipes that are given by their size."""
    compressibility: Positive = 0.9
    """The compressibility factor of the gas, for pipes that are given by their size."""
    pressure_unit: Literal["bar", "barg", "psi", "psig"] = "bar"
    """The unit of pressures in messages; a case file that writes its pressures in another of these units
    has that one as its default.
    """

    @property
    def arcs(self) -> tuple[GasArc, ...]:
        return (*self.pipes, *self.valves, *self.compressors, *self.regulators)

    def faults(self) -> Iterator[str]:
        arcs = {(arc.kind, arc.id) for arc in self.arcs}
        for group in self.decision_groups:
            named = dict.fromkeys((s.kind, s.id) for decision in group.decisions for s in decision.settings)
            for kind, key in (arc for arc in named if arc not in arcs):
                yield f"decision group {group.id}: there is no {kind} {key}"

    def pipe_constant(self, pipe: Pipe) -> float:
        """k in m³/h per bar, for isothermal, level, fully turbulent flow with Nikuradse's friction factor."""
        if pipe.k_m3_per_h_per_bar:
            return pipe.k_m3_per_h_per_bar
        assert pipe.length_km and pipe.diameter_mm and pipe.roughness_mm
        friction = (2 * math.log10(pipe.diameter_mm / pipe.roughness_mm) + 1.138) ** -2
        gas_constant = ATMOSPHERE_BAR * 1e5 / (self.density_kg_per_m3 * 273.15)
        sound_speed_squared = gas_constant * self.temperature_k * self.compressibility
        resistance = 16 * friction * pipe.length_km * 1e3 * sound_speed_squared
        kg_per_s_per_pa = math.pi * math.sqrt((pipe.diameter_mm / 1e3) ** 5 / resistance)
        return kg_per_s_per_pa * 1e5 * 3600 / self.density_kg_per_m3

    def shown(self, pressure_bar: float) -> float:
        """An absolute pressure in `pressure_unit`."""
        gauge = pressure_bar - (ATMOSPHERE_BAR if self.pressure_unit.endswith("g") else 0.0)
        return gauge / (BAR_PER_PSI if self.pressure_unit.startswith("psi") else 1.0)
