"""The manual's commands and snippets run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from checkout import ROOT, blocks

from acnet.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(page):
    lines = (line for block in blocks(page, "console") for line in block.splitlines())
    return [line.removeprefix("$ acnet") for line in lines if line.startswith("$ acnet")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if commands(p) or blocks(p, "python")], ids=lambda p: p.stem
)
def test_examples_run_as_the_page_says(page, tmp_path, monkeypatch):
    """The snippets come first, as they may write the files that the commands use."""
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    ended = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    for command in commands(page):
        assert main(shlex.split(command, comments=True)) == int(command.endswith("# exit 1")), command


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, *(ROOT / "cases").glob("*/README.md")], ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []
