"""What is to be connected, and which limit a state of the grid comes nearest to."""

import math
from dataclasses import dataclass, field

import numpy as np

from acnet.case.case import Case
from acnet.case.record import Array, Id
from acnet.verify import Verdict

_WORDS = {
    "no_ac_solution": "voltage stability",
    "angle": "angle of {}",
    "power": "supply by {}",
    "trade": "supply by {}",
    "reactive_power": "reactive power of {}",
    "apparent_power": "rating of {}",
}


@dataclass(frozen=True)
class Connection:
    """Of 1 MW. Generation below unity power factor absorbs reactive power, as a load does."""

    is_load: bool
    profile: Array  # its output in each period, as a share of its size
    power_factor: float

    @property
    def q_per_p(self) -> float:
        return math.tan(math.acos(self.power_factor))


@dataclass
class Capacity:
    """In MW. One that is None has no limit, or was not worked out."""

    bus: Id
    mw: float | None
    bound_mw: float | None
    limit: str
    period: int | None = None
    open_branches: list[Id] | None = field(default=None)


def excess(case: Case, verdict: Verdict) -> tuple[Array, list[str]]:
    """By limit and period, the share by which it is passed; and each limit's name.

    The check lets a voltage or a loading pass its limit by a hair. These figures do not.
    """
    assert case.grid
    buses, branches, state = case.grid.buses, case.grid.branches, verdict.state
    vm = np.array([state["bus"][bus.id]["vm_pu"] for bus in buses])
    low, high = np.array([(bus.min_vm_pu, bus.max_vm_pu) for bus in buses]).T[:, :, None]
    loading = np.array([state["branch"][b.id]["loading_percent"] for b in branches]).reshape(-1, case.periods)
    # A voltage that is held at its limit is no obstacle.
    held = {s.bus for s in case.grid.sources} | {d.buses[0] for d in case.devices if vars(d).get("vm_pu")}
    moves = np.array([[bus.id not in held] for bus in buses])
    rows = [np.where(moves, vm - high, np.nan), np.where(moves, low - vm, np.nan), loading / 100 - 1]
    names = [f"{side} voltage at bus {bus.id}" for side in ("upper", "lower") for bus in buses]
    names += [f"loading of branch {branch.id}" for branch in branches]
    others: dict[str, Array] = {}
    labels = {f"branch {branch.id}" for branch in branches}
    for v in verdict.violations:
        if v.kind not in ("current", "apparent_power") or v.element not in labels:
            if v.kind == "voltage" and v.value and v.limit:
                name = f"{'upper' if v.value > v.limit else 'lower'} voltage at {v.element}"
            else:
                name = _WORDS.get(v.kind, v.kind.replace("_", " ") + " of {}").format(v.element)
            share = (
                1.0 if v.limit is None or v.value is None else abs(v.value - v.limit) / max(abs(v.limit), 1.0)
            )
            others.setdefault(name, np.full(case.periods, -np.inf))[
                v.period - 1 if v.period else slice(None)
            ] = share
    return np.nan_to_num(np.vstack([*rows, *others.values()]), nan=-np.inf, neginf=-np.inf), [*names, *others]
