"""The search for a commitment's worst case under the exact physics, and the bound that goes with it."""

import math
from itertools import product

import pytest
from robust_cases import feeder, vertices

import acnet
from acnet import Generator, Load, Market
from acnet.algorithms.robust import exact


def robust(case, **options):
    return acnet.solve(case, method="robust", **{"gap": 1e-6, **options})


def states(result, name):
    return [row["value"] for row in result.details["commitment"] if row["name"] == name]


def tight(p_mw=10, price=10, periods=2):
    """With no loss, the 12 MW of the worst case are within the market's limit, so the spare stays off."""
    cost = {"per_mwh": 90, "per_h": 50}
    spare = Generator(name="spare", bus=2, committable=True, max_p_mw=5, cost=cost)
    market = Market(name="grid", bus=1, buy_price_per_mwh=price, max_buy_mw=12.1)
    load = Load(name="load", bus=2, p_mw=p_mw)
    return feeder(market, load, spare, periods=periods, uncertain=("load",), budget=1, error=0.2)


def by_enumeration(case):
    """Each commitment in each vertex, by one exact solve."""

    def cost(on, u):
        model = acnet.build_model(case.scaled("load", 1 + 0.2 * u))
        for t, state in enumerate(on, start=1):
            model.generator_on["spare", t].fix(state)
        return acnet.solve(model, gap=1e-6).objective or math.inf

    return min(max(cost(on, u) for u in vertices(2, 1)) for on in product((0, 1), repeat=2))


@pytest.mark.slow
def test_a_commitment_that_the_real_network_breaks_is_replaced():
    case = tight()
    result, optimum = robust(case), by_enumeration(case)
    figures = result.details["robust"]
    assert result.verified and figures["commitment_holds"] and states(result, "spare") == [1, 1]
    assert figures["exact_worst_found"] == pytest.approx(optimum, rel=1e-6)
    assert optimum * (1 - 1e-4) <= figures["exact_bound"] <= optimum * (1 + 1e-6)
    assert (result.model, result.status, result.objective) == ("lindistflow", "feasible", pytest.approx(320))
    assert figures["exact_commitments"] > 1 and "so another was chosen" in repr(result)


def test_a_named_models_commitment_is_kept_and_shown_to_fail():
    result = robust(tight(), model="lindistflow")
    assert (result.status, result.bound, result.verified) == ("optimal", None, False)
    assert result.details["robust"]["commitment_holds"] is False
    assert result.violations and "the commitment fails" in repr(result)
    relaxed = robust(tight(), model="polyhedral")
    assert relaxed.verified and max(states(relaxed, "spare")) == 1
    assert relaxed.bound <= relaxed.details["robust"]["exact_objective"]


def test_the_realization_that_breaks_it_need_not_be_the_dearest(monkeypatch):
    """The dearest hour is the last. The third, which is cheap, has the load that the market cannot carry."""
    monkeypatch.setattr(exact, "_ALL_VERTICES", 0)
    case = tight(p_mw=(5, 5, 10, 5, 5, 5), price=(10, 10, 10, 10, 10, 60), periods=6)
    kept = robust(case, model="lindistflow")
    assert not kept.verified and [row["load"] for row in kept.details["worst_case"]][2] == pytest.approx(1.2)
    mended = robust(case)
    assert mended.verified and states(mended, "spare") == [0, 0, 1, 0, 0, 0]


def test_the_ascent_finds_the_hour_that_only_losses_make_the_worst(monkeypatch):
    """Without losses a tenth more load costs 8.0 in the first hour and 7.7 in the second."""
    monkeypatch.setattr(exact, "_ALL_VERTICES", 0)
    market = Market(name="grid", bus=1, buy_price_per_mwh=(40, 7))
    case = feeder(market, Load(name="load", bus=2, p_mw=(2, 11)), uncertain=("load",), budget=1, error=0.1)
    result = robust(case)
    assert [row["load"] for row in result.details["worst_case"]] == pytest.approx([1.1, 1.0])
    assert [row["load"] for row in result.details["exact_worst_case"]] == pytest.approx([1.0, 1.1])
    dearest = max(acnet.solve(case.scaled("load", 1 + 0.1 * u)).objective for u in vertices(2, 1))
    figures = result.details["robust"]
    assert (
        figures["exact_worst_found"] == pytest.approx(dearest, rel=1e-6)
        and figures["exact_objective"] < dearest
    )


def test_no_commitment_may_serve_the_real_network():
    case = tight()
    result = robust(case.replace(devices=case.devices[:2]))
    assert not result.verified and result.details["robust"]["commitment_holds"] is False
    assert "Under the exact physics, no commitment serves every realization." in result.notes


def test_a_commitment_that_the_linear_model_refuses_has_no_guarantee():
    """The large unit's least output is more than the load. Only the line's loss takes up the rest."""
    large = Generator(
        name="large",
        bus=1,
        committable=True,
        min_p_mw=10.2,
        max_p_mw=12,
        cost={"per_mwh": 10},
        min_q_mvar=-9,
        max_q_mvar=9,
    )
    small = large.replace(name="small", min_p_mw=0, cost={"per_mwh": 50})
    case = feeder(large, small, Load(name="load", bus=2, p_mw=10), uncertain=("load",), budget=1, error=0.01)
    result = robust(case)
    assert (result.model, result.status, result.verified) == ("exact", "feasible", True)
    assert states(result, "large") == [1, 1] and result.details["robust"]["guaranteed"] is False
    assert result.bound <= result.objective and "a dearer one may exist" in repr(result)


@pytest.mark.slow
def test_validate_says_what_a_robust_schedule_costs_in_the_real_network(tmp_path):
    validation = acnet.validate(tight(), method="robust", models=["lindistflow", "polyhedral"], out=tmp_path)
    lossless, relaxed = (result.details for result in validation.models)
    assert validation.exact.objective == pytest.approx(by_enumeration(tight()), rel=1e-4)
    assert (lossless["redispatch"], lossless["regret"]) == ("infeasible", None)
    assert [row["element"] for row in lossless["different_decisions"]] == ["generator spare"] * 2
    assert relaxed["regret"] == pytest.approx(0, abs=1e-4)
    with pytest.raises(acnet.InputError, match="the model soc"):
        acnet.validate(tight(), method="robust", models=["soc"])


def test_validate_says_what_a_stochastic_schedule_costs_in_the_real_network(tmp_path):
    """Without losses the unit saves less than it costs to keep on. With them it saves more."""
    unit = Generator(name="unit", bus=2, committable=True, max_p_mw=5, cost={"per_mwh": 49, "per_h": 10})
    market, load = Market(name="grid", bus=1, buy_price_per_mwh=50), Load(name="load", bus=2, p_mw=10)
    rows = [{"scenario": 1, "load": 0.9}, {"scenario": 2, "load": 1.1}]
    case = feeder(market, load, unit, periods=1, scenario_table=rows)
    options = {"method": "stochastic", "scheduler": "serial", "gap": 1e-6}
    validation = acnet.validate(case, models=["lindistflow"], out=tmp_path, **options)
    (result,), without = validation.models, acnet.solve(case, without=["unit"], **options)
    assert validation.exact.objective == pytest.approx(acnet.solve(case, **options).objective, rel=1e-6)
    assert result.objective == pytest.approx(500)
    for key in ("real_objective", "redispatch_objective"):
        assert result.details[key] == pytest.approx(without.objective, rel=1e-6)
    assert result.details["regret"] > 1
    assert result.details["errors"]["voltage"]["element"] == "bus 2, scenario 2"


def test_validate_takes_uncertain_prices():
    case = tight(price=(10, 20))
    prices = {"uncertainty.uncertain": ["price"]}
    validation = acnet.validate(case, method="robust", models=["dc"], set=prices)
    assert validation.exact.objective == pytest.approx(robust(case, set=prices).objective, rel=1e-4)
    assert validation.models[0].objective == pytest.approx(100 + 1.2 * 200)
    assert validation.models[0].details["real_objective"] == pytest.approx(
        validation.exact.objective, rel=1e-4
    )
