"""The two-stage stochastic method against figures worked out on paper, and against enumeration."""

import json
from itertools import product

import numpy as np
import pytest

import acnet
from acnet.algorithms import strategy
from acnet.algorithms.stochastic.program import StochasticProgram, extensive_form
from acnet.case.case import Case
from acnet.case.devices import Cost, Generator, Load, Market, Wind
from acnet.case.grid import Branch, Bus, Grid, Source, Switching
from acnet.case.uncertainty import Uncertainty
from acnet.errors import InputError
from acnet.io.stored import read_result, to_text
from acnet.options import Options
from acnet.studies.study import start
from acnet.verify import check

ONE_BUS = Grid(buses=(Bus(id=1),), sources=(Source(bus=1),))
THREE_LOADS = [
    {"scenario": name, "probability": probability, "load": load}
    for name, probability, load in (("low", 0.6, 0.1), ("middle", 0.3, 0.4), ("high", 0.1, 1.0))
]
SAMPLED = {"distributions": {"load": {"std": 0.3}}, "samples": 50, "scenarios": 3, "test_scenarios": 3}


def solve(case, scheduler="serial", **options):
    return acnet.solve(case, method="stochastic", scheduler=scheduler, time_limit=120, **options)


def whole_model(case, **options):
    run = start("solve", case, Options(**options))
    return extensive_form(run, StochasticProgram.of(run))


def town(unit=None, market=None, p_mw=100.0, periods=1, **keys):
    """At a load of L MW an hour costs 50 L from the market, or 1000 + 20 L with the unit on."""
    unit = {"cost": Cost(per_h=1000, per_mwh=20), **(unit or {})}
    devices = (
        Load(name="town", bus=1, p_mw=p_mw),
        Generator(name="unit", bus=1, max_p_mw=100, committable=True, **unit),
        Market(name="grid", bus=1, **{"buy_price_per_mwh": 50, **(market or {})}),
    )
    return Case(grid=ONE_BUS, periods=periods, devices=devices, uncertainty=Uncertainty(**keys))


def costs(result):
    return [row["cost"] for row in result.details["scenarios"]]


def test_without_risk_aversion_the_unit_stays_off():
    result = solve(town(scenario_table=THREE_LOADS, cvar_level=0.8))
    assert (result.status, result.verified) == ("optimal", True)
    assert costs(result) == pytest.approx([500, 2000, 5000])
    assert result.objective == pytest.approx(1400)
    assert (result.details["var"], result.details["cvar"]) == pytest.approx((2000, (5000 + 2000) / 2))
    assert result.details["vss"]["value"] == pytest.approx(0)
    assert result.details["evpi"]["value"] == pytest.approx(0.3 * 200 + 0.1 * 2000)


def test_cvar_with_unequal_probabilities_turns_the_unit_on():
    result = solve(town(scenario_table=THREE_LOADS, cvar_level=0.8, cvar_weight=0.5))
    expected, cvar = 0.6 * 1200 + 0.3 * 1800 + 0.1 * 3000, (0.1 * 3000 + 0.1 * 1800) / 0.2
    assert result.details["commitment"] == [{"kind": "generator", "name": "unit", "period": 1, "on": 1}]
    assert (result.cost, result.details["cvar"]) == pytest.approx((expected, cvar))
    assert (result.objective, result.bound) == pytest.approx((expected + 0.5 * cvar,) * 2)
    for name, value in (("vss", 1400 + 0.5 * 3500 - 2760), ("evpi", 0.6 * 700)):
        assert [result.details[name][key] for key in ("low", "value", "high")] == pytest.approx([value] * 3)
    assert "390.000 $ over committing for the mean scenario (exact)" in repr(result)
    assert result.tables["scenarios"].name.tolist() == ["low", "middle", "high"]


def cost_by_merit_order(on, load, price):
    """Of `town` with a least output of 20 MW, a start cost of 400 and sales at the market's price."""
    output = on * np.where(price > 20, 100, 20)
    return (1000 * on + 20 * output + price * (load - output)).sum(axis=1) + 400 * (
        np.diff([0, *on]) > 0
    ).sum()


@pytest.mark.parametrize("seed", range(4))
def test_the_search_and_the_extensive_form_equal_enumeration(seed):
    generator = np.random.default_rng(seed)
    load, price = generator.uniform(0.2, 1.2, (2, 4, 3))
    counts, weight = generator.multinomial(16, np.ones(4) / 4) + 1, generator.uniform(0.2, 2)
    rows = [
        {
            "scenario": k,
            "period": t + 1,
            "probability": counts[k] / 20,
            "load": load[k, t],
            "price": price[k, t],
        }
        for k, t in product(range(4), range(3))
    ]
    unit, market = {"min_p_mw": 20, "start_cost": 400}, {"max_sell_mw": 100}
    case = town(
        unit, market, periods=3, scenario_table=rows, cvar_weight=weight, cvar_level=0.65, assess=False
    )

    def objective(on):
        outcomes = np.sort(np.repeat(cost_by_merit_order(np.array(on), 100 * load, 50 * price), counts))
        return outcomes.mean() + weight * outcomes[13:].mean()

    least = min(map(objective, product((0, 1), repeat=3)))
    result = solve(case, gap=1e-6)
    assert (result.objective, result.bound) == pytest.approx((least, least), rel=1e-5)
    assert "vss" not in result.details
    problem = whole_model(case, gap=1e-6)
    strategy.solve(problem, strategy.GENERAL_SEARCH)
    assert problem.target.value(problem.x) == pytest.approx(least, rel=1e-5)
    assert StochasticProgram.of(problem.run).probabilities == pytest.approx(counts / 20)


def test_a_unit_that_is_on_at_the_start_pays_no_start():
    unit = {"initial_on": True, "initial_h": 1, "min_up_h": 3, "initial_mw": 30, "start_cost": 9999}
    result = solve(town(unit, periods=2, scenario_table=THREE_LOADS))
    assert (result.status, result.verified) == ("optimal", True)
    assert costs(result) == pytest.approx([2400, 3600, 6000])


def test_cvar_with_all_costs_zero():
    case = town({"cost": Cost(), "initial_on": True}, {"buy_price_per_mwh": 0}, cvar_weight=1, **SAMPLED)
    result = solve(case)
    assert (result.status, result.verified, result.objective, result.details["cvar"]) == (
        "optimal",
        True,
        0,
        0,
    )
    whole = strategy.solve(whole_model(case))
    assert (whole.objective, whole.gap) == (0, 0)


def test_the_mean_scenarios_commitment_can_fail():
    result = solve(town(market={"max_buy_mw": 50}, scenario_table=THREE_LOADS))
    assert result.objective == pytest.approx(1560)
    assert (result.details["vss"]["value"], result.details["vss"]["infeasible_scenarios"]) == (None, 1)


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"p_mw": 200.0}, "No plan can serve scenario 3."),
        ({"unit": {"min_p_mw": 30}}, "No one commitment can serve all scenarios."),
    ],
)
def test_infeasibility_is_proven_and_explained(changes, note):
    result = solve(town(market={"max_buy_mw": 50}, scenario_table=THREE_LOADS, **changes))
    assert (result.status, result.objective, result.bound) == ("infeasible", None, None)
    assert note in repr(result)


def test_the_out_of_sample_test_holds_the_commitment():
    fresh = {"distributions": {"load": {"kind": "uniform", "within": 0.2}}, "test_scenarios": 4}
    result = solve(town(scenario_table=THREE_LOADS, **fresh))  # off, though on would cost at most 4,000 here
    tested, summary = (
        [row["cost"] for row in result.details["test_scenarios"]],
        result.details["out_of_sample"],
    )
    assert len(set(tested)) == summary["solved"] == 4
    assert min(tested) > 4000 and summary["worst"] == max(tested) < 6000
    assert summary["standard_error"] == pytest.approx(np.std(tested, ddof=1) / 2)
    short = solve(town(market={"max_buy_mw": 70}, scenario_table=[{"scenario": 1, "load": 0.1}], **fresh))
    assert (short.details["out_of_sample"]["infeasible"], short.details["out_of_sample"]["mean"]) == (4, None)


def ring(wind, **more):
    """With wind at bus 3 it pays to feed bus 2 from there, and without it from the source."""
    ends = ((1, 2), (2, 3), (1, 3))
    branches = tuple(
        Branch(id=k, from_bus=a, to_bus=b, r_pu=0.02, x_pu=0.02, switchable=True, closed=k != 1)
        for k, (a, b) in enumerate(ends)
    )
    devices = (
        Market(name="grid", bus=1, buy_price_per_mwh=50, max_sell_mw=10),
        Load(name="two", bus=2, p_mw=0.6),
        Load(name="three", bus=3, p_mw=0.4),
        Wind(name="wind", bus=3, available_mw=wind, curtailable=False),
    )
    grid = Grid(buses=tuple(Bus(id=k) for k in (1, 2, 3)), branches=branches, sources=(Source(bus=1),))
    return Case(grid=grid, devices=devices, switching=Switching(), **more)


@pytest.mark.parametrize("first", [False, True])
def test_switching_in_either_stage_equals_enumeration(first):
    def loss(wind, opened):
        plan = {"branch": {k: {"closed": np.array([k != opened])} for k in range(3)}}
        plan["wind"] = {"wind": {"p_mw": np.array([wind])}}
        return 1e3 * check(ring(wind), plan, balance=True).loss_mw[0]

    losses, shares = (
        np.array([[loss(wind, k) for k in range(3)] for wind in (0.0, 1.0)]),
        np.array([0.3, 0.7]),
    )
    together, apart = (shares @ losses).min(), shares @ losses.min(axis=1)
    assert apart < 0.9 * together
    rows = [{"scenario": k, "probability": shares[k], "wind": k} for k in range(2)]
    result = solve(
        ring(1.0, uncertainty=Uncertainty(scenario_table=rows, switching_first=first)), objective="loss"
    )
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(together if first else apart, rel=1e-4)
    assert result.details["evpi"]["value"] == pytest.approx(first * (together - apart), abs=1e-3)
    assert ("over 2 scenarios" in repr(result)) != first


@pytest.mark.slow
def test_one_seed_gives_one_result_on_every_scheduler():
    distributed = pytest.importorskip("distributed")
    case = town(p_mw=(30.0, 36.0), periods=2, cvar_weight=0.2, **SAMPLED)

    def figures(scheduler, seed=7):
        result = solve(case, scheduler, seed=seed)
        return (
            result.objective,
            result.bound,
            result.details,
            [(s.detail, s.objective) for s in result.stages],
        )

    serial = figures("serial")
    assert figures(None) == serial != figures("serial", seed=8)
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        assert figures(cluster.scheduler_address) == serial


def test_defaults_are_stated_and_a_result_can_be_stored(tmp_path):
    result = solve(town(scenarios=2, test_scenarios=0))
    assert "assumed: load normal with std 0.05, price normal with std 0.1." in result.notes[0]
    assert result.details["sampling"]["samples"] == 1000
    (tmp_path / "result.json").write_text(to_text(result))
    assert read_result(tmp_path).to_dict() == json.loads(json.dumps(result.to_dict()))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"distributions": {"wind": {"std": 0.1}}}, "needs uncertainty.distributions"),
        ({"samples": 10**9}, "uncertainty.samples: has 1,000,000,000 scenarios; the limit is 10,000"),
        ({"periods": 100_000}, "the case is too large"),
    ],
)
def test_what_cannot_be_sampled_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        solve(town(**keys))


def test_an_approximation_is_solved_but_gives_no_bound():
    result = solve(town(scenario_table=THREE_LOADS, cvar_level=0.8, cvar_weight=0.5), model="copperplate")
    assert (result.status, result.objective, result.bound) == ("optimal", pytest.approx(2760), None)


def test_without_a_bound_the_figures_claim_no_range():
    result = solve(town(scenario_table=THREE_LOADS), bound=False)
    assert (result.status, result.objective, result.bound) == ("feasible", pytest.approx(1400), None)
    assert result.details["evpi"]["high"] is None


def test_the_time_limit_leaves_a_result_with_its_scenarios():
    result = acnet.solve(town(**SAMPLED), method="stochastic", scheduler="serial", time_limit=1e-9)
    assert (result.status, result.details["cvar"], len(result.details["scenarios"])) == ("unknown", None, 3)
    assert "3 of 50 Monte Carlo samples" in repr(result)
