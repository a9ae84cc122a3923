"""The relaxation of one period's power flow, tied to the columns of the devices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy import sparse

from acnet.case.record import Array
from acnet.formulations.phases.envelopes import Powers, Ranged, enclosed, product
from acnet.formulations.phases.products import Products, require_scaled
from acnet.multiphase.junctions import Junctions
from acnet.multiphase.legs import Legs
from acnet.multiphase.limits import GridLimits
from acnet.multiphase.network import Network
from acnet.multiphase.ranges import Known, Ranges, Unbounded
from acnet.solvers.affine import Affine, stack
from acnet.solvers.draft import Draft

# By how much the lines may miss a curve: of the power, and of the squared current, which matters far less.
_ON_POWER, _ON_CURRENT = 2e-5, 2e-3
_MOST_STEPS = 32  # of a bank. With more it is as good as continuous


@dataclass(frozen=True)
class Snapshot:
    """One period of one scenario. The functions are of the devices' columns, and powers are in per unit."""

    network: Network
    legs: Legs
    limits: GridLimits
    drawn: tuple[Affine, Affine]  # by leg, the active and the reactive power at 1 pu
    tapped: Array  # the branches whose ratio is a decision
    ratio: Affine  # of those
    ratio_ends: Array  # by such branch, the least and the greatest ratio of its taps
    totals: Affine  # the loss, each source's active power, and each one's reactive power
    squares: Affine  # the squares of the limited voltages, in the order of the limits, or none

    def given(self, change: Callable[[Affine], Affine]) -> "Snapshot":
        """As a function of other columns."""
        p, q, ratio, totals, squares = map(change, (*self.drawn, self.ratio, self.totals, self.squares))
        return replace(self, drawn=(p, q), ratio=ratio, totals=totals, squares=squares)

    def ranges(self, lower: Array, upper: Array, known: Known | None = None) -> Ranges:
        """For the devices' columns within these bounds."""
        p, q = (np.array(part.range(lower, upper)) for part in self.drawn)
        if not (finite := np.isfinite(p + q).all(axis=0)).all():
            device = self.legs.devices[self.legs.device[finite.argmin()]]
            raise Unbounded(f"{device.label} has no limit on its power")
        ends = np.clip(self.ratio.range(lower, upper), *self.ratio_ends.T).T
        ratios = {k: (least, most) for k, (least, most) in zip(self.tapped.tolist(), ends, strict=True)}
        least, most = p + 1j * q
        ranges = Ranges(self.network, self.legs, self.limits, least, most, ratios, known)
        ranges.fold_impedances()
        return ranges


class Relaxed:
    """Adds the columns, rows and matrices of a snapshot to a draft."""

    def __init__(self, draft: Draft, snapshot: Snapshot, ranges: Ranges, tick: Callable[[], None]) -> None:
        self.draft, self.snapshot, self.ranges, self.ports = draft, snapshot, ranges, ranges.ports
        first = draft.matrix_count
        self.products = Products(draft, Junctions(ranges, self._together(), tick))
        self.matrices = slice(first, draft.matrix_count)  # those of the junctions, among the program's
        self._add_legs()
        for number, branch in enumerate(snapshot.tapped.tolist()):
            self._add_tap(branch, snapshot.ratio[np.array([number])])
        self._add_totals()
        self._add_limits(np.flatnonzero(ranges.may_bind()))
        if len(snapshot.squares):
            voltages = np.flatnonzero([name.kind == "voltage" for name in self.ports.limits.names])
            require_scaled(
                draft, snapshot.squares - self.products.squared(self.ports.limits.quantity[voltages])
            )

    def _together(self) -> list[sparse.csr_array]:
        """The unknowns that are multiplied with each other."""
        ports, wiring = self.ports, self.ports.network.wiring
        windings = abs(ports.shifted) + ports.picking(ports.tap_inputs)
        same_branch = sparse.csr_array(1.0 * (ports.tap_branch[:, None] == ports.tap_branch))
        return [
            abs(ports.leg_voltage) + abs(ports.leg_current),
            abs(ports.terminal_voltage) + abs(ports.terminal_current),
            abs(ports.limits.quantity) + abs(ports.limits.against),
            ports.picking(wiring.source_nodes) + ports.picking(wiring.source_columns),
            same_branch @ windings,
        ]

    def _add_legs(self) -> None:
        """A leg's power follows its curve, and its squared current is at most what that power needs.

        The matrices make it at least that. Without the cap, a leg in delta could draw on any phase.
        """
        draft, ranges, free = self.draft, self.ranges, self.ports.free
        voltage, current = self.ports.leg_voltage[free], self.ports.leg_current[free]
        low, high = ranges.low[free] ** 2, np.maximum(ranges.low, ranges.high)[free] ** 2
        w = Ranged(draft.columns(low, high), low, high)
        require_scaled(draft, w.value - self.products.squared(voltage))
        curves, slack = ranges.legs.curves[free], -self.products.squared(current)
        parts = [Powers.of(curves, part) for part in (0, 1)]

        def of_both(functions: list[Powers], tolerance: float) -> list[Ranged]:
            """One column serves both parts where their curves are alike, which keeps the power factor."""
            active = enclosed(draft, functions[0], w, tolerance)
            reactive = enclosed(draft, functions[1], w, tolerance, wanted=~curves.alike)
            return [active, replace(reactive, value=reactive.value + active.value.times(1.0 * curves.alike))]

        self.curves = of_both(parts, _ON_POWER)
        per_unit = of_both([curve.squared().times_w(-1) for curve in parts], _ON_CURRENT)
        for part, power in enumerate(self.products.of(voltage, current)):
            least, most = ((ends.real, ends.imag)[part][free] for ends in (ranges.least, ranges.most))
            nominal = Ranged(self.snapshot.drawn[part][free], least, most)
            drawn = product(draft, nominal, self.curves[part])
            require_scaled(draft, power - drawn.value)
            # This part needs nominal² × curve² / w. Where it varies, nominal² lies below its secant.
            slack += per_unit[part].value.times(np.where(nominal.fixed, 1.0, -1.0) * least * most)
            skew = np.flatnonzero(~nominal.fixed & (least != -most))
            over_w = enclosed(draft, parts[part][skew].times_w(-1), w[skew], _ON_CURRENT)
            slack += (
                product(draft, drawn[skew], over_w).value.times((least + most)[skew]).summed(skew, len(free))
            )
        steps = self._steps() * curves.impedance
        require_scaled(draft, slack, 0.0, np.where(steps == 1, 0.0, inf))
        self._add_steps(np.where(steps > 1, steps, 0), w.value)

    def _steps(self) -> Array:
        """By leg with an input, how many steps its power can take if one integer sets it, and otherwise 0."""
        program, (p, q) = self.draft.first, self.snapshot.drawn
        reads = ((abs(p.matrix) + abs(q.matrix))[self.ports.free] > 0).astype(float)
        room = np.where(program.integer, np.minimum(program.upper - program.lower, _MOST_STEPS + 1), 0.0)
        steps = np.round(reads @ room).astype(int)
        return np.where((np.diff(reads.indptr) == 1) & (steps <= _MOST_STEPS), steps, 0)

    def _add_steps(self, steps: Array, w: Affine) -> None:
        """No bank stands between two neighbouring steps, so nominal² lies above their secant.

        With two positions that is the secant which it also lies below.
        """
        which = np.repeat(np.arange(len(steps)), steps)
        number, legs = np.arange(len(which)) - (np.cumsum(steps) - steps)[which], self.ports.free[which]
        voltage, current = self.ports.leg_voltage[legs], self.ports.leg_current[legs]
        slack = self.products.squared(current)
        for part, power in enumerate(self.products.of(voltage, current)):
            least, most = (
                (ends.real, ends.imag)[part][legs] for ends in (self.ranges.least, self.ranges.most)
            )
            one, other = (least + (most - least) * k / steps[which] for k in (number, number + 1))
            slack += w[which].times(one * other) - power.times(one + other)
        require_scaled(self.draft, slack, 0.0, inf)

    def _add_tap(self, branch: int, ratio: Affine) -> None:
        """Its inputs b are δ a, so (b − least a)(most a − b)* is a multiple of a a*, and semidefinite."""
        draft, ports, ranges = self.draft, self.ports, self.ranges
        if not len(own := np.flatnonzero(ports.tap_branch == branch)):
            return
        a, b = ports.shifted[own], ports.picking(ports.tap_inputs[own])
        least, most = ports.least_shift[own[0]], ports.most_shift[own[0]]
        largest = ranges.input_radius[len(ports.free) + own] / max(-least, most)
        scale = sparse.diags_array(1 / ((most - least) * (largest + 1e-12)))
        line, column = np.divmod(np.arange(len(own) ** 2), len(own))
        real, imaginary = self.products.of((scale @ (b - least * a))[line], (scale @ (most * a - b))[column])
        entries = draft.matrices(np.array([len(own)]), np.where(line == column, 0.0, -0.26), 0.26)
        above, below = np.minimum(line, column), np.maximum(line, column)
        require_scaled(draft, real - entries[above * len(own) + below])
        require_scaled(draft, imaginary - entries[below * len(own) + above].times(np.sign(line - column)))

        # The voltage at the terminals is the winding's, times the ratio over the central one.
        outer, inner = a[[0]], a[[0]] + b[[0]]
        size, reach = np.abs(inner @ ranges.centre), ranges.radius(inner)
        squared = Ranged(
            self.products.squared(inner), np.maximum(size - reach, 0.0) ** 2, (size + reach) ** 2
        )
        turns = Ranged(
            ratio.times(1 / ranges.network.ratio[branch]), *(1 / (1 + np.array([[most], [least]])))
        )
        require_scaled(draft, self.products.of(outer, inner)[0] - product(draft, turns, squared).value)

    def _add_totals(self) -> None:
        ports, wiring = self.ports, self.ports.network.wiring
        counted = np.flatnonzero(wiring.counted)
        loss = self.products.of(ports.terminal_voltage[counted], ports.terminal_current[counted])[0].summed()
        supplied = self.products.of(ports.picking(wiring.source_nodes), ports.picking(wiring.source_columns))
        by_source = (part.summed(wiring.source_number, len(wiring.grid.sources)) for part in supplied)
        require_scaled(self.draft, self.snapshot.totals - stack(loss, *by_source))

    def _add_limits(self, kept: Array) -> None:
        limits = self.ports.limits[kept]
        squared = self.products.squared(limits.quantity) - self.products.squared(limits.against).times(
            limits.high**2
        )
        low = np.where(limits.low > 0, limits.low**2, -inf)
        require_scaled(self.draft, squared, low, np.where(limits.relative, 0.0, limits.high**2))
