"""The set points that follow from what a plan states: shed demand, a turbine's flow, a store's powers."""

import numpy as np

from acnet.case.devices import Device, GasLoad, HeatLoad, Hydro, Hydrogen, Load, Storage
from acnet.case.record import Array, Profile, series
from acnet.verify.reading import filled

_ROUNDED = 1e-4  # of a demand: a load that lacks less is served in full


def implied(device: Device, results: dict[str, Array], given: dict[str, Array]) -> dict[str, Array]:
    """Set points for the periods in which `given` has none. They are NaN where the results say nothing."""
    found: dict[str, Array] = {}
    match device:
        # What a voltage-dependent load draws does not tell what it sheds.
        case Load() if device.shed_price_per_mwh is not None and not device.voltage_dependent:
            found = _shed("shed_mw", device.p_mw, results.get("p_mw"))
        case HeatLoad() if device.shed_price_per_mwh is not None:
            found = _shed("shed_mw", device.heat_mw, results.get("heat_mw"))
        case GasLoad() if device.shed_price_per_m3 is not None:
            found = _shed("shed_m3_per_h", device.flow_m3_per_h, results.get("flow_m3_per_h"))
        case Hydro() if "p_mw" in results:
            found = _water(device, results["p_mw"], given)
    return {name: filled(given[name], values) if name in given else values for name, values in found.items()}


def _shed(column: str, demand: Profile, served: Array | None) -> dict[str, Array]:
    return {} if served is None else {column: shed(demand, served)}


def shed(demand: Profile, served: Array) -> Array:
    lack = np.asarray(demand) - served
    return np.where(lack <= _ROUNDED * np.abs(demand), 0.0, lack)


def by_levels(store: Storage, given: dict[str, Array], hours: float) -> dict[str, Array]:
    """What it takes in and gives out between two stated levels, in the periods that have no power."""
    if (level := given.get(store.level_column)) is None:
        return {}
    unknown = np.full(len(level), np.nan)
    gain = (level - (1 - store.loss_per_h) ** hours * np.append(store.initial_level, level[:-1])) / hours
    if isinstance(store, Hydrogen):
        gain += filled(given.get("offtake_mw", unknown), series(store.min_offtake_mw, len(level)))
    powers = (
        given.get(column, unknown) for column in ("p_mw", "heat_mw", "flow_m3_per_h", *store.flow_columns)
    )
    if not (found := ~np.isnan(gain) & np.isnan(list(powers)).all(axis=0)).any():
        return {}
    into, out = store.modes
    flows = np.maximum(gain, 0.0) / into.efficiency, np.maximum(-gain, 0.0) * out.efficiency
    worked_out = dict(zip(store.flow_columns, flows, strict=True))
    return {name: np.where(found, mw, given.get(name, unknown)) for name, mw in worked_out.items()}


def _water(plant: Hydro, p: Array, given: dict[str, Array]) -> dict[str, Array]:
    unknown = np.full(len(p), np.nan)
    p = np.where(np.isnan(given.get("flow_m3_per_s", unknown)), p, np.nan)
    if np.isnan(p).all():
        return {}
    pump = filled(given.get("pump_mw", unknown), np.maximum(-p, 0.0))
    turbine = p + pump
    flow = np.array([_least_flow(plant, mw) for mw in turbine.tolist()])
    if plant.committable:
        flow[(turbine <= 0) & ~(given.get("on", unknown) > 0.5)] = 0.0
    return {"p_mw": p, "flow_m3_per_s": flow} | (
        {"pump_mw": pump} if plant.max_pump_mw or np.nanmax(pump) > 0 else {}
    )


def _least_flow(plant: Hydro, mw: float) -> float:
    """A power that the curve does not reach gets a flow beyond the curve, which the check reports."""
    flows, powers = np.array(plant.curve).T
    if mw <= powers[0]:
        return flows[0] * (mw / powers[0] if powers[0] else 1.0)
    if not (reached := np.flatnonzero(powers >= mw)).size:
        best = int(np.argmax(powers))
        excess = mw / powers[best] if powers[best] else 1.0 + mw
        return flows[best] if excess <= 1 + _ROUNDED else flows[-1] * excess
    k = reached[0]
    return np.interp(mw, powers[k - 1 : k + 1], flows[k - 1 : k + 1])
