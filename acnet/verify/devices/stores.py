"""Devices that store energy."""

from itertools import accumulate

import numpy as np

from acnet.case.devices import Battery, Caes, Cost, Ev, HeatStore, Hydrogen, Store
from acnet.case.record import Array
from acnet.verify.audit import DeviceAudit, Feed, Port
from acnet.verify.devices.core import OTHER, audit_device, burn, inverter, level, one_at_a_time, per_hour
from acnet.verify.findings import Bound, amount, margin
from acnet.verify.reading import Columns, filled


def _mode(audit: DeviceAudit, what: str, power: Array, limits: tuple[float, float], cost: Cost) -> None:
    """A power that is 0 or within its limits, and whose fixed cost stops with it."""
    works = audit.running(power)
    audit.limit("power", what, power, limits, where=works)
    audit.pay("running", per_hour(cost, power) - ~works * per_hour(cost, np.zeros(1)))


def _store(store: Store, audit: DeviceAudit, net_column: str = "p_mw", taken: Bound = 0.0) -> Array:
    """Check the storage core and return what it delivers. A plan may give just that, in `net_column`."""
    audit.rate(store.max_charge_mw, store.max_discharge_mw)
    stated = audit.gives("charge_mw", "discharge_mw", "simple_cycle_mw")
    net = np.where(stated, 0.0, filled(audit.stated(net_column), 0.0)) * (-1 if isinstance(store, Ev) else 1)
    charge = audit.read_power("charge_mw", np.maximum(-net, 0.0))
    discharge = audit.read_power("discharge_mw", np.maximum(net, 0.0))
    _mode(audit, "a charging power", charge, (store.min_charge_mw, store.max_charge_mw), store.charge_cost)
    limits = store.min_discharge_mw, store.max_discharge_mw
    _mode(audit, "a discharging power", discharge, limits, store.discharge_cost)
    one_at_a_time(audit, "charges and discharges", charge, discharge)
    keep = (1 - store.loss_per_h) ** audit.hours
    gains = audit.hours * (store.charge_efficiency * charge - discharge / store.discharge_efficiency - taken)
    levels = list(accumulate(gains, lambda e, gain: keep * e + gain, initial=store.initial_e_mwh))
    limits = store.min_e_mwh, store.max_e_mwh
    level(audit, "e_mwh", "MWh", np.array(levels[1:]), limits, store.initial_e_mwh, store.final, keep=keep)
    return discharge - charge


@audit_device.register
def _battery(battery: Battery, audit: DeviceAudit) -> None:
    net = _store(battery, audit)
    port = inverter(battery, audit, net)
    if battery.grid_forming:  # it balances an island

        def columns(value: Array) -> Columns:
            return {"charge_mw": np.maximum(-value, 0.0), "discharge_mw": np.maximum(value, 0.0)}

        limits = audit.range(-battery.max_charge_mw, battery.max_discharge_mw)
        port.p = audit.lever(net, limits, audit.gives("charge_mw", "discharge_mw", "p_mw"), columns, OTHER)


@audit_device.register
def _heat_store(store: HeatStore, audit: DeviceAudit) -> None:
    heat = audit.columns["heat_mw"] = _store(store, audit, "heat_mw")
    audit.heat.append(Feed(store.heat_node, heat))


@audit_device.register
def _caes(caes: Caes, audit: DeviceAudit) -> None:
    audit.rate(caes.max_simple_cycle_mw)
    net, simple = _store(caes, audit), audit.read_power("simple_cycle_mw")
    charge, discharge = audit.columns["charge_mw"], audit.columns["discharge_mw"]
    _mode(audit, "a simple-cycle power", simple, (0.0, caes.max_simple_cycle_mw), caes.simple_cycle_cost)
    one_at_a_time(audit, "uses its cavern and its simple cycle", np.maximum(charge, discharge), simple)
    inverter(caes, audit, net + simple, audit.live & ~audit.running(charge), through=discharge + simple)
    fuel = caes.discharge_heat_rate * discharge + caes.simple_cycle_heat_rate * simple
    burn(caes, audit, discharge + simple, fuel)


@audit_device.register
def _hydrogen(plant: Hydrogen, audit: DeviceAudit) -> None:
    limits = audit.range(plant.min_offtake_mw, plant.max_offtake_mw)
    offtake = audit.read("offtake_mw", limits[0] * audit.live if audit.excused else limits[0])
    inverter(plant, audit, _store(plant, audit, taken=offtake))
    audit.owed("offtake", "an offtake", offtake, limits)
    audit.pay("sale", -audit.series(plant.offtake_price_per_mwh) * offtake)


@audit_device.register
def _ev(ev: Ev, audit: DeviceAudit) -> None:
    net, window = _store(ev, audit), ev.window(audit.periods, audit.hours)
    for t in np.setdiff1d(np.flatnonzero(audit.running(net)), window):
        audit.fault("window", f"draws {amount(-net[t], 'MW')} while it is away", t, 0.0, -net[t], "MW")
    held, needed = audit.columns["e_mwh"][window[-1]], ev.required_e_mwh
    if needed > 0 and held < needed - margin(needed, audit.hours * audit.size):
        text = f"leaves with {amount(held, 'MWh')}, but needs {amount(needed, 'MWh')}"
        with audit.duties():
            audit.fault("required_energy", text, window[-1], needed, held, "MWh")
    audit.columns.update(p_mw=-net, q_mvar=np.zeros(audit.periods))
    audit.ports.append(Port(ev.bus, net))
