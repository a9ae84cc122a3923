"""The best commitment: any that holds, then scenario by scenario, and in one model if that leaves a gap.

Once the commitment is fixed the scenarios are independent, and the objective never falls when the cost of one
rises. So solving each under one commitment gives an answer, and bounding each under none gives a bound.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from acnet.case.devices import Unit
from acnet.case.feeding import listing
from acnet.model.stages import Commitment
from acnet.relax.derive import formulation_named
from acnet.result import Stage
from acnet.studies import radial
from acnet.studies.answer import Answer
from acnet.studies.route import follow
from acnet.studies.run import OutOfTime, Run, sound_bound
from acnet.studies.stochastic.extensive import by_scenario, measure, pose, problem_of
from acnet.studies.stochastic.first import first_plans
from acnet.studies.stochastic.setting import Setting
from acnet.studies.stochastic.tasks import Task, insist, solve_all

_TRIED = 2  # commitments that are tried in every scenario, and twice as many while none holds


class Search:
    def __init__(self, run: Run, setting: Setting) -> None:
        self.run, self.setting = run, setting
        committable = any(unit.committable for unit in run.case.of(Unit))
        self.coupled = committable or (setting.keys.switching_first and run.case.switching is not None)
        rough = run.rough_gap
        self.aim = run.gap if run.options.gap is not None or run.options.prove else max(run.gap, rough)
        # For one scenario. It leaves room for the value of information, and fine work to the last step.
        self.part_gap = 0.7 * max(self.aim, rough if self.coupled else 0.0)
        self.foreseen: list[Answer] = []  # each scenario with a commitment of its own
        self.for_mean: Commitment | None = None  # the best for the mean scenario
        self.under: dict[Commitment, list[Answer]] = defaultdict(lambda: [Answer() for _ in setting.cases])
        self._solved: set[tuple[Commitment, int]] = set()  # a first plan is not: it has not met the gap
        self._tried: list[Commitment] = []
        self.bounds: list[float] = []
        self.infeasible = False
        self.slowest = 0.0  # seconds that a scenario took

    def complete(self) -> None:
        run = self.run
        self.begin()
        if self.coupled and radial.applies(run) and self._radially():
            return
        self._foresee()
        for count, commitment in enumerate([] if self.infeasible else self._candidates()):
            if count and (self._little_to_gain() or count >= _TRIED * (2 - self._holds)):
                break
            self._try(commitment, count + 1)
        if (best := self.best) is not None and best not in self._tried and not self.answer.closed(self.aim):
            self._try(best, len(self._tried) + 1)  # the first commitment, whose dispatch is still rough
        settled = self.answer.closed(self.aim) or (self._holds and not run.options.bound)
        if self.coupled and not (settled or self.infeasible) and run.left():
            self._join()
        if run.options.bound and self.answer.closed(self.aim) and not self.answer.closed(run.gap):
            run.notes.append(
                f"On a network of this size the search ends within {self.aim:.1%}. Give --gap to go on."
            )

    def value(self, answers: list[Answer], field: str = "objective") -> float | None:
        """The objective, or its bound, if every scenario has one."""
        values = [getattr(answer, field) for answer in answers]
        return None if None in values else self.setting.risk.objective(values)

    @property
    def best(self) -> Commitment | None:
        values = {c: value for c, answers in self.under.items() if (value := self.value(answers)) is not None}
        return min(values, key=values.__getitem__, default=None)

    @property
    def answer(self) -> Answer:
        if (best := self.best) is None:
            return Answer(
                bound=None if self.infeasible else sound_bound(self.bounds, None),
                infeasible=self.infeasible,
                is_bound=self._is_bound(),
            )
        parts = self.under[best]
        objective = self.value(parts)
        assert objective is not None
        plans, verdicts = [part.plans[0] for part in parts], [part.verdicts[0] for part in parts]
        return Answer(
            objective, sound_bound(self.bounds, objective), False, plans, verdicts, self._is_bound()
        )

    @property
    def _holds(self) -> bool:
        """Whether a commitment that was tried has a plan in every scenario."""
        return any(self.value(self.under[commitment]) is not None for commitment in self._tried)

    def _little_to_gain(self) -> bool:
        """No commitment is likely to do better in a scenario than the one that was made for it."""
        best, ideal = self.answer.objective, self.value(self.foreseen)
        return best is not None and ideal is not None and best - ideal <= 0.2 * self.aim * abs(best)

    def _is_bound(self) -> bool:
        return formulation_named(self.run.options.model).is_bound

    def _commitment(self, answer: Answer) -> Commitment:
        return self.setting.commitment(self.run.case, answer)

    def _keep(self, commitment: Commitment, k: int, new: Answer) -> None:
        old = self.under[commitment][k]
        if old.objective is None or (new.objective is not None and new.objective < old.objective):
            old, new = new, old
        bounds = [bound for bound in (old.bound, new.bound) if bound is not None]
        bound = None if not bounds else min(max(bounds), np.inf if old.objective is None else old.objective)
        self.under[commitment][k] = replace(old, bound=bound)

    def begin(self) -> None:
        """Find any commitment that holds in every scenario."""
        try:
            for answers in first_plans(self.run, self.setting):
                for k, answer in enumerate(answers):
                    if answer.plans:
                        self._keep(self._commitment(answer), k, replace(answer, bound=None))
                self._show("a first commitment")
        except KeyboardInterrupt:
            self.run.interrupt()

    def _show(self, step: str) -> None:
        answer = self.answer
        self.run.show(Stage(step, "scenarios", answer.status(self.run.gap)), answer.objective, answer.bound)

    def _foresee(self) -> None:
        run, setting = self.run, self.setting
        tasks = [Task(f"scenario {k}", case) for k, case in enumerate(setting.cases, start=1)]
        mean = [Task("the mean scenario", setting.mean(run.case))] * self.coupled
        solved = solve_all(run, [*tasks, *mean], self.part_gap, share=0.5 if self.coupled else 0.7)
        self.foreseen = [one.answer for one in solved[: len(tasks)]]
        self.slowest = max(one.seconds for one in solved)
        for k, answer in enumerate(self.foreseen):
            if answer.plans:
                self._keep(commitment := self._commitment(answer), k, answer)
                self._solved.add((commitment, k))
        if (bound := self.value(self.foreseen, "bound")) is not None:
            self.bounds.append(bound)
        self._show("a commitment each")
        if hopeless := [str(k) for k, answer in enumerate(self.foreseen, start=1) if answer.infeasible]:
            self.infeasible = True
            run.notes.append(f"No plan can serve scenario {listing(hopeless)}.")
        elif not self.coupled:
            self.for_mean = ()
        else:
            answer = solved[-1].answer
            if not (answer.plans or answer.infeasible):
                answer = solve_all(run, mean, self.part_gap, share=0.3)[0].answer
            self.for_mean = self._commitment(answer) if answer.plans else None

    def _candidates(self) -> list[Commitment]:
        """The mean scenario's, then the scenarios' own, those first that differ least from the others."""
        shares: dict[Commitment, float] = defaultdict(float)
        for answer, probability in zip(self.foreseen, self.setting.risk.probabilities, strict=True):
            if answer.plans:
                shares[self._commitment(answer)] += probability
        usual: dict[object, float] = defaultdict(float)
        for commitment, share in shares.items():
            for choice in commitment:
                usual[choice] += share
        ranked = sorted(shares, key=lambda commitment: -sum(usual[choice] for choice in commitment))
        return list(dict.fromkeys(ranked if self.for_mean is None else [self.for_mean, *ranked]))

    def _try(self, commitment: Commitment, number: int) -> None:
        missing = [k for k in range(len(self.setting.cases)) if (commitment, k) not in self._solved]
        tasks = [
            Task(f"scenario {k + 1}, commitment {number}", self.setting.cases[k], commitment) for k in missing
        ]
        answers = insist(self.run, tasks, self.part_gap, share=0.4 if self._holds else 0.7)
        self._tried.append(commitment)
        for k, answer in zip(missing, answers, strict=True):
            self._keep(commitment, k, answer)
        self._show(f"commitment {number}")

    def _radially(self) -> bool:
        """All scenarios in one radial search. Says whether that leaves nothing to do."""
        run, setting = self.run, self.setting
        part = run.part(share=self._share)
        posed, measured = partial(pose, part, setting), partial(measure, part, setting)
        whole = radial.search(part, setting.cases, posed, measured, setting.keys.switching_first)
        self._take_stages(part)
        self.bounds += [] if whole.bound is None else [whole.bound]
        for k, answer in enumerate(by_scenario(part, whole) if whole.plans else []):
            self._keep(commitment := self._commitment(answer), k, answer)
            self._solved.add((commitment, k))
        if not whole.plans or not radial.is_final(run, self.answer, len(setting.cases)):
            return False
        if setting.keys.assess:
            self._foresee()
            if self.for_mean is not None:
                self._try(self.for_mean, 1)
        return True

    @property
    def _share(self) -> float:
        """Of the time that is left, for the model of all scenarios."""
        return 0.7 if self.setting.keys.assess and self.best is not None else 0.95

    def _take_stages(self, part: Run) -> None:
        self.run.stages += [
            replace(s, detail=f"all scenarios; {s.detail}".removesuffix("; ")) for s in part.stages
        ]
        self.run.notes += part.notes

    def _join(self) -> None:
        run = self.run
        part = run.part(share=self._share, gap=self.aim)
        try:
            problem = problem_of(part, self.setting)[0]
            for bound in self.bounds:
                problem.raise_bound(bound)
            if self.best is not None and run.options.model == "exact":
                problem.answer = self.answer
            whole = follow(problem)
        except OutOfTime:
            run.notes.append("There was no time to build the model of all scenarios.")
            return
        except KeyboardInterrupt:
            run.interrupt()
            return
        finally:
            self._take_stages(part)
        self.bounds += [] if whole.bound is None else [whole.bound]
        if whole.infeasible and self.best is None:
            self.infeasible = True
            run.notes.append("No one commitment can serve all scenarios.")
        for k, answer in enumerate(by_scenario(part, whole, problem) if whole.plans else []):
            self._keep(self._commitment(answer), k, answer)
