"""The studies on unbalanced grids with local rules acting, against the OpenDSS engine."""

import numpy as np
import pytest

import acnet
from acnet.case.horizon import in_periods
from acnet.io.stored import read_result
from acnet.verify import check
from tests.support.opendss_controls import CONVERGED, JUMPER, RULES, Acting, differences, feeder, replayed

pytest.importorskip("dss")
ACTING = {"grid.controllers": True}
SWITCHES = ("tie", "cd", "rc")
TIE = "\nNew Line.tie bus1=s bus2=d linecode=oh length=7\nOpen Line.tie 1" + "".join(
    f"\nNew SwtControl.{name} switchedobj=line.{name}" for name in SWITCHES
)


def case_file(folder, grid, rest=""):
    (file := folder / "case.yaml").write_text(f"format: 1\ngrid: {{file: Master.dss, {grid}}}\n{rest}")
    return file


def live_pu(step):
    return [pu for node, v in step.volts.items() if node[0] in "abrcd" and (pu := abs(v) / 7199.558) > 0.1]


def test_the_best_topology_is_the_engines_with_its_controls_acting(tmp_path):
    path = feeder(tmp_path, RULES["all together"] + TIE)
    losses = {
        name: Acting(path).solve("close line.tie 1", f"open line.{name} 1", f"open line.{name} 2").loss_kw
        for name in SWITCHES
    }
    result = acnet.reconfigure(path, set=ACTING, out=tmp_path / "best")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(min(losses.values()), rel=1e-4)
    held, free = replayed(path, tmp_path / "best" / "plan.dss")
    assert held.loss_kw == pytest.approx(result.objective, rel=1e-5)
    assert (held.ratios, held.steps) == (free.ratios, free.steps)
    assert held.ratios != Acting(path).solve().ratios
    assert read_result(tmp_path / "best" / "result.json")._case == result._case


def test_branch_exchange_finds_the_same_topology(tmp_path, monkeypatch):
    case = acnet.read_case(feeder(tmp_path, RULES["regulators by phase"] + TIE), set=ACTING)
    proven = acnet.reconfigure(case)
    monkeypatch.setattr("acnet.algorithms.unbalanced.switching.search._FEW", 1)
    found = acnet.reconfigure(case, bound=False)
    assert "branch exchange" in found.stages[0].detail
    assert found.open_branches == proven.open_branches != ["line:tie"]


def test_no_plan_is_claimed_that_only_free_taps_would_reach(tmp_path):
    feeder(tmp_path, RULES["regulator"] + " vreg=114")
    assert acnet.solve(case_file(tmp_path, "controllers: true, min_vm_pu: .93")).status == "infeasible"
    assert acnet.solve(case_file(tmp_path, "taps: true, min_vm_pu: .93"), bound=False).verified


def test_an_outage_is_restored_only_because_the_regulator_answers(tmp_path):
    more = "\nNew Line.spare bus1=s bus2=a linecode=oh length=10\nOpen Line.spare 1"
    more += "\nNew SwtControl.spare switchedobj=line.spare\nNew SwtControl.sa switchedobj=line.sa"
    path = feeder(
        tmp_path, RULES["regulator"] + more + "\nSet EmergVminpu=.7 NormVminpu=.8\nLoad.d1.vminnorm=.93"
    )
    ruled, held = (
        acnet.contingency(path, outage=["line:sa"], set=keys, scheduler="serial").outages[0]
        for keys in (ACTING, {})
    )
    assert (ruled.status, ruled.objective) == ("optimal", 0)
    assert held.objective > 0
    step = Acting(path).solve("open line.sa 1", "close line.spare 1")
    state = ruled.tables["branch"].set_index("branch")["tap_position"]
    assert 1 + 0.00625 * state["transformer:r"] == pytest.approx(step.ratios["transformer:r"])


def test_the_engine_meets_the_limit_at_the_hosting_capacity(tmp_path):
    path = feeder(tmp_path, RULES["regulator"] + "\nSet NormVmaxpu=1.05")
    ruled, held = (acnet.hosting(path, buses=["d"], set=keys).objective for keys in (ACTING, {}))
    assert ruled > 1.2 * held
    plant = "new generator.new bus1=d kv=12.47 pf=1 vminpu=.5 vmaxpu=2 kw={}"
    assert max(live_pu(Acting(path).solve(plant.format(ruled)))) == pytest.approx(1.05, abs=1e-4)


def test_a_dispatch_holds_under_the_rules_and_its_bound_lies_below_every_other(tmp_path):
    path = feeder(tmp_path, RULES["regulator"])
    roof = "{name: roof, bus: d, available_kw: 300, curtailable: false, min_q_kvar: -900, max_q_kvar: 900}"
    file = case_file(tmp_path, "controllers: true", f"devices: {{pv: [{roof}]}}")
    result = acnet.solve(file, objective="loss", time_limit=20)
    plant = "new generator.new bus1=d kv=12.47 vminpu=.5 vmaxpu=2 kw=300 kvar={}"
    others = [Acting(path).solve(plant.format(kvar)).loss_kw for kvar in range(-900, 901, 300)]
    assert result.bound <= min(others) and result.objective <= 1.005 * min(others)
    kvar = 1000 * result.tables["pv"]["q_mvar"].item()
    assert Acting(path).solve(plant.format(kvar)).loss_kw == pytest.approx(result.objective, rel=1e-5)


def test_a_day_is_written_back_as_the_rules_leave_it(tmp_path):
    path = feeder(tmp_path, RULES["all together"])
    case = acnet.read_case(f"{path}@day", set=ACTING)
    acnet.check(case, out=tmp_path / "out")
    state = check(case, {}, balance=True).state
    noon = {
        table: {k: {c: v[[12]] for c, v in row.items()} for k, row in rows.items()}
        for table, rows in state.items()
    }
    held, _ = replayed(path, tmp_path / "out" / "plan.dss", tmp_path / "out" / "plan-period-13.dss")
    worst, wrong = differences(case, noon, [held])
    assert worst < 1e-6 and not wrong


def test_a_control_whose_meter_is_cut_off_reads_nothing(tmp_path):
    path = feeder(tmp_path, RULES["regulator with a remote bus"] + "\nSet NormVmaxpu=1.2")
    result = acnet.check(path, set=ACTING | {"branches.line:rc.closed": False})
    assert Acting(path).solve("open line.rc 1").ratios == {"transformer:r": pytest.approx(1.1)}
    assert result.tables["branch"].set_index("branch")["tap_position"]["transformer:r"] == 16


def test_a_bank_keeps_its_clock_in_a_part_of_the_day(tmp_path):
    case = acnet.read_case(f"{feeder(tmp_path, RULES['bank by time'])}@day", set=ACTING)
    steps = check(in_periods(case, [5, 6, 18]), {}, balance=True).state["shunt"]["capacitor:c"]["step"]
    assert steps.tolist() == [0, 3, 0]


def test_a_curve_of_the_cases_own_acts_as_an_invcontrol_does(tmp_path):
    """It is so steep that answering each power flow in full would swing ever wider."""
    feeder(tmp_path, JUMPER)
    roof = "{name: roof, bus: d, available_kw: 2000, rated_kw: 2000, control: {q_of_u: [[.99,.9],[1,-.9]]}}"
    case = acnet.read_case(case_file(tmp_path, "min_vm_pu: .9", f"devices: {{pv: [{roof}]}}"))
    step = Acting(tmp_path / "Master.dss").solve(
        "new xycurve.steep npts=4 xarray=[.5 .99 1 1.5] yarray=[.9 .9 -.9 -.9]",
        "new pvsystem.roof bus1=d kv=12.47 kva=9000 pmpp=2000 kvarmax=2000 %cutin=0 %cutout=0",
        f"new invcontrol.i mode=voltvar vvc_curve1=steep refreactivepower=varmax {CONVERGED}",
        "invcontrol.i.deltaq_factor=.03",
    )
    state = check(case, {}, balance=True).state
    assert 0.1 < abs(state["pv"]["roof"]["q_mvar"].item()) < 1.7
    assert differences(case, state, [step])[0] < 1e-6


def test_plain_set_points_hold_the_mean_of_the_phases(tmp_path):
    bank = "\nNew Capacitor.c bus1=d kv=12.47 numsteps=4 kvar=[200 200 200 200] states=[0 0 0 0]"
    feeder(tmp_path, RULES["regulator"] + bank)
    changes = {
        "branches.transformer:r.control": "{vm_pu: 0.97, dead_band_pu: 0.01, r_pu: 0.01, x_pu: 0.02}",
        "shunt.capacitor:c.control": "{vm_pu: 1.015, dead_band_pu: 0.02, delay_s: 60}",
    }
    rest = "set:\n" + "".join(f"  '{key}': {value}\n" for key, value in changes.items())
    state = check(acnet.read_case(case_file(tmp_path, "taps: true", rest)), {}, balance=True).state
    mean = {bus: np.mean([state["node"][f"{bus}.{k}"]["vm_pu"] for k in (1, 2, 3)]) for bus in "rd"}
    row = state["branch"]["transformer:r"]
    drawn = -complex(row["p_to_mw"].item(), -row["q_to_mvar"].item()) / mean["r"]
    assert abs(mean["r"] - complex(0.01, 0.02) * drawn) == pytest.approx(0.97, abs=0.0051)
    assert state["shunt"]["capacitor:c"]["step"] == 4 or mean["d"] > 1.005
    assert state["shunt"]["capacitor:c"]["step"] > 0
