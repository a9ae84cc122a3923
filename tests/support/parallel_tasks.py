"""Tasks and a small case for the tests of parallel studies. Workers import this module."""

import os
import time
from pathlib import Path

from acnet.case.case import Case
from acnet.case.devices import Cost, Generator, Load
from acnet.case.grid import Bus, Grid, Source
from acnet.errors import InputError
from acnet.parallel import process
from acnet.parallel.tasks import map_tasks
from acnet.studies.solve import by_method

ONE_BUS = Grid(buses=(Bus(id=1),), sources=(Source(bus=1),))


def unit(name, price, emission, most=100.0, per_h=0.0, **keys):
    cost = Cost(per_mwh=price, per_h=per_h)
    return Generator(name=name, bus=1, max_p_mw=most, cost=cost, emission_kg_per_mwh=emission, **keys)


def town(*units, load=None, **keys):
    """100 MW from coal (20 a MWh, 1000 kg) or gas (50 a MWh, 400 kg), unless other units are given."""
    units = units or (unit("coal", 20, 1000), unit("gas", 50, 400))
    return Case(grid=ONE_BUS, devices=(Load(name="town", bus=1, p_mw=100, **load or {}), *units), **keys)


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def act(what):
    if what == "exit":
        os._exit(3)
    if what == "refuse":
        raise InputError("first", "second")
    if what == "odd":
        raise Unpicklable("this", "that")
    return what


def exit_once(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        os._exit(3)
    return "second attempt"


def nested():
    return os.getpid(), [pid for _, pid in map_tasks(os.getpid, [(), ()])]


def _sleep(send):
    send(os.getpid())
    time.sleep(600)


def hang(marker):
    """Start a child as a solve does, write down who is running, and wait. A second attempt ends at once."""
    if Path(marker).exists():
        return "second attempt"
    for (child,) in process.stream(_sleep, (), 600):
        Path(f"{marker}.new").write_text(f"{os.getppid()} {os.getpid()} {child}")
        os.replace(f"{marker}.new", marker)
    return None


def troubled(run, trouble=None):
    if trouble == "interrupt":
        raise KeyboardInterrupt
    act(trouble)
    return by_method(run)


def working_folder(send):
    send(os.getcwd())


def standard_input(send):
    send(os.read(0, 1))
