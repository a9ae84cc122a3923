"""Whether a plan holds, without blame for what it never spoke of."""

from collections.abc import Iterator

import numpy as np

from acnet.algorithms.repair.search import RepairSearch
from acnet.algorithms.repair.stated import Stated
from acnet.algorithms.run import Run
from acnet.case.case import Case
from acnet.case.devices import Device, ExternalGrid, Generator, Market
from acnet.case.plan import HOLDS, HOLDS_ONCE_SET, NEEDS_REPAIR, Place
from acnet.verify import Verdict
from acnet.verify.findings import BALANCE

_ROUNDED_PU = 1e-4
NOT_PROVEN = "The verdict is not proven: no values were found with which the plan holds, but some may exist."


def verdict_on(run: Run, stated: Stated, as_it_is: Verdict) -> tuple[str, bool]:
    """One of the three verdicts, and whether it is proven. As in the check, the sources balance the plan."""
    if _holds_another_voltage(stated, as_it_is):
        return NEEDS_REPAIR, True
    if not as_it_is.violations:
        return HOLDS, True
    if stated.changed(run.standing().state).keys() - stated.choices.keys():  # the case gives no such choice
        return NEEDS_REPAIR, True
    search = RepairSearch(run, stated.without(_balancing(run.case, stated, as_it_is)), [])
    holds = search.keeps_everything(share=1.0, prove=True)
    return HOLDS_ONCE_SET if holds else NEEDS_REPAIR, holds is not None


def _holds_another_voltage(stated: Stated, as_it_is: Verdict) -> bool:
    """The check runs a source at the case's voltage, where the case has it hold one."""
    held = (one for one in stated.settings if one.table == "bus")
    return any((np.abs(one.reached(as_it_is.state) - one.planned) > _ROUNDED_PU).any() for one in held)


def balancing_devices(case: Case) -> Iterator[Device]:
    """Those that take up the losses at each source."""
    for source in case.grid.sources if case.grid else ():
        here = [device for device in case.devices if source.bus in device.buses]
        ranks = ([d for d in here if isinstance(d, kind)] for kind in (ExternalGrid, Market, Generator))
        yield from next(filter(None, ranks), ())


def _balancing(case: Case, stated: Stated, as_it_is: Verdict) -> set[Place]:
    """The powers of those devices, and what the check has moved to balance heat or gas."""
    places: set[Place] = {(d.kind, d.name, c) for d in balancing_devices(case) for c in ("p_mw", "q_mvar")}
    for one in stated.energies:
        was_moved = one.distance(as_it_is.state).max() > BALANCE * stated.period_mwh
        if was_moved and one.table in (
            "gas_supply",
            "heat_market",
            "heat_dump",
            "boiler",
            "circulation_pump",
        ):
            places.add((one.table, one.name, one.quantity))
    return places
