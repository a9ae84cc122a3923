"""The manual shows what acnet prints, and its generated pages are current."""

import ast
import json
import re
import tomllib

import pytest
import yaml
from manual import DOCS, PAGES, ROOT, TUTORIALS, combinations, commands, pictures
from manual.agreement import matched
from manual.examples import examples, notebook, run

import acnet

STALE = "run scripts/write_manual.py"


def read(file):
    return file.read_text(encoding="utf-8")


def name(page):
    return f"{page.parent.name}/{page.stem}" if page.parent != ROOT else page.stem


def disagreements(text, home, folder):
    """`home` is the folder of the page, and `folder` the one in which its examples run."""
    shown = examples(text)
    for example, outcome in zip(shown, run(shown, folder), strict=True):
        if outcome.status != example.status:
            yield f"{example.source}\nexits with {outcome.status}:\n{outcome.printed}"
        if bool(outcome.figures) != bool(example.picture):
            yield f"{example.source}\nshows {len(outcome.figures)} figures, beside {example.picture}"
        elif example.picture and (changes := pictures.differences(outcome.figures, home / example.picture)):
            yield "\n".join([example.source, f"does not show {example.picture}:", *changes])
        if example.place or example.kind == "python":
            expected = text[example.place] if example.place else ""
            if matched(expected, outcome.printed) is None:
                yield f"{example.source}\nprints:\n{outcome.printed}\nbut the page shows:\n{expected}"


@pytest.mark.parametrize("page", [page for page in PAGES if examples(read(page))], ids=name)
def test_a_page_shows_what_its_examples_print(page, tmp_path):
    """A tutorial's examples are the cells of its notebook."""
    found = list(disagreements(read(page), page.parent, tmp_path))
    assert not found, "\n\n".join(found)


@pytest.mark.slow
def test_a_page_that_is_wrong_is_found_out(tmp_path):
    blocks = [
        "```python\nprint(6 * 7)\n```\n\n```output\n42\n```",
        "```python\nprint(6 * 9)\n```\n\n```output\n42\n```",
        "```python\nprint('not shown')\n```",
        "```python\npass\n```\n\n![A picture](nothing.png)",
        "<!-- exit 0 0 2 -->\n```console\n$ acnet --version\nacnet 99\n$ acnet nonsense\n$ acnet other\n```",
    ]
    found = [text.partition("\n")[0] for text in disagreements("\n\n".join(blocks) + "\n", DOCS, tmp_path)]
    assert found == ["print(6 * 9)", "print('not shown')", "pass", "!acnet --version", "!acnet nonsense"]


@pytest.mark.parametrize(("load", "current"), [(1.0, True), (0.5, False)])
def test_a_picture_of_another_answer_is_found_out(load, current):
    drawn = acnet.reconfigure("feeder33", scale={"load": load}).figures()
    figures = [json.loads(drawn[name].to_json()) for name in ("network_before", "network")]
    assert (pictures.differences(figures, DOCS / "pictures" / "feeder33.png") == []) == current
    assert pictures.differences(figures[:1], DOCS / "pictures" / "feeder33.png")


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("Loss  139.551 kW", "Loss    139.560 kW", True),
        ("Loss 139.551 kW", "Loss 140.000 kW", False),
        ("Loss 139.551 kW", "Loss 139.551 MW", False),
        ("Loss 139.551 kW", "Loss -139.551 kW", False),
        ("Cost 2,547 $", "Cost 2,549 $", True),
        ("branch 6 (6-7)", "branch 6 (6-8)", False),
        ("switch K10", "switch K11", False),
        ("0.2 MW", "0.3 MW", True),
        ("0.2 MW", "0.4 MW", False),
        ("Gap 0.0049%", "Gap 0.082%", True),
        ("Gap 0.0049%", "Gap 0.5%", False),
        ("error 4e-16", "error 2e-11", True),
        ("Time 0.5 s", "Time 31.0 s", True),
        ("5 steps", "7 steps", False),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("a\n...\nd", "a\nd\nb", False),
        ("a", "a\nb", False),
        ("a\nb", "a", False),
    ],
)
def test_output_agrees_only_within_its_tolerances(shown, printed, same):
    assert (matched(shown, printed) is not None) == same


def test_the_notebooks_are_the_tutorials():
    notebooks = {file.stem: read(file) for file in (DOCS / "tutorials").glob("*.ipynb")}
    assert notebooks and notebooks == {page.stem: notebook(read(page)) for page in TUTORIALS}, STALE


def test_the_page_of_commands_is_their_help():
    assert read(commands.PAGE) == commands.page(), STALE


def test_the_page_of_combinations_is_their_table():
    assert read(combinations.PAGE) == combinations.page(), STALE


def test_the_api_page_and_the_stub_have_every_public_name():
    listed = re.findall(r"^::: acnet\.(\w+)", read(DOCS / "reference" / "api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(acnet.__all__)
    imports = (n for n in ast.parse(read(ROOT / "acnet" / "__init__.pyi")).body if type(n) is ast.ImportFrom)
    assert {alias.asname: node.module for node in imports for alias in node.names} == acnet._HOMES


def test_the_page_of_results_names_every_field():
    page = read(DOCS / "reference" / "results.md")
    assert [field for field in acnet.check("feeder33").to_dict() if f"`{field}`" not in page] == []


def test_the_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert [
        page for page in DOCS.rglob("*.md") if f"({page.relative_to(ROOT).as_posix()})" not in readme
    ] == []


def test_a_page_that_the_code_names_exists():
    files = [*(ROOT / "acnet").rglob("*.py"), *(ROOT / "cases").rglob("*.md")]
    named = {page for file in files for page in re.findall(r"docs/[\w/-]+\.md", read(file))}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_the_citation_is_of_this_version():
    project = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]
    citation = yaml.safe_load(read(ROOT / "CITATION.cff"))
    assert (citation["version"], citation["license"]) == (project["version"], project["license"])
