"""The controls of regulators, capacitors and inverters as OpenDSS has them, for unbalanced grids.

Volts and amperes are those at the control, behind its instrument transformers.
"""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from acnet.case.control import InverterControl, along
from acnet.case.phases import Leg, Node
from acnet.case.record import Array, Id, NonNegative, Positive, Profile, Record

End = Literal["from", "to"]
Pick = Literal["mean", "max", "min"]
_NUDGE = 1e-6  # for a curve's slope


class Voltmeter(Record):
    """The voltages that a control senses."""

    bus: Id
    """The bus at which it measures."""
    legs: Annotated[tuple[Leg, ...], Field(min_length=1)]
    """The pairs of nodes between which it measures, where 0 is the ground."""
    pick: Pick = "mean"
    """Which of several voltages counts."""
    ratio: Positive = 1.0
    """The ratio of its potential transformer."""


class Ammeter(Record):
    """The currents, or the power, that a control senses flowing into one end of a branch."""

    branch: Id
    """The branch on which it measures."""
    end: End = "from"
    """The end of that branch."""
    nodes: tuple[Node, ...] = ()
    """The conductors whose current it measures. A power is that of all conductors."""
    pick: Pick = "mean"
    """Which of several currents counts."""
    ratio: Positive = 1.0
    """The ratio of its current transformer. A regulator's is the primary rating in amperes."""


class Target(Record):
    """The voltage that a regulator holds, for one direction of the power."""

    set_v: float
    """The middle of the band."""
    band_v: NonNegative
    """The width of the band."""
    r_v: float = 0.0
    """The resistive drop that it compensates at the rated current."""
    x_v: float = 0.0
    """Likewise the reactive drop."""
    z_v: float = 0.0
    """Likewise a drop by the current's magnitude alone, in place of those two."""


class Reversal(Target):
    """What a regulator does while the power flows backwards."""

    mode: Literal["reverse", "cogeneration"] = "reverse"
    """`reverse` holds the voltage of the other side, and `cogeneration` still that of the same."""
    to_neutral: bool = False
    """Whether it runs to a ratio of 1 instead."""
    threshold_kw: float = 100.0
    """The power beyond which it changes its direction, either way."""
    delay_s: float = 60.0
    """The delay of that change."""
    tap_delay_s: float = 2.0
    """The delay of a move towards a ratio of 1."""
    active: bool = False
    """Whether it is reversed as the grid stands."""


class RegulatorControl(Target):
    """Moves a transformer's tap while the voltage is out of its band."""

    voltmeter: Voltmeter
    """On the winding that it regulates."""
    ammeter: Ammeter | None = None
    """On that winding, with a node for each leg of the voltmeter. A compensation or a reversal needs it."""
    remote: Voltmeter | None = None
    """Another place whose voltage it holds."""
    step_v: float
    """What one step up is taken to add to the voltage. It is negative if another winding has the tap."""
    max_steps: Annotated[int, Field(ge=0)] = 16
    """The most steps of one move."""
    limit_v: Positive | None = None
    """The highest voltage that it allows on its own winding."""
    delay_s: float = 15.0
    """Of the controls that want to act, those with the least delay go first."""
    inverse_time: bool = False
    """Whether the delay shrinks as the voltage leaves the band further."""
    reversal: Reversal | None = None
    """Without it, the regulator takes no notice of the power's direction."""

    def faults(self) -> Iterator[str]:
        if not self.step_v:
            yield "step_v must not be 0"
        if self.ammeter is None and (self.r_v or self.x_v or self.z_v or self.reversal):
            yield "a compensation or a reversal needs an ammeter"
        if self.ammeter and len(self.ammeter.nodes) != len(self.voltmeter.legs):
            yield "its ammeter needs a node for each leg of its voltmeter"


class CapacitorControl(Record):
    """Switches a bank in and out, one step at a time."""

    name: str
    """Shunts whose controls share a name are the steps of one bank, and close in their order."""
    by: Literal["voltage", "current", "kvar", "power_factor", "time"]
    """What it senses. A leading power factor counts as 2 less its value. A time is the hour of the day."""
    on: float
    """A step closes below this voltage or power factor, above this current or kvar, or from this hour."""
    off: float
    """A step opens on the other side of this value."""
    voltmeter: Voltmeter | None = None
    """For a voltage, and for the override."""
    ammeter: Ammeter | None = None
    """For a current, kvar or a power factor."""
    override_v: tuple[float, float] | None = None
    """Whatever else it senses, an open bank closes below the first and a closed one opens above the last."""
    least_kvar: tuple[float, float] = (0.0, 0.0)
    """By a power factor, the first step and each later one close only above this much kvar."""
    hours: Profile = 0.0
    """By time, the hour of the day in each period."""
    starts_on: bool = False
    """Whether its main switch starts closed even if no step is."""
    on_delay_s: float = 15.0
    """Of the controls that want to act, those with the least delay go first."""
    off_delay_s: float = 15.0
    """Likewise for opening."""
    dead_time_s: float = 300.0
    """After a bank of one step has opened, the time for which closing is delayed further."""

    def faults(self) -> Iterator[str]:
        if self.voltmeter is None and (self.by == "voltage" or self.override_v):
            yield "it needs a voltmeter"
        if self.ammeter is None and self.by not in ("voltage", "time"):
            yield "it needs an ammeter"
        if self.by == "current" and self.ammeter and not self.ammeter.nodes:
            yield "its ammeter needs nodes"


class SmartInverter(InverterControl):
    """A rule with the further settings of OpenDSS's `InvControl`. Shares are of the plant's `rated_mw`."""

    voltmeters: tuple[Voltmeter, ...] = ()
    """What it senses in place of the voltages across its legs. Each ratio is the volts that are 1 pu."""
    pick: Pick = "mean"
    """Which of their voltages counts."""
    of_headroom: bool = False
    """Whether `q_of_u` and `q_of_p` give shares of the reactive power that `max_s_mva` leaves."""
    of_available: bool = False
    """Whether `p_of_u` gives shares of the power that is available."""
    most_active: NonNegative | None = None
    """For PV, the most active power, as a share. The curves of P read the available power times this."""
    reactive_range: tuple[float, float]
    """The least and the most reactive power, as shares."""
    vars_from: NonNegative = 0.0
    """Below this share of active power, it has no reactive power."""
    full_vars_from: NonNegative = 0.0
    """Below this share, its reactive range shrinks in proportion."""

    @property
    def curtails(self) -> bool:
        return self.most_active is not None or super().curtails

    @property
    def reads_available(self) -> bool:
        return self.of_available or bool(self.cos_phi_of_p or (self.q_of_p and not self.p_of_u))

    def faults(self) -> Iterator[str]:
        """Either priority goes with every curve."""
        yield from InverterControl.faults(self.model_copy(update={"priority": "active"}))

    def reactive_reach(
        self, low: Array, high: Array, rated_mw: Array, max_s_mva: Array
    ) -> tuple[Array, Array]:
        """The least and the most reactive power at any voltage, if it is set between these active powers."""
        ends = [self.powers(low, np.full(len(low), vm), rated_mw, max_s_mva)[1] for vm in (0.0, np.inf)]
        widest = np.clip(rated_mw * np.array(self.reactive_range), -max_s_mva, max_s_mva)
        known = (low == high) & (not self.p_of_u)
        return np.where(known, np.minimum(*ends), widest[0]), np.where(known, np.maximum(*ends), widest[1])

    def powers(self, p_mw: Array, vm_pu: Array, rated_mw: Array, max_s_mva: Array) -> tuple[Array, Array]:
        available, rating = p_mw / rated_mw, max_s_mva / rated_mw
        p = seen = available
        if self.most_active is not None:
            p, seen = np.minimum(available, self.most_active), available * self.most_active
        if self.p_of_u:
            p = np.minimum(p, (available if self.of_available else 1.0) * along(self.curve("p_of_u"), vm_pu))
        room = np.sqrt(np.maximum(rating**2 - p**2, 0.0))
        base = room if self.of_headroom else 1.0
        if self.q_of_u:
            q = base * along(self.curve("q_of_u"), vm_pu)
        elif self.cos_phi_of_p:
            cos = along(self.curve("cos_phi_of_p"), seen)
            q = (p if self.priority == "active" else seen) * _tangent(cos)
        elif self.power_factor:
            widest = self.reactive_range[self.power_factor > 0]
            if self.priority == "reactive":  # both powers fall until they fit
                fits = np.sqrt(np.maximum(rating**2 - widest**2, 0.0))
                p = np.minimum(p, np.maximum(rating * abs(self.power_factor), fits))
            q = p * _tangent(self.power_factor)
        elif self.p_of_u:
            q = along(self.curve("q_of_p"), p)
        else:
            p, q = self._along_watt_var(np.minimum(available, np.minimum(rating, 1.0)), seen, rating, base)
        part = np.minimum(np.abs(p) / self.full_vars_from, 1.0) if self.full_vars_from else 1.0
        part = part * (np.abs(p) >= self.vars_from)
        q = np.clip(q, part * self.reactive_range[0], part * self.reactive_range[1])
        q = np.clip(q, -room, room) if self.priority == "active" else np.clip(q, -rating, rating)
        return rated_mw * np.minimum(p, np.sqrt(np.maximum(rating**2 - q**2, 0.0))), rated_mw * q

    def _along_watt_var(
        self, p: Array, seen: Array, rating: Array, base: Array | float
    ) -> tuple[Array, Array]:
        """A point beyond the rating moves back, to where the line of its part of the curve meets that."""
        curve = self.curve("q_of_p")
        q = base * along(curve, seen)
        slope = (q - base * along(curve, seen - _NUDGE)) / _NUDGE
        at_zero, over = q - slope * seen, np.hypot(seen, q) > rating
        met = (np.sqrt(np.maximum((1 + slope**2) * rating**2 - at_zero**2, 0.0)) - slope * at_zero) / (
            1 + slope**2
        )
        return np.where(over, np.minimum(p, met), p), np.where(over, base * along(curve, met), q)


def meters_of(control: object) -> list[Voltmeter | Ammeter]:
    """Those of any control. One with a plain set point or curve has none."""
    fields = vars(control) if control else {}
    return [
        one
        for one in (*fields.values(), *fields.get("voltmeters", ()))
        if isinstance(one, Voltmeter | Ammeter)
    ]


def _tangent(cos: Array | float) -> Array:
    """With the sign of the cosine."""
    return np.asarray(np.tan(np.arccos(cos)))
