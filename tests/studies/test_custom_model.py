"""A user's additions to the Pyomo model go through the same route. The optima are worked out on paper."""

import pyomo.environ as pyo
import pytest

import acnet


@pytest.fixture
def model():
    """1 MW for two hours over a line with no resistance: bought at 20 and 80, or made at 50 up to 0.6 MW."""
    line = acnet.Branch(id=1, from_bus=1, to_bus=2, x_pu=0.02)
    grid = acnet.Grid(
        buses=[acnet.Bus(id=1), acnet.Bus(id=2)], branches=[line], sources=[acnet.Source(bus=1)]
    )
    devices = [
        acnet.Market(name="grid", bus=1, buy_price_per_mwh=[20, 80]),
        acnet.Load(name="town", bus=2, p_mw=1),
        acnet.Generator(name="G", bus=2, max_p_mw=0.6, cost=acnet.Cost(per_mwh=50)),
    ]
    return acnet.build_model(acnet.Case(periods=2, grid=grid, devices=devices))


def test_a_model_can_be_changed_and_solved_again(model):
    assert acnet.solve(model).objective == pytest.approx(100 - 30 * 0.6)
    model.limit = pyo.Constraint(expr=model.generator_p_mw["G", 2] <= 0.25)
    result = acnet.solve(model)
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(100 - 30 * 0.25)
    assert model.generator_p_mw["G", 2].value == pytest.approx(0.25)


def test_a_non_convex_constraint_is_kept_and_the_bound_stays_valid(model):
    first, second = (model.generator_p_mw["G", t] for t in (1, 2))
    model.both = pyo.Constraint(expr=first * second == 0.12)
    result = acnet.solve(model)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(82 + 30 * 0.2, rel=1e-3)
    assert result.bound <= 88 + 1e-5


def test_a_tightened_voltage_bound_is_not_reset_by_the_formulation(model):
    model.w[2, 1].setlb(1.001)
    assert acnet.solve(model).status == "infeasible"


def test_the_users_constraint_that_cannot_be_kept_is_named(model):
    model.harmless = pyo.Constraint(expr=model.generator_p_mw["G", 1] <= 0.7)
    model.quota = pyo.Constraint(expr=sum(model.generator_p_mw.values()) >= 2)
    (violation,) = acnet.solve(model).violations
    assert (violation.element, violation.value) == ("constraint quota", pytest.approx(1.2, abs=0.01))
    model.quota.deactivate()
    assert acnet.solve(model).objective == pytest.approx(82)


def test_a_misspelt_option_gets_the_near_miss(model):
    with pytest.raises(acnet.InputError, match="did you mean time_limit"):
        acnet.solve(model, timelimit=5)
    with pytest.raises(TypeError, match="did you mean max_actions"):
        acnet.reconfigure("feeder33", max_action=2)


def test_another_objective_is_reported_as_such(model):
    model.objective.deactivate()
    model.mine = pyo.Objective(expr=-model.generator_p_mw["G", 1])
    result = acnet.solve(model)
    assert (result.minimized, result.objective) == ("objective", pytest.approx(-0.6))


def test_other_models_and_misplaced_options_are_refused(model):
    with pytest.raises(acnet.InputError, match="build_model"):
        acnet.solve(pyo.ConcreteModel())
    with pytest.raises(acnet.InputError, match=r"--scale.* Give that to build_model"):
        acnet.solve(model, scale={"load": 2})


@pytest.mark.parametrize(
    ("term", "least"),
    [
        # With G's outputs a and b the cost is 100 + 30 a − 30 b, before the term is added.
        (lambda a, b: 50 * b**2, 95.5),  # at b = 0.3
        (lambda a, b: 100 * (a * a - 2 * a * b + b * b), 97.75),  # at b − a = 0.15
        (lambda a, b: (10 * b - 1) * (5 * b + 2), 96.875),  # at b = 0.15
        (lambda a, b: 40 * abs(b - 0.25), 92.5),
    ],
)
def test_a_convex_term_in_the_objective_is_bounded_by_the_relaxation(model, term, least):
    model.objective.expr += term(model.generator_p_mw["G", 1], model.generator_p_mw["G", 2])
    result = acnet.solve(model)
    assert result.status == "optimal" and all(stage.solver != "scip" for stage in result.stages)
    assert result.objective == pytest.approx(least) == pyo.value(model.objective)


def test_a_term_that_is_not_convex_is_not_taken_for_it(model):
    """100 + 30 a − 30 b + 50 b² − 200 a b is least at a = b = 0.6, and only a local least at b = 0.3."""
    a, b = model.generator_p_mw["G", 1], model.generator_p_mw["G", 2]
    model.objective.expr += 50 * b**2 - 200 * a * b
    result = acnet.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(46, rel=1e-4))


def test_a_convex_quadratic_constraint_holds_in_a_relaxation_and_has_its_dual(model):
    """It allows b = √0.16, and the cost falls by 30 for each MW of b."""
    a, b = model.generator_p_mw["G", 1], model.generator_p_mw["G", 2]
    model.limit = pyo.Constraint(expr=a * a + a * b + b * b <= 0.16)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert acnet.solve(model, model="soc").objective == pytest.approx(88)
    assert model.dual[model.limit] == pytest.approx(-30 / 0.8, rel=1e-3)


def test_an_index_that_the_model_lacks_is_refused_before_and_after_a_solve(model):
    for _ in range(2):
        with pytest.raises(acnet.InputError, match=r"no variable generator_p_mw\['G', 0\].*\['G', 1\]"):
            model.cap = pyo.Constraint(expr=model.generator_p_mw["G", 0] <= 0.1)
        assert acnet.solve(model).status == "optimal"
    with pytest.raises(acnet.InputError, match=r"no variable w\[9, 1, 'a'\].* w\[9, 1, 1\], w\[9, 1, 2\]"):
        acnet.build_model("phases13").w[9, 1, "a"].setlb(0.97)
