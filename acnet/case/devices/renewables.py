"""Wind, sun and water."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np

from acnet.case.devices.base import Controlled, Fields, IslandFormer, Sizable, curve_faults
from acnet.case.record import Array, NonNegative, Positive, Profile, series


class Renewable(Controlled, Sizable):
    """A plant that delivers up to what the weather allows.

    Give either `available_mw`, or `rated_mw` and the weather.

    Set points: `p_mw` and `q_mvar`.
    """

    prices: ClassVar[Fields] = ("cost_per_mwh", "curtailment_cost_per_mwh")

    available_mw: Profile | None = None
    """The power that is available, in place of the weather."""
    rated_mw: Positive | None = None
    """Its rated power."""
    factor: Profile = 1.0
    """A factor on the power that is available."""
    curtailable: bool = True
    """Whether it may deliver less than is available."""
    cost_per_mwh: float = 0.0
    """The cost of the energy that it delivers."""
    curtailment_cost_per_mwh: float = 0.0
    """The cost of the energy that is available but not delivered."""

    @property
    def rating_mw(self) -> float:
        return self.rated_mw or float(np.max(self.available_mw or 0.0))

    @property
    def installed_mw(self) -> float:
        return self.rating_mw

    @property
    def chooses_power(self) -> bool:
        return self.curtailable

    def unsizable(self) -> Iterator[str]:
        yield from (f"no {key}" for key in ("min_q_mvar", "max_q_mvar") if getattr(self, key) is None)

    def weather(self) -> Profile | None:
        raise NotImplementedError

    def share_of_rating(self, periods: int) -> Array:
        raise NotImplementedError

    def available(self, periods: int) -> Array:
        if self.available_mw is not None:
            return series(self.factor, periods) * series(self.available_mw, periods)
        return series(self.factor, periods) * series(self.rated_mw, periods) * self.share_of_rating(periods)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if (self.available_mw is None) == (self.weather() is None):
            yield "give either available_mw, or rated_mw and the weather"
        elif self.available_mw is None and self.rated_mw is None:
            yield "rated_mw is missing"
        elif np.min(self.available_mw or 0.0) < 0:
            yield "available_mw is negative"


class Wind(Renewable):
    """A wind turbine or farm. Its output rises from the cut-in to the rated speed, and stops above cut-out.

    Set points: `p_mw` and `q_mvar`.
    """

    kind = "wind"
    scales: ClassVar = {"wind": ("factor",)}

    speed_m_per_s: Profile | None = None
    """The wind speed."""
    cut_in_m_per_s: NonNegative = 3.0
    """The wind speed at which it starts to deliver."""
    rated_speed_m_per_s: Positive = 12.0
    """The wind speed at which it reaches its rated power."""
    cut_out_m_per_s: Positive = 25.0
    """The wind speed above which it stops."""
    curve: Literal["linear", "cubic"] = "linear"
    """Whether the output rises with the wind speed or with its cube."""

    def weather(self) -> Profile | None:
        return self.speed_m_per_s

    def share_of_rating(self, periods: int) -> Array:
        speed, power = series(self.speed_m_per_s, periods), 3 if self.curve == "cubic" else 1
        low, high = self.cut_in_m_per_s**power, self.rated_speed_m_per_s**power
        return np.clip((speed**power - low) / (high - low), 0, 1) * (speed <= self.cut_out_m_per_s)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if not self.cut_in_m_per_s < self.rated_speed_m_per_s <= self.cut_out_m_per_s:
            yield "its speeds must rise from cut-in over rated to cut-out"


class Pv(Renewable):
    """A photovoltaic plant.

    At an irradiance of G W/m² and a cell temperature of T °C, the power that is available is `rated_mw` × G /
    1000 × (1 + `temperature_coefficient_per_k` × (T − 25)).

    Set points: `p_mw` and `q_mvar`.
    """

    kind = "pv"
    scales: ClassVar = {"pv": ("factor",)}

    irradiance_w_per_m2: Profile | None = None
    """The irradiance on the panels."""
    temperature_c: Profile = 25.0
    """The temperature of the cells."""
    air_temperature_c: Profile | None = None
    """The temperature of the air, in place of that of the cells."""
    cell_rise_k: NonNegative = 30.0
    """How much warmer than the air the cells are at 1,000 W/m²."""
    temperature_coefficient_per_k: float = -0.0047
    """The relative change in output for each kelvin that the cells are above 25 °C."""

    def weather(self) -> Profile | None:
        return self.irradiance_w_per_m2

    def share_of_rating(self, periods: int) -> Array:
        sun, cells = series(self.irradiance_w_per_m2, periods) / 1000, series(self.temperature_c, periods)
        if self.air_temperature_c is not None:
            cells = series(self.air_temperature_c, periods) + self.cell_rise_k * sun
        return np.maximum(sun * (1 + self.temperature_coefficient_per_k * (cells - 25)), 0)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.air_temperature_c is not None and self.temperature_c != 25.0:
            yield "give either temperature_c, which is that of the cells, or air_temperature_c"


class Hydro(IslandFormer):
    """A reservoir with a turbine, and perhaps a pump. It never pumps while water runs through the turbine.

    It delivers the power that `curve` gives at the turbine's flow, less what the pump draws. The reservoir
    gains the inflow and the pumped water, and loses the turbine's flow and the spill.

    Set points: `flow_m3_per_s`, `spill_m3_per_s`, `pump_mw`, `q_mvar`, and `on` if it is committable. The
    result's `volume_m3` is that at the end of a period.
    """

    kind = "hydro"
    prices: ClassVar[Fields] = ("cost_per_mwh", "spill_cost_per_m3")

    curve: tuple[tuple[NonNegative, NonNegative], ...]
    """Pairs of flow in m³/s and power in MW, joined by straight lines; the flow stays between the first and
    the last.
    """
    committable: bool = False
    """Whether the turbine can stop, with no flow and no reactive power."""
    inflow_m3_per_s: Profile = 0.0
    """The natural inflow to the reservoir."""
    min_volume_m3: NonNegative = 0.0
    """The least water that the reservoir must hold."""
    max_volume_m3: NonNegative
    """The most water that the reservoir can hold."""
    initial_volume_m3: NonNegative
    """The water that it holds before the first period."""
    final: Literal["at_least_initial", "initial", "free"] = "at_least_initial"
    """Whether it must end with at least its initial volume, with exactly that, or with any."""
    max_spill_m3_per_s: NonNegative | None = None
    """The most water that can be released past the turbine."""
    max_pump_mw: NonNegative = 0.0
    """The most power that the pump can draw."""
    pump_m3_per_mwh: NonNegative = 0.0
    """The water that the pump lifts for the energy that it draws."""
    cost_per_mwh: float = 0.0
    """The cost of the energy that the turbine delivers."""
    spill_cost_per_m3: float = 0.0
    """The cost of the water that is spilled."""

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        yield from curve_faults("curve", self.curve or ((0.0, 0.0),))
        if not self.min_volume_m3 <= self.initial_volume_m3 <= self.max_volume_m3:
            yield "initial_volume_m3 is outside min_volume_m3 and max_volume_m3"
        stops = self.committable or (self.curve and self.curve[0][0] == 0)
        if self.max_pump_mw and not (self.pump_m3_per_mwh and stops):
            yield "pumping needs pump_m3_per_mwh and a curve that starts at no flow, or committable: true"
        if self.committable and None in (self.min_q_mvar, self.max_q_mvar):
            yield "a committable turbine needs lower and upper limits on q_mvar"
