"""The functions behind the commands that solve no case."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from acnet.case.case import Case
from acnet.io.casefile import builtin


def cases() -> dict[str, str]:
    """The built-in cases: each name with its description."""
    return builtin.names()


def init(name: str, directory: str | PathLike[str]) -> list[Path]:
    """Copy a built-in case into a folder, to be edited, and return its files. Nothing is overwritten."""
    return builtin.init(name, Path(directory))


def read_case(
    case: Any,
    *,
    set: Mapping[str, Any] | None = None,
    scale: Mapping[str, Any] | None = None,
    without: Iterable[str] = (),
) -> Case:
    """The Case that a study would read.

    Args:
        case: A built-in name, a path, a pandapower net or a networkx graph.
        set: Values to change, by path, such as `{"grid.min_vm_pu": 0.95}`.
        scale: Factors on "load", "heat", "gas", "wind", "pv" or "price".
        without: Devices or kinds of device to leave out, or "switching".
    """
    from acnet.io.load import load

    return load(case, set=set, scale=scale, without=without).case
