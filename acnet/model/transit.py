"""Plug flow through one pipe under given flows, traced back from the water that leaves to where it entered.

A parcel of water keeps its place in the queue. Its label is the mass that had flowed in before it, so with
`passed` kg through the start, the pipe holds the labels from `passed` − its water to `passed`. Each parcel
nears the ground's temperature at one rate, whether it moves or stands. So every temperature is linear in
those at the inlets.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

_CRUMB = 1e-13  # of the water that is traced
_ROUNDS = 6  # of a repeating horizon, within which all water is traced, as those in between are skipped


@dataclass
class Blend:
    """A mean temperature: `constant`, plus shares of the first temperature and of the inlet's by period."""

    constant: float = 0.0
    first: float = 0.0
    shares: dict[int, float] = field(default_factory=lambda: defaultdict(float))


def _mean_exp(a: float, b: float) -> float:
    """The mean of exp(−x) from a to b."""
    return math.exp(-min(a, b)) * (-math.expm1(-abs(b - a)) / abs(b - a) if a != b else 1.0)


class Transit:
    """`flows` and `ground` are by period. If they `repeat`, the last period comes before the first."""

    def __init__(
        self,
        flows: Sequence[float],
        ground: Sequence[float],
        water_kg: float,
        rate_per_s: float,
        seconds: float,
        repeat: bool,
    ) -> None:
        self.moved = [flow * seconds for flow in flows]
        self.net = math.fsum(self.moved)
        self.ground, self.water, self.repeat = ground, water_kg, repeat
        self.decay = rate_per_s * seconds  # the exponent of one period

    def outlet(self, t: int) -> Blend:
        """Of the water that leaves in a period with a flow. Labels count from the start of that period."""
        moved, blend = self.moved[t], Blend()
        edge = -self.water if moved > 0 else 0.0  # the label that leaves first
        low, high = sorted((edge, edge + moved))
        if (through := abs(moved) - self.water) > 0:  # this much has entered in the same period
            kept = math.exp(-self.decay * self.water / abs(moved))
            blend.shares[t] += kept * through / abs(moved)
            blend.constant += (1 - kept) * self.ground[t] * through / abs(moved)
            low, high = -self.water, 0.0
        ages = [self.decay * (label - edge) / moved for label in (low, high)]
        blend.constant += self.ground[t] * (high - low) / abs(moved) * (1 - _mean_exp(*ages))
        self._trace(blend, t, (low, high), ages, abs(moved))
        return blend

    def content(self) -> Blend:
        """Of the water that the pipe holds after the last period."""
        self._trace(blend := Blend(), len(self.moved), (-self.water, 0.0), [0.0, 0.0], self.water)
        return blend

    def _trace(
        self, blend: Blend, t: int, labels: tuple[float, float], ages: list[float], whole: float
    ) -> None:
        """Add the water that lay between these labels as period t began, and has decayed by `ages` since."""
        (low, high), passed = labels, 0.0
        slope = (ages[1] - ages[0]) / (high - low)
        age = ages[0] - slope * low  # at the label 0

        def weight(a: float, b: float, more_at_a: float = 0.0, more_at_b: float = 0.0) -> float:
            return (b - a) / whole * _mean_exp(age + slope * a + more_at_a, age + slope * b + more_at_b)

        count, (left, gained, least, most) = len(self.moved), (high - low, 0.0, 0.0, 0.0)
        for step in range(1, 1 + (_ROUNDS * count if self.repeat else t)):
            if high - low <= _CRUMB * max(whole, self.water):
                break
            t = (t - 1) % count
            moved, ground = self.moved[t], self.ground[t]
            blend.constant += (before := ground * weight(low, high))
            # What entered in this period lies next to its inlet, which holds the newest label.
            inlet = passed if moved > 0 else passed - self.water
            a, b = (max(low, inlet - moved), high) if moved > 0 else (low, min(high, inlet - moved))
            if moved and b > a:
                share = weight(a, b, *(self.decay * (inlet - label) / moved for label in (a, b)))
                blend.shares[t] += share
                blend.constant -= ground * share
                low, high = (low, a) if moved > 0 else (b, high)
            passed, age = passed - moved, age + self.decay
            blend.constant -= ground * weight(low, high)
            gained, least, most = (
                gained - before * math.expm1(-self.decay),
                min(least, passed),
                max(most, passed),
            )
            if self.repeat and step % count == 0:
                # If none of this water entered in a whole round, skip all rounds until it reaches an inlet.
                if self.net and high - low == left:
                    room = least - high if self.net > 0 else low + self.water - most
                    rounds, decay = max(room // abs(self.net), 0.0), self.decay * count
                    kept = _mean_exp(decay, decay * (rounds + 1)) / _mean_exp(0.0, decay)
                    blend.constant += gained * rounds * kept
                    passed, age = passed - rounds * self.net, age + rounds * decay
                left, gained, least, most = high - low, 0.0, passed, passed
        blend.first += weight(low, high)
