"""Small seeded feeders in pandapower, and what its power flow says of them."""

import itertools

import networkx as nx
import numpy as np
import pandapower as pp


def feeder(seed, buses=7, ties=2, generation=False, switches=True):
    """Weak enough that a tie cannot always take all of another feeder. Lines have switches at both ends."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    pairs = [(max(k - 2, 0), k) for k in range(1, buses)]
    spare = [pair for pair in itertools.combinations(range(1, buses), 2) if pair not in pairs]
    pairs += [spare[k] for k in rng.choice(len(spare), ties, replace=False)]
    for k, (a, b) in enumerate(pairs):
        pp.create_line_from_parameters(net, a, b, rng.uniform(3, 7), 0.4, 0.3, 200, rng.uniform(0.13, 0.2))
        for end, bus in enumerate((a, b) if switches else ()):
            pp.create_switch(net, bus, k, "l", closed=k < buses - 1, index=2 * k + end)
    if not switches:
        net.line["in_service"] = net.line.index < buses - 1
    for bus in range(1, buses):
        pp.create_load(net, bus, p := round(rng.uniform(0.4, 1.2), 3), 0.4 * p)
    if generation:
        pp.create_sgen(net, int(rng.integers(2, buses)), 1.5)
    return net


def keeps_limits(net):
    try:
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
    except pp.LoadflowNotConverged:
        return False
    vm = net.res_bus.vm_pu
    within = (vm.isna() | ((vm >= net.bus.min_vm_pu) & (vm <= net.bus.max_vm_pu))).all()
    return bool(within and not (net.res_line.loading_percent > 100).any())


def open_lines(net, lines):
    net.switch["closed"] = ~net.switch.element.isin(lines)


def fed_graph(net):
    """The lines that are closed at both ends, as far as the source reaches."""
    closed = net.line[net.line.in_service & ~net.line.index.isin(net.switch.element[~net.switch.closed])]
    graph = nx.MultiGraph(list(zip(closed.from_bus, closed.to_bus, strict=True)))
    graph.add_node(0)
    return graph.subgraph(nx.node_connected_component(graph, 0))


def best_restoration(net, outage, priority=None):
    """The least unserved load in kW, and the fewest lines to operate for that, by brute force."""
    stands = set(net.switch.element[~net.switch.closed])
    others, worth = [k for k in net.line.index if k != outage], 1e3 * net.load.p_mw * (priority or 1)
    states = []
    for opened in itertools.chain(*(itertools.combinations(others, n) for n in range(len(others) + 1))):
        open_lines(net, [outage, *opened])
        if nx.is_tree(fed := fed_graph(net)):
            unserved = round(worth[~net.load.bus.isin(fed.nodes)].sum(), 6)
            states.append((unserved, len(stands - {outage} ^ set(opened)), opened))
    for unserved, operations, opened in sorted(states):
        open_lines(net, [outage, *opened])
        if keeps_limits(net):
            open_lines(net, stands)
            return unserved, operations
    raise AssertionError("feeding nothing keeps every limit")
