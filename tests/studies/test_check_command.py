import json
import subprocess
import sys

import pytest
from derived_cases import three_buses

import acnet
from acnet.case.devices import Battery, Generator
from acnet.case.uncertainty import Uncertainty
from acnet.cli import main


def checked(capsys, *arguments):
    status = main(["check", *map(str, arguments), "--json"])
    return status, json.loads(capsys.readouterr().out)


def test_a_case_is_checked_as_it_stands_without_pyomo():
    code = "import acnet, sys; print(acnet.check('feeder33').loss_kw, 'pyomo' in sys.modules)"
    loss, imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert (float(loss), imported) == (pytest.approx(202.677, abs=1e-3), "False")


@pytest.mark.parametrize("ids", [["6,8,13,31,36"], ["6 8 13 31 36"], ["6", "8,", "13", "31", "--open", "36"]])
def test_the_best_known_switching_is_feasible(capsys, ids):
    status, result = checked(capsys, "feeder33", "--open", *ids)
    assert (status, result["status"], result["bound"]) == (0, "feasible", None)
    assert result["loss_kw"] == pytest.approx(139.551, abs=1e-3)
    assert result["open_branches"] == [6, 8, 13, 31, 36]


@pytest.mark.parametrize(
    ("ids", "kind", "words"),
    [
        ("32,33,34,35", "loop", "2, 3, 4, 21, 22, 23, 24, 25, 26, 27, 36"),
        ("16,32,33,34,35,36", "island", "bus 17"),
    ],
)
def test_a_loop_or_an_island_is_named(capsys, ids, kind, words):
    status, result = checked(capsys, "feeder33", "--open", ids)
    assert (status, result["status"], [v["kind"] for v in result["violations"]]) == (1, "unknown", [kind])
    assert words in result["violations"][0]["message"]


def test_switch_states_in_a_table_are_held_to_radiality(tmp_path):
    (tmp_path / "plan.csv").write_text("branch,closed\n36,1\n")
    assert [v.kind for v in acnet.check("feeder33", tmp_path / "plan.csv").violations] == ["loop"]


def test_bad_arguments_are_refused(capsys):
    assert main(["check", "feeder33", "--open", "6,99"]) == 2
    assert "no branch '99'" in capsys.readouterr().err
    assert main(["check", "feeder33", "missing.csv"]) == 2
    with pytest.raises(acnet.InputError, match="solves nothing"):
        acnet.check("feeder33", model="dc")


def day(**uncertainty):
    base = three_buses(min_vm_pu=0.89, max_s_mva=1.4)
    unit = Generator(
        name="unit", bus=1, committable=True, min_p_mw=0.1, max_p_mw=0.5, min_up_h=2, initial_on=False,
        ramp_up_mw_per_h=0.2, cost={"per_mwh": 90},
    )  # fmt: skip
    store = Battery(
        name="store",
        bus=2,
        max_e_mwh=0.2,
        max_charge_mw=0.2,
        max_discharge_mw=0.2,
        final="free",
        initial_e_mwh=0.1,
    )
    devices = (*base.devices, unit, store)
    return base.replace(periods=3, devices=devices, uncertainty=Uncertainty(**uncertainty))


@pytest.mark.parametrize(
    ("unit", "store", "fault"),
    [
        ((0.1, 0.2, 0.2), (0, 0, 0), None),
        ((0.1, 0.4, 0.4), (0, 0, 0), ("generator unit", 2, 0.3)),
        ((0.1, 0.0, 0.0), (0, 0, 0), ("generator unit", 2, 1.0)),
        ((0.4, 0.5, 0.6), (0, 0, 0), ("generator unit", 3, 0.6)),
        ((0.1, 0.2, 0.2), (0, 0, 0.15), ("battery store", 3, -0.05)),
    ],
)
def test_one_planted_fault_gives_one_violation(tmp_path, unit, store, fault):
    rows = "".join(f"{t + 1},unit,{unit[t]}\n{t + 1},store,{store[t]}\n" for t in range(3))
    (tmp_path / "plan.csv").write_text(f"period,name,p_mw\n{rows}")
    found = [
        (v.element, v.period, round(v.value, 6)) for v in acnet.check(day(), tmp_path / "plan.csv").violations
    ]
    assert found == ([fault] if fault else [])


def test_the_source_takes_up_a_lossless_plans_loss_and_says_so():
    result = acnet.check(three_buses(), {"market": {"grid": {"p_mw": 0.74}}})
    assert result.verified and result.cost == pytest.approx(80)
    assert any("0.06 MW more" in note for note in result.notes)


def test_a_stored_result_passes_until_it_or_the_case_is_changed(tmp_path):
    solved = acnet.solve(day(), out=tmp_path)
    again = acnet.check(day(), tmp_path)
    assert again.verified and again.objective == pytest.approx(solved.objective)
    assert "balance" in {v.kind for v in acnet.check(day(), tmp_path, scale={"load": 1.01}).violations}
    table = solved.tables["generator"].assign(p_mw=0.7)
    table.to_csv(tmp_path / "generator.csv", index=False)
    assert {v.element for v in acnet.check(day(), tmp_path).violations} == {"generator unit"}


def test_a_plan_for_a_scaled_case_says_so():
    result = acnet.check(three_buses(), acnet.solve(three_buses(), scale={"load": 0.5}))
    assert not result.verified and "made with --scale load=0.5" in str(result)


def test_every_scenario_of_a_stored_result_is_checked(tmp_path):
    case = day(samples=2, scenarios=2, assess=False, distributions={"load": {"kind": "normal", "std": 0.02}})
    solved = acnet.solve(case, method="stochastic", out=tmp_path, scheduler="serial", bound=False)
    again = acnet.check(case, tmp_path)
    assert again.verified and again.cost == pytest.approx(solved.cost)
    stricter = acnet.check(case, tmp_path, set={"grid.min_vm_pu": 0.97})
    assert {v.scenario for v in stricter.violations} == {1, 2}


STUDIES = {
    "an outage": lambda **out: acnet.reconfigure("feeder33", outage=[6], **out),
    "an outage that leaves load unserved": lambda **out: acnet.reconfigure("feeder33", outage=[0], **out),
    "a ranking": lambda **out: acnet.reconfigure("feeder33", best=2, **out),
    "a sweep": lambda **out: acnet.sweep("feeder33", scale={"load": [0.5, 0.8]}, scheduler="serial", **out),
    "a validation": lambda **out: acnet.validate("feeder33", models="dc", **out),
    "a check": lambda **out: acnet.check("feeder33", open=[6, 8, 13, 31, 36], **out),
}


@pytest.mark.parametrize("study", STUDIES)
def test_every_result_that_is_written_passes(study, tmp_path):
    result = STUDIES[study](out=tmp_path)
    again = acnet.check("feeder33", tmp_path)
    assert again.verified and acnet.check("feeder33", result).verified
    if isinstance(result, acnet.Result):
        assert again.objective == pytest.approx(result.objective)
