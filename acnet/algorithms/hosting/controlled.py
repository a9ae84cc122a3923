"""Hosting capacity as an optimization: at several buses together, or with switches, taps and inverters."""

from dataclasses import dataclass, replace

import numpy as np

from acnet.algorithms.feeder.scope import is_bare_feeder
from acnet.algorithms.hosting.limits import Capacity, Connection, excess
from acnet.algorithms.hosting.topologies import Configurations
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.case.case import Case
from acnet.case.devices import Candidate, Generator, Load, Sizable
from acnet.case.horizon import in_periods
from acnet.case.plan import Plan
from acnet.case.record import Id, as_profile
from acnet.case.sites import with_sites
from acnet.results import Stage

_NEW = "new connection"
_WIDE, _NARROW = 2.0, 1.05  # the largest size tried, over the best so far: for a plan, and for the bound
_ROUNDS = 8
_ON_THE_WAY = np.linspace(0.1, 0.9, 9).tolist()


@dataclass
class Hosted:
    buses: list[Capacity]
    bound_mw: float | None  # on their sum
    stages: list[Stage]


def most_hosted(run: Run, alone: list[Capacity], connection: Connection, inverters: bool) -> Hosted:
    """The run's case is frozen. `alone` are the buses' capacities as the grid stands."""
    search = _Search(run, [one.bus for one in alone], connection, inverters)
    start = max(one.mw or 0.0 for one in alone)
    with run.until_stopped():
        if not search.enumerate(start):
            search.grow(start, sum(one.mw or 0.0 for one in alone) or 1.0)
    if search.total <= start or not search.best.verdicts:  # the grid as it stands is a plan too
        first = max(alone, key=lambda one: one.mw or 0.0)
        sizes = [one if one is first else replace(first, bus=one.bus, mw=0.0) for one in alone]
    else:
        sizes = search.capacities()
    bound = None if search.bound is None else max(search.bound, start, search.total)
    return Hosted(
        [replace(one, bound_mw=bound if len(alone) == 1 else None) for one in sizes], bound, run.stages
    )


class _Search:
    def __init__(self, run: Run, buses: list[Id], connection: Connection, inverters: bool) -> None:
        self.run, self.buses, self.connection, self.inverters = run, buses, connection, inverters
        self.base, self.profile, self.periods = run.case, connection.profile, run.case.periods
        rules = run.case.switching
        if rules and not rules.per_period and self.profile.min() > 0:
            # One topology has to serve while the new connection is idle too.
            self.base = in_periods(run.case, [*range(self.periods)] * 2)
            self.profile = np.append(self.profile, 0 * self.profile)
        self.best, self.case = Incumbent(), self.base
        self.bound: float | None = None
        self._most = np.inf  # a size at which a site is known to fail on its way up

    @property
    def total(self) -> float:
        return -(self.best.objective or 0.0)

    def enumerate(self, start: float) -> bool:
        """Try every configuration, if switching is all there is to decide and the time suffices."""
        run, new = self.run, self.connection
        if len(self.buses) > 1 or self.inverters or not (run.options.bound and is_bare_feeder(self.base)):
            return False
        drawn = self.profile * complex(1 if new.is_load else -1, new.q_per_p)
        every = Configurations(self.base, self.buses[0], drawn)
        if every.seconds() > run.left():
            return False
        with run.until_stopped(), run.stage("exact", "power flow") as stage:
            stage.detail = "every radial configuration"
            self.bound, stage.outcome = every.search(run, start), "optimal"
        if every.size > start:
            self.case = self._with_sites(every.size, 0.0)
            site, periods = self.case.devices[-1], self.case.periods
            assert self.case.grid
            states = {
                b.id: {"closed": np.full(periods, float(b.id not in every.opened))}
                for b in self.case.grid.branches
            }
            plan: Plan = {site.kind: {site.name: {"size_mw": np.full(periods, every.size)}}, "branch": states}
            found = Problem.of(run.part(self.case, objective="cost")).checked([plan], balance=True)
            self.best = self.best if isinstance(found, str) else found
        return True

    def grow(self, start: float, most: float) -> None:
        """Plans under a wide cap on the size, then a bound under a narrow one. A plan at a cap raises it."""
        most *= _WIDE
        for _ in range(_ROUNDS):
            self._solve(most, 0.0, bound=False)
            if max(self._sizes(), default=0.0) < 0.999 * most or not self.run.left():
                break
            most *= _WIDE**2
        for _ in range(_ROUNDS if self.run.options.bound else 0):
            reached = max(self.total, start)
            if not (reached and self.run.left()):
                return
            # One connection passes through every size on its way up, so only those just above need a bound.
            found = self._solve(most := _NARROW * reached, reached * (len(self.buses) == 1), bound=True)
            if found.bound is not None and -found.bound < 0.999 * most and most <= self._most:
                self.bound = max(-found.bound, reached)
            if self.bound is not None or self.total <= 1.001 * reached:
                return

    def _with_sites(self, most: float, least: float) -> Case:
        """Each MW that is built lowers the cost by 1, and nothing else has a price."""
        rules = Candidate(
            buses=tuple(self.buses),
            max_count=len(self.buses),
            min_size_mw=least,
            max_size_mw=most,
            cost_per_mw=-1.0,
        )
        return with_sites(self.base.model_copy(update={"devices": (*self.base.devices, self._device(rules))}))

    def _solve(self, most: float, least: float, bound: bool) -> Incumbent:
        case = self._with_sites(most := min(most, self._most), min(least, most))
        problem = Problem.of(
            self.run.part(case, share=0.9 if bound else 0.3, objective="cost", bound=bound, gap=self.run.gap)
        )
        found = solve(problem)
        self.run.take_stages(
            (replace(s, objective=None, bound=None) for s in problem.run.stages),
            f"up to {1e3 * most:,.0f} kW",
        )
        if found.verdicts and (share := self._first_overvoltage(case, found.verdicts[0].state)):
            largest = max(
                row["size_mw"][0] for row in found.verdicts[0].state["generator"].values() if "size_mw" in row
            )
            self._most = share * largest
            return self._solve(self._most, 0.0, bound=False) if self.run.left() and not bound else Incumbent()
        if self.best.offer(replace(found, bound=None)):
            self.case = case
        return found

    def _first_overvoltage(self, case: Case, state: Plan) -> float | None:
        """Along a reactive line a voltage peaks and falls again, so a plan may lie beyond a size that fails.

        This gives the least share of its output at which one does.
        """
        sites = {name: row for name, row in state.get("generator", {}).items() if "size_mw" in row}
        others = {name: row for name, row in state.get("generator", {}).items() if name not in sites}
        for share in _ON_THE_WAY if sites else ():
            # An inverter that is free to would absorb all that it can.
            factors = {
                "size_mw": ("size_mw", 1.0),
                "p_mw": ("p_mw", 1.0),
                "q_mvar": ("p_mw", -self.connection.q_per_p),
            }
            scaled = {
                name: {c: share * f * row[of] for c, (of, f) in factors.items()}
                for name, row in sites.items()
            }
            (verdict,) = self.run.check([case], [state | {"generator": others | scaled}], balance=True)
            if any(v.kind == "voltage" and (v.value or 0.0) > (v.limit or 0.0) for v in verdict.violations):
                return share
        return None

    def _device(self, rules: Candidate) -> Sizable:
        new, place = self.connection, {"name": _NEW, "bus": self.buses[0], "candidate": rules}
        p, q = as_profile(self.profile), as_profile(new.q_per_p * self.profile)
        if new.is_load:
            return Load.model_validate(place | {"p_mw": p, "q_mvar": q})
        absorbed = as_profile(np.negative(q))
        reactive = {
            "q_mvar": absorbed,
            "min_q_mvar": absorbed,
            "max_q_mvar": q if self.inverters else absorbed,
        }
        return Generator.model_validate(place | dict.fromkeys(("p_mw", "min_p_mw", "max_p_mw"), p) | reactive)

    def _sizes(self) -> list[float]:
        if not self.best.verdicts:
            return []
        rows = self.best.verdicts[0].state["load" if self.connection.is_load else "generator"]
        return [max(float(rows[f"{_NEW} at {bus}"]["size_mw"][0]), 0.0) for bus in self.buses]

    def capacities(self) -> list[Capacity]:
        verdict = self.best.verdicts[0]
        shares, names = excess(self.case, verdict)
        limit, period = np.unravel_index(shares[:, : self.periods].argmax(), (len(names), self.periods))
        name = names[limit] if shares[limit, period] > -1e-3 else "the supply, or voltage stability"
        opened = [b for b, row in verdict.state.get("branch", {}).items() if not row["closed"][period]]
        return [
            Capacity(bus, size, None, name, int(period) + 1, opened if self.case.switching else None)
            for bus, size in zip(self.buses, self._sizes(), strict=True)
        ]
