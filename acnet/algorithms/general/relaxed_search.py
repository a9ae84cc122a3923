"""A bound for an unbalanced grid: branch and bound on its semidefinite relaxation, whole or by periods."""

import heapq
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf

import numpy as np

from acnet.algorithms.general.relaxed_nodes import Node, Part, solved, successors
from acnet.algorithms.general.relaxed_periods import Periods, totals_near
from acnet.algorithms.problem import Problem
from acnet.case.record import Array
from acnet.formulations.derive import PlanColumns
from acnet.formulations.phases.reading import Devices, DevicesAndVoltages
from acnet.multiphase.ranges import Unbounded
from acnet.parallel.tasks import TaskFailed, map_tasks
from acnet.results import Stage
from acnet.solvers.affine import stack

_FEW_LEGS = 60  # of all snapshots, up to which a child process costs more than it saves
_MOST_LEGS = 6000  # of all snapshots in one program, which then takes about 2 GB
_LEGS_A_SECOND = 50  # that such a program takes
# Unless a proof or a gap is asked for, the branching ends at this gap or after these seconds.
_GOOD_ENOUGH, _PATIENCE = 1e-3, 60.0
# From this many rounds on, it also ends if their later half has closed less than this share of the gap.
_FIRST_REVIEW, _LEAST_GAIN = 8, 0.1
_SAME_FLOW = 1e-8  # pu of loss. A load that jumps at the end of its band allows two power flows
_NUMBERS = count()  # of equal bounds, the older node goes first


@dataclass
class _Tree:
    """The nodes of one part that wait to be solved, each with the bound of its parent."""

    part: Part
    aim: float = inf  # no bound above this is of use
    waiting: list[tuple[float, int, Node]] = field(default_factory=list)
    settled: float = inf  # the least bound of the nodes that are done with

    def add(self, node: Node) -> None:
        heapq.heappush(self.waiting, (node.bound, next(_NUMBERS), node))

    @property
    def bound(self) -> float:
        return min(self.settled, self.waiting[0][0] if self.waiting else inf)


class RelaxedSearch:
    """Raises Unbounded if the relaxation cannot be written."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.run = problem, problem.run
        kind = DevicesAndVoltages if problem.needs_flows else Devices
        self.derived = problem.derived(kind.name, kind)
        compiled, formulation = self.derived.compiled, self.derived.formulation
        assert isinstance(formulation, Devices)
        self.whole = Part(compiled.program.convex_part(), formulation.snapshots(compiled.outputs))
        self._scale, self._legs = compiled.objective_scale, sum(len(one.legs) for one in self.whole.snapshots)
        self._nodes = 0
        self._ceiling = inf  # the parts by periods hold only the plans below this

    def search(self) -> None:
        self.whole = self._with_known_flows() or self.whole
        program = self.whole.program
        root = Node(program.lower, program.upper)
        with self.run.stage("sdp", "clarabel") as stage:
            trees, constant = [_Tree(self.whole)], 0.0
            if len(self.whole.snapshots) <= 1:
                trees[0].add(root)
            else:
                trees, constant = self._by_periods(root, stage)
            self._branch(trees, constant, stage)
            stage.outcome = (
                "optimal" if self.problem.closed else "stopped" if self.problem.seconds() else "time limit"
            )
            stage.outcome = "infeasible" if self.problem.incumbent.infeasible else stage.outcome

    def _with_known_flows(self) -> Part | None:
        """If no decision reaches the grid, its state is the power flow that the check has found."""
        program, snapshots = self.whole.program, self.whole.snapshots
        losses = [mw for verdict in self.problem.incumbent.verdicts for mw in verdict.loss_mw]
        if len(losses) != len(snapshots):
            return None
        x = np.clip(0.0, program.lower, program.upper)
        for one, loss_mw in zip(snapshots, losses, strict=True):
            least, most = stack(*one.drawn, one.ratio).range(program.lower, program.upper)
            if len(one.squares) or (least < most).any() or (totals := totals_near(one, x)) is None:
                return None
            if abs(totals(x)[0] - loss_mw / one.legs.wiring.base_mva) > _SAME_FLOW:
                return None
            program = program.with_rows(one.totals - totals(x), 0.0, 0.0)
        self._legs = 0
        return Part(program, [])

    def _by_periods(self, root: Node, stage: Stage) -> tuple[list[_Tree], float]:
        """A tree for each snapshot, and what their bounds lack. The whole gives the best prices."""
        periods = Periods(self.whole, PlanColumns(self.derived).grids()[1])
        x, seconds = self._incumbent_point(), self.problem.seconds()
        if periods.are_tied and self._legs > min(_MOST_LEGS, _LEGS_A_SECOND * seconds / 4):
            root = replace(root, multipliers=periods.estimated_prices(x, seconds / 4))
        elif periods.are_tied:
            while self._goes_on() and (root.bound == -inf or root.narrowed):
                before, (root,) = root, self._solve([(self.whole, root, self._cutoff())], stage)
                self._raise(root.bound, stage)
                if root.bound <= before.bound:
                    break
        (parts, constant), self._ceiling = periods.priced(root), root.ceiling
        trees = [_Tree(part) for part, _ in parts]
        for tree, (_, node) in zip(trees, parts, strict=True):
            tree.add(node)
        if x is not None:
            allowance = (self.whole.program.value(x) - self._cutoff()) / len(trees)
            for tree, columns in zip(trees, periods.columns, strict=True):
                tree.aim = tree.part.program.value(x[columns]) - allowance
        return trees, constant

    def _branch(self, trees: list[_Tree], constant: float, stage: Stage) -> None:
        began, bounds = self.run.seconds(), []
        while jobs := self._goes_on() and self._next_jobs(trees, constant):
            nodes = self._solve([(tree.part, node, cutoff) for tree, node, cutoff in jobs], stage)
            for (tree, _, cutoff), node in zip(jobs, nodes, strict=True):
                following = successors(tree.part, node) if node.bound < cutoff else []
                tree.settled = tree.settled if following else min(tree.settled, node.bound)
                for one in following:
                    tree.add(one)
            if any(tree.bound == -inf for tree in trees):
                return
            bounds.append(constant + sum(tree.bound for tree in trees))
            self._raise(bounds[-1], stage)
            narrowed = any(node.narrowed for node in nodes)
            if not narrowed and self._gives_up(bounds, self.run.seconds() - began):
                return

    def _gives_up(self, bounds: list[float], seconds: float) -> bool:
        """`bounds` are those after each round."""
        options, gap = self.run.options, self.problem.incumbent.gap
        if options.prove:
            return False
        if options.gap is None and (seconds > _PATIENCE or (gap is not None and gap <= _GOOD_ENOUGH)):
            return True
        halfway = bounds[len(bounds) // 2]
        stalls = bounds[-1] - halfway < _LEAST_GAIN * (self._cutoff() - halfway)
        return len(bounds) >= _FIRST_REVIEW and stalls

    def _next_jobs(self, trees: list[_Tree], constant: float) -> list[tuple[_Tree, Node, float]]:
        """The lowest nodes of each tree, with the cutoff that the other trees' bounds leave."""
        jobs, bounds = [], [tree.bound for tree in trees]
        at_once = self.run.cores if len(trees) == 1 and self._legs > _FEW_LEGS else 1
        for k, tree in enumerate(trees):
            cutoff = min(tree.aim, self._cutoff() - constant - sum(bounds[:k] + bounds[k + 1 :]))
            for _ in range(at_once):
                if tree.waiting and tree.waiting[0][0] < min(cutoff, tree.settled + 1e-9 * abs(tree.settled)):
                    jobs.append((tree, heapq.heappop(tree.waiting)[2], cutoff))
        return jobs

    def _solve(self, jobs: list[tuple[Part, Node, float]], stage: Stage) -> list[Node]:
        """A node whose solve is lost stays as it was."""
        nodes, cores = [replace(node, x=None, narrowed=False) for _, node, _ in jobs], self.run.cores
        seconds = 0.9 * self.problem.seconds() * min(cores / len(jobs), 1.0)
        calls = [(*job, seconds) for job in jobs]
        with closing(map_tasks(solved, calls, None if self._legs > _FEW_LEGS else "serial")) as replies:
            for k, reply in replies:
                if isinstance(reply, TaskFailed):
                    self.run.notes.append(f"A part of the search for a bound was lost: {reply}.")
                elif isinstance(reply, Exception):
                    raise reply
                else:
                    nodes[k] = reply
                    self.run.notes += [
                        note for note in dict.fromkeys(reply.notes) if note not in self.run.notes
                    ]
        self._nodes += len(jobs)
        stage.detail = f"{self._nodes} solves" if self._nodes > 1 else ""
        for (part, _, cutoff), node in zip(jobs, nodes, strict=True):
            if part is self.whole and node.x is not None and node.bound < cutoff:
                self._offer(node.x)
        return nodes

    def _offer(self, x: Array) -> None:
        """Where the relaxation is tight, its set points are a plan."""
        if self.problem.plain and not (self.problem.optimized and self.whole.program.violation(x) > 1e-3):
            program = self.whole.program
            plans = self.derived.plans(np.clip(x, program.lower, program.upper))
            self.problem.offer_plans(
                [{k: v for k, v in plan.items() if k not in ("node", "bus")} for plan in plans]
            )

    def _incumbent_point(self) -> Array | None:
        if self.problem.incumbent.objective is None:
            return None
        self.problem.load_incumbent()
        x = self.derived.compiled.point()
        is_complete = self.problem.is_best(
            self.derived.value(x)
        ) and self._cutoff() < self.whole.program.value(x)
        return x if is_complete else None

    def _goes_on(self) -> bool:
        return self.problem.seconds() > 0 and not self.problem.closed

    def _cutoff(self) -> float:
        """The bound that would close the gap, in the program's own scale."""
        objective = self.problem.incumbent.objective
        return inf if objective is None else (objective - 0.999 * self.run.gap * abs(objective)) / self._scale

    def _raise(self, bound: float, stage: Stage) -> None:
        if bound > -inf:
            bound = self._scale * min(bound, self._ceiling)
            self.problem.incumbent.raise_bound(bound)
            stage.bound = max(bound, stage.bound or bound) if bound < inf else None
            self.problem.show(stage)


def search(problem: Problem) -> str | None:
    """Says why there is no bound, if the relaxation cannot be written."""
    try:
        RelaxedSearch(problem).search()
    except Unbounded as cause:
        return str(cause)
    return None
