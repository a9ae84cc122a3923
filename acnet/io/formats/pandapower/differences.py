"""Notes on what is left out of a network, and on where acnet's answer can differ from pandapower's own."""

import numpy as np
import pandas as pd

from acnet.errors import listing
from acnet.io.formats.pandapower.reading import NetTable, Reading

_POWER_FLOW_ONLY = (
    "trafo_model",
    "trafo3w_losses",
    "calculate_voltage_angles",
    "neglect_open_switch_branches",
)


def note_differences(reading: Reading) -> None:
    _of_power_flow(reading)
    if len(reading.table("poly_cost")) or len(reading.table("pwl_cost")):
        _of_limits(reading)
        _of_optimal_power_flow(reading)
    if parts := [f"{element} {listing(rows, 4)}" for element, rows in reading.left_out.items() if rows]:
        reading.notes.append(f"Out of service, or on a bus that is, and left out: {'; '.join(parts)}.")


def _note(table: NetTable, rows: np.ndarray | bool, remark: str) -> None:
    table.note(rows & table.flag("in_service", True), remark)


def _of_power_flow(reading: Reading) -> None:
    for element in ("gen", "sgen"):
        table = reading.table(element)
        curved = table.flag("reactive_capability_curve", False)
        _note(table, curved, "the capability curve is not used; min_q_mvar and max_q_mvar are the limits.")
    if reading.options.get("enforce_q_lims") and len(reading.table("gen")) + len(reading.table("dcline")):
        reading.notes.append(
            "enforce_q_lims is not applied to a gen or a dcline as it stands; a broken limit is reported."
        )
    if reading.options.get("trafo_loading") == "power":
        reading.notes.append("trafo_loading is not applied: a transformer's rating limits its current.")
    links = reading.table("dcline").on_known_buses("from_bus", "to_bus")
    _note(
        links,
        reading.live(links.whole("from_bus")) != reading.live(links.whole("to_bus")),
        "carries nothing, as one of its buses is out of service. pandapower keeps its other end running.",
    )
    _note(
        links, bool(reading.options.get("enforce_p_lims")), "enforce_p_lims is not applied to its two ends."
    )
    for element in ("trafo", "trafo3w"):
        table = reading.table(element)
        table = table.take(table.flag("tap_dependency_table", False))
        positions = pd.Series(table.number("tap_pos", np.nan)).groupby(
            table.number("id_characteristic_table", -1)
        )
        _note(
            table,
            positions.transform("nunique").to_numpy() > 1,
            "each takes its own step of their common characteristic. pandapower uses one step for all.",
        )


def _of_limits(reading: Reading) -> None:
    """These limits hold here, and not in pandapower's OPF."""
    tail = "pandapower's OPF has no such limit."
    for element in ("line", "trafo", "trafo3w"):
        table = reading.table(element)
        unset = np.isnan(table.number("max_loading_percent", np.nan))
        _note(table, unset, f"held to 100% of its rating, as max_loading_percent is not given; {tail}")
    buses, switches = reading.buses, reading.table("switch")
    unset = (buses.number("min_vm_pu", 0.0) <= 0) | (buses.number("max_vm_pu", 2.0) == 2)
    _note(buses, unset, f"held above 0.9 and below 1.1 pu where no limit is given; {tail}")
    switches.note(switches.number("in_ka", 0.0) > 0, f"in_ka limits the current; {tail}")
    table = reading.table("trafo").on_known_buses("hv_bus", "lv_bus")
    rated = [
        table.number(f"vn_{s}_kv", np.nan) != reading.vn_kv(table.whole(f"{s}_bus")) for s in ("hv", "lv")
    ]
    _note(
        table,
        (rated[0] | rated[1]) & (table.number("max_loading_percent", 0.0) > 0),
        "its loading is limited as pandapower reports it. pandapower's OPF takes the rated current at the "
        "buses' voltages.",
    )


def _of_optimal_power_flow(reading: Reading) -> None:
    """pandapower's OPF departs here from its own power flow, whose physics is kept."""
    gens, loads, links, costs = map(reading.table, ("gen", "load", "dcline", "poly_cost"))
    fixed = ~gens.flag("controllable", True)
    shares = (loads.number(f"const_{part}_percent", 0.0) for part in ("z_p", "i_p", "z_q", "i_q"))
    for table, rows, difference in (
        (gens, fixed & (gens.number("scaling", 1.0) != 1), "leaves out its scaling"),
        (gens, fixed & gens.flag("slack", False), "holds this slack at p_mw"),
        (loads, np.any(list(shares), axis=0), "takes it for constant power"),
        (links, links.number("loss_percent", 0.0) != 0, "takes loss_percent of the power at to_bus"),
        (links, (links.number("loss_mw", 0.0) != 0) & (reading.base_mva != 1), "takes loss_mw as per unit"),
        (reading.table("xward"), True, "lets its inner voltage move"),
        (reading.table("asymmetric_load"), True, "leaves it out"),
        (reading.table("asymmetric_sgen"), True, "leaves it out"),
    ):
        _note(table, rows, f"as in pandapower's power flow, while its OPF {difference}.")
    if len(reading.table("pwl_cost")):
        lost = np.any([costs.number(key, 0.0) for key in ("cp0_eur", "cq0_eur", "cq1_eur_per_mvar")], axis=0)
        costs.note(lost, "counted in full. Beside a pwl_cost, pandapower's OPF takes only cp1_eur_per_mw.")
    if given := [option for option in _POWER_FLOW_ONLY if option in reading.options]:
        reading.notes.append(f"user_pf_options: {listing(given)} applied here, but not in pandapower's OPF.")
