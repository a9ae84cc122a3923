"""What a grid remembers of the OpenDSS script that it came from, so that a plan can be written for it."""

from acnet.case.record import Record


class Part(Record):
    """A branch, a source or a device, as the script leaves it."""

    name: str
    """Its name in the case. That of a source is its bus."""
    element: str
    """Its name in the script, as in `line.l1`."""
    digest: str
    """A digest of its data, by which a later change shows."""
    state: tuple[float, ...] = ()
    """Whether a branch is closed; a device's power; or a source's voltage and angle, here and there."""
    sides: str = "ft"
    """For each terminal of the element: `f` at the branch's from-end, `t` at its to-end, or `-`."""
    winding: int = 0
    """The winding whose tap is the branch's ratio, from 1."""
    editable: bool = False
    """Whether the element takes a new power or step as the device does."""


class Origin(Record):
    """The script that a grid was read from."""

    master: str
    """The name of its master file."""
    frequency_hz: float
    """The frequency at which the engine solves it."""
    controls: tuple[str, ...] = ()
    """The classes of its controls."""
    branches: tuple[Part, ...] = ()
    """The branches that it gave."""
    sources: tuple[Part, ...] = ()
    """The sources that it gave."""
    devices: tuple[Part, ...] = ()
    """The devices that it gave, and the elements that gave none."""
