"""Tasks in this process, on local processes, and on a real Dask scheduler with two workers on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from parallel_tasks import act, exit_once, hang, nested, town

import acnet
from acnet.case.uncertainty import Uncertainty
from acnet.errors import InputError
from acnet.parallel import tasks as parallel
from acnet.parallel.tasks import TaskFailed, map_tasks

psutil = pytest.importorskip("psutil")

ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}


def eventually(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def running(marker):
    """The parent of a hanging task, its process, and its child."""
    eventually(marker.exists)
    return [int(pid) for pid in marker.read_text().split()]


def gone(*pids):
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return eventually(lambda: not any(map(alive, pids)))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the workers by process id."""
    pytest.importorskip("distributed")
    folder, started = tmp_path_factory.mktemp("dask"), []
    file = folder / "scheduler.json"

    def start(role, *arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--scheduler-file", file, *local]
        started.append(subprocess.Popen([*command, *arguments], cwd=folder, env=ENVIRONMENT))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder)
        eventually(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        yield json.loads(file.read_text())["address"], {worker.pid: worker for worker in started[1:]}
    finally:
        for one in started:
            one.kill()
            one.wait()


@pytest.fixture(params=["serial", "processes", "dask"])
def scheduler(request):
    if request.param == "dask":
        return request.getfixturevalue("cluster")[0]
    return None if request.param == "processes" else "serial"


def test_a_failed_task_loses_nothing_else(scheduler):
    values = dict(map_tasks(act, [(1,), ("refuse",), ("odd",), ([2, (3,)],)], scheduler))
    assert (values[0], values[3]) == (1, [2, (3,)])
    assert isinstance(values[1], InputError) and values[1].problems == ("first", "second")
    assert isinstance(values[2], Exception) and "this and that" in str(values[2])
    assert list(map_tasks(act, [], scheduler)) == []


def test_a_task_runs_its_own_tasks_serially(scheduler):
    ((_, (own, inner)),) = map_tasks(nested, [()], scheduler)
    assert inner == [own, own]
    assert (own == os.getpid()) == (scheduler == "serial")


def test_a_lost_process_gets_a_second_attempt_and_loses_nothing_else(tmp_path):
    values = dict(map_tasks(act, [("exit",), (1,), (2,)]))
    assert isinstance(values.pop(0), TaskFailed) and values == {1: 1, 2: 2}
    assert list(map_tasks(exit_once, [(tmp_path / "marker",)])) == [(0, "second attempt")]


@pytest.mark.parametrize("where", ["processes", "dask"])
def test_closing_early_leaves_no_process(where, tmp_path, request, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 2)
    scheduler = request.getfixturevalue("cluster")[0] if where == "dask" else None
    (tmp_path / "done").touch()
    with closing(map_tasks(hang, [(tmp_path / "done",), (tmp_path / "marker",)], scheduler)) as values:
        assert next(values) == (0, "second attempt")
        _, task, child = running(tmp_path / "marker")
    assert gone(task, child)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_script_with_no_main_guard_leaves_no_process_when_it_is_ended(ending, tmp_path):
    script, marker = tmp_path / "script.py", tmp_path / "marker"
    script.write_text(
        "import signal, sys\nfrom parallel_tasks import hang, map_tasks\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print('started', flush=True)\nlist(map_tasks(hang, [(sys.argv[1],)]))\n"
    )
    with subprocess.Popen(
        [sys.executable, script, marker], env=ENVIRONMENT, stdout=subprocess.PIPE
    ) as parent:
        try:
            _, task, child = running(marker)
        finally:
            parent.send_signal(getattr(signal, ending))
        assert parent.stdout.read().split() == [b"started"]
    assert gone(task, child)


@pytest.mark.slow
def test_one_seed_gives_one_sweep_and_one_front_everywhere(cluster):
    keys = Uncertainty(distributions={"load": {"std": 0.1}}, samples=30, scenarios=2, assess=False)
    case = town(uncertainty=keys).scaled("load", 0.7)

    def figures(scheduler, seed=5):
        options = {"method": "stochastic", "seed": seed, "scheduler": scheduler}
        points = acnet.sweep(case, scale={"load": [1, 1.2]}, **options).points
        points += acnet.pareto(case, points=3, **options).points
        assert [point.status for point in points] == ["optimal"] * 5
        return [(point.objective, point.bound, point.emission, point.details) for point in points]

    assert figures("serial") == figures(None) == figures(cluster[0]) != figures("serial", seed=6)


def test_a_lost_dask_worker_loses_nothing(cluster, tmp_path):
    """This leaves the cluster one worker, so it is the last to use it."""
    (address, workers), marker = cluster, tmp_path / "marker"
    with ThreadPoolExecutor(1) as thread:
        values = thread.submit(lambda: list(map_tasks(hang, [(marker,)], address)))
        _, task, child = running(marker)
        (worker,) = workers.keys() & {parent.pid for parent in psutil.Process(task).parents()}
        workers[worker].kill()
        assert values.result() == [(0, "second attempt")]
    assert gone(task, child)


def test_a_scheduler_that_cannot_be_used_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("acnet.parallel.tasks._CONNECT", 0.3)
    with pytest.raises(InputError, match="'serial' or a Dask address"):
        list(map_tasks(act, [(1,)], "serail"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler can be reached at {address}"):
            list(map_tasks(act, [(1,)], address))
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match=r"acnet\[dask\]"):
            list(map_tasks(act, [(1,)], address))
