"""The connection as a candidate whose size a solver maximizes, in some periods and at some shares of it.

Whatever can be hosted holds in every period and at every share, so the solver's bound is valid. Its plan is
only a proposal of a topology, of taps and of a split.
"""

from dataclasses import dataclass, replace

import numpy as np

from acnet.algorithms.hosting.controls import Controls, Setting
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.devices import Candidate, Generator, Load, Sizable
from acnet.case.horizon import in_periods
from acnet.case.record import Array, Id, as_profile
from acnet.case.sites import with_sites

_NEW = "new connection"

Snapshot = tuple[int, float]  # a period, and a share of the size


@dataclass(frozen=True)
class Proposal:
    sizes: Array  # in MW, by bus
    opened: frozenset[Id] | None
    settings: list[Setting]


def propose(
    run: Run, controls: Controls, snapshots: list[Snapshot], least: float, most: float, bound: bool
) -> tuple[Proposal | None, float | None]:
    """With each size between these two. The bound on their sum is minus infinity if there is no plan."""
    output = np.array([share * controls.connection.profile[t] for t, share in snapshots])
    peak = float(output.max())  # a candidate's size is its largest output
    rules = Candidate(
        buses=tuple(controls.buses),
        max_count=len(controls.buses),
        min_size_mw=peak * least,
        max_size_mw=peak * most,
        cost_per_mw=-1 / peak,  # nothing else has a price
    )
    base, device = in_periods(run.case, [t for t, _ in snapshots]), _device(controls, rules, output / peak)
    case = with_sites(base.model_copy(update={"devices": (*base.devices, device)}))
    part = run.part(case, share=0.9 if bound else 0.3, objective="cost", bound=bound, gap=run.gap / 2)
    found = solve(Problem.of(part))
    run.take_stages(
        (replace(s, objective=None, bound=None) for s in part.stages), f"up to {1e3 * most:,.0f} kW"
    )
    highest = -np.inf if found.infeasible else None if found.bound is None else -found.bound
    if not found.verdicts:
        return None, highest
    state = found.verdicts[0].state
    sizes = np.array([state[device.kind][f"{_NEW} at {bus}"]["size_mw"][0] for bus in controls.buses]) / peak
    opened = frozenset(k for k, row in state["branch"].items() if not row["closed"][0])
    settings = controls.settings_in(state, case.periods)
    return Proposal(sizes * (sizes > 1e-6 * most), opened if case.switching else None, settings), highest


def _device(controls: Controls, rules: Candidate, output: Array) -> Sizable:
    new, place = controls.connection, {"name": _NEW, "bus": controls.buses[0], "candidate": rules}
    p, q = as_profile(output), as_profile(new.q_per_p * output)
    if new.is_load:
        return Load.model_validate(place | {"p_mw": p, "q_mvar": q})
    absorbed = as_profile(np.negative(q))
    reactive = {"q_mvar": absorbed, "min_q_mvar": absorbed, "max_q_mvar": q if controls.plants else absorbed}
    return Generator.model_validate(place | dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw"), p) | reactive)
