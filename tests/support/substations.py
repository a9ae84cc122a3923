"""Seeded substations with two transformers and couplers, and a control room that works on pandapower."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

FEEDERS = [(2, 4), (4, 5), (3, 6), (6, 7)]
TIES = [(5, 7), (4, 6)]


def substation(seed, coupled=True, plant_mw=0.0):
    """Switch 0 couples the 110 kV busbars, and switch 1 those at 20 kV. A plant draws reactive power."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, 2, 110.0)
    pp.create_buses(net, 6, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    pp.create_switch(net, 0, 1, "b")
    pp.create_switch(net, 2, 3, "b", closed=coupled)
    for k in (0, 1):
        pp.create_transformer(net, k, 2 + k, "25 MVA 110/20 kV")
    for a, b in [*FEEDERS, *TIES]:
        tie = (a, b) in TIES
        i_ka = rng.uniform(0.04, 0.12) if tie else 0.3
        line = pp.create_line_from_parameters(net, a, b, rng.uniform(2, 5), 0.3, 0.3, 0, i_ka)
        pp.create_switch(net, a, line, "l")
        pp.create_switch(net, b, line, "l", closed=not tie)
    for bus in range(4, 8):
        pp.create_load(net, bus, p := round(rng.uniform(0.5, 1.8), 3), 0.3 * p)
    if plant_mw:
        pp.create_sgen(net, 4, plant_mw, -0.33 * plant_mw, type="wind")
    return net


def breaks(net):
    """Whether its power flow breaks a limit, by more than round-off."""
    try:
        pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        return True
    vm, loading = net.res_bus.vm_pu[net.bus.vn_kv == 20], [net.res_line, net.res_trafo]
    outside = ((vm < net.bus.min_vm_pu[vm.index] - 2e-5) | (vm > net.bus.max_vm_pu[vm.index] + 2e-5)).any()
    return bool(outside or any((table.loading_percent > 100.002).any() for table in loading))


def switch_states(net, outage):
    """Each radial choice of lines: its unserved kW, its operations, and the state of each switch."""
    on_lines = net.switch.et == "l"
    stands = set(net.line.index) - set(net.switch.element[on_lines & ~net.switch.closed]) - {outage}
    others = net.line.index.drop(outage)
    for closed in itertools.chain(*(itertools.combinations(others, n) for n in range(len(others) + 1))):
        graph = nx.MultiGraph([(2, 3), *((net.line.from_bus[k], net.line.to_bus[k]) for k in closed)])
        if nx.is_tree(fed := graph.subgraph(nx.node_connected_component(graph, 2))):
            unserved = round(1e3 * net.load.p_mw[~net.load.bus.isin(fed.nodes)].sum(), 6)
            states = np.where(on_lines, net.switch.element.isin(closed), net.switch.closed)
            yield unserved, len(stands ^ set(closed)), states.tolist()


def follow(net, result):
    """The net after the result's sequence. Each state on the way is as the sequence says."""
    net = copy.deepcopy(net)
    for _, rows in itertools.groupby(result.details["sequence"], lambda row: row["step"]):
        for row in rows:
            _do(net, row)
        if row["purpose"] != "isolate":
            pp.runpp(net, numba=False)
            assert net.res_bus.vm_pu.min() == pytest.approx(row["min_vm_pu"], abs=1e-5), row
            assert net.res_bus.vm_pu.max() == pytest.approx(row["max_vm_pu"], abs=1e-5), row
            assert 1e3 * net.res_load.p_mw.sum() == pytest.approx(row["served_kw"], abs=0.1), row
    return net


def _do(net, row):
    if row["switch"] is not None:
        net.switch.loc[row["switch"], "closed"] = row["action"] == "close"
        return
    table, index = (row["element"] or row["branch"]).split()[-1].split(":")
    if row["action"] == "open":
        net[table].loc[int(index), "in_service"] = False
    elif row["setting"] == "shed_mw":
        net.load.loc[int(index), "scaling"] = 1 - row["value"] / net.load.p_mw[int(index)]
    else:
        net[table].loc[int(index), row["setting"].replace("tap_position", "tap_pos")] = row["value"]
