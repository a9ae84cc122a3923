"""The package is built as its manual says, and leaves the program that imports it alone."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import networkx as nx
import pytest
from checkout import ROOT

from acnet.cli import main

PACKAGE = ROOT / "acnet"
HOST = """
import logging, signal, sys, warnings

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return handlers, logging.root.level, logging.root.handlers[:], warnings.showwarning

before, filters, finders, modules = state(), warnings.filters[:], sys.meta_path[:], dict(sys.modules)
import acnet
assert (state(), warnings.filters, sys.meta_path) == (before, filters, finders)
added = {name.partition(".")[0] for name in sys.modules.keys() - modules.keys()}
assert added <= {"acnet", *sys.stdlib_module_names}

class Watch:
    def find_spec(self, name, path, target=None):
        loaded = sys.modules.keys() & {"scipy.stats", "scipy.spatial"}
        odd.update(name for name in loaded if not sys.modules[name].__spec__)

odd = set()
sys.meta_path.insert(0, Watch())
assert acnet.solve("feeder33", model="soc").verified
assert state() == before and not odd
assert all(sys.modules[name] is module for name, module in modules.items())
assert not [finder for finder in sys.meta_path if getattr(finder, "__module__", "").startswith("acnet")]
assert not [one for one in warnings.filters if one not in filters and one[1:4] == (None, Warning, None)]
"""


@pytest.mark.slow
def test_a_host_program_is_left_as_it_was():
    ended = subprocess.run([sys.executable, "-c", HOST], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
def test_no_module_imports_itself_by_way_of_others():
    """Imports inside functions count, and so do those for types alone."""
    files = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
        for p in PACKAGE.rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom | ast.Import) else ():
                package = getattr(node, "module", None)
                name = f"{package}.{alias.name}" if package else alias.name
                graph.add_edge(module, name if name in files else package or name)
    assert len(graph) > len(files) / 2
    assert [group for group in nx.strongly_connected_components(graph) if len(group) > 1] == []


@pytest.mark.slow
def test_reconfigure_takes_the_way_that_the_manual_shows():
    def place(frame):
        path = Path(frame.f_code.co_filename)
        return path.relative_to(PACKAGE).as_posix() if path.is_relative_to(PACKAGE) else None

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(str(PACKAGE)):
            calls.append((place(frame), frame.f_code.co_name))
            if (
                frame.f_code.co_name != "<module>" and not frame.f_code.co_flags & 0x20
            ):  # not a resumed generator
                steps.add((place(frame.f_back), place(frame)))

    calls, steps = [], set()
    sys.setprofile(note)
    try:
        assert main(["reconfigure", "feeder33"]) == 0
    finally:
        sys.setprofile(None)
    page = (ROOT / "docs" / "development" / "walkthrough.md").read_text(encoding="utf-8")
    shown, rest = re.findall(r"^\| `(\S+)` \| `(\w+)` \|", page, re.MULTILINE), iter(calls)
    assert len(shown) > 10 and [step for step in shown if step not in rest] == []

    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0][
        "layers"
    ]
    depth = {name: k for k, layer in enumerate(layers) for name in re.findall(r"acnet\.(\w+)", layer)}
    between = {tuple(re.split(r"[/.]", file)[0] for file in step) for step in steps if step[0]}
    upward = {(a, b) for a, b in between if a in depth and b in depth and depth[b] < depth[a]}
    assert upward == {("algorithms", "cli"), ("results", "report")}
