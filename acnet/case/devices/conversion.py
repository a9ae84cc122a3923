"""Plants that turn power into gas."""

from collections.abc import Iterator

from acnet.case.devices.base import Sizable
from acnet.case.devices.units import Unit
from acnet.case.record import Efficiency, Id, NonNegative, Share


class PowerToGas(Unit, Sizable):
    """Makes gas from electric power, as an electrolyser with methanation does.

    Its gas counts by its energy, at the network's `energy_mwh_per_m3`. Its output, for costs and ramps, is
    the power that it draws. As a candidate it feeds the same nodes, whichever bus it is built at.

    Set points: `on`, and `p_mw`, which it draws.
    """

    kind = "power_to_gas"

    gas_node: Id
    """The gas node that it feeds."""
    min_p_mw: NonNegative = 0.0
    """The least electric power that it draws while it is on."""
    max_p_mw: NonNegative
    """The most electric power that it can draw."""
    efficiency: Efficiency
    """The energy of the gas that it makes, divided by the power that it draws."""
    heat_node: Id | None = None
    """The heat node that takes its waste heat."""
    heat_share: Share = 0.0
    """The share of the power drawn that reaches `heat_node` as heat, all of which must be used or dumped."""
    q_per_p: float = 0.0
    """The reactive power that it draws, divided by its active power."""

    @property
    def rating_mw(self) -> float:
        return self.max_p_mw

    def unsizable(self) -> Iterator[str]:
        yield from super().unsizable()
        yield from ["committable"] * self.committable

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if (self.heat_node is None) == bool(self.heat_share):
            yield "waste heat needs both a heat_node and a heat_share above 0"
        if self.efficiency + self.heat_share > 1 + 1e-9:
            yield "efficiency and heat_share add up to more than 1"
