"""The check of gas networks, against values worked out on paper."""

import numpy as np
import pytest

from acnet.case.case import Case
from acnet.case.devices import GasLoad, GasSupply, Generator, Load
from acnet.case.gas import Compressor, GasNetwork, GasNode, Pipe, Regulator, Valve
from acnet.case.grid import Bus, Grid, Source
from acnet.case.plan import ACTIVE, CLOSED, OPEN
from acnet.verify import check

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ENDS = {"id": "a", "from_node": 0, "to_node": 1}


def pipes(*ends, k=10):
    return [Pipe(id=n, from_node=a, to_node=b, k_m3_per_h_per_bar=k) for n, (a, b) in enumerate(ends)]


def gas_case(arcs, demand, tops=None, lowest=0, unit="bar"):
    count = 1 + max(max(arc.from_node, arc.to_node) for arc in arcs)
    nodes = [
        GasNode(id=n, min_pressure_bar=lowest, max_pressure_bar=(tops or {}).get(n, 50)) for n in range(count)
    ]
    tables = {f"{kind}s": [arc for arc in arcs if arc.kind == kind] for kind in {arc.kind for arc in arcs}}
    loads = [GasLoad(name=f"town {n}", gas_node=n, flow_m3_per_h=flow) for n, flow in demand.items()]
    supply = GasSupply(name="well", gas_node=0, price_per_m3=2)
    return Case(gas=GasNetwork(nodes=nodes, pressure_unit=unit, **tables), devices=[supply, *loads])


def column(verdict, table, name):
    return [row[name][0] for row in verdict.state[table].values()]


def test_a_pipe_against_its_direction_and_a_dead_end():
    verdict = check(gas_case(pipes((1, 0), (1, 2)), {1: 300}), {})
    assert (verdict.violations, verdict.cost) == ([], pytest.approx(600))
    assert column(verdict, "pipe", "flow_m3_per_h") == pytest.approx([-300, 0])
    assert column(verdict, "gas_node", "pressure_bar") == pytest.approx([50, 40, 40])


def test_a_symmetric_loop_leaves_its_cross_pipe_idle():
    verdict = check(gas_case(pipes((0, 1), (0, 2), (1, 2), (1, 3), (2, 3)), {3: 600}), {})
    assert column(verdict, "pipe", "flow_m3_per_h") == pytest.approx([300, 300, 0, 300, 300], abs=1e-6)
    assert column(verdict, "gas_node", "pressure_bar") == pytest.approx([50, 40, 40, 700**0.5])


def test_too_much_demand_names_the_node_and_gives_no_negative_pressure():
    verdict = check(gas_case(pipes((0, 1), (1, 2)), {2: 400}), {})
    assert [(v.kind, v.element) for v in verdict.violations] == [("no_gas_solution", "gas node 2")]
    assert not verdict.solved
    assert column(verdict, "gas_node", "pressure_bar") == pytest.approx([50, 30, np.nan], nan_ok=True)


def test_the_reference_pressure_is_the_plans_or_the_highest_that_all_nodes_allow():
    case = gas_case(pipes((0, 1)), {1: 300}, tops={0: 80, 1: 40})
    assert column(check(case, {}), "gas_node", "pressure_bar") == pytest.approx([50, 40])
    plan = {"gas_node": {0: {"pressure_bar": 34}, 1: {"pressure_bar": 33}}}
    assert column(check(case, plan, balance=True), "gas_node", "pressure_bar") == pytest.approx([34, 16])
    assert [v.kind for v in check(case, plan).violations] == ["weymouth"]


def test_pressures_are_worded_in_the_users_unit():
    (violation,) = check(gas_case(pipes((0, 1)), {1: 300}, lowest=45, unit="barg"), {}).violations
    assert (
        violation.message == "Gas node 1 has a pressure of 38.98675 barg, below its limit of 43.98675 barg."
    )


def test_a_compressor_keeps_the_plans_ratio_and_burns_its_share():
    station = Compressor(id="c", from_node=1, to_node=2, fuel_share=0.2, can_bypass=True)
    case = gas_case([*pipes((0, 1)), station], {2: 250})
    plan = {"gas_node": {n: {"pressure_bar": p} for n, p in enumerate((50, 20, 24))}}
    verdict = check(case, plan, balance=True)
    assert (verdict.violations, verdict.cost) == ([], pytest.approx(600))
    assert column(verdict, "gas_node", "pressure_bar") == pytest.approx([50, 40, 48])
    assert check(case, verdict.state).violations == []
    assert column(check(case, {}), "compressor", "state") == [OPEN]


def test_a_closed_valve_cuts_off_demand():
    verdict = check(gas_case([Valve(**ENDS)], {1: 5}), {"valve": {"a": {"state": CLOSED}}})
    assert [(v.kind, v.element, v.value) for v in verdict.violations] == [("gas_balance", "gas node 1", -5)]


def test_a_compressor_beside_an_open_valve_cannot_raise_the_pressure():
    verdict = check(gas_case([Valve(**ENDS), Compressor(**ENDS, min_ratio=1.2)], {1: 5}), {})
    assert [v.kind for v in verdict.violations] == ["no_gas_solution"]


def test_the_unit_that_balances_the_grid_draws_its_real_fuel():
    case = gas_case(pipes((0, 1)), {})
    unit = Generator(name="turbine", bus=0, max_p_mw=5, gas_node=1, efficiency=0.5)
    grid = Grid(buses=[Bus(id=0)], sources=[Source(bus=0)])
    case = case.replace(grid=grid, devices=[*case.devices, unit, Load(name="works", bus=0, p_mw=1.665)])
    verdict = check(case, {"generator": {"turbine": {"p_mw": 1}}}, balance=True)
    assert column(verdict, "gas_node", "pressure_bar") == pytest.approx([50, 40])


PIPE = Pipe(**ENDS, k_m3_per_h_per_bar=10)


@pytest.mark.parametrize(
    ("kind", "arc", "state", "flow", "pressures", "supplied"),
    [
        (None, PIPE, OPEN, 300, (50, 40), 300),
        (None, PIPE, OPEN, 0, (50, 50), 0),
        (None, Regulator(**ENDS), ACTIVE, 300, (50, 40), 300),
        (None, Valve(**ENDS), CLOSED, 0, (50, 40), 0),
        ("weymouth", PIPE, OPEN, 300, (50, 40.0001), 300),
        ("weymouth", PIPE, OPEN, 0, (50, 49.999), 0),
        ("gas_balance", PIPE, OPEN, 300, (50, 40), 300.001),
        ("gas_flow", PIPE.replace(max_flow_m3_per_h=299), OPEN, 300, (50, 40), 300),
        ("gas_supply", PIPE, OPEN, -300, (40, 50), -300),
        ("pressure", PIPE, OPEN, 300, (50, -40), 300),
        ("open_pressure", Valve(**ENDS), OPEN, 300, (50, 49), 300),
        ("gas_flow", Valve(**ENDS), CLOSED, 300, (50, 49), 300),
        ("gas_state", Valve(**ENDS, state="open"), CLOSED, 0, (50, 50), 0),
        ("gas_state", Compressor(**ENDS), OPEN, 300, (50, 50), 300),
        ("integer", Valve(**ENDS), 0.5, 300, (50, 50), 300),
        ("pressure_drop", Valve(**ENDS, max_drop_bar=5), CLOSED, 0, (40, 50), 0),
        ("pressure_drop", Regulator(**ENDS, min_drop_bar=5), ACTIVE, 300, (50, 49), 300),
        ("ratio", Compressor(**ENDS, max_ratio=1.2), ACTIVE, 300, (40, 50), 300),
        ("ratio", Regulator(**ENDS), ACTIVE, 300, (0, 50), 300),
        ("pressure", Compressor(**ENDS, min_inlet_pressure_bar=45), ACTIVE, 300, (40, 50), 300),
        ("pressure", Compressor(**ENDS, max_outlet_pressure_bar=45), ACTIVE, 300, (40, 50), 300),
    ],
)
def test_one_planted_fault_gives_that_violation(kind, arc, state, flow, pressures, supplied):
    plan = {
        "gas_supply": {"well": {"flow_m3_per_h": supplied}},
        "gas_node": {n: {"pressure_bar": p} for n, p in enumerate(pressures)},
        arc.kind: {"a": {"flow_m3_per_h": flow, "state": state}},
    }
    assert [v.kind for v in check(gas_case([arc], {1: flow}), plan).violations] == ([kind] if kind else [])


@pytest.mark.parametrize("seed", range(20))
def test_simulated_random_networks_pass_the_strict_check(seed):
    rng = np.random.default_rng(seed)
    ends = [(int(rng.integers(n)), n) for n in range(1, 12)] + [
        rng.choice(12, 2, replace=False).tolist() for _ in range(5)
    ]
    arcs = [pipe.replace(k_m3_per_h_per_bar=10 ** rng.uniform(1, 5)) for pipe in pipes(*ends)]
    arcs = [
        Valve(id=arc.id, from_node=arc.from_node, to_node=arc.to_node) if rng.random() < 0.3 else arc
        for arc in arcs
    ]
    case = gas_case(arcs, {n: rng.choice([0, 5, 20]) for n in range(12)})
    verdict = check(case, {}, balance=True)
    assert verdict.violations == check(case, verdict.state).violations == []
    assert max(column(verdict, "pipe", "residual")) < 1e-10
