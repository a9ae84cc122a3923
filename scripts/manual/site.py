"""MkDocs hooks. They add the pages that live outside docs/, and typeset the equations."""

import html
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
# Each file's place in the site.
OUTSIDE = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "LICENSE": "LICENSE.txt",
    ROOT / "CITATION.cff": "CITATION.cff",
} | {file: f"cases/{file.parent.name}.md" for file in ROOT.glob("cases/*/README.md")}
_LINK = re.compile(r"(?<=]\()(?!https?:|#)[^)#\s]+")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_BAR = re.compile(r"<mo[^>]*>(\||&#x0007C;)</mo>")
_FUNCTION = re.compile(r"<mi>(sin|cos)</mi>")


def on_files(files: Files, config: Any) -> Files:
    for source, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown: str, page: Any, config: Any, files: Files) -> str:
    """A link is written for the checkout, where it leads from one source file to another."""
    source, docs = Path(page.file.abs_src_path), Path(config.docs_dir)

    def in_site(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        place = docs / OUTSIDE[target] if target in OUTSIDE else target
        return Path(os.path.relpath(place, (docs / page.file.src_uri).parent)).as_posix()

    markdown = _LINK.sub(in_site, markdown)
    if (notebook := source.with_suffix(".ipynb")).exists():
        title, _, rest = markdown.partition("\n")
        return f"{title}\n\n*You can also run this page as [a notebook]({notebook.name}).*\n{rest}"
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    def typeset(equation: re.Match[str]) -> str:
        display = "block" if equation[1] == "div" else "inline"
        mathml = convert(html.unescape(equation[2]), display=display)
        if "\\" in mathml:
            raise ValueError(f"this equation has an unknown command: {equation[2]}")
        # A browser would set an absolute value's bars wide apart, and a function's name too close.
        mathml = _BAR.sub('<mo lspace="0" rspace="0" stretchy="false">|</mo>', mathml)
        return _FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)

    return _EQUATION.sub(typeset, content)
