"""What a grid remembers of the OpenDSS script that it came from, so that a plan can be written for it."""

from acnet.case.record import Record


class Part(Record):
    """A branch, a source or a device, as the script leaves it."""

    name: str  # in the case. That of a source is its bus
    element: str  # in the script, as in line.l1
    digest: str  # of its data, by which a later change shows
    # Whether a branch is closed; a device's power; a source's voltage and angle, here and in the script.
    state: tuple[float, ...] = ()
    sides: str = "ft"  # for each of the element's terminals: at the branch's from-end, its to-end, or neither
    winding: int = 0  # whose tap the branch's ratio is, from 1
    editable: bool = False  # whether the element takes a new power or step as the device does


class Origin(Record):
    master: str  # the name of the file
    frequency_hz: float
    controls: tuple[str, ...] = ()  # the classes of those that the script has
    branches: tuple[Part, ...] = ()
    sources: tuple[Part, ...] = ()
    devices: tuple[Part, ...] = ()
