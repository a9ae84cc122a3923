"""The inverters whose power follows their voltage, as a term of the power flow's equations."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from acnet.case.control import InverterControl
from acnet.case.controlled import ratings
from acnet.case.devices import Controlled
from acnet.case.record import Array

_NUDGE = 1e-7  # pu, for a curve's slope


class Inverters:
    """Those with a rule, by device and period. `set_mw` is what they deliver unless their rule cuts it."""

    def __init__(self, devices: Sequence[Controlled], set_mw: Array, on: Array) -> None:
        self.set_mw, self.on = set_mw, on
        self.rated, self.most = np.array([ratings(device) for device in devices]).reshape(-1, 2).T
        rows = defaultdict(list)
        for k, device in enumerate(devices):
            rows[device.control].append(k)
        self.rules: list[tuple[Any, Array]] = [(control, np.array(own)) for control, own in rows.items()]

    def powers(self, vm: Array, set_mw: Array, on: Array) -> Array:
        """In MVA. A device whose rule leaves its reactive power alone has none here."""
        s, shape = np.zeros(vm.shape, dtype=complex), (-1, *[1] * (vm.ndim - 1))
        for control, rows in self.rules:
            assert isinstance(control, InverterControl)
            sizes = self.rated[rows].reshape(shape), self.most[rows].reshape(shape)
            s.real[rows], s.imag[rows] = control.powers(set_mw[rows], vm[rows], *sizes)
        return s * on


class Placement(NamedTuple):
    """Where the inverters are, in one topology."""

    node: Array
    scale: Array  # each one's voltage over that of its node
    gather: Any  # the sparse matrix that sums MVA by device to per unit by node


@dataclass(frozen=True)
class Curves:
    """What they inject at each node, in some periods."""

    inverters: Inverters
    placement: Placement
    set_mw: Array
    on: Array

    def at(self, k: int | Array) -> "Curves":
        return replace(self, set_mw=self.set_mw[:, k], on=self.on[:, k])

    def injection(self, vm: Array) -> Array:
        node, scale, gather = self.placement
        return gather @ self.inverters.powers((scale * vm[node].T).T, self.set_mw, self.on)

    def slope(self, vm: Array) -> Array:
        return (self.injection(vm + _NUDGE) - self.injection(vm)) / _NUDGE
