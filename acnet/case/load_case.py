"""A load case as it is written: how it differs from the case that names it."""

from collections.abc import Iterator

from acnet.case.record import Id, NonNegative, Positive, Record


class LoadCase(Record):
    """One state of load and generation that a plan must hold in, such as peak load or peak generation.

    What it does not give is as in the case. Each load case has all of the case's periods, and nothing is
    carried from one into the next.
    """

    name: str
    """The name by which results and options refer to it."""
    scale: dict[str, NonNegative] = {}  # noqa: RUF012
    """Factors by kind (`load`, `reactive_load`, `generation`, `pv`, `wind`, `heat`, `gas`, `price`), or by a
    device's name, in which `*` stands for any text. Of those that fit a device, the narrowest one counts.
    """
    vm_pu: Positive | dict[Id, Positive] | None = None
    """The voltage of all sources, or of some by their buses."""
    min_vm_pu: NonNegative | dict[Id, NonNegative] | None = None
    """The lowest voltage that is allowed at all buses, or at some by id, by name or by a level such as
    `20 kV`.
    """
    max_vm_pu: Positive | dict[Id, Positive] | None = None
    """The highest voltage that is allowed, given in the same way."""
    rating_percent: Positive | dict[Id, Positive] | None = None
    """The limits on current and apparent power as a percentage of the grid's own: for all branches, or for
    some by id, by name or by kind (`line`, `transformer`).
    """
    weight: NonNegative = 1.0
    """Its weight in the objective, which is the weighted mean over the load cases; with 0, only its limits
    count.
    """
    counts_as: dict[str, str] = {}  # noqa: RUF012
    """Set by acnet: the kind that a device has to its user, where it had to be read as another."""

    def faults(self) -> Iterator[str]:
        limits = self.min_vm_pu, self.max_vm_pu
        if isinstance(limits[0], float) and isinstance(limits[1], float) and limits[0] > limits[1]:
            yield "min_vm_pu is above max_vm_pu"
        if not self.name.strip():
            yield "a load case needs a name"
