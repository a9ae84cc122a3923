"""The power flow along a straight line of injections, with every point on the way held to the limits.

A step writes the voltages as a power series in the distance along the curve. It is only as long as that
series solves the power flow. Each limit is then a polynomial on the step, whose first root is found from a
bound on its curvature, so no peak is too narrow. The line ends at the nose, and never turns to the lower
branch. docs/methods/planning.md has the argument.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from acnet.algorithms.hosting.limits import STABILITY, Limits
from acnet.case.case import Case
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.verify.checker import DeviceAudits
from acnet.verify.findings import Findings
from acnet.verify.newton import Admittances, Jacobian
from acnet.verify.power import PowerFlow, Roles
from acnet.verify.reading import Given
from acnet.verify.topology import Topology

STRICT = 1e-9  # the share by which a limit may be passed
LOST = "the power flow could not be followed further"
_ORDER = 16
_LAST_TERM = 1e-11  # pu, of a series at the end of its step
_MISMATCH = 1e-8  # of the demand and the new power, summed over the nodes
_KINK = 1e-7  # what a limit's polynomial may leave out
_STRIDE_PU, _STRIDE_DEMANDS = 0.4, 10.0  # the most that one step's tangent adds to a voltage, and in power
_BEYOND = 1.5  # how far a step may go along its tangent, as the curve falls behind that
_MOST_STEPS, _MOST_HALVINGS = 300, 50
_CELLS = 2_000  # nodes times lines in one batch, which fit the processor's cache


@dataclass(frozen=True)
class Ends:
    """Where each line ends."""

    share: Array  # of its length; all of it before this keeps the limits
    u: Array  # the nodes' voltages there
    limit: list[str | None]  # None if it is followed to its end


@dataclass(frozen=True)
class _Lines:
    """A column a line. Powers are in MVA by bus, on top of what the case's own devices inject."""

    periods: Array
    start: Array
    change: Array

    def at(self, k: Array) -> "_Lines":
        return _Lines(self.periods[k], self.start[:, k], self.change[:, k])


class Continuation:
    """A frozen case with the switches, taps and banks of this plan, which are the same in all periods."""

    def __init__(self, case: Case, plan: Plan, tick: Callable[[], None]) -> None:
        assert case.grid
        given, found, self._tick = Given(case, plan), Findings(case), tick
        topology = Topology(case.grid, None, given, found)
        audits = DeviceAudits(case, given, topology).audits
        flow = PowerFlow(topology, [port for audit in audits for port in audit.ports], given, True, found)
        self.solved = flow.solved  # by period, whether there is a power flow with nothing added
        if not self.solved.any():
            return
        self._net = net = Admittances(topology, 0, flow.size_pu)
        roles = Roles(net, topology.sources, flow.controls, 0, flow.claimed_vm[:, 0], True)
        nodes = flow.problem(net, roles, np.arange(case.periods))
        assert not isinstance(nodes, str)
        self._nodes, self._base = nodes, flow.base
        self._jacobian = Jacobian(net.matrix, ~nodes.slack, np.isnan(nodes.vm[:, 0]))
        self._round_off = 1e-14 * np.abs(net.y).sum()
        self.limits = Limits(flow, net, roles, audits, nodes.vm)
        self.idle = np.empty(nodes.s.shape, complex)
        self.idle[net.node[net.fed]] = (flow.v / net.factor[:, None])[net.fed]

    def voltages(self, u: Array) -> Array:
        """By bus, from the voltages by node."""
        return self._net.voltages(u)

    def demand_mw(self, period: int) -> float:
        return float(self._base * self._nodes.size[period])

    def excess(self, periods: Array, u: Array, added: Array) -> Array:
        """By limit, for each of these states."""
        return self.limits.excess(u, self._base * self._lack(periods, u, added), added, periods)

    def turns(self, period: int, u: Array, changes: Array) -> Array:
        """How fast the voltages of one state move along each column of `changes`."""
        return self._solver(np.array([period]), u[:, None])(-self._by_node(changes))

    def slopes(self, period: int, u: Array, added: Array, changes: Array) -> tuple[Array, Array]:
        """Each limit's excess in one state, and how fast it grows along each column of `changes`."""
        periods, turn = np.array([period]), self.turns(period, u, changes)
        # The limits are close to quadratic, so a difference across the state leaves next to no error.
        nudge = 1e-4 / np.maximum(np.abs(turn).max(axis=0), 1 / self.demand_mw(period))
        both = np.concatenate([[0], nudge, -nudge])
        turn, changes = (np.hstack([part[:, :1], part, part]) * both for part in (turn, changes))
        rows = self.excess(periods.repeat(len(both)), u[:, None] + turn, added[:, None] + changes)
        ahead, behind = np.hsplit(rows[:, 1:], 2)
        return rows[:, 0], (ahead - behind) / (2 * nudge)

    def follow(self, periods: Array, u: Array, start: Array, end: Array, *, limited: bool = True) -> Ends:
        """From the voltages `u` at the injections `start`, towards `end`. Each has a column a line.

        A limit that is passed at the start may not be passed further. Unless `limited`, only the nose counts.
        """
        lines, count = _Lines(periods, start, end - start), len(periods)
        share, u, limit = np.zeros(count), u.copy(), np.full(count, LOST, object)
        names = np.array([None, STABILITY, *self.limits.names], object)
        for going in np.array_split(np.arange(count), min(1 + count * len(u) // _CELLS, count)):
            allowed = None
            if limited:
                allowed = np.maximum(self.excess(periods[going], u[:, going], start[:, going]), 0) + STRICT
            for _ in range(_MOST_STEPS):
                self._tick()
                with np.errstate(all="ignore"):
                    reached, there, met = self._step(lines.at(going), u[:, going], share[going], allowed)
                limit[going[met >= 0]] = names[met[met >= 0]]
                on = (met < 0) & (reached > share[going])
                share[going], u[:, going] = np.where(met == 0, 1.0, reached), there
                going, allowed = going[on], None if allowed is None else allowed[:, on]
                if not len(going):
                    break
        return Ends(share, u, limit.tolist())

    def _step(
        self, lines: _Lines, u: Array, share: Array, allowed: Array | None
    ) -> tuple[Array, Array, Array]:
        """The shares and voltages after one step, and the row that ended each line, or -1.

        Row 0 is the line's end, row 1 the nose, and the limits follow.
        """
        voltages, shares, length = self._series(lines, u, share)
        order = len(shares) - 1
        points, to_chebyshev = _interpolation(2 * order)
        count, unsure = 2 + (0 if allowed is None else len(allowed)), np.arange(len(share))
        rows = np.empty((count, len(share), len(points)))
        for _ in range(_MOST_HALVINGS):
            powers = (length[unsure, None] * (points + 1) / 2) ** np.arange(order + 1)[:, None, None]
            values, solves = self._on_step(
                lines.at(unsure), voltages[..., unsure], shares[:, unsure], powers, allowed is not None
            )
            if allowed is not None:
                values[2:] -= allowed[:, unsure, None]
            rows[:, unsure] = found = values @ to_chebyshev
            # A limit that is no polynomial shows it in its last terms, which matters if it is near.
            rest = np.abs(found[..., -2:]).sum(axis=2)
            rough = ((rest > _KINK) & (values.max(axis=2) + 100 * rest > 0)).any(axis=0)
            if not len(unsure := unsure[rough | ~solves]):
                break
            length[unsure] /= 2
        # A line that is still unsure stays where it is, with every row at -1, and so is lost.
        rows[:, unsure], length[unsure] = -1.0 * (np.arange(len(points)) == 0), 0.0
        place, met = first_roots(rows)
        powers = (length * (place + 1) / 2) ** np.arange(order + 1)[:, None]
        there = np.where(length > 0, (voltages * powers[:, None]).sum(axis=0), u)
        return np.where(length > 0, (shares * powers).sum(axis=0), share), there, met

    def _on_step(
        self, lines: _Lines, voltages: Array, shares: Array, powers: Array, limited: bool
    ) -> tuple[Array, Array]:
        """Each row by line and point, and whether each line's series solves the power flow at all points."""
        shape = powers.shape[1:]
        u = (voltages.transpose(2, 1, 0) @ powers.transpose(1, 0, 2)).transpose(1, 0, 2)
        u, periods = u.reshape(len(u), -1), lines.periods.repeat(shape[1])
        share = (shares[..., None] * powers).sum(axis=0)
        rate = (np.arange(1, len(shares))[:, None, None] * shares[1:, :, None] * powers[:-1]).sum(axis=0)
        added = (lines.start[..., None] + lines.change[..., None] * share).reshape(-1, len(periods))
        lack = self._lack(periods, u, added)
        size = self._nodes.size[periods] + np.abs(added).sum(axis=0) / self._base
        solves = np.abs(self._free(lack)).sum(axis=0) <= _MISMATCH * size + self._round_off
        rows = [np.array([share - 1, -rate]) / shares[1, :, None]]
        if limited:
            rows.append(self.limits.excess(u, self._base * lack, added, periods).reshape(-1, *shape))
        return np.concatenate(rows), solves.reshape(shape).all(axis=1)

    def _series(self, lines: _Lines, u: Array, share: Array) -> tuple[Array, Array, Array]:
        """The terms of the voltages and of the share, and the length of step for which they suffice.

        The distance is measured along the tangent of the voltages, so the series passes the nose smoothly.
        """
        periods, added = lines.periods, lines.start + share * lines.change
        solve, change = self._solver(periods, u), self._by_node(lines.change)
        u = u + solve(self._lack(periods, u, added))
        tangent, vm, s_i = solve(-change), np.abs(u), self._nodes.s_i[:, periods]
        demand = self._nodes.size[periods] + np.abs(added).sum(axis=0) / self._base
        stride = _STRIDE_PU / np.abs(tangent).max(axis=0)
        stride = np.minimum(stride, _STRIDE_DEMANDS * demand / np.abs(change).sum(axis=0))
        voltages, currents = np.zeros((2, _ORDER + 1, *u.shape), complex)  # the latter conjugated
        shares, sizes = np.zeros((_ORDER + 1, len(share))), np.zeros(voltages.shape)  # the latter of |u|
        shares[:2] = share, np.minimum(np.maximum(1 - share, 1e-12), stride)
        voltages[:2], sizes[:2] = (u, shares[1] * tangent), (vm, shares[1] * (u.conj() * tangent).real / vm)
        currents[:2] = self._currents(voltages[0]), self._currents(voltages[1])
        weight, dependent = np.maximum((np.abs(tangent) ** 2).sum(axis=0), 1e-200), s_i.any()
        for k in range(2, _ORDER + 1):
            rising, falling = slice(1, k), slice(k - 1, 0, -1)
            # This part of the term leaves every magnitude as it is, and the Jacobian gives the rest.
            level = -(voltages[rising] * voltages[falling].conj()).real.sum(axis=0) * u / (2 * vm**2)
            lack = (voltages[rising] * currents[falling]).sum(axis=0)
            lack += level * currents[0] + u * self._currents(level)
            if dependent:
                sizes[k] = -(sizes[rising] * sizes[falling]).sum(axis=0) / (2 * vm)
                lack -= s_i * sizes[k]
            term = level + solve(lack)
            shares[k] = -(term * tangent.conj()).real.sum(axis=0) / weight
            voltages[k] = term + shares[k] * tangent
            currents[k] = self._currents(voltages[k])
            if dependent:
                sizes[k] += (u.conj() * (voltages[k] - level)).real / vm
            # Every other term can vanish, as it does on a single line.
            length = np.min([(_LAST_TERM / np.abs(voltages[j]).max(0)) ** (1 / j) for j in (k - 1, k)], 0)
            if length.min() >= _BEYOND:
                break
        return voltages[: k + 1], shares[: k + 1], np.minimum(length, _BEYOND)

    def _solver(self, periods: Array, u: Array) -> Callable[[Array], Array]:
        """What gives the change in each state's voltages that removes a lack of power, to first order."""
        jacobian, vm, outflow = self._jacobian, np.abs(u), self._net.outflow(u)
        keys = [(t, u[:, k].tobytes()) for k, t in enumerate(periods.tolist() if jacobian.size else ())]
        factors = {}  # lines that start together share them, and a singular state has none
        for key, k in {key: k for k, key in enumerate(keys)}.items():
            with suppress(RuntimeError):
                factors[key] = jacobian.factors(self._nodes.at(key[0]), u[:, k], outflow[:, k])

        def solve(lack: Array) -> Array:
            wanted, step = -self._free(lack), np.zeros((2 * len(u), lack.shape[1]))
            for k, key in enumerate(keys):
                columns = k if len(keys) > 1 else slice(None)  # one state serves any number of columns
                wanted[:, columns] = factors[key].solve(wanted[:, columns]) if key in factors else np.nan
            step[jacobian.free] = wanted
            return u * (step[len(u) :] / vm + 1j * step[: len(u)])

        return solve

    def _free(self, lack: Array) -> Array:
        """The parts of a lack that no device makes up."""
        return np.concatenate([lack.real, lack.imag])[self._jacobian.free]

    def _currents(self, u: Array) -> Array:
        net = self._net
        return np.conj(net.spread @ (net.y[:, None] * (net.drops @ u)) + net.earth[:, None] * u)

    def _by_node(self, added: Array) -> Array:
        return self._net.gather @ added / self._base

    def _lack(self, periods: Array, u: Array, added: Array) -> Array:
        return self._net.outflow(u) - self._nodes.at(periods).injection(np.abs(u)) - self._by_node(added)


@cache
def _interpolation(degree: int) -> tuple[Array, Array]:
    """The points from -1 to 1 that fix a polynomial, and the matrix from values to Chebyshev terms."""
    points = chebyshev.chebpts2(max(degree, 8) + 1)
    return points, np.linalg.inv(chebyshev.chebvander(points, len(points) - 1)).T


def first_roots(terms: Array) -> tuple[Array, Array]:
    """By column, how far from -1 towards 1 all rows stay below 0, and the row that reaches it, or -1.

    `terms` are the Chebyshev coefficients by row and column. From each point, a row's value, its slope and a
    bound on its curvature give a distance within which it cannot reach 0.
    """
    count, degrees = terms.shape[1], np.arange(terms.shape[2])
    row, column = np.nonzero(terms[..., 0] + np.abs(terms[..., 1:]).sum(axis=2) > 0)
    near = terms[row, column]
    slopes, bend = chebyshev.chebder(near, axis=1), np.abs(near) @ (degrees**2 * (degrees**2 - 1) / 3)
    place, met = np.full(count, -1.0), np.full(count, -1)
    for _ in range(_MOST_STEPS):
        basis = np.cos(np.arccos(place[:, None]) * degrees)[column]
        value, slope = (near * basis).sum(axis=1), (slopes * basis[:, :-1]).sum(axis=1)
        hit = value > -1e-3 * STRICT
        met[column[hit][::-1]] = row[hit][::-1]
        with np.errstate(all="ignore"):
            safe = -2 * value / (slope + np.sqrt(slope**2 - 2 * bend * value))
        stride = np.full(count, 2.0)
        np.minimum.at(stride, column, np.where(hit, 0.0, safe))
        place = np.minimum(place + stride, 1.0)
        if ((met >= 0) | (place == 1)).all():
            break
    return place, met
