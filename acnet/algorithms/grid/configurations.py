"""The radial configurations of a balanced grid, one by one."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import product

from acnet import graph
from acnet.case.case import Case
from acnet.case.feeding import ROOT, reached, zones
from acnet.case.record import Id

_MOST_LOOPS, _MANY = 12, 200_000  # loops and configurations that can be listed
_MANY_BY_PHASE = 2_000


class Configurations:
    """Each is a set of open branches. Buses that no switch can part count as one, and so do the sources."""

    def __init__(self, case: Case) -> None:
        assert case.grid and case.switching
        grid, rules = case.grid, case.switching
        fed = reached(grid, (b for b in grid.branches if b.closed or b.switchable))
        zone = zones(grid, (b for b in grid.branches if b.closed and not b.switchable))
        switches = (b for b in grid.branches if b.switchable and b.from_bus in fed)
        ends = {b.id: (zone[b.from_bus], zone[b.to_bus]) for b in switches}
        self._standing = frozenset(b.id for b in grid.branches if not b.closed)
        self._always = self._standing.difference(ends)
        most = 0 if rules.max_operations_per_switch == 0 else rules.max_operations
        self._most_operations = math.inf if most is None else most
        ties = graph.closing_loops((k, *ends[k]) for k in sorted(ends, key=self._standing.__contains__))
        tree = graph.breadth_first(((k, *pair) for k, pair in ends.items() if k not in ties), [ROOT])
        marks: dict[Id, int] = defaultdict(int)  # the fundamental loops that each branch lies on, as bits
        for bit, path in enumerate(graph.tree_paths(tree, map(ends.__getitem__, ties))):
            for k in (ties[bit], *(k for k in ends if k in path)):
                marks[k] += 1 << bit
        # Branches that lie on the same loops form a chain, of which at most one is open.
        self._chains: dict[int, list[Id]] = defaultdict(list)
        for k in sorted(marks, key=lambda k: k not in self._standing):
            self._chains[marks[k]].append(k)
        self._loops = len(ties)

    def at_most(self, count: float) -> bool:
        """Whether there are no more than so many."""
        if self._loops > _MOST_LOOPS:
            return False
        for chains in self._open_chains(list(self._chains), []):
            if (count := count - math.prod(map(len, chains))) < 0:
                return False
        return True

    def __iter__(self) -> Iterator[frozenset[Id]]:
        for chains in self._open_chains(list(self._chains), []):
            every = map(self._always.union, product(*chains))
            yield from (opened for opened in every if len(opened ^ self._standing) <= self._most_operations)

    def around(self, opened: frozenset[Id]) -> list[frozenset[Id]]:
        """Those one exchange away, if all can be listed."""
        return [one for one in self._listed if len(one ^ opened) <= 2]

    @cached_property
    def _listed(self) -> list[frozenset[Id]]:
        return list(self) if self.at_most(_MANY) else []

    def _open_chains(self, marks: list[int], basis: list[int]) -> Iterator[list[list[Id]]]:
        """Open branches leave a tree if each loop has one, and their marks are independent modulo 2."""
        if len(basis) == self._loops:
            yield []
            return
        for k, mark in enumerate(marks[: len(marks) - (self._loops - len(basis)) + 1]):
            rest = mark
            for other in basis:
                rest = min(rest, rest ^ other)
            for chains in self._open_chains(marks[k + 1 :], [*basis, rest]) if rest else ():
                yield [self._chains[mark], *chains]
