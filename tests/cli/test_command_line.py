"""The commands as a user runs them: output, exit status and the result folder."""

import json
import os
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest

import acnet
from acnet.cli import main
from acnet.cli.app import app

COMMANDS = [command.name or command.callback.__name__ for command in app.registered_commands]


def run(*arguments, code="from acnet.cli import main; raise SystemExit(main())", **options):
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options
    )


@pytest.fixture
def feeder(tmp_path):
    folder = tmp_path / "feeder"
    folder.mkdir()
    (folder / "buses.csv").write_text(
        "bus,name,vn_kv,p_kw,q_kvar,is_source\n1,Süd,20,0,0,1\n2,=1+1,20,300,100,0\n3,@home,20,400,100,0\n",
        "utf-8",
    )
    (folder / "branches.csv").write_text(
        "branch,name,from_bus,to_bus,r_ohm,x_ohm,closed\n1,a,1,2,1,1,1\n2,Straße,2,3,1,1,1\n3,c,1,3,1,1,0\n",
        "utf-8",
    )
    return folder


@pytest.mark.slow
def test_baran_and_wu_from_pandapower(tmp_path):
    ended = run("reconfigure", "pandapower:case33bw", "--json", "--out", tmp_path)
    result = json.loads(ended.stdout)
    assert ended.returncode == 0
    assert (result["status"], result["verified"], result["open_branches"]) == (
        "optimal",
        True,
        [6, 8, 13, 31, 36],
    )
    assert (result["loss_kw"], result["initial_loss_kw"]) == pytest.approx((139.551, 202.677), abs=1e-3)
    assert result["gap"] == pytest.approx(1 - result["bound"] / result["objective"], abs=1e-9)
    assert "all 37 lines are candidates" in ended.stderr
    net = pp.from_json(tmp_path / "network.json")
    pp.runpp(net, numba=False)
    assert 1e3 * net.res_line.pl_mw.sum() == pytest.approx(result["loss_kw"], rel=1e-6)
    assert {"result.json", "report.html", "bus.csv", "branch.csv", "actions.csv"} <= set(os.listdir(tmp_path))


def test_the_summary_says_what_to_do(capsys):
    assert main(["reconfigure", "feeder33"]) == 0
    text = capsys.readouterr().out
    for words in (
        "optimal",
        "139.551 kW, from 202.677",
        "Open",
        "branch 6",
        "Close",
        "0.9378 pu",
        "Gap",
        "Verified",
    ):
        assert words in text


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command, capsys):
    assert main([command, "--help"]) == 0
    assert f"Example: acnet {command}" in capsys.readouterr().out


def test_the_help_of_contingency_has_its_own_time_limit(capsys):
    assert main(["contingency", "--help"]) == 0
    text = capsys.readouterr().out
    assert "For each outage. Default: 15, and 60" in " ".join(text.split()) and "300" not in text


def test_help_imports_nothing_heavy():
    code = "import sys; from acnet.cli import main; main(); print(*sys.modules, file=sys.stderr)"
    loaded = set(run("solve", "--help", code=code).stderr.split())
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "pyomo", "scipy", "pandapower"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve feeder34", "feeder33"),
        ("solve feeder33 --model sock", "soc"),
        ("solve feeder33 --solver nonesuch", "there is no solver"),
        ("solve feeder33 --objective profit", "cost"),
        ("solve feeder33 --gap 5", "fraction"),
        ("solve feeder33 --time-limit 0", "positive"),
        ("solve feeder33 --scale load", "NAME=VALUE"),
        ("solve feeder33 --warm-start dc --no-warm-start", "either"),
        ("solve feeder33 --frobnicate", "frobnicate"),
        ("reconfigure thermal-storage", "no power grid"),
        ("init hub22 somewhere", "hub21"),
    ],
)
def test_bad_usage_ends_with_2_and_a_reason(arguments, message, capsys):
    assert main([*arguments.split(), "--json"]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert message in err
    assert "Traceback" not in err


def test_an_infeasible_case_ends_with_1(feeder, capsys):
    assert main(["solve", str(feeder), "--set", "grid.min_vm_pu=0.9999", "--json"]) == 1
    result = json.loads(capsys.readouterr().out)
    assert (result["status"], result["objective"], result["verified"]) == ("infeasible", None, False)


def test_without_a_bound_nothing_is_called_optimal(feeder):
    for study in (acnet.solve, acnet.reconfigure):
        result = study(feeder, bound=False)
        assert (result.status, result.bound, result.gap, result.verified) == ("feasible", None, None, True)


def test_names_print_on_an_ascii_terminal(feeder):
    ended = run("reconfigure", feeder, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert (ended.returncode, "Stra\\xdfe" in ended.stdout) == (0, True)


def test_names_stay_text_in_a_spreadsheet(feeder, tmp_path):
    acnet.solve(feeder, out=tmp_path / "out")
    assert list(pd.read_csv(tmp_path / "out" / "bus.csv").name) == ["Süd", "'=1+1", "'@home"]


def test_an_input_is_never_overwritten(tmp_path):
    acnet.solve("feeder33", out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(acnet.InputError, match=r"network\.json: is an input"):
        acnet.reconfigure(tmp_path / "network.json", out=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failed_write_leaves_the_earlier_result_whole(feeder, tmp_path, monkeypatch):
    out = tmp_path / "out"
    acnet.solve(feeder, out=out)
    before, write = {path: path.read_bytes() for path in out.iterdir()}, type(out).write_bytes

    def full_disk(path, data):
        if path.name == "result.json":
            raise OSError(28, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(type(out), "write_bytes", full_disk)
    with pytest.raises(acnet.InputError, match="No space left"):
        acnet.reconfigure(feeder, out=out)
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_a_new_result_removes_its_own_stale_tables_and_no_other_file(feeder, tmp_path):
    out = tmp_path / "out"
    acnet.reconfigure(feeder, out=out)
    assert (out / "actions.csv").exists()
    (out / "mine.csv").write_text("kept")
    acnet.solve(feeder, out=out)
    assert not (out / "actions.csv").exists()
    assert (out / "mine.csv").read_text() == "kept"


def test_a_file_of_the_users_with_a_tables_name_is_not_replaced(feeder, tmp_path):
    (tmp_path / "load.csv").write_text("mine")
    with pytest.raises(acnet.InputError, match=r"load\.csv"):
        acnet.solve(feeder, out=tmp_path)
    assert (tmp_path / "load.csv").read_text() == "mine"


def test_a_copied_case_is_the_built_in_one(tmp_path, capsys):
    assert main(["cases", "--json"]) == 0
    names = [case["name"] for case in json.loads(capsys.readouterr().out)["cases"]]
    assert set(names) == {
        "day33",
        "feeder33",
        "phases13",
        "winter33",
        "hub21",
        "microgrid10",
        "hydrogen6",
        "hydro-pv-wind",
        "thermal-storage",
    }
    for name in names:
        assert main(["init", name, str(tmp_path / name)]) == 0
        assert acnet.read_case(tmp_path / name) == acnet.read_case(name)
    assert main(["init", "hub21", str(tmp_path / "hub21")]) == 2
