"""The exact model of an unbalanced grid holds at the check's power flow, and claims what the check finds."""

from dataclasses import replace

import numpy as np
import pytest

import acnet
from acnet.case.devices import Load
from acnet.case.feeding import without_unfed
from acnet.case.grid import Branch, Bus, Switching, Tap
from acnet.case.phases import Conductors
from acnet.formulations.derive import PlanColumns, derive
from acnet.formulations.exact import Exact
from acnet.model.build import Model
from acnet.model.phasors import PHASORS
from acnet.objectives import LOSS
from acnet.solvers import gateway
from acnet.solvers.catalogue import IPOPT
from acnet.solvers.job import Job
from acnet.verify import check
from tests.support.opendss_engine import public_feeder
from tests.support.unbalanced_cases import KV, feeder, rows, with_buses


def assert_model_meets_check(case, plan=None):
    """Ipopt solves the model at the plan's set points, from a start that is no power flow."""
    case = with_buses(without_unfed(case), min_vm_pu=0.1, max_vm_pu=1.5)
    verdict = check(case, plan or {}, balance=True)
    model = Model([case])
    model.minimize(LOSS.expression(model.scenarios[0].system))
    exact = derive(model, Exact)
    model.start_at([verdict.state])
    columns, start = PlanColumns(exact), exact.compiled.point()
    held = columns.at_set_points(exact.compiled.program.with_integers_at(start), [verdict.state])
    supply = columns.named(("external_grid_p_mw", "external_grid_q_mvar"))
    lower, upper = np.where(supply, -np.inf, held.lower), np.where(supply, np.inf, held.upper)
    start = np.where(columns.named(PHASORS), 0.98 * start, start)
    news = []
    program = replace(held, lower=lower, upper=upper)
    gateway.run_adapter(IPOPT, Job(program, start, 60, kinked=True), news.append)
    x = news[-1].x
    assert program.violation(x) < 1e-7
    assert exact.value(x) == pytest.approx(LOSS.value(case, verdict), rel=2e-5)
    claimed = exact.plans(x)[0]["node"]
    for node, row in verdict.state["node"].items():
        ours = claimed[node]["service_vm_pu"] if node in claimed else np.nan
        assert ours == pytest.approx(row["service_vm_pu"], abs=1e-6, nan_ok=True), node


def with_more(case, *, buses=(), branches=(), devices=()):
    grid = case.grid.replace(buses=(*case.grid.buses, *buses), branches=(*case.grid.branches, *branches))
    return case.replace(grid=grid, devices=(*case.devices, *devices))


@pytest.mark.parametrize("seed", range(2))
def test_it_holds_at_any_taps_banks_and_switches(seed):
    case = feeder(seed, inverters=3, taps=range(-4, 5), banks=2, ties=1, periods=2)
    rng = np.random.default_rng(seed)
    taps = {f"reg{phase}": {"tap_position": rng.integers(-4, 5, 2)} for phase in (1, 2, 3)}
    plan = {"branch": taps | {"tie0": {"closed": np.full(2, seed % 2)}}, "shunt": {"bank0": {"step": [2, 1]}}}
    assert_model_meets_check(case.replace(switching=Switching(topology="meshed")), plan)


@pytest.mark.parametrize("vm_pu", [0.45, 0.8, 1.0, 1.12])
def test_loads_follow_each_piece_of_their_curves(vm_pu):
    case = feeder(1)
    source = case.grid.sources[0].replace(vm_pu=vm_pu)
    assert_model_meets_check(case.replace(grid=case.grid.replace(sources=(source,))))


def test_uneven_taps_are_chosen_by_binaries():
    case = feeder(2)
    taps = tuple(Tap(position=k, ratio=ratio) for k, ratio in ((0, 1.0), (1, 1.01), (3, 1.04)))
    branches = tuple(b.replace(taps=taps) if b.id == "reg2" else b for b in case.grid.branches)
    case = case.replace(grid=case.grid.replace(branches=branches))
    assert_model_meets_check(case, {"branch": {"reg2": {"tap_position": [3]}}})


@pytest.mark.parametrize("ohms", [1e-7, 1.0])
def test_a_floating_delta_behind_an_ideal_switch_and_a_stiff_transformer(ohms):
    """Wye to delta. Nothing ties the delta to the ground."""
    windings = np.hstack([np.eye(3), -(np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3)])
    y = windings.T @ windings / (ohms * (0.1 + 0.3j))
    ends = {"from_nodes": (1, 2, 3), "to_nodes": (1, 2, 3)}
    switch = Conductors(**ends, r_ohm=rows(np.zeros((3, 3))))
    bank = Conductors(**ends, g_siemens=rows(y.real), b_siemens=rows(y.imag))
    case = with_more(
        feeder(3),
        buses=[
            Bus(id="a", vn_kv=KV, nodes=(1, 2, 3)),
            Bus(id="d", vn_kv=KV, nodes=(1, 2, 3), grounded=False),
        ],
        branches=[
            Branch(id="switch", from_bus=2, to_bus="a", conductors=switch),
            Branch(id="bank", kind="transformer", from_bus="a", to_bus="d", conductors=bank),
        ],
        devices=[Load(name="mill", bus="d", phases=(1, 2), p_mw=0.2, q_mvar=0.1)],
    )
    assert_model_meets_check(case)


def test_a_phase_that_is_dark_draws_nothing():
    case = feeder(0)
    branches = tuple(b.replace(closed=b.id != "reg3") for b in case.grid.branches)
    assert_model_meets_check(case.replace(grid=case.grid.replace(branches=branches)))


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
@pytest.mark.thorough
def test_it_holds_on_public_feeders(name):
    assert_model_meets_check(acnet.read_case(public_feeder(name)))
