"""The cells that make a row of a pandapower network stand for a branch whose data were changed."""

import math
from functools import cached_property
from typing import Any

from acnet.case.grid import Branch, Circuit, Tap, same_circuit
from acnet.case.record import Id
from acnet.io.formats.pandapower.building import UNRATED, Snapshot, is_line, line_columns, rated_mva
from acnet.io.formats.pandapower.reading import Net, NetTable, Reading, row_of
from acnet.io.formats.pandapower.transformers import tap_changers, untyped

Cells = dict[str, Any]  # by column


class BranchRows:
    """Each method takes the branch as it was read from `net`, and as it is in the solution."""

    def __init__(self, net: Net, snapshot: Snapshot) -> None:
        self.net, self.snapshot, self.reading = net, snapshot, Reading(net, snapshot.case.name)

    def cells(self, old: Branch, branch: Branch) -> Cells | None:
        """None if the row cannot hold the change."""
        if (old.from_bus, old.to_bus) != (branch.from_bus, branch.to_bus):
            return None
        circuit, position = self.snapshot.circuit(branch), self.snapshot.position(branch)
        if position != old.tap_position:
            cells = self._tap(old, circuit, position)
        else:
            cells = {} if same_circuit(circuit, old) else self._impedance(old, circuit)
        return None if cells is None else cells | self._rating(old, branch)

    def _row(self, branch: Branch) -> NetTable:
        element, index = row_of(branch.id)
        return NetTable(self.reading, element, self.net[element].loc[[index]])

    @cached_property
    def _changers(self) -> dict[Id, tuple[Tap, ...]]:
        return tap_changers(self.net)

    def _tap(self, old: Branch, circuit: Circuit, position: int | None) -> Cells | None:
        taps = self._changers.get(old.id, ())
        if not any(tap.position == position and same_circuit(tap, circuit) for tap in taps):
            return None
        typed: Cells = {"tap_changer_type": "Ratio"} if untyped(self._row(old))[0] else {}
        return typed | {"tap_pos": float(position or 0)}

    def _impedance(self, old: Branch, circuit: Circuit) -> Cells | None:
        row = self._row(old)
        if row.element != "line" or not is_line(circuit) or not (length := row.number("length_km")[0]):
            return None
        parallel = row.number("parallel", 1.0)[0]
        base_ohm = self.reading.vn_kv(row.whole("from_bus"))[0] ** 2 / self.reading.base_mva
        cells = {
            column: value / length * (parallel if "ohm" in column else 1 / parallel)
            for column, value in line_columns(circuit, base_ohm, self.reading.f_hz).items()
        }
        if self.reading.options.get("consider_line_temperature"):
            cells["temperature_degree_celsius"] = 20.0  # the resistance is that of the warm line already
        return cells

    def _rating(self, old: Branch, branch: Branch) -> Cells:
        before, mva = (rated_mva(one, self.reading.base_mva) for one in (old, branch))
        if mva == before:
            return {}
        row = self._row(old)
        percent = row.number("max_loading_percent", 100.0)[0] or 100.0
        if row.element == "trafo" and before:
            return {"max_loading_percent": percent * mva / before if mva else UNRATED}
        if row.element not in ("line", "switch"):
            return {}
        vn_kv = self.reading.vn_kv(row.whole("bus" if row.element == "switch" else "from_bus"))[0]
        i_ka = (mva or math.nan) / math.sqrt(3) / vn_kv
        if row.element == "switch":
            return {"in_ka": i_ka}
        derating = row.number("df", 1.0)[0] or 1.0
        each_ka = i_ka / derating / row.number("parallel", 1.0)[0] / (percent / 100)
        return {"max_i_ka": each_ka if mva else UNRATED, "df": derating}
