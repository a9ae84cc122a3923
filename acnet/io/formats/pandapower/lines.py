"""Lines, impedances, the branches inside extended wards, and the switches that couple or cut them."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from acnet.case.grid import Branch, Switch
from acnet.case.record import Array
from acnet.graph import components
from acnet.io.formats.pandapower.reading import NetTable, Reading

# For each value of a switch's `et`, the table it points into and the columns that hold that element's buses.
SWITCHED = {
    "l": ("line", ("from_bus", "to_bus")),
    "t": ("trafo", ("hv_bus", "lv_bus")),
    "t3": ("trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
}


@dataclass(frozen=True)
class Ends:
    """The switches at one end of each of some branches."""

    switches: list[list[Switch]]
    present: Array
    opened: Array
    max_i_ka: Array  # NaN where none of them is rated

    @classmethod
    def bare(cls, count: int) -> "Ends":
        none = np.zeros(count, dtype=bool)
        return cls([[] for _ in range(count)], none, none, np.full(count, np.nan))


class Switches:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.table = reading.table("switch").on_known_buses("bus")
        self.kinds = self.table.text("et")
        self.table.refuse(~np.isin(self.kinds, ["b", *SWITCHED]), "et must be b, l, t or t3")
        for kind, (element, columns) in SWITCHED.items():
            _check_places(self.table.take(self.kinds == kind), reading.table(element), columns)
        between = self.table.take(self.kinds == "b").on_known_buses("element")
        ends = between.whole("bus"), between.whole("element")
        self.between = between.keeping(reading.live(ends[0]) & reading.live(ends[1]) & (ends[0] != ends[1]))

    @property
    def operate(self) -> bool:
        """Whether the network says which of its lines and buses can be switched."""
        return bool(np.isin(self.kinds, ["b", "l"]).any())

    def at(self, kind: str, branches: NetTable, column: str, end: str) -> Ends:
        """The switches of this kind that sit at the bus in `column` of each branch."""
        table = self.table.take(self.kinds == kind)
        rows = branches.rows_of(table.whole("element"))
        here = rows >= 0
        here[here] = branches.whole(column)[rows[here]] == table.whole("bus")[here]
        table, rows = table.take(here), rows[here]
        closed = table.flag("closed", True)
        found = defaultdict(list)
        records = table.records(Switch, id=table.index, name=table.names(), end=end, closed=closed)
        for row, switch in zip(rows.tolist(), records, strict=False):
            found[row].append(switch)
        every = np.arange(len(branches))
        max_i_ka = np.full(len(branches), np.nan)
        np.fmin.at(max_i_ka, rows, rating(table.number("in_ka", np.nan)))
        switches = [found.get(row, []) for row in every.tolist()]
        return Ends(switches, np.isin(every, rows), np.isin(every, rows[~closed]), max_i_ka)

    def couplers(self) -> list[Branch]:
        table, reading = self.between, self.reading
        ends = table.whole("bus"), table.whole("element")
        z_pu = np.maximum(table.number("z_ohm", 0.0), 0) * reading.base_mva / reading.vn_kv(ends[0]) ** 2
        r_to_x = reading.positive("switch_rx_ratio", reading.options.get("switch_rx_ratio", 2))
        closed, max_i_ka = table.flag("closed", True), rating(table.number("in_ka", np.nan))
        own = table.records(Switch, id=table.index, name=table.names(), closed=closed)
        return table.records(
            Branch,
            id=table.ids(),
            name=table.names(),
            kind="switch",
            from_bus=ends[0],
            to_bus=ends[1],
            r_pu=z_pu * r_to_x / np.hypot(1, r_to_x),
            x_pu=z_pu / np.hypot(1, r_to_x),
            closed=closed,
            switchable=True,
            switches=[(switch,) for switch in own],
            max_i_from_pu=current_pu(reading, max_i_ka, ends[0]),
            max_i_to_pu=current_pu(reading, max_i_ka, ends[1]),
        )

    def nodes(self) -> Array:
        """A label for each row of the bus table, shared by buses that closed ideal couplers fuse."""
        table, buses = self.between, self.reading.buses
        table = table.take(table.flag("closed", True) & (table.number("z_ohm", 0.0) <= 0))
        ends = (buses.rows_of(table.whole(column)).tolist() for column in ("bus", "element"))
        return np.array(list(components(zip(*ends, strict=True), range(len(buses))).values()), int)


def _check_places(switches: NetTable, branches: NetTable, columns: tuple[str, ...]) -> None:
    rows = branches.rows_of(switches.whole("element"))
    switches.refuse(rows < 0, f"its element is no {branches.element}")
    switches, branches = switches.take(rows >= 0), branches.take(rows[rows >= 0])
    at_an_end = [branches.number(column, np.nan) == switches.whole("bus") for column in columns]
    switches.refuse(~np.any(at_an_end, axis=0), f"its bus is at no end of its {branches.element}")


def state(reading: Reading, start: Ends, end: Ends, cut_from: Array, cut_to: Array) -> dict[str, Any]:
    """The Branch fields that say whether it is closed, and where it is or would be cut.

    A closed branch is opened by one action: at its to-end if that has a switch, else at its from-end.
    """
    closed = ~cut_from & ~cut_to
    at_to = np.where(closed, end.present, cut_to)
    at_from = np.where(closed, start.present & ~end.present, cut_from)
    neglected = (closed | start.opened | end.opened) & bool(
        reading.options.get("neglect_open_switch_branches")
    )
    one_end = (at_from != at_to) & ~neglected
    return {
        "closed": closed,
        "opens_at": np.where(one_end, np.where(at_from, "from", "to"), "both"),
        "switches": [(*a, *b) for a, b in zip(start.switches, end.switches, strict=True)],
    }


def rating(values: Array) -> Array:
    """Ratings, with NaN for none. pandapower's converters write 0 or 99999 for none."""
    return np.where((values > 0) & (values < 99999), values, np.nan)


def loading(table: NetTable) -> Array:
    """The share of its rating that each branch may carry."""
    percent = table.number("max_loading_percent", 100.0)
    table.refuse(percent < 0, "max_loading_percent is negative")
    return rating(percent) / 100


def after_an_outage(table: NetTable, rated_ka: Array, switch_ka: Array) -> dict[str, Array]:
    """The Branch fields that an outage reads. A switch has no emergency rating."""
    percent, parallel = table.number("max_loading_percent_nminus1", np.nan), table.number("parallel", 1.0)
    table.refuse(percent <= 0, "max_loading_percent_nminus1 must be above 0")
    table.note(
        ~np.isnan(percent) & np.isnan(rated_ka), "max_loading_percent_nminus1 has no effect without a rating."
    )
    emergency_ka = np.minimum(rated_ka / loading(table) * percent / 100, np.nan_to_num(switch_ka, nan=np.inf))
    whole = (parallel >= 1) & (parallel < 2**31) & (parallel % 1 == 0)
    return {
        "emergency_percent": 100 * emergency_ka / np.fmin(rated_ka, switch_ka),
        "circuits": np.where(whole, parallel, 1).astype(int),
    }


def current_pu(reading: Reading, i_ka: Array, buses: Array) -> Array:
    return i_ka * np.sqrt(3) * reading.vn_kv(buses) / reading.base_mva


def lines(reading: Reading, switches: Switches) -> list[Branch]:
    table = _present(reading, switches)
    ends = table.whole("from_bus"), table.whole("to_bus")
    start, end = switches.at("l", table, "from_bus", "from"), switches.at("l", table, "to_bus", "to")
    tie = ~table.flag("in_service", True)
    dead_from, dead_to = ~reading.live(ends[0]), ~reading.live(ends[1])
    if len(table) and not switches.operate:
        ties = f" Lines out of service ({tie.sum()}) are open ties." if tie.any() else ""
        count = np.sum(~dead_from & ~dead_to)
        reading.notes.append(
            f"There are no line or bus switches, so all {count} lines can be switched.{ties}"
        )

    length, parallel = table.number("length_km"), table.positive("parallel", 1.0)
    table.refuse(length < 0, "length_km is negative")
    base_ohm = reading.vn_kv(ends[0]) ** 2 / reading.base_mva
    series, half_shunt = length / parallel / base_ohm, length * parallel * base_ohm / 2
    g = table.number("g_us_per_km", 0.0) * 1e-6 * half_shunt
    b = table.number("c_nf_per_km") * 1e-9 * 2 * np.pi * reading.f_hz * half_shunt
    derating = table.number("df", 1.0)
    table.refuse(derating < 0, "df is negative")
    table.note(derating == 0, "df is 0, which means no current limit, as in pandapower's OPF.")
    max_i_ka = rating(table.number("max_i_ka", np.nan)) * rating(derating) * parallel * loading(table)
    return table.records(
        Branch,
        id=table.index,
        name=table.names(),
        from_bus=ends[0],
        to_bus=ends[1],
        r_pu=table.number("r_ohm_per_km") * _warming(table) * series,
        x_pu=table.number("x_ohm_per_km") * series,
        g_from_pu=g,
        g_to_pu=g,
        b_from_pu=b,
        b_to_pu=b,
        switchable=(start.present | end.present | (not switches.operate)) & ~dead_from & ~dead_to,
        max_i_from_pu=current_pu(reading, np.fmin(max_i_ka, start.max_i_ka), ends[0]),
        max_i_to_pu=current_pu(reading, np.fmin(max_i_ka, end.max_i_ka), ends[1]),
        **after_an_outage(table, max_i_ka, np.fmin(start.max_i_ka, end.max_i_ka)),
        **state(reading, start, end, start.opened | dead_from | tie, end.opened | dead_to | tie),
    )


def _present(reading: Reading, switches: Switches) -> NetTable:
    """Lines in service, even with one end on a bus that is not: they are charged from the other. And ties."""
    table = reading.table("line").on_known_buses("from_bus", "to_bus")
    live_from, live_to = reading.live(table.whole("from_bus")), reading.live(table.whole("to_bus"))
    can_be_tie = live_from & live_to & (not switches.operate)
    return table.keeping(np.where(table.flag("in_service", True), live_from | live_to, can_be_tie))


def _warming(table: NetTable) -> Array | float:
    if not table.reading.options.get("consider_line_temperature"):
        return 1.0
    alpha = table.number("alpha", 0.0 if "alpha" in table.frame else 4.03e-3)
    return 1 + alpha * (table.number("temperature_degree_celsius") - 20)


def impedances(reading: Reading) -> list[Branch]:
    table = reading.in_service("impedance", "from_bus", "to_bus")
    r, x = table.number("rft_pu"), table.number("xft_pu")
    back = table.number("rtf_pu", r) + 1j * table.number("xtf_pu", x)
    one_way = np.abs(back - (r + 1j * x)) > 1e-10 * np.abs(back)
    table.refuse(one_way, "an impedance that differs with the direction is not modelled")
    size = table.positive("sn_mva") / reading.base_mva
    return table.records(
        Branch,
        id=table.ids(),
        name=table.names(),
        kind="impedance",
        from_bus=table.whole("from_bus"),
        to_bus=table.whole("to_bus"),
        r_pu=r / size,
        x_pu=x / size,
        g_from_pu=table.number("gf_pu", 0.0) * size,
        b_from_pu=table.number("bf_pu", 0.0) * size,
        g_to_pu=table.number("gt_pu", 0.0) * size,
        b_to_pu=table.number("bt_pu", 0.0) * size,
        max_i_from_pu=rating(table.positive("sn_mva")) / reading.base_mva,
        max_i_to_pu=rating(table.positive("sn_mva")) / reading.base_mva,
    )


def ward_branches(xwards: NetTable) -> list[Branch]:
    """The impedance between each extended ward's bus and its inner voltage source."""
    buses = xwards.whole("bus")
    base_ohm = xwards.reading.vn_kv(buses) ** 2 / xwards.reading.base_mva
    return xwards.records(
        Branch,
        id=xwards.ids(),
        name=xwards.names(),
        kind="equivalent",
        from_bus=buses,
        to_bus=xwards.ids(),
        r_pu=xwards.number("r_ohm") / base_ohm,
        x_pu=xwards.number("x_ohm") / base_ohm,
    )
