"""`validate` and `export` take a user's model, and give it back as it was. Optima are worked out on paper."""

import io

import highspy
import pyomo.environ as pyo
import pytest

import acnet
from tests.support.unbalanced_cases import feeder

R = 0.02  # the line carries p and loses about R p²


@pytest.fixture
def model():
    """1 MW for an hour: bought at 20, made at 50, or made at 40 by a unit that costs 5 to run."""
    line = acnet.Branch(id=1, from_bus=1, to_bus=2, r_pu=R, x_pu=0.0)
    buses = [acnet.Bus(id=1), acnet.Bus(id=2)]
    grid = acnet.Grid(base_mva=1, buses=buses, branches=[line], sources=[acnet.Source(bus=1)])
    cost = acnet.Cost(per_mwh=40, per_h=5)
    devices = [
        acnet.Market(name="grid", bus=1, buy_price_per_mwh=20, sell_price_per_mwh=0, max_sell_mw=1),
        acnet.Load(name="town", bus=2, p_mw=1),
        acnet.Generator(name="G", bus=2, max_p_mw=1, cost=acnet.Cost(per_mwh=50)),
        acnet.Generator(name="U", bus=2, max_p_mw=1, cost=cost, committable=True),
    ]
    return acnet.build_model(acnet.Case(grid=grid, devices=devices))


def printed(model):
    parts = {}
    for part in model.component_objects(descend_into=False):
        part.pprint(ostream=(text := io.StringIO()))
        parts[part.name] = id(part), sorted(text.getvalue().splitlines())
    return model.name, parts


def constrain(model):
    model.cap = pyo.Constraint(expr=model.market_p_mw["grid", 1] <= 0.502)


def bound(model):
    model.market_p_mw["grid", 1].setub(0.502)


def fix(model):
    model.market_p_mw["grid", 1].fix(0.502)


@pytest.mark.parametrize("change", [constrain, bound, fix])
def test_a_limit_holds_in_the_exact_answer_each_model_and_its_redispatch(model, change):
    """U pays from 0.5 MW on. With no loss 0.498 MW are lacking, and in truth 0.503."""
    change(model)
    before, lacking = printed(model), 0.498 + R * 0.502**2
    validation = acnet.validate(model, models=["dc", "soc", "copperplate"])
    dc, soc, copperplate = validation.models
    assert validation.exact.status == "optimal"
    assert validation.exact.objective == pytest.approx(20 * 0.502 + 5 + 40 * lacking, rel=1e-5)
    assert soc.objective == pytest.approx(validation.exact.objective, rel=1e-4)
    for result in (dc, copperplate):
        assert result.objective == pytest.approx(20 * 0.502 + 50 * 0.498)
        assert result.details["regret"] == pytest.approx(10 * lacking - 5, abs=1e-3)
        assert any("breaks your" in note and "by 0.005" in note for note in result.notes)
    assert not any("breaks your" in note for note in soc.notes)
    assert printed(model) == before


@pytest.mark.parametrize("form", ["constraint v", "bound on w[2,1]", "fixed value of w[2,1]"])
def test_a_model_with_no_voltages_leaves_out_a_row_on_one_and_says_so(model, form, tmp_path, caplog):
    """The whole load over the line leaves 0.98 pu."""
    w, least = model.w[2, 1], 1.002**2
    if form.startswith("constraint"):
        model.v = pyo.Constraint(expr=w >= least)
    else:
        (w.setlb if form.startswith("bound") else w.fix)(least)
    before = printed(model)
    validation = acnet.validate(model, models=["dc", "copperplate", "lindistflow"])
    *blind, lindistflow = validation.models
    acnet.export(model, tmp_path / "own.lp", model="dc")
    assert printed(model) == before
    assert f"leaves out your {form}" in caplog.text
    assert min(validation.exact.objective, lindistflow.objective) > 40
    assert not any("leaves out" in note for note in lindistflow.notes)
    for result in (*blind, acnet.solve(model, model="dc")):
        assert result.objective == pytest.approx(20)
        assert f"The {result.model} model has no voltages, so it leaves out your {form}." in result.notes
        assert f"In the real network its plan breaks your {form} by 0.0444." in result.notes
    assert acnet.solve(model, model="lindistflow").objective == pytest.approx(lindistflow.objective)


def test_a_row_that_is_left_out_may_hold_or_be_beyond_the_check(model):
    model.spare = pyo.Var()
    model.low = pyo.Constraint(expr=model.w[2, 1] <= 0.99)
    model.reactive = pyo.Constraint(expr=model.q[1, 1] + model.spare >= 0.1)
    notes = " ".join(acnet.solve(model, model="dc").notes)
    assert "has no reactive power or voltages" in notes
    assert "In the real network its plan keeps your constraint low." in notes
    assert "cannot tell whether its plan keeps your constraint reactive." in notes


def test_an_objective_with_a_variable_of_the_users_own(model, tmp_path):
    model.peak = pyo.Var(bounds=(0, None))
    model.below = pyo.Constraint(expr=model.market_p_mw["grid", 1] <= model.peak)
    model.objective.expr += 100 * model.peak
    validation = acnet.validate(model, models="dc", out=tmp_path)
    assert [r.objective for r in (validation.exact, *validation.models)] == pytest.approx([45, 45], rel=1e-4)
    assert validation.models[0].details["regret"] == pytest.approx(0, abs=1e-3)
    assert acnet.read_result(tmp_path).models[0].minimized == "objective"
    assert "your constraint below" in str(validation)
    assert model.peak.value is None


def test_the_constraint_that_leaves_no_exact_answer_is_named(model):
    model.alone = pyo.Constraint(expr=sum(model.generator_p_mw[name, 1] for name in "GU") == 0)
    model.market_p_mw["grid", 1].setub(1.01)
    before = printed(model)
    validation = acnet.validate(model, models="dc")
    assert (validation.exact.status, validation.models[0].objective) == ("infeasible", pytest.approx(20))
    assert any(word in validation.exact.violations[0].message for word in ("alone", "market_p_mw"))
    assert printed(model) == before


@pytest.mark.parametrize("change", [constrain, bound, fix])
def test_an_exported_model_has_the_users_changes(model, change, tmp_path):
    change(model)
    before = printed(model)
    (file,) = acnet.export(model, tmp_path / "own.lp", model="dc")
    (highs := highspy.Highs()).silent()
    highs.readModel(str(file))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(20 * 0.502 + 50 * 0.498)
    assert printed(model) == before


@pytest.mark.thorough
def test_a_bound_on_one_phase_is_tested_on_the_real_voltage():
    model = acnet.build_model(feeder(0, 4))
    acnet.solve(model)
    lowest = min(model.w.values(), key=lambda w: w.value)
    lowest.setlb(lowest.value + 2e-4)  # the linear model's voltages are higher than the real ones
    validation = acnet.validate(model, models="lindistflow")
    assert any(f"breaks your bound on {lowest.name}" in note for note in validation.models[0].notes)


def test_what_does_not_take_a_model_says_so(model):
    with pytest.raises(acnet.InputError, match="variables of one scenario"):
        acnet.validate(model, method="stochastic")
    with pytest.raises(acnet.InputError, match="Give that to build_model"):
        acnet.export(model, "own.lp", scale={"load": 2})
    for study in (acnet.pareto, acnet.reconfigure, acnet.check, acnet.hosting, acnet.contingency):
        with pytest.raises(acnet.InputError, match="would not have your changes"):
            study(model)
