"""Small heat networks."""

import math

from model_cases import case_of, device, market

from acnet import HeatNetwork, HeatNode, HeatPipe

CP = 4190e-6  # MW for each kg/s and kelvin
LIMITS = {
    "min_supply_temperature_c": 65,
    "max_supply_temperature_c": 100,
    "min_return_temperature_c": 30,
    "max_return_temperature_c": 75,
}


def pipe(start, end, **fields):
    sizes = {"length_km": 2, "diameter_mm": 150, "loss_w_per_m_k": 0.3}
    return HeatPipe(id=f"{start}-{end}", from_node=start, to_node=end, **sizes | fields)


def network(*pipes, flows=None, **fields):
    """`flows` is by node."""
    ends = dict.fromkeys(end for one in pipes for end in (one.from_node, one.to_node))
    nodes = [HeatNode(id=end, mass_flow_kg_per_s=(flows or {}).get(end)) for end in ends]
    return HeatNetwork(nodes=nodes, pipes=pipes, **LIMITS | fields)


def one_pipe(flow=10.0, **fields):
    return network(pipe("plant", "town", mass_flow_kg_per_s=flow), **fields)


def water_kg(length_km=2, diameter_mm=150):
    return 975 * math.pi * (diameter_mm / 2e3) ** 2 * 1e3 * length_km


def town(heat, *more, demand=1.0, price=40.0, **fields):
    """Heat is bought at the plant for the load in the town."""
    bought = device("heat_market", heat_node="plant", buy_price_per_mwh=price)
    return case_of(
        market(50.0),
        bought,
        device("heat_load", heat_node="town", heat_mw=demand),
        *more,
        heat=heat,
        **fields,
    )


def branched(*more, free=False, demand=(1.0, 1.3, 0.8, 1.1), **fields):
    """A plant feeds a town and a mill beyond a junction. A heat pump stands at the junction."""
    pipes = pipe("plant", "junction", diameter_mm=200), pipe("junction", "town"), pipe("junction", "mill")
    heat = network(
        *pipes,
        flows={"town": 9.0, "mill": 4.0, "junction": -2.0},
        free_flows=free,
        min_head_bar=0.5,
        **fields,
    )
    return case_of(
        market(tuple((30.0, 120.0, 60.0, 20.0)[t % 4] for t in range(len(demand)))),
        device("boiler", heat_node="plant", max_heat_mw=4, fuel_price_per_mwh=30),
        device("heat_pump", heat_node="junction", max_p_mw=0.25, carnot_share=0.5, source_temperature_c=12),
        device("circulation_pump", heat_node="plant", max_p_mw=0.1),
        device("circulation_pump", name="booster", heat_node="junction", max_p_mw=0.1),
        device("heat_load", name="town", heat_node="town", heat_mw=demand),
        device("heat_load", name="mill", heat_node="mill", heat_mw=0.5),
        *more,
        heat=heat,
    )
