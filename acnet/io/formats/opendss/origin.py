"""Records how the parts of a case belong to the elements of the script."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence

from acnet.case import legs
from acnet.case.devices import Device, Load, Shunt
from acnet.case.grid import Branch, Source
from acnet.case.origin import Origin, Part
from acnet.io.formats.opendss import allowed
from acnet.io.formats.opendss.circuit import Circuit, Element

_SHARES = tuple(f"const_{kind}_{part}_share" for kind in "zi" for part in "pq")


def digest(record: Branch | Source | Device, *, tapped: bool = False) -> str:
    """Of what the engine would have to be told anew, if it changed. No set point is part of it."""
    own = vars(record)
    if isinstance(record, Branch):
        circuit = vars(record.conductors) | {"max_neutral_a": None}
        data = [record.from_bus, record.to_bus, tapped or record.ratio, *circuit.values()]
    elif isinstance(record, Source):
        data = [record.r_ohm, record.x_ohm]
    else:
        size = ("p_mw", "q_mvar", "max_step") if isinstance(record, Shunt) else ()
        data = [record.kind, *(own.get(key) for key in ("bus", *legs.DEVICE_FIELDS, *_SHARES, *size))]
    return hashlib.blake2b(repr(data).encode(), digest_size=6).hexdigest()


def origin_of(
    circuit: Circuit,
    branches: Sequence[Branch],
    tapped: Mapping[str, int],
    sources: Mapping[str, Source],
    devices: Sequence[tuple[Device, Element]],
) -> Origin:
    """`tapped` has the winding for each branch with a tap, and `sources` are by their elements' ids."""
    elements = {element.id: element for element in circuit.elements}
    controls = dict.fromkeys(element.kind for element in circuit.of(*allowed.CONTROL_CLASSES))
    dispatched = not controls.keys().isdisjoint(allowed.DISPATCH_CONTROLS)
    counts = Counter(element.id for _, element in devices)
    parts = [
        _device(device, element, counts[element.id] == 1, circuit.multiplied, dispatched)
        for device, element in devices
    ]
    left_out = (element for element in circuit.of(*allowed.POWER_CLASSES) if element.id not in counts)
    parts += [Part(name=element.id, element=element.path, digest="") for element in left_out]
    return Origin(
        master=circuit.master.name,
        frequency_hz=circuit.frequency_hz,
        controls=tuple(controls),
        branches=tuple(_branch(branch, elements, tapped.get(str(branch.id), 0)) for branch in branches),
        sources=tuple(
            Part(
                name=str(source.bus),
                element=elements[name].path,
                digest=digest(source),
                state=(source.steady_vm_pu, source.va_degree, *map(elements[name].number, ("pu", "angle"))),
            )
            for name, source in sources.items()
        ),
        devices=tuple(parts),
    )


def _branch(branch: Branch, elements: Mapping[str, Element], winding: int) -> Part:
    name = str(branch.id)
    element = elements.get(name) or elements[name.rpartition(":")[0]]
    sides = "".join("f" if end[0][0] == branch.from_bus else "t" for end in element.ends)
    if element.id != name:  # one winding of three
        sides = sides.replace("t", "-")
    return Part(
        name=name,
        element=element.path,
        digest=digest(branch, tapped=winding > 0),
        state=(branch.closed,),
        sides="" if element.kind == "vsource" else sides,
        winding=winding,
    )


def _device(device: Device, element: Element, alone: bool, multiplied: bool, dispatched: bool) -> Part:
    """It has a state if the script gives it just that power, whichever controls and solutions have run."""
    model, power = element.values.get("model"), tuple[float, ...]()
    if isinstance(device, Shunt):
        editable = alone and element.kind == "capacitor" and not element.steps_pile_up
        power = (device.step,) if element.kind != "capacitor" else ()
    elif element.kind == "load":
        assert isinstance(device, Load)
        editable = alone and model in ("1", "2", "3", "4", "5")
        if isinstance(device.p_mw, float) and isinstance(device.q_mvar, float) and not multiplied:
            power = device.p_mw, device.q_mvar
    else:
        editable, odd = False, element.in_delta and element.phases == 1
        if (
            alone
            and element.kind != "storage"
            and model in ("1", "7")
            and not (multiplied or dispatched or odd)
        ):
            power = -element.kva.real / 1000, -element.kva.imag / 1000
    return Part(name=device.name, element=element.path, digest=digest(device), state=power, editable=editable)
