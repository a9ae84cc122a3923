"""What the elements of a pandapower network are to their user, where their devices are of another kind."""

from typing import Any

from acnet.case.case import Case
from acnet.case.devices import Generator, Load
from acnet.case.scaling import STORAGE


def other_kinds(case: Case, net: Any) -> dict[str, str]:
    """By name, the kind of each element of a pandapower network that had to be read as another kind."""
    if net is None:
        return {}
    from acnet.io.formats.pandapower.injections import true_kinds

    kinds, devices = true_kinds(net), (*case.of(Load), *case.of(Generator))
    found = ((device, kinds.get(device.name.removesuffix(":standby"), device.kind)) for device in devices)
    return {device.name: kind for device, kind in found if kind != device.kind}


def counts_as(case: Case, net: Any) -> dict[str, str]:
    """Likewise for scaling, where pandapower's storage is neither load nor generation."""
    stores = (
        device.name for device in case.devices if net is not None and device.name.startswith("storage:")
    )
    return other_kinds(case, net) | dict.fromkeys(stores, STORAGE)
