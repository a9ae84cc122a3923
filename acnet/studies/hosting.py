"""How much more generation, or load, can connect."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.hosting.alone import capacities
from acnet.algorithms.hosting.connection import NO_LIMIT, NOT_WORKED_OUT, Capacity, Connection
from acnet.algorithms.hosting.controlled import Hosted, as_it_stands, most_hosted
from acnet.algorithms.hosting.frozen import CONTROLS, frozen
from acnet.algorithms.hosting.limits import worst_limit
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.options import Options
from acnet.algorithms.run import CHECK, Run, deadline_of
from acnet.case.case import Case
from acnet.case.devices import Renewable, Shunt
from acnet.case.feeding import reached
from acnet.case.record import Array, Id, series
from acnet.errors import InputError, choices, hint, listing
from acnet.io.parsing.values import Names
from acnet.parallel.tasks import map_tasks
from acnet.results import Result
from acnet.studies.batch import Task
from acnet.studies.study import result_of, saved, start

_KINDS = ("generation", "load")
_INVERTER_POWER_FACTOR = 0.95
_CONTROLLED_GAP = 1e-3


def hosting(
    case: Any,
    *,
    kind: str = "generation",
    buses: Iterable[Id] | None = None,
    together: bool = False,
    control: Iterable[str] | None = (),
    power_factor: float | None = None,
    profile: str | Sequence[float] | None = None,
    **options: Any,
) -> Result:
    """How much more generation or load can connect, with every limit kept in every period of the case.

    Args:
        case: As for `solve`.
        kind: "generation" or "load".
        buses: Only these, by id or name. By default, all but the sources.
        together: Find the largest sum over the buses, and not the most at each bus alone.
        control: What may help: any of "switching", "taps" and "inverters".
        power_factor: 1 by default, or down to 0.95 with inverter control. Below 1, the connection absorbs
            reactive power.
        profile: The new connection's output in each period, or the name of a device that it follows.
        **options: As for `solve`.

    Returns:
        A result whose table "buses" has each capacity, and the limit that ends it. Its table "set_points"
        has what the taps and inverters must do on the way there.
    """
    if not isinstance(together, bool | np.bool_ | int | None):
        raise InputError(f"together is True or False, not {together!r}")
    together, control = bool(together), list(dict.fromkeys(_words("control", control)))
    own = {"together": together, "buses": buses, "by_power_flow": not (control or together)}
    run = start("hosting", case, Options.of(options, hosting), **own)
    given, settings = run.case, run.options
    connection = _connection(given, kind, control, power_factor, profile)
    chosen = _buses(given, buses)
    run.arguments = {
        "kind": kind,
        "together": together,
        "control": control,
        "power_factor": connection.power_factor,
    }
    run.arguments |= {"buses": None if buses is None else chosen, "profile": profile}
    if not isinstance(profile, str | list | tuple | None):
        run.arguments["profile"] = connection.profile.tolist()
    standing = run.standing()
    if not standing.solved:
        raise InputError(f"{given.name}: has no power flow as it stands. {standing.violations[0].message}")
    run.case = frozen(given, standing.state, ())
    with run.stage("exact", CHECK) as stage:
        stage.detail = "each bus alone, as the grid stands"
        alone = _alone(run, chosen, connection)
        stage.outcome = "optimal" if _complete(alone) else "time limit"
    groups = [alone] if together else [[one] for one in alone]
    if control or (together and not run.standing().violations):
        run.options = replace(settings, gap=settings.gap or _CONTROLLED_GAP)
        free = frozen(given, standing.state, control)
        hosted = _optimized(run, free, groups, connection, "inverters" in control)
    elif together:
        hosted = [replace(as_it_stands(alone), bound_mw=0.0)]
    else:
        hosted = [Hosted([one], one.bound_mw) for one in alone]
    run.case = given
    run.notes += _caveats(run, hosted, alone)
    return saved(_result(run, hosted), settings)


def _words(argument: str, given: Any) -> list[str]:
    """From one value or several. A text may hold several, with commas between them."""
    if isinstance(given, bool | bytes | Mapping):
        raise InputError(f"{argument}: takes one value or a list of them, not {given!r}")
    several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1)
    items = [] if given is None else given if several else [given]
    return [word.strip() for item in items for word in str(item).split(",") if word.strip()]


def _connection(case: Case, kind: str, control: list[str], power_factor: Any, profile: Any) -> Connection:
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
    return Connection(kind == "load", _profile(case, profile), number)


def _profile(case: Case, given: Any) -> Array:
    if given is None:
        return np.ones(case.periods)
    devices = {
        device.name: device
        for device in case.devices
        if isinstance(device, Renewable) or "p_mw" in vars(device)
    }
    if isinstance(given, str) and given in devices:
        one = devices[given]
        values = (
            one.available(case.periods)
            if isinstance(one, Renewable)
            else series(vars(one)["p_mw"], case.periods)
        )
    else:
        try:
            values = np.array(_words("profile", given), dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"profile: no load, generator, PV or wind is named {given!r}{hint(str(given), devices)}"
            ) from None
    if len(values) != case.periods:
        raise InputError(f"profile: has {len(values)} values, but the case has {case.periods} periods")
    if not (np.isfinite(values).all() and values.max() > 0):
        raise InputError("profile: needs finite values, of which one is above 0")
    return np.maximum(values, 0.0) / values.max()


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


def _alone(run: Run, buses: list[Id], connection: Connection) -> list[Capacity]:
    if not (broken := run.standing().violations):
        return capacities(run, buses, connection)
    run.notes.append(
        f"The grid breaks a limit as it stands, so as it is it can take nothing. {broken[0].message}"
    )
    limit, period = worst_limit(broken)
    return [Capacity(bus, 0.0, 0.0, limit, period) for bus in buses]


def _complete(found: list[Capacity]) -> bool:
    return all(one.limit != NOT_WORKED_OUT and one.proven for one in found)


def _optimized(
    run: Run, case: Case, groups: list[list[Capacity]], connection: Connection, inverters: bool
) -> list[Hosted]:
    """One search for each group of buses, side by side. One that fails keeps its value as the grid stands."""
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
        one.bus for group in groups for one in group if one.limit == NO_LIMIT and len(group) > 1
    ]:
        raise InputError(f"bus {unlimited[0]} has no limit alone, so the sum has none: leave it out")
    hosted = [as_it_stands(group) for group in groups]
    places = [k for k, group in enumerate(groups) if all(one.mw is not None for one in group)]
    calls = [(task, groups[k], connection, inverters) for k in places if not run.interrupted]
    waiting = {one.bus: None for k in places for one in groups[k]}
    with (
        run.until_stopped(),
        closing(map_tasks(_search, calls, scheduler, verbose=run.options.verbose)) as replies,
    ):
        for index, reply in replies:
            label = "together" if len(groups[places[index]]) > 1 else f"bus {groups[places[index]][0].bus}"
            waiting = {bus: None for bus in waiting if all(bus != one.bus for one in groups[places[index]])}
            if isinstance(reply, InputError):
                raise reply
            if isinstance(reply, Exception):
                run.notes.append(f"The search for {label} failed: {type(reply).__name__}: {reply}")
            else:
                hosted[places[index]] = reply
                run.take_stages(reply.stages, label)
                run.notes += reply.notes
    if waiting:
        run.notes.append(f"No search has ended for bus {listing(list(waiting))}, so it has its value alone.")
    return hosted


def _search(task: Task, alone: list[Capacity], connection: Connection, inverters: bool) -> Hosted:
    run = task.start("hosting")
    run.overtime = 0.0
    return most_hosted(run, alone, connection, inverters)


def _caveats(run: Run, hosted: list[Hosted], alone: list[Capacity]) -> Iterator[str]:
    """What the figures alone do not say."""
    assert run.case.grid
    found, asked = [one for some in hosted for one in some.buses], run.arguments
    sources = {source.bus for source in run.case.grid.sources}
    if buses := [one.bus for one in found if one.limit == NO_LIMIT and one.bus in sources]:
        yield (
            f"Bus {listing(buses)} is a source, which holds its voltage and has no limit on its supply in "
            "that direction. What can connect there depends on the grid upstream, which the case lacks."
        )
    if buses := [one.bus for one in found if one.limit == NO_LIMIT and one.bus not in sources]:
        yield (
            f"Nothing in the case limits bus {listing(buses)}: it is tied to a source by next to no "
            "impedance, with no rating on the way."
        )
    if buses := [one.bus for one in found if not one.proven]:
        yield (
            f"At bus {listing(buses)}, the time did not suffice to follow every period up from nothing. The "
            "size has passed the check in all periods, but a smaller one may break a limit in some."
        )
    if run.options.bound and any(some.bound_mw is None and some.buses[0].mw is not None for some in hosted):
        yield "Where a capacity has no bound, no search has shown that a larger one is out of reach."
    if "switching" in asked["control"] and run.case.switching and run.case.switching.per_period:
        yield "The case lets the topology change between periods, but hosting chooses one for all of them."
    pairs = zip(found, alone, strict=True) if asked["together"] and not asked["control"] else ()
    if buses := [one.bus for one, own in pairs if (one.mw or 0.0) > (1 + run.gap) * (own.mw or np.inf)]:
        yield (
            f"The share of bus {listing(buses)} is more than it can take alone, so it holds only while the "
            "outputs at all the buses rise and fall in proportion."
        )


def _result(run: Run, hosted: list[Hosted]) -> Result:
    """The objective is a capacity, so its bound lies above it. Of buses alone, it is the weakest one's."""
    assert run.case.grid
    names = {bus.id: bus.name for bus in run.case.grid.buses}
    found = [one for some in hosted for one in some.buses]

    def kw(mw: float | None) -> float | None:
        return None if mw is None else 1e3 * mw

    def gap(mw: float | None, bound: float | None) -> float | None:
        return (
            None
            if mw is None or bound is None
            else 0.0
            if bound - mw < 1e-7
            else (bound - mw) / max(mw, 1e-7)
        )

    rows = [
        {
            "bus": one.bus,
            "name": names[one.bus],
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
    result = result_of(run, Incumbent(verdicts=[run.standing()]), buses=rows, set_points=set_points)
    # An incumbent minimizes. This one stands for the capacity whose gap is widest, taken as -1.
    weakest = Incumbent(None if least is None else -1.0, None if widest is None else -1.0 - widest)
    status = replace(weakest, guaranteed=_complete(found)).status(run.gap)
    figures = {"objective": kw(least), "bound": kw(bound), "gap": widest, "verified": least is not None}
    return replace(result, status=status, minimized="capacity", objective_unit="kW", **figures)  # type: ignore[arg-type]
