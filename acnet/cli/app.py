"""The application, and the options that its studies share."""

import inspect
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import fields
from typing import Annotated, Any

import typer
from typer import Argument, Option

from acnet.cli.terminal import progress, show
from acnet.errors import InputError
from acnet.options import Options
from acnet.parallel import process
from acnet.solvers import ADAPTERS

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
        "with buses.csv and branches.csv, a GasLib .net, a matgas or MPNG .m, gas.m+grid.m+LINK_FILE, "
        "pandapower:NAME or simbench:CODE.",
    ),
]
JSON = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else, on standard output.")]


def flag(name: str, metavar: str | None, text: str) -> Any:
    """An option with no default of its own: if it is not given, the study's default holds."""
    return Option(name, metavar=metavar, help=text, show_default=False)


# By the keyword that each sets in Python.
SHARED: dict[str, Any] = {
    name: Annotated[one.kind | None, flag("--" + name.replace("_", "-"), one.metavar, one.help)]
    for option in fields(Options)
    for one in option.metadata["flags"]
    for name in [one.name or option.name]
} | {"as_json": JSON}
DEBUG = SHARED["debug"]


def study(
    example: str, *, leave_out: Iterable[str] = ()
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a command of a function that returns a result. Its `**options` become the shared options.

    Only the options that the user gives are passed on.
    """

    def add(function: Callable[..., Any]) -> Callable[..., Any]:
        def command(as_json: bool, **given: Any) -> None:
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
                default=False if kind is JSON else None,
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
    if command != "check":
        process.prepare(
            1,
            verbose,
            ["acnet.algorithms.feeder.search", "acnet.algorithms.feeder.proof"]
            if command == "reconfigure"
            else ADAPTERS,
        )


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
