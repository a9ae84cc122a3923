"""Repairs against values worked out on paper, against SCIP on a model of its own, and against optima."""

import json
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from meshed_cases import pglib, random_meshed
from model_cases import case_of, device, everything, gas_network, line, load, market, near
from radial_cases import FEATURES, random_study
from unbalanced_cases import feeder, with_buses

import acnet
from acnet.cli import main
from acnet.verify import check


def unit(name, price, **fields):
    return device("generator", name=name, **{"max_p_mw": 10, "cost": {"per_mwh": price}, **fields})


def powers(**mw):
    return {"generator": {name: {"p_mw": value} for name, value in mw.items()}}


def active_powers(result):
    kinds = (kind for kind, table in result.tables.items() if "p_mw" in table and "name" in table)
    return {
        k: result.tables[k][["name", "period", "p_mw"]] for k in kinds if k not in ("load", "shunt", "bus")
    }


def changes(result):
    return [(row["name"], row["quantity"], row["period"]) for row in result.details["moves"]]


def congested(**far):
    """A lossless line of 4 MVA brings the cheap unit's power to a load of 6 MW."""
    units = (
        unit("cheap", 10, min_q_mvar=-1, max_q_mvar=1),
        unit("far", 50, bus=1, **far),
        unit("dear", 90, bus=1),
    )
    return case_of(*units, load(6, bus=1), branches=[line("link", 0, 1, x_pu=1e-4, max_s_mva=4)])


def test_a_line_forces_a_shift_and_the_cheapest_unit_takes_it():
    result = acnet.repair(congested(), powers(cheap=6, far=0, dear=0))
    assert (result.status, result.verified, result.minimized) == ("optimal", True, "moved")
    assert (result.objective, result.cost) == near((4, 4 * 10 + 2 * 50), 1e-3)
    assert 0.999 * result.objective <= result.bound <= result.objective
    assert changes(result) == [("cheap", "p_mw", 1), ("far", "p_mw", 1)]
    assert {row["forced_by"] for row in result.details["moves"]} == {"max_s_mva of branch link"}
    saved = {row["element"]: row["saved_mwh"] for row in result.details["binding_limits"]}
    assert saved["branch link"] == near(2, 1e-3)
    assert (result.details["verdict"], result.details["verdict_proven"]) == ("needs_repair", True)


def test_what_a_plan_does_not_state_moves_for_nothing():
    result = acnet.repair(congested(), powers(far=0.5))
    assert (result.objective, changes(result)) == (0, [])
    assert result.cost == near(4 * 10 + 0.5 * 50 + 1.5 * 90, 1e-2)
    assert result.details["verdict"] == "holds_once_set"
    note = acnet.check(congested(), powers(far=0.5)).notes[-1]
    assert "output 0 MW at generator dear" in note and "`repair` would choose" in note


def test_decisions_are_kept_at_any_price_in_energy():
    """With the far unit on, only 2 MWh would have to move."""
    case = congested(committable=True, min_p_mw=1)
    result = acnet.repair(case, {"generator": {"cheap": {"p_mw": 6}, "far": {"on": 0}, "dear": {"p_mw": 0}}})
    assert (result.objective, result.details["changed_decisions"]) == (near(4, 1e-3), 0)


def test_the_fewest_decisions_change_where_there_is_no_repair_with_them():
    """One large unit serves the load, though the two small ones would be cheaper."""
    sizes = {"large": (10, 90), "small": (3, 10), "twin": (3, 10)}
    units = (unit(name, price, max_p_mw=mw, committable=True) for name, (mw, price) in sizes.items())
    result = acnet.repair(case_of(*units, load((0, 5))), {name: {"on": 0, "p_mw": 0} for name in sizes})
    assert (result.status, result.objective) == ("optimal", near(5))
    assert changes(result) == [("large", "on", 2), ("large", "p_mw", 2)]


def test_a_case_with_no_plan_has_no_repair():
    result = acnet.repair(case_of(unit("only", 10), load(11)), powers(only=10))
    assert result.status == "infeasible" and result.violations


def test_a_switching_with_a_loop_gets_one_more_operation():
    opened = (6, 8, 13, 31)
    plan = {"branch": {k: {"closed": k not in opened} for k in range(37)}}
    result = acnet.repair("feeder33", plan)
    assert (result.status, result.details["changed_decisions"]) == ("optimal", 1)
    assert (result.open_branches, result.loss_kw) == ([6, 8, 13, 31, 36], near(139.551, 1e-2))


@pytest.mark.parametrize("said", [{"p_mw": (-1, 1)}, {"charge_mw": (1, 0), "discharge_mw": (0, 1)}])
def test_a_store_that_a_plan_took_for_lossless(said):
    size = {"max_e_mwh": 5, "initial_e_mwh": 0, "max_charge_mw": 1, "max_discharge_mw": 1}
    case = case_of(market((10, 90)), load(2), device("battery", charge_efficiency=0.8, **size))
    result = acnet.repair(case, {"battery": {"battery": said}})
    assert result.objective == near(0.2) and "level of battery" in result.details["moves"][0]["forced_by"]
    assert acnet.repair(case, {"battery": {"battery": {"e_mwh": (1, 0)}}}).objective == near(0.25 + 0.2)


def test_levels_are_kept_or_named():
    size = {"max_e_mwh": 1, "initial_e_mwh": 0.5, "max_charge_mw": 1, "max_discharge_mw": 1}
    case = case_of(market((10, 90)), load(2), device("battery", **size))
    assert acnet.check(case, {"battery": {"battery": {"e_mwh": (0.9, 0.5)}}}).verified
    result = acnet.repair(case, {"battery": {"battery": {"e_mwh": (np.nan, 9)}}})
    assert (result.details["verdict"], result.details["moves"][0]["repaired"]) == ("needs_repair", near(1))


def test_a_source_that_holds_another_voltage_is_a_change():
    result = acnet.repair(sagging(), {"bus": {0: {"vm_pu": 1.05}}, "far": {"q_mvar": 1.5}})
    assert (result.details["verdict"], changes(result)) == ("needs_repair", [(0, "vm_pu", 1)])


def test_a_limit_is_blamed_only_in_its_own_period():
    case = case_of(market((50, 50), max_sell_mw=0.3), load(0.5), unit("own", 80, min_p_mw=0.2))
    causes = [row["forced_by"] for row in acnet.repair(case, powers(own=(0.19, 1))).details["moves"]]
    assert causes == ["min_p_mw of generator own", "the trading limit of market market"]


@pytest.mark.thorough
def test_taps_move_by_the_fewest_steps():
    case, taps = with_buses(feeder(2, 5, taps=range(-4, 5)), min_vm_pu=1.0), ("reg1", "reg2", "reg3")

    def plan(steps):
        return {"branch": {name: {"tap_position": step} for name, step in zip(taps, steps, strict=True)}}

    by_sum = sorted(product(range(-4, 5), repeat=3), key=sum)
    fewest = next(steps for steps in by_sum if not check(case, plan(steps), balance=True).violations)
    assert acnet.repair(case, plan([-4] * 3)).tables["branch"].tap_position.sum() == sum(fewest)


def test_shedding_that_a_plan_does_not_state_is_named():
    case = case_of(unit("only", 10), load(6, shed_price_per_mwh=1000))
    result = acnet.repair(case, powers(only=5))
    assert result.objective == 0 and any("sheds 1 MWh" in note for note in result.notes)
    served = acnet.repair(case, powers(only=5) | {"load": {"load": {"shed_mw": 0}}})
    assert (served.objective, changes(served)) == (near(1), [("only", "p_mw", 1)])


def sagging():
    """The far bus keeps its voltage only with reactive power of its own."""
    far = unit("far", 50, bus=1, min_q_mvar=-5, max_q_mvar=5)
    branches = [line("link", 0, 1, 0.01, 0.05)]
    return case_of(market(10), far, load(2, bus=1, q_mvar=1.5), branches=branches, band=(0.95, 1.05))


def test_a_stated_reactive_power_changes_no_more_than_it_must():
    result = acnet.repair(sagging(), {"far": {"p_mw": 0, "q_mvar": 0}})
    assert (result.objective, changes(result)) == (0, [("far", "q_mvar", 1)])
    assert result.tables["bus"].vm_pu.min() == near(0.95) and result.details["verdict"] == "needs_repair"


def test_each_plan_and_model_gets_its_verdict_and_its_regret(tmp_path, capsys):
    plans = {"open": {"p_mw": 0}, "idle": {"p_mw": 0, "q_mvar": 0}, "dear": {"p_mw": 1, "q_mvar": 1.5}}
    given = [(name, {"far": row}) for name, row in plans.items()]
    found = acnet.validate(sagging(), plan=given, models=["dc", "soc"], out=tmp_path)
    assert {one.model: one.details["verdict"] for one in found.models} == {
        "open": "holds_once_set",
        "idle": "needs_repair",
        "dear": "holds",
        "dc": "holds_once_set",
        "soc": "holds",
    }
    left_open, _, dear, *_ = found.models
    assert left_open.details["regret"] == near(0, 1e-3) and left_open.details["moved_mwh"] == 0
    assert dear.details["regret"] == near(dear.cost - found.exact.cost, 1e-2) and dear.details["regret"] > 39
    assert repr(acnet.read_result(tmp_path)) == repr(found)
    assert "holds once set" in (tmp_path / "comparison.tex").read_text(encoding="utf-8")


def test_a_plans_claims_are_compared_with_the_truth():
    plan = {"far": {"p_mw": 0, "q_mvar": 1.5}, "market": {"market": {"p_mw": 2}}}
    plan["bus"] = {1: {"vm_pu": 0.98, "price_per_mwh": 10}, 0: {"price_per_mwh": 10}}
    found = acnet.validate(sagging(), plan=plan)
    (own,), real = found.models, acnet.check(sagging(), {"far": plan["far"]})
    errors = own.details["errors"]
    assert (own.objective, own.details["real_objective"]) == near((20, real.cost))
    assert errors["voltage"]["max"] == near(0.98 - real.tables["bus"].vm_pu.min(), 1e-9)
    assert errors["price"]["max"] == near(found.exact.tables["bus"].price_per_mwh.max() - 10)


def test_a_compressor_that_a_model_leaves_open_is_no_fault_of_it():
    pressures = {"well": (30, 30), "head": (30, 60), "town": (35, 60)}
    station = acnet.Compressor(id=1, from_node="well", to_node="head", max_ratio=2)
    gas = gas_network(pressures, [("head", "town", 10)], compressors=(station,))
    plant = unit("plant", 1, gas_node="town", efficiency=0.5)
    case = case_of(plant, load(1), device("gas_supply", gas_node="well", price_per_m3=0.1), gas=gas)
    assert acnet.validate(case, models="dc").models[0].details["verdict"] == "holds_once_set"
    (move,) = acnet.repair(case, powers(plant=1) | {"compressor": {1: {"ratio": 1}}}).details["moves"]
    assert (move["quantity"], move["repaired"]) == ("ratio", near(np.hypot(35, 200 / 10) / 30))


def test_the_command_writes_the_moves_and_a_plan_that_passes_the_check(tmp_path, capsys):
    (tmp_path / "plan.csv").write_text("line,status\n32,closed\n6,closed\n", encoding="utf-8")
    out = tmp_path / "out"
    assert main(["repair", "feeder33", str(tmp_path / "plan.csv"), "--out", str(out), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["changed_decisions"] == 1
    assert "loop" in (out / "moves.csv").read_text(encoding="utf-8")
    assert "What the repair changes" in (out / "report.html").read_text(encoding="utf-8")
    assert acnet.check("feeder33", out).verified


def by_scip(case, plan):
    """The least energy moved, written by a user into the model and solved globally."""
    model = acnet.build_model(case)
    rows = [(kind, row) for kind, table in plan.items() for row in table.itertuples()]
    model.apart, model.sides = pyo.Var(range(len(rows)), bounds=(0, 1e3)), pyo.ConstraintList()
    for k, (kind, row) in enumerate(rows):
        key = row.name, row.period
        if kind == "battery":
            p = model.battery_discharge_mw[key] - model.battery_charge_mw[key]
        else:
            p = model.component(f"{kind}_p_mw")[key]
        model.sides.add(model.apart[k] >= p - row.p_mw)
        model.sides.add(model.apart[k] >= row.p_mw - p)
    model.objective.expr = case.period_h * sum(model.apart.values())
    return acnet.solve(model, solver="scip", warm_start=False, gap=1e-4, time_limit=60)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("meshed", [False, True])
def test_a_repair_equals_a_global_solve_and_is_no_farther_than_the_optimum(seed, meshed):
    case = random_study(
        seed, ("battery", "turbine", "voltage limits"), "none", periods=2 - meshed, buses=4, ties=1
    )
    if meshed:
        case = case.replace(
            grid=case.grid.replace(branches=[b.replace(closed=True) for b in case.grid.branches])
        )
    optimum, rng = active_powers(acnet.solve(case)), np.random.default_rng(seed)
    plan = {k: t.assign(p_mw=t.p_mw * rng.uniform(0.6, 1.1, len(t))) for k, t in optimum.items()}
    plan["market"]["p_mw"] = optimum["market"].p_mw - 0.3
    result, best = acnet.repair(case, plan, gap=1e-4), by_scip(case, plan)
    assert result.verified and best.status == "optimal"
    assert result.bound <= best.objective + 1e-5 and result.objective == pytest.approx(best.objective, 1e-3)
    apart = sum((plan[kind].p_mw - optimum[kind].p_mw).abs().sum() for kind in plan)
    assert result.objective <= case.period_h * apart + 1e-6


CASES = {
    "pglib": lambda: pglib("14_ieee"),
    "unbalanced": lambda: with_buses(feeder(2, inverters=3, taps=range(-2, 3)), min_vm_pu=0.98),
    "meshed": lambda: random_meshed(1),
    "radial": lambda: random_study(0, FEATURES[:6], "none"),
}
LONG = {"everything": everything, "hub21": lambda: "hub21", "case300": lambda: pglib("300_ieee")}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=pytest.mark.thorough) for name in LONG)])
def test_the_active_powers_of_an_optimum_need_no_move(name):
    case = (CASES | LONG)[name]()
    optimum = acnet.solve(case, bound=False)
    result = acnet.repair(case, active_powers(optimum))
    assert (result.status, result.objective, result.verified, changes(result)) == ("optimal", 0, True, [])
    assert result.cost == pytest.approx(optimum.cost, rel=2e-3, abs=1e-6)
    assert result.details["verdict"] != "needs_repair"


def test_a_result_is_a_plan_without_what_its_model_left_open():
    assert changes(acnet.repair(sagging(), acnet.solve(sagging()))) == []
    assert "q_mvar" not in [
        row[1] for row in changes(acnet.repair(sagging(), acnet.solve(sagging(), model="dc")))
    ]
    with pytest.raises(acnet.InputError, match="states nothing"):
        acnet.repair(sagging(), {})


@pytest.mark.parametrize("periods", [1, 3])
def test_a_repair_has_a_figure_of_its_moves_and_captions_that_say_so(periods, tmp_path):
    case = congested().replace(periods=periods)
    result = acnet.repair(
        case, powers(cheap=[6, 3, 3][:periods], far=[0, 3, 3][:periods], dear=[0] * periods)
    )
    drawn = result.figures()["repair"].data
    for name, values in (("Planned", [0, 6]), ("Repaired", [2, 4])):
        found = [x for one in drawn if one.name == name for x in (one.x if periods == 1 else one.y)]
        assert sorted(found) == near(values, 1e-3)
    if periods == 1:
        captions = result.save_figures(tmp_path, "svg")[-1].read_text()
        assert "the repaired plan's figures. The given plan needs repair." in captions
        assert "The repair moves 4.0" in captions
        assert (tmp_path / "repair.svg").exists()
