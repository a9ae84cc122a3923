"""Each bus alone, as the grid stands.

The periods that are likely to bind come first for all buses. So if the time runs out in a long horizon, each
bus has a size that has passed the check, though the way up to it is not shown in every period.
"""

from dataclasses import replace

import numpy as np

from acnet.algorithms.hosting.connection import (
    NO_LIMIT,
    NOT_WORKED_OUT,
    Capacity,
    Connection,
    endless_mw,
    rounding,
    starting_from,
    with_injections,
)
from acnet.algorithms.hosting.continuation import LOST, Continuation, Ends
from acnet.algorithms.run import Run
from acnet.case.horizon import in_periods
from acnet.case.record import Array, Id
from acnet.errors import listing
from acnet.verify import check

_CELLS = 200_000  # buses times periods in one check
_FEW = 4  # periods that are followed first
_MOST_BUSES = 256  # in one check


def capacities(run: Run, buses: list[Id], connection: Connection) -> list[Capacity]:
    """The run's case is frozen and keeps its limits. What the time does not suffice for is left unknown."""
    assert run.case.grid
    scan = _Scan(run, buses, connection)
    count = min(max(_CELLS // (len(run.case.grid.buses) * len(scan.running)), 1), _MOST_BUSES)
    with run.until_stopped() as stop:
        for first in range(0, len(buses), count):
            scan.settle(buses[first : first + count])
        for bus in buses:
            scan.prove(bus)
    if stop.reason and (left := [bus for bus in buses if scan.found[bus].limit == NOT_WORKED_OUT]):
        why = ", as the study was interrupted" if run.interrupted else " within the time limit"
        run.notes.append(f"Not reached{why}: bus {listing(left)}.")
    return list(scan.found.values())


class _Scan:
    def __init__(self, run: Run, buses: list[Id], connection: Connection) -> None:
        assert run.case.grid
        self.run, self.case = run, run.case
        self.found = {bus: Capacity(bus, None, None, NOT_WORKED_OUT) for bus in buses}
        self._index = {bus.id: k for k, bus in enumerate(run.case.grid.buses)}
        self._grid, endless = Continuation(run.case, {}, run.tick), endless_mw(run.case)
        self._per_mw = connection.injection(connection.profile)  # of its size, by period
        self.running, forward = np.flatnonzero(connection.profile), np.flatnonzero(connection.profile > 0)
        strain = np.abs(self._grid.idle).mean(axis=0) * (-1 if connection.is_load else 1)
        likely = {forward[strain[forward].argmax()], connection.profile.argmax()}
        self._likely = sorted(map(int, self.running if len(self.running) <= _FEW else likely))
        # So far, for each bus: the size at which a limit is met, and the periods followed up to that.
        self._met = {bus: Capacity(bus, endless, None, NO_LIMIT) for bus in buses}
        self._followed: dict[Id, set[int]] = {bus: set() for bus in buses}

    def settle(self, buses: list[Id]) -> None:
        """Follow the periods that are known to bind, and then check the result in all."""
        for t in self._likely:
            self._follow([(bus, t) for bus in buses])
        while buses:
            failing, buses = self._failing(buses), []
            for bus, periods in failing.items():
                if new := [t for t in periods if t not in self._followed[bus]]:
                    self._follow([(bus, t) for t in new[:: 1 + len(new) // (4 * _FEW)]])
                    buses.append(bus)
                elif not periods or self._passes_from_own_voltages(bus, periods):
                    self._record(bus)
                else:
                    self.found[bus] = Capacity(bus, None, None, NOT_WORKED_OUT)
                    self.run.notes.append(f"The check refused the size that was found for bus {bus}.")
        binding = {one.period - 1 for one in self.found.values() if one.period}
        self._likely = sorted(binding)[: 2 * _FEW] or self._likely

    def prove(self, bus: Id) -> None:
        """Follow all other periods. A voltage may peak in one whose end has passed the check."""
        left, met = [t for t in self.running.tolist() if t not in self._followed[bus]], self._met[bus]
        if not left or self.found[bus].limit == NOT_WORKED_OUT:
            return
        count = max(_CELLS // len(self._index), 1)
        for first in range(0, len(left), count):
            self._follow([(bus, t) for t in left[first : first + count]])
            if self._met[bus] is not met:
                met, self.found[bus] = self._met[bus], Capacity(bus, None, None, NOT_WORKED_OUT)
                self.settle([bus])
        if self.found[bus].limit != NOT_WORKED_OUT:
            self._record(bus)

    def _size(self, bus: Id) -> float:
        return (self._met[bus].mw or 0.0) * (1 - rounding(self.run))

    def _record(self, bus: Id) -> None:
        met = replace(self._met[bus], proven=len(self._followed[bus]) == len(self.running))
        if met.limit == NO_LIMIT:
            self.found[bus] = replace(met, mw=None)
        else:
            bound = None if met.limit == LOST else (met.mw or 0.0) * (1 + rounding(self.run))
            self.found[bus] = replace(met, mw=self._size(bus), bound_mw=bound)

    def _from_idle(self, lines: list[tuple[Id, int]], sizes: Array) -> Ends:
        periods, end = np.array([t for _, t in lines]), np.zeros((len(self._index), len(lines)), complex)
        end[[self._index[bus] for bus, _ in lines], np.arange(len(lines))] = sizes * self._per_mw[periods]
        return self._grid.follow(periods, self._grid.idle[:, periods], 0 * end, end)

    def _follow(self, lines: list[tuple[Id, int]]) -> None:
        """Raise each bus in its period, up to the size at which it is known to meet a limit."""
        sizes = np.array([self._met[bus].mw for bus, _ in lines])
        ends = self._from_idle(lines, sizes)
        for (bus, t), size, limit in zip(lines, (sizes * ends.share).tolist(), ends.limit, strict=True):
            self._followed[bus].add(t)
            if limit and size < (1 - 1e-9) * (self._met[bus].mw or 0.0):
                self._met[bus] = Capacity(bus, size, None, limit, t + 1)

    def _failing(self, buses: list[Id]) -> dict[Id, list[int]]:
        """The periods in which each bus's size fails the check. They are all periods of one trial case."""
        self.run.tick()
        periods, limited = self.running.tolist(), [bus for bus in buses if self._met[bus].limit != NO_LIMIT]
        failing: dict[Id, set[int]] = {bus: set() for bus in buses}
        if limited:
            rows = np.kron(np.diag([self._size(bus) for bus in limited]), self._per_mw[periods])
            trial = in_periods(self.case, periods * len(limited))
            verdict = check(with_injections(trial, dict(zip(limited, rows, strict=True))), {}, balance=True)
            for violation in verdict.violations:
                for column in [violation.period - 1] if violation.period else range(trial.periods):
                    failing[limited[column // len(periods)]].add(periods[column % len(periods)])
        return {bus: sorted(some) for bus, some in failing.items()}

    def _passes_from_own_voltages(self, bus: Id, periods: list[int]) -> bool:
        size, trial = self._size(bus), in_periods(self.case, periods)
        v = self._grid.voltages(self._from_idle([(bus, t) for t in periods], np.full(len(periods), size)).u)
        trial = with_injections(trial, {bus: size * self._per_mw[periods]})
        return not check(trial, starting_from(trial, v), balance=True).violations
