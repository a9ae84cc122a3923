"""The reference page of the command line, from the commands' own help."""

from collections import Counter
from typing import Any

import typer.main

from acnet.cli.app import app
from manual import DOCS

PAGE = DOCS / "reference" / "commands.md"
_HEAD = """\
<!-- scripts/write_manual.py writes this page from the commands' help. -->

# Commands

Each command also has a [Python function](api.md).
The result goes to standard output, and progress to standard error.

| Exit status | Means |
|---|---|
| 0 | There is an answer. |
| 1 | The case is infeasible, no answer was found, or `check` found violations. |
| 2 | The input or the command is wrong. |
"""


def page() -> str:
    commands = typer.main.get_command(app).commands
    uses = Counter(_row(option) for command in commands.values() for option in command.params)
    shared = [row for row, count in uses.items() if count > 3]
    options = [row for row in shared if row[0].startswith("--")]
    lines = [_HEAD]
    for name, command in commands.items():
        arguments = [option.metavar for option in command.params if option.param_type_name == "argument"]
        rows = [_row(option) for option in command.params]
        lines += [f"## {name}\n", f"`{' '.join(['acnet', name, *arguments])}`\n", f"{command.help}\n"]
        lines += [f"```sh\n{command.epilog.removeprefix('Example: ')}\n```\n"]
        lines += _table([row for row in rows if row not in shared])
        flags = {flag for flag, _ in rows}  # a command may explain a shared one in its own words
        lines.append(_takes([row for row in options if row[0] in flags], options))
    return "\n".join([*lines, "## Shared options\n", *_table(shared)])


def _row(option: Any) -> tuple[str, str]:
    if option.param_type_name == "argument":
        return option.metavar, option.help
    return " ".join(filter(None, [option.opts[0], option.metavar])), option.help


def _table(rows: list[tuple[str, str]]) -> list[str]:
    body = "".join(f"| `{name}` | {text} |\n" for name, text in rows)
    return [f"| Argument or option | Meaning |\n|---|---|\n{body}"] * bool(rows)


def _takes(taken: list[tuple[str, str]], shared: list[tuple[str, str]]) -> str:
    def names(rows: list[tuple[str, str]]) -> str:
        return ", ".join(f"`{name.split()[0]}`" for name, _ in rows)

    link, left_out = "[shared options](#shared-options)", [row for row in shared if row not in taken]
    if len(taken) <= len(left_out):
        return f"Of the {link} it takes {names(taken)}.\n"
    return f"It takes all {link}" + f" but {names(left_out)}" * bool(left_out) + ".\n"
