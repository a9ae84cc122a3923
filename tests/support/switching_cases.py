"""A small meshed grid, and all its topologies by brute force over pandapower's power flow."""

import itertools
from functools import cache

import networkx as nx
import pandapower as pp

#  0 - 1 - 2 - 3      Bus 0 and bus 6 are sources. The last three lines are open.
#      |   :   :
#      4 - 5 ... 6
LINES = [
    (0, 1, 1.0),
    (1, 2, 2.0),
    (2, 3, 2.5),
    (1, 4, 3.0),
    (4, 5, 2.0),
    (2, 5, 1.5),
    (3, 6, 14.0),
    (5, 6, 11.0),
]
STANDS = {5, 6, 7}
LOADS = {1: 0.4, 2: 0.9, 3: 1.1, 4: 0.5, 5: 1.3}
LOWEST = 0.96


def grid(opened=STANDS, factor=1.0, both_ends=False):
    """With `both_ends`, a faulted line can be cut out by itself."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 20.0, min_vm_pu=LOWEST, max_vm_pu=1.05)
    for bus in (0, 6):
        pp.create_ext_grid(net, bus)
    pp.create_loads(
        net, list(LOADS), [factor * p for p in LOADS.values()], [0.4 * factor * p for p in LOADS.values()]
    )
    for k, (a, b, km) in enumerate(LINES):
        pp.create_line_from_parameters(net, a, b, km, 0.4, 0.3, 250, 0.3)
        pp.create_switch(net, b, k, "l", closed=k not in opened, name=f"S{k}", index=10 + k)
        if both_ends:
            pp.create_switch(net, a, k, "l", index=30 + k)
    return net


@cache
def flow(opened, factor=1.0, outage=None):
    """Loss and unserved load in kW, or None if a limit is broken."""
    net = _NET
    net.switch["closed"] = [k not in opened for k in range(len(LINES))]
    net.line["in_service"], net.load["scaling"] = net.line.index != outage, factor
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    if net.res_bus.vm_pu.min() < LOWEST or net.res_line.loading_percent.max() > 100:
        return None
    return 1e3 * net.res_line.pl_mw.sum(), 1e3 * (factor * sum(LOADS.values()) - net.res_load.p_mw.sum())


def shapes(accept):
    """The sets of open lines for which the rest, with the sources as one node, is acceptable."""
    for states in itertools.product((False, True), repeat=len(LINES)):
        graph = nx.MultiGraph((a % 6, b % 6) for (a, b, _), on in zip(LINES, states, strict=True) if on)
        graph.add_nodes_from(range(6))
        if accept(graph):
            yield frozenset(k for k, on in enumerate(states) if not on)


def ranking(accept=nx.is_tree):
    return sorted((flow(opened)[0], sorted(opened)) for opened in shapes(accept) if flow(opened))


_NET = grid()
