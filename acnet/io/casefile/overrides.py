"""Changes to a case from any source: set, scale and without."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from acnet.case.case import Case
from acnet.case.devices import KINDS, DemandResponse, Device, Generator, Load
from acnet.case.record import Array, Id, Profile, as_profile
from acnet.errors import InputError, choices, hint, listing
from acnet.io.casefile.settings import changed
from acnet.io.parsing.document import parse
from acnet.io.parsing.reader import Reader
from acnet.io.parsing.text import snake
from acnet.io.parsing.values import Entry, Names, Numbers, Origin

_POWER = re.compile(r"(min_|max_)?(p_mw|q_mvar)")


def apply(
    case: Case,
    set: Mapping[str, Any] | None = None,
    scale: Mapping[str, Any] | None = None,
    without: Iterable[str] = (),
    net: Any = None,
) -> Case:
    """The case with values set by path, then quantities scaled, then devices, kinds or switching removed.

    `net` is the pandapower network that the grid was read from, if it was.
    """
    without = [without] if isinstance(without, str) else list(without or ())
    if not (set or scale or without):
        return case
    reader = Reader()
    reader.periods = None if "periods" in (set or {}) else case.periods
    settings = []
    for path, value in (set or {}).items():
        with reader.at(f"set {path}"):
            origin = Origin(f"set {path}", keyed=False)
            listed = isinstance(value, str) and value.lstrip()[:1] in ("[", "{")
            settings.append(Entry({str(path): parse(value, origin)[0] if listed else value}, origin))
    case = changed(reader, case, settings, net)
    for quantity, factor in (scale or {}).items():
        with reader.at(f"scale {quantity}"):
            case = scaled(case, str(quantity), Numbers().finite(factor), net)
    with reader.at("without"):
        case = removed(case, without, "without", net)
    reader.finish()
    return checked(case.model_copy(update={"notes": (*case.notes, *reader.notes)}))


def checked(case: Case, prefix: str = "") -> Case:
    """The case, validated as a whole after its parts were changed."""
    try:
        return case.replace()
    except InputError as error:
        raise InputError(*(prefix + problem for problem in error.problems[:100])) from None
    except ValidationError as error:  # of a device that scaling has left with a fault
        causes = (fault["msg"].removeprefix("Value error, ") for fault in error.errors()[:100])
        raise InputError(*(prefix + cause for cause in causes)) from None


def _other_kinds(case: Case, net: Any) -> dict[str, str]:
    """By name, the kind of each element of a pandapower network that had to be read as another kind."""
    if net is None:
        return {}
    from acnet.io.formats.pandapower.injections import true_kinds

    kinds, devices = true_kinds(net), (*case.of(Load), *case.of(Generator))
    found = ((device, kinds.get(device.name.removesuffix(":standby"), device.kind)) for device in devices)
    return {device.name: kind for device, kind in found if kind != device.kind}


def _power_scaled(device: Device, factor: Array, reactive_too: bool) -> Device:
    """A load or a generator with its power, and the limits on it, multiplied."""
    keys = [key for key, value in vars(device).items() if value is not None and _POWER.fullmatch(key)]
    keys = [key for key in keys if reactive_too or key.endswith("_mw")]
    return device.model_copy(update={key: as_profile(factor * getattr(device, key)) for key in keys})


def scaled(case: Case, quantity: str, factor: Profile, net: Any = None) -> Case:
    known = dict.fromkeys(name for kind in KINDS.values() for name in kind.scales)
    if (name := snake(quantity)) not in known:
        raise ValueError(f"cannot be scaled{choices(quantity, known)}")
    others = _other_kinds(case, net)
    if name not in others.values() and not any(
        name in d.scales and d.name not in others for d in case.devices
    ):
        raise ValueError(f"the case has no {name} to scale")
    if np.min(factor) < 0 and name != "price":
        raise ValueError("the factor cannot be negative")

    def one(device: Device) -> Device:
        if device.name not in others:
            return device.scaled(name, np.asarray(factor))
        follows = others[device.name] == name
        return _power_scaled(device, np.asarray(factor), reactive_too=name == "load") if follows else device

    loads = case.of(Load) if name == "load" and net is not None else ()
    wards = [load.name for load in loads if load.name.startswith(("ward:", "xward:"))]
    notes = [f"The constant power of {listing(wards)} is a load, and was scaled too."] if wards else []
    return case.model_copy(update={"devices": tuple(map(one, case.devices)), "notes": (*case.notes, *notes)})


def _whole_elements(case: Case, name: Id | None, word: str, net: Any) -> set[str]:
    """The device of this name. In a pandapower network, all devices of the elements that a word names.

    A ward is a load and a shunt. The word may be an element's id, its `name`, or its table.
    """
    if net is None:
        return set() if name is None else {str(name)}
    from acnet.io.formats.pandapower.injections import called, in_table

    ids = {str(name)} if name is not None else {*(in_table(net, snake(word)) or called(net, word) or [word])}
    parts = ("shunt", "source", "standby", "a", "b", "c")
    ids |= {f"{element}:{part}" for element in ids for part in parts}
    return {device.name for device in case.devices if device.name in ids}


def removed(case: Case, words: Sequence[str], place: str, net: Any = None) -> Case:
    """The case without the devices of these names or kinds, and without switching if that is named."""
    names = Names("device", (device.name for device in case.devices))
    gone: set[object] = set()
    problems, switching = [], case.switching
    others = _other_kinds(case, net) if words else {}
    for word in map(str, words):
        of_kind = {d.name for d in case.devices if others.get(d.name, d.kind) == snake(word)}
        if not of_kind and names.get(word) is None:  # messages put the kind before the name
            of_kind = {device.name for device in case.devices if device.label == word}
        if snake(word) == "switching" and case.switching:
            switching = None
        elif of_kind:
            gone |= of_kind
        elif found := _whole_elements(case, names.get(word), word, net):
            gone |= found
        elif snake(word) in (*KINDS, "switching"):
            problems.append(f"{place}: the case has no {snake(word)}")
        else:
            kinds = [
                *dict.fromkeys(device.kind for device in case.devices),
                *["switching"] * bool(case.switching),
            ]
            near = hint(word, [*kinds, *(device.name for device in case.devices)], choices(word, kinds))
            problems.append(f"{place}: no device or kind is called {word!r}{near}")
    if problems:
        raise InputError(*problems)
    idle = [shift.name for shift in case.of(DemandResponse) if shift.load in gone and shift.name not in gone]
    gone.update(idle)
    notes = (*case.notes, *(f"Demand response {name} is left out with its load." for name in idle))
    devices = tuple(device for device in case.devices if device.name not in gone)
    return case.model_copy(update={"devices": devices, "switching": switching, "notes": notes})
