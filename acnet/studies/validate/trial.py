"""One derived model on trial: its own answer, its plan in the real network, and its regret."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from acnet.model.build import Model
from acnet.relax.derive import formulation_named
from acnet.relax.hold import Decisions, Values, decisions, hold, load_values
from acnet.relax.tightness import Slack, slacks
from acnet.result import Result
from acnet.studies import feeder
from acnet.studies.answer import Answer, measured, result_of
from acnet.studies.problem import Problem
from acnet.studies.route import follow
from acnet.studies.run import OutOfTime, Run
from acnet.studies.solve import best_answer, explained
from acnet.studies.steps import Steps
from acnet.studies.validate.comparison import QUANTITIES, broken_limits, claimed_loss_kw, pairs

_MOST_SLACKS = 20  # listed for each relation
_PATIENCE = 0.06  # of the time that the exact model may take
_OWN_SHARE = 0.75  # of a trial's time. The rest is for the exact re-dispatch


@dataclass
class Reference:
    """The exact answer, and every re-dispatch so far by the decisions that it keeps."""

    run: Run
    answer: Answer
    seconds: float
    point: Values  # to linearize at, and to start the relaxations from
    kept: list[tuple[Decisions, Answer]] = field(default_factory=list)

    @staticmethod
    def solved(run: Run) -> "Reference":
        if feeder.applies(run) and run.options.around == "flat":
            answer = best_answer(run)
            branches = answer.verdicts[0].state["branch"] if answer.verdicts else {}
            closed = {(name, t + 1): x for name, row in branches.items() for t, x in enumerate(row["closed"])}
            return Reference(run, answer, run.seconds(), {"closed": closed} if closed else {})
        problem = Problem.of(run)
        return Reference(run, follow(problem), run.seconds(), problem.solution())

    def decisions(self, model: Model) -> Decisions | None:
        return decisions(model, self.answer.verdicts[0].state) if self.answer.verdicts else None

    def redispatch(self, run: Run, model: Model, chosen: Decisions) -> Answer:
        """The best exact plan with these decisions. One that beats the exact answer takes its place."""
        if self.answer.infeasible or not chosen or chosen == self.decisions(model):
            return self.answer
        if (known := next((answer for held, answer in self.kept if held == chosen), None)) is not None:
            return known
        problem = Problem.of(run)
        hold(problem.model, chosen)
        answer, best = follow(problem), self.answer
        self.kept.append((chosen, answer))
        if answer.objective is not None and (best.objective is None or answer.objective < best.objective):
            bound = None if best.bound is None else min(best.bound, answer.objective)
            self.answer = replace(answer, bound=bound)
        return answer

    def result(self, study: Run) -> Result:
        """If there is no answer, the reasons get what is left of the study's time."""
        return replace(explained(study.part(), result_of(self.run, self.answer)), seconds=self.seconds)


@dataclass
class Trial:
    run: Run
    answer: Answer = field(default_factory=Answer)
    seconds: float = 0.0
    failure: str | None = None
    model: Model | None = None
    chosen: Decisions = field(default_factory=dict)
    slacks: list[Slack] | None = None
    redispatch: Answer | None = None

    @staticmethod
    def of(run: Run, reference: Reference) -> "Trial":
        """Whatever goes wrong, in a user's own model too, is this row's failure and stops no other."""
        # The solver that the user names is for the exact model, and may not take a linear one.
        trial = Trial(run.part(share=_OWN_SHARE, solver="auto", warm_start=True, prove=False, bound=True))
        try:
            trial._solve(reference)
            if trial.model and trial.answer.plans:
                rest = run.part(model="exact", solver="auto", warm_start=True, prove=False, bound=False)
                trial.redispatch = reference.redispatch(rest, trial.model, trial.chosen)
        except OutOfTime:
            trial.failure = "its share of the time limit passed while a model was being built"
        except KeyboardInterrupt:
            run.interrupt()
            trial.failure = "interrupted"
        except Exception as error:
            if run.options.debug:
                raise
            trial.failure = f"{type(error).__name__}: {error}"
        return trial

    def _solve(self, reference: Reference) -> None:
        try:
            problem = Problem.of(self.run)
            problem.solved, self.model = reference.point, problem.model
            if problem.answer.is_bound and reference.point:
                self._start_at_exact(problem, reference)
            self.answer = problem.answer if problem.closed else follow(problem)
        finally:
            self.seconds += self.run.seconds()
        if problem.x is None:
            if not self.answer.infeasible:
                last = self.run.stages[-1].outcome if self.run.stages else "time limit"
                self.failure = f"no solution was found ({last})"
            return
        self.chosen = decisions(problem.model, self.answer.plans[0])
        if problem.target.formulation.is_bound:
            problem.target.compiled.load(problem.x)
            self.slacks = sorted(slacks(problem.model), key=lambda slack: -abs(slack.slack))

    def _start_at_exact(self, problem: Problem, reference: Reference) -> None:
        """A relaxation holds the exact answer. So it is never above it, and need not search for long."""
        run, exact = self.run, reference.run
        load_values(problem.model, reference.point)
        if not (
            problem.target.compiled.program.discrete
            and Steps(problem).finish(problem.target.compiled.point())
        ):
            return
        for stage in exact.stages:  # the exact solve has searched this model already
            if stage.model == run.options.model and stage.bound is not None:
                problem.raise_bound(stage.bound)
                run.stages.append(stage)
                self.seconds += stage.seconds
        enough = run.seconds() + max(_PATIENCE * exact.options.time_limit, 2 * run.seconds())
        run.options = replace(run.options, time_limit=min(run.options.time_limit, enough))

    def result(self, reference: Reference) -> Result:
        exact, is_bound = reference.answer.objective, formulation_named(self.run.options.model).is_bound
        details: dict[str, Any] = {"is_bound": is_bound, "failure": self.failure}
        details |= _against("objective_error", self.answer.objective, exact)
        details |= self._in_the_real_network() | self._regret(reference) | self._tightness()
        result = result_of(self.run, replace(self.answer, is_bound=is_bound), **details)
        return replace(result, seconds=self.seconds)

    def _in_the_real_network(self) -> dict[str, Any]:
        case, answer = self.run.case, self.answer
        plan, verdict = (answer.plans[0], answer.verdicts[0]) if answer.plans else ({}, None)
        compared = list(pairs(case, plan, verdict.state)) if verdict else []
        solved = verdict is not None and verdict.solved
        return {
            "real_objective": measured(case, verdict, self.run.objective) if verdict and solved else None,
            "claimed_loss_kw": claimed_loss_kw(case, plan) if verdict else None,
            "errors": dict.fromkeys(QUANTITIES) | {pair.quantity: pair.errors() for pair in compared},
            "broken_limits": broken_limits(verdict.violations if verdict else []),
            "compared": [row for pair in compared for row in pair.rows()],
        }

    def _regret(self, reference: Reference) -> dict[str, Any]:
        again = self.redispatch
        theirs = reference.decisions(self.model) if self.model and self.answer.plans else None
        differences = [
            {
                "element": f"{table} {name}",
                "decision": column,
                "period": t + 1,
                "value": value,
                "exact": other,
            }
            for (table, name, column, t), value in self.chosen.items()
            if theirs and (other := theirs[table, name, column, t]) != value
        ]
        found = "infeasible" if again and again.infeasible else "unknown"
        objective = again.objective if again else None
        return {
            "redispatch": (found if objective is None else "feasible") if self.answer.plans else None,
            "redispatch_objective": objective,
            **_against("regret", objective, reference.answer.objective),
            "different_decisions": None if theirs is None else differences,
        }

    def _tightness(self) -> dict[str, Any]:
        if self.slacks is None:
            return {"slack_counts": None, "slacks": None}
        counts: Counter[str] = Counter()
        listed = []
        for slack in self.slacks:
            counts[slack.relation] += 1
            listed += [slack] * (counts[slack.relation] <= _MOST_SLACKS)
        return {"slack_counts": dict(counts), "slacks": sorted(listed, key=lambda slack: slack.relation)}


def _against(name: str, value: float | None, exact: float | None) -> dict[str, float | None]:
    if value is None or exact is None:
        return {name: None, f"{name}_share": None}
    return {name: value - exact, f"{name}_share": (value - exact) / abs(exact) if exact else None}
