"""Each bus alone, as the grid stands: power flows at rising sizes, and then bisection.

The trials of many buses are the periods of one case, so that the check solves them together.
"""

import numpy as np

from acnet.algorithms.hosting.limits import Capacity, Connection, excess
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.horizon import in_periods
from acnet.case.record import Array, Id, as_profile, series
from acnet.verify import check

_CELLS = 200_000  # buses times periods in one check
_FEW = 4  # periods: of more than these, only those that have been seen to bind are tried in every step
_FIRST, _GROWTH, _NO_LIMIT = 0.02, 2.0, 1e4  # the first and the last as shares of the demand
_STRICT = 1e-9


def capacities(run: Run, case: Case, buses: list[Id], connection: Connection) -> list[Capacity]:
    """`case` has no decisions and keeps its limits. What the time does not suffice for is left unknown."""
    assert case.grid
    found = {bus: Capacity(bus, None, None, "not worked out") for bus in buses}
    scan, count = (
        _Scan(run, case, connection),
        max(_CELLS // (len(case.grid.buses) * min(case.periods, 2 * _FEW)), 1),
    )
    with run.until_stopped("The time did not suffice for all buses."):
        for first in range(0, len(buses), min(count, 256)):
            scan.settle(buses[first : first + min(count, 256)], found)
    return list(found.values())


class _Scan:
    def __init__(self, run: Run, case: Case, connection: Connection) -> None:
        self.run, self.case, self.connection = run, case, connection
        state = run.standing().state
        # A limit that the grid meets only within the check's tolerance may not be passed any further.
        self._allowed = max(float(excess(case, run.standing())[0].max()), 0.0) + _STRICT
        drawn = sum((series(load.p_mw, case.periods) for load in case.of(Load)), np.zeros(case.periods))
        self._size = float(np.abs(drawn).max()) or 1.0
        vm = np.array([row["vm_pu"] for row in state["bus"].values()])
        strain = -np.nanmean(vm, axis=0) if connection.is_load else np.nanmean(vm, axis=0)
        running = np.flatnonzero(connection.profile > 0)
        first = {running[strain[running].argmax()], connection.profile.argmax()}
        self.periods = sorted(map(int, running if len(running) <= _FEW else first))
        self._all = running.tolist()

    def settle(self, buses: list[Id], found: dict[Id, Capacity]) -> None:
        """Search in the periods that are known to bind, and then try the result in all."""
        while buses:
            searched, buses, tried = self._search(buses), [], set(self.periods)
            for one in searched:
                if one.mw and len(tried) < len(self._all):
                    kept, _, periods = self._trials([one.bus], np.array([one.mw]), self._all)
                    if not kept[0] and periods[0] not in tried:
                        self.periods = sorted({*self.periods, periods[0]})
                        buses.append(one.bus)
                        continue
                found[one.bus] = one

    def _search(self, buses: list[Id]) -> list[Capacity]:
        low, high = np.zeros(len(buses)), np.full(len(buses), np.inf)
        limits: list[tuple[str, int | None]] = [("none", None)] * len(buses)
        while len(
            open_ := np.flatnonzero(
                (high - low > self.run.gap * low + 1e-9 * self._size) & (low < _NO_LIMIT * self._size)
            )
        ):
            rising = np.maximum(_GROWTH * low, _FIRST * self._size)
            sizes = np.where(np.isinf(high), rising, np.where(low, (low + high) / 2, high / 4))[open_]
            kept, names, periods = self._trials([buses[k] for k in open_], sizes, self.periods)
            low[open_[kept]], high[open_[~kept]] = sizes[kept], sizes[~kept]
            for k in np.flatnonzero(~kept).tolist():
                limits[open_[k]] = names[k], periods[k] + 1
        return [
            Capacity(bus, low[k], high[k], *limits[k])
            if high[k] < np.inf
            else Capacity(bus, None, None, "none")
            for k, bus in enumerate(buses)
        ]

    def _trials(
        self, buses: list[Id], sizes: Array, periods: list[int]
    ) -> tuple[Array, list[str], list[int]]:
        """For each bus with its size: whether every limit is kept, and the worst one with its period."""
        self.run.tick()
        new, trial = self.connection, in_periods(self.case, periods * len(buses))
        drawn = np.kron(np.diag(sizes), new.profile[periods])
        probes = (
            Load.model_construct(
                name=f"\0{k}",
                bus=bus,
                p_mw=as_profile(row if new.is_load else -row),
                q_mvar=as_profile(new.q_per_p * row),
            )
            for k, (bus, row) in enumerate(zip(buses, drawn, strict=True))
        )
        trial = trial.model_copy(update={"devices": (*trial.devices, *probes)})
        shares, names = excess(trial, check(trial, {}, balance=True))
        by_bus = (
            shares.reshape(len(names), len(buses), len(periods)).transpose(1, 0, 2).reshape(len(buses), -1)
        )
        limit, period = np.divmod(by_bus.argmax(axis=1), len(periods))
        return by_bus.max(axis=1) <= self._allowed, [names[k] for k in limit], [periods[t] for t in period]
