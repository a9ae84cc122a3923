"""What goes with what. Every refusal of a combination, and docs/reference/combinations.md, comes from here.

A malformed value or missing data is no combination, and is refused where it is read.
"""

import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from acnet.algorithms.problem import EQUIVALENTS
from acnet.case.case import Case
from acnet.case.controlled import has_rules, ruled_places
from acnet.case.devices import DcLine, Ev, Generator, Load
from acnet.case.legs import stands_for_source
from acnet.case.line_pack import steady
from acnet.case.load_cases import each_case, have_one_set_of_limits, shared_columns
from acnet.case.uncertainty_sets import ranges_of
from acnet.errors import InputError, listing
from acnet.options import EXTRAS, Options
from acnet.solvers.catalogue import HIGHS, Solver, find

if TYPE_CHECKING:
    from acnet.formulations.exact import Exact

_OF_THE_CASE = ("objective", "set", "scale", "without")


@dataclass(frozen=True)
class Request:
    """What a user asks for. `own` has the study's own arguments, such as `best`."""

    study: str
    options: Options
    case: Case
    own: Mapping[str, Any]

    @property
    def models(self) -> list[str]:
        """The models that are named in place of the exact one."""
        return [name for name in (self.options.model, *self.own.get("models", ())) if name != "exact"]

    @property
    def solver(self) -> Solver | None:
        """None also for one that is not found here, as the workers of a cluster may have it."""
        with suppress(InputError):
            return None if self.options.solver == "auto" else find(self.options.solver)
        return None

    @property
    def uncertain(self) -> set[str]:
        """The quantities that the robust method varies."""
        if self.options.method != "robust" or self.case.uncertainty is None:
            return set()
        objective = self.options.objective or self.case.default_objective
        return {one.quantity for one in ranges_of(self.case, objective)}

    def given(self, *names: str) -> str:
        """Those of these options that are not at their defaults, as flags."""
        defaults = {option.name: option.default for option in fields(Options)}
        changed = (name for name in names if getattr(self.options, name) not in (defaults[name], {}))
        return listing(["--" + name.replace("_", "-") for name in changed])

    def given_but(self, *names: str) -> str:
        return self.given(*(option.name for option in fields(Options) if option.name not in names))


class Thing(NamedTuple):
    """A study, an option, or something that a case has."""

    name: str  # as the manual has it
    found: Callable[[Request], object]  # true if a request has it. A text is what a message then calls it

    def called(self, request: Request) -> str:
        return found if isinstance(found := self.found(request), str) else self.name.replace("`", "")


class Pair(NamedTuple):
    first: Thing
    second: Thing
    reason: str
    remedy: str | Callable[[Request], str] = ""

    def applies(self, request: Request) -> bool:
        return bool(self.first.found(request) and self.second.found(request))


def _formulation(name: str) -> "type[Exact]":
    from acnet.formulations.registry import formulation_named  # it loads Pyomo

    return formulation_named(name)


def _is(model: str, base: str) -> bool:
    """Whether a model is the base, or is derived from it."""
    return model != "exact" and issubclass(_formulation(model), _formulation(base))


def _study(name: str) -> Thing:
    return Thing(f"`{name}`", lambda r: r.study == name)


def _method(name: str) -> Thing:
    return Thing(f"`--method {name}`", lambda r: r.options.method == name)


def _candidates(r: Request) -> str:
    rules = ((device, vars(device).get("candidate")) for device in r.case.devices)
    names = list(dict.fromkeys(own.site_of or device.name for device, own in rules if own))
    return f"the candidate {listing(names)}" if names else ""


def _restores(r: Request) -> bool:
    rules = r.case.switching
    return r.study == "contingency" or bool(r.own.get("outage") or (rules and rules.restoration))


def _one_outage(r: Request) -> str:
    """That of a study other than contingency."""
    if r.study == "contingency" or not _restores(r):
        return ""
    return "--outage" if r.own.get("outage") else "switching.restoration"


def _hosts_jointly(r: Request) -> str:
    if r.own.get("together"):
        return "--together"
    return "--control switching" if "switching" in r.own.get("control", ()) else ""


def _stepped(r: Request) -> set[str]:
    """The columns in which controllers set the positions of taps and banks."""
    return {column for *_, column in ruled_places(r.case)} & {"tap_position", "step"}


def _not_periods(r: Request) -> str:
    case = r.case
    if not case.load_cases:
        return ""
    if not have_one_set_of_limits(each_case(case)):
        return "load cases with limits of their own"
    ties = {"a vehicle": case.of(Ev), "a gas network": case.gas, "a heat network": case.heat}
    found = [name for name, has in ties.items() if has] + ["a stepping controller"] * bool(_stepped(r))
    return f"load cases beside {listing(found)}" if found else ""


def _source_profiles(r: Request) -> bool:
    return any(isinstance(source.vm_pu, tuple) for source in (r.case.grid.sources if r.case.grid else ()))


def _one_load_case(r: Request) -> str:
    first, *others = (one.name for one in r.case.load_cases)
    flags = " ".join(f"--without {shlex.quote(name)}" for name in others)
    return f"Keep one of them: for {first}, give {flags}."


def _switch_by_scenario(r: Request) -> bool:
    keys = r.case.uncertainty
    return r.options.method == "stochastic" and not (keys and keys.switching_first)


def _no_linear_program(r: Request) -> str:
    names = [name for name in r.models if not _is(name, "polyhedral") or _is(name, "piecewise")]
    return f"the model {listing(names)}" if names else ""


def _linear_solver(r: Request) -> str:
    return f"--solver {r.solver.name}" if r.solver and not r.solver.nonconvex else ""


def _not_linear(r: Request) -> str:
    """HiGHS also takes cones, through planes. The robust method in two stages solves a linear model."""
    case, model = r.case, r.options.model
    if (
        _is(model, "polyhedral")
        or (model not in ("exact", *EQUIVALENTS) and r.solver is HIGHS)
        or TWO_STAGES.found(r)
    ):
        return ""
    branches = case.grid.branches if case.grid else ()
    lossy = case.unbalanced or any((b.r_pu or b.x_pu) and (b.closed or b.switchable) for b in branches)
    piped = (case.gas and case.gas.pipes) or (case.heat and case.heat.is_free)
    return f"the {model} model of this network" if lossy or piped else ""


def _semidefinite(r: Request) -> bool:
    """On a balanced grid without a loop it has no matrix, and is the cone model."""
    if not (_is(r.options.model, "sdp") and r.case.grid):
        return False
    if r.case.unbalanced:
        return True
    from acnet.model.layout import Layout

    return bool(Layout.of(r.case.grid, r.case.switching).looped)


def _balanced_models(r: Request) -> str:
    start = [r.options.warm_start] if isinstance(r.options.warm_start, str) else []
    named = dict.fromkeys((*r.models, *start)) if r.case.unbalanced else {}
    names = [name for name in named if not _formulation(name).takes_unbalanced()]
    return f"the model {listing(names)}" if names else ""


def _unbalanced_models(_: Request) -> str:
    from acnet.formulations.registry import MODELS

    names = [
        name for name, model in MODELS.items() if model.takes_unbalanced() and name not in EQUIVALENTS[1:]
    ]
    return f"Use {listing(names)}."


def _needs_formulation(r: Request, method: Thing) -> str:
    things = method, BEST, EXPORT, PARETO, RESTORATION, OWN_MODEL
    start = ["--warm-start"] if r.options.warm_start in EQUIVALENTS else []
    return listing([*start, *(thing.called(r) for thing in things if thing.found(r))])


def _heat_repeats(r: Request) -> bool:
    return r.case.heat is not None and r.case.heat.stores_heat and not r.case.heat.has_first_state


def _switches(r: Request) -> bool:
    branches = r.case.grid.branches if r.case.grid and r.case.switching else ()
    return r.study == "reconfigure" or _restores(r) or any(branch.switchable for branch in branches)


def _restrained_taps(r: Request) -> str:
    tapped = (b for b in (r.case.grid.branches if r.case.grid else ()) if b.taps)
    names = [b.id for b in tapped if b.max_tap_moves is not None or not b.tap_per_period]
    return f"the limit on the tap moves of branch {listing(names)}" if names else ""


def _tap_prices(r: Request) -> set[str]:
    """The objectives in which the moves of a tap have a price."""
    tapped = [b for b in (r.case.grid.branches if r.case.grid else ()) if b.taps]
    prices = {"cost": (b.cost_per_tap_move for b in tapped), "loss": (b.tap_move_loss_mwh for b in tapped)}
    return {objective for objective, own in prices.items() if any(own)}


def _ignores_tap_prices(r: Request) -> str:
    objective = r.options.objective or r.case.default_objective
    optimizes = r.study in ("solve", "reconfigure", "validate") and not _restores(r)
    return f"the objective {objective}" if optimizes and objective not in _tap_prices(r) else ""


def _dc_lines(r: Request) -> str:
    return listing([line.label for line in r.case.of(DcLine)])


def _voltage_holders(r: Request) -> str:
    held = {source.bus: source.vm_pu for source in r.case.grid.sources} if r.case.grid else {}
    units = (unit for unit in r.case.of(Generator) if unit.holds_voltage and unit.vm_pu)
    return listing([u.label for u in units if not (stands_for_source(u) and held.get(u.bus) == u.vm_pu)])


def _without_voltages(r: Request) -> str:
    start = [r.options.warm_start] if isinstance(r.options.warm_start, str) else []
    names = [name for name in (*r.models, *start) if _is(name, "dc") or _is(name, "copperplate")]
    return f"the model {listing(names)}" if names else ""


def _dependent_loads(r: Request) -> str:
    names = [load.name for load in r.case.of(Load) if load.voltage_dependent]
    return f"the uncertain load {listing(names)}" if names and "load" in r.uncertain else ""


def _uses(r: Request, base: str) -> bool:
    """Whether a model of this kind is solved: as the target, as the start, or as the robust method's own."""
    start = [r.options.warm_start] if isinstance(r.options.warm_start, str) else []
    own = ["lindistflow"] if TWO_STAGES.found(r) and not r.models else []
    return r.study == "validate" or any(_is(name, base) for name in (*r.models, *start, *own))


VALIDATE, CHECK, CONTINGENCY, HOSTING, PARETO, REPRODUCE, BUILD_MODEL = map(
    _study, ("validate", "check", "contingency", "hosting", "pareto", "reproduce", "build_model")
)
REPAIR = Thing("`repair`", lambda r: r.study == "repair")
PLAN = Thing("`--plan`", lambda r: r.own.get("plans"))
EXPORT = Thing("`--export`", lambda r: r.study == "export")
OWN_MODEL = Thing("a model from `build_model`", lambda r: r.own.get("pyomo"))

STOCHASTIC, ROBUST = _method("stochastic"), _method("robust")
UNCERTAINTY = Thing(
    "`--method stochastic` or `robust`", lambda r: r.given("method") and f"--method {r.options.method}"
)
TWO_STAGES = Thing(
    "`--method robust` for uncertain load, heat, gas, wind or PV", lambda r: r.uncertain - {"price"}
)
MODEL = Thing("`--model`", lambda r: r.given("model"))
OBJECTIVE = Thing("`--objective`", lambda r: r.given("objective"))
WINDOW = Thing("`--window`", lambda r: r.options.window)
BEST = Thing("`--best`", lambda r: r.own.get("best", 1) > 1)
PROVE = Thing("`--prove`", lambda r: r.options.prove)
SWITCHING_COST = Thing("`--switching-cost`", lambda r: r.own.get("switching_cost") is not None)
CANDIDATE = Thing("a candidate", _candidates)
RESTORATION = Thing("a restoration", _restores)
EQUIVALENT = Thing("the model `balanced`", lambda r: "balanced" in (*r.models, r.options.warm_start))
STEADY = Thing("the model `steady`", lambda r: "steady" in (*r.models, r.options.warm_start))
HEAT_BALANCE = Thing(
    "the model `heat_balance`", lambda r: "heat_balance" in (*r.models, r.options.warm_start)
)
UNBALANCED = Thing("an unbalanced grid", lambda r: r.case.unbalanced)
LOAD_CASES = Thing("several load cases", lambda r: r.case.load_cases)

CENTRAL = Thing("the model `central`", lambda r: "central" in (*r.models, r.options.warm_start))
LOCAL_RULE = Thing("a local `control`", lambda r: has_rules(r.case))

REFUSED = (
    # Local control
    Pair(
        LOCAL_RULE,
        TWO_STAGES,
        "The guarantee rests on a linear response to forecast errors, which a curve or a dead band is not.",
        "Use --method stochastic.",
    ),
    Pair(
        LOCAL_RULE,
        Thing("`repair` or `--plan`", lambda r: r.study == "repair" or (PLAN.found(r) and "--plan")),
        "A repair moves set points as the model allows, which lets a controller rest anywhere in its band.",
        "Check the plan under the rules, or repair it in the case without them.",
    ),
    Pair(
        LOCAL_RULE,
        Thing("the model `dc` or `copperplate`", _without_voltages),
        "A rule reads a voltage or sets a reactive power, and such a model has neither.",
        "Name another model.",
    ),
    Pair(
        Thing("a local `control` in an unbalanced grid", lambda r: r.case.unbalanced and has_rules(r.case)),
        Thing(
            "`--export`, `build_model`, or a model other than `central`",
            lambda r: r.study in ("export", "build_model") or set(r.models) - {"central"},
        ),
        "The model of an unbalanced grid has no rows for the rules.",
        "Solve it with the exact model, or leave the controllers out.",
    ),
    Pair(
        CENTRAL,
        Thing("a case with no local `control`", lambda r: not has_rules(r.case)),
        "All its set points are chosen centrally already.",
        "Name another model, or give the case its controllers.",
    ),
    Pair(
        CENTRAL,
        Thing(
            "`--method robust`, `--best`, `--warm-start`, `--export`, `pareto`, a restoration or "
            "`build_model`",
            lambda r: _needs_formulation(r, ROBUST),
        ),
        "It is another case, which is solved on its own, and no formulation of this one.",
        "Name another model.",
    ),
    # Load cases
    Pair(
        UNCERTAINTY,
        LOAD_CASES,
        "Its scenarios and worst cases lie around one forecast.",
        _one_load_case,
    ),
    Pair(
        WINDOW,
        LOAD_CASES,
        "Each load case ends a window in a state of its own, so the next has no one state to start from.",
        _one_load_case,
    ),
    Pair(
        Thing("`--outage` or `switching.restoration`", _one_outage),
        LOAD_CASES,
        "A restoration is planned for the loads as they are when the fault happens. `contingency` plans one "
        "for each load case.",
        _one_load_case,
    ),
    Pair(
        Thing("`repair` or `--plan`", lambda r: "repair" if REPAIR.found(r) else PLAN.found(r) and "--plan"),
        LOAD_CASES,
        "It moves the set points of one state of load and generation.",
        _one_load_case,
    ),
    Pair(
        PARETO,
        LOAD_CASES,
        "Its points are each a schedule for one forecast.",
        _one_load_case,
    ),
    Pair(BUILD_MODEL, LOAD_CASES, "Your constraints name the variables of one case.", _one_load_case),
    Pair(
        Thing("`hosting` with `--together` or `--control switching`", _hosts_jointly),
        Thing(
            "load cases with limits of their own, or with something that ties periods together", _not_periods
        ),
        "One split or topology for all load cases is searched for as if they were the periods of one case.",
        "Give all the same limits, or keep one of them with --without.",
    ),
    Pair(
        Thing("a controller of taps or banks", lambda r: r.case.load_cases and _stepped(r)),
        Thing(
            "others whose one setting serves all load cases",
            lambda r: _stepped(r) & {*shared_columns(r.case)},
        ),
        "Load cases share either all positions of a kind or none, and a controller sets its own in each.",
        "Leave the others as they stand, or give --set load_cases_common=[].",
    ),
    Pair(
        Thing("a source whose voltage follows a profile", _source_profiles),
        UNBALANCED,
        "Its equations have one set of source voltages for all periods.",
        "Give each voltage a load case of its own.",
    ),
    # Windows
    Pair(
        WINDOW,
        STOCHASTIC,
        "Each scenario ends a window in a state of its own, so the next has no one state to start from.",
        "Leave out --window, or keep fewer scenarios.",
    ),
    Pair(
        WINDOW,
        ROBUST,
        "The budget of forecast errors is spent over the whole horizon, which no window sees.",
        "Leave out --window.",
    ),
    Pair(
        WINDOW,
        CANDIDATE,
        "What is built has to pay over all periods, and a window sees only its own.",
        "Leave out --window, or site on some typical days first.",
    ),
    Pair(
        WINDOW,
        RESTORATION,
        "Stored energy and operations have to last the whole outage, and an early window would use them up.",
        "Leave out --window.",
    ),
    Pair(
        WINDOW,
        BEST,
        "A ranking compares configurations over all periods, and no window sees them all.",
        "Leave out one of the two.",
    ),
    Pair(
        WINDOW,
        VALIDATE,
        "A model's error is measured against the exact optimum, which windows do not find.",
        "Leave out --window, or validate a shorter horizon.",
    ),
    Pair(
        WINDOW,
        Thing(
            "a generator's `max_energy_mwh` or `even_gas_draw`",
            lambda r: any(unit.spans_horizon for unit in r.case.of(Generator)),
        ),
        "It is a rule on the whole horizon, which no window sees.",
        "Leave out --window.",
    ),
    Pair(WINDOW, PARETO, "The limit on emission is one for the whole horizon.", "Leave out --window."),
    Pair(WINDOW, HOSTING, "A capacity is one size that holds in all periods.", "Leave out --window."),
    Pair(WINDOW, REPRODUCE, "The papers solve their horizons at once.", "Leave out --window."),
    Pair(WINDOW, OWN_MODEL, "Your constraints may tie any periods together.", "Leave out --window."),
    Pair(
        WINDOW,
        EXPORT,
        "Each window's model depends on the answer of the one before, so there is no one model to write.",
        "Leave out --window to export all periods.",
    ),
    Pair(
        Thing("`--overlap`", lambda r: r.options.overlap),
        Thing("no `--window`", lambda r: not r.options.window),
        "It is the end of a window that overlaps.",
        "Give --window too.",
    ),
    # Candidates
    Pair(
        CANDIDATE,
        RESTORATION,
        "Nothing is built while a fault lasts.",
        "Leave it out with --without, or write it as it is built.",
    ),
    Pair(
        CANDIDATE,
        HOSTING,
        "A hosting capacity is what the grid takes with the devices that it has.",
        "Leave it out with --without, or write it as it is built.",
    ),
    Pair(
        CANDIDATE,
        TWO_STAGES,
        "The guarantee rests on a commitment of yes-or-no decisions, and on forecast errors that no decision "
        "multiplies. A size breaks both.",
        "Site it with --method stochastic, and write it as it is built.",
    ),
    # Restoration and ranking
    Pair(
        RESTORATION,
        UNCERTAINTY,
        "A restoration is planned once the fault has happened, for the loads as they are.",
        "Leave out --method, and try other loads with --scale.",
    ),
    Pair(
        RESTORATION,
        BEST,
        "The next best switchings mostly serve the same load with needless operations.",
        "Leave out --best, and bar a switch with --locked to see another plan.",
    ),
    Pair(
        RESTORATION,
        PARETO,
        "A restoration minimizes the unserved load, so it has no front.",
        "Give --set switching.restoration=false.",
    ),
    Pair(
        Thing("`--ratings`", lambda r: r.own.get("ratings") is not None),
        Thing("no `--outage`", lambda r: r.study == "reconfigure" and not r.own.get("outage")),
        "It names the limits after an outage.",
        "Give --outage too.",
    ),
    Pair(
        BEST,
        Thing("scenarios that each have their own switching", _switch_by_scenario),
        "There is then no one configuration to rank.",
        "Give --set uncertainty.switching_first=true.",
    ),
    Pair(
        BEST,
        TWO_STAGES,
        "A configuration's worst case under the exact physics is only searched for, so no order is proven.",
        "Leave out --best, and bar a switch with --locked to see another plan.",
    ),
    Pair(
        SWITCHING_COST,
        Thing(
            "an `--objective` other than cost or loss", lambda r: r.options.objective not in ("cost", "loss")
        ),
        "An operation is priced in money or in lost energy.",
        "Limit the operations with --max-actions.",
    ),
    # The robust method
    Pair(
        TWO_STAGES,
        Thing("`soc`, `sdp` or `piecewise`", _no_linear_program),
        "The worst case is found through the dual of the dispatch, which has to be a linear program.",
        "Use lindistflow, taylor, lpac, shams, polyhedral, dc or copperplate.",
    ),
    Pair(
        TWO_STAGES,
        Thing(
            "`--solver ipopt` or `bonmin`",
            lambda r: (
                r.solver and not (r.solver.integers and r.solver.proves) and f"--solver {r.solver.name}"
            ),
        ),
        "The guarantee needs proven bounds on integer programs.",
        "Use highs or scip.",
    ),
    Pair(
        ROBUST,
        Thing("an uncertain load that depends on voltage", _dependent_loads),
        "The error would multiply the voltage, and the worst case need not lie at a vertex of the set.",
        "Leave load out of uncertainty.uncertain.",
    ),
    Pair(
        ROBUST,
        PARETO,
        "The worst case for cost is not that for emission, so a point would have no one pair of values.",
        "Use --method stochastic.",
    ),
    # Pipes that store gas or heat
    Pair(
        STEADY,
        Thing("a case whose pipes store nothing", lambda r: steady(r.case) is r.case),
        "Such a case is in steady flow already.",
        "Name another model, set gas.line_pack, or give a heat network its flows.",
    ),
    Pair(
        STEADY,
        Thing(
            "`--method robust`, `--best`, `--warm-start`, `--export`, `pareto`, a restoration or "
            "`build_model`",
            lambda r: _needs_formulation(r, ROBUST),
        ),
        "Steady flow is another case, and no formulation of this case's model.",
        "Give --set gas.line_pack=false or heat.transit_time=false in its place.",
    ),
    Pair(
        HEAT_BALANCE,
        Thing("a case with no heat network", lambda r: r.case.heat is None),
        "Its heat nodes are balances already.",
        "Name another model, or give the case a heat network.",
    ),
    Pair(
        HEAT_BALANCE,
        Thing(
            "`--method robust`, `--best`, `--warm-start`, `--export`, `pareto`, a restoration or "
            "`build_model`",
            lambda r: _needs_formulation(r, ROBUST),
        ),
        "The node balance is another case, and no formulation of this case's model.",
        "Write that case without its heat network.",
    ),
    Pair(
        WINDOW,
        Thing("heat pipes with no first temperatures", _heat_repeats),
        "Their water ends the horizon as it began, which the first window cannot know.",
        "Set heat.initial_supply_temperature_c and heat.initial_return_temperature_c.",
    ),
    # Unbalanced grids
    Pair(
        Thing("a model other than `exact`, `sdp`, `lindistflow` and `balanced`", _balanced_models),
        UNBALANCED,
        "Its equations have one voltage for each bus.",
        _unbalanced_models,
    ),
    Pair(
        EQUIVALENT,
        Thing("a balanced grid", lambda r: not r.case.unbalanced),
        "Such a grid is its own balanced equivalent.",
        "Name another model, or read the grid with its phases.",
    ),
    Pair(
        EQUIVALENT,
        Thing(
            "`--method`, `--best`, `--warm-start`, `--export`, `pareto`, a restoration or `build_model`",
            lambda r: _needs_formulation(r, UNCERTAINTY),
        ),
        "The balanced equivalent is another case, and no formulation of this case's model.",
        "Use lindistflow or the exact model.",
    ),
    Pair(
        Thing(
            "the model `lindistflow`",
            lambda r: r.case.unbalanced and "lindistflow" in (*r.models, r.options.warm_start),
        ),
        Thing("an unbalanced grid whose switches are decisions", _switches),
        "Its voltages are linear about those that one topology has at no load.",
        "Use the exact model or balanced, or leave the switches as they stand.",
    ),
    Pair(
        TWO_STAGES,
        Thing(
            "an unbalanced grid whose switches are decisions", lambda r: r.case.unbalanced and _switches(r)
        ),
        "It commits in lindistflow, whose voltages are linear about those of one topology.",
        "Leave the switches as they stand, or use --method stochastic.",
    ),
    Pair(
        Thing("a `dc_line`", _dc_lines),
        UNBALANCED,
        "A device there has its legs at one bus.",
        "Leave it out with --without.",
    ),
    Pair(
        Thing("a generator that holds a voltage of its own", _voltage_holders),
        UNBALANCED,
        "Its one reactive power cannot hold the voltages of several phases.",
        "Leave out its vm_pu, and limit the voltage of its bus.",
    ),
    # Solvers and files
    Pair(
        Thing("a `--solver` for linear models, such as `highs`", _linear_solver),
        Thing("the exact model of lines or pipes", _not_linear),
        "The flow of power and gas is not linear.",
        lambda r: (
            f"Choose another --solver{'' if HOSTING.found(r) or CONTINGENCY.found(r) else ' or --model'}."
        ),
    ),
    Pair(
        Thing(
            "a `--solver` other than `highs`",
            lambda r: r.solver not in (None, HIGHS) and f"--solver {r.options.solver}",
        ),
        Thing("`--model sdp` on a meshed or unbalanced grid", _semidefinite),
        "That solver takes no semidefinite constraint.",
        "Leave out --solver.",
    ),
    Pair(
        PROVE,
        Thing("`--no-bound`", lambda r: not r.options.bound),
        "A proof is a bound.",
        "Leave out one of the two.",
    ),
    Pair(
        EXPORT,
        ROBUST,
        "A robust study is a series of models, so there is no one model to write.",
        "Leave out --method.",
    ),
    Pair(
        EXPORT,
        Thing("`--model sdp`", lambda r: _is(r.options.model, "sdp")),
        "None of the formats holds a semidefinite constraint.",
        "Export --model soc.",
    ),
    Pair(
        Thing("an `.lp` or `.mps` file", lambda r: r.own.get("suffix") in (".lp", ".mps")),
        Thing("a model that is neither linear nor quadratic", lambda r: r.own.get("beyond_quadratic")),
        "Such a file holds no sine of a loop's angles, no pipe that can flow both ways, and no load with an "
        "exponent.",
        "Export it as .nl, or choose a --model.",
    ),
    # What a study decides itself
    Pair(
        REPAIR,
        Thing("`--model`, `--method` or `--window`", lambda r: r.given("model", "method", "window")),
        "It finds one plan that holds under the exact physics, over the forecast's whole horizon.",
        "Leave that out.",
    ),
    Pair(
        Thing("`repair` or `--plan`", lambda r: "repair" if REPAIR.found(r) else PLAN.found(r) and "--plan"),
        RESTORATION,
        "A restoration may leave loads unfed, so the energy moved would not say how far two plans are apart.",
        "Use check, or reconfigure with --outage.",
    ),
    Pair(
        PLAN,
        OWN_MODEL,
        "A repair keeps the limits of the case, and would pass over your constraints.",
        "Validate the plan on the case itself.",
    ),
    Pair(PLAN, UNCERTAINTY, "A plan has the set points of one scenario.", "Leave out --method."),
    Pair(VALIDATE, MODEL, "It compares several models with the exact one.", "Name them in --models."),
    Pair(
        PARETO,
        Thing("an `--objective` other than cost", lambda r: r.options.objective not in (None, "cost")),
        "A front sets cost against emission.",
        "Leave out --objective.",
    ),
    Pair(
        Thing(
            "`contingency`, or `solve` with `--outage`",
            lambda r: (
                (CONTINGENCY.found(r) and "contingency")
                or (r.study == "solve" and r.own.get("outage") and "--outage")
            ),
        ),
        Thing("`--model` or `--objective`", lambda r: r.given("model", "objective")),
        "It finds the least unserved load under the exact physics.",
        "Leave that out.",
    ),
    Pair(
        Thing("`contingency` on a meshed grid", lambda r: r.own.get("meshed")),
        Thing("`--candidates`, `--locked` or `--max-actions`", lambda r: r.own.get("switching_rules")),
        "A meshed grid is redispatched and not switched.",
        "Leave them out, or give --topology radial.",
    ),
    Pair(
        Thing("`--control taps`", lambda r: "taps" in r.own.get("control", ())),
        Thing("a cap on a tap's moves, or one setting for all periods", _restrained_taps),
        "The taps have to follow every output from nothing to the full one, so their moves have no number.",
        "Leave out --control taps and set tap_position, or leave out max_tap_moves and tap_per_period.",
    ),
    Pair(
        HOSTING,
        Thing("`--method`, `--model` or `--objective`", lambda r: r.given("method", "model", "objective")),
        "It finds the most that can connect under the exact physics, in the case's own periods.",
        "Leave that out.",
    ),
    Pair(
        Thing("`--phases`", lambda r: r.own.get("phases") is not None),
        Thing("a balanced grid", lambda r: not r.case.unbalanced),
        "Such a grid has one voltage for all phases of a bus.",
        "Leave out --phases, or read the grid with its phases.",
    ),
    Pair(
        Thing("`--together`", lambda r: r.own.get("together")),
        Thing("no `--buses`", lambda r: r.own.get("buses") is None),
        "Over all buses, the largest sum would sit next to the source.",
        "Give --buses too.",
    ),
    Pair(
        CHECK,
        Thing("an option of the search", lambda r: r.given_but(*_OF_THE_CASE, "out", *EXTRAS, "debug")),
        "A check solves nothing.",
        "Leave that out.",
    ),
    Pair(
        REPRODUCE,
        Thing("`--objective`, `--scale` or `--without`", lambda r: r.given("objective", "scale", "without")),
        "The paper's experiments decide that.",
        "Leave that out, or solve the paper's case.",
    ),
    Pair(
        REPRODUCE,
        Thing(
            "a `--method` that the paper does not use",
            lambda r: r.options.method not in r.own["methods"] and f"--method {r.options.method}",
        ),
        "The paper has no figures for it.",
        "Leave out --method.",
    ),
    Pair(
        BUILD_MODEL,
        Thing("an option of the search", lambda r: r.given_but(*_OF_THE_CASE)),
        "Building a model solves nothing.",
        "Give that to solve.",
    ),
    Pair(
        OWN_MODEL,
        Thing("`objective`, `set`, `scale` or `without`", lambda r: r.given(*_OF_THE_CASE)),
        "The case and the objective are written into the model already.",
        "Give that to build_model.",
    ),
    Pair(
        OWN_MODEL,
        Thing("a study other than `solve`, `validate` and `export`", lambda r: r.own.get("only_cases")),
        "Such a study writes models of its own, which would not have your changes.",
        "Give it the case, or call solve or validate in a loop.",
    ),
    Pair(
        OWN_MODEL,
        UNCERTAINTY,
        "Your constraints name the variables of one scenario, the forecast.",
        "Leave out --method.",
    ),
)

# These run, and a note says that the first changes nothing.
IDLE = (
    Pair(
        Thing("a price on tap moves", _tap_prices),
        Thing("an objective in another unit", _ignores_tap_prices),
        "The cost counts cost_per_tap_move, and the loss counts tap_move_loss_mwh.",
    ),
    Pair(
        Thing(
            "a scenario's factor on a candidate load",
            lambda r: any(load.candidate for load in r.case.of(Load)),
        ),
        STOCHASTIC,
        "Its size is its peak, which is one in all scenarios.",
    ),
    Pair(
        Thing("`--accuracy`", lambda r: r.given("accuracy")),
        Thing("`exact`, `soc` or `sdp`", lambda r: not _uses(r, "polyhedral")),
        "Only a linear model has planes.",
    ),
    Pair(
        Thing("`--around`", lambda r: r.given("around")),
        Thing(
            "the exact model or a relaxation",
            lambda r: not _uses(r, "lindistflow") and all(_formulation(name).is_bound for name in r.models),
        ),
        "Only an approximation is linearized at a point.",
    ),
    Pair(
        Thing("`--segments`", lambda r: r.given("segments")),
        Thing("a model other than `piecewise`", lambda r: not _uses(r, "piecewise")),
        "Only the piecewise model cuts a pipe's flow into pieces.",
    ),
    Pair(
        Thing("`--warm-start MODEL`", lambda r: isinstance(r.options.warm_start, str) and "--warm-start"),
        Thing("`--model`", lambda r: r.given("model") and not TWO_STAGES.found(r)),
        "A derived model is convex, and needs no start.",
    ),
    Pair(
        PROVE,
        Thing("`--window`", lambda r: r.options.window and r.options.window < r.case.periods),
        "Each window is searched only for its plan.",
    ),
    Pair(
        PROVE,
        Thing(
            "`--model` in a single solve",
            lambda r: r.given("model") and not r.given("method") and r.study != "pareto",
        ),
        "A derived model is solved to its own optimum anyway.",
    ),
    Pair(
        Thing("`--solver`, `--warm-start` or `--prove`", lambda r: r.given("solver", "warm_start", "prove")),
        Thing("`hosting` of each bus alone, with no control", lambda r: r.own.get("by_power_flow")),
        "Power flows alone find that capacity.",
    ),
    Pair(
        Thing(
            "`--objective cost` or `emission`",
            lambda r: r.options.objective not in (None, "loss") and "--objective",
        ),
        RESTORATION,
        "A restoration serves the most load.",
    ),
    Pair(
        SWITCHING_COST,
        RESTORATION,
        "A restoration serves the most load, and then takes the fewest operations.",
    ),
)


def refusals(study: str, options: Options, case: Case, **own: Any) -> Iterator[str]:
    request = Request(study, options, case, own)
    for pair in (pair for pair in REFUSED if pair.applies(request)):
        first, second = pair.first.called(request), pair.second.called(request)
        clash = (
            f"needs {second.removeprefix('no ')}"
            if second.startswith("no ")
            else f"does not go with {second}"
        )
        remedy = pair.remedy(request) if callable(pair.remedy) else pair.remedy
        yield f"{first} {clash}. {pair.reason} {remedy}"


def refuse(study: str, options: Options, case: Case, **own: Any) -> None:
    """Raise an InputError that names each pair of the request that does not go together."""
    if problems := list(refusals(study, options, case, **own)):
        raise InputError(*problems)


def idle_notes(study: str, options: Options, case: Case, **own: Any) -> list[str]:
    request = Request(study, options, case, own)
    idle = (pair for pair in IDLE if pair.applies(request))
    notes = (f"{pair.first.called(request)} changes nothing here. {pair.reason}" for pair in idle)
    return [note[0].upper() + note[1:] for note in notes]
