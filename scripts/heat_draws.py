"""Heat networks that are drawn from a seed, alone or on the 33-bus feeder. All heat data are stand-ins."""

import math

import numpy as np

import acnet

DIAMETERS_MM = (27, 36, 42, 54, 70, 82, 107, 132, 160, 210, 263, 312)
SPREAD_MW = 4190 * 35 / 1e6  # what 1 kg/s carries at the design spread of 35 K
HOURS = np.arange(24)
HEAT = 0.72 + 0.28 * np.exp(-(((HOURS - 7) / 2.5) ** 2)) + 0.2 * np.exp(-(((HOURS - 19) / 3) ** 2))
LOAD = 0.45 + 0.3 * np.exp(-(((HOURS - 9) / 4) ** 2)) + 0.45 * np.exp(-(((HOURS - 18) / 3) ** 2))
PRICE = 35 + 55 * np.exp(-(((HOURS - 8) / 2.5) ** 2)) + 85 * np.exp(-(((HOURS - 18) / 2.5) ** 2))


def network(seed, count=30):
    """The pipes of a tree from node 1, sized for 1.2 m/s, and each consumer's peak in MW."""
    random = np.random.default_rng(seed)
    parents = {node: int(random.integers(max(1, node - 4), node)) for node in range(2, count + 1)}
    peaks = {
        node: round(random.uniform(0.08, 0.3), 3)
        for node in parents
        if node not in parents.values() or random.random() < 0.6
    }
    carried, pipes = {node: peaks.get(node, 0.0) for node in range(1, count + 1)}, []
    for node, parent in reversed(parents.items()):
        carried[parent] += carried[node]
        needed = 2e3 * math.sqrt(carried[node] / SPREAD_MW / (975 * 1.2 * math.pi))
        diameter = next((size for size in DIAMETERS_MM if size >= needed), DIAMETERS_MM[-1])
        sizes = {"length_km": round(random.uniform(0.1, 0.5), 3), "diameter_mm": diameter}
        loss = {"loss_w_per_m_k": round(0.15 + diameter / 1e3, 3)}
        pipes.insert(0, {"id": node - 1, "from_node": parent, "to_node": node, **sizes, **loss})
    return pipes, peaks


def steady_state(seed, count=30, loops=0):
    """A network at its peak, fed at 85 °C: as plain data, and as a case. Each loop joins two consumers."""
    pipes, peaks = network(seed, count)
    ends = np.random.default_rng(seed).choice(list(peaks), (loops, 2), replace=False).tolist()
    sizes = {"length_km": 0.3, "diameter_mm": 54, "loss_w_per_m_k": 0.2}
    pipes += [{"id": count + k, "from_node": a, "to_node": b, **sizes} for k, (a, b) in enumerate(ends)]
    flows = {node: mw / SPREAD_MW for node, mw in peaks.items()}
    nodes = [acnet.HeatNode(id=node, mass_flow_kg_per_s=flows.get(node)) for node in range(1, count + 1)]
    heat = acnet.HeatNetwork(nodes=nodes, pipes=pipes, max_supply_temperature_c=85, ground_temperature_c=6)
    loads = [acnet.HeatLoad(name=f"load {node}", heat_node=node, heat_mw=mw) for node, mw in peaks.items()]
    case = acnet.Case(heat=heat, devices=[acnet.Boiler(name="boiler", heat_node=1, max_heat_mw=50), *loads])
    consumers = [(node, flows[node], mw) for node, mw in peaks.items()]
    return {"pipes": pipes, "consumers": consumers, "feed_c": 85, "ground_c": 6}, case


def day(seed, *, free, carnot):
    """The keys of a case file. A CHP unit, a boiler, a store and a heat pump are at the plant.

    Two more heat pumps stand among the consumers, each beside a load.
    """
    pipes, peaks = network(seed)
    hosts = [node for node in peaks if any(pipe["from_node"] == node for pipe in pipes)]
    hosts, whole = [hosts[len(hosts) // 3], hosts[2 * len(hosts) // 3]], sum(peaks.values())
    flows = [{"id": node, "mass_flow_kg_per_s": round(mw / SPREAD_MW, 3)} for node, mw in peaks.items()]
    others = [node for node in range(1, len(pipes) + 2) if node not in peaks]
    cop = {"carnot_share": 0.5, "source_temperature_c": 10} if carnot else {"cop": 2.6}
    return {
        "format": 1,
        "name": f"heat{seed}",
        "profiles": {
            name: values.round(3).tolist()
            for name, values in (("heat", HEAT), ("load", LOAD), ("price", PRICE))
        },
        "grid": {"file": "feeder33", "without": ["external_grid"], "scale": {"load": "load"}},
        "heat": {
            "free_flows": free,
            "ground_temperature_c": 6,
            "min_supply_temperature_c": 70,
            "max_supply_temperature_c": 100,
            "min_return_temperature_c": 35,
            "max_return_temperature_c": 70,
            "min_head_bar": 0.6,
            "nodes": [*others, *flows],
            "pipes": pipes,
        },
        "devices": {
            "market": [
                {"name": "grid", "bus": 0, "buy_price_per_mwh": "price", "min_q_mvar": -5, "max_q_mvar": 5}
            ],
            "heat_load": [{"heat_node": node, "heat_mw": f"{mw} * heat"} for node, mw in peaks.items()],
            "chp": [
                {"name": "CHP", "bus": 5, "heat_node": 1, "heat_to_power": 1.3, "efficiency": 0.38}
                | {"min_p_mw": 0.8, "max_p_mw": 2, "fuel_price_per_mwh": 38}
                | {
                    "committable": True,
                    "start_cost": 40,
                    "min_up_h": 3,
                    "min_q_mvar": -0.5,
                    "max_q_mvar": 0.8,
                }
            ],
            "boiler": [
                {
                    "name": "boiler",
                    "heat_node": 1,
                    "max_heat_mw": round(2 * whole, 1),
                    "fuel_price_per_mwh": 38,
                }
            ],
            "heat_store": [
                {"name": "tank", "heat_node": 1, "max_e_mwh": 2, "initial_e_mwh": 1}
                | {"max_charge_mw": 0.5, "max_discharge_mw": 0.5, "loss_per_h": 0.005}
            ],
            "heat_pump": [
                {"bus": bus, "heat_node": node, "max_p_mw": mw, "q_per_p": 0.2, **cop}
                for bus, node, mw in zip((2, 20, 23), (1, *hosts), (1.0, 0.15, 0.15), strict=True)
            ],
            "circulation_pump": [
                {"bus": bus, "heat_node": node, "max_p_mw": mw}
                for bus, node, mw in zip((5, 20, 23), (1, *hosts), (0.3, 0.05, 0.05), strict=True)
            ],
        },
    }
