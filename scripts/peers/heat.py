"""Solve a heat network with pandapipes. It reads JSON, and prints the temperatures and the loss."""

import json
import math
import sys

import pandapipes as pp

KELVIN = 273.15


def main():
    given, net = json.load(sys.stdin), pp.create_empty_network(fluid="water")
    ends = dict.fromkeys(end for pipe in given["pipes"] for end in (pipe["from_node"], pipe["to_node"]))
    supply, back = ({node: pp.create_junction(net, 10, 350) for node in ends} for _ in range(2))
    for pipe in given["pipes"]:
        sizes = {
            "length_km": pipe["length_km"],
            "inner_diameter_mm": pipe["diameter_mm"],
            "k_mm": 0.1,
            "u_w_per_m2k": pipe["loss_w_per_m_k"] / (math.pi * pipe["diameter_mm"] / 1e3),
            "text_k": given["ground_c"] + KELVIN,
        }
        pp.create_pipe_from_parameters(net, supply[pipe["from_node"]], supply[pipe["to_node"]], **sizes)
        pp.create_pipe_from_parameters(net, back[pipe["to_node"]], back[pipe["from_node"]], **sizes)
    for node, flow, mw in given["consumers"]:
        pp.create_heat_consumer(net, supply[node], back[node], qext_w=1e6 * mw, controlled_mdot_kg_per_s=flow)
    pp.create_circ_pump_const_pressure(net, back[1], supply[1], 25, 20, t_flow_k=given["feed_c"] + KELVIN)
    pp.pipeflow(net, mode="bidirectional", iter=200)
    found, pipes = net.res_junction, net.res_pipe
    inlet = pipes.t_from_k.where(pipes.mdot_from_kg_per_s > 0, pipes.t_to_k)
    cp = net.fluid.get_heat_capacity((inlet + pipes.t_outlet_k).to_numpy() / 2)
    heads = [found.p_bar[supply[node]] - found.p_bar[back[node]] for node in ends]
    print(
        json.dumps(
            {
                "version": pp.__version__,
                "supply_c": {node: found.t_k[junction] - KELVIN for node, junction in supply.items()},
                "return_c": {node: found.t_k[junction] - KELVIN for node, junction in back.items()},
                "loss_mw": (cp * pipes.mdot_from_kg_per_s.abs() * (inlet - pipes.t_outlet_k)).sum() / 1e6,
                "head_bar": max(heads) - min(heads),
            }
        )
    )


if __name__ == "__main__":
    main()
