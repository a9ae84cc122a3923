"""Plans and bounds for an unbalanced grid at one topology.

The dispatch prices what ties each snapshot to the devices. At those prices each snapshot chooses its taps and
banks, and proves the least that it can cost. That is a valid cut for the devices' program, whose optimum is
then a bound, and whose integers are the next to be tried.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from acnet.algorithms.problem import FEASIBLE, Problem
from acnet.algorithms.radial.commitment import rounded
from acnet.algorithms.radial.master import usable
from acnet.algorithms.run import OutOfTime
from acnet.algorithms.unbalanced.dispatch import HOLDS, Dispatch, dispatch
from acnet.algorithms.unbalanced.enclosure import Region, whole_region
from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.algorithms.unbalanced.settings import Settings, held, moved_into, on_steps
from acnet.algorithms.unbalanced.split import Split
from acnet.case.record import Array
from acnet.errors import listing
from acnet.multiphase.ranges import ASSUMED
from acnet.results import Stage
from acnet.solvers import gateway
from acnet.solvers.affine import Affine, stack
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.conic import Conic
from acnet.solvers.job import Job
from acnet.solvers.program import Program

NAME = "phase search"
_MOST_PORTS = 1600  # the certificate has a dense matrix with a row and a column for each
_AIM = 0.8  # of the gap, for the snapshots together


class Search:
    def __init__(self, problem: Problem, split: Split) -> None:
        self.problem, self.run, self.split, self.devices = problem, problem.run, split, split.devices
        self._regions: dict[int, Region | None] = {}
        self._assumed: set[str] = set()  # the devices whose voltage no limit bounds
        self._stepped = any(snapshot.steps for snapshot in split.snapshots)
        self._proves = self.run.options.bound and not split.restricts
        self._proves &= all(len(feeder.legs) <= _MOST_PORTS for feeder in split.feeders)
        self._cuts: list[Affine] = []
        self._valid = True  # whether every cut so far is proven
        self._size: float | None = None
        self._kept = 0.0  # seconds, for the last dispatch

    def search(self) -> None:
        with self.run.stage("exact", NAME) as stage:
            stage.detail, stage.outcome = "dispatch", "nothing found"
            known = self.problem.incumbent.verdicts or self.problem.standing()
            start = self.split.start([verdict.state for verdict in known])
            if not all(point.solved for point in start):
                start = self.split.start([{}] * len(known))
            near = self._dispatch(self.devices.program, start) if all(p.solved for p in start) else None
            if near is None:
                return
            program = self._rounded(near.x)
            trees = self._plan(program, near, stage)
        if self.problem.any_answer and self.problem.incumbent.plans:
            return
        if self._proves or self.devices.program.discrete:
            with self.run.stage("exact", NAME) as stage:
                stage.detail = "bound" if self._proves else "integers"
                self._decompose(program, near, trees, stage)

    def _tick(self) -> None:
        if self.problem.seconds() <= 0:
            raise OutOfTime

    def _dispatch(
        self, program: Program, start: Sequence[Point], near: Dispatch | None = None
    ) -> Dispatch | None:
        found = dispatch(
            replace(self.devices, program=program), start, self._tick, near and near.weights, self._size
        )
        self._size = found.size if found else self._size
        return found

    def _rounded(self, x: Array) -> Program:
        program = self.devices.program
        return program.with_integers_at(rounded(program, x)[0]) if program.discrete else program

    def _trees(self, near: Dispatch, weights: Sequence[Weights]) -> list[Settings]:
        own = zip(self.split.snapshots, near.points, weights, strict=True)
        return [
            Settings(moved_into(snapshot, point), prices, near.size, self._tick)
            for snapshot, point, prices in own
        ]

    def _plan(self, program: Program, near: Dispatch, stage: Stage) -> list[Settings]:
        """Offer a plan with the integers of this program, from a dispatch whose taps and banks are relaxed."""
        trees = self._trees(near, near.weights)
        if self._stepped:
            if len(trees) > 1:  # with many snapshots the dives take long, so rounding comes first
                self._finish(program, near, near.points, stage)
            began = self.run.seconds()
            for tree in trees:
                if self.run.seconds() - began < self.problem.seconds():
                    tree.dive()
        points = [tree.best or point for tree, point in zip(trees, near.points, strict=True)]
        self._finish(program, near, points, stage)
        return trees

    def _finish(self, program: Program, near: Dispatch, points: Sequence[Point], stage: Stage) -> None:
        """Dispatch with the taps and banks at the steps nearest to these points, and have it checked."""
        began, found = self.run.seconds(), near
        if (
            self._stepped
            or np.abs(np.clip(near.x, program.lower, program.upper) - near.x).max(initial=0) > 1e-9
        ):
            steps = [np.round(on_steps(point.snapshot, point.decisions)) for point in points]
            own = zip(self.split.snapshots, steps, points, strict=True)
            start = [moved_into(held(snapshot, at, at), point) for snapshot, at, point in own]
            if not all(p.solved for p in start) or not (found := self._dispatch(program, start, near)):
                return
        if found.holds:
            self._offer(found, stage)
        self._kept = max(self._kept, 2 * (self.run.seconds() - began))

    def _offer(self, found: Dispatch, stage: Stage) -> None:
        problem, split = self.problem, self.split
        with self.run.checking():
            checked = problem.checked(split.plans(found.x, found.points), balance=True)
        if not (isinstance(checked, str) or problem.plain):  # the check does not know all of the problem
            if (violation := split.compiled.program.violation(split.whole(found.x))) > FEASIBLE:
                checked = f"its point breaks a constraint by {violation:.1e}"
            elif checked.objective is None:
                checked.objective = split.compiled.objective_at(split.whole(found.x))
        if isinstance(checked, str):
            if stage.objective is None:
                stage.outcome, stage.detail = "failed the check", checked
            return
        problem.offer(checked, margin=0.0)
        if problem.is_best(checked.objective):
            problem.device_point = DevicePoint(checked.objective, split, found)
            problem.note_penalty(split.model, split.unit * found.value)
        stage.outcome, stage.objective = "local optimum", problem.incumbent.objective
        problem.show(stage)

    def _decompose(self, program: Program, near: Dispatch, trees: list[Settings], stage: Stage) -> None:
        best, tried = self.problem.incumbent, set[bytes]()
        if self._proves and near.violation > HOLDS:
            self._refute(near)
        while not self.problem.closed:
            if self._proves:
                self._grow(trees)
            if self._stepped:
                points = [tree.best or point for tree, point in zip(trees, near.points, strict=True)]
                self._finish(program, near, points, stage)
            self._cut(near, trees)
            x = self._master()
            stage.outcome, stage.objective, stage.bound = "stopped", best.objective, best.bound
            self.problem.show(stage)
            if x is None or not self.devices.program.discrete or self.problem.closed:
                break
            program = self.devices.program.with_integers_at(x)
            if (key := program.lower.tobytes()) in tried or not (
                found := self._dispatch(program, near.points, near)
            ):
                break
            tried.add(key)
            trees = self._plan(program, near := found, stage)
        if self.problem.closed:
            stage.outcome = "infeasible" if best.infeasible else "optimal"

    def _refute(self, near: Dispatch) -> None:
        """A snapshot in which no decisions keep the limits is bounded above 0 with no objective at all."""
        limits_alone = [replace(own, outputs=0 * own.outputs, prices=0 * own.prices) for own in near.weights]
        worst = int(np.argmax([point.violation for point in near.points]))
        tree = self._trees(near, limits_alone)[worst]
        if region := self._region(worst):
            tree.begin(region, 0.0, enough=1e-9 * near.size)
        while tree.open and tree.best is None and self.problem.seconds() > self._kept:
            tree.branch()
        if tree.best is None and tree.bound > 0:
            self._note()
            self.problem.incumbent.prove_infeasible()

    def _grow(self, trees: list[Settings]) -> None:
        """Branch in the snapshot with the widest gap, until they are small enough together."""
        objective = self.problem.incumbent.objective
        whole = self._size * len(trees) if objective is None else objective / self.split.unit  # type: ignore[operator]
        allowed = _AIM * self.run.gap * abs(whole)
        for k, tree in enumerate(trees):
            if region := self._region(k):
                tree.begin(region, allowed / len(trees))
        while self.problem.seconds() > self._kept + 0.3 and (going := [tree for tree in trees if tree.open]):
            if sum(tree.value - tree.bound for tree in trees) <= allowed:
                break
            max(going, key=lambda tree: (tree.value - tree.bound, -tree.branched)).branch()

    def _cut(self, near: Dispatch, trees: list[Settings]) -> None:
        """Where nothing is proven, the Lagrangian's tangent still guides the choice of the integers."""
        devices = self.devices
        for k, (tree, point) in enumerate(zip(trees, near.points, strict=True)):
            least, weights = tree.bound, tree.weights
            if not np.isfinite(least):
                on = np.flatnonzero(weights.limits)
                least, self._valid = point.value(weights) + weights.limits[on] @ point.excess()[on], False
            priced = (
                devices.decisions[k].times(weights.prices).summed()
                - devices.outputs[k].times(weights.outputs).summed()
            )
            self._cuts.append(priced + least)
        if self._valid:
            self._note()

    def _master(self) -> Array | None:
        program = self.devices.program
        program = program.with_rows(usable(stack(*self._cuts), program.width), -inf, 0.0)
        seconds = max(self.problem.seconds(), 0.5)
        if program.discrete:
            found = gateway.solve(HIGHS, Job(program, np.zeros(program.width), seconds, 0.1 * self.run.gap))
            bound, x = inf if found.outcome == "infeasible" else found.bound, found.x
        else:
            certificate = Conic(program).certificate(seconds, accuracy=1e-9)
            bound, x = certificate.bound(), certificate.x
        if self._valid and bound is not None and bound > -inf:
            self.problem.incumbent.raise_bound(self.split.unit * bound)
        return x

    def _region(self, k: int) -> Region | None:
        if k not in self._regions:
            self._tick()
            found = whole_region(self.split.snapshots[k])
            self._regions[k] = found and found[0]
            if found:
                legs = found[1].legs
                self._assumed |= {legs.devices[k].label for k in legs.device[found[1].assumed]}
        return self._regions[k]

    def _note(self) -> None:
        if self._assumed:
            self.run.notes.append(f"Assumed {listing(sorted(self._assumed))} {ASSUMED}")


class DevicePoint:
    def __init__(self, objective, split, found):
        self.objective, self.split, self.found = objective, split, found

    def load_into(self, model):
        self.split.compiled.load(self.split.whole(self.found.x))
        model.load(self.split.model.values())

    def read_prices(self, seconds):
        return None
