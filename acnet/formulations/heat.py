"""A heat network under free flows: its exact equations, and their convex relaxation."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pyomo.core as pyo

from acnet.model import relations as rel
from acnet.model.block import BlockBuilder, Expr, Key, span, total

Stream = tuple[Expr, Expr]  # a flow and its temperature

_SIZE_K = 50.0
_TANGENTS = 5  # of the cube of a pipe's flow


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


def spreads(node: rel.WaterNode) -> list[tuple[str, rel.Exchange, Expr]]:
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
        for way, one, spread in spreads(node):
            block.require(f"heat_{way}", node.key, one.heat_mw == flow.cp * one.flow * spread)


class Relaxed:
    """The net heat of each pair of pipes is a variable, so energy is conserved exactly at each node.

    Each heat is a flow times a difference in temperature, and McCormick's planes hold it near that.
    """

    def __init__(self, block: BlockBuilder, cone: Callable[..., None], flow: rel.HeatFlow) -> None:
        self.block, self.cone, self.flow = block, cone, flow
        self.size = max(pipe.flow.ub for pipe in flow.pipes) / 10  # a typical flow
        self.size_mw = flow.cp * _SIZE_K * self.size

    def write(self) -> None:
        flow, arriving, energy = self.flow, _arriving(self.flow), defaultdict(list)
        for pipe in flow.pipes:
            carried = self.block.var("heat_carried_mw", pipe.key, size=self.size_mw)
            self._planes((*pipe.key, "net"), carried, pipe.flow, pipe.start.supply - pipe.return_outlet)
            energy[id(pipe.start)].append(-carried)
            energy[id(pipe.end)].append(carried - total(self._loss(pipe, *side) for side in pipe.sides))
        for node in flow.nodes:
            for way, one, spread in spreads(node):
                # Water that does pass is only heated on its way to the supply, and cooled on its way back.
                self._planes(
                    (*node.key, way), one.heat_mw, one.flow, spread, 0.0 if one.flow.lb else -math.inf
                )
                ends = one.least_mw, one.most_mw
                self._at_least((*node.key, way), one.heat_mw, ends, one.flow, spread, span(spread)[1])
                energy[id(node)].append(one.heat_mw if way == "fed" else -one.heat_mw)
            self.block.balance("heat_energy", node.key, energy[id(node)])
            for side, mixed in (("supply", node.supply), ("return", node.back)):
                self._mixing((*node.key, side), arriving[side, id(node)], mixed)
        if flow.nodes[0].head is not None:
            self._pumping()

    def _mixing(self, key: Key, streams: list[Stream], mixed: Expr) -> None:
        """The heat that the streams bring above the mixed temperature sums to 0."""
        if len(streams) == 1:
            self.block.require("heat_mixing", key, streams[0][1] == mixed)
            return
        excess = [
            self.block.var("heat_excess_mw", (*key, k), size=self.size_mw) for k in range(len(streams) - 1)
        ]
        for k, (mw, (mass, own)) in enumerate(zip([*excess, -total(excess)], streams, strict=False)):
            self._planes((*key, "mixing", k), mw, mass, own - mixed)

    def _loss(self, pipe: rel.WaterPipe, side: str, inlet: Expr, outlet: Expr) -> Expr:
        """A pipe loses by its mean temperature, which lies between those at its ends, nearer the outlet's."""
        block, ground, key, drop = self.block, self.flow.ground, (*pipe.key, side), inlet - outlet
        if not pipe.leak:
            block.require("heat_kept", key, outlet == inlet)
            return 0.0
        most, least = (pipe.leak / end for end in pipe.flow.bounds)  # of the exponent
        mean = block.var("heat_mean_excess", key, size=_SIZE_K)
        block.require("heat_mean_low", key, mean >= outlet - ground + _towards_inlet(most) * drop)
        block.require("heat_mean_high", key, mean <= outlet - ground + _towards_inlet(least) * drop)
        lost = self.flow.cp * pipe.leak * mean
        drops = -math.expm1(-least) * (inlet.lb - ground), -math.expm1(-most) * (inlet.ub - ground)
        self._planes((*key, "lost"), lost, pipe.flow, drop, *drops)
        if side == "supply":  # it has to arrive hot enough, so it gains by seeming to cool less
            means = (inlet.lb - ground) * -math.expm1(-most) / most, inlet.ub - ground
            leak = self.flow.cp * pipe.leak
            self._at_least(key, lost, (leak * means[0], leak * means[1]), pipe.flow, drop, drops[1])
        return lost

    def _pumping(self) -> None:
        """What the plants lift is lost to friction, which is convex, or throttled by the consumers."""
        parts = [-node.feeding.lift for node in self.flow.nodes if node.feeding]
        for node in self.flow.nodes:
            if node.taking:
                mass, head = node.taking.flow, node.head
                parts.append(mass.lb * head + head.lb * (mass - mass.lb))
        for pipe in self.flow.pipes:
            low, high = pipe.flow.bounds
            parts.append(friction := self.block.var("heat_friction", pipe.key, 0.0, size=self.size))
            for k, at in enumerate(
                np.geomspace(max(low, high / 8), high, _TANGENTS, endpoint=False).tolist()
            ):
                tangent = pipe.friction * at**2 * (3 * pipe.flow - 2 * at)
                self.block.require("heat_friction_tangent", (*pipe.key, k), friction >= tangent)
        self.block.require("heat_pumping", self.flow.key, total(parts) <= 0)

    def _planes(
        self, key: Key, mw: Expr, mass: Expr, kelvin: Expr, least: float = -math.inf, most: float = math.inf
    ) -> None:
        """mw = cp × mass × kelvin, where every exact solution also keeps kelvin within `least` and `most`."""
        low, high = span(kelvin)
        for i, a in enumerate(mass.bounds):
            for j, b in enumerate((max(low, least), min(high, most))):
                plane = self.flow.cp * (a * kelvin + b * mass - a * b)
                self.block.require("heat_plane", (*key, i, j), mw >= plane if i == j else mw <= plane)

    def _at_least(
        self, key: Key, mw: Expr, ends: tuple[float, float], mass: Expr, kelvin: Expr, most: float
    ) -> None:
        """cp × mass × kelvin ≥ mw. Between its `ends`, the root of mw lies above its chord: a cone."""
        low, high = map(math.sqrt, ends)
        if low > 0 and high < math.inf and most > 0 and mass.lb > 0:
            share = self.block.var("heat_share_of_kelvin", key, 0.0, 1.0)  # a cone's sides cannot be negative
            self.block.require("heat_kelvin", key, most * share == kelvin)
            root = (mw + low * high) / (low + high) / math.sqrt(self.flow.cp * mass.ub * most)
            self.cone("heat_cone", key, root, 0.0, share, mass / mass.ub, math.sqrt(mass.ub / mass.lb))


def _towards_inlet(exponent: float) -> float:
    """Where a pipe's mean temperature lies, from 0 at the outlet's to 1 at the inlet's. It falls from ½."""
    if exponent < 1e-4:
        return 0.5 - exponent / 12
    return 1 / exponent - math.exp(-exponent) / -math.expm1(-exponent)
