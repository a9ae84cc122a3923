"""Transformers and their tap changers. One with three windings is three with two, joined at a star point."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from acnet.case.grid import Branch, Tap
from acnet.case.record import Array, Id
from acnet.io.formats.pandapower.decoding import Decoder
from acnet.io.formats.pandapower.lines import (
    Ends,
    Switches,
    after_an_outage,
    current_pu,
    loading,
    rating,
    state,
)
from acnet.io.formats.pandapower.reading import Net, NetTable, Reading

Circuits = dict[str, Array]  # the fields of a Circuit, with one value a row
Choice = bool | Collection[Id]
MAX_POSITIONS = 1000
SIDES = ["hv", "mv", "lv"]
TO_MOVE = (
    "tap_changer_type, tap_side, a step (at a star point, tap_step_degree too), tap_neutral, and whole "
    f"numbers for tap_pos, tap_min and tap_max, with at most {MAX_POSITIONS} positions"
)
_STEPS = ("pos", "neutral", "min", "max", "step_percent", "step_degree")
_NO_TYPE = ["", "nan", "None"]


def chosen(table: NetTable, choice: Choice, able: Array) -> Array:
    """The rows marked controllable or named in `choice`; if that is True, also all that are able."""
    marked = table.flag("controllable", False)
    if isinstance(choice, bool):
        return marked | (able & choice)
    return marked | np.isin(table.ids(), [str(name) for name in choice])


def looked_up(table: NetTable, source: str, steps: Array, column: str) -> Array:
    """For each row, `column` of its characteristic at its step."""
    if not len(table):
        return np.empty(0)
    rows = table.reading.table(source)
    keys = pd.MultiIndex.from_arrays([rows.number("id_characteristic"), rows.number("step")])
    once = ~keys.duplicated(keep="last")
    wanted = pd.MultiIndex.from_arrays([table.number("id_characteristic_table"), steps])
    values = np.append(rows.number(column, np.nan)[once], np.nan)[keys[once].get_indexer(wanted)]
    table.refuse(np.isnan(values), f"{source} has no {column} for its step")
    return values


def at_position(table: NetTable, column: str, position: Array) -> Array:
    """A short-circuit voltage, from the characteristic table where the transformer has one."""
    tabled = table.flag("tap_dependency_table", False)
    values = np.empty(len(table))
    values[~tabled] = table.take(~tabled).number(column)
    values[tabled] = looked_up(table.take(tabled), "trafo_characteristic_table", position[tabled], column)
    return values


def factor(table: NetTable, position: Array, tap: str = "tap") -> Array:
    """The complex factor by which the tap changer multiplies the rated voltage of its side."""
    kind = table.text(f"{tap}_changer_type")
    steps = np.nan_to_num(position - table.number(f"{tap}_neutral", np.nan))
    share = table.number(f"{tap}_step_percent", 0.0) / 100
    angle = np.radians(table.number(f"{tap}_step_degree", 0.0))
    tabled = table.flag("tap_dependency_table", False) & (tap == "tap")
    ideal, adding = (kind == "Ideal") & ~tabled, np.isin(kind, ["Ratio", "Symmetrical"])
    table.refuse(
        ~np.isin(kind, [*_NO_TYPE, "Ratio", "Symmetrical", "Ideal", "Tabular"]),
        f"{tap}_changer_type must be Ratio, Symmetrical, Ideal or Tabular",
    )
    table.refuse(
        ideal & (share != 0) & (angle != 0), "an ideal phase shifter has its step in both % and degrees"
    )
    table.note(
        ~(ideal | adding | tabled) & (steps != 0) & ((share != 0) | (angle != 0)),
        f"{tap}_pos has no effect, as in pandapower, because {tap}_changer_type names no rule for it.",
    )
    turn = np.where(angle != 0, steps * angle, 2 * np.arcsin(steps * share / 2))
    result = np.where(ideal, np.exp(1j * turn), np.where(adding, 1 + steps * share * np.exp(1j * angle), 1))
    rows, source = table.take(tabled), "trafo_characteristic_table"
    size, degrees = (looked_up(rows, source, position[tabled], key) for key in ("voltage_ratio", "angle_deg"))
    result[tabled] = size * np.exp(1j * np.radians(degrees))
    return result


def untyped(table: NetTable) -> Array:
    """The tap changers at neutral that have a step in % and no type, as SimBench's and older files' do."""
    at_neutral = table.number("tap_pos", np.nan) == table.number("tap_neutral", np.nan)
    stepped = (table.number("tap_step_percent", 0.0) != 0) & ~table.flag("tap_dependency_table", False)
    return np.asarray(np.isin(table.text("tap_changer_type"), _NO_TYPE) & at_neutral & stepped)


def typed(table: NetTable) -> NetTable:
    """With `untyped` tap changers as Ratio changers. At neutral that changes no power flow."""
    if not (rows := untyped(table)).any():
        return table
    kinds = np.where(rows, "Ratio", table.text("tap_changer_type"))
    return NetTable(table.reading, table.element, table.frame.assign(tap_changer_type=kinds))


def movable(table: NetTable, sides: list[str]) -> Array:
    """The transformers whose tap changer has positions, and a rule for what they do."""
    low, high = table.number("tap_min", np.nan), table.number("tap_max", np.nan)
    stepped = (table.number("tap_step_percent", 0.0) != 0) | (table.number("tap_step_degree", 0.0) != 0)
    ruled = np.isin(table.text("tap_changer_type"), ["Ratio", "Symmetrical", "Ideal"]) & stepped
    able = (ruled & np.isfinite(table.number("tap_neutral", np.nan))) | table.flag(
        "tap_dependency_table", False
    )
    able &= np.isin(table.text("tap_side"), sides) & (np.abs(high - low) < MAX_POSITIONS)
    able &= np.isin(np.stack([low, high, table.number("tap_pos", np.nan)]) % 1, 0).all(axis=0)
    if table.element == "trafo3w":  # pandapower ignores a tap at the star point that has no step in degrees
        by_rule = table.flag("tap_at_star_point", False) & ~table.flag("tap_dependency_table", False)
        able &= ~(by_rule & np.isnan(table.number("tap_step_degree", np.nan)))
    return np.asarray(able)


def decided(table: NetTable, choice: Choice, sides: list[str]) -> Array:
    """The transformers whose tap position is a decision."""
    able = movable(typed(table), sides)
    wanted = chosen(table, choice, able)
    table.refuse(wanted & ~able, f"a tap that is a decision needs {TO_MOVE}")
    table.note(wanted & able & untyped(table), "the tap changer has no type, and is taken as Ratio.")
    if choice is True:
        table.note(~able & (table.text("tap_side") != ""), f"the tap stays as it stands. It needs {TO_MOVE}.")
    return wanted & able


def tap_fields(
    table: NetTable, free: Array, circuits: Callable[[NetTable, Array], Circuits]
) -> dict[str, Any]:
    """The Branch fields for the circuit as it stands and, in the free rows, at every position."""
    position = table.number("tap_pos", np.nan)
    ends = np.sort([table.take(free).whole(key) for key in ("tap_min", "tap_max")], axis=0)
    rows = np.repeat(np.flatnonzero(free), ends[1] - ends[0] + 1)
    taps: list[list[Tap]] = [[] for _ in range(len(table))]
    if len(rows):
        positions = np.concatenate([np.arange(low, high + 1) for low, high in ends.T])
        each = typed(table).take(rows)
        records = each.records(Tap, position=positions, **circuits(each, positions.astype(float)))
        for row, tap in zip(rows, records, strict=False):
            taps[row].append(tap)
    return {
        **circuits(table, position),
        "tap_position": np.where(position % 1 == 0, position, np.nan),
        "taps": [tuple(found) for found in taps],
    }


@dataclass(frozen=True)
class Windings:
    """Two-winding transformers, with one value each."""

    from_pu: Array  # complex: the tapped voltage of the winding, over its bus's rated voltage
    to_pu: Array
    shift_degree: Array
    z_per_mva: Array  # short-circuit impedance on a base of 1 MVA, at the to-winding's tapped voltage
    y_mva: Array  # magnetizing admittance, likewise
    r_share: Array | float = 0.5  # of the leakage, on the from side
    x_share: Array | float = 0.5

    def circuits(self, reading: Reading) -> Circuits:
        base = np.abs(self.to_pu) ** 2 * reading.base_mva
        z, y = self.z_per_mva * base, self.y_mva / base
        y_from = y_to = y / 2
        if reading.options.get("trafo_model", "t") == "t":  # the star of a T section, as a triangle
            share = z.real * self.r_share + 1j * z.imag * self.x_share
            z_series = z + share * (z - share) * y
            y_from = np.where(z == 0, y / 2, y * (z - share) / z_series)
            y_to, z = np.where(z == 0, y / 2, y * share / z_series), z_series
        rated_shift = self.shift_degree * bool(reading.options.get("calculate_voltage_angles", True))
        shift = rated_shift + np.degrees(np.angle(self.from_pu) - np.angle(self.to_pu))
        return {
            "r_pu": z.real,
            "x_pu": z.imag,
            "g_from_pu": y_from.real,
            "b_from_pu": y_from.imag,
            "g_to_pu": y_to.real,
            "b_to_pu": y_to.imag,
            "ratio": np.abs(self.from_pu / self.to_pu),
            "shift_degree": shift,
        }


def gangs(table: NetTable, switches: Switches, closed: Array) -> Array:
    """For each transformer, the id of the first of its gang, or None.

    A column `gang` says it outright. Otherwise a gang is the closed transformers between the same two
    busbars, with the same steps and position, that regulate the same side to the same voltage.
    """
    ids, nodes, found = table.ids(), switches.nodes(), defaultdict[Any, list[int]](list)
    if "gang" in table.frame:
        for row, name in enumerate(table.text("gang")):
            found[name] += [row] * (name not in (*_NO_TYPE, "<NA>"))
    else:
        aims = _aims(table)
        ends = (nodes[table.reading.buses.rows_of(table.whole(f"{side}_bus"))] for side in ("hv", "lv"))
        steps = (table.number(f"tap_{key}", 0.0) for key in _STEPS)
        for row, traits in enumerate(zip(aims, *ends, table.text("tap_side"), *steps, strict=True)):
            found[traits] += [row] * bool(aims[row] and closed[row])
    gang = np.full(len(table), None, object)
    for rows in (rows for rows in found.values() if len(rows) > 1):
        gang[rows] = str(ids[rows[0]])
    return gang


def _aims(table: NetTable) -> list[tuple | None]:
    """What each tap changer regulates to, by a controller of pandapower's or by SimBench's columns."""
    automatic = table.number("autoTap", 0.0) > 0
    points = zip(automatic, table.text("autoTapSide"), table.number("autoTapSetp", 0.0), strict=True)
    aims = {row: tuple(aim) for row, (on, *aim) in zip(table.index.tolist(), points, strict=True) if on}
    controllers = table.reading.net.get("controller", pd.DataFrame())
    for one, on in zip(controllers.get("object", ()), controllers.get("in_service", ()), strict=False):
        own: Any = getattr(one, "__dict__", {})
        if isinstance(one, dict) and isinstance(one.get("_object"), str):  # as a file has it
            own = Decoder("controller").parse(one["_object"])
        if on and isinstance(own, dict) and own.get("element") == "trafo" and "side" in own:
            band: Any = (
                own.get(key, own.get(f"_{key}")) for key in ("vm_lower_pu", "vm_upper_pu", "vm_set_pu")
            )
            with suppress(ValueError, TypeError):  # settings that do not fit together say nothing of a gang
                rows, *columns = np.broadcast_arrays(
                    np.atleast_1d(own.get("element_index", ())), own["side"], *band
                )
                aims |= {row: tuple(map(str, aim)) for row, *aim in zip(rows.tolist(), *columns, strict=True)}
    return [aims.get(row) for row in table.index.tolist()]


def two_winding(reading: Reading, switches: Switches, taps: Choice) -> list[Branch]:
    table = reading.table("trafo").on_known_buses("hv_bus", "lv_bus")
    table = table.keeping(table.flag("in_service", True) & _placed(switches, "t", table, "hv", "lv"))
    start, end = switches.at("t", table, "hv_bus", "from"), switches.at("t", table, "lv_bus", "to")
    size = table.positive("df", 1.0) * table.positive("parallel", 1.0) * rating(table.positive("sn_mva"))
    hv_switch_ka = start.max_i_ka * table.positive("vn_hv_kv") / table.positive("vn_lv_kv")  # on the low side
    gang, free = gangs(table, switches, ~(start.opened | end.opened)), decided(table, taps, ["hv", "lv"])
    together = np.array([name is not None and name in gang[free] for name in gang], bool)
    if together.any():
        table.note(together, "ganged, as the file has it, so they share one tap position. See grid.ganged.")
        follows = together & ~free
        table.refuse(follows & ~movable(typed(table), ["hv", "lv"]), f"a tap that is ganged needs {TO_MOVE}")
    return table.records(
        Branch,
        id=table.ids(),
        name=table.names(),
        kind="transformer",
        from_bus=table.whole("hv_bus"),
        to_bus=table.whole("lv_bus"),
        max_i_from_pu=_max_current(table, "hv", size, start),
        max_i_to_pu=_max_current(table, "lv", size, end),
        **after_an_outage(table, _rated_ka(table, "lv", size), np.fmin(end.max_i_ka, hv_switch_ka)),
        **state(reading, start, end, start.opened, end.opened),
        gang=gang,
        **tap_fields(table, free | (together & movable(typed(table), ["hv", "lv"])), _two_winding_circuits),
    )


def _two_winding_circuits(table: NetTable, position: Array) -> Circuits:
    voltage = {side: _rated_pu(table, side).astype(complex) for side in ("hv", "lv")}
    for tap, at in (("tap", position), ("tap2", table.number("tap2_pos", np.nan))):
        change, tapped = factor(table, at, tap), table.text(f"{tap}_side")
        voltage = {side: np.where(tapped == side, pu * change, pu) for side, pu in voltage.items()}
    parallel, sn_mva = table.positive("parallel", 1.0), table.positive("sn_mva")
    return Windings(
        from_pu=voltage["hv"],
        to_pu=voltage["lv"],
        shift_degree=table.number("shift_degree", 0.0),
        z_per_mva=_short_circuit(table, "", position) / sn_mva / parallel,
        y_mva=_magnetizing(table, sn_mva) * parallel,
        r_share=table.number("leakage_resistance_ratio_hv", 0.5),
        x_share=table.number("leakage_reactance_ratio_hv", 0.5),
    ).circuits(table.reading)


def three_winding(every: NetTable, switches: Switches, taps: Choice) -> list[Branch]:
    free = decided(every, taps, SIDES)
    every.refuse(
        free & every.flag("tap_dependency_table", False),
        "its tap cannot be a decision, as its characteristic table changes all three windings at once",
    )
    branches = []
    for side in SIDES:
        rows = _placed(switches, "t3", every, side)
        table, outer = every.take(rows), "from" if side == "hv" else "to"
        inner = "to" if side == "hv" else "from"
        at_bus, at_star = switches.at("t3", table, f"{side}_bus", outer), Ends.bare(len(table))
        start, end = (at_bus, at_star) if side == "hv" else (at_star, at_bus)
        tapped, size = table.text("tap_side") == side, rating(table.positive(f"sn_{side}_mva"))
        fields = tap_fields(table, free[rows] & tapped, partial(_star_circuits, side)) | {
            f"{outer}_bus": table.whole(f"{side}_bus"),
            f"{inner}_bus": table.ids(),
            f"max_i_{outer}_pu": _max_current(table, side, size, at_bus),
            "emergency_percent": after_an_outage(table, _rated_ka(table, side, size), at_bus.max_i_ka)[
                "emergency_percent"
            ],
        }
        fields["tap_position"] = np.where(tapped, np.asarray(fields["tap_position"]), np.nan)
        branches += table.records(
            Branch,
            id=table.ids(f":{side}"),
            name=[name and f"{name} ({side})" for name in table.names()],
            kind="transformer",
            **state(table.reading, start, end, start.opened, end.opened),
            **fields,
        )
    return branches


def tap_changers(net: Net) -> dict[Id, tuple[Tap, ...]]:
    """By branch, the circuits of each tap changer that can move, whether or not it is a decision."""
    reading = Reading(net, "network")
    two = reading.table("trafo").on_known_buses("hv_bus", "lv_bus")
    three = reading.table("trafo3w").on_known_buses("hv_bus", "mv_bus", "lv_bus")
    three = three.take(~three.flag("tap_dependency_table", False))  # that would change all three windings
    groups: list[tuple[NetTable, str, Callable[[NetTable, Array], Circuits]]] = [
        (two, "", _two_winding_circuits),
        *((three.take(three.text("tap_side") == s), f":{s}", partial(_star_circuits, s)) for s in SIDES),
    ]
    found: dict[Id, Any] = {}
    for table, suffix, circuits in groups:
        table = table.take(table.flag("in_service", True))
        free = movable(typed(table), SIDES if suffix else ["hv", "lv"])
        found.update(zip(table.ids(suffix), tap_fields(table, free, circuits)["taps"], strict=True))
    return found


def _star_circuits(side: str, table: NetTable, position: Array) -> Circuits:
    """One winding. The star point has the rated voltage of the bus on the high side."""
    reading = table.reading
    sn = {name: table.positive(f"sn_{name}_mva") for name in SIDES}
    hv_mv, mv_lv, lv_hv = (
        _short_circuit(table, f"_{one}", position) / np.minimum(sn[one], sn[other])
        for one, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    )
    opposite = {"hv": mv_lv, "mv": lv_hv, "lv": hv_mv}[side]
    change = np.where(table.text("tap_side") == side, _star_factor(table, position), 1)
    at_star = table.flag("tap_at_star_point", False)
    outer = _rated_pu(table, side) * np.where(at_star, 1, change)
    inner = _rated_pu(table, "hv") / np.where(at_star, change, 1)
    option = str(reading.options.get("trafo3w_losses", "hv")).lower()
    iron_here = table.text("loss_side") == side if "loss_side" in table.frame else option == side
    circuits = Windings(
        from_pu=outer if side == "hv" else inner,
        to_pu=inner if side == "hv" else outer,
        shift_degree=table.number(f"shift_{side}_degree", 0.0) * (side != "hv"),
        z_per_mva=(hv_mv + mv_lv + lv_hv) / 2 - opposite,
        y_mva=_magnetizing(table, sn[side]) * iron_here,
    ).circuits(reading)
    if option == "star" and side == "hv":
        y = _magnetizing(table, sn["hv"]) / _rated_pu(table, "hv") ** 2 / reading.base_mva
        circuits |= {"g_to_pu": circuits["g_to_pu"] + y.real, "b_to_pu": circuits["b_to_pu"] + y.imag}
    return circuits


def _star_factor(table: NetTable, position: Array) -> Array:
    change = factor(table, position)
    by_rule = table.flag("tap_at_star_point", False) & ~table.flag("tap_dependency_table", False)
    by_rule &= change != 1
    ideal = table.text("tap_changer_type") == "Ideal"
    table.refuse(by_rule & ideal, "an ideal phase shifter at the star point is not modelled")
    idle = by_rule & np.isnan(table.number("tap_step_degree", np.nan))
    table.note(idle, "a tap at the star point has no effect without tap_step_degree, as in pandapower.")
    return np.where(idle, 1, change)


def _placed(switches: Switches, kind: str, table: NetTable, *sides: str) -> Array:
    """Whether each of these sides is on a bus in service, or is cut from its bus by a switch."""
    return np.all(
        [
            table.reading.live(table.whole(f"{side}_bus"))
            | switches.at(kind, table, f"{side}_bus", "to").opened
            for side in sides
        ],
        axis=0,
    )


def _rated_pu(table: NetTable, side: str) -> Array:
    return table.positive(f"vn_{side}_kv") / table.reading.vn_kv(table.whole(f"{side}_bus"))


def _short_circuit(table: NetTable, side: str, position: Array) -> Array:
    vk, vkr = (at_position(table, f"{key}{side}_percent", position) / 100 for key in ("vk", "vkr"))
    table.refuse(np.abs(vkr) > np.abs(vk), f"vkr{side}_percent is above vk{side}_percent")
    return vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)


def _magnetizing(table: NetTable, sn_mva: Array) -> Array:
    iron_mw, idle_mva = table.number("pfe_kw") / 1e3, table.number("i0_percent") / 100 * sn_mva
    return iron_mw - 1j * np.sqrt(np.maximum(idle_mva**2 - iron_mw**2, 0))


def _rated_ka(table: NetTable, side: str, size_mva: Array) -> Array:
    return size_mva * loading(table) / np.sqrt(3) / table.positive(f"vn_{side}_kv")


def _max_current(table: NetTable, side: str, size_mva: Array, switches: Ends) -> Array:
    most_ka = np.fmin(_rated_ka(table, side, size_mva), switches.max_i_ka)
    return current_pu(table.reading, most_ka, table.whole(f"{side}_bus"))
