"""Split a problem into its devices' program and a snapshot of the grid for each period and scenario."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from acnet.algorithms.problem import Problem
from acnet.algorithms.radial.split import DeviceModel
from acnet.algorithms.unbalanced.feeder import Feeder
from acnet.algorithms.unbalanced.point import Point, Snapshot, Steps
from acnet.algorithms.unbalanced.step import Devices, with_ratings
from acnet.case.devices import Shunt
from acnet.case.plan import Decisions, Plan
from acnet.case.record import Array
from acnet.formulations.derive import formulate
from acnet.formulations.soc import Soc
from acnet.model.block import Expr, is_number
from acnet.model.relations import Circle
from acnet.model.system import System
from acnet.solvers.affine import Affine
from acnet.solvers.compile import compile_model
from acnet.solvers.large_limits import BigM, has_large_limits
from acnet.solvers.presolve import presolve


class Split:
    """Raises Contradiction if the devices alone have no solution."""

    def __init__(self, problem: Problem) -> None:
        self.model = model = DeviceModel(problem.cases, problem.run.tick, shared_switching=False)
        problem.pose_on(model)
        self._systems = [scenario.system for scenario in model.scenarios]
        self.feeders = [Feeder(case) for case in problem.cases]
        self._fixed = problem.fixed
        for count in model.operations:
            count.fix(0.0)
        losses = iter(model.losses)
        self._places = [
            (system, feeder, t)
            for system, feeder in zip(self._systems, self.feeders, strict=True)
            for t in system.periods
        ]
        asked = [
            (*_stepped(*place), *_powers(*place), next(losses), *_supplied(*place)) for place in self._places
        ]
        # A device that reads its bus's voltage needs the whole model.
        self.reads_voltages = any(system.voltages for system in self._systems)
        self._ratings = self._take_ratings()
        self._written = formulate(model, Soc)
        compiled = compile_model(model.pyomo, model.tick, [output for own in asked for output in own])
        self.restricts = False  # whether some plans are cut off, so that no bound holds
        if has_large_limits(compiled.program):
            self.restricts, compiled = bool(len(BigM(compiled.program))), compiled.restricted()
        self.compiled, self.unit = compiled, compiled.objective_scale
        self._reduced = presolve(compiled.program.convex_part())
        self._read(self._reduced.on_kept(compiled.outputs), np.cumsum([0, *map(len, asked)]))

    def _take_ratings(self) -> list[Array]:
        """By snapshot and device with legs, the rating that binds its two decisions, or infinity.

        The snapshots keep these themselves. At a price instead, they would leave a gap between two taps.
        """
        ratings = []
        for system, feeder in zip(self._systems, self.feeders, strict=True):
            own, others = np.full((len(system.periods), len(feeder.legs.devices)), np.inf), []
            for one in system.relations:
                if isinstance(one, Circle) and one.radius > 0 and _limits_legs(system, feeder, one):
                    own[one.key[1] - 1, feeder.legs.number[one.key[0]]] = one.radius
                else:
                    others.append(one)
            system.relations = others
            ratings += list(own)
        return ratings

    def _read(self, asked: Affine, starts: Array) -> None:
        program = self._reduced.program
        lowest, highest = asked.range(program.lower, program.upper)
        parts = program.objective, program.rows, *vars(program.cones).values()
        in_use = np.isin(np.arange(program.width), np.concatenate([part.matrix.indices for part in parts]))
        in_use |= np.isfinite(program.lower) | np.isfinite(program.upper)
        matters = asked.constant | (abs(asked.matrix) @ ~in_use == 0)
        self.snapshots, decisions, outputs, stepped = [], [], [], list[int]()
        for (_, feeder, t), ratings, first, end in zip(
            self._places, self._ratings, starts[:-1], starts[1:], strict=True
        ):
            self.model.tick()
            steps = _steps(feeder, t, self._fixed)
            first_power, first_output = first + len(steps), end - 1 - 2 * len(feeder.wiring.grid.sources)
            powers = np.arange(first_power, first_output)
            free = ~asked.constant[powers] | np.isfinite(ratings).repeat(2)
            ends = lowest[powers], highest[powers]
            self.snapshots.append(_snapshot(feeder, steps, asked.offset[powers], free, *ends, ratings))
            stepped += range(first, first_power)
            decisions.append(np.append(np.arange(first, first_power), powers[free]))
            outputs.append(np.arange(first_output, end))
        self._terminals = list(zip(decisions, outputs, strict=True))
        # The snapshots see to it that taps and banks are at whole steps.
        integer = program.integer & ~np.isin(
            np.arange(program.width), asked[np.array(stepped, int)].matrix.indices
        )
        program = replace(program, integer=integer)
        agreed = [asked[np.concatenate(rows)] for rows in (decisions, outputs)]
        self.devices = Devices(program, agreed[0], agreed[1], matters[np.array(outputs)])
        self.whole_program = with_ratings(program, self.devices.decisions, self.snapshots)

    def start(self, states: Sequence[Plan]) -> list[Point]:
        """At these completed plans, one for each scenario, as far as the boxes allow."""
        points: list[Point] = []
        for feeder, state in zip(self.feeders, states, strict=True):
            branches = feeder.wiring.grid.branches
            for t, drawn in enumerate(feeder.legs.drawn(state)):
                snapshot = self.snapshots[len(points)]
                per_unit = snapshot.per_unit
                nearest = (per_unit.conj() @ (drawn[feeder.free] - snapshot.drawn)).real
                nearest /= np.maximum((np.abs(per_unit) ** 2).sum(axis=1), 1e-300)
                for k, (table, name, column) in enumerate(_named(feeder)[: len(feeder.changers)]):
                    standing, own = branches[feeder.changers[k]].tap_position, snapshot.steps[k]
                    position = state.get(table, {}).get(name, {}).get(column, {t: standing or 0})[t]
                    nearest[k] = own.values[np.argmin(np.abs(own.labels - position))]
                points.append(Point(snapshot, np.clip(np.nan_to_num(nearest), snapshot.low, snapshot.high)))
        return points

    def terminals(self, k: int) -> tuple[Affine, Affine]:
        """A snapshot's decisions and outputs, as functions of all columns of the compiled model."""
        decisions, outputs = self._terminals[k]
        return self.compiled.outputs[decisions], self.compiled.outputs[outputs]

    def whole(self, x: Array) -> Array:
        """A point of the devices' program, with the columns that were decided from the start."""
        return self._reduced.expand(x)

    def plans(self, x: Array, points: Sequence[Point]) -> list[Plan]:
        """The set points. What the sources deliver is left to the check."""
        self.compiled.load(self.whole(x))
        plans, labels = [], iter(p.snapshot.labelled(p.decisions)[0] for p in points)
        for scenario, feeder in zip(self.model.scenarios, self.feeders, strict=True):
            settings = np.round([next(labels)[: len(_named(feeder))] for _ in scenario.system.periods]).T
            plan: Plan = scenario.plan(self._written.magnitude) | {"branch": {}}
            for (table, name, column), values in zip(_named(feeder), settings, strict=True):
                plan[table].setdefault(name, {})[column] = values
            plans.append(plan)
        return plans


def _limits_legs(system: System, feeder: Feeder, circle: Circle) -> bool:
    """Whether it is on all that its device delivers, and both parts of that are decisions."""
    name, period = circle.key[:2]
    if name not in feeder.legs.number:
        return False
    parts = system.on_legs[name, feeder.legs.devices[feeder.legs.number[name]].bus, period - 1]
    is_whole = len(parts) == 1 and parts[0][0] is circle.p and parts[0][1] is circle.q
    return is_whole and not (is_number(circle.p) or is_number(circle.q))


def _banks(feeder: Feeder) -> list[Shunt]:
    return [device for device in feeder.legs.devices if isinstance(device, Shunt) and device.controllable]


def _named(feeder: Feeder) -> list[tuple]:
    """The table, the element and the column of each tap and bank in a plan."""
    taps = [("branch", feeder.wiring.grid.branches[k].id, "tap_position") for k in feeder.changers]
    return [*taps, *((bank.kind, bank.name, "step") for bank in _banks(feeder))]


def _stepped(system: System, feeder: Feeder, t: int) -> list[Expr]:
    return [system.columns[table][name][column][t] for table, name, column in _named(feeder)]


def _powers(system: System, feeder: Feeder, t: int) -> list[Expr]:
    """The MW and the Mvar that each device with legs delivers at 1 pu. A bank's follow from its step."""
    banks, powers = {bank.name for bank in _banks(feeder)}, list[Expr]()
    for device in feeder.legs.devices:
        parts = [] if device.name in banks else system.on_legs.get((device.name, device.bus, t), [])
        powers += parts[0] if len(parts) == 1 else [system.total(one[k] for one in parts) for k in (0, 1)]
    return powers


def _supplied(system: System, feeder: Feeder, t: int) -> list[Expr]:
    tables, sources = (system.p_mw, system.q_mvar), feeder.wiring.grid.sources
    return [system.total(table.get((source.bus, t), ())) for table in tables for source in sources]


def _steps(feeder: Feeder, t: int, fixed: Decisions) -> list[Steps]:
    branches = feeder.wiring.grid.branches
    middle = feeder.network.ratio
    choices = [
        sorted((middle[k] / tap.ratio - 1, tap.position) for tap in branches[k].taps) for k in feeder.changers
    ]
    choices += [[(step, step) for step in range(bank.max_step + 1)] for bank in _banks(feeder)]
    for own, name in zip(choices, _named(feeder), strict=True):
        own[:] = [choice for choice in own if choice[1] == fixed.get((*name, t))] or own  # type: ignore[arg-type]
    return [Steps(*np.array(own, dtype=float).T) for own in choices]


def _snapshot(
    feeder: Feeder, steps: list[Steps], delivered: Array, free: Array, low: Array, high: Array, ratings: Array
) -> Snapshot:
    """But for `ratings`, the arrays have the MW and the Mvar of each device with legs, by turns."""
    legs, banks = feeder.legs, _banks(feeder)
    device, unit = np.arange(len(free)) // 2, np.where(np.arange(len(free)) % 2, -1j, -1.0)
    rated = np.isfinite(ratings)
    low, high = np.clip([low, high], -ratings[device], ratings[device])
    owners = np.array([*(legs.number[bank.name] for bank in banks), *device[free]], int)
    units = np.array([*(complex(bank.p_mw, bank.q_mvar) for bank in banks), *unit[free]], complex)
    rows, shape = len(feeder.changers) + np.arange(len(owners)), (len(steps) + free.sum(), len(legs.devices))
    spread = sparse.csr_array(
        (legs.share / feeder.wiring.base_mva, (legs.device, np.arange(len(legs)))), (shape[1], len(legs))
    )
    spread = spread[:, feeder.free]
    return Snapshot(
        feeder,
        drawn=(unit * delivered * ~free).reshape(-1, 2).sum(axis=1) @ spread,
        per_unit=(sparse.csr_array((units, (rows, owners)), shape) @ spread).toarray(),
        low=np.append([own.values[0] for own in steps], low[free]),
        high=np.append([own.values[-1] for own in steps], high[free]),
        steps=steps,
        rated=(len(steps) + np.cumsum(free) - 1).reshape(-1, 2)[rated].T,
        ratings=ratings[rated],
    )
