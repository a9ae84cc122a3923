"""A heat network under free flows: its exact equations, and their convex relaxation."""

import math
from collections import defaultdict
from collections.abc import Callable

import pyomo.core as pyo

from acnet.model import relations as rel
from acnet.model.block import BlockBuilder, Expr, Key, span, total

Stream = tuple[Expr, Expr]  # a flow and its temperature

_SIZE_K = 50.0


def _arriving(flow: rel.HeatFlow) -> dict[tuple[str, int], list[Stream]]:
    """By side and node."""
    streams = defaultdict(list)
    for pipe in flow.pipes:
        streams["supply", id(pipe.end)].append((pipe.flow, pipe.supply_outlet))
        streams["return", id(pipe.start)].append((pipe.flow, pipe.return_outlet))
    for node in flow.nodes:
        for side, one in (("supply", node.feeding), ("return", node.taking)):
            if one and one.flow.ub:
                streams[side, id(node)].append((one.flow, one.outlet))
    return streams


def _spreads(node: rel.WaterNode) -> list[tuple[str, rel.Exchange, Expr]]:
    """Each way through its devices, with the kelvin by which they heat or cool the water."""
    fed = [("fed", node.feeding, node.feeding.outlet - node.back)] if node.feeding else []
    return fed + ([("taken", node.taking, node.supply - node.taking.outlet)] if node.taking else [])


def write_exactly(block: BlockBuilder, flow: rel.HeatFlow) -> None:
    for pipe in flow.pipes:
        kept = 1.0
        if pipe.leak:
            low, high = pipe.flow.bounds
            exponent = block.var(
                "heat_exponent", pipe.key, 0.99 * pipe.leak / high, 1.01 * pipe.leak / low, 0.01
            )
            exponent.set_value(pipe.leak / min(max(pipe.flow.value or low, low), high))
            block.require("heat_transit", pipe.key, exponent * pipe.flow == pipe.leak)
            kept = pyo.exp(-exponent)
        for side, inlet, outlet in pipe.sides:
            block.require(
                f"heat_{side}_cooling", pipe.key, outlet - flow.ground == (inlet - flow.ground) * kept
            )
    arriving = _arriving(flow)
    for node in flow.nodes:
        for side, mixed in (("supply", node.supply), ("return", node.back)):
            streams = arriving[side, id(node)]
            excess = total(mass * (own - mixed) for mass, own in streams)
            block.require(
                f"heat_{side}_mixing", node.key, (streams[0][1] - mixed if len(streams) == 1 else excess) == 0
            )
        for way, one, spread in _spreads(node):
            block.require(f"heat_{way}", node.key, one.heat_mw == flow.cp * one.flow * spread)


class Relaxed:
    """The heat that each stream carries is a variable, so that energy is conserved exactly at every node.

    Each is a flow times a temperature, which McCormick's planes and a cone hold it near.
    """

    def __init__(self, block: BlockBuilder, cone: Callable[..., None], flow: rel.HeatFlow) -> None:
        self.block, self.cone, self.flow = block, cone, flow
        self.size = flow.cp * _SIZE_K * max(pipe.flow.ub for pipe in flow.pipes) / 10
        self.energy: dict[tuple[str, int], list[Expr]] = defaultdict(list)  # that arrives, by side and node

    def write(self) -> None:
        flow = self.flow
        for pipe in flow.pipes:
            for side, inlet, outlet in pipe.sides:
                self._pipe(pipe, side, inlet, outlet)
        arriving = _arriving(flow)
        for node in flow.nodes:
            for way, one, spread in _spreads(node):
                key, (before, after, sign, inlet) = (
                    (*node.key, way),
                    ("return", "supply", 1, node.back)
                    if way == "fed"
                    else ("supply", "return", -1, node.supply),
                )
                carried = self._carried(key, one.flow, inlet)
                self._planes((*key, "out"), carried + sign * one.heat_mw, one.flow, one.outlet - flow.ground)
                self._planes((*key, "net"), one.heat_mw, one.flow, spread, 0.0)
                self._at_least(key, one.heat_mw, (one.least_mw, one.most_mw), one.flow, spread)
                self.energy[before, id(node)].append(-carried)
                self.energy[after, id(node)].append(carried + sign * one.heat_mw)
            for side, mixed in (("supply", node.supply), ("return", node.back)):
                self.block.balance(f"heat_{side}_energy", node.key, self.energy[side, id(node)])
                if len(streams := arriving[side, id(node)]) == 1:
                    self.block.require(f"heat_{side}_mixing", node.key, streams[0][1] == mixed)

    def _pipe(self, pipe: rel.WaterPipe, side: str, inlet: Expr, outlet: Expr) -> None:
        block, ground, key = self.block, self.flow.ground, (*pipe.key, side)
        carried, lost = self._carried(key, pipe.flow, inlet), 0.0
        if pipe.leak:
            most, least = (pipe.leak / end for end in pipe.flow.bounds)  # of the exponent
            drop, leak = inlet - outlet, self.flow.cp * pipe.leak
            drops = -math.expm1(-least) * (inlet.lb - ground), -math.expm1(-most) * (inlet.ub - ground)
            # The pipe loses by its mean temperature. That lies between its ends, and nearer to the outlet.
            mean = block.var("heat_mean_excess", key, size=_SIZE_K)
            block.require("heat_mean_low", key, mean >= outlet - ground + _towards_inlet(most) * drop)
            block.require("heat_mean_high", key, mean <= outlet - ground + _towards_inlet(least) * drop)
            lost = leak * mean
            self._planes((*key, "lost"), lost, pipe.flow, drop, *drops)
            ends = ((inlet.lb - ground) * -math.expm1(-most) / most, inlet.ub - ground)
            self._at_least(key, lost, (leak * ends[0], leak * ends[1]), pipe.flow, drop, drops[1])
        else:
            block.require("heat_kept", key, outlet == inlet)
        first, last = (pipe.start, pipe.end)[:: 1 if side == "supply" else -1]
        self.energy[side, id(first)].append(-carried)
        self.energy[side, id(last)].append(carried - lost)

    def _carried(self, key: Key, mass: Expr, temperature: Expr) -> Expr:
        """The MW in a stream, above the ground's temperature."""
        carried = self.block.var("heat_carried_mw", key, size=self.size)
        self._planes(key, carried, mass, temperature - self.flow.ground)
        return carried

    def _planes(
        self, key: Key, mw: Expr, mass: Expr, kelvin: Expr, least: float = 0.0, most: float = math.inf
    ) -> None:
        """mw = cp × mass × kelvin, where a flow's kelvin are also within `least` and `most`."""
        low, high = span(kelvin)
        if low < 0 and not mass.lb:  # with no flow, they may be anything
            least = low
        for i, a in enumerate(mass.bounds):
            for j, b in enumerate((max(low, least), min(high, most))):
                plane = self.flow.cp * (a * kelvin + b * mass - a * b)
                self.block.require("heat_plane", (*key, i, j), mw >= plane if i == j else mw <= plane)

    def _at_least(
        self, key: Key, mw: Expr, ends: tuple[float, float], mass: Expr, kelvin: Expr, most: float = math.inf
    ) -> None:
        """cp × mass × kelvin ≥ mw. Within its `ends`, the root of mw lies above its chord: a cone."""
        most, (low, high) = min(span(kelvin)[1], most), map(math.sqrt, ends)
        if low > 0 and high < math.inf and most > 0 and mass.lb > 0:
            root = (mw + low * high) / (low + high) / math.sqrt(self.flow.cp * mass.ub * most)
            self.cone(
                "heat_cone", key, root, 0.0, kelvin / most, mass / mass.ub, math.sqrt(mass.ub / mass.lb)
            )


def _towards_inlet(exponent: float) -> float:
    """Where a pipe's mean temperature lies, from 0 at the outlet's to 1 at the inlet's. It falls from ½."""
    if exponent < 1e-4:
        return 0.5 - exponent / 12
    return 1 / exponent - math.exp(-exponent) / -math.expm1(-exponent)
