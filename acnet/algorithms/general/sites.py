"""Branch and bound over where candidates are built. docs/methods/planning.md describes it.

A relaxation builds a little at every bus, and ruling out one bus changes next to nothing. So the buses are
put in depth-first order, and a node says how many may be built in each stretch of them.
"""

import math
from typing import NamedTuple

import numpy as np

from acnet.algorithms.general.heuristics import PrimalHeuristics, relaxed
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.tree import BestFirst
from acnet.case.case import Case
from acnet.case.feeding import edges
from acnet.case.record import Array
from acnet.case.sites import site_groups
from acnet.graph import depth_first
from acnet.model.sites import BUILT, SHARE
from acnet.solvers.catalogue import CLARABEL
from acnet.solvers.conic import Conic
from acnet.solvers.presolve import presolve

_NOTHING = 1e-4  # of the largest size


class Stretch(NamedTuple):
    shares: tuple[int, ...]  # the columns of its sites' sizes
    most: int  # that may be built

    def excess(self, x: Array) -> float:
        """What x builds beyond that."""
        return float(np.sort(x[list(self.shares)])[::-1][self.most :].sum())

    def halves(self, x: Array) -> list[tuple["Stretch", "Stretch"]]:
        """Split where half of what x builds lies on each side, in every way to share out the count."""
        built = x[list(self.shares)].cumsum()
        cut = int(np.clip(np.abs(built - built[-1] / 2).argmin() + 1, 1, len(built) - 1))
        first, second = self.shares[:cut], self.shares[cut:]
        counts = range(max(self.most - len(second), 0), min(self.most, len(first)) + 1)
        return [(Stretch(first, k), Stretch(second, self.most - k)) for k in counts]


class Node(NamedTuple):
    stretches: tuple[Stretch, ...]
    bound: float
    x: Array | None  # the relaxation's best point


class SiteSearch:
    def __init__(self, steps: Steps) -> None:
        self.steps, self.problem, self.run = steps, steps.problem, steps.run
        self.derived = self.problem.relaxation
        self._whole = self.derived.compiled.program.convex_part()
        self._reduced = presolve(relaxed(self._whole))
        self._conic = Conic(self._reduced.program)
        self._column = self.derived.compiled.columns
        self._tried: set[bytes] = set()

    def search(self, seconds: float) -> None:
        problem, end = self.problem, self.run.seconds() + seconds
        root = self._root(problem.cases[0])
        with self.run.stage(self.derived.formulation.name, CLARABEL.name) as stage:
            tree = BestFirst([self._solved(root, -math.inf)], self._split)
            while tree and not problem.closed and self.run.left() and self.run.seconds() < end:
                tree.branch()
                self.steps.raise_bound(stage, self.derived, tree.bound)
                stage.detail = f"branching over the sites, {1 + tree.made} nodes"
            stage.outcome = "optimal" if problem.closed else "time limit" if tree else "stopped"

    def _split(self, node: Node) -> list[Node]:
        """Halve the stretch that most exceeds its count. A node in which none does gives a plan."""
        if (x := node.x) is None or node.bound >= self._cutoff:
            return []
        worst = max(node.stretches, key=lambda stretch: stretch.excess(x))
        if worst.excess(x) < _NOTHING:
            self._make_exact(node.stretches, x)
            return []
        others = [stretch for stretch in node.stretches if stretch is not worst]
        return [self._solved((*others, *halves), node.bound) for halves in worst.halves(x)]

    @property
    def _cutoff(self) -> float:
        return math.inf if (cutoff := self.steps.cutoff(self.derived)) is None else cutoff

    def _root(self, case: Case) -> tuple[Stretch, ...]:
        assert case.grid
        closed = edges(b for b in case.grid.branches if b.closed)
        place = {bus: k for k, bus in enumerate(depth_first(closed, [s.bus for s in case.grid.sources]))}
        shares = self.problem.model.pyomo.component(SHARE)
        return tuple(
            Stretch(
                tuple(
                    self._column[id(shares[d.name,])]
                    for d in sorted(sites, key=lambda d: place.get(d.bus, -1))
                ),
                rules.max_count,
            )
            for rules, sites in site_groups(case)
        )

    def _solved(self, stretches: tuple[Stretch, ...], parents_bound: float) -> Node:
        reduced, barred = self._reduced, [k for s in stretches if not s.most for k in s.shares]
        upper = np.where(np.isin(reduced.kept, barred), 0.0, reduced.program.upper)
        bound, x = self._conic.bound(upper, self.run.left())
        return Node(stretches, max(bound, parents_bound), None if x is None else reduced.expand(x))

    def _make_exact(self, stretches: tuple[Stretch, ...], x: Array) -> None:
        """With no more built in each stretch than it allows."""
        barred = [k for s in stretches for k in sorted(s.shares, key=lambda k: -x[k])[s.most :]]
        if (key := np.sort(barred).tobytes()) not in self._tried:
            self._tried.add(key)
            held = self._whole.fixing(np.array(barred, int), np.zeros(len(barred)))
            PrimalHeuristics(self.steps).complete(
                self.derived, held, self._raised(x, barred), "with the sites fixed"
            )

    def _raised(self, x: Array, barred: list[int]) -> Array:
        """With the binary of each site at 1 if anything is built there, however little."""
        x, model = x.copy(), self.problem.model.pyomo
        for name, built in model.component(BUILT).items():
            share = self._column[id(model.component(SHARE)[name])]
            x[self._column[id(built)]] = float(share not in barred and x[share] > _NOTHING)
        return x
