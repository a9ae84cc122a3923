"""The real couenne, bonmin and ipopt programs, where they are installed. SCIP is the reference."""

import pytest
from derived_cases import random_network, three_buses
from solver_standins import disc

import acnet
from acnet.solvers import gateway
from acnet.solvers.catalogue import INSTALL_HINT, PROGRAMS, find, installed


def needs(name):
    missing = not installed(next(solver for solver in PROGRAMS if solver.name == name))
    return pytest.mark.skipif(missing, reason=f"the {name} program is not installed: {INSTALL_HINT}")


def each(*names):
    return pytest.mark.parametrize("name", [pytest.param(name, marks=needs(name)) for name in names])


@each("ipopt", "bonmin", "couenne")
def test_a_program_finds_the_optimum_of_a_disc(name):
    solver = find(name)
    last = gateway.solve(solver, disc(whole=solver.integers, convex=False))
    assert solver.executable and last.x.sum() == pytest.approx(
        3.5 if solver.integers else 12.5**0.5, abs=1e-4
    )
    assert (last.outcome, last.bound is None) == (
        ("optimal", False) if solver.proves else ("local optimum", True)
    )


@each("ipopt", "bonmin", "couenne")
def test_a_program_solves_the_power_flow_that_was_worked_out_on_paper(name):
    """Couenne's default settings call this one infeasible."""
    result = acnet.solve(three_buses(), solver=name, warm_start=False)
    assert result.verified and result.loss_kw == pytest.approx(60, rel=1e-5)
    assert result.stages[0].solver == name and result.stages[0].outcome in ("optimal", "local optimum")


@each("ipopt", "bonmin", "couenne")
def test_only_the_relaxation_proves_a_model_infeasible(name):
    case = three_buses(min_vm_pu=0.901)
    assert acnet.solve(case, solver=name, warm_start=False).stages[0].outcome == "nothing found"
    assert acnet.solve(case, solver=name).status == "infeasible"


@needs("couenne")
@pytest.mark.parametrize("seed", [0, 2, 3, 6])
def test_couennes_answer_and_bound_agree_with_scips(seed):
    """With Couenne's default settings, seed 0 gets a bound above the optimum and seed 3 no answer."""
    ours, scip = (acnet.solve(random_network(seed), solver=s, warm_start=False) for s in ("couenne", "scip"))
    assert scip.status == ours.status == "optimal" and ours.verified
    assert ours.objective == pytest.approx(scip.objective, rel=2e-4)
    assert max(stage.bound for stage in ours.stages if stage.bound is not None) <= scip.objective * (1 + 1e-6)


@needs("couenne")
def test_couenne_hands_over_its_point_and_a_valid_bound_at_the_time_limit():
    """A meshed network, whose gap neither global solver closes."""
    case = random_network(1)
    result = acnet.solve(case, solver="couenne", warm_start=False, gap=1e-7, time_limit=15)
    assert (result.status, result.verified, result.stages[0].outcome) == ("feasible", True, "time limit")
    assert result.stages[0].bound <= acnet.solve(case, bound=False).objective


@each("bonmin", "couenne")
@pytest.mark.slow
def test_a_limit_with_no_incumbent_gives_no_answer(name):
    result = acnet.solve("microgrid10", solver=name, warm_start=False, time_limit=6)
    assert (result.status, result.objective, result.stages[0].outcome) == ("unknown", None, "time limit")
    assert f"By itself, {name} found nothing before its time ran out." in " ".join(result.notes)


@each("bonmin", "couenne")
def test_a_program_reaches_the_published_loss_of_16_buses_alone(shared, name):
    result = acnet.reconfigure(shared / "feeders" / "civanlar16", solver=name, warm_start=False)
    assert result.verified and result.loss_kw == pytest.approx(466.127, abs=1e-3)
    assert result.status == ("optimal" if name == "couenne" else "feasible")


@needs("bonmin")
@pytest.mark.slow
@pytest.mark.thorough
def test_the_bonmin_program_finds_the_best_of_33_buses_from_a_plan_in_hand():
    result = acnet.reconfigure("feeder33", solver="bonmin", bound=False)
    assert result.verified and result.loss_kw == pytest.approx(139.551, abs=1e-3)
    assert "By itself, bonmin found 139.551 kW" in result.notes[-1]


@needs("couenne")
def test_couenne_proves_16_buses_from_a_plan_in_hand(shared):
    result = acnet.reconfigure(shared / "feeders" / "civanlar16", solver="couenne")
    assert result.status == "optimal" and "soc" not in [stage.model for stage in result.stages]
    assert "and proved that nothing is below 466.1" in result.notes[-1]
