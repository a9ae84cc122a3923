"""The semidefinite relaxation of an unbalanced grid holds every power flow, and its bounds are valid."""

import itertools

import numpy as np
import pytest

import acnet
from acnet.algorithms.general.relaxed_nodes import Node, solved
from acnet.algorithms.general.relaxed_search import RelaxedSearch
from acnet.algorithms.general.unbalanced import BOUND
from acnet.algorithms.problem import Problem
from acnet.algorithms.strategy import solve
from acnet.case.devices import Battery, Market
from acnet.formulations.phases.envelopes import Powers
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import Curves
from acnet.multiphase.network import Network
from acnet.options import Options
from acnet.solvers.affine import columns, stack
from acnet.solvers.conic import Conic
from acnet.studies.study import start
from acnet.verify import check
from tests.support.unbalanced_cases import LOAD_MODELS, feeder, with_branch, with_buses

THOROUGH = pytest.mark.thorough


def problem_of(case, **options):
    return Problem.of(start("solve", case, Options(**{"objective": "loss", **options})))


def looped(seed):
    return with_branch(feeder(seed, 6, inverters=2, ties=1), "tie0", closed=True)


CASES = {
    "taps": lambda seed: feeder(seed, 5, inverters=2, taps=range(-4, 5), banks=1),
    "loop": looped,
    "no band": lambda seed: feeder(seed, 6, inverters=3, band=None),
    "transformer": lambda _: with_buses(acnet.read_case("phases13"), min_vm_pu=0.9, max_vm_pu=1.1),
}
SEEDED = [
    ("taps", 0),
    ("loop", 0),
    pytest.param("transformer", 0, marks=THOROUGH),
    *(pytest.param(kind, seed, marks=THOROUGH) for kind in ("taps", "loop", "no band") for seed in (1, 2, 3)),
]


def states(snapshot, program, rng):
    """Random decisions within the limits, with the legs' voltages, and all that the grid gives the model."""
    wiring, legs = snapshot.network.wiring, snapshot.legs
    decided = np.unique(stack(*snapshot.drawn, snapshot.ratio).matrix.indices)
    for _ in range(200):
        x = np.zeros(program.width)
        x[decided] = rng.uniform(program.lower[decided], program.upper[decided])
        x = np.where(program.integer, np.round(x), x)
        if program.cones.excess(x).max(initial=0.0) > 0:
            continue
        ratio, drawn = snapshot.network.ratio.copy(), snapshot.drawn[0](x) + 1j * snapshot.drawn[1](x)
        ratio[snapshot.tapped] = snapshot.ratio(x)
        network = Network(wiring, snapshot.network.closed, ratio)
        state, limits = Flow(network, legs, drawn).solve(drawn), snapshot.limits.under(network)
        if limits.excess(state).max() <= 0:
            supplied, is_voltage = network.supplied(state), [name.kind == "voltage" for name in limits.names]
            given = [
                [network.loss(state)],
                supplied.real,
                supplied.imag,
                limits.values(state)[is_voltage] ** 2,
            ]
            yield decided, x, legs.voltage @ state, np.concatenate(given)


@pytest.mark.parametrize(("kind", "seed"), SEEDED)
def test_a_power_flow_is_a_point_of_the_relaxation(kind, seed):
    target = problem_of(CASES[kind](seed), model="sdp").target
    program, (snapshot,) = target.compiled.program, target.formulation.snapshots(target.compiled.outputs)
    rng, tried = np.random.default_rng(seed), 0
    for decided, x, _, given in states(snapshot, program, rng):
        apart = stack(snapshot.totals, snapshot.squares) - given
        own = program.fixing(decided, x[decided])
        own = own.with_cost(0 * x).with_columns(np.zeros(1), 1.0, cost=100.0)
        error = columns(np.full(len(apart), program.width), own.width)
        own = own.with_rows(stack(apart - error, -apart - error), -np.inf, 0.0)
        found = Conic(own).certificate(60)
        assert found.x[-1] < 2e-5 and found.bound() < 1e-5
        if (tried := tried + 1) == 2:
            return
    pytest.fail("no state keeps the limits")


@pytest.mark.parametrize(("kind", "seed"), SEEDED)
def test_narrowing_keeps_every_state_below_the_cutoff(kind, seed):
    search = RelaxedSearch(problem_of(CASES[kind](seed)))
    part, (snapshot,) = search.whole, search.whole.snapshots
    loss = snapshot.totals.matrix[[0]]
    per_unit = part.program.cost[loss.indices[0]] / loss.data[0]
    some = list(itertools.islice(states(snapshot, part.program, np.random.default_rng(seed)), 60))
    some = sorted(some, key=lambda one: one[3][0])[:4]
    node = Node(part.program.lower, part.program.upper)
    for _ in range(2):
        node = solved(part, node, cutoff=per_unit * some[-1][3][0], seconds=60)
    (known,) = node.known
    for decided, x, u, given in some:
        assert node.bound <= per_unit * given[0]
        assert (node.lower <= x + 1e-7)[decided].all() and (x <= node.upper + 1e-7)[decided].all()
        assert (known.low <= abs(u)).all() and (abs(u) <= known.high).all()
        assert (abs(u - known.u) <= known.radius).all()


@pytest.mark.parametrize("model", LOAD_MODELS[1:])
def test_the_corners_of_a_curve_enclose_it(model):
    load = acnet.Load(name="x", bus=0, p_mw=1, band_pu=(0.95, 1.05), impedance_below_pu=0.5, **model)
    curves, u = Curves.of([load]), np.linspace(0.4, 1.2, 4001)
    for part, slope in itertools.product((0, 1), np.linspace(-2, 2, 41)):
        w, below, above = Powers.of(curves, part).squared().times_w(-1).corners(u[:1] ** 2, u[-1:] ** 2)
        values = (curves.at(u[:, None])[part, :, 0] / u) ** 2 - slope * u**2
        assert (below - slope * w).min() <= values.min() + 1e-12
        assert values.max() <= (above - slope * w).max() + 1e-12


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=THOROUGH) for seed in (1, 2, 3))])
def test_branching_proves_the_best_of_all_taps_and_steps(seed):
    case = with_buses(feeder(seed, 4, taps=(-4, -3, -2), banks=1), min_vm_pu=0.95)
    losses = []
    for *taps, step in itertools.product(*[(-4, -3, -2)] * 3, range(3)):
        branches = {f"reg{phase}": {"tap_position": np.array([tap])} for phase, tap in enumerate(taps, 1)}
        verdict = check(
            case, {"branch": branches, "shunt": {"bank0": {"step": np.array([step])}}}, balance=True
        )
        losses += [] if verdict.violations else [1e3 * verdict.loss_mw.sum()]
    found = solve(problem_of(case, prove=True, gap=0.005), [BOUND])
    assert 0.994 * min(losses) <= found.bound <= min(losses)


def test_it_gives_a_plan_and_its_proof_by_itself():
    found = solve(problem_of(looped(1)), [BOUND])
    assert found.closed(1e-4) and not found.verdicts[0].violations


def test_limits_that_no_tap_can_keep_are_proven_so():
    case = with_buses(feeder(0, 4, taps=(-1, 0, 1)), min_vm_pu=1.015, max_vm_pu=1.021)
    assert solve(problem_of(case), [BOUND]).infeasible


@pytest.mark.parametrize(("taps", "most_legs"), [((), 0), pytest.param((-1, 0, 1), 99, marks=THOROUGH)])
def test_periods_that_a_battery_ties_are_bounded_at_prices(taps, most_legs, monkeypatch):
    """With too many legs for one program, the prices come from a linear model."""
    monkeypatch.setattr("acnet.algorithms.general.relaxed_search._MOST_LEGS", most_legs)
    battery = Battery(
        name="store", bus=3, max_charge_mw=0.1, max_discharge_mw=0.1, max_e_mwh=0.1, initial_e_mwh=0.02
    )
    case = feeder(1, 4, inverters=1, periods=2, taps=taps, devices=[battery])
    market = Market(name="supply", bus=0, buy_price_per_mwh=(30, 90))
    case = case.replace(devices=[market, *case.devices[1:]])
    best = solve(problem_of(case, objective="cost", bound=False))
    problem = problem_of(case, objective="cost", gap=1e-5)
    problem.offer_plans(best.plans)
    found = solve(problem, [BOUND])
    assert 0.999 * best.objective <= found.bound <= best.objective


def test_the_model_sdp_lies_just_below_the_exact_one_and_says_what_it_assumes():
    case = feeder(0, 6, inverters=2, band=None)
    relaxed, exact = (acnet.solve(case, objective="loss", model=model) for model in ("sdp", "exact"))
    assert 0.998 * exact.objective <= relaxed.bound <= exact.objective
    assert any("0.5 to 2 pu" in note for note in relaxed.notes)


def test_the_model_sdp_refuses_a_device_with_no_limit():
    case = feeder(0, 4, devices=[acnet.Market(name="local", bus=2, buy_price_per_mwh=50)])
    with pytest.raises(acnet.InputError, match=r"local.* has no limit on its power"):
        acnet.solve(case, objective="loss", model="sdp")


def test_a_grid_that_no_decision_reaches_needs_no_matrices():
    problem = problem_of(feeder(0, 6, band=None))
    problem.offer_plans([{}])
    assert solve(problem, [BOUND]).closed(1e-6) and not problem.run.notes
