"""Solvers that are missing, die, hang or lie. The programs here are stand-ins that the tests write."""

import json
import os
import signal
import subprocess
import sys

import pytest
from derived_cases import random_network, three_buses
from solver_standins import Programs, all_ended, disc, eventually, isolate, running

import acnet
from acnet.cli import main
from acnet.errors import InputError
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS, IPOPT, find

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins need POSIX signals")
THREE_BUSES = 80.0  # 0.8 MW at 100 a MWh, worked out on paper


@pytest.fixture
def programs(tmp_path, monkeypatch):
    return isolate(tmp_path, monkeypatch)


def warmed(programs):
    """Leave a child that has its imports behind it, so that a short limit is spent in the program."""
    programs.add("bonmin", "stops with no point")
    return gateway.solve(find("bonmin"), disc())


def test_a_missing_program_is_named_with_the_way_to_get_it(programs, capsys):
    assert main(["solve", "feeder33", "--solver", "couenne", "--json"]) == 2
    out, err = capsys.readouterr()
    assert not out and "couenne is not installed" in err and "acnet solvers --install" in err


def test_programs_are_found_on_path_and_then_in_the_folder_of_idaes(programs, tmp_path):
    assert find("ipopt") is IPOPT
    second = Programs(tmp_path / "idaes" / "bin").add("ipopt", "dies")
    assert find("ipopt").executable == str(second)
    first = programs.add("ipopt", "dies")
    assert find("ipopt").executable == str(first)
    assert find("ipopt-wheel") is IPOPT


@pytest.mark.parametrize(
    ("behaviour", "outcome", "detail"),
    [
        ("dies", "died", "status -9: chatter from the stand-in"),
        ("says nothing", "died", "status 0"),
        ("writes rubbish", "failed", "cannot be read"),
        ("claims a wrong point", "failed", "breaks a constraint"),
        ("claims no point", "failed", "gave no point"),
        ("claims a wrong bound", "failed", "above its own solution"),
        ("claims infeasible", "added nothing", "nothing found"),
    ],
)
def test_a_faulty_solver_costs_no_incumbent_and_shows_in_the_stages(programs, behaviour, outcome, detail):
    programs.add("couenne", behaviour)
    result = acnet.solve(three_buses(), solver="couenne")
    assert result.verified and result.objective == pytest.approx(THREE_BUSES, rel=1e-6)
    assert result.bound <= result.objective
    (stage,) = [stage for stage in result.stages if stage.solver == "couenne"]
    assert stage.outcome == outcome and detail in stage.detail
    assert stage.bound is None or stage.bound <= THREE_BUSES * (1 + 1e-5)
    assert all_ended(programs.calls()[0]["pids"][:1])


def test_a_wrong_optimum_alone_gives_no_answer_and_no_bound(programs):
    programs.add("couenne", "claims a wrong point")
    result = acnet.solve(three_buses(), solver="couenne", warm_start=False)
    assert (result.status, result.objective, result.bound, result.verified) == ("unknown", None, None, False)


def test_a_solvers_death_is_in_the_notes_and_is_not_called_a_time_limit(programs):
    programs.add("couenne", "dies")
    notes = " ".join(acnet.solve(three_buses(), solver="couenne", warm_start=False).notes)
    assert "couenne died" in notes and "time-limit" not in notes


@pytest.mark.parametrize("name", ["bonmin", "couenne"])
def test_a_programs_word_does_not_prove_infeasibility(programs, name):
    programs.add(name, "claims infeasible")
    result = acnet.solve(three_buses(), solver=name, warm_start=False)
    assert (result.status, result.stages[0].outcome) == ("unknown", "nothing found")


@pytest.mark.slow
def test_a_solver_that_hangs_is_ended_with_all_that_it_started(programs):
    programs.add("couenne", "hangs")
    result = acnet.solve(three_buses(), solver="couenne", time_limit=25)
    assert result.verified and result.objective == pytest.approx(THREE_BUSES, rel=1e-6)
    assert result.stages[-1].solver == "couenne" and "time limit" in result.stages[-1].detail
    warmed(programs)
    assert gateway.solve(find("couenne"), disc(1.5)).detail == "ended by force"
    assert all_ended(programs.calls()[-1]["pids"]) and len(programs.calls()[-1]["pids"]) == 3


@pytest.mark.slow
def test_a_solver_that_overruns_is_asked_for_its_point_and_bound(programs):
    warmed(programs)
    programs.add("couenne", "overruns")
    last = gateway.solve(find("couenne"), disc(3.0))
    assert (last.outcome, last.x.tolist()) == ("time limit", [1, 1])
    assert -400.01 < last.bound < -400  # the log's last digit may have been rounded up
    assert "time_limit 2." in programs.calls()[-1]["options"]


def test_infeasible_is_not_believed_from_a_solver_that_was_stopped(programs):
    warmed(programs)
    programs.add("couenne", "gives up when stopped")
    assert gateway.solve(find("couenne"), disc(1.5)).outcome == "time limit"


def test_the_start_is_no_solution_when_a_limit_leaves_none(programs):
    last = warmed(programs)
    assert (last.outcome, last.x) == ("time limit", None)


def test_integer_variables_never_reach_ipopt(programs):
    programs.add("ipopt", "claims infeasible")
    for solver in (find("ipopt"), IPOPT):
        last = gateway.solve(solver, disc())
        assert last.x is None and "would ignore the integer variables" in last.detail
    assert not programs.calls()
    result = acnet.solve(random_network(0), solver="ipopt", bound=False)
    assert any("knows no integers" in note for note in result.notes)
    assert {call["integers"] for call in programs.calls()} == {0}
    warmed(programs)
    assert programs.calls()[-1]["integers"] == 1  # so the stand-in can count them


def test_highs_is_refused_on_a_model_that_is_not_convex():
    for name in ("highs", "appsi_highs"):
        with pytest.raises(InputError, match=f"{name} does not go with the exact model"):
            acnet.solve(three_buses(), solver=name)
    last = gateway.solve(HIGHS, disc(convex=False))
    assert last.x is None and "would ignore the non-convex constraints" in last.detail


def started(*arguments, **more):
    """A shell leaves SIGINT ignored in what it runs in the background, so the handler is put back."""
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    command = [sys.executable, "-c", restore + arguments[0], *arguments[1:]]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **more)


@pytest.mark.parametrize("sent", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_to_the_command_leaves_no_solver_behind(programs, tmp_path, sent):
    programs.add("couenne", "hangs")
    (scratch := tmp_path / "scratch").mkdir()
    arguments = "solve", "feeder33", "--solver", "couenne", "--time-limit", "3000", "--json"
    with started("import acnet.__main__", *arguments, env={**os.environ, "TMPDIR": str(scratch)}) as command:
        try:
            assert eventually(lambda: programs.calls() or command.poll() is not None)
            pids = programs.calls()[0]["pids"]
            assert all(map(running, pids))
            command.send_signal(getattr(signal, sent))
            out, err = command.communicate(timeout=60)
        finally:
            command.kill()
    assert all_ended(pids)
    if sent != "SIGKILL":
        result = json.loads(out)
        assert command.returncode == 0 and "Interrupted" in err and "Traceback" not in err
        assert result["verified"] and result["loss_kw"] == pytest.approx(202.677, abs=1e-3)  # Baran and Wu
        assert (result["stages"][-1]["solver"], result["stages"][-1]["outcome"]) == ("couenne", "interrupted")
        assert "chatter" not in err and not list(scratch.iterdir())


@pytest.mark.slow
def test_ctrl_c_in_a_validation_is_not_called_a_time_limit():
    with started("import acnet.__main__", "validate", "hub21") as command:
        next(line for line in command.stderr if "lindistflow by" in line)
        command.send_signal(signal.SIGINT)
        out = command.communicate(timeout=100)[0]
    assert "interrupted" in out.lower() and "time limit" not in out
