"""Small pandapower networks, and the comparison with pandapower's own power flow."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pytest

from acnet.case.feeding import without_unfed
from acnet.io.formats.pandapower import from_net
from acnet.verify import check

CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.12, "c_nf_per_km": 250, "max_i_ka": 0.36}
TRAFO = {"sn_mva": 25, "vn_hv_kv": 115, "vn_lv_kv": 21, "vk_percent": 12, "vkr_percent": 0.3}
IRON = {"pfe_kw": 14, "i0_percent": 0.3}
TAP = {"tap_side": "hv", "tap_neutral": 1, "tap_min": -3, "tap_max": 4, "tap_pos": 3}
RATIO = {**TAP, "tap_changer_type": "Ratio", "tap_step_percent": 1.5}


@cache
def _feeder():
    net = pp.create_empty_network(sn_mva=7)
    pp.create_buses(net, 6, [110, 110, 20, 20, 20, 10], index=[50, 3, 10, 12, 7, 31])
    pp.create_ext_grid(net, 50, 1.02, va_degree=10, index=2)
    pp.create_line_from_parameters(net, 50, 3, 20, 0.1, 0.4, 9, 0.6, index=8)
    pp.create_transformer_from_parameters(net, 3, 10, **TRAFO, **IRON, **RATIO, shift_degree=150, index=4)
    pp.create_line_from_parameters(net, 10, 12, 3, **CABLE, index=5)
    pp.create_line_from_parameters(net, 12, 7, 2, **CABLE, index=1)
    pp.create_load(net, 12, 3, 1, index=6)
    pp.create_load(net, 7, 2, 0.5, index=2)
    return net


def feeder():
    """Buses 50 and 3 at 110 kV, then 10, 12 and 7 at 20 kV. Bus 31, at 10 kV, has nothing attached.

    Every index has gaps and is out of order.
    """
    return copy.deepcopy(_feeder())


def change(net, table, index=None, **values):
    for column, value in values.items():
        if column in net[table] and net[table][column].dtype != float:
            net[table][column] = net[table][column].astype(object if isinstance(value, str) else type(value))
        net[table].loc[net[table].index if index is None else [index], column] = value
    return net


def with_three_windings(net, index=9, **fields):
    """Beside the two-winding transformer, so that its ratio and its shift both drive a loop flow."""
    sizes = {"sn_hv_mva": 40, "sn_mv_mva": 25, "sn_lv_mva": 15, "vn_hv_kv": 112, "vn_mv_kv": 20.5}
    short = {"vk_hv_percent": 10, "vk_mv_percent": 7, "vk_lv_percent": 11}
    short |= {"vkr_hv_percent": 0.3, "vkr_mv_percent": 0.31, "vkr_lv_percent": 0.35}
    shifts = {"vn_lv_kv": 10.3, "shift_mv_degree": 150, "shift_lv_degree": 30}
    pp.create_transformer3w_from_parameters(
        net, 3, 12, 31, **sizes, **short, **shifts, **IRON, index=index, **fields
    )
    pp.create_load(net, 31, 4, 1)
    return net


def with_everything(net):
    with_three_windings(net, **RATIO)
    pp.create_impedance(net, 10, 7, 0.02, 0.05, 10, bf_pu=0.01)
    pp.create_ward(net, 12, 0.2, 0.1, 0.3, -0.2)
    pp.create_xward(net, 7, 0.2, 0.1, 0.3, -0.2, 2, 20, 1.01)
    pp.create_storage(net, 7, -0.4, 2, q_mvar=0.1)
    pp.create_motor(net, 12, 0.3, 0.85)
    pp.create_shunt(net, 10, -0.5, step=2, max_step=3)
    pp.create_sgen(net, 12, 1.5, 0.2, type="PV", name="Mühle")
    pp.create_gen(net, 31, 1, 1.0)
    pp.create_switch(net, 7, 1, "l", closed=False, name="=S1")
    pp.create_switch(net, 10, 5, "l")
    pp.create_poly_cost(net, 2, "ext_grid", 40)
    return net


def power_flow(net):
    """A solved copy."""
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    return net


def loss_mw(net):
    return sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))


def assert_same_voltages(solved, state):
    ours = [state["bus"].get(bus, {"vm_pu": [np.nan], "va_degree": [np.nan]}) for bus in solved.bus.index]
    ours = [row["vm_pu"][0] * np.exp(1j * np.radians(row["va_degree"][0])) for row in ours]
    theirs = solved.res_bus.vm_pu * np.exp(1j * np.radians(solved.res_bus.va_degree))
    np.testing.assert_allclose(ours, theirs[solved.bus.index], rtol=0, atol=1e-8)


def assert_agrees(net):
    """Voltages, loss and loadings are pandapower's. Returns the case."""
    case = from_net(net)
    verdict, solved = check(case, {}, balance=True), power_flow(net)
    assert_same_voltages(solved, verdict.state)
    if (fed := without_unfed(case)) is not case:
        assert_same_voltages(solved, check(fed, {}, balance=True).state)
    branches = verdict.state["branch"]
    # pandapower lists no loss for a switch with impedance.
    in_switches = sum(row["loss_kw"][0] for key, row in branches.items() if str(key).startswith("switch"))
    assert verdict.loss_mw[0] - in_switches / 1e3 == pytest.approx(loss_mw(solved), rel=1e-6, abs=1e-9)
    for table, ids in (("line", "{}"), ("trafo", "trafo:{}"), ("trafo3w", "trafo3w:{}:")):
        for index, percent in solved[f"res_{table}"].loading_percent.dropna().items():
            name = ids.format(index)
            ours = [
                np.nan_to_num(row["loading_percent"][0])
                for key, row in branches.items()
                if str(key) == name or str(key)[:-2] == name
            ]
            assert max(ours, default=0) == pytest.approx(percent, abs=1e-4), (table, index)
    return case
