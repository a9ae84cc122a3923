"""The legs of all devices, and how the power of each follows its voltage."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from acnet.case.devices import DemandResponse, Load, OnBus, Shunt
from acnet.case.legs import leg_kv, legs_of, stands_for_source
from acnet.case.phases import GROUND
from acnet.case.plan import Plan
from acnet.case.record import Array, series
from acnet.multiphase.network import Network, Wiring

PIECES = 4  # an impedance, the way up to the band, the band, and an impedance again
IN_BAND = 2


@dataclass(frozen=True)
class Curves:
    """A leg's power at the voltage u over that at 1 pu. On each piece it is a + b u + c u² + d u^exponent.

    Each is continuous, but for one with an exponent, which jumps at the ends of its band.
    """

    edges: Array  # by leg, the three voltages at which the pieces meet
    terms: Array  # by part (active, reactive), leg and piece: a, b, c and d
    exponent: Array  # by part and leg

    @staticmethod
    def of(devices: Sequence[OnBus]) -> "Curves":
        """With one leg for each."""
        each = [_curve(device) for device in devices]
        edges, terms, exponent = (np.array([curve[k] for curve in each], float) for k in range(3))
        by_part = np.reshape(terms, (-1, 2, PIECES, 4)).swapaxes(0, 1)
        return Curves(np.reshape(edges, (-1, 3)), by_part, np.reshape(exponent, (-1, 2)).T)

    def __getitem__(self, legs: Array) -> "Curves":
        return Curves(self.edges[legs], self.terms[:, legs], self.exponent[:, legs])

    @property
    def impedance(self) -> Array:
        """Marks the legs that are a constant impedance at any voltage."""
        return np.asarray((np.abs(self.terms - [0, 0, 1, 0]) < 1e-12).all(axis=(0, 2, 3)))

    @property
    def alike(self) -> Array:
        """Marks the legs whose active and reactive power follow the same curve."""
        same_terms = (self.terms[0] == self.terms[1]).all(axis=(1, 2))
        return np.asarray(same_terms & (self.exponent[0] == self.exponent[1]))

    def piece(self, u: Array) -> Array:
        """The last axis of u is the legs'."""
        return (u[..., None] > self.edges).sum(axis=-1)

    def at(self, u: Array, order: int = 0, piece: Array | None = None) -> Array:
        """The factors or a derivative of them, for the active and the reactive power along a first axis."""
        terms = self.terms[:, np.arange(len(self.edges)), self.piece(u) if piece is None else piece]
        a, b, c, d = np.moveaxis(terms, -1, 0)
        e = self.exponent.reshape(2, *[1] * (u.ndim - 1), -1)
        power = d * np.maximum(u, 1e-9) ** (e - order) if d.any() else 0.0
        if order == 0:
            return a + u * (b + u * c) + power
        return b + 2 * c * u + e * power if order == 1 else 2 * c + e * (e - 1) * power

    def power(self, nominal: Array, u: Array, order: int = 0, piece: Array | None = None) -> Array:
        """The complex power that is `nominal` at 1 pu, or its derivative in u."""
        p, q = self.at(u, order, piece)
        return nominal.real * p + 1j * nominal.imag * q


def _curve(device: OnBus) -> tuple[tuple[float, ...], list[Array], list[float]]:
    floor = vars(device).get("impedance_below_pu", 0.0)
    impedance = np.tile([0.0, 0.0, 1.0, 0.0], (PIECES, 1))
    current, power = (np.tile(terms, (PIECES, 1)) for terms in ([0.0, 1.0, 0.0, 0.0], [1.0, 0.0, 0.0, 0.0]))
    if device.band_pu:
        low, high = device.band_pu
        for terms, at_low, at_high in ((current, 1.0, 1.0), (power, 1 / low, 1 / high)):  # the currents there
            slope = (at_low - floor) / (low - floor) if low > floor else 1.0
            terms[[0, 1, 3]] = [0, 0, 1, 0], [0, floor * (1 - slope), slope, 0], [0, 0, at_high / high, 0]
            if device.limits_current:
                terms[1] = 0, at_low, 0, 0
    parts, exponents = [], []
    for part in "pq":
        z = vars(device).get(f"const_z_{part}_share", float(isinstance(device, Shunt)))
        i, exponent = vars(device).get(f"const_i_{part}_share", 0.0), vars(device).get(f"{part}_exponent")
        parts.append(terms := z * impedance + i * current + (1 - z - i) * power)
        exponents.append(exponent or 0.0)
        if exponent:
            terms[IN_BAND] = np.eye(4)[int(exponent) if exponent in (1, 2) else 3]
    return (floor, *device.band_pu) if device.band_pu else (-1.0, -1.0, np.inf), parts, exponents


class Legs:
    """Those of one device lie together, in the order of the case's devices."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, sources = wiring, {source.bus for source in wiring.grid.sources}
        on_bus = (device for device in wiring.case.devices if isinstance(device, OnBus))
        self.devices = [d for d in on_bus if not (d.bus in sources and stands_for_source(d))]
        self.number = {device.name: k for k, device in enumerate(self.devices)}
        own = [legs_of(device, wiring.buses[device.bus]) for device in self.devices]
        self.device = np.repeat(np.arange(len(own)), [len(legs) for legs in own]).astype(int)
        self.share = 1 / np.bincount(self.device)[self.device]  # of its device's power
        self.places = [(d.bus, leg) for d, legs in zip(self.devices, own, strict=True) for leg in legs]
        self.kv = np.array([leg_kv(d, wiring.buses[d.bus]) for d in self.devices])[self.device]
        # From x, each leg's voltage in its own per unit. The transpose takes its current to the nodes.
        self.voltage = wiring.across(self.places, self.kv)
        self.curves = Curves.of(self.devices)[self.device]
        self.passive = np.array([isinstance(d, Load | Shunt) for d in self.devices], bool)[self.device]
        ends = [[wiring.column(bus, node) for node in leg] for bus, leg in self.places]
        self.ends = np.array(ends, dtype=int).reshape(-1, 2)
        is_phase = [[node in wiring.buses[bus].phases for node in leg] for bus, leg in self.places]
        self._is_phase = np.array(is_phase, dtype=bool).reshape(-1, 2)

    def __len__(self) -> int:
        return len(self.device)

    def only(self, rows: Array) -> "Legs":
        """These legs alone. Their devices keep their numbers."""
        some = copy(self)
        for name in ("device", "share", "kv", "voltage", "curves", "passive", "ends", "_is_phase"):
            setattr(some, name, getattr(self, name)[rows])
        some.places = [self.places[k] for k in rows.tolist()]
        return some

    @property
    def may_float(self) -> Array:
        """Marks the legs to the ground at a bus that has none. Only their own admittance holds them there."""
        buses = self.wiring.buses
        return np.array([GROUND in leg and not buses[bus].grounded for bus, leg in self.places], dtype=bool)

    def fed(self, network: Network) -> Array:
        """Marks the legs all of whose phases are fed. Only loads and shunts work on some of their legs."""
        own = (network.fed[self.ends] | ~self._is_phase).all(axis=1)
        return np.asarray(own & (self.passive | ~np.isin(self.device, self.device[~own])))

    def spread(self, mva: Array) -> Array:
        """From powers with the devices along the last axis, those of the legs in per unit."""
        return mva[..., self.device] * self.share / self.wiring.base_mva

    def drawn(self, state: Plan) -> Array:
        """By period and leg, the complex power that is drawn at 1 pu in a plan that the check has completed.

        Loads and shunts that it lacks stand as in the case, and other devices are idle.
        """
        case = self.wiring.case
        mva, idle = np.zeros((case.periods, len(self.devices)), dtype=complex), np.zeros(case.periods)
        for k, device in enumerate(self.devices):
            row = state.get(device.kind, {}).get(device.name, {})
            if isinstance(device, Load):
                p, q = series(device.p_mw, case.periods), series(device.q_mvar, case.periods)
                shed = np.divide(row.get("shed_mw", idle), p, out=idle.copy(), where=p != 0)
                mva[:, k] = (p + 1j * q) * (1 - shed)
            elif isinstance(device, Shunt):
                mva[:, k] = row.get("step", device.step) * complex(device.p_mw, device.q_mvar)
            else:
                sign = -1 if device.delivers_power else 1
                mva[:, k] = sign * (row.get("p_mw", idle) + 1j * row.get("q_mvar", idle))
        for shift in case.of(DemandResponse):
            row = state.get(shift.kind, {}).get(shift.name, {})
            mva[:, self.number[shift.load]] += row.get("p_mw", idle) + 1j * row.get("q_mvar", idle)
        return self.spread(mva)
