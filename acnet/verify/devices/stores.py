"""Devices that store energy or gas."""

from itertools import accumulate

import numpy as np

from acnet.case.devices import Battery, Caes, Ev, GasStore, HeatStore, Hydrogen, Mode, Storage
from acnet.case.record import Array
from acnet.verify.audit import DeviceAudit, Feed, Port
from acnet.verify.devices.core import OTHER, audit_device, burn, inverter, level, one_at_a_time, per_hour
from acnet.verify.findings import Bound, amount, margin
from acnet.verify.reading import Columns, filled

_WORDS = {
    "MW": ("a charging power", "a discharging power", "charges and discharges"),
    "m³/h": ("an injection", "a withdrawal", "injects and withdraws"),
}


def _mode(audit: DeviceAudit, what: str, flow: Array, mode: Mode, unit: str = "MW") -> None:
    """A flow that is 0 or within its limits, and whose fixed cost stops with it."""
    works = audit.running(flow)
    audit.limit("power" if unit == "MW" else "store_flow", what, flow, (mode.least, mode.most), unit, works)
    audit.pay("running", per_hour(mode.cost, flow) - ~works * per_hour(mode.cost, np.zeros(1)))


def _store(store: Storage, audit: DeviceAudit, net_column: str = "p_mw", taken: Bound = 0.0) -> Array:
    """Check the storage core and return what it delivers. A plan may give just that, in `net_column`."""
    (into, out), (level_unit, unit), columns = store.modes, store.units, store.flow_columns
    audit.rate(into.most, out.most, unit=unit)
    stated = audit.gives(*columns, "simple_cycle_mw")
    net = np.where(stated, 0.0, filled(audit.stated(net_column), 0.0)) * (-1 if isinstance(store, Ev) else 1)
    charge = audit.read_power(columns[0], np.maximum(-net, 0.0))
    discharge = audit.read_power(columns[1], np.maximum(net, 0.0))
    filling, emptying, both = _WORDS[unit]
    _mode(audit, filling, charge, into, unit)
    _mode(audit, emptying, discharge, out, unit)
    one_at_a_time(audit, both, charge, discharge, unit=unit)
    keep, initial = (1 - store.loss_per_h) ** audit.hours, store.initial_level
    gains = audit.hours * (into.efficiency * charge - discharge / out.efficiency - taken)
    levels = np.array(list(accumulate(gains, lambda e, gain: keep * e + gain, initial=initial))[1:])
    level(audit, store.level_column, level_unit, levels, store.level_limits, initial, store.final, keep=keep)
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
def _gas_store(store: GasStore, audit: DeviceAudit) -> None:
    audit.size = 1.0
    flow = audit.columns["flow_m3_per_h"] = _store(store, audit, "flow_m3_per_h")
    audit.gas.append(Feed(store.gas_node, flow))


@audit_device.register
def _caes(caes: Caes, audit: DeviceAudit) -> None:
    audit.rate(caes.max_simple_cycle_mw)
    net, simple = _store(caes, audit), audit.read_power("simple_cycle_mw")
    charge, discharge = audit.columns["charge_mw"], audit.columns["discharge_mw"]
    _mode(
        audit,
        "a simple-cycle power",
        simple,
        Mode("simple_cycle", 0.0, caes.max_simple_cycle_mw, caes.simple_cycle_cost),
    )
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
