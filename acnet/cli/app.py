"""The application, and the options that its studies share."""

import inspect
import json
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from acnet.errors import InputError

began: ContextVar[float] = ContextVar("began")  # the command, on the monotonic clock

app = typer.Typer(
    help="Optimize power, gas and heat networks under their exact physics. Every answer is checked outside "
    "the solver, and says how far from optimal it can be.",
    epilog="Example: acnet reconfigure feeder33",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

CASE = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A built-in name, a case folder, a pandapower .json or .xlsx, a MATPOWER .m or .mat, a folder "
        "with buses.csv and branches.csv, a GasLib .net, pandapower:NAME or simbench:CODE.",
    ),
]
JSON = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
DEBUG = Annotated[bool, Option("--debug", help="Show tracebacks, and diagnostics for an infeasible model.")]


def flag(name: str, metavar: str | None, text: str) -> Any:
    """An option with no default of its own: if it is not given, the study's default holds."""
    return Option(name, metavar=metavar, help=text, show_default=False)


def option(kind: Any, name: str, metavar: str | None, text: str) -> Any:
    return Annotated[kind | None, flag(name, metavar, text)]


# By the keyword that each sets in Python.
SHARED: dict[str, Any] = {
    "model": option(
        str, "--model", "MODEL", "exact (default), soc, polyhedral, lindistflow, taylor, dc or copperplate."
    ),
    "accuracy": option(
        float, "--accuracy", "FRACTION", "How closely a linear model's planes follow a curve. Default: 0.01."
    ),
    "around": option(
        str,
        "--around",
        "POINT",
        "Linearize at the flat start (default), or at the exact model's answer: solved.",
    ),
    "solver": option(
        str,
        "--solver",
        "SOLVER",
        "auto (default), scip, bonmin, couenne, ipopt, highs, or one that Pyomo knows.",
    ),
    "objective": option(
        str,
        "--objective",
        "GOAL",
        "cost, loss or emission. By default cost, or loss where nothing has a price.",
    ),
    "method": option(str, "--method", "METHOD", "deterministic (default), stochastic or robust."),
    "gap": option(
        float,
        "--gap",
        "FRACTION",
        "Stop this close to the bound. Default: 1e-4 for one period, 1e-3 for more.",
    ),
    "time_limit": option(
        float,
        "--time-limit",
        "SECONDS",
        "For the whole command, or each point of a sweep. Default: 300.",
    ),
    "no_bound": option(bool, "--no-bound", None, "Only find a checked answer."),
    "warm_start": option(
        str, "--warm-start", "MODEL", "Start the exact solve from this model's answer. Default: soc."
    ),
    "no_warm_start": option(
        bool, "--no-warm-start", None, "Give the exact model to the solver with no start."
    ),
    "prove": option(bool, "--prove", None, "Branch on a meshed grid too, until its gap closes."),
    "set": option(
        list[str], "--set", "PATH=VALUE", "Change a value, such as grid.min_vm_pu=0.95. Can be repeated."
    ),
    "scale": option(
        list[str], "--scale", "KIND=FACTOR", "Scale load, heat, wind, pv or price. Can be repeated."
    ),
    "without": option(
        list[str], "--without", "NAME_OR_KIND", "Leave out a device, a kind, or switching. Can be repeated."
    ),
    "seed": option(int, "--seed", "N", "For sampling and the solvers. Default: 0."),
    "scheduler": option(
        str,
        "--scheduler",
        "ADDRESS",
        "Run points and scenarios on this Dask cluster, or `serial`. Default: local processes.",
    ),
    "out": option(
        Path, "--out", "DIR", "Write result.json, a CSV a table, report.html and network.json there."
    ),
    "as_json": JSON,
    "verbose": option(bool, "--verbose", None, "Show the solvers' own output, on standard error."),
    "debug": DEBUG,
}


def study(
    example: str, *, leave_out: Iterable[str] = ()
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a command of a function that returns a result. Its `**options` become the shared options.

    Only the options that the user gives are passed on.
    """

    def add(function: Callable[..., Any]) -> Callable[..., Any]:
        def command(as_json: bool, **given: Any) -> None:
            from acnet.cli.terminal import progress, show

            _start_solver(function.__name__, bool(given.get("verbose")))
            with progress(bool(given.get("verbose")), began.get()):
                outcome = function(**_keywords(given))
            raise typer.Exit(show(outcome, as_json, given.get("out")))

        own = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
        taken = {*leave_out, *(parameter.name for parameter in own)}
        shared = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if kind in (JSON, DEBUG) else None,
                annotation=kind,
            )
            for name, kind in SHARED.items()
            if name not in taken
        ]
        command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
        app.command(
            function.__name__,
            help=function.__doc__,
            short_help=function.__doc__,
            epilog=f"Example: {example}",
        )(command)
        return function

    return add


def _start_solver(command: str, verbose: bool) -> None:
    """Imports take most of a small study's time, so the solver's process makes its own meanwhile."""
    from acnet.solvers import process

    if command == "reconfigure":
        process.prepare(
            1, verbose, modules=("acnet.feeder.route", "acnet.feeder.tree", "acnet.feeder.relaxation")
        )
    elif command != "check":
        process.prepare(1, verbose)


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    keywords = {name: value for name, value in given.items() if value is not None and value is not False}
    if "warm_start" in keywords and "no_warm_start" in keywords:
        raise InputError("give either --warm-start or --no-warm-start")
    for name in ("bound", "warm_start"):
        if keywords.pop(f"no_{name}", False):
            keywords[name] = False
    for name in keywords.keys() & {"set", "scale"}:
        keywords[name] = pairs(f"--{name}", keywords[name])
    return keywords


def pairs(flag: str, texts: list[str]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(*(f"{flag} {text}: write it as NAME=VALUE" for text in wrong))
    return {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in texts)}


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"acnet {version('acnet')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass
