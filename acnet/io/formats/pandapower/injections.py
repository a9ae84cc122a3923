"""What draws or delivers a given power: loads, static generators, storage, motors, wards and shunts."""

import re

import numpy as np
import pandas as pd

from acnet.case.devices import Device, Generator, Load, Pv, Shunt, Wind
from acnet.case.record import Array
from acnet.io.formats.pandapower.reading import Net, NetTable, Reading
from acnet.io.formats.pandapower.supply import Costs, enforced, limited
from acnet.io.formats.pandapower.transformers import Choice, chosen, looked_up

SHARES = ("const_z_p", "const_i_p", "const_z_q", "const_i_q")
DEVICE_TABLES = (
    *("load", "sgen", "gen", "storage", "motor", "ward", "xward", "shunt", "ext_grid", "dcline"),
    *("asymmetric_load", "asymmetric_sgen"),
)
WEATHER: dict[type[Device], re.Pattern[str]] = {
    Pv: re.compile(r"(?<![a-z])pv|solar|photovolt", re.I),
    Wind: re.compile(r"wind|^w[pt]$", re.I),
}


class Injections:
    def __init__(self, reading: Reading, costs: Costs, nodes: Array) -> None:
        self.reading, self.costs, self.nodes = reading, costs, nodes
        self.loads = reading.in_service("load", "bus")
        self.shares = self._voltage_shares()

    def devices(self, wards: list[NetTable]) -> list[Device]:
        reading = self.reading
        devices: list[Device] = []
        for table in (self.loads, reading.in_service("sgen", "bus"), reading.in_service("storage", "bus")):
            free = table.flag("controllable", False)
            fixed = table.take(~free)
            devices += self._fixed(fixed, _drawn(fixed))
            devices += self._controllable(table.take(free))
        for element, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            table = reading.in_service(element, "bus")
            table.note(
                np.ones(len(table), dtype=bool), "the three phases are summed, as in a balanced power flow."
            )
            total = sum(table.number(f"p_{n}_mw") + 1j * table.number(f"q_{n}_mvar") for n in "abc")
            devices += self._fixed(table, sign * total * table.number("scaling", 1.0))
        motors = reading.in_service("motor", "bus")
        devices += self._fixed(motors, _motor_power(motors))
        for table in wards:
            devices += self._fixed(table, table.number("ps_mw") + 1j * table.number("qs_mvar"))
            power = {"p_mw": table.number("pz_mw"), "q_mvar": table.number("qz_mvar")}
            devices += table.records(Shunt, name=table.ids(":shunt"), bus=table.whole("bus"), **power)
        return devices

    def _node(self, buses: Array) -> Array:
        return self.nodes[self.reading.buses.rows_of(buses)]

    def _voltage_shares(self) -> Array:
        """The constant-impedance and constant-current shares at each node.

        pandapower applies the plain mean of a bus's loads to all constant power at that bus, generation
        included. Of fused buses, the last one in its set of load buses decides.
        """
        loads, shares = self.loads, np.zeros((len(self.nodes), len(SHARES)))
        own = np.column_stack([loads.number(f"{key}_percent", 0.0) / 100 for key in SHARES])
        if not own.any() or not self.reading.options.get("voltage_depend_loads", True):
            return shares
        too_much = (own[:, 0] + own[:, 1] > 1 + 1e-12) | (own[:, 2] + own[:, 3] > 1 + 1e-12)
        loads.refuse(too_much, "its constant-impedance and constant-current parts exceed 100%")
        means = pd.DataFrame(own).groupby(loads.whole("bus")).mean()
        order = [bus for bus in set(self.reading.table("load").whole("bus").tolist()) if bus in means.index]
        shares[self._node(np.array(order))] = means.loc[order].to_numpy()
        loads.note(
            np.asarray(~np.isclose(shares[self._node(loads.whole("bus"))], own).all(axis=1)),
            "the voltage dependence is the one that pandapower applies to the whole bus, not the load's own.",
        )
        return shares

    def _fixed(self, table: NetTable, drawn: Array) -> list[Device]:
        buses, names = table.whole("bus"), np.array(table.ids(), dtype=object)
        shares = self.shares[self._node(buses)]
        dependent = np.asarray(shares.any(axis=1))
        if table.element != "load":
            table.note(
                dependent,
                "follows the voltage like the loads at its bus, as in pandapower. So it is read as a load, "
                "and takes no control or other setting of plants.",
            )
        as_load = dependent | (table.element not in ("sgen", "storage", "asymmetric_sgen"))
        devices: list[Device] = []
        devices += table.take(as_load).records(
            Load,
            name=names[as_load],
            bus=buses[as_load],
            p_mw=drawn.real[as_load],
            q_mvar=drawn.imag[as_load],
            **{f"{key}_share": shares[as_load, column] for column, key in enumerate(SHARES)},
        )
        p_mw, q_mvar, rest = 0.0 - drawn.real, 0.0 - drawn.imag, ~as_load
        common = {"name": names, "bus": buses, "min_q_mvar": q_mvar, "max_q_mvar": q_mvar}
        for kind in WEATHER:
            rows = rest & _of_type(table, kind) & (p_mw >= 0) & (table.element == "sgen")
            fields = {key: values[rows] for key, values in (common | {"available_mw": p_mw}).items()}
            devices += table.take(rows).records(kind, curtailable=False, **fields)
            rest &= ~rows
        common |= {"p_mw": p_mw, "min_p_mw": p_mw, "max_p_mw": p_mw, "q_mvar": q_mvar}
        return devices + table.take(rest).records(Generator, **{key: v[rest] for key, v in common.items()})

    def _controllable(self, table: NetTable) -> list[Generator]:
        """Each as a generator. A load or a storage unit delivers the negative of what it draws."""
        delivered, buses = -_drawn(table), table.whole("bus")
        p_free = limited(table, "p_mw") | self.costs.given(table)
        table.note(~p_free, "held at p_mw, having no cost and no limit on it.")
        table.note(
            np.asarray(self.shares[self._node(buses)].any(axis=1)),
            "does not follow the voltage, being controllable; in pandapower's power flow it does.",
        )
        if table.element == "storage":
            table.note(p_free, "kept within its power limits; as in pandapower, its energy is not tracked.")
        fields: dict[str, Array] = {}
        q_free = p_free | limited(table, "q_mvar")
        for key, value, free in (("p_mw", delivered.real, p_free), ("q_mvar", delivered.imag, q_free)):
            low, high = table.limit(f"min_{key}"), table.limit(f"max_{key}")
            if table.element != "sgen":
                low, high = -high, -low
            fields |= {
                key: value,
                f"min_{key}": np.where(free, low, value),
                f"max_{key}": np.where(free, high, value),
            }
        costs = {"cost": self.costs.of(table, "p"), "reactive_cost": self.costs.of(table, "q")}
        return table.records(Generator, name=table.ids(), bus=buses, **costs, **fields)


def _of_type(table: NetTable, kind: type[Device]) -> Array:
    return np.array([bool(WEATHER[kind].search(text)) for text in table.text("type")], dtype=bool)


def true_kinds(net: Net) -> dict[str, str]:
    """By name, what each element is to its user: a load, pv, wind or some other generator.

    Its device may be of another kind. A controllable load is a generator, and a plant that follows the
    voltage is a load.
    """
    reading = Reading(net, "network")
    kinds = dict.fromkeys(reading.table("load").ids(), Load.kind)
    for element in ("sgen", "gen", "storage", "asymmetric_sgen"):
        table = reading.table(element)
        kinds |= dict.fromkeys(table.ids(), Generator.kind)
        for kind in reversed(WEATHER) if element != "storage" else ():
            kinds |= dict.fromkeys(table.take(_of_type(table, kind)).ids(), kind.kind)
    return kinds


def installed_mw(net: Net) -> dict[str, float]:
    """By id, the size of each static generator and store that states one."""
    reading, sizes = Reading(net, "network"), dict[str, float]()
    for table in map(reading.table, ("sgen", "storage")):
        own = table.number("sn_mva", np.nan) * table.number("scaling", 1.0)
        sizes |= {name: mw for name, mw in zip(table.ids(), own.tolist(), strict=True) if 0 < mw < np.inf}
    return sizes


def in_table(net: Net, element: str) -> list[str]:
    """The ids of a table's elements, if they are read as devices."""
    return Reading(net, "network").table(element).ids() if element in DEVICE_TABLES else []


def called(net: Net, name: str) -> list[str]:
    """The ids of the elements with this `name` that are read as devices."""
    reading = Reading(net, "network")
    tables = map(reading.table, DEVICE_TABLES)
    return [one for table in tables for one in table.take(table.text("name") == name).ids()] if name else []


def _drawn(table: NetTable) -> Array:
    power = (enforced(table, "p_mw") + 1j * enforced(table, "q_mvar")) * table.number("scaling", 1.0)
    return -power if table.element == "sgen" else power


def _motor_power(table: NetTable) -> Array:
    shaft_mw = table.number("pn_mech_mw") * table.number("loading_percent", 100.0) / 100
    p_mw = shaft_mw * table.number("scaling", 1.0) / (table.positive("efficiency_percent", 100.0) / 100)
    cos_phi = table.positive("cos_phi")
    table.refuse(cos_phi > 1, "cos_phi is above 1")
    return p_mw + 1j * np.abs(p_mw) * np.sqrt(1 - cos_phi**2) / cos_phi


def shunts(reading: Reading, choice: Choice) -> list[Shunt]:
    table = reading.in_service("shunt", "bus")
    buses, step = table.whole("bus"), table.number("step", 1.0)
    tabled = table.flag("step_dependency_table", False)
    free = chosen(table, choice, ~tabled)
    table.refuse(free & tabled, "its step cannot be a decision, as a characteristic table gives its power")
    table.note(
        tabled & (choice is True), "the step stays as it stands, as a characteristic table gives its power."
    )
    rated = (reading.vn_kv(buses) / table.positive("vn_kv", reading.vn_kv(buses))) ** 2
    power = {key: np.empty(len(table)) for key in ("p_mw", "q_mvar")}
    for key, values in power.items():
        values[~tabled] = table.take(~tabled).number(key)
        values[tabled] = looked_up(table.take(tabled), "shunt_characteristic_table", step[tabled], key)
    return table.records(
        Shunt,
        name=table.ids(),
        bus=buses,
        step=np.where(tabled, 1.0, step),
        max_step=np.where(tabled, 1.0, table.number("max_step", np.ceil(step))),
        controllable=free,
        **{key: values * rated for key, values in power.items()},
    )
