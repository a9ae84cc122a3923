"""The billing periods of a market that charges for its peak."""

import numpy as np

from acnet.case.calendar import months
from acnet.case.case import Case
from acnet.case.devices import Device, Trade
from acnet.case.plan import Plan
from acnet.case.record import as_profile, series
from acnet.errors import InputError


def billing_periods(market: Trade, case: Case) -> dict[str, list[int]]:
    """By name, the periods from 0 that share one peak. There are none if the peak is free."""
    if not market.peak_price_per_mw:
        return {}
    if market.peak_over == "horizon":
        return {"horizon": list(range(case.periods))}
    if not (found := months(case.starts, case.time_zone)):
        raise InputError(
            f"{market.label}: peak_over is month, but the case's periods have no dates: "
            "give a profile a column of dates, or set peak_over to horizon"
        )
    return found


def charges_peak(case: Case) -> bool:
    return any(market.peak_price_per_mw for market in case.of(Trade))


def with_peaks_paid(case: Case, state: Plan, periods: range) -> Case:
    """What the checked plan of these periods has bought is free for the rest of its billing period."""

    def paid(market: Device) -> Device:
        if not (isinstance(market, Trade) and market.peak_price_per_mw):
            return market
        free, bought = series(market.free_peak_mw, case.periods), np.zeros(case.periods)
        if periods:
            row = state[market.kind][market.name]
            bought[periods] = np.nan_to_num(row["buy_mw"])
        for billed in billing_periods(market, case).values():
            free[billed] = max(free[billed].max(), bought[billed].max())
        return market.model_copy(update={"free_peak_mw": as_profile(free)})

    return case.model_copy(update={"devices": tuple(map(paid, case.devices))}) if charges_peak(case) else case
