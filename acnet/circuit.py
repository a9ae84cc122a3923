"""A branch's equivalent circuit, for the model, the searches and the writers. The check has its own."""

import math
from dataclasses import dataclass

from acnet.case.grid import Circuit


@dataclass(frozen=True, slots=True)
class Pi:
    """From the from-bus: an ideal transformer, and then a series impedance with a shunt at each end."""

    z: complex
    y_from: complex
    y_to: complex
    ratio: float
    shift: float  # radians

    @staticmethod
    def of(c: Circuit, rebase: float = 1.0) -> "Pi":
        """In per unit of a base power that is `rebase` times the grid's."""
        if getattr(c, "conductors", None):
            raise ValueError("a branch of an unbalanced grid has no balanced circuit")
        y_from, y_to = complex(c.g_from_pu, c.b_from_pu) / rebase, complex(c.g_to_pu, c.b_to_pu) / rebase
        return Pi(complex(c.r_pu, c.x_pu) * rebase, y_from, y_to, c.ratio, math.radians(c.shift_degree))

    def shunts(self) -> tuple[complex, complex]:
        """The admittances that a closed branch shows its two buses, beside its series current."""
        return self.y_from / self.ratio**2, self.y_to

    def hanging(self, opens_at: str) -> tuple[complex, complex]:
        """The admittances that an open branch shows its two buses. Only an end that stays on has one."""
        if opens_at == "to":
            return (self.y_from + self.y_to / (1 + self.z * self.y_to)) / self.ratio**2, 0j
        return 0j, self.y_to + self.y_from / (1 + self.z * self.y_from) if opens_at == "from" else 0j
