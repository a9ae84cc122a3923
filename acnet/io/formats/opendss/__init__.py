"""OpenDSS feeders. The engine of dss-python parses them, in a child process."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from acnet.case.case import Loaded
from acnet.errors import InputError
from acnet.io.formats.opendss.circuit import Circuit
from acnet.io.formats.opendss.convert import to_case
from acnet.io.formats.opendss.shapes import WINDOW
from acnet.parallel.process import ChildFailed, stream

MAX_SECONDS = 300.0


def read_opendss(master: Path, window: str | None = None, **decisions: Any) -> Loaded:
    """`window` is what follows @ after the name of the file, and `decisions` are keys under `grid`."""
    if window is not None and not WINDOW.fullmatch(window):
        raise InputError(
            f"{master}@{window}: after @ give day, year, a time of day or a step from 0, and then the number "
            "of periods and their length, as in @day, @day+24x1h, @18:00+8x15min or @4000+48"
        )
    if find_spec("dss") is None:
        raise InputError(f'{master}: reading OpenDSS files needs dss-python: pip install "acnet[opendss]"')
    circuit = _from_engine(master, window, bool(decisions.get("controllers")))
    return Loaded(to_case(circuit, **decisions), files=circuit.files)


def _from_engine(master: Path, window: str | None, ruled: bool = False) -> Circuit:
    call = f"{__name__}.engine:read_circuit", (master, Path.cwd(), window, ruled)
    try:
        (answer,) = (item for items in stream(*call, MAX_SECONDS) for item in items)
    except TimeoutError:
        raise InputError(f"{master}: the OpenDSS engine has not read it in {MAX_SECONDS:g} s") from None
    except ChildFailed as error:
        raise InputError(f"{master}: the OpenDSS engine failed on it: {error}") from None
    if isinstance(answer, InputError):
        raise answer
    assert isinstance(answer, Circuit)
    return answer
