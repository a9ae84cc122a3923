"""Gas networks against values worked out on paper, the Belgian network and GasLib."""

import csv
import math

import pytest
from model_cases import column, device, gas_network, near, optimum

import acnet
from acnet.case.case import Case
from acnet.case.gas import Compressor, GasNetwork, GasNode, Pipe, Regulator, Valve
from acnet.case.plan import ACTIVE, CLOSED, OPEN


def supplied(gas, demand=1000.0, **fields):
    """Gas costs 1 at the well and 3 in the town, so 1000 m³/h cost 3000 less twice what is delivered."""
    devices = (
        device("gas_supply", name="cheap", gas_node="well", price_per_m3=1),
        device("gas_supply", name="dear", gas_node="town", price_per_m3=3),
        device("gas_load", gas_node="town", flow_m3_per_h=demand),
    )
    return Case(gas=gas, devices=devices, **fields)


def weymouth_residual(case, result):
    """The largest |f |f| − k² (p² − p²)|, from the result's tables."""
    pressure = result.tables["gas_node"].set_index("gas_node").pressure_bar
    flow = result.tables["pipe"].set_index("pipe").flow_m3_per_h
    return max(
        abs(
            flow[pipe.id] * abs(flow[pipe.id])
            - case.gas.pipe_constant(pipe) ** 2
            * (pressure[pipe.from_node] ** 2 - pressure[pipe.to_node] ** 2)
        )
        for pipe in case.gas.pipes
    )


ENDS = {"well": (30, 50), "town": (40, 60)}


@pytest.mark.parametrize(("ends", "flow"), [(("well", "town"), 300), (("town", "well"), -300)])
def test_a_pipe_carries_what_its_pressures_allow_either_way(ends, flow):
    # 10 sqrt(50² − 40²) = 300.
    result = optimum(supplied(gas_network(ENDS, [(*ends, 10)])), 2400)
    assert column(result, "pipe", "flow_m3_per_h") == near([flow], 1e-2)


def test_a_flow_limit_over_two_half_hours():
    gas = gas_network(ENDS, [("well", "town", 10)])
    gas = gas.replace(pipes=(gas.pipes[0].replace(max_flow_m3_per_h=200),))
    optimum(supplied(gas, (1000, 100), periods=2, period_h=0.5), (2600 + 100) / 2)


def test_flow_reverses_between_periods():
    devices = [device("gas_load", name=f"at {n}", gas_node=n, flow_m3_per_h=1000) for n in "ab"]
    devices += [
        device("gas_supply", name=n, gas_node=n, price_per_m3=price)
        for n, price in (("a", (1, 3)), ("b", (3, 1)))
    ]
    gas = gas_network(dict.fromkeys("ab", (40, 50)), [("a", "b", 10)])
    result = optimum(Case(gas=gas, devices=devices, periods=2), 2 * (4000 - 600))
    assert column(result, "pipe", "flow_m3_per_h") == near([300, -300], 1e-2)


def test_a_mesh_carries_the_sum_of_its_paths():
    # In series, k of 15 and 20 act as (15⁻² + 20⁻²)^−½ = 12. Beside the direct 10 that makes 22 × 30.
    pipes = [("well", "town", 10), ("well", "mid", 15), ("town", "mid", 20)]
    result = optimum(supplied(gas_network(ENDS | {"mid": (0, 60)}, pipes)), 3000 - 2 * 660)
    assert column(result, "pipe", "flow_m3_per_h") == near([300, 360, -360], 1e-2)


def test_a_mesh_cannot_steer_round_a_limit():
    # The direct pipe takes 10 parts in 22, so its limit of 100 holds the total to 220.
    pipes = [("well", "town", 10), ("well", "mid", 15), ("town", "mid", 20)]
    gas = gas_network(ENDS | {"mid": (0, 60)}, pipes)
    case = supplied(gas.replace(pipes=(gas.pipes[0].replace(max_flow_m3_per_h=100), *gas.pipes[1:])))
    optimum(case, 3000 - 2 * 220)


def through(arc, pressures, k=10):
    """From the well through a valve or a station to "mid", and on through a pipe to the town."""
    gas = gas_network({"mid": (0, 100), **pressures}, [("mid", "town", k)], **{f"{arc.kind}s": (arc,)})
    return supplied(gas)


LINK = {"id": "link", "from_node": "well", "to_node": "mid"}
LOW_WELL = {"well": (20, 25), "town": (40, 60)}


@pytest.mark.parametrize(
    ("fields", "value"),
    [
        ({"max_ratio": 2}, 2400),  # 50 bar, and 300 m³/h
        ({"max_ratio": 2, "fuel_share": 0.1}, 2430),
        ({"max_outlet_pressure_bar": 41}, 3000 - 2 * 90),  # 10 sqrt(41² − 40²)
        ({"max_ratio": 2, "max_flow_m3_per_h": 120}, 3000 - 2 * 120),
        ({"max_ratio": 1.5, "can_close": True}, 3000),  # 37.5 bar is too little
        ({"min_inlet_pressure_bar": 26, "can_close": True, "can_bypass": True}, 3000),
    ],
)
def test_a_compressor(fields, value):
    optimum(through(Compressor(**LINK, **fields), LOW_WELL), value)


@pytest.mark.parametrize(("share", "state", "value"), [(0.1, ACTIVE, 3000 - 1.9 * 420), (0.9, OPEN, 2400)])
def test_a_compressor_is_bypassed_if_its_fuel_costs_more_than_it_gains(share, state, value):
    # 58 bar give 10 sqrt(58² − 40²) = 420 m³/h, and the bypass 300.
    station = Compressor(**LINK, max_ratio=1.16, fuel_share=share, can_bypass=True)
    assert column(optimum(through(station, ENDS), value), "compressor", "state") == [state]


def test_gas_flows_back_through_a_compressor_only_in_bypass():
    backwards = Compressor(id="link", from_node="mid", to_node="well")
    optimum(through(backwards, ENDS), 3000)
    optimum(through(backwards.replace(can_bypass=True), ENDS), 2400)


def test_a_compressor_on_a_loop_may_drive_gas_round_it():
    # Its outlet is at 50 bar and the well at 40, so 300 m³/h flow back, though only 10 are wanted.
    station = Compressor(id=1, from_node="well", to_node="town", fuel_share=0.1)
    gas = gas_network({"well": (40, 40), "town": (50, 60)}, [("well", "town", 10)], compressors=(station,))
    result = optimum(supplied(gas, 10), 10 + 31)
    assert column(result, "compressor", "flow_m3_per_h") == near([310], 1e-2)


@pytest.mark.parametrize(
    ("fields", "flow"),
    [
        ({}, 420),  # all of the well's 58 bar
        ({"max_ratio": 50 / 58}, 300),
        ({"min_drop_bar": 8}, 300),
        ({"max_outlet_pressure_bar": 41}, 90),
        ({"min_drop_bar": 8, "can_bypass": True}, 420),
    ],
)
def test_a_regulator(fields, flow):
    optimum(through(Regulator(**LINK, **fields), {"well": (55, 58), "town": (40, 60)}), 3000 - 2 * flow)


def test_a_regulator_that_cannot_drop_enough_closes():
    # At least 70 − 10 bar would push 10 sqrt(60² − 40²) = 447 m³/h into a town that takes 400.
    pressures = {"well": (70, 80), "town": (30, 40)}
    for drop, state, value in ((10, CLOSED, 1200), (20, ACTIVE, 400)):
        gas = through(Regulator(**LINK, max_drop_bar=drop, can_close=True), pressures).gas
        assert column(optimum(supplied(gas, 400), value), "regulator", "state") == [state]


@pytest.mark.parametrize(("state", "value"), [("open", 2400), ("decide", 2400), ("closed", 3000)])
def test_a_valve(state, value):
    optimum(through(Valve(**LINK, state=state), ENDS), value)


@pytest.mark.parametrize(("drop", "flow"), [(None, 420), (9, 300)])
def test_a_valve_closes_to_keep_a_weak_branch_from_holding_the_pressure_down(drop, flow):
    # The side branch stands 41 bar. Closed, the valve lets the well rise to its 58 bar, or by its own limit.
    valve = Valve(id=1, from_node="well", to_node="side", max_drop_bar=drop)
    pressures = {"well": (30, 58), "town": (40, 60), "side": (1, 41)}
    result = optimum(
        supplied(gas_network(pressures, [("well", "town", 10)], valves=(valve,))), 3000 - 2 * flow
    )
    assert column(result, "valve", "state") == [CLOSED]


def belgium(folder):
    """In the data's own unit of flow, Mm³ a day. An active arc is a compressor and then a pipe."""
    nodes, arcs = (
        list(csv.DictReader((folder / f"{name}.csv").read_text("utf-8").splitlines()))
        for name in ("nodes", "arcs")
    )
    points = [
        GasNode(id=n["node"], min_pressure_bar=n["p_min_bar"], max_pressure_bar=n["p_max_bar"]) for n in nodes
    ]
    pipes, compressors = [], []
    for arc in arcs:
        name, start, active = arc["arc"], arc["from_node"], arc["active"] == "1"
        if active:
            points.append(GasNode(id=f"after {name}", max_pressure_bar=200))
            compressors.append(Compressor(id=name, from_node=start, to_node=(start := points[-1].id)))
        k = math.sqrt(float(arc["c2"]))
        pipes.append(Pipe(id=name, from_node=start, to_node=arc["to_node"], k_m3_per_h_per_bar=k))
    supplies = [
        device(
            "gas_supply",
            name=n["node"],
            gas_node=n["node"],
            min_flow_m3_per_h=None if n["supply_min_mm3_day"] == "-inf" else n["supply_min_mm3_day"],
            max_flow_m3_per_h=n["supply_max_mm3_day"],
            price_per_m3=n["cost"],
        )
        for n in nodes
    ]
    return Case(gas=GasNetwork(nodes=points, pipes=pipes, compressors=compressors), devices=supplies)


def test_the_belgian_network(shared):
    case = belgium(shared / "gas" / "belgium")
    result = optimum(case, 89.08584)
    assert weymouth_residual(case, result) < 1e-6
    for node, bar in zip(case.gas.nodes, column(result, "gas_node", "pressure_bar"), strict=True):
        assert node.min_pressure_bar - 1e-5 <= bar <= node.max_pressure_bar + 1e-5


@pytest.mark.parametrize("name", ["GasLib-11", "GasLib-24", "GasLib-40"])
def test_gaslib_nominations_have_a_flow(shared, name):
    case = acnet.read_case(shared / "gas" / "gaslib" / name / f"{name}.net")
    result = acnet.solve(case, time_limit=60)
    assert (result.status, result.verified) == ("optimal", True)
    assert weymouth_residual(case, result) < 1e-6 * result.tables["pipe"].flow_m3_per_h.abs().max() ** 2
