"""Local control: the curves that inverters follow, and the dead bands of tap changers and capacitors."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal

import numpy as np

from acnet.case.record import Array, Id, NonNegative, Positive, Record

Curve = tuple[tuple[float, float], ...]

# docs/reference/local-control.md says where each was confirmed.
NAMED_CURVES: dict[str, dict[str, Curve]] = {
    "cos_phi_of_p": {
        "vde_4105": ((0.5, 1.0), (1.0, -0.9)),
        "vde_4105_small": ((0.5, 1.0), (1.0, -0.95)),
    },
    "q_of_p": {"vde_4110": ((0.5, 0.0), (0.6, -0.05), (0.9, -0.33))},
    "q_of_u": {
        "vde_4105": ((0.93, 0.436), (0.97, 0.0), (1.03, 0.0), (1.07, -0.436)),
        "vde_4105_small": ((0.93, 0.312), (0.97, 0.0), (1.03, 0.0), (1.07, -0.312)),
        "vde_4110": ((0.96, 0.33), (1.04, -0.33)),
        "vde_4110_limiting": ((0.94, 0.33), (0.96, 0.0), (1.04, 0.0), (1.06, -0.33)),
        "ieee_1547_a": ((0.9, 0.25), (1.1, -0.25)),
        "ieee_1547_b": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
    },
    "p_of_u": {"ieee_1547": ((1.06, 1.0), (1.1, 0.0))},
}
_OF_APPARENT_POWER = ("vde_4105", "vde_4105_small", "ieee_1547_a", "ieee_1547_b")
_REACTIVE_RULES = ("power_factor", "cos_phi_of_p", "q_of_p", "q_of_u")


def along(curve: Curve, x: Array) -> Array:
    xs, ys = np.array(curve).T
    return np.interp(x, xs, ys)


class InverterControl(Record):
    """The rule that a plant or a battery follows by itself. It takes the place of `min_q_mvar` and
    `max_q_mvar`.

    A curve is a standard's name, or points that are joined by straight lines. It is flat beyond its ends.
    Powers are shares of the device's `rated_mw`, and are negative where they are absorbed.
    """

    power_factor: float | None = None
    """A fixed cos φ, which is negative if the device absorbs reactive power while it generates."""
    cos_phi_of_p: Literal["vde_4105", "vde_4105_small"] | Curve = ()
    """cos φ(P): pairs of active power and cos φ, with the sign of `power_factor`."""
    q_of_p: Literal["vde_4110"] | Curve = ()
    """Q(P): pairs of active and reactive power."""
    q_of_u: (
        Literal["vde_4105", "vde_4105_small", "vde_4110", "vde_4110_limiting", "ieee_1547_a", "ieee_1547_b"]
        | Curve
    ) = ()
    """Q(U), or volt-var: pairs of voltage in pu and reactive power, which must not rise with the voltage."""
    p_of_u: Literal["ieee_1547"] | Curve = ()
    """P(U), or volt-watt: pairs of voltage in pu and the most active power, which must not rise either."""
    priority: Literal["active", "reactive"] = "active"
    """Which power is kept when the device reaches its `max_s_mva`."""

    def curve(self, key: str) -> Curve:
        given = getattr(self, key)
        return NAMED_CURVES[key][given] if isinstance(given, str) else given

    @property
    def sets_reactive_power(self) -> bool:
        return any(getattr(self, key) for key in _REACTIVE_RULES)

    @property
    def reads_voltage(self) -> bool:
        return bool(self.q_of_u or self.p_of_u)

    @property
    def curtails(self) -> bool:
        return bool(self.p_of_u) or self.priority == "reactive"

    def reactive_base(self, rated_mw: Array, max_s_mva: Array) -> Array:
        """What Q(U) gives shares of. Some standards state it by the apparent power."""
        if self.q_of_u in _OF_APPARENT_POWER:
            return np.where(np.isinf(max_s_mva), rated_mw, max_s_mva)
        return rated_mw

    def q_per_p(self, share: Array) -> Array:
        """The tan φ of `power_factor` or of cos φ(P), at these shares of the rated power."""
        # From 0 to 2, cos φ passes through 1 on its way from delivering to absorbing.
        points = self.curve("cos_phi_of_p") or ((0.0, self.power_factor or 1.0),)
        unfolded = along(tuple((p, cos % 2) for p, cos in points), share)
        return np.tan(np.arccos(np.where(unfolded > 1, unfolded - 2, unfolded)))

    def powers(self, p_mw: Array, vm_pu: Array, rated_mw: Array, max_s_mva: Array) -> tuple[Array, Array]:
        """What devices deliver at these voltages, if they are set to `p_mw`. No limit is an infinite one."""
        if self.p_of_u:
            p_mw = np.minimum(p_mw, rated_mw * along(self.curve("p_of_u"), vm_pu))
        if self.q_of_u:
            q_mvar = self.reactive_base(rated_mw, max_s_mva) * along(self.curve("q_of_u"), vm_pu)
        elif self.q_of_p:
            q_mvar = rated_mw * along(self.curve("q_of_p"), p_mw / rated_mw)
        else:
            q_mvar = p_mw * self.q_per_p(p_mw / rated_mw)
        if np.isinf(max_s_mva).all():
            return p_mw, q_mvar
        if self.priority == "reactive":
            q_mvar = np.clip(q_mvar, -max_s_mva, max_s_mva)
            return np.minimum(p_mw, np.sqrt(max_s_mva**2 - q_mvar**2)), q_mvar
        room = np.sqrt(np.maximum(max_s_mva**2 - p_mw**2, 0.0))
        return p_mw, np.clip(q_mvar, -room, room)

    def faults(self) -> Iterator[str]:
        given = [key for key in _REACTIVE_RULES if getattr(self, key) not in (None, ())]
        if len(given) > 1:
            yield f"give only one of {' and '.join(given)}"
        if not (given or self.p_of_u):
            yield f"it needs one of {', '.join(_REACTIVE_RULES)} or p_of_u"
        if self.priority == "reactive" and not given:
            yield "priority: reactive needs a rule for the reactive power"
        if self.priority == "reactive" and self.p_of_u and not self.q_of_u:
            yield "with p_of_u, priority: reactive goes only with q_of_u"
        factors = [cos for _, cos in self.curve("cos_phi_of_p")]
        if any(cos is not None and not 0 < abs(cos) <= 1 for cos in (self.power_factor, *factors)):
            yield "a cos φ lies between -1 and 1, and is not 0"
        for key in NAMED_CURVES:
            steps = list(pairwise(self.curve(key)))
            if any(one[0] >= other[0] for one, other in steps):
                yield f"the points of {key} must be in rising order of their first value"
            elif key.endswith("_u") and any(one[1] < other[1] for one, other in steps):
                yield f"{key} rises with the voltage; what the device absorbs is negative"
            if key.endswith("_u") and any(not 0 <= vm <= 5 for vm, _ in self.curve(key)):
                yield f"the voltages of {key} are in pu, as in 1.05"
            if any(abs(share) > 5 for _, share in self.curve(key)):
                yield f"the powers of {key} are shares of rated_mw, as in 0.33"
        if any(share < 0 for _, share in self.curve("p_of_u")):
            yield "p_of_u cannot be negative"


class StepControl(Record):
    """Moves a tap changer or a shunt a step at a time, while the voltage that it measures is outside its dead
    band.

    It starts from where the grid stands, and in each later period from where it was in the one before.
    """

    vm_pu: Positive
    """The set point."""
    dead_band_pu: Positive
    """The whole width of the dead band, of which half lies on each side of the set point."""
    bus: Id | None = None
    """The bus whose voltage it measures, by default the shunt's own, or the transformer's `to_bus`."""
    r_pu: float = 0.0
    """For line-drop compensation: the voltage that the transformer's current drops across this resistance is
    taken off the measured one. It is in per unit of the grid's `base_mva`.
    """
    x_pu: float = 0.0
    """Likewise the reactance."""
    delay_s: NonNegative = 0.0
    """Of the controllers that are outside their bands, those with the shortest delay move first."""

    @property
    def band(self) -> tuple[float, float]:
        return self.vm_pu - self.dead_band_pu / 2, self.vm_pu + self.dead_band_pu / 2

    def faults(self) -> Iterator[str]:
        if self.vm_pu > 2 or self.dead_band_pu >= self.vm_pu:
            yield "vm_pu and dead_band_pu are in per unit, as in 1.02 and 0.02"
