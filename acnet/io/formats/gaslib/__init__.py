"""GasLib networks: a `.net` file, with the nomination (`.scn`) and combined decisions (`.cdf`) beside it."""

from pathlib import Path

from acnet.case.case import Case
from acnet.errors import InputError, listing
from acnet.io.formats.gaslib.decisions import with_decisions
from acnet.io.formats.gaslib.items import parse
from acnet.io.formats.gaslib.network import NetworkReader


def read_gaslib(path: Path, files: list[Path] | None = None) -> Case:
    """The network and its nomination, as a case with gas alone. The files read are added to `files`."""
    net, scenario, decisions = parse(path, "network"), _scenario_file(path), _decisions_file(path)
    case = NetworkReader(path, net, scenario, parse(scenario, "boundaryValue")).case()
    if files is not None:
        files += filter(None, (path, scenario, decisions))
    return with_decisions(case, decisions) if decisions else case


def _beside(path: Path, suffix: str) -> list[Path]:
    """The folder's files of that kind, or only the network's namesake if it has one."""
    if (namesake := path.with_suffix(suffix)).exists():
        return [namesake]
    # macOS leaves a hidden ._ twin beside a file.
    found = sorted(file for file in path.parent.glob("[!.]*") if file.suffix.lower() == suffix)
    return [file for file in found if file.stem.lower() == path.stem.lower()] or found


def _scenario_file(path: Path) -> Path:
    if len(found := _beside(path, ".scn")) != 1:
        others = f"; give that name to one of {listing([file.name for file in found])}" if found else ""
        raise InputError(f"{path}: needs its nomination beside it, as {path.stem}.scn{others}")
    return found[0]


def _decisions_file(path: Path) -> Path | None:
    """One that is named for another network is that network's."""
    nets = {file.stem.lower() for file in path.parent.glob("*.[nN][eE][tT]")} - {path.stem.lower()}
    found = [file for file in _beside(path, ".cdf") if file.stem.lower() not in nets]
    if len(found) > 1:
        names = listing([file.name for file in found])
        raise InputError(f"{path}: has {names} beside it; call the one with its decisions {path.stem}.cdf")
    return found[0] if found else None
