"""The heat network: pairs of supply and return pipes, in which water carries heat between heat nodes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np

from acnet.case.record import Array, Id, NonNegative, Positive, Profile, Record, series

SLOWEST_M_PER_S, FASTEST_M_PER_S = 0.01, 3.0  # of a free flow, in a pipe that gives no limits
WATER_C = 0.0, 250.0  # the range of a network's water, which at the top needs 40 bar to stay liquid
LIMITS = tuple(f"{end}_{side}_temperature_c" for side in ("supply", "return") for end in ("min", "max"))
INITIAL = ("initial_supply_temperature_c", "initial_return_temperature_c")


class HeatRecord(Record):
    """A part of a heat network, some of whose fields may differ by period."""

    def profiles(self) -> dict[str, tuple[float, ...]]:
        """Its fields that have a value for each period."""
        fields = vars(self).items()
        return {
            key: value for key, value in fields if type(value) is tuple and value and np.isscalar(value[0])
        }

    def in_periods(self, periods: Sequence[int]) -> Self:
        changes = {key: tuple(values[t] for t in periods) for key, values in self.profiles().items()}
        return self.model_copy(update=changes)


class Temperatures(HeatRecord):
    """What a node may give for itself, and a network for the nodes that give none."""

    min_supply_temperature_c: Profile | None = None
    """The lowest temperature of the supply water, as it passes a node and as a plant feeds it in."""
    max_supply_temperature_c: Profile | None = None
    """The highest temperature of the supply water, which each node needs, or the network for all."""
    min_return_temperature_c: Profile | None = None
    """The lowest temperature to which consumers can cool the water, by default 0; free flows need it."""
    max_return_temperature_c: Profile | None = None
    """The highest temperature of the return water, by default that of the supply water."""
    feed_temperature_c: Profile | None = None
    """The temperature at which plants feed as they stand, without optimization; by default the highest."""


class HeatNode(Temperatures):
    """A junction of the heat network, with a supply and a return temperature. Its devices lie between them.

    Set point: `feed_temperature_c`, where its devices feed the supply pipes, or a cop follows it.
    """

    id: Id
    """The number or name by which pipes and devices refer to the node."""
    name: str | None = None
    """A further name for it."""
    mass_flow_kg_per_s: Profile | None = None
    """The given flow that its consumers take from the supply, or if negative that its plants feed into it.
    A node that gives none takes none, unless no pipe leads to it: then it feeds what the others take.
    """
    x: float | None = None
    """Its horizontal position in drawings."""
    y: float | None = None
    """Its vertical position in drawings."""


class FirstTemperatures(HeatRecord):
    """What a pipe may give for itself, and a network for the pipes that give none."""

    initial_supply_temperature_c: float | None = None
    """The temperature in the supply pipe before period 1; without it, the horizon ends as it began."""
    initial_return_temperature_c: float | None = None
    """The temperature in the return pipe before the first period."""


class HeatPipe(FirstTemperatures):
    """A supply pipe from `from_node` to `to_node`, and a return pipe that carries the same flow back.

    Set point: `mass_flow_kg_per_s`, if the flows are free.
    """

    kind: ClassVar[str] = "heat_pipe"

    id: Id
    """Its number or name; if no pipe has one, a case file numbers them from 1."""
    name: str | None = None
    """A further name for it."""
    from_node: Id
    """The node at which its supply water enters, unless a given flow is negative."""
    to_node: Id
    """The node at which its supply water leaves."""
    length_km: Positive
    """The length of each of its two pipes."""
    diameter_mm: Positive
    """Their inner diameter."""
    loss_w_per_m_k: NonNegative
    """The heat that a metre of each of the two pipes loses, for each kelvin above the ground."""
    roughness_mm: Positive = 0.1
    """The roughness of their wall."""
    mass_flow_kg_per_s: Profile | None = None
    """Its given flow. Give the flows of all pipes, or else those of the nodes."""
    min_mass_flow_kg_per_s: Positive | None = None
    """The least that a free flow may be, by default that at 0.01 m/s."""
    max_mass_flow_kg_per_s: Positive | None = None
    """The most that it may carry either way; a free flow is by default limited to 3 m/s."""

    @property
    def area_m2(self) -> float:
        return math.pi * (self.diameter_mm / 2e3) ** 2

    @property
    def loss_mw_per_k(self) -> float:
        return self.loss_w_per_m_k * self.length_km / 1e3

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.from_node == self.to_node:
            yield f"both ends are on node {self.from_node}"
        if self.roughness_mm >= self.diameter_mm / 2:
            yield "roughness_mm is half of diameter_mm or more; is the diameter in metres?"


class HeatNetwork(Temperatures, FirstTemperatures):
    """A district heating network. Its plants and consumers are the devices whose `heat_node` is in it.

    If its pipes or nodes give mass flows, water takes its time through each pipe, and so stores heat.
    Otherwise the optimizer chooses the flows, in a radial network, and each period is a steady state.
    """

    nodes: tuple[HeatNode, ...]
    """Its nodes."""
    pipes: tuple[HeatPipe, ...]
    """Its pairs of supply and return pipes."""
    ground_temperature_c: Profile = 10.0
    """The temperature of the ground, to which the pipes lose heat."""
    free_flows: bool = False
    """Whether the optimizer chooses the flows even though some are given, which are then how it stands."""
    transit_time: bool = True
    """Whether given flows take their time through the pipes; otherwise each period is a steady state."""
    final: Literal["at_least_initial", "initial", "free"] = "at_least_initial"
    """Given first temperatures, whether the pipes end with at least their first heat, just that, or any."""
    min_head_bar: NonNegative = 0.0
    """The difference between supply and return pressure that the circulation pumps must keep at each node."""
    heat_capacity_j_per_kg_k: Positive = 4190.0
    """The specific heat capacity of the water."""
    density_kg_per_m3: Positive = 975.0
    """The density of the water."""

    @property
    def gives_flows(self) -> bool:
        return any(one.mass_flow_kg_per_s is not None for one in self.elements)

    @property
    def elements(self) -> tuple[HeatNode | HeatPipe, ...]:
        return (*self.nodes, *self.pipes)

    @property
    def is_free(self) -> bool:
        """Whether the flows are decisions."""
        return self.free_flows or not self.gives_flows

    @property
    def stores_heat(self) -> bool:
        return self.transit_time and not self.is_free

    @property
    def has_first_state(self) -> bool:
        return self.stores_heat and self.first_temperatures(self.pipes[0])[0] is not None

    @property
    def cp(self) -> float:
        """The heat capacity in MW for each kg/s and kelvin."""
        return self.heat_capacity_j_per_kg_k / 1e6

    def own(self, element: HeatNode | HeatPipe, key: str) -> Any:
        """An element's value, or else the network's."""
        return getattr(self, key) if (value := getattr(element, key)) is None else value

    def first_temperatures(self, pipe: HeatPipe) -> list[Any]:
        return [self.own(pipe, key) for key in INITIAL]

    def supply_limits(self, node: HeatNode, periods: int) -> tuple[Array, Array]:
        low, high = (series(self.own(node, key), periods, -np.inf) for key in LIMITS[:2])
        return low, high

    def return_limits(self, node: HeatNode, periods: int) -> tuple[Array, Array]:
        low, high = (series(self.own(node, key), periods) for key in LIMITS[2:])
        return np.nan_to_num(low), np.where(np.isnan(high), self.supply_limits(node, periods)[1], high)

    def feed_limits(self, node: HeatNode, periods: int) -> tuple[Array, Array]:
        """Those of the supply. With no lower one, a plant still feeds no colder than water may return."""
        low, high = self.supply_limits(node, periods)
        return np.where(np.isinf(low), self.return_limits(node, periods)[0], low), high

    def standing_feed(self, node: HeatNode, periods: int) -> Array:
        stated = self.own(node, "feed_temperature_c")
        return self.supply_limits(node, periods)[1] if stated is None else series(stated, periods)

    def water_kg(self, pipe: HeatPipe) -> float:
        """In each of its two pipes."""
        return self.density_kg_per_m3 * pipe.area_m2 * 1e3 * pipe.length_km

    def free_limits(self, pipe: HeatPipe) -> tuple[float, float]:
        """A free flow never stops, as standing water would have no steady temperature."""
        at_unit_speed = self.density_kg_per_m3 * pipe.area_m2
        high = pipe.max_mass_flow_kg_per_s or FASTEST_M_PER_S * at_unit_speed
        low = pipe.min_mass_flow_kg_per_s or min(SLOWEST_M_PER_S * at_unit_speed, high)
        return low, max(low, high)

    def resistance(self, pipe: HeatPipe) -> float:
        """The bar that each of its two pipes drops for (kg/s)², in fully turbulent flow (Nikuradse)."""
        friction = (2 * math.log10(pipe.diameter_mm / pipe.roughness_mm) + 1.138) ** -2
        slenderness = 1e6 * pipe.length_km / pipe.diameter_mm
        return friction * slenderness / (2 * self.density_kg_per_m3 * pipe.area_m2**2) / 1e5

    def hydraulic_mw(self, efficiency: float) -> float:
        """What a pump draws for each kg/s and bar."""
        return 0.1 / (self.density_kg_per_m3 * efficiency)

    def in_periods(self, periods: Sequence[int]) -> Self:
        parts = {
            key: tuple(one.in_periods(periods) for one in getattr(self, key)) for key in ("nodes", "pipes")
        }
        return super().in_periods(periods).model_copy(update=parts)

    def steady(self) -> Self:
        """The same network, with pipes that store no heat."""
        unset = dict.fromkeys(INITIAL)
        pipes = tuple(pipe.model_copy(update=unset) for pipe in self.pipes)
        return self.model_copy(update=unset | {"pipes": pipes, "transit_time": False})


class Past(Record):
    """The periods that have gone before, oldest first. Temperatures are by node, and 0 where none flowed."""

    ground_temperature_c: tuple[float, ...]
    """Of the ground round all pipes."""
    mass_flow_kg_per_s: dict[Id, tuple[float, ...]]
    """By pipe."""
    supply_temperature_c: dict[Id, tuple[float, ...]]
    """Of the water that has left each node in the supply pipes."""
    return_temperature_c: dict[Id, tuple[float, ...]]
    """Likewise in the return pipes."""


class Continued(HeatNetwork):
    """A network in a later window, whose pipes hold what `past` has left in them. No file states one."""

    past: Past
    """The earlier windows' flows and temperatures."""


def past_of(heat: HeatNetwork) -> Past:
    if isinstance(heat, Continued):
        return heat.past
    return Past(
        ground_temperature_c=(), mass_flow_kg_per_s={}, supply_temperature_c={}, return_temperature_c={}
    )
