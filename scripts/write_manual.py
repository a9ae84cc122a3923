"""Bring the manual up to date: its pages' output and pictures, the notebooks, and the generated pages.

A block that still agrees with its example stays as it is, and so does a picture, unless --all is given.
Read the changes before you commit them: this script takes whatever acnet prints as right.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from manual import PAGES, TUTORIALS, combinations, commands, pictures
from manual.agreement import matched
from manual.examples import examples, notebook, run


def refreshed(page: Path, everything: bool) -> str:
    text = page.read_text(encoding="utf-8")
    if not (shown := examples(text)):
        return text
    with TemporaryDirectory() as folder:
        outcomes = run(shown, Path(folder))
    for example, outcome in reversed(list(zip(shown, outcomes, strict=True))):
        if place := example.place:
            same = matched(text[place], outcome.printed)
            if everything or same is None:
                text = text[: place.start] + (same or outcome.printed.strip("\n") + "\n") + text[place.stop :]
        if example.picture and (
            everything or pictures.differences(outcome.figures, page.parent / example.picture)
        ):
            pictures.draw(outcome.figures, page.parent / example.picture)
    return text


def write(file: Path, text: str) -> None:
    if not file.exists() or file.read_text(encoding="utf-8") != text:
        file.write_text(text, encoding="utf-8", newline="\n")
        print(f"Wrote {file}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="Run only these. Default: all.")
    parser.add_argument("--all", action="store_true", help="Rewrite every output and picture.")
    given = parser.parse_args()
    for page in given.pages or PAGES:
        write(page, refreshed(page, given.all))
    for page in TUTORIALS:
        write(page.with_suffix(".ipynb"), notebook(page.read_text(encoding="utf-8")))
    for generated in (commands, combinations):
        write(generated.PAGE, generated.page())


if __name__ == "__main__":
    main()
