"""How much more generation, or load, can connect."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from acnet.algorithms.hosting.alone import capacities
from acnet.algorithms.hosting.controlled import Hosted, most_hosted
from acnet.algorithms.hosting.frozen import CONTROLS, frozen
from acnet.algorithms.hosting.limits import Capacity, Connection, excess
from acnet.algorithms.incumbent import Incumbent
from acnet.algorithms.options import Options
from acnet.algorithms.run import CHECK, Run, deadline_of
from acnet.case.case import Case
from acnet.case.devices import Renewable, Shunt
from acnet.case.feeding import reached
from acnet.case.record import Array, Id, series
from acnet.errors import InputError, choices, hint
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
    control: Iterable[str] = (),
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
        A result whose table "buses" has each capacity, and the limit that ends it.
    """
    run = start("hosting", case, Options.of(options, hosting))
    given, settings, control = run.case, run.options, _words(control)
    if (settings.method, settings.model, settings.objective) != ("deterministic", "exact", None):
        raise InputError(
            "hosting finds the most that can connect: leave out --method, --model and --objective"
        )
    connection = _connection(given, kind, control, power_factor, profile)
    chosen = _buses(given, buses, together)
    run.arguments = {
        "kind": kind,
        "together": together,
        "control": control,
        "power_factor": connection.power_factor,
    }
    run.arguments |= {"buses": None if buses is None else chosen, "profile": profile}
    standing = run.standing()
    if not standing.solved:
        raise InputError(f"{given.name}: has no power flow as it stands. {standing.violations[0].message}")
    run.case = frozen(given, standing.state, ())
    with run.stage("exact", CHECK) as stage:
        stage.detail = "each bus alone, as the grid stands"
        alone = _alone(run, chosen, connection)
        stage.outcome = "optimal" if all(one.limit != "not worked out" for one in alone) else "time limit"
    bound, found = None, alone
    if (together or control) and not run.interrupted:
        run.options = replace(settings, gap=settings.gap or _CONTROLLED_GAP)
        free = frozen(given, standing.state, control)
        hosted = _optimized(
            run, free, [alone] if together else [[one] for one in alone], connection, "inverters" in control
        )
        bound, found = hosted[0].bound_mw, [one for some in hosted for one in some.buses]
    run.case = given
    return saved(_result(run, found, bound, together), settings)


def _words(given: Any) -> list[str]:
    items = [given] if isinstance(given, str | int) else given
    return [word.strip() for item in items for word in str(item).split(",") if word.strip()]


def _connection(
    case: Case, kind: str, control: list[str], power_factor: float | None, profile: Any
) -> Connection:
    if case.grid is None or not case.grid.branches:
        raise InputError(f"{case.name}: has no power grid with branches to connect to")
    if kind not in _KINDS:
        raise InputError(f"there is no kind {kind!r}{choices(kind, _KINDS)}")
    if unknown := [word for word in control if word not in CONTROLS]:
        raise InputError(*(f"there is no control {word!r}{choices(word, CONTROLS)}" for word in unknown))
    if "taps" in control and not (
        any(b.taps for b in case.grid.branches) or any(s.controllable for s in case.of(Shunt))
    ):
        raise InputError(f"{case.name}: has no tap changer or capacitor bank whose position is a decision")
    if power_factor is None:
        power_factor = _INVERTER_POWER_FACTOR if "inverters" in control and kind == "generation" else 1.0
    if not 0.1 <= power_factor <= 1:
        raise InputError(f"the power factor is from 0.1 to 1, not {power_factor}")
    return Connection(kind == "load", _profile(case, profile), power_factor)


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
            values = np.array(_words(given), dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"profile: no load, generator, PV or wind is named {given!r}{hint(str(given), devices)}"
            ) from None
    if len(values) != case.periods:
        raise InputError(f"profile: has {len(values)} values, but the case has {case.periods} periods")
    if not (np.isfinite(values).all() and values.max() > 0):
        raise InputError("profile: needs finite values, of which one is above 0")
    return np.maximum(values, 0.0) / values.max()


def _buses(case: Case, given: Any, together: bool) -> list[Id]:
    assert case.grid
    fed = reached(case.grid, (branch for branch in case.grid.branches if branch.closed))
    if given is None:
        if together:
            raise InputError("--together needs --buses")
        sources = {source.bus for source in case.grid.sources}
        return [
            bus.id for bus in case.grid.buses if bus.id in fed and not (bus.internal or bus.id in sources)
        ]
    ids = Names("bus", (bus.id for bus in case.grid.buses if bus.id in fed))
    named = {bus.name: bus.id for bus in case.grid.buses if bus.name and bus.id in fed}
    found = {word: named.get(word) if ids.get(word) is None else ids.get(word) for word in _words(given)}
    if not found or None in found.values():
        unknown = [word for word, bus in found.items() if bus is None] or [""]
        raise InputError(*(f"buses: no fed bus is named {word!r}{hint(word, named)}" for word in unknown))
    return list(dict.fromkeys(found.values()))  # type: ignore[arg-type]


def _alone(run: Run, buses: list[Id], connection: Connection) -> list[Capacity]:
    if not (broken := run.standing().violations):
        return capacities(run, run.case, buses, connection)
    run.notes.append(
        f"The grid breaks a limit as it stands, so as it is it can take nothing. {broken[0].message}"
    )
    shares, names = excess(run.case, run.standing())
    limit, period = np.unravel_index(shares.argmax(), shares.shape)
    return [Capacity(bus, 0.0, 0.0, names[limit], int(period) + 1) for bus in buses]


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
    if unlimited := [one.bus for group in groups for one in group if one.mw is None and len(group) > 1]:
        raise InputError(
            f"bus {unlimited[0]} has no limit alone, or the time was too short to find it: leave it out"
        )
    hosted = [Hosted([replace(one, bound_mw=None) for one in group], None, []) for group in groups]
    places = [k for k, group in enumerate(groups) if group[0].mw is not None]
    calls = [(task, groups[k], connection, inverters) for k in places]
    with (
        run.until_stopped(),
        closing(map_tasks(_search, calls, scheduler, verbose=run.options.verbose)) as replies,
    ):
        for index, reply in replies:
            label = "together" if len(groups[places[index]]) > 1 else f"bus {groups[places[index]][0].bus}"
            if isinstance(reply, InputError):
                raise reply
            if isinstance(reply, Exception):
                run.notes.append(f"The search for {label} failed: {type(reply).__name__}: {reply}")
            else:
                hosted[places[index]] = reply
                run.take_stages(reply.stages, label)
    return hosted


def _search(task: Task, alone: list[Capacity], connection: Connection, inverters: bool) -> Hosted:
    run = task.start("hosting")
    run.overtime = 0.0
    return most_hosted(run, alone, connection, inverters)


def _result(run: Run, found: list[Capacity], bound_mw: float | None, together: bool) -> Result:
    """The objective is a capacity, so its bound lies above it. Of buses alone, it is the weakest one's."""
    assert run.case.grid
    names = {bus.id: bus.name for bus in run.case.grid.buses}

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
    known = [one for one in found if one.mw is not None]
    pairs = (
        [(sum(one.mw or 0.0 for one in known), bound_mw)]
        if together
        else [(one.mw or 0.0, one.bound_mw) for one in known]
    )
    gaps, complete = [gap(*pair) for pair in pairs], all(one.limit != "not worked out" for one in found)
    widest = None if None in gaps or not gaps else max(one or 0.0 for one in gaps)
    least, bound = min(pairs, key=lambda pair: pair[0], default=(None, None))
    result = result_of(run, Incumbent(verdicts=[run.standing()]), buses=rows)
    status = (
        "unknown"
        if least is None
        else "optimal"
        if complete and widest is not None and widest <= run.gap
        else "feasible"
    )
    figures = {"objective": kw(least), "bound": kw(bound), "gap": widest, "verified": least is not None}
    return replace(result, status=status, minimized="capacity", objective_unit="kW", **figures)  # type: ignore[arg-type]
