"""The connection as a candidate whose size a solver maximizes, in some periods and at some shares of it.

Whatever can be hosted holds in every period and at every share, so the solver's bound is valid. Its plan is
only a proposal of a topology, of taps and of a split.
"""

from dataclasses import dataclass

import numpy as np

from acnet.algorithms.hosting.connection import Site, letters
from acnet.algorithms.hosting.controls import Controls, Setting
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.devices import Candidate, Generator, Load
from acnet.case.horizon import in_periods
from acnet.case.record import Array, Id, as_profile
from acnet.case.sites import with_sites

_NEW = "new connection"

Snapshot = tuple[int, float]  # a period, and a share of the size


@dataclass(frozen=True)
class Proposal:
    sizes: Array  # in MW, by bus
    opened: frozenset[Id]
    settings: list[Setting]


def _name(site: Site) -> str:
    """Sites that are wired alike are those of one candidate."""
    return f"{_NEW} in {'delta' if site.delta else 'wye'} on {letters(site.phases)}" if site.phases else _NEW


def propose(
    run: Run, controls: Controls, snapshots: list[Snapshot], least: float, most: float
) -> tuple[Proposal | None, float | None]:
    """With each size between these two. The bound on their sum is minus infinity if there is no plan.

    The run is a part of the search, for this solve alone.
    """
    new = controls.connection
    output = np.array([share * new.profile[t] for t, share in snapshots])
    peak = float(output.max())  # a candidate's size is its largest output
    limits = {
        "min_size_mw": peak * least,
        "max_size_mw": peak * most,
        "cost_per_mw": -1 / peak,
    }  # the only price
    p, q = as_profile(output / peak), new.q_per_p * np.abs(output) / peak
    own = {"p_mw": p, "q_mvar": as_profile(q)}
    if not new.is_load:
        own |= dict.fromkeys(("q_mvar", "min_q_mvar"), as_profile(-q)) | {"min_p_mw": p, "max_p_mw": p}
        own["max_q_mvar"] = as_profile(q if controls.plants else -q)
    kind, devices = Load if new.is_load else Generator, []
    for name in dict.fromkeys(map(_name, controls.sites)):
        alike = [site for site in controls.sites if _name(site) == name]
        buses = tuple(site.bus for site in alike)
        rules = Candidate.model_validate(limits | {"buses": buses, "max_count": len(buses)})
        place = {"name": name, "bus": buses[0], "candidate": rules} | alike[0].wiring
        devices.append(kind.model_validate(own | place))
    base = in_periods(run.case, [t for t, _ in snapshots])
    run.case = with_sites(base.model_copy(update={"devices": (*base.devices, *devices)}))
    found = solve(Problem.of(run))
    highest = -np.inf if found.infeasible else None if found.bound is None else -found.bound
    if not found.verdicts:
        return None, highest
    state = found.verdicts[0].state
    sizes = (
        np.array([state[kind.kind][f"{_name(site)} at {site.bus}"]["size_mw"][0] for site in controls.sites])
        / peak
    )
    opened = frozenset(k for k, row in state["branch"].items() if not row["closed"][0])
    return Proposal(sizes * (sizes > 1e-6 * most), opened, controls.settings_in(state)), highest
