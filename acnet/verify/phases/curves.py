"""Where the inverters of an unbalanced grid come to rest on their curves.

The grid's response to them is taken as linear, and that model is solved by Newton's method. A power flow then
corrects the model's offset. The answer is that of the power flow, so the model changes only the way.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from acnet.case.devices import Controlled
from acnet.case.grid import Grid
from acnet.case.legs import leg_kv, legs_of
from acnet.case.record import Array
from acnet.case.regulators import SmartInverter, Voltmeter
from acnet.verify.curves import Inverters
from acnet.verify.phases.wiring import Wiring

AT_REST = 1e-9  # pu, between the voltage that an inverter answers to and the one that it then has
NEARLY_AT_REST = 1e-7  # which is all that round-off allows on some grids
_FLOWS, _NEWTON_STEPS, _HALVINGS = 60, 12, 12
_NUDGE = 1e-7  # pu, for a curve's slope


class Sensors:
    """The voltage in pu that each inverter senses."""

    def __init__(self, grid: Grid, wiring: Wiring, plants: Sequence[Controlled]) -> None:
        entries, first, picks = list[tuple[int, int, float]](), [], []
        for plant in plants:
            bus, rule = grid.buses[wiring.bus_number[plant.bus]], plant.control
            own = Voltmeter(bus=bus.id, legs=tuple(legs_of(plant, bus)), ratio=1000 * leg_kv(plant, bus))
            first.append(len(entries) // 2)
            picks.append(rule.pick if isinstance(rule, SmartInverter) else "mean")
            for meter in vars(rule).get("voltmeters") or [own]:
                scale = 1000 * wiring.bus_kv[wiring.bus_number[meter.bus]] / meter.ratio
                for one, other in meter.legs:
                    row = len(entries) // 2
                    entries.append((row, wiring.place[meter.bus, one], scale))
                    entries.append((row, wiring.place[meter.bus, other], -scale))
        rows, columns, values = zip(*entries, strict=True)
        self._across = sparse.csr_array((values, (rows, columns)), (len(entries) // 2, wiring.width))
        self._first, self._picks = np.array(first), np.array(picks)[:, None]
        self._counts = np.diff(first, append=len(entries) // 2)[:, None]

    def read(self, x: Array) -> Array:
        vm = np.abs(self._across @ x)
        extremes = [np.maximum.reduceat(vm, self._first), np.minimum.reduceat(vm, self._first)]
        return np.select([self._picks == "max", self._picks == "min"], extremes, self._mean(vm))

    def _mean(self, values: Array) -> Array:
        return np.add.reduceat(values, self._first) / self._counts

    def response(self, x: Array, moves: Array) -> Array:
        """By inverter and column of `moves`, the change along its voltages at x, and across them."""
        return self._mean(np.exp(-1j * np.angle(self._across @ x)) * (self._across @ moves))


class Response:
    """`gain` is by sensing and by acting inverter. The real part of its product with the conjugate MVA that
    they deliver is the rise in voltage.
    """

    def __init__(self, inverters: Inverters, periods: Array, gain: Array) -> None:
        self._inverters, self._gain = inverters, gain
        self._set_mw, self._on = inverters.set_mw[:, periods], inverters.on[:, periods]

    def powers(self, vm: Array) -> Array:
        return self._inverters.powers(vm, self._set_mw, self._on)

    def _rise(self, s: Array) -> Array:
        return np.asarray((self._gain @ s.conj()).real)

    def rest(self, vm: Array, sensed: Callable[[Array], Array]) -> Array:
        """How far from rest each period is in the end. `sensed` solves the power flow for their powers.

        It is NaN where there is no power flow. `vm` is left with the voltages to which they answer.
        """
        stride, before = np.ones(vm.shape[1]), np.full(vm.shape[1], np.inf)
        for flows in range(1, _FLOWS + 1):
            read = sensed(s := self.powers(vm))
            off = np.abs(read - vm).max(axis=0)
            going = (off > NEARLY_AT_REST) | ((off > AT_REST) & (off < before / 2))
            if not going.any() or flows == _FLOWS:
                break
            stride, before = np.where(off >= before, stride / 2, np.minimum(1.2 * stride, 1.0)), off
            target = self._solved(np.where(going, read, vm) - self._rise(s), vm)
            vm += np.where(going, stride * (target - vm), 0.0)
        return np.asarray(off)

    def _solved(self, offset: Array, vm: Array) -> Array:
        """vm = offset + rise(powers(vm)). A step is halved until it helps, as the curves have kinks."""

        def lack(vm: Array) -> Array:
            return offset + self._rise(self.powers(vm)) - vm

        left = lack(vm)
        for _ in range(_NEWTON_STEPS):
            if not (going := np.abs(left).max(axis=0) > AT_REST / 100).any():
                break
            slope = (self.powers(vm + _NUDGE) - self.powers(vm)) / _NUDGE
            steep, step = np.flatnonzero(slope.any(axis=1)), left.copy()
            if len(steep):
                loop = (self._gain[:, steep] * slope[steep].T.conj()[:, None, :]).real
                own = np.linalg.solve(np.eye(len(steep)) - loop[:, steep], left[steep].T[..., None])
                step += (loop @ own)[..., 0].T
            size = np.linalg.norm(left, axis=0)
            for _ in range(_HALVINGS):
                worse = going & (np.linalg.norm(left := lack(vm + step), axis=0) >= size)
                if not worse.any():
                    break
                step[:, worse] /= 2
            vm = vm + step
            left = lack(vm) if worse.any() else left
        return vm
