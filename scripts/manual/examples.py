"""A page's examples, as the cells of a notebook, and what a real kernel makes of them."""

import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

_BLOCK = re.compile(
    r"(?:^<!-- exit (?P<statuses>[\d ]+) -->\n)?"
    r'^```(?P<language>\w+)(?: title="(?P<file>[^"]+)")?\n(?P<body>(?s:.*?))^```\n'
    r"(?:\n```output\n(?P<output>(?s:.*?))^```\n)?"
    r"(?:\n!\[[^]]*]\((?P<picture>[^)]+)\)\n)?",
    re.MULTILINE,
)
_COMMAND = re.compile(r"^\$ (?P<line>.*)\n(?P<output>(?:(?!\$ ).*\n)*)", re.MULTILINE)
_PROGRESS = re.compile(r" *\d+\.\d s  ")
_FIGURE = "application/vnd.plotly.v1+json"
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


@dataclass
class Example:
    """One cell. `place` is where its output stands in the page's text, if the page shows any."""

    kind: str  # "python", "command" or "file"
    source: str
    place: slice | None = None
    picture: str | None = None
    status: int = 0


@dataclass
class Outcome:
    printed: str = ""
    figures: list[dict[str, Any]] = field(default_factory=list)
    status: int = 0


def parts(text: str) -> Iterator[str | Example]:
    """The page's prose and examples, in order."""
    done, folders = 0, {"."}
    for block in _BLOCK.finditer(text):
        if examples := list(_examples(block, folders)):
            yield text[done : block.start()]
            yield from examples
            done = block.end()
    yield text[done:]


def _examples(block: re.Match[str], folders: set[str]) -> Iterator[Example]:
    if file := block["file"]:
        if (folder := str(PurePosixPath(file).parent)) not in folders:
            folders.add(folder)
            yield Example("file", f'import os\n\nos.makedirs("{folder}", exist_ok=True)')
        yield Example("file", f"%%writefile {file}\n{block['body']}")
    elif block["language"] == "python":
        place = slice(*block.span("output")) if block["output"] else None
        yield Example("python", block["body"].strip(), place, block["picture"])
    elif block["language"] == "console":
        statuses = map(int, (block["statuses"] or "").split())
        for command in _COMMAND.finditer(block.string, *block.span("body")):
            place = slice(*command.span("output")) if command["output"] else None
            yield Example("command", f"!{command['line']}", place, status=next(statuses, 0))


def examples(text: str) -> list[Example]:
    return [part for part in parts(text) if isinstance(part, Example)]


def blocks(text: str, language: str) -> list[str]:
    """What the page's fenced blocks of one language hold, whether or not they are run."""
    return [block["body"] for block in _BLOCK.finditer(text) if block["language"] == language]


def notebook(text: str) -> str:
    """The page as an .ipynb file with no outputs."""
    cells = [
        new_code_cell(part.source) if isinstance(part, Example) else new_markdown_cell(part.strip())
        for part in parts(text)
        if isinstance(part, Example) or part.strip()
    ]
    for number, cell in enumerate(cells, 1):
        cell.id = f"cell-{number}"
    return nbformat.writes(new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})) + "\n"


def run(shown: list[Example], folder: Path) -> list[Outcome]:
    """Run them one after another in a new kernel of this Python. An exception in any is raised here."""
    status = "print(globals().pop('_exit_code', 0))"
    cells = [new_code_cell(source) for example in shown for source in (example.source, status)]
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    client = NotebookClient(new_notebook(cells=cells), timeout=600, kernel_name=_KERNEL["name"])
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable  # the user may have another kernel of that name
    client.execute(cwd=str(folder), env=os.environ | {"PATH": path, "IPYTHONDIR": str(folder / ".ipython")})
    return [_outcome(cell, after) for cell, after in zip(cells[::2], cells[1::2], strict=True)]


def _outcome(cell: Any, after: Any) -> Outcome:
    outcome = Outcome(status=int(after.outputs[0].text))
    for output in cell.outputs:
        if output.output_type == "stream":
            outcome.printed += output.text
        elif _FIGURE in output.data:
            outcome.figures.append(output.data[_FIGURE])
        elif output.output_type == "execute_result":
            outcome.printed += output.data["text/plain"] + "\n"
    # What stays on a terminal: a carriage return draws over the progress line.
    lines = (line.rstrip().rpartition("\r")[2] for line in outcome.printed.split("\n"))
    outcome.printed = "\n".join(line for line in lines if not _PROGRESS.match(line)).replace(os.sep, "/")
    return outcome
