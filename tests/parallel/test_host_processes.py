"""acnet inside a program that has processes of its own, however Python starts them."""

import json
import multiprocessing
import os
import subprocess
import sys

import pytest

# A Pool's workers are daemons, which multiprocessing does not allow to have children.
POOL = """
import json, multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor

import acnet
from parallel_tasks import town

def study(name):
    if name == "sweep":
        return acnet.sweep(town(), scale={"load": [0.5, 1.5]})
    return acnet.reconfigure(name)

if __name__ == "__main__":
    context, before = multiprocessing.get_context(sys.argv[1]), acnet.solve(town())
    with context.Pool(1) if sys.argv[2] == "pool" else ProcessPoolExecutor(1, context) as pool:
        feeder, sweep = pool.map(study, ["feeder33", "sweep"])
        try:
            list(pool.map(study, ["feeder34"]))
        except acnet.InputError as error:
            problems = error.problems
    costs = [result.objective for result in (before, *sweep.points, acnet.solve(town()))]
    print(json.dumps([feeder.loss_kw, len(feeder.tables["bus"]), costs, problems]))
"""
UNGUARDED = """
import json, multiprocessing

multiprocessing.set_start_method("spawn")
with open(__file__ + ".runs", "a") as runs:
    runs.write("once")

import acnet
from parallel_tasks import town

print(json.dumps([point.objective for point in acnet.sweep(town(), scale={"load": [0.5, 1.5]}).points]))
"""
# 100 MW of coal at 20 a MWh, and the rest from gas at 50.
HALF, WHOLE, MORE = 1000, 2000, 4500


def printed(folder, text, *arguments):
    (script := folder / "host.py").write_text(text)
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(folder)}
    ended = subprocess.run([sys.executable, script, *arguments], env=env, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("spawn", "pool"),
        ("fork", "pool"),
        pytest.param("spawn", "executor", marks=pytest.mark.thorough),
        pytest.param("forkserver", "pool", marks=pytest.mark.thorough),
    ],
)
@pytest.mark.slow
def test_results_and_errors_come_back_from_a_hosts_worker(tmp_path, method, kind):
    if method not in multiprocessing.get_all_start_methods() or (method, sys.platform) == ("fork", "darwin"):
        pytest.skip(f"this system has no safe {method}")
    loss, buses, costs, (problem,) = printed(tmp_path, POOL, method, kind)
    assert (loss, buses) == (pytest.approx(139.551, abs=1e-3), 33)  # Baran and Wu
    assert costs == pytest.approx([WHOLE, HALF, MORE, WHOLE])
    assert "did you mean feeder33" in problem


@pytest.mark.slow
def test_a_script_needs_no_main_guard_under_spawn(tmp_path):
    assert printed(tmp_path, UNGUARDED) == pytest.approx([HALF, MORE])
    assert (tmp_path / "host.py.runs").read_text() == "once"
