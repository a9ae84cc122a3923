"""The gas that pipes hold, which ties the periods together. It is all linear in the pressures."""

import math
from collections.abc import Sequence

from acnet.case.gas import GasNetwork
from acnet.case.line_pack import in_segments, segment_ids
from acnet.case.record import Id
from acnet.model.block import Expr, total
from acnet.model.system import System


class LinePack:
    """A pipe holds K (p_from + p_to) / 2 at the end of a period.

    Its flow is the mean of its inflow and its outflow. So each end gives half of what the pipe stores.
    """

    def __init__(self, system: System, network: GasNetwork, pressures: Sequence[dict[Id, Expr]]) -> None:
        """`network` is in segments. Each period's flows are written after this, and before `finish`."""
        self.system, self.network = system, network
        self.held: dict[Id, list[Expr]] = {}  # in m³, by pipe and period
        self.stored: dict[Id, list[Expr]] = {}  # in m³/h
        for pipe in network.pipes:
            half = network.line_pack_constant(pipe) / 2
            held = self.held[pipe.id] = [half * (p[pipe.from_node] + p[pipe.to_node]) for p in pressures]
            first = held[-1] if pipe.initial_line_pack_m3 is None else pipe.initial_line_pack_m3
            self.stored[pipe.id] = [
                (now - before) / system.case.period_h
                for now, before in zip(held, [first, *held[:-1]], strict=True)
            ]
            for t, stored in enumerate(self.stored[pipe.id]):
                system.gas_m3_per_h[pipe.from_node, t].append(-stored / 2)
                system.gas_m3_per_h[pipe.to_node, t].append(-stored / 2)

    def finish(self, whole: GasNetwork) -> None:
        """The rules on the pipes' ends and on the last state. The plan then speaks of whole pipes alone."""
        system, columns = self.system, self.system.columns
        for node in self.network.nodes[len(whole.nodes) :]:
            del columns["gas_node"][node.id]
        for pipe in whole.pipes:
            names = segment_ids(whole, pipe)
            means = [columns["pipe"].pop(name)["flow_m3_per_h"] for name in names]
            row = columns["pipe"][pipe.id]
            for t in system.periods:
                # What passes the start of each segment, and then the end of the last.
                passing = [
                    mean[t] + self.stored[name][t] / 2 for name, mean in zip(names, means, strict=True)
                ]
                passing.append(means[-1][t] - self.stored[names[-1]][t] / 2)
                self._keep_limits(pipe.id, t, passing, *pipe.flow_limits())
                values = {
                    "flow_m3_per_h": means[0][t] if len(names) == 1 else (passing[0] + passing[-1]) / 2,
                    "inflow_m3_per_h": passing[0],
                    "outflow_m3_per_h": passing[-1],
                    "line_pack_m3": total(self.held[name][t] for name in names),
                }
                for column, value in values.items():
                    row.setdefault(column, []).append(value)
        if whole.has_first_state:
            end_with(system, whole, whole.last_state_rule)

    def _keep_limits(self, name: Id, t: int, flows: list[Expr], low: float, high: float) -> None:
        for k, flow in enumerate(flows):
            if low > -math.inf:
                self.system.block.require("pipe_least_flow", self.system.key(name, t, k), flow >= low)
            if high < math.inf:
                self.system.block.require("pipe_most_flow", self.system.key(name, t, k), flow <= high)


def last_gains(system: System, whole: GasNetwork, rule: str) -> dict[Id, Expr]:
    """In m³, each last line pack that the rule speaks of, less the first that `whole` gives.

    The system may also be of a later window, in which each segment is a pipe.
    """
    first = {pipe.id: pipe.initial_line_pack_m3 or 0.0 for pipe in in_segments(whole).pipes}
    rows, gains = system.columns["pipe"], {}
    for pipe in filter(whole.line_pack_constant, whole.pipes if rule != "free" else ()):
        names = segment_ids(whole, pipe)
        held = (rows[name]["line_pack_m3"][-1] for name in ([pipe.id] if pipe.id in rows else names))
        gains[pipe.id] = total(held) - sum(first[name] for name in names)
    return {"all": total(gains.values())} if rule == "total" else gains


def end_with(system: System, whole: GasNetwork, rule: str) -> None:
    for name, gain in last_gains(system, whole, rule).items():
        holds = gain == 0 if rule == "initial" else gain >= 0
        system.block.require("last_line_pack", system.key(name, system.periods[-1]), holds)
