"""Small gas networks with line pack, and a separate model of them in CasADi."""

import itertools

import casadi as ca
import numpy as np

import acnet

DEMAND = [600, 1400, 1500, 500]
MOTOR_PRICES = [20.0, 60.0, 90.0, 30.0]


def one_pipe(demand=DEMAND, price=1.0, most=None, source=(50, 50), end=(30, 60), pipe=(), **keys):
    """A supply at node a, and a town at node b that may be shed at 10."""
    limits = zip("ab", (source, end), strict=True)
    pipe = {"k_m3_per_h_per_bar": 50, "line_pack_m3_per_bar": 200} | dict(pipe)
    gas = acnet.GasNetwork(
        nodes=[acnet.GasNode(id=n, min_pressure_bar=low, max_pressure_bar=high) for n, (low, high) in limits],
        pipes=[acnet.Pipe(id=1, from_node="a", to_node="b", **pipe)],
        **{"line_pack": True} | keys,
    )
    devices = [
        acnet.GasSupply(name="well", gas_node="a", price_per_m3=price, max_flow_m3_per_h=most),
        acnet.GasLoad(name="town", gas_node="b", flow_m3_per_h=demand, shed_price_per_m3=10),
    ]
    return acnet.Case(name="one pipe", periods=len(demand), gas=gas, devices=devices)


def ring(seed=0, *, segments=1, drive=None, switched=False, transport=0.0, periods=4, **keys):
    """Two wells whose prices cross, so that flows reverse. The first is behind a compressor.

    `drive` is "gas" or "motor". With `switched`, the compressor may close and a valve may join two nodes.
    """
    rng = np.random.default_rng(seed)
    limits = [(38, 42), *[(35, 55)] * 4]
    nodes = [{"id": n, "min_pressure_bar": a, "max_pressure_bar": b} for n, (a, b) in enumerate(limits)]
    pipes = [
        {
            "id": k,
            "from_node": a,
            "to_node": b,
            "segments": segments if k < 3 else 1,
            "price_per_m3": transport,
        }
        | {"k_m3_per_h_per_bar": rng.uniform(25, 45), "line_pack_m3_per_bar": rng.uniform(8, 25)}
        for k, (a, b) in enumerate([(1, 2), (2, 3), (3, 4), (4, 1)], 1)
    ]
    compressor = {"id": "k", "from_node": 0, "to_node": 1, "max_ratio": 1.4, "max_flow_m3_per_h": 3000}
    compressor |= {"power_kwh_per_m3": 0.4, "ratio_exponent": 0.25} if drive else {"fuel_share": 0.01}
    compressor |= {"drive_efficiency": {"gas": 0.3, "motor": 0.9}[drive]} if drive else {}
    compressor |= {"can_close": True, "min_ratio": 1.25} if switched else {}
    valves = [{"id": "v", "from_node": 2, "to_node": 4, "max_flow_m3_per_h": 3000}] * switched
    gas = {"nodes": nodes, "pipes": pipes, "compressors": [compressor], "valves": valves, "line_pack": True}
    swing, grid = np.resize([0.0, 1.0, 1.0, 0.0], periods), None
    devices = [
        acnet.GasSupply(
            name="west", gas_node=0, price_per_m3=list(0.2 + 0.3 * swing), max_flow_m3_per_h=2500
        ),
        acnet.GasSupply(
            name="east", gas_node=3, price_per_m3=list(0.45 - 0.1 * swing), max_flow_m3_per_h=900
        ),
    ]
    for node in (2, 4):
        flow = list(rng.uniform(350, 950, periods))
        devices.append(
            acnet.GasLoad(name=f"town {node}", gas_node=node, flow_m3_per_h=flow, shed_price_per_m3=3)
        )
    if drive == "motor":
        grid = {"buses": [{"id": 1}], "sources": [{"bus": 1}]}
        devices.append(
            acnet.Market(name="grid", bus=1, buy_price_per_mwh=list(np.resize(MOTOR_PRICES, periods)))
        )
        devices.append(acnet.CompressorMotor(name="motor", bus=1, compressor="k"))
    return acnet.Case(name="ring", periods=periods, period_h=0.5, grid=grid, gas=gas | keys, devices=devices)


def least_cost(case):
    """The best of Ipopt's local optima, over all states of the valve and the compressor of a `ring`."""
    states = list(itertools.product((True, False), repeat=2)) if case.gas.valves else [(True, False)]
    return min(_cost_with(case, chosen) for chosen in itertools.product(states, repeat=case.periods))


def _cost_with(case, states):
    """Each segment has an inflow and an outflow of its own. Flows are in 1000 m³/h."""
    gas, opti, count, hours = case.gas, ca.Opti(), case.periods, case.period_h

    def variable(low, high, start=0.0):
        x = opti.variable(count)
        opti.subject_to(opti.bounded(low, x, high))
        opti.set_initial(x, start)
        return x

    p = {node.id: variable(node.min_pressure_bar, node.max_pressure_bar, 42) for node in gas.nodes}
    net, cost, gains = dict.fromkeys(p, 0), 0, []
    for well in case.of(acnet.GasSupply):
        flow = variable(0, well.max_flow_m3_per_h / 1e3)
        net[well.gas_node] += flow
        cost += 1e3 * ca.dot(ca.DM(well.price_per_m3), flow)
    for town in case.of(acnet.GasLoad):
        shed = variable(0, demand := ca.DM(town.flow_m3_per_h) / 1e3)
        net[town.gas_node] += shed - demand
        cost += 1e3 * town.shed_price_per_m3 * ca.sum1(shed)
    for pipe in gas.pipes:
        parts, gain = pipe.segments, 0
        along = [p[pipe.from_node], *(variable(35, 55, 42) for _ in range(parts - 1)), p[pipe.to_node]]
        passing = [variable(-9, 9, 0.1) for _ in along]
        net[pipe.from_node] -= passing[0]
        net[pipe.to_node] += passing[-1]
        per_bar, k = pipe.line_pack_m3_per_bar / parts / 1e3, pipe.k_m3_per_h_per_bar / 1e3
        for (a, inflow), (b, outflow) in itertools.pairwise(zip(along, passing, strict=True)):
            held, mean = per_bar * (a + b) / 2, (inflow + outflow) / 2
            first = per_bar * gas.initial_pressure_bar if gas.initial_pressure_bar else held[-1]
            opti.subject_to(held - ca.vertcat(first, held[:-1]) == hours * (inflow - outflow))
            opti.subject_to(mean * ca.fabs(mean) == parts * k**2 * (a**2 - b**2))
            gain += held[-1] - first
            if pipe.price_per_m3:
                carried = variable(0, 9)
                opti.subject_to([carried >= mean, carried >= -mean])
                cost += 1e3 * pipe.price_per_m3 / parts * ca.sum1(carried)
        gains.append(gain)
    if gas.initial_pressure_bar and gas.final != "free":
        for gain in [sum(gains)] if gas.final == "total" else gains:
            opti.subject_to(gain == 0 if gas.final == "initial" else gain >= 0)
    (compressor,), (runs, is_open) = gas.compressors, np.array(states, float).T
    lifted, through = runs * variable(0, 3, 0.5), is_open * variable(-3, 3)
    ratio = variable(compressor.min_ratio, compressor.max_ratio, 1.3)
    for t in np.flatnonzero(runs):
        opti.subject_to(p[1][t] == ratio[t] * p[0][t])
    for t in np.flatnonzero(is_open):
        opti.subject_to(p[2][t] == p[4][t])
    burnt = compressor.fuel_share * lifted
    if compressor.power_kwh_per_m3:
        drawn_mw = compressor.power_kwh_per_m3 * lifted * (ratio**0.25 - 1) / compressor.drive_efficiency
        if case.grid:
            cost += ca.dot(ca.DM(np.resize(MOTOR_PRICES, count)), drawn_mw)
        else:
            burnt += drawn_mw / gas.energy_mwh_per_m3 / 1e3
    for node, more in ((0, -lifted - burnt), (1, lifted), (2, -through), (4, through), (3, 0)):
        opti.subject_to(net[node] + more == 0)
    opti.minimize(hours * cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "max_iter": 300})
    try:
        return float(opti.solve().value(hours * cost))
    except RuntimeError:
        return np.inf
