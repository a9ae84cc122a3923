"""The gas network. Pressures are absolute, and volumes are at normal conditions (0 °C, 1.01325 bar)."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from acnet.case.plan import ACTIVE, CLOSED, OPEN
from acnet.case.record import Efficiency, Id, NonNegative, Positive, Record, Share
from acnet.errors import listing

ATMOSPHERE_BAR = 1.01325
BAR_PER_PSI = 0.0689475729
NORMAL_K = 273.15
MAX_SEGMENTS = 1000  # of one pipe
_FIRST_STATE_IN_PART = (
    "the first state is given only in part; give initial_line_pack_m3, or initial_pressure_bar at both ends "
    "or for the whole network"
)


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
    initial_pressure_bar: Positive | None = None
    """With line pack, its pressure before the first period, from which the pipes' first contents follow."""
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
    price_per_m3: NonNegative = 0.0
    """The price of carrying gas through it, in either direction."""

    def flow_limits(self) -> tuple[float, float]:
        high = math.inf if self.max_flow_m3_per_h is None else self.max_flow_m3_per_h
        return -high if self.min_flow_m3_per_h is None else self.min_flow_m3_per_h, high

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.from_node == self.to_node:
            yield f"both ends are on node {self.from_node}"


class Pipe(GasArc):
    """A pipe with Weymouth flow: f |f| = k² (p_from² − p_to²).

    Give either the constant k, or the length and diameter with the roughness or the friction factor.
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
    friction_factor: Positive | None = None
    """Darcy's friction factor, in place of the roughness."""
    line_pack_m3_per_bar: NonNegative | None = None
    """The gas that it holds for each bar of its mean pressure, by default from its length and diameter."""
    initial_line_pack_m3: NonNegative | None = None
    """With line pack, the gas that it holds before the first period, by default from its nodes' pressures."""
    segments: Annotated[int, Field(ge=1, le=MAX_SEGMENTS)] | None = None
    """With line pack, the number of equal parts that it is split into, by default from `max_segment_km`."""

    @property
    def volume_m3(self) -> float | None:
        if self.length_km is None or self.diameter_mm is None:
            return None
        return math.pi / 4 * (self.diameter_mm / 1e3) ** 2 * self.length_km * 1e3

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        laws = (self.k_m3_per_h_per_bar, self.roughness_mm, self.friction_factor)
        if sum(law is not None for law in laws) != 1 or not (self.k_m3_per_h_per_bar or self.volume_m3):
            yield (
                "give either k_m3_per_h_per_bar, or length_km, diameter_mm and roughness_mm "
                "(or friction_factor)"
            )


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
    """A station that raises the pressure.

    If it has an `efficiency` or a `power_kwh_per_m3`, its shaft takes a power of B × flow × (ratioᶻ − 1).
    Its drive then burns gas at the inlet, unless a `compressor_motor` draws that power from a bus.
    """

    kind = "compressor"

    min_ratio: NonNegative = 1.0
    """The lowest ratio of outlet to inlet pressure while it is active."""
    max_ratio: Positive | None = None
    """The highest ratio of outlet to inlet pressure while it is active."""
    fuel_share: Share = 0.0
    """Its fuel while active, as a share of the flow, drawn at the inlet on top of that flow."""
    efficiency: Efficiency | None = None
    """Its isentropic efficiency, from which B follows with the properties of the gas."""
    power_kwh_per_m3: Positive | None = None
    """The factor B of its power, in place of `efficiency`."""
    ratio_exponent: Annotated[float, Field(gt=0, le=1)] | None = None
    """The exponent z of its power, by default (κ − 1) / κ for the network's `heat_capacity_ratio` κ."""
    max_power_mw: NonNegative | None = None
    """The most power at its shaft."""
    drive_efficiency: Efficiency | None = None
    """The power at its shaft, divided by the drive's fuel or electric power; a motor's is 1 by default."""
    fuel_m3_per_mwh: NonNegative | None = None
    """The gas that its drive burns for each MWh at the shaft, in place of `drive_efficiency`."""

    @property
    def needs_power(self) -> bool:
        return self.efficiency is not None or self.power_kwh_per_m3 is not None

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        of_power = ("ratio_exponent", "max_power_mw", "drive_efficiency", "fuel_m3_per_mwh")
        if not self.needs_power:
            given = (key for key in of_power if getattr(self, key) is not None)
            yield from (f"{key} needs efficiency or power_kwh_per_m3" for key in given)
        elif self.efficiency is not None and self.power_kwh_per_m3 is not None:
            yield "give either efficiency or power_kwh_per_m3"
        elif self.drive_efficiency is not None and self.fuel_m3_per_mwh is not None:
            yield "give either drive_efficiency or fuel_m3_per_mwh"
        elif self.min_ratio < 1:
            yield "min_ratio must be at least 1, or its power would be negative"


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
    """A gas network, in steady state or with line pack. Its supplies and demands are among the devices.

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
    line_pack: bool = False
    """Whether its pipes store gas from one period to the next."""
    initial_pressure_bar: Positive | None = None
    """With line pack, the pressure before the first period at the nodes that give none, each within its own
    limits.
    """
    final: Literal["at_least_initial", "initial", "total", "free"] | None = None
    """Where the first line pack is given: whether each pipe must end with at least its own (the default) or
    exactly that, the pipes together with at least their total, or with any.
    """
    max_segment_km: Positive | None = None
    """With line pack, longer pipes are split into equal segments."""
    energy_mwh_per_m3: Positive = 0.0111
    """The heating value of the gas, which turns a flow into fuel power."""
    density_kg_per_m3: Positive = 0.785
    """The density of the gas at normal conditions, for pipes that are given by their size."""
    temperature_k: Positive = 283.15
    """The temperature of the gas, for pipes that are given by their size."""
    compressibility: Positive = 0.9
    """The compressibility factor of the gas, for pipes that are given by their size."""
    heat_capacity_ratio: Annotated[float, Field(gt=1)] = 1.3
    """The isentropic exponent κ of the gas, for the power of compressors."""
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
        if self.line_pack:
            yield from self._line_pack_faults()

    def _line_pack_faults(self) -> Iterator[str]:
        has_first_state, pipes = self.has_first_state, defaultdict(list)  # by their fault
        unknown = {node.id for node in self.nodes if not self.first_pressure(node)}
        highest = {node.id: node.max_pressure_bar for node in self.nodes}
        for pipe in self.pipes:
            top = max(highest.get(end, math.inf) for end in (pipe.from_node, pipe.to_node))
            if pipe.line_pack_m3_per_bar is None and pipe.volume_m3 is None:
                pipes["line pack needs line_pack_m3_per_bar, or length_km and diameter_mm"].append(pipe.id)
            elif (pipe.initial_line_pack_m3 or 0.0) > 1.001 * self.line_pack_constant(pipe) * top:
                pipes["initial_line_pack_m3 is more than it holds at its highest pressure"].append(pipe.id)
            if self.max_segment_km and not (pipe.segments or pipe.length_km):
                pipes["max_segment_km needs length_km, or else give segments"].append(pipe.id)
            elif self.segments_of(pipe) > MAX_SEGMENTS:
                pipes[f"max_segment_km makes more than {MAX_SEGMENTS:,} segments"].append(pipe.id)
            if (
                has_first_state
                and unknown & {pipe.from_node, pipe.to_node}
                and pipe.initial_line_pack_m3 is None
            ):
                pipes[_FIRST_STATE_IN_PART].append(pipe.id)
        yield from (f"pipe {listing(names)}: {fault}" for fault, names in pipes.items())
        if self.final not in (None, "initial") and not has_first_state:
            yield f"final: {self.final} needs a first state, such as the network's initial_pressure_bar"

    @property
    def has_first_state(self) -> bool:
        """Otherwise the optimizer chooses the first line pack, and each pipe ends as it began."""
        return any(map(self.first_pressure, self.nodes)) or any(
            pipe.initial_line_pack_m3 is not None for pipe in self.pipes
        )

    @property
    def last_state_rule(self) -> str:
        return (self.final or "at_least_initial") if self.has_first_state else "initial"

    def first_pressure(self, node: GasNode) -> float | None:
        if node.initial_pressure_bar or not self.initial_pressure_bar:
            return node.initial_pressure_bar
        return min(max(self.initial_pressure_bar, node.min_pressure_bar), node.max_pressure_bar)

    def segments_of(self, pipe: Pipe) -> int:
        if pipe.segments or not (self.max_segment_km and pipe.length_km):
            return pipe.segments or 1
        return max(math.ceil(pipe.length_km / self.max_segment_km - 1e-9), 1)

    def line_pack_constant(self, pipe: Pipe) -> float:
        """K in m³ per bar, so that the pipe holds K (p_from + p_to) / 2."""
        if pipe.line_pack_m3_per_bar is not None:
            return pipe.line_pack_m3_per_bar
        assert pipe.volume_m3
        return pipe.volume_m3 * NORMAL_K / (self.temperature_k * self.compressibility * ATMOSPHERE_BAR)

    def power_law(self, compressor: Compressor) -> tuple[float, float]:
        """B in MW per m³/h, and z, so that its shaft takes B × flow × (ratioᶻ − 1)."""
        exponent = compressor.ratio_exponent or 1 - 1 / self.heat_capacity_ratio
        if compressor.efficiency is None:
            return (compressor.power_kwh_per_m3 or 0.0) / 1e3, exponent
        joule_per_m3 = ATMOSPHERE_BAR * 1e5 * self.compressibility * self.temperature_k / NORMAL_K
        return joule_per_m3 / 3.6e9 / (exponent * compressor.efficiency), exponent

    def fuel_m3_per_mwh(self, compressor: Compressor) -> float:
        """What its drive burns, if that is no motor."""
        if compressor.drive_efficiency is None:
            return compressor.fuel_m3_per_mwh or 0.0
        return 1 / (compressor.drive_efficiency * self.energy_mwh_per_m3)

    def pipe_constant(self, pipe: Pipe) -> float:
        """k in m³/h per bar, for isothermal, level, fully turbulent flow with Nikuradse's friction factor."""
        if pipe.k_m3_per_h_per_bar:
            return pipe.k_m3_per_h_per_bar
        assert pipe.length_km and pipe.diameter_mm
        if (friction := pipe.friction_factor) is None:
            assert pipe.roughness_mm
            friction = (2 * math.log10(pipe.diameter_mm / pipe.roughness_mm) + 1.138) ** -2
        gas_constant = ATMOSPHERE_BAR * 1e5 / (self.density_kg_per_m3 * NORMAL_K)
        sound_speed_squared = gas_constant * self.temperature_k * self.compressibility
        resistance = 16 * friction * pipe.length_km * 1e3 * sound_speed_squared
        kg_per_s_per_pa = math.pi * math.sqrt((pipe.diameter_mm / 1e3) ** 5 / resistance)
        return kg_per_s_per_pa * 1e5 * 3600 / self.density_kg_per_m3

    def shown(self, pressure_bar: float) -> float:
        """An absolute pressure in `pressure_unit`."""
        gauge = pressure_bar - (ATMOSPHERE_BAR if self.pressure_unit.endswith("g") else 0.0)
        return gauge / (BAR_PER_PSI if self.pressure_unit.startswith("psi") else 1.0)
