"""Naming a solver, testing the solvers, and keeping their output off standard output."""

import json
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from derived_cases import random_network, three_buses
from solver_standins import Programs, disc, isolate

import acnet
from acnet.cli import main
from acnet.errors import InputError
from acnet.parallel.process import end_children
from acnet.solvers import gateway, selftest
from acnet.solvers.catalogue import BUNDLED, find

posix = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are scripts")
pyomos_scip = pytest.mark.skipif(
    "scip_direct" not in pyo.SolverFactory, reason="this Pyomo has no scip_direct"
)


@pytest.fixture
def programs(tmp_path, monkeypatch):
    return isolate(tmp_path, monkeypatch)


@pytest.mark.parametrize("solver", ["bonmin-wheel", "scip"])
def test_the_exact_model_alone_reaches_the_published_loss_of_16_buses(shared, solver):
    result = acnet.reconfigure(shared / "feeders" / "civanlar16", solver=solver, warm_start=False)
    assert result.verified and result.loss_kw == pytest.approx(466.127, abs=1e-3)
    assert {stage.model for stage in result.stages} == ({"exact"} if solver == "scip" else {"hull", "exact"})
    assert (result.status, result.bound is None) == (
        ("optimal", False) if solver == "scip" else ("feasible", True)
    )


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("appsi_highs", "lindistflow"),
        ("appsi_highs", "polyhedral"),
        pytest.param("scip_direct", "soc", marks=pyomos_scip),
    ],
)
def test_a_named_pyomo_solver_agrees_with_the_default(name, model):
    case = random_network(2)
    if model == "lindistflow":
        end_children()  # so that Pyomo's HiGHS is the first in its process, and acnet's follows it there
    named, default = acnet.solve(case, solver=name, model=model), acnet.solve(case, model=model)
    assert named.status == "optimal" and named.objective == pytest.approx(default.objective, rel=2e-4)
    assert named.stages[0].solver == name and named.stages[0].outcome == "optimal"


@pyomos_scip
@pytest.mark.parametrize("name", ["scip_direct", "scip_persistent"])
def test_a_named_global_solver_proves_the_exact_model(name):
    result = acnet.solve(three_buses(), solver=name, warm_start=False)
    assert result.status == "optimal" and result.verified and result.objective == pytest.approx(80, rel=1e-6)
    impossible = acnet.solve(three_buses(min_vm_pu=0.901), solver=name, warm_start=False)
    assert (impossible.status, impossible.stages[0].solver) == ("infeasible", name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("simplex", "there is no solver 'simplex': use auto, highs, scip"),
        ("_mock_cbc", "there is no solver"),
        ("baron", "Pyomo cannot find solver baron"),
        ("asl", "Pyomo cannot find solver asl"),
    ],
)
def test_an_unknown_or_absent_solver_gets_a_clear_message(programs, name, message):
    with pytest.raises(InputError, match=message):
        acnet.solve(three_buses(), solver=name)


def test_a_program_is_taken_from_path_and_never_from_the_current_folder(programs, tmp_path, monkeypatch):
    name = "ipopt.exe" if sys.platform == "win32" else "ipopt"
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).touch(0o755)
    assert find("ipopt").executable is None
    (programs.folder / name).touch(0o755)
    assert find("ipopt").executable == str(programs.folder / name)


def test_a_time_limit_of_centuries_is_no_limit():
    for solver in BUNDLED:
        assert gateway.solve(solver, disc(1e15, whole=False)).x.sum() == pytest.approx(12.5**0.5, rel=1e-4)


def test_the_wheels_pass_their_test_and_missing_programs_are_no_fault(programs, capsys):
    assert main(["solvers", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["solvers"]
    assert {(row["source"], row["status"]) for row in rows} == {("wheel", "ok"), ("program", "missing")}
    assert all("--install" in row["detail"] for row in rows if row["status"] == "missing")


@posix
def test_a_program_that_misses_the_optimum_fails_its_test(programs, capsys):
    programs.add("couenne", "claims its start")
    assert main(["solvers"]) == 1
    assert "couenne  program  failed   it did not find the optimum" in capsys.readouterr().out


@posix
def test_install_runs_the_installer_and_tests_what_it_brought(programs, tmp_path, monkeypatch, capsys):
    brought, folder = Programs(tmp_path / "download").add("couenne", "dies"), tmp_path / "idaes" / "bin"
    stand_in = f"import shutil; shutil.copytree({str(brought.parent)!r}, {str(folder)!r}); print('unpacked')"
    monkeypatch.setattr(selftest, "INSTALLER", stand_in)
    assert main(["solvers", "--install", "--json"]) == 1
    row = json.loads(capsys.readouterr().out)["solvers"][-1]
    assert (row["name"], row["status"]) == ("couenne", "failed") and row["detail"].startswith("died")
    assert find("couenne").executable == str(folder / "couenne")


@posix
@pytest.mark.parametrize("stand_in", ["raise SystemExit('no network')", "print('no network')"])
def test_an_install_that_brings_nothing_says_why(programs, monkeypatch, capsys, stand_in):
    programs.add("ipopt", "dies")  # one that was there before is no sign of success
    monkeypatch.setattr(selftest, "INSTALLER", stand_in)
    assert main(["solvers", "--install"]) == 2
    assert "installed no solver: no network" in capsys.readouterr().err


@pytest.mark.slow
def test_the_installer_and_its_folder_are_those_of_idaes(programs):
    script = (
        f"{selftest.INSTALLER.partition(';')[0]}\n"  # its import alone, so that nothing is fetched
        "import idaes; from acnet.solvers.catalogue import idaes_folder\n"
        "assert 'get-extensions' in command_base.commands and str(idaes_folder()) == idaes.bin_directory"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


@posix
@pytest.mark.parametrize(
    ("solver", "chatter"),
    [("bonmin", "NLP0012I"), ("scip", "SCIP Status"), ("couenne", "chatter from the stand-in")],
)
def test_solvers_speak_only_when_asked_and_never_on_standard_output(programs, capfd, solver, chatter):
    programs.add("couenne", "claims infeasible")
    end_children()
    for verbose in ([], ["--verbose"]):
        assert main(["solve", "feeder33", "--solver", solver, "--json", *verbose]) == 0
        end_children()  # a child keeps the standard error that it was started with
        out, err = capfd.readouterr()
        assert json.loads(out)["verified"]
        if verbose:
            assert chatter in err and "Number of Iterations" in err
        else:
            assert all(" by " in line or line.startswith("note: ") for line in err.splitlines())
