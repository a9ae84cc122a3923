"""A solver's process, and the programs that it starts, end when they should on every system."""

import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from checkout import ROOT
from parallel_tasks import standard_input, working_folder
from solver_standins import all_ended, hold_the_interpreter, running

from acnet.parallel import process

PARENT = """
from acnet.parallel.process import stream
from solver_standins import hold_the_interpreter

for batch in stream(hold_the_interpreter, (), 600):
    print(*batch[0], flush=True)
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a way of its own to take away")


def test_a_solver_that_is_ended_takes_its_program_and_its_folder_with_it():
    ((folder,),) = process.stream(working_folder, (), 600)  # the next call gets the same child
    with closing(process.stream(hold_the_interpreter, (), 600)) as batches:
        (pids,) = next(batches)
        assert all(map(running, pids)) and Path(folder).is_dir()
    assert all_ended(pids) and not Path(folder).exists()


@pytest.mark.parametrize("as_on_macos", [False, pytest.param(True, marks=linux)])
def test_a_solver_that_holds_the_interpreter_ends_with_its_parent(tmp_path, as_on_macos):
    if as_on_macos:
        (tmp_path / "sitecustomize.py").write_text("import fcntl\ndel fcntl.F_SETSIG\n")
    path = os.pathsep.join(map(str, (tmp_path, ROOT / "tests" / "support", ROOT)))
    env = {**os.environ, "TMPDIR": str(tmp_path), "PYTHONPATH": path}
    with subprocess.Popen([sys.executable, "-c", PARENT], env=env, stdout=subprocess.PIPE) as parent:
        try:
            pids = [int(pid) for pid in parent.stdout.readline().split()]
            assert len(pids) == 2 and all(map(running, pids))
        finally:
            parent.kill()
    assert all_ended(pids)


def test_the_pipe_from_the_parent_is_not_a_solvers_standard_input():
    """On Windows, numpy and scipy cannot be loaded while a thread reads from there."""
    assert list(process.stream(standard_input, (), 120)) == [[b""]]
