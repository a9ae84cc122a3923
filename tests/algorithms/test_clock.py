"""The time limit's bookkeeping, on a clock that the tests move, and what a terminal shows meanwhile."""

import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from derived_cases import three_buses
from parallel_tasks import town
from solver_standins import disc, isolate

import acnet
from acnet.algorithms import run
from acnet.algorithms.run import Run
from acnet.options import Options
from acnet.results import Stage
from acnet.solvers import gateway
from acnet.solvers.catalogue import find
from acnet.studies import batch, pareto
from acnet.studies.study import start

posix = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins and the terminal need POSIX")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    clock.monotonic = clock.time = lambda: clock.now
    for module in (run, pareto):
        monkeypatch.setattr(module, "time", clock)
    return clock


def started(**options):
    return start("solve", three_buses(), Options(**options))


def test_a_command_counts_from_its_launch_and_a_call_from_itself(clock):
    assert started(time_limit=10).left() == 10
    token = run.launched.set(clock.now - 3)
    try:
        assert started(time_limit=10).left() == 7
    finally:
        run.launched.reset(token)


def test_a_slow_check_in_a_part_keeps_time_back_for_the_whole_study(clock, tmp_path):
    plain, written = started(time_limit=100), started(time_limit=100, out=tmp_path / "out")
    for study in (plain, written):
        with study.part(share=0.5).checking():
            clock.now += 1
    assert written.left() < plain.left() < 98 - 1
    clock.now += plain.left() + 0.01
    with pytest.raises(run.OutOfTime):
        plain.tick()


def test_the_points_of_a_front_share_its_time_limit(clock, monkeypatch):
    def using_all_its_time(study, task, real=batch._run):
        reply = real(study, task)
        clock.now += task.start(study).options.time_limit
        return reply

    monkeypatch.setattr(batch, "_run", using_all_its_time)
    monkeypatch.setattr(Run, "seconds", lambda self: 0.0)
    monkeypatch.setattr(Run, "tick", lambda self: None)
    front = acnet.pareto(town(), 5, scheduler="serial", time_limit=600)
    assert len(front.points) == 5 and clock.now - 1000 == pytest.approx(600)
    assert front.points[0].provenance["options"]["time_limit"] == 600


def test_the_figures_shown_are_the_studys_best():
    shown, study, stage = [], started(), Stage("exact", "scip")
    token = run.listener.set(lambda stage, best, bound: shown.append((best, bound)))
    try:
        study.show(stage, 100.0, 80.0)
        study.show(stage)
        study.part().show(stage, 120.0, 90.0)
        study.part(model="dc").show(stage, 50.0, 50.0)  # an approximation's figures are its own
        study.show(stage, 95.0, 99.0)  # a bound above a checked answer is wrong
    finally:
        run.listener.reset(token)
    assert shown == [(100, 80), (100, 80), (100, 90), (100, 90), (95, 90)]


@posix
def test_a_silent_solver_has_a_heartbeat(tmp_path, monkeypatch):
    isolate(tmp_path, monkeypatch).add("couenne", "hangs")
    updates = gateway.updates(find("couenne"), disc(600))
    assert [next(updates).outcome for _ in range(2)] == [None, None]
    updates.close()


@posix
def test_a_terminal_keeps_the_best_and_its_clock_runs_while_a_solver_is_silent(tmp_path, monkeypatch):
    import pty

    isolate(tmp_path, monkeypatch).add("couenne", "hangs")
    arguments = "solve", "feeder33", "--solver", "couenne", "--time-limit", "3000"
    (ours, theirs), text = pty.openpty(), ""
    with subprocess.Popen(
        [sys.executable, "-m", "acnet", *arguments], stdout=subprocess.DEVNULL, stderr=theirs
    ) as command:
        os.close(theirs)
        try:
            while len(set(re.findall(r"([\d.]+) s [^\r]*couenne: running", text))) < 5:
                text += os.read(ours, 4096).decode()
        finally:
            command.send_signal(signal.SIGKILL)
            os.close(ours)
    lines = list(filter(str.strip, text.split("\r")[:-1]))
    assert "\x1b" not in text and len(set(map(len, lines))) == 1  # each line covers the one before
    first = next(k for k, line in enumerate(lines) if "best" in line)
    assert all("best 202.677" in line for line in lines[first:])  # Baran and Wu
    assert re.search(r"bound 202\.6\d*  gap 0\.0", lines[-1])
