import math
from itertools import pairwise, product

import numpy as np
import pytest
from robust_cases import enumerated, feeder, one_bus, plant_cost, random_plant, vertices
from scipy.optimize import linprog

import acnet
from acnet.algorithms.robust import generation
from acnet.algorithms.robust.schedules import CostTable
from acnet.algorithms.robust.stages import Simplex, TwoStage
from acnet.algorithms.robust.subproblem import Subproblem, dual_of
from acnet.case.devices import Boiler, Chp, DemandResponse, Generator, HeatLoad, Load, Market, Pv, Wind
from acnet.errors import InputError
from acnet.io.stored import read_result, to_text
from acnet.solvers.program import Program


def robust(case, **options):
    return acnet.solve(case, method="robust", **{"gap": 1e-6, **options})


def factors(result, quantity):
    return [row[quantity] for row in result.details["worst_case"]]


def states(result, name):
    return [row["on"] for row in result.details["dispatch"] if row["name"] == name]


def assert_bounds_enclose(result, optimum):
    rows = result.details["iterations"]
    lowers, uppers = [row["lower"] for row in rows], [row["upper"] or math.inf for row in rows]
    slack = 1e-6 * abs(optimum)
    assert all(low - slack <= optimum <= high + slack for low, high in zip(lowers, uppers, strict=True))
    assert all(a <= b + slack for a, b in pairwise(lowers)) and all(a >= b for a, b in pairwise(uppers))


SETS = [
    {"uncertain": ("load",), "budget": 1},
    {"uncertain": ("load",), "budget": 1.5},
    {"uncertain": ("load", "wind"), "budget": 1, "budget_of": {"wind": 2}},
    {"uncertain": ("load", "wind"), "budget": 3, "budget_of": {"wind": 0.5}},
    {"uncertain": ("load", "wind", "price"), "budget": 1},
]


@pytest.mark.parametrize("seed", range(10))
def test_equals_enumeration_of_the_vertices(seed):
    case = random_plant(seed, error=0.25, **SETS[seed % len(SETS)])
    result, optimum = robust(case), enumerated(case)
    if optimum == math.inf:
        assert (result.status, result.objective, result.verified) == ("infeasible", None, False)
        return
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(optimum, rel=2e-6)
    assert result.cost == pytest.approx(optimum, rel=2e-6)  # one bus has no loss
    assert_bounds_enclose(result, optimum)


@pytest.mark.parametrize("patience", [1, 10])
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_search_of_a_large_set_is_within_the_gap(seed, patience, monkeypatch):
    monkeypatch.setattr(generation, "_FEW", 0)
    monkeypatch.setattr(generation, "_PATIENCE", patience)
    case = random_plant(seed, uncertain=("load",), budget=2, error=0.2)
    result, optimum = robust(case, gap=1e-3), enumerated(case)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    assert_bounds_enclose(result, optimum)


@pytest.mark.parametrize("seed", [1, 3, 8, 127])
@pytest.mark.slow
def test_the_dual_search_alone_equals_enumeration(seed, monkeypatch):
    def no_schedule(self, gap):
        shape = 3, len(self.patterns)
        self.tables.append(CostTable(np.zeros(shape), np.ones(shape)))

    monkeypatch.setattr(Subproblem, "tighten", no_schedule)
    monkeypatch.setattr(Subproblem, "violated_cuts", lambda self: [])
    monkeypatch.setattr(Subproblem, "climb", lambda self, starts: [self._dispatch(u) for u in starts])
    case = random_plant(seed, uncertain=("load",), budget=1.5, error=0.3)
    assert (robust(case).objective or math.inf) == pytest.approx(enumerated(case), rel=2e-6)


def test_an_interruption_keeps_the_commitment_that_was_vouched_for(monkeypatch):
    master = TwoStage.master

    def only_once(self, realizations, *cuts):
        if len(realizations) > 1:
            raise KeyboardInterrupt
        return master(self, realizations, *cuts)

    monkeypatch.setattr(TwoStage, "master", only_once)
    market, load = Market(name="grid", bus=1, buy_price_per_mwh=10), Load(name="load", bus=1, p_mw=10)
    result = robust(one_bus(2, market, load, uncertain=("load",), budget=1, error=0.2))
    assert (result.status, result.objective) == ("feasible", pytest.approx(220))
    assert result.details["iterations"][-1]["lower"] == pytest.approx(200)
    assert "Interrupted" in repr(result)


def test_the_worst_case_can_be_too_little_load():
    # The unit cannot go below 9 MW, and getting rid of power costs 100 a MWh.
    unit = Generator(name="unit", bus=1, min_p_mw=9, max_p_mw=20, cost={"per_mwh": 10})
    market = Market(name="grid", bus=1, buy_price_per_mwh=50, sell_price_per_mwh=-100, max_sell_mw=9)
    load = Load(name="load", bus=1, p_mw=(10, 15))
    case = one_bus(2, unit, market, load, uncertain=("load",), budget=1, error=0.3)
    result = robust(case)
    assert factors(result, "load") == pytest.approx([0.7, 1.0])
    assert result.objective == pytest.approx(90 + 2 * 100 + 150)
    each = (acnet.solve(case.scaled("load", 1 + 0.3 * u), model="lindistflow") for u in vertices(2, 1))
    assert result.objective == pytest.approx(max(one.objective for one in each))


def test_a_realization_with_no_dispatch_changes_the_commitment():
    # The CHP unit is cheap, but makes at least 4 MW of heat, which cannot be dumped.
    chp = Chp(
        name="chp", bus=1, committable=True, heat_to_power=1, min_p_mw=4, max_p_mw=9, cost={"per_mwh": 20}
    )
    boiler, heat = (
        Boiler(name="boiler", max_heat_mw=9, cost={"per_mwh": 30}),
        HeatLoad(name="heat", heat_mw=(4.5, 6)),
    )
    market = Market(name="grid", bus=1, buy_price_per_mwh=10, max_sell_mw=9)
    case = one_bus(2, chp, boiler, heat, market, uncertain=("heat",), budget=1, error=0.2)
    assert states(robust(case, set={"uncertainty.budget": 0}), "chp") == [1, 1]
    result = robust(case)
    assert states(result, "chp") == [0, 1]
    assert result.objective == pytest.approx(1.2 * 4.5 * 30 + 6 * 10)
    assert result.details["iterations"][0]["upper"] is None
    assert "no dispatch" in [stage.outcome for stage in result.stages]


def test_an_error_that_no_commitment_can_serve():
    market, load = (
        Market(name="grid", bus=1, buy_price_per_mwh=10, max_buy_mw=11),
        Load(name="load", bus=1, p_mw=10),
    )
    result = robust(one_bus(2, market, load, budget=1, error=0.2))
    assert (result.status, result.objective) == ("infeasible", None)
    assert "No commitment serves every realization" in repr(result)


@pytest.mark.parametrize(("quantities", "model"), [(("load",), "taylor"), (("wind", "pv"), "lindistflow")])
def test_all_that_scales_with_a_forecast_follows_it(quantities, model):
    case = feeder(
        Market(name="grid", bus=1, buy_price_per_mwh=(20, 95), max_buy_mw=9),
        Load(name="load", bus=2, p_mw=(2, 9), q_mvar=(1, 5), shed_price_per_mwh=90),
        DemandResponse(name="shift", load="load", share=0.1),
        Wind(name="wind", bus=2, available_mw=(3, 0), curtailment_cost_per_mwh=70),
        Pv(name="pv", bus=2, available_mw=0.5, curtailable=False),
        min_vm_pu=0.97, uncertain=quantities, budget=1, error=0.3,
    )  # fmt: skip
    costs = []
    for deviations in product(vertices(2, 1), repeat=len(quantities)):
        one = case
        for quantity, u in zip(quantities, deviations, strict=True):
            one = one.scaled(quantity, 1 + 0.3 * u)
        costs.append(acnet.solve(one, model=model).objective)
    result = robust(case, model=model)
    assert result.objective == pytest.approx(max(costs), rel=1e-6)
    assert (result.model, result.verified) == (model, True)


@pytest.mark.slow
def test_cost_never_falls_as_budget_or_error_grows():
    case = random_plant(1, uncertain=("load", "wind"))
    costs = np.array(
        [
            [
                robust(case, set={"uncertainty.budget": b, "uncertainty.error": e}).objective
                for b in (0, 0.5, 2, 3)
            ]
            for e in (0.05, 0.1)
        ]
    )
    assert np.diff(costs, axis=0).min() > -1e-4 and np.diff(costs, axis=1).min() > 0
    assert costs[:, 0] == pytest.approx(acnet.solve(case, model="lindistflow", gap=1e-6).objective)


@pytest.mark.slow
def test_hub21_closes_its_bounds_and_holds_under_the_exact_physics():
    result = acnet.solve("hub21", method="robust", gap=0.005)
    last = result.details["iterations"][-1]
    assert (result.status, result.verified) == ("optimal", True)
    assert 0 <= last["upper"] - last["lower"] <= 0.005 * last["upper"]
    for quantity in ("load", "heat", "wind"):
        assert np.abs(np.subtract(factors(result, quantity), 1)).sum() == pytest.approx(12 * 0.2)
    assert 1 < result.cost / result.objective < 1.03  # the losses that the linear model leaves out


def test_the_reported_commitment_keeps_its_guarantee_inside_the_set():
    case = random_plant(3, uncertain=("load", "wind"), budget=1.5, error=0.2)
    result, rng = robust(case), np.random.default_rng(0)
    table = result.tables["commitment"].sort_values("period")
    on, charging = (
        table[table["decision"] == name]["value"].tolist() for name in ("generator_on", "battery_mode")
    )
    corners = np.array(list(vertices(3, 1.5)))
    for load, wind in 1 + 0.2 * rng.dirichlet(np.full(len(corners), 0.1), (30, 2)) @ corners:
        assert plant_cost(case, on, charging, load, wind, np.ones((1, 3))) <= result.objective + 1e-6


def test_a_stored_result_reads_back(tmp_path):
    result = robust(random_plant(1, budget=1, error=0.1))
    (tmp_path / "result.json").write_text(to_text(result))
    again = read_result(tmp_path)
    assert repr(again) == repr(result)
    assert {"iterations", "worst_case", "dispatch"} <= set(again.tables)


@pytest.mark.parametrize("seed", range(5))
def test_the_generated_dual_has_the_primal_optimum(seed):
    rng = np.random.default_rng(seed)
    matrix, inside, cost = rng.normal(size=(6, 7)), rng.uniform(-1, 1, 7), rng.normal(size=7)
    at = matrix @ inside
    low, high = at - [0, 0, 1, 1, np.inf, 2], at + np.array([0, 0, 1, np.inf, 1, 2])
    primal = Program.over(np.full(7, -2.0), np.full(7, 3.0), cost * (np.arange(7) > 1)).with_rows(
        matrix, low, high
    )
    dual, slopes = dual_of(primal, np.arange(2))
    simplex = Simplex(dual, lambda: 10.0)
    simplex.set_cost(goal := dual.cost - inside[:2] @ slopes)
    rows, limits = np.vstack([matrix, -matrix]), np.append(high, -low)
    bounds = [*((v, v) for v in inside[:2]), *[(-2, 3)] * 5]
    reference = linprog(primal.cost, rows[np.isfinite(limits)], limits[np.isfinite(limits)], bounds=bounds)
    assert -goal @ simplex.solve() == pytest.approx(reference.fun)


@pytest.mark.parametrize(
    ("share", "options", "message"),
    [
        (0.5, {}, "the uncertain load town"),
        (0.0, {"model": "soc"}, "the model soc"),
        (0.0, {"solver": "ipopt"}, "--solver ipopt"),
    ],
)
def test_refuses_by_name(share, options, message):
    market, load = (
        Market(name="grid", bus=1, buy_price_per_mwh=10),
        Load(name="town", bus=2, p_mw=1, const_z_p_share=share),
    )
    with pytest.raises(InputError, match=message):
        robust(feeder(market, load, budget=1, error=0.1), **options)
