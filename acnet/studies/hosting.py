"""How much more generation, or load, can connect."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from acnet.algorithms.controls.stand_ins import pinned
from acnet.algorithms.hosting.alone import capacities
from acnet.algorithms.hosting.connection import NO_LIMIT, NOT_WORKED_OUT, Capacity, Connection, Site, letters
from acnet.algorithms.hosting.controlled import Hosted, has_loop, most_hosted
from acnet.algorithms.hosting.limits import worst_limit
from acnet.algorithms.hosting.sites import phase_choices, sites_at
from acnet.algorithms.hosting.under_rules import Line, raise_lines
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.run import CHECK, Run, deadline_of
from acnet.case.case import Case, Loaded
from acnet.case.control import NAMED_CURVES, InverterControl
from acnet.case.controlled import followers, freed, has_rules, stepped_places
from acnet.case.devices import Load, Renewable, Shunt
from acnet.case.feeding import reached, zones
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, series
from acnet.errors import InputError, choices, hint, listing
from acnet.io.parsing.values import Names
from acnet.options import Options
from acnet.parallel.tasks import map_tasks
from acnet.results import Result
from acnet.studies.batch import Task
from acnet.studies.frozen import CONTROLS, frozen, with_rules_acting
from acnet.studies.hosting_load_cases import in_all_load_cases
from acnet.studies.study import result_of, saved, start

_KINDS = ("generation", "load")
_INVERTER_POWER_FACTOR = 0.95
_CONTROLLED_GAP = 1e-3
_PROPOSING = 0.5  # of the time, under local rules, for the search that does not know them
_SAMPLED = (
    "The local rules act. Each capacity has passed the check at sizes from nothing up to it, and beside each "
    "step of a controller. The sizes in between are not proven, so it is not called optimal."
)


def hosting(
    case: Any,
    *,
    kind: str = "generation",
    buses: Iterable[Id] | None = None,
    together: bool = False,
    control: Iterable[str] | None = (),
    power_factor: float | None = None,
    q_of_u: str | Sequence[tuple[float, float]] | None = None,
    profile: str | Sequence[float] | None = None,
    phases: str | Iterable[str] | None = None,
    **options: Any,
) -> Result:
    """How much more generation or load can connect, with every limit kept in every period of the case.

    Args:
        case: As for `solve`.
        kind: "generation" or "load".
        buses: Only these, by id or name. By default, all but the sources.
        together: Find the largest sum over the buses, and not the most at each bus alone.
        control: What may help: any of "switching", "taps" and "inverters".
        power_factor: From 0.1 to 1. It is 1 by default, or down to 0.95 with inverter control. Below 1, the
            connection absorbs reactive power.
        q_of_u: A Q(U) curve that the new plant follows, in place of a power factor: a standard's name, such
            as "vde_4110", or points as for `InverterControl`.
        profile: The new connection's output in each period, or the name of a device that it follows. It is
            scaled to a peak of 1. Where it is below 0, generation draws power and a load delivers it.
        phases: In an unbalanced grid, how it connects: to "all" phases that a bus has (the default), to
            "each" on its own, to "a", "b" or "c", between "ab", "bc" or "ca", or to "abc". Several may be
            given.
        **options: As for `solve`. With `control` or `together`, the default `gap` is 1e-3.

    Returns:
        A result whose table "buses" has each capacity, and the limit that ends it. Its table "set_points"
        has what the taps and inverters must do on the way there.
    """
    if not isinstance(together, bool | np.bool_ | int | None):
        raise InputError(f"together is True or False, not {together!r}")
    together, control = bool(together), list(dict.fromkeys(_words("control", control)))
    buses, phases = (
        one if one is None else _words(name, one) for name, one in (("buses", buses), ("phases", phases))
    )
    own = {"together": together, "buses": buses, "phases": phases, "by_power_flow": not (control or together)}
    run = start("hosting", case, settings := Options.of(options, hosting), control=control, **own)
    rule = _rule(q_of_u, kind, power_factor, control)

    def hosted(part: Run, output: Any) -> Result:
        return _hosted(part, kind, buses, together, control, power_factor, rule, output, phases)

    def profile_in(whole: Case) -> Array:
        return _profile(replace(run.loaded, case=whole), profile)

    if not run.case.load_cases:
        return saved(hosted(run, profile), settings)
    jointly = together or "switching" in control
    return saved(in_all_load_cases(run, hosted, profile_in, jointly=jointly), settings)


def _hosted(
    run: Run,
    kind: str,
    buses: Any,
    together: bool,
    control: list[str],
    power_factor: Any,
    rule: InverterControl | None,
    profile: Any,
    phases: Any,
) -> Result:
    run.case = _handed_over(run, control)
    given, settings = run.case, run.options
    connection = _connection(replace(run.loaded, case=given), kind, control, power_factor, profile)
    chosen = _buses(given, buses)
    run.arguments = {
        "kind": kind,
        "together": together,
        "control": control,
        "power_factor": connection.power_factor,
    }
    run.arguments |= {"buses": None if buses is None else chosen, "profile": profile}
    run.arguments |= {"q_of_u": rule.q_of_u} if rule else {}
    if not isinstance(profile, str | list | tuple | None):
        run.arguments["profile"] = connection.profile.tolist()
    standing = run.standing()
    if not standing.solved:
        raise InputError(f"{given.name}: has no power flow as it stands. {standing.violations[0].message}")
    sites = [Site(bus) for bus in chosen]
    if given.unbalanced:
        run.arguments["phases"] = phase_choices(_words("phases", phases))
        sites = _sites(run, chosen, standing.state, named=buses is not None)
    if rule or has_rules(given):
        run.options = replace(settings, gap=_CONTROLLED_GAP if settings.gap is None else settings.gap)
        hosted = _under_rules(run, sites, connection, rule)
        run.notes += [*_assumptions(run, chosen, connection), _SAMPLED]
        return _result(run, hosted, connection, proven=False)
    run.case = frozen(given, standing.state, ())
    with run.stage("exact", CHECK) as stage:
        stage.detail = "each bus alone, as the grid stands"
        alone = _alone(run, sites, connection)
        stage.outcome = "optimal" if _complete(alone) else "time limit"
    groups = [alone] if together else [[one] for one in alone]
    if (control or together) and settings.gap is None:
        run.options = replace(settings, gap=_CONTROLLED_GAP)
    if control or (together and not run.standing().violations):
        free = frozen(given, standing.state, control)
        hosted = _optimized(run, free, groups, connection, "inverters" in control)
    elif together:
        hosted = [Hosted(_as_it_stands(alone), 0.0)]
    else:
        hosted = [Hosted([one], one.bound_mw) for one in alone]
    run.case = given
    run.notes += [*_assumptions(run, chosen, connection), *_caveats(run, hosted, alone)]
    return _result(run, hosted, connection)


def _words(argument: str, given: Any) -> list[str]:
    """From one value or several. A text may hold several, with commas between them."""
    if isinstance(given, bool | bytes | Mapping):
        raise InputError(f"{argument}: takes one value or a list of them, not {given!r}")
    several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    items = [] if given is None else given if several else [given]
    return [word.strip() for item in items for word in str(item).split(",") if word.strip()]


def _connection(loaded: Loaded, kind: str, control: list[str], power_factor: Any, profile: Any) -> Connection:
    case = loaded.case
    if case.grid is None or not case.grid.branches:
        raise InputError(f"{case.name}: has no power grid with branches to connect to")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"there is no kind {kind!r}{choices(kind, _KINDS)}")
    if unknown := [word for word in control if word not in CONTROLS]:
        raise InputError(*(f"there is no control {word!r}{choices(word, CONTROLS)}" for word in unknown))
    if "taps" in control and not (
        any(b.taps for b in case.grid.branches) or any(s.controllable for s in case.of(Shunt))
    ):
        raise InputError(f"{case.name}: has no tap changer or capacitor bank whose position is a decision")
    if power_factor is None:
        power_factor = _INVERTER_POWER_FACTOR if "inverters" in control and kind == "generation" else 1.0
    try:
        number = float(power_factor)
    except (TypeError, ValueError):
        number = np.nan
    if not 0.1 <= number <= 1:
        raise InputError(f"the power factor is a number from 0.1 to 1, not {power_factor!r}")
    return Connection(kind == "load", _profile(loaded, profile), number)


def _rule(q_of_u: Any, kind: str, power_factor: Any, control: list[str]) -> InverterControl | None:
    if q_of_u is None:
        return None
    if kind == "load" or power_factor is not None or {"taps", "inverters"} & {*control}:
        raise InputError("q_of_u is for generation, with no power factor and no control but switching")
    if isinstance(q_of_u, str) and q_of_u not in NAMED_CURVES["q_of_u"]:
        raise InputError(f"q_of_u: there is no curve {q_of_u!r}{choices(q_of_u, NAMED_CURVES['q_of_u'])}")
    try:
        return InverterControl(q_of_u=q_of_u)
    except ValidationError as error:
        raise InputError(f"q_of_u: {error.errors()[-1]['msg'].removeprefix('Value error, ')}") from None


def _handed_over(run: Run, control: list[str]) -> Case:
    """The case in which the search takes the place of the local rules, if `control` names what they set."""
    case = run.case
    ruled = {word for word, own in (("taps", stepped_places(case)), ("inverters", followers(case))) if own}
    if not (ruled and {"taps", "inverters"} & {*control}):
        return case
    if left := ruled - {*control}:
        raise InputError(
            f"control: the search for set points cannot follow the local rules of the {left.pop()}. "
            "Name both taps and inverters, or neither."
        )
    run.notes.append("The local rules do not act: their set points are chosen, within what they can give.")
    return freed(case)


def _under_rules(
    run: Run, sites: list[Site], connection: Connection, rule: InverterControl | None
) -> list[Hosted]:
    """A split or a topology is proposed with the rules' set points held, and is then put to the check."""
    given, state, control = run.case, run.standing().state, run.arguments["control"]
    if broken := run.standing().violations:
        run.notes.append(f"The grid breaks a limit as it stands. {broken[0].message}")
    acting, lines = with_rules_acting(given, state), [Line({site: 1.0}) for site in sites]

    def follow(some: list[Line], case: Case, detail: str) -> None:
        with run.stage("exact", CHECK) as stage:
            raise_lines(run.part(case), some, connection, rule)
            stage.detail = detail
            stage.outcome = "time limit" if any(line.holds is None for line in some) else "feasible"

    follow(lines, acting, "each bus alone, with the local rules")
    alone = [line.capacities()[0] for line in lines]
    if left := [one.site for one in alone if one.limit == NOT_WORKED_OUT]:
        run.notes.append(f"Not reached within the time limit: bus {listing(left)}.")
    if not (control or run.arguments["together"]):
        return [Hosted([one], one.bound_mw) for one in alone]
    groups = [alone] if run.arguments["together"] else [[one] for one in alone]
    held = frozen(pinned([given], [state], all_steps=True)[0], state, control)
    part = run.part(held, share=_PROPOSING, bound=False)
    part.arguments = run.arguments
    proposed = [some.buses for some in _optimized(part, held, groups, connection, False)]
    run.take_stages(part.stages, "rules held")
    sizes = [sum(one.mw or 0.0 for one in some) for some in proposed]
    tried = [
        Line(
            {one.site: (one.mw or 0.0) / size if size else 1 / len(some) for one in some},
            some[0].open_branches,
        )
        for some, size in zip(proposed, sizes, strict=True)
    ]
    rules = held.switching and held.switching.replace(
        per_period=True, max_operations=None, max_operations_per_switch=None
    )
    follow(tried, acting.model_copy(update={"switching": rules}), "the proposals, with the local rules")
    run.notes.append("There is no bound: another split or topology may take more under the local rules.")
    looped = bool(held.switching) and has_loop(part)
    options = (
        [line.capacities(), *[_as_it_stands(group)] * (not looped)]
        for line, group in zip(tried, groups, strict=True)
    )
    best = (max(some, key=lambda found: sum(one.mw or 0.0 for one in found)) for some in options)
    return [Hosted([replace(one, bound_mw=None) for one in found]) for found in best]


def _profile(loaded: Loaded, given: Any) -> Array:
    case = loaded.case
    if given is None:
        return np.ones(case.periods)
    values = _output_of(loaded, given) if isinstance(given, str) else None
    if values is None:
        try:
            values = np.array(_words("profile", given), dtype=float)
        except (TypeError, ValueError):
            near = hint(str(given), [device.name for device in case.devices])
            raise InputError(f"profile: no load, generator, PV or wind is named {given!r}{near}") from None
    if len(values) != case.periods:
        raise InputError(f"profile: has {len(values)} values, but the case has {case.periods} periods")
    if not (np.isfinite(values).all() and values.max() > 0):
        raise InputError("profile: needs finite values, of which one is above 0")
    return values / np.abs(values).max()


def _output_of(loaded: Loaded, name: str) -> Array | None:
    """What the plant of this name delivers, or the load draws. A pandapower element also has its own name."""
    case, kinds = loaded.case, {}
    devices = {d.name: d for d in case.devices if isinstance(d, Renewable) or "p_mw" in vars(d)}
    names = [name] if name in devices else []
    if loaded.net is not None:
        from acnet.io.formats.pandapower.injections import called, true_kinds  # it loads pandas

        kinds = true_kinds(loaded.net)
        names = names or [key for key in called(loaded.net, name) if key in devices]
    if len(names) > 1:
        raise InputError(f"profile: {listing(names)} are all named {name!r}, so give one of these")
    if not names:
        return None
    one = devices[names[0]]
    if isinstance(one, Renewable):
        return one.available(case.periods)
    # A plant that follows the voltage is held as a load, and a controllable load as a generator.
    turned = (kinds.get(one.name, one.kind) == Load.kind) != isinstance(one, Load)
    return (-1 if turned else 1) * series(vars(one)["p_mw"], case.periods)


def _buses(case: Case, given: Any) -> list[Id]:
    assert case.grid
    fed = reached(case.grid, (branch for branch in case.grid.branches if branch.closed))
    if given is None:
        sources = {source.bus for source in case.grid.sources}
        return [
            bus.id for bus in case.grid.buses if bus.id in fed and not (bus.internal or bus.id in sources)
        ]
    ids = Names("bus", (bus.id for bus in case.grid.buses if bus.id in fed))
    named = {bus.name: bus.id for bus in case.grid.buses if bus.name and bus.id in fed}
    words = _words("buses", given)
    found = {word: named.get(word) if ids.get(word) is None else ids.get(word) for word in words}
    if not found or None in found.values():
        unknown = [word for word, bus in found.items() if bus is None] or [""]
        raise InputError(*(f"buses: no fed bus is named {word!r}{hint(word, named)}" for word in unknown))
    return list(dict.fromkeys(found.values()))  # type: ignore[arg-type]


def _sites(run: Run, buses: list[Id], state: Plan, named: bool) -> list[Site]:
    """A bus that lacks the phases is left out, unless the user has named it."""
    assert run.case.grid
    by_id, chosen = {bus.id: bus for bus in run.case.grid.buses}, run.arguments["phases"]
    offered = {bus: list(sites_at(by_id[bus], chosen, state)) for bus in buses}
    if lacking := [bus for bus, sites in offered.items() if not sites]:
        cause = f"bus {listing(lacking)} has no such connection as {listing(chosen)}"
        if any(not by_id[bus].grounded for bus in lacking):
            cause += ". A bus that is not grounded connects only between phases, as in ab"
        if named or len(lacking) == len(buses):
            raise InputError(f"phases: {cause}")
        run.notes.append(f"Left out, as {cause}.")
    return list(dict.fromkeys(site for sites in offered.values() for site in sites))


def _alone(run: Run, sites: list[Site], connection: Connection) -> list[Capacity]:
    if not (broken := run.standing().violations):
        return capacities(run, sites, connection)
    so = "a control has to mend that first" if run.arguments["control"] else "it can take nothing"
    run.notes.append(f"The grid breaks a limit as it stands, so {so}. {broken[0].message}")
    limit, period = worst_limit(broken)
    return [Capacity(site, 0.0, 0.0, limit, period) for site in sites]


def _complete(found: list[Capacity]) -> bool:
    return all(one.limit != NOT_WORKED_OUT and one.proven for one in found)


def _optimized(
    run: Run, case: Case, groups: list[list[Capacity]], connection: Connection, inverters: bool
) -> list[Hosted]:
    """One search for each group of buses, side by side."""
    seconds, scheduler = run.left(), "serial" if len(groups) == 1 else run.options.scheduler
    share, deadline = seconds * min(run.cores / len(groups), 1.0), deadline_of(seconds, scheduler)
    task = Task(
        "",
        case,
        replace(run.options, out=None, time_limit=max(seconds, 1e-3)),
        seconds=share,
        deadline=deadline,
    )
    if unlimited := [
        one.site for group in groups for one in group if one.limit == NO_LIMIT and len(group) > 1
    ]:
        raise InputError(f"bus {unlimited[0]} has no limit alone, so the sum has none: leave it out")
    looped = bool(case.switching) and has_loop(run.part(case))
    if looped:
        run.notes.append(
            "The grid stands with a loop, and switching opens every loop, so it may take less than it does "
            "now. To allow loops, set switching.topology to meshed."
        )
    hosted = [Hosted() for _ in groups]
    places = [k for k, group in enumerate(groups) if all(one.mw is not None for one in group)]
    calls = [(task, groups[k], connection, inverters) for k in places if not run.interrupted]
    waiting, ended = dict.fromkeys(places), set()
    with (
        run.until_stopped(),
        closing(map_tasks(_search, calls, scheduler, verbose=run.options.verbose)) as replies,
    ):
        for index, reply in replies:
            del waiting[k := places[index]]
            label = "together" if len(groups[k]) > 1 else f"bus {groups[k][0].site}"
            if isinstance(reply, InputError):
                raise reply
            if isinstance(reply, Exception):
                run.notes.append(f"The search for {label} failed: {type(reply).__name__}: {reply}")
            else:
                hosted[k] = reply
                ended |= set() if reply.out_of_time or run.interrupted else {k}
                run.take_stages(reply.stages, label)
                run.notes += [note for note in reply.notes if note not in run.notes]
    if buses := [one.site for k in waiting for one in groups[k]]:
        run.notes.append(f"No search has ended for bus {listing(buses)}.")
    for k, (some, group) in enumerate(zip(hosted, groups, strict=True)):
        some.buses = some.buses or (
            _without_schedule(group, looped, k in ended) if k in places else _as_it_stands(group)
        )
        sizes = [one.mw for one in some.buses if one.mw is not None]
        some.bound_mw = None if some.bound_mw is None or not sizes else max(some.bound_mw, sum(sizes))
        if len(group) == 1:
            some.buses[0].bound_mw = some.bound_mw
    return hosted


def _as_it_stands(alone: list[Capacity]) -> list[Capacity]:
    """All at the bus that takes the most without control."""
    first = max(alone, key=lambda one: one.mw or 0.0)
    sizes = (first if one is first else replace(first, site=one.site, mw=0.0) for one in alone)
    return [replace(one, bound_mw=None) for one in sizes]


def _without_schedule(alone: list[Capacity], looped: bool, ended: bool) -> list[Capacity]:
    """What is known where a search has found nothing. Only one that has run to its end may say 0."""
    if not ended and (looped or not any(one.mw for one in alone)):
        return [Capacity(one.site, None, None, NOT_WORKED_OUT) for one in alone]
    if looped:
        return [Capacity(one.site, 0.0, None, "no radial topology found that holds") for one in alone]
    return _as_it_stands(alone)


def _search(task: Task, alone: list[Capacity], connection: Connection, inverters: bool) -> Hosted:
    run = task.start("hosting")
    run.overtime = 0.0
    return most_hosted(run, alone, connection, inverters)


def _assumptions(run: Run, buses: list[Id], connection: Connection) -> Iterator[str]:
    """Where the connection may be other than its user expects."""
    case = run.case
    assert case.grid
    stepped = any(b.tap_position is not None for b in case.grid.branches) or case.of(Shunt)
    if case.unbalanced and stepped and not stepped_places(case):
        others = "that are no decisions " * ("taps" in run.arguments["control"])
        yield f"Regulators and capacitors {others}stay where they stand, whatever the connection's output."
    if reversed_in := np.count_nonzero(connection.profile < 0):
        yield (
            f"The profile is below 0 in {reversed_in} of {case.periods} periods. There the connection "
            f"{'delivers' if connection.is_load else 'draws'} up to {-100 * connection.profile.min():.3g}% "
            "of its size."
        )
    if run.loaded.net is not None and not case.unbalanced:
        couplers = (b for b in case.grid.branches if b.closed and not (b.r_pu or b.x_pu))
        node = zones(case.grid, couplers)
        dependent = {node[load.bus] for load in case.of(Load) if load.voltage_dependent}
        if beside := [bus for bus in buses if node[bus] in dependent]:
            yield (
                f"The loads at bus {listing(beside)} depend on the voltage, but the new connection has "
                "constant power. pandapower would make an element that is added there follow the voltage "
                "too, so its power flow may differ."
            )


def _caveats(run: Run, hosted: list[Hosted], alone: list[Capacity]) -> Iterator[str]:
    """What the figures alone do not say."""
    assert run.case.grid
    found, asked = [one for some in hosted for one in some.buses], run.arguments
    sources = {source.bus for source in run.case.grid.sources}
    if buses := [one.site for one in found if one.limit == NO_LIMIT and one.site.bus in sources]:
        yield (
            f"Bus {listing(buses)} is a source, which holds its voltage and has no limit on its supply in "
            "that direction. What can connect there depends on the grid upstream, which the case lacks."
        )
    if buses := [one.site for one in found if one.limit == NO_LIMIT and one.site.bus not in sources]:
        yield (
            f"Nothing in the case limits bus {listing(buses)}: it is tied to a source by next to no "
            "impedance, with no rating on the way."
        )
    if buses := [one.site for one in found if not one.proven]:
        yield (
            f"At bus {listing(buses)}, the time did not suffice to follow every period up from nothing. The "
            "size has passed the check in all periods, but a smaller one may break a limit in some."
        )
    if buses := [one.site for some in hosted if some.out_of_time for one in some.buses]:
        yield (
            f"The time limit of {run.options.time_limit:g} s cut the search short at bus {listing(buses)}, "
            "so more may fit there. Raise --time-limit, or name fewer buses."
        )
    if buses := [
        b.site for some in hosted if some.out_of_reach and some.bound_mw is None for b in some.buses
    ]:
        yield (
            f"At bus {listing(buses)}, a solver finds a larger size that holds, but no way up to it was "
            "found. It may lie beyond a peak of the voltage"
            f"{' or a jump in the power of a load' * run.case.unbalanced}, or on the lower branch."
        )
    unbounded = (some for some in hosted if some.bound_mw is None and some.buses[0].mw is not None)
    if run.options.bound and (buses := [one.site for some in unbounded for one in some.buses]):
        yield f"There is no bound at bus {listing(buses)}: no search has shown that more is out of reach."
    if "switching" in asked["control"] and run.case.switching and run.case.switching.per_period:
        yield "The case lets the topology change between periods, but hosting chooses one for all of them."
    pairs = zip(found, alone, strict=True) if asked["together"] and not asked["control"] else ()
    if buses := [one.site for one, own in pairs if (one.mw or 0.0) > (1 + run.gap) * (own.mw or np.inf)]:
        yield (
            f"The share of bus {listing(buses)} is more than it can take alone, so it holds only while the "
            "outputs at all the buses rise and fall in proportion."
        )


def _result(run: Run, hosted: list[Hosted], connection: Connection, proven: bool = True) -> Result:
    """The objective is a capacity, so its bound lies above it. Of buses alone, it is the weakest one's."""
    assert run.case.grid
    names = {bus.id: bus.name for bus in run.case.grid.buses}
    found = [one for some in hosted for one in some.buses]

    def kw(mw: float | None) -> float | None:
        return None if mw is None else 1e3 * mw

    def gap(mw: float | None, bound: float | None) -> float | None:
        return None if mw is None or bound is None else Incumbent(-mw, -bound).gap

    rows = [
        {"bus": one.site.bus, "name": names[one.site.bus]}
        | one.site.wiring
        | ({"phases": letters(one.site.phases)} if one.site.phases else {})
        | {
            "capacity_kw": kw(one.mw),
            "bound_kw": kw(one.bound_mw),
            "limit": one.limit,
            "period": one.period,
        }
        | ({} if one.open_branches is None else {"open_branches": one.open_branches})
        for one in found
    ]
    pairs = [
        (sum(one.mw or 0.0 for one in some.buses), some.bound_mw)
        for some in hosted
        if any(one.mw is not None for one in some.buses)
    ]
    gaps = [gap(*pair) for pair in pairs]
    widest = None if None in gaps or not gaps else max(one or 0.0 for one in gaps)
    least, bound = min(pairs, key=lambda pair: pair[0], default=(None, None))
    set_points = [row for some in hosted for row in some.set_points]
    profile: dict[str, Any] = {} if run.arguments["profile"] is None else {"profile": connection.profile}
    result = result_of(
        run, Incumbent(verdicts=[run.standing()]), buses=rows, set_points=set_points, **profile
    )
    # An incumbent minimizes. This one stands for the capacity whose gap is widest, taken as -1.
    weakest = Incumbent(None if least is None else -1.0, None if widest is None else -1.0 - widest)
    status = replace(weakest, guaranteed=proven and _complete(found)).status(run.gap)
    figures = {"objective": kw(least), "bound": kw(bound), "gap": widest, "verified": least is not None}
    return replace(result, status=status, minimized="capacity", objective_unit="kW", **figures)  # type: ignore[arg-type]
