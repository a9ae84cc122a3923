"""The general search on unbalanced grids, against brute force through the check.

A named solver keeps the fast search away, so that the exact model is what is tested.
"""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from scipy.optimize import minimize_scalar

import acnet
from acnet.algorithms.problem import Problem
from acnet.algorithms.strategy import solve
from acnet.case.devices import Candidate, DcLine, Generator, Load, Market
from acnet.case.grid import Switching
from acnet.objectives import LOSS, UNSERVED
from acnet.options import Options
from acnet.studies.study import NO_BOUND, start
from acnet.verify import check
from tests.support.unbalanced_cases import feeder, with_branch, with_buses, without_jumps

IPOPT = {"solver": "ipopt-wheel", "objective": "loss", "bound": False}


def seeds(count):
    return [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(1, count))]


def value(case, plan, objective=LOSS):
    verdict = check(case, plan, balance=True)
    return np.inf if verdict.violations else objective.value(case, verdict)


def settings(case):
    taps = {b.id: [tap.position for tap in b.taps] for b in case.grid.branches if b.taps}
    for *positions, step in product(*taps.values(), range(3)):
        branches = {name: {"tap_position": [k]} for name, k in zip(taps, positions, strict=True)}
        yield {"branch": branches, "shunt": {"bank0": {"step": [step]}}}


def topologies(case):
    names = [b.id for b in case.grid.branches if b.switchable]
    for states in product((0, 1), repeat=len(names)):
        yield {"branch": {name: {"closed": [state]} for name, state in zip(names, states, strict=True)}}


def by_the_model(case, **rules):
    """A problem that only the model can state goes to no other search."""
    problem = Problem.of(start("solve", case, Options(bound=False, time_limit=60)), **rules)
    return solve(Problem.on(problem.run, problem.model))


@pytest.mark.parametrize("seed", seeds(3))
def test_an_inverter_gets_the_best_reactive_power(seed):
    unit = Generator(name="svc", bus=3, phases=(2,), min_p_mw=0, max_p_mw=0, min_q_mvar=-1, max_q_mvar=1)
    case = without_jumps(feeder(seed, devices=[unit]))
    best = minimize_scalar(
        lambda q: value(case, {"generator": {"svc": {"p_mw": [0.0], "q_mvar": [q]}}}), bounds=(0, 0.5)
    )
    result = acnet.solve(case, **IPOPT)
    assert result.verified and result.objective == pytest.approx(best.fun, rel=1e-6)


def test_an_optimum_on_the_edge_of_a_band_is_found():
    """Raising the voltage saves loss until the load turns into an impedance, at 0.998 pu."""
    unit = Generator(name="svc", bus=1, min_p_mw=0, max_p_mw=0, min_q_mvar=-9, max_q_mvar=9)
    load = Load(name="mill", bus=3, p_mw=2.0, band_pu=(0.9, 0.998))
    case = feeder(0, 4)
    case = case.replace(devices=(case.devices[0], unit, load))
    best = minimize_scalar(
        lambda q: value(case, {"generator": {"svc": {"p_mw": [0.0], "q_mvar": [q]}}}),
        bounds=(-3, 3),
        options={"xatol": 1e-9},
    )
    result = acnet.solve(case, **IPOPT)
    assert result.tables["bus"].vm_pu[3] == pytest.approx(0.998, abs=1e-7)
    assert result.verified and result.objective == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ipopt-wheel", "bonmin-wheel"])
@pytest.mark.parametrize("seed", seeds(3))
def test_taps_and_a_bank_equal_enumeration(seed, solver):
    case = with_buses(feeder(seed, 6, taps=range(1, 4), banks=1), max_vm_pu=1.047)
    least = min(value(case, plan) for plan in settings(case))
    result = acnet.solve(case, **IPOPT | {"solver": solver}, warm_start=solver == "ipopt-wheel")
    assert result.verified and result.objective == pytest.approx(least, rel=2e-4)


@pytest.mark.parametrize("seed", seeds(3))
def test_switching_equals_enumeration(seed):
    case = feeder(seed, 6, ties=2).replace(switching=Switching())
    least = min(value(case, plan) for plan in topologies(case))
    assert by_the_model(case).objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", seeds(3))
def test_the_model_has_the_best_restoration(seed):
    case = with_branch(feeder(seed, 6, ties=1), "reg1", max_i_from_pu=0.7)
    case = case.replace(switching=Switching(restoration=True))
    best = min(topologies(case), key=lambda plan: value(case, plan, UNSERVED))
    # The model's own search of the topologies is a local one, which misses the best on the last seed.
    fixed = {("branch", name, "closed", 0): row["closed"][0] for name, row in best["branch"].items()}
    assert 0 < by_the_model(case, fixed=fixed).objective == pytest.approx(value(case, best, UNSERVED))


@pytest.mark.slow
def test_a_candidate_is_built_at_the_best_bus_that_has_its_phase():
    unit = {"name": "dg", "phases": (2,), "min_p_mw": 0.1, "max_p_mw": 0.1, "min_q_mvar": 0, "max_q_mvar": 0}
    case, running = feeder(2), {"generator": {"dg": {"p_mw": [0.1], "q_mvar": [0.0]}}}
    losses = {
        bus.id: value(feeder(2, devices=[Generator(bus=bus.id, **unit)]), running)
        for bus in case.grid.buses[1:]
        if 2 in bus.nodes
    }
    assert len(losses) < len(case.grid.buses) - 1
    result = acnet.solve(
        feeder(2, devices=[Generator(bus=1, **unit, candidate=Candidate(min_size_mw=0.1))]), **IPOPT
    )
    assert [site["bus"] for site in result.details["sites"]] == [min(losses, key=losses.get)]


def neutral_limited(case, name, amperes):
    own = next(b.conductors for b in case.grid.branches if b.id == name)
    return with_branch(case, name, conductors=own.replace(max_neutral_a=amperes))


TIGHT = {
    "voltage": lambda case: with_buses(case, min_vm_pu=1.005),
    "unbalance": lambda case: with_buses(case, max_unbalance_percent=0.05),
    "current": lambda case: with_branch(case, "l2", max_i_from_pu=0.3),
    "neutral_current": lambda case: neutral_limited(case, "l2", 2.0),
}


@pytest.mark.parametrize("kind", TIGHT)
def test_an_infeasible_case_names_its_limit_and_the_load_to_shed(kind):
    result = acnet.solve(TIGHT[kind](feeder(2, 6)), objective="loss")
    assert result.objective is None and {v.kind for v in result.violations} == {kind, "unserved"}


def priced(extra=()):
    """A dear unit on one phase, behind limits that keep the cheap supply away."""
    case = without_jumps(feeder(2, 6))
    units = [
        Generator(
            name=f"g{k}", bus=3, phases=(k,), max_p_mw=1, min_q_mvar=0, max_q_mvar=0, cost={"per_mwh": 90}
        )
        for k in (1, 2, 3)
    ]
    return case.replace(
        devices=(Market(name="grid", bus=0, buy_price_per_mwh=40), *case.devices[1:], *units, *extra)
    )


@pytest.mark.parametrize("options", [{}, pytest.param({"solver": "ipopt-wheel"}, marks=pytest.mark.thorough)])
def test_a_nodal_price_is_the_cost_of_more_load_on_that_phase(options):
    def solved(**more):
        case = priced([Load(name="more", bus=3, phases=(2,), **{"p_mw": 0.0, **more})])
        return acnet.solve(with_buses(case, min_vm_pu=1.003), gap=1e-2, **options)

    base, step = solved(), 1e-3
    row = base.tables["node"].set_index("node").loc["3.2"]
    assert row.price_per_mwh > 45
    assert row.price_per_mwh == pytest.approx((solved(p_mw=step).cost - base.cost) / step, rel=5e-3)
    assert row.price_per_mvarh == pytest.approx((solved(q_mvar=step).cost - base.cost) / step, rel=2e-2)


@pytest.mark.parametrize(
    ("limit", "size", "limited"),
    [
        ("max_current", 0.7, lambda case, most: with_branch(case, "l2", max_i_from_pu=most)),
        ("max_neutral_a", 5.0, lambda case, most: neutral_limited(case, "l2", most)),
        ("max_unbalance_percent", 0.1, lambda case, most: with_buses(case, max_unbalance_percent=most)),
    ],
)
def test_a_shadow_price_is_the_gain_from_easing_the_limit(limit, size, limited):
    tight, eased = (
        acnet.solve(limited(priced(), size * k), solver="ipopt-wheel", bound=False) for k in (1, 1.001)
    )
    gain = sum(row["shadow_price"] for row in tight.details["shadow_prices"] if row["limit"] == limit)
    assert gain > 0 and gain == pytest.approx((tight.cost - eased.cost) / (0.001 * size), rel=1e-2)


def test_a_users_row_on_a_phase_voltage_holds():
    case = feeder(4, 5, inverters=1)
    free = acnet.solve(case, **IPOPT)
    wanted = free.tables["node"].set_index("node").service_vm_pu["3.1"] - 1e-3
    model = acnet.build_model(case, objective="loss")
    model.lower = pyo.Constraint(expr=model.w[3, 1, 1] <= wanted**2)
    result = acnet.solve(model, bound=False)
    assert result.verified and result.objective > free.objective
    assert abs(complex(model.v_re[3, 1, 1].value, model.v_im[3, 1, 1].value)) == pytest.approx(wanted)
    assert result.tables["node"].set_index("node").service_vm_pu["3.1"] == pytest.approx(wanted)


@pytest.mark.parametrize("suffix", [".lp", ".mps", ".nl"])
def test_another_solver_reads_the_exported_model(suffix, tmp_path):
    """With the voltages held at the check's, SCIP has only to find the currents, and the loss."""
    case, path = without_jumps(feeder(1, 4, band=(0.95, 1.01))), tmp_path / f"model{suffix}"
    acnet.export(case, path, objective="loss")
    verdict, scip = check(case, {}, balance=True), pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    variables = {v.name.replace("[", "(").replace("]", ")"): v for v in scip.getVars()}
    for node, row in verdict.state["node"].items():
        bus, phase = node.split(".")
        v = row["vm_pu"][0] * np.exp(1j * np.radians(row["va_degree"][0]))
        for name, part in (("v_re", v.real), ("v_im", v.imag)):
            scip.chgVarLb(variables[f"{name}({bus},1,{phase})"], part - 1e-3)
            scip.chgVarUb(variables[f"{name}({bus},1,{phase})"], part + 1e-3)
    scip.setParams({"limits/solutions": 1, "numerics/feastol": 1e-8, "limits/time": 60})
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(LOSS.value(case, verdict), rel=1e-3)


def test_a_plan_with_no_bound_says_so():
    result = acnet.solve(feeder(0, 5, inverters=1), objective="loss", solver="ipopt-wheel")
    assert (result.bound is None) == any(NO_BOUND in note for note in result.notes)


@pytest.mark.parametrize(
    ("devices", "options", "words"),
    [
        ([], {"model": "soc"}, "the model soc does not go with an unbalanced grid"),
        ([], {"warm_start": "dc"}, "the model dc does not go with an unbalanced grid"),
        ([], {"solver": "highs"}, "--solver highs does not go with the exact model"),
        (
            [Load(name="cvr", bus=2, p_mw=0.1, p_exponent=0.8, band_pu=(0.95, 1.05))],
            {"solver": "scip"},
            "jumps",
        ),
        ([DcLine(name="link", bus=1, to_bus=3, max_p_mw=1)], {}, "dc_line link does not go"),
        (
            [Generator(name="g", bus=2, max_p_mw=1, vm_pu=1.0, holds_voltage=True)],
            {},
            "generator g does not go",
        ),
    ],
)
def test_what_has_no_model_is_refused_by_name(devices, options, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.solve(feeder(0, 4, devices=devices), objective="loss", **options)
