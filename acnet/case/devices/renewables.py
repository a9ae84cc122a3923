"""Wind, sun and water."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np

from acnet.case.devices.base import Fields, Inverter, IslandFormer, Sizable, curve_faults
from acnet.case.record import Array, NonNegative, Positive, Profile, series


class Renewable(Inverter, Sizable):
    """Set points: p_mw, up to what is available (all of it unless curtailable), and q_mvar.

    What is available is `factor` times either available_mw or what the weather gives at rated_mw.
    """

    prices: ClassVar[Fields] = ("cost_per_mwh", "curtailment_cost_per_mwh")

    available_mw: Profile | None = None
    rated_mw: Positive | None = None
    factor: Profile = 1.0
    curtailable: bool = True
    cost_per_mwh: float = 0.0
    curtailment_cost_per_mwh: float = 0.0

    @property
    def rating_mw(self) -> float:
        return self.rated_mw or float(np.max(self.available_mw or 0.0))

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
    """Output rises from cut-in to rated speed, with the speed or its cube, and stops above cut-out."""

    kind = "wind"
    scales: ClassVar = {"wind": ("factor",)}

    speed_m_per_s: Profile | None = None
    cut_in_m_per_s: NonNegative = 3.0
    rated_speed_m_per_s: Positive = 12.0
    cut_out_m_per_s: Positive = 25.0
    curve: Literal["linear", "cubic"] = "linear"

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
    """Output is rated_mw (irradiance / 1000) (1 + temperature_coefficient (cell temperature − 25)).

    Given the air's temperature, that of the cells is air_temperature_c + cell_rise_k (irradiance / 1000).
    """

    kind = "pv"
    scales: ClassVar = {"pv": ("factor",)}

    irradiance_w_per_m2: Profile | None = None
    temperature_c: Profile = 25.0  # of the cells
    air_temperature_c: Profile | None = None  # in place of temperature_c
    cell_rise_k: NonNegative = 30.0
    temperature_coefficient_per_k: float = -0.0047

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
    """A reservoir and a turbine. Set points: flow_m3_per_s, spill_m3_per_s, pump_mw, q_mvar.

    It delivers p_mw, the straight lines through `curve` at its flow, less pump_mw. The flow stays within the
    curve's ends. It never pumps while water runs through the turbine. volume_m3, at a period's end, changes
    by 3600 hours (inflow − flow − spill) + hours pump_mw pump_m3_per_mwh.

    A committable turbine has the further set point `on`. While off, it has no flow and delivers no Mvar.
    """

    kind = "hydro"
    prices: ClassVar[Fields] = ("cost_per_mwh", "spill_cost_per_m3")

    curve: tuple[tuple[NonNegative, NonNegative], ...]  # (flow_m3_per_s, p_mw)
    committable: bool = False
    inflow_m3_per_s: Profile = 0.0
    min_volume_m3: NonNegative = 0.0
    max_volume_m3: NonNegative
    initial_volume_m3: NonNegative
    final: Literal["at_least_initial", "initial", "free"] = "at_least_initial"
    max_spill_m3_per_s: NonNegative | None = None
    max_pump_mw: NonNegative = 0.0
    pump_m3_per_mwh: NonNegative = 0.0
    cost_per_mwh: float = 0.0  # on p_mw
    spill_cost_per_m3: float = 0.0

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
