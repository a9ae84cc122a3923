"""Stand-ins for the solver programs, which misbehave in chosen ways. None of them solves anything."""

import ctypes
import json
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pyomo.environ as pyo

from acnet.solvers.compile import compile_model
from acnet.solvers.job import Job

_HEAD = '''#!{python} -S
"""A stand-in for a solver, written by acnet's tests."""
import json, os, signal, subprocess, sys, time

lines = open(sys.argv[1]).read().splitlines()
size, rows = map(int, lines[1].split()[:2])
first = next(k for k, line in enumerate(lines) if line[0] == "x") + 1
start = dict(line.split()[:2] for line in lines[first : first + int(lines[first - 1][1:].split()[0])])
start = [float(start.get(str(k), 0)) for k in range(size)]

def record(*others):
    facts = dict(
        pids=[os.getpid(), os.getppid(), *others],
        integers=sum(map(int, lines[6].split()[:5])),
        options=open(os.path.basename(sys.argv[0]) + ".opt").read(),
    )
    with open({calls!r}, "a") as file:
        file.write(json.dumps(facts) + "\\n")

def answer(code, x):
    values = ["Options", 3, 1, 1, 0, rows, 0, size, len(x), *x, "objno 0 %d" % code]
    open(sys.argv[1][:-2] + "sol", "w").write("stand-in\\n\\n" + "".join("%s\\n" % v for v in values))
    sys.exit()

print("chatter from the stand-in", flush=True)
'''
BEHAVIOURS = {
    "dies": "record(); os.kill(os.getpid(), signal.SIGKILL)",
    "says nothing": "record()",
    "writes rubbish": "record(); open(sys.argv[1][:-2] + 'sol', 'w').write('rubbish')",
    "hangs": "signal.signal(signal.SIGINT, signal.SIG_IGN)\n"
    "record(subprocess.Popen([sys.executable, '-S', '-c', 'import time; time.sleep(600)']).pid)\n"
    "time.sleep(600)",
    "overruns": "signal.signal(signal.SIGINT, lambda *_: print('Lower bound: -400') or answer(422, start))\n"
    "record(); time.sleep(600)",
    "gives up when stopped": "signal.signal(signal.SIGINT, lambda *_: answer(220, []))\n"
    "record(); time.sleep(600)",
    "stops with no point": "record(); answer(410, start)",
    "claims a wrong point": "record(); print('Lower bound: 1e6'); answer(0, [7.0] * size)",
    "claims no point": "record(); answer(0, [])",
    "claims a wrong bound": "record(); print('Lower bound: 1e9'); answer(0, start)",
    "claims its start": "record(); answer(0, start)",
    "claims infeasible": "record(); answer(220, [])",
}


class Programs:
    """A folder of stand-ins, and the record of their calls."""

    def __init__(self, folder):
        self.folder, self._calls = folder, folder / "calls.jsonl"
        folder.mkdir(parents=True)

    def add(self, name, behaviour):
        path = self.folder / name
        path.write_text(_HEAD.format(python=sys.executable, calls=str(self._calls)) + BEHAVIOURS[behaviour])
        path.chmod(0o755)
        return path

    def calls(self):
        lines = self._calls.read_text().split("\n")[:-1] if self._calls.exists() else []
        return [json.loads(line) for line in lines]


def isolate(tmp_path, monkeypatch):
    """Hide any real programs, and give a folder on PATH for stand-ins."""
    programs = Programs(tmp_path / "path")
    monkeypatch.setenv("PATH", str(programs.folder))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "idaes"))
    return programs


def running(pid):
    """A zombie has ended: it only waits for the system to collect it."""
    try:
        return psutil.Process(pid).status() not in (psutil.STATUS_ZOMBIE, psutil.STATUS_DEAD)
    except psutil.NoSuchProcess:
        return False


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def all_ended(pids):
    return eventually(lambda: not any(map(running, pids)), 10)


def hold_the_interpreter(send):
    """As a solver does that has started a program, and whose C code never releases Python's lock."""
    program = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(120)"])
    send((os.getpid(), program.pid))
    ctypes.PyDLL("kernel32").Sleep(120_000) if sys.platform == "win32" else ctypes.PyDLL(None).sleep(120)


def disc(seconds=60.0, *, whole=True, convex=True):
    """Maximize x + y on a disc of radius 2.5, or on its rim. With x whole that gives 3.5, at (2, 1.5)."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(domain=pyo.Integers if whole else pyo.Reals, bounds=(0, 3))
    model.y = pyo.Var(bounds=(0, 3))
    square = model.x**2 + model.y**2
    model.disc = pyo.Constraint(expr=square <= 6.25 if convex else square == 6.25)
    model.goal = pyo.Objective(expr=-model.x - model.y)
    return Job(compile_model(model).program, np.ones(2), seconds)
