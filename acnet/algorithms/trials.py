"""For `validate`: solve a derived model, and solve the exact model again with its discrete decisions."""

from dataclasses import dataclass, field, replace

from acnet.algorithms.feeder.algorithm import FEEDER_SEARCH
from acnet.algorithms.general.steps import Steps
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.problem import Problem
from acnet.algorithms.run import Run
from acnet.algorithms.strategy import solve
from acnet.formulations.tightness import Slack, slacks
from acnet.model.build import Model, Values
from acnet.model.decisions import Decisions, decisions, fix_decisions

_PATIENCE = 0.06  # of the time that the exact model may take
_OWN_SHARE = 0.75  # of a trial's time. The rest is for the exact re-dispatch


@dataclass
class Reference:
    """The exact answer, and every re-dispatch so far by the decisions that it keeps."""

    run: Run
    answer: Incumbent
    seconds: float
    point: Values  # to linearize at, and to start the relaxations from
    kept: list[tuple[Decisions, Incumbent]] = field(default_factory=list)

    @staticmethod
    def solved(run: Run) -> "Reference":
        problem = Problem.of(run)
        if FEEDER_SEARCH.objection(problem) is None and run.options.around == "flat":
            answer = solve(problem)
            branches = answer.verdicts[0].state["branch"] if answer.verdicts else {}
            closed = {(name, t + 1): x for name, row in branches.items() for t, x in enumerate(row["closed"])}
            return Reference(run, answer, run.seconds(), {"closed": closed} if closed else {})
        problem.needs_model = True
        return Reference(run, solve(problem), run.seconds(), problem.solution())

    def decisions(self, model: Model) -> Decisions | None:
        return decisions(model, self.answer.verdicts[0].state) if self.answer.verdicts else None

    def redispatch(self, run: Run, model: Model, chosen: Decisions) -> Incumbent:
        """The best exact plan with these decisions. One that beats the exact answer takes its place."""
        if self.answer.infeasible or not chosen or chosen == self.decisions(model):
            return replace(self.answer)
        if (known := next((answer for held, answer in self.kept if held == chosen), None)) is not None:
            return known
        problem = Problem.of(run)
        fix_decisions(problem.model, chosen)
        answer = solve(problem)
        self.kept.append((chosen, answer))
        self.answer.offer(answer, margin=0.0)
        return answer


@dataclass
class Trial:
    """One derived model's answer. `redispatch` is the best exact plan that keeps its discrete decisions."""

    run: Run
    answer: Incumbent = field(default_factory=Incumbent)
    seconds: float = 0.0
    failure: str | None = None
    model: Model | None = None
    chosen: Decisions = field(default_factory=dict)
    slacks: list[Slack] | None = None
    redispatch: Incumbent | None = None

    @staticmethod
    def of(run: Run, reference: Reference) -> "Trial":
        """Run a trial. An error, also in a user's own model, is this trial's failure and stops no other."""
        # The solver that the user names is for the exact model, and may not take a linear one.
        trial = Trial(run.part(share=_OWN_SHARE, solver="auto", warm_start=True, prove=False, bound=True))
        try:
            with run.until_stopped() as stop:
                trial._solve(reference)
                if trial.model and trial.answer.plans:
                    rest = run.part(model="exact", solver="auto", warm_start=True, prove=False, bound=False)
                    trial.redispatch = reference.redispatch(rest, trial.model, trial.chosen)
            if stop.reason:
                late = "its share of the time limit passed while a model was being built"
                trial.failure = late if stop.reason == "time limit" else "interrupted"
        except Exception as error:
            if run.options.debug:
                raise
            trial.failure = f"{type(error).__name__}: {error}"
        return trial

    def _solve(self, reference: Reference) -> None:
        try:
            problem = Problem.of(self.run)
            problem.solved, self.model = reference.point, problem.model
            if problem.incumbent.is_bound and reference.point:
                self._start_at_exact(problem, reference)
            self.answer = problem.incumbent if problem.closed else solve(problem)
        finally:
            self.seconds += self.run.seconds()
        if problem.x is None:
            if not self.answer.infeasible:
                last = self.run.stages[-1].outcome if self.run.stages else "time limit"
                last = "interrupted" if self.run.interrupted else last
                self.failure = f"no solution was found ({last})"
            return
        self.chosen = decisions(problem.model, self.answer.plans[0])
        if problem.target.formulation.is_bound:
            problem.target.compiled.load(problem.x)
            self.slacks = sorted(slacks(problem.model), key=lambda slack: -abs(slack.slack))

    def _start_at_exact(self, problem: Problem, reference: Reference) -> None:
        """Start a relaxation at the exact answer. It is then never above that, and needs no long search."""
        run, exact = self.run, reference.run
        problem.model.load(reference.point)
        if not (
            problem.target.compiled.program.discrete
            and Steps(problem).fix_and_solve(problem.target.compiled.point())
        ):
            return
        for stage in exact.stages:  # the exact solve has searched this model already
            if stage.model == run.options.model and stage.bound is not None:
                problem.incumbent.raise_bound(stage.bound)
                run.stages.append(stage)
                self.seconds += stage.seconds
        enough = run.seconds() + max(_PATIENCE * exact.options.time_limit, 2 * run.seconds())
        run.options = replace(run.options, time_limit=min(run.options.time_limit, enough))
