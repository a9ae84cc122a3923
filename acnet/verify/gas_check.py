"""The gas network's part of the check, in steady state or with line pack."""

from collections.abc import Sequence

import numpy as np

from acnet.case.case import Case
from acnet.case.gas import Pipe
from acnet.case.line_pack import in_segments, segment_ids
from acnet.case.plan import Plan
from acnet.case.record import Array
from acnet.verify.audit import DeviceAudit
from acnet.verify.findings import LIMIT, Findings, amount
from acnet.verify.gas import GasState
from acnet.verify.gasflow import complete
from acnet.verify.line_pack import LinePackFlow
from acnet.verify.reading import Given


class GasCheck:
    """Records its violations when it is made. It finds nothing in a case with no gas network."""

    def __init__(
        self, case: Case, audits: Sequence[DeviceAudit], given: Given, balance: bool, found: Findings
    ) -> None:
        self.solved = True
        self.state: Plan = {}
        self.costs: dict[tuple[str, str, str], float] = {}
        self.motor_powers: dict[str, Array] = {}  # by name, what each has to draw
        if (network := case.gas) is None:
            return
        gas = GasState(in_segments(network), [feed for audit in audits for feed in audit.gas], given, found)
        if network.line_pack:
            flow = LinePackFlow(network, gas, given, balance)
            self.solved, self.state = flow.run(), flow.check()
        else:
            self.solved, self.state = complete(gas, balance), gas.check()
        paid = {(arc.kind, arc.id): money for arc, money in zip(gas.arcs, gas.transport_costs(), strict=True)}
        for arc in (arc for arc in network.arcs if arc.price_per_m3):
            names = segment_ids(network, arc) if isinstance(arc, Pipe) else [arc.id]
            self.costs[arc.kind, str(arc.id), "transport"] = float(
                sum(paid[arc.kind, name] for name in names)
            )
        self.motor_powers = gas.motor_powers()
        for audit in audits:
            if (needed := self.motor_powers.get(audit.device.name)) is not None:
                _check_motor(audit, needed, found)


def _check_motor(audit: DeviceAudit, needed: Array, found: Findings) -> None:
    drawn = audit.columns["p_mw"]
    for t in np.flatnonzero(np.abs(drawn - needed) > LIMIT * np.maximum(needed, audit.size)).tolist():
        powers = amount(drawn[t], "MW"), amount(needed[t], "MW")
        text = f"{audit.element} draws {powers[0]}, but its compressor needs {powers[1]}"
        found.add("compressor_power", audit.element, text, t, needed[t], drawn[t], "MW")
