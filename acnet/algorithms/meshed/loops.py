"""The gap that the cone model leaves on a meshed grid, closed with the semidefinite model.

docs/methods/meshed.md describes the steps.
"""

import math
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from acnet.algorithms.general.heuristics import relaxed
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.meshed.relaxation import Box, Relaxation
from acnet.algorithms.meshed.tree import choice_of, explore, is_whole, one_for_each_choice
from acnet.formulations.cliques import effort
from acnet.formulations.sdp import Mesh, Sdp
from acnet.model.build import Model
from acnet.solvers import gateway
from acnet.solvers.catalogue import CLARABEL
from acnet.solvers.job import Update

_EQUATIONS = 4  # whose columns are narrowed in one round
_GAIN = 0.01  # of the gap: a round of narrowing that closes less is idle
_IDLE_ROUNDS = 4
_SLICE = 4.0  # seconds, at most, for which the cores branch before they share what they have found
_POINTS = 2  # made exact after each slice, while the others wait


def expected_seconds(model: Model) -> float:
    """Of one solve of the semidefinite model on one core, to within a factor of about three."""
    power = model.scenarios[0].power
    assert power
    snapshots = len(model.scenarios) * len(power.system.periods)
    work = np.array([effort(len(clique.nodes)) for clique in Mesh(power).cliques])
    return snapshots * float(np.sum(8e-6 * work ** (2 / 3) + 2.5e-8 * work))


class LoopSearch:
    """All bounds here are in the scale of the compiled model."""

    def __init__(self, steps: Steps) -> None:
        self.steps, self.problem, self.run = steps, steps.problem, steps.run
        self.derived = derived = self.problem.derived(Sdp.name)
        assert isinstance(derived.formulation, Sdp)
        self.relaxation = Relaxation(
            derived.compiled.program.convex_part(),
            derived.formulation.equations(derived.compiled.outputs),
            np.array(derived.formulation.impedances),
        )
        # Whether branching would close any gap in the end, as all that is not convex is in the equations.
        self.is_complete = derived.formulation.has_all_equations and derived.compiled.program.convex
        self.root = self.relaxation.whole()
        self._root_seconds = 0.0
        self._tried: set[bytes] = set()  # choices of the integers

    def bound(self, seconds: float) -> None:
        """Solve with the integers relaxed, and start the exact model from that point."""
        program, last = relaxed(self.relaxation.program), Update()
        job = self.steps.job(program, np.zeros(program.width), seconds)
        with (
            self.run.stage(Sdp.name, CLARABEL.name) as stage,
            closing(gateway.updates(CLARABEL, job)) as news,
        ):
            for update in news:
                last = gateway.merged([last, update])
                self.steps.raise_bound(
                    stage, self.derived, math.inf if last.outcome == "infeasible" else last.bound
                )
            stage.outcome = last.outcome or "stopped"
            stage.objective = None if last.x is None else self.derived.value(last.x)
            stage.detail = "integers relaxed" if self.relaxation.program.discrete else ""
            stage.detail = last.detail if last.outcome in ("died", "failed") else stage.detail
        self.root = replace(self.root, bound=-math.inf if last.bound is None else last.bound, x=last.x)
        self._root_seconds = stage.seconds
        self._start_from(self.root)

    def narrow(self, seconds: float) -> None:
        """Rounds of bound tightening on the branches whose currents are furthest from their flows."""
        end, idle, quick = time.time() + seconds, 0, self._root_seconds < 0.1
        narrowed = np.zeros(len(self.relaxation.equations))
        if not self._can_go_on:
            return
        with self.run.stage(Sdp.name, CLARABEL.name) as stage:
            while self._open and (x := self.root.x) is not None and idle < _IDLE_ROUNDS and time.time() < end:
                worst = np.argsort(-self.relaxation.excess(x) / (1 + narrowed))[:_EQUATIONS]
                narrowed[worst] += 1
                # A voltage is seldom kept from its limits, so it waits until the flows do not help.
                chosen = self.relaxation.columns[worst, : 3 if idle or quick else 2]
                columns = [k for k in dict.fromkeys(chosen.ravel().tolist()) if k >= 0]
                cores, box, cutoff = self.run.cores, self.root, self._cutoff
                last = end - self._root_seconds
                shares = [
                    [(k, sign) for k in columns[core::cores] for sign in (1, -1)] for core in range(cores)
                ]
                calls = [(self.relaxation, box, sides, cutoff, last) for sides in shares]
                for _, part in self.steps.apart(Relaxation.narrowed, calls):
                    box = box.meet(part)
                before, box = self.root.bound, self.relaxation.propagated(box, cutoff)
                self.root = dict(self.steps.apart(Relaxation.solved, [(self.relaxation, box, end)])).get(
                    0, box
                )
                self.steps.raise_bound(stage, self.derived, min(self.root.bound, cutoff))
                idle = 0 if self.root.bound - before > _GAIN * (cutoff - before) else idle + 1
                stage.detail = f"limits tightened on {np.count_nonzero(narrowed)} branches"
            stage.outcome = self._outcome(end)
        self._start_from(self.root)

    def branch(self, seconds: float) -> bool:
        """Branch and bound, on all cores. Says whether its time ran out."""
        if not self._can_go_on:
            return False
        end, boxes, solves, points = time.time() + seconds, [self.root], 0, list[Box]()
        least, length = self._cutoff, 0.1  # what narrowing has cut off lies above the cutoff
        with self.run.stage(Sdp.name, CLARABEL.name) as stage:
            while self._open and boxes and time.time() < end:
                boxes.sort(key=lambda box: box.bound)
                cores, most = min(self.run.cores, len(boxes)), 2 + int(length / max(self._root_seconds, 0.01))
                shares = [boxes[core : cores * most : cores] for core in range(cores)]
                pause, boxes, leaves = min(time.time() + length, end), boxes[cores * most :], list[Box]()
                calls = [(self.relaxation, share, self._cutoff, pause, end) for share in shares]
                for index, found in self.steps.apart(explore, calls):
                    shares[index], least = found.boxes, min(least, found.least)
                    solves, points, leaves = (
                        solves + found.solves,
                        points + found.points,
                        leaves + found.leaves,
                    )
                boxes += [box for share in shares for box in share]
                self.steps.raise_bound(stage, self.derived, min([least, *(box.bound for box in boxes)]))
                stage.detail, length = f"branching, {solves} nodes", min(2 * length, _SLICE)
                self._settle(leaves, end)
                points = self._try_some(points, _POINTS if boxes else len(points))
            stage.outcome = self._outcome(end)
        return stage.outcome == "time limit"

    def _settle(self, leaves: list[Box], end: float) -> None:
        """The bound can never pass a leaf's, so its plan is sought with all the time and starts it needs."""
        for box in sorted(leaves, key=lambda box: box.bound):
            if self._open and box.x is not None and box.bound < self._cutoff:
                self._tried.add(choice_of(self.relaxation, box))
                self.steps.fix_and_solve(self.problem.target.point_from(self.derived, box.x), again=True)
            if time.time() > end:
                return

    def _try_some(self, points: list[Box], count: int) -> list[Box]:
        """Try the lowest, and new integers before old ones. Gives the new ones that are left for later."""

        def known(box: Box) -> bool:
            return choice_of(self.relaxation, box) in self._tried

        points = one_for_each_choice(self.relaxation, points)
        points.sort(key=lambda box: (known(box), box.bound))
        points = [box for box in points if box.bound < self._cutoff]
        for box in points[:count]:
            if box.bound < self._cutoff:
                self._start_from(box)
        return [box for box in points[count:] if not known(box)]

    @property
    def _can_go_on(self) -> bool:
        return self._open and self.root.x is not None and self.run.left() > 3 * self._root_seconds

    @property
    def _open(self) -> bool:
        return not self.problem.closed and self.run.left() > 0

    @property
    def _cutoff(self) -> float:
        cutoff = self.steps.cutoff(self.derived)
        return math.inf if cutoff is None else cutoff

    def _outcome(self, end: float) -> str:
        return "optimal" if self.problem.closed else "time limit" if time.time() >= end else "stopped"

    def _start_from(self, box: Box) -> None:
        if self._open and box.x is not None and is_whole(self.relaxation, box.x):
            self._tried.add(choice_of(self.relaxation, box))
            start = self.problem.target.point_from(self.derived, box.x)
            self.steps.try_starts([start], "from the semidefinite model's point")
