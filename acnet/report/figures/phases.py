"""The voltages of an unbalanced grid, phase by phase."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from acnet.case.grid import Bus, Grid
from acnet.case.phases import PHASES
from acnet.case.record import Array, Id
from acnet.report.figures.chart import (
    BLUE,
    PALE,
    Chart,
    Shown,
    Spec,
    axis,
    hover,
    mark,
    rule,
    scatter,
    stroke,
    text,
)  # fmt: skip
from acnet.report.figures.graph import Mask

MOST_MARKERS = 2_000


@dataclass
class PhaseVoltages:
    """The voltages that are limited. Arrays have a row for each phase of each bus."""

    grid: Grid
    shown: Shown

    @cached_property
    def places(self) -> list[tuple[Bus, int]]:
        return [(bus, phase) for bus in self.grid.buses for phase in bus.phases]

    @cached_property
    def index(self) -> dict[tuple[Id, int], int]:
        return {(bus.id, phase): k for k, (bus, phase) in enumerate(self.places)}

    @cached_property
    def vm(self) -> Array:
        return self.shown.column("node", (bus.node_id(phase) for bus, phase in self.places), "service_vm_pu")

    @cached_property
    def _bus_number(self) -> Array:
        return np.repeat(np.arange(len(self.grid.buses)), [len(bus.phases) for bus in self.grid.buses])

    @cached_property
    def _conductors(self) -> Array:
        """A row for each: its branch, its two places, and whether it is the winding of a one-phase unit."""
        rows = []
        for k, branch in enumerate(self.grid.branches):
            assert branch.conductors
            ends = (
                (branch.from_bus, branch.conductors.from_nodes),
                (branch.to_bus, branch.conductors.to_nodes),
            )
            one, other = ([self.index.get((bus, node), -1) for node in nodes] for bus, nodes in ends)
            if not branch.conductors.in_series:
                one, other = ([p for p in dict.fromkeys(side) if p >= 0] for side in (one, other))
            single = len(one) == 1 and not branch.conductors.in_series
            pairs = zip(one * len(other) if single else one, other, strict=False)
            rows += [(k, a, b, single) for a, b in pairs if min(a, b) >= 0]
        return np.array(rows, dtype=int).reshape(-1, 4)

    @cached_property
    def feeding_phase(self) -> Array:
        """Its own phase or, beyond a one-phase transformer, that of the primary: both halves of a split-phase
        secondary hang on the same one.
        """
        phase, (_, start, end, single) = np.array([phase for _, phase in self.places]), self._conductors.T
        renamed = np.zeros(len(phase), dtype=bool)
        renamed[end[(single > 0) & (phase[start] != phase[end])]] = True
        phase[end[single > 0]] = phase[start[single > 0]]
        lines = np.array([b.kind != "transformer" for b in self.grid.branches], bool)[self._conductors[:, 0]]
        one, other = np.r_[start[lines], end[lines]], np.r_[end[lines], start[lines]]
        while (step := renamed[one] & ~renamed[other]).any():
            phase[other[step]], renamed[other[step]] = phase[one[step]], True
        return phase

    def by_bus(self) -> dict[str, Array]:
        """By the letter of each phase, its voltage at every bus."""
        values = np.full((len(PHASES), len(self.grid.buses), self.shown.case.periods), np.nan)
        values[[phase - 1 for _, phase in self.places], self._bus_number] = self.vm
        return dict(zip("abc", values, strict=True))

    def partly_fed(self) -> Mask:
        """By bus and period, whether it has a voltage on some of its phases but not on all."""
        known = np.sum([~np.isnan(values) for values in self.by_bus().values()], axis=0)
        return np.asarray((known > 0) & (known < [[len(bus.limited)] for bus in self.grid.buses]))

    def remark(self) -> str:
        """What the letter of a phase stands for, where that is not plain."""
        renamed = any(self.feeding_phase != [phase for _, phase in self.places])
        said = " A one-phase transformer's secondary is drawn as the phase that feeds it." * renamed
        three_wire = not all(bus.grounded for bus in self.grid.buses)
        return said + " At a bus with no neutral, a is the voltage from a to b, and so on." * three_wire

    def along(self, depth: Array, closed: Mask | None, period: int, before: bool = False) -> Iterator[Spec]:
        """Against each bus's `depth`, with lines along the `closed` branches. What was `before` is faint."""
        x, vm, few = depth[self._bus_number], self.vm[:, period], len(self.places) <= 400
        wires = self._conductors[closed[self._conductors[:, 0]] if closed is not None else slice(0), 1:3]

        def lines(name: str, own: Array, **style: Any) -> Spec:
            path = np.c_[own, np.full(len(own), -1)].ravel()
            points = np.r_[x, np.nan][path], np.r_[vm, np.nan][path].round(5)
            return scatter(name, *points, legendgroup=name, hoverinfo="skip", **style)

        if before:
            yield lines("As it stands", wires, line={"color": PALE, "width": 1.5 if few else 0.7})
            return
        farthest = np.argsort(-np.abs(vm - 1))[: min(MOST_MARKERS, np.count_nonzero(~np.isnan(vm)))]
        for k, phase in enumerate(PHASES):
            name, mine = f"Phase {'abc'[k]}", self.feeding_phase == phase
            if np.isnan(vm[mine]).all():
                continue
            line = {"color": stroke(k)["color"], "width": 1.5 if few else 0.7}
            chosen = farthest[mine[farthest]]
            yield lines(name, wires[mine[wires[:, 1]]], line=line, showlegend=not len(chosen))
            yield scatter(name, x[chosen], vm[chosen].round(5), "markers", legendgroup=name) | {
                "marker": mark(k, 6 if few else 3),
                "hovertext": [text(f"Bus {bus.id}, {bus.service(node)}") for bus, node in self._at(chosen)],
                "hovertemplate": hover("%{hovertext}", "%{y:.4f} pu"),
            }

    def _at(self, rows: Array) -> list[tuple[Bus, int]]:
        return [self.places[k] for k in rows.tolist()]

    def ranges(self) -> Iterator[Spec]:
        """Each phase's highest and lowest voltage in each period."""
        periods = np.arange(1, self.shown.case.periods + 1)
        for k, phase in enumerate(PHASES):
            if len(vm := self.vm[self.feeding_phase == phase]):
                name = f"Phase {'abc'[k]}"
                yield scatter(name, periods, np.fmin.reduce(vm), line=stroke(k), legendgroup=name)
                yield scatter(
                    name, periods, np.fmax.reduce(vm), line=stroke(k), legendgroup=name, showlegend=False
                )


def unbalance(grid: Grid, shown: Shown, depth: Array) -> Iterator[Chart]:
    """Of each bus with three phases, against its `depth`."""
    percent = np.fmax.reduce(shown.column("bus", (bus.id for bus in grid.buses), "unbalance_percent"), axis=1)
    if not (count := int(np.count_nonzero(~np.isnan(percent)))):
        return
    chosen = np.argsort(-percent)[: min(count, MOST_MARKERS)]
    points = scatter("Bus", depth[chosen], percent[chosen].round(4), "markers", showlegend=False) | {
        "marker": {"color": BLUE, "size": 6 if count <= 150 else 3},
        "hovertext": [text(f"Bus {grid.buses[k].id}") for k in chosen],
        "hovertemplate": hover("%{hovertext}", "%{y:.3f}%"),
    }
    data, reach = [points], max(depth[chosen].max(), 1)
    if limits := {limit for k in chosen if (limit := grid.buses[k].max_unbalance_percent)}:
        data.append(rule("Limit" if len(limits) == 1 else "Lowest limit", [0, reach], [min(limits)] * 2))
    layout = {
        "xaxis": distance_axis(reach),
        "yaxis": axis("Unbalance", "%", rangemode="tozero"),
        "height": 260,
    }
    caption = "The negative-sequence voltage over the positive-sequence one, at the buses with three phases."
    caption += " Each has the highest of all periods." * (shown.case.periods > 1)
    caption += f" The {MOST_MARKERS:,} highest are drawn." * (count > MOST_MARKERS)
    yield Chart("unbalance", "Voltage unbalance", caption, data, layout)


def distance_axis(reach: float) -> Spec:
    return axis("Distance from the source", "branches", zeroline=False, dtick=1 if reach < 12 else None)
