"""The folder that `--out` writes."""

import logging
from contextlib import suppress
from os import PathLike
from pathlib import Path

from acnet.case.devices import KINDS
from acnet.case.plan import NETWORK_TABLES
from acnet.errors import InputError
from acnet.io.output import csv_text, write_files
from acnet.io.ownership import (
    COMPARISON,
    REPORT,
    SEAL,
    foreign_files,
    is_sealed,
    own_files,
    refuse_foreign,
)
from acnet.io.stored import FILE, members, read_result, to_files
from acnet.report.extras import Extras
from acnet.report.paper.files import check_request, write_sealed
from acnet.results import Outcome, Points, Result, Validation

# A table of one of these names is left out if the user has a file of that name. Any other clash is an error.
_NEEDED = (*KINDS, *NETWORK_TABLES, "cost", "points", "models")
_FIGURES = "figures"


def save(outcome: Outcome, folder: Path, extras: Extras, *, after_solving: bool = False) -> list[Path]:
    """`after_solving`, an extra that cannot be written is only a warning, so that the result is not lost."""
    results, tables = members(outcome), outcome._written_tables()
    texts: dict[str, str | bytes] = {f"{name}.csv": csv_text(table) for name, table in tables.items()}
    scripts = {} if isinstance(outcome, Points) else _plan_scripts(results[0])
    texts |= extras.files(outcome, tables, _warn if after_solving else None) | scripts | to_files(outcome)
    inputs = [path for result in results for path in result._inputs]
    needed = (n for n in texts if n not in scripts and (not n.endswith(".csv") or n[:-4] in _NEEDED))
    refuse_foreign(folder, [REPORT, *needed])
    for name in foreign_files(folder, texts):
        del texts[name]
        lost = "it does not hold this plan" if name in scripts else f"that table is only in {FILE}"
        logging.getLogger("acnet").warning("warning: %s was not written by acnet, so %s", folder / name, lost)
    if (folder / FILE).is_file() and any(map(is_sealed, (folder / _FIGURES).glob("*"))):
        logging.getLogger("acnet").warning(
            "warning: %s may show an earlier result. To draw this one: acnet report %s --figures pdf, or svg",
            *(folder / _FIGURES, folder),
        )
    return [
        *write_files(folder, texts, inputs, earlier=own_files(folder) - {REPORT}),
        *_add_report(outcome, folder, inputs),
    ]


def _warn(error: InputError) -> None:
    logging.getLogger("acnet").warning("warning: %s", error)


def _plan_scripts(result: Result) -> dict[str, str | bytes]:
    if not (result._solutions and result._case.grid and result._case.grid.origin):
        return {}
    from acnet.io.formats.opendss.plan import plan_scripts

    return plan_scripts(result._case, [solution.state for solution in result._solutions])


def _add_report(outcome: Outcome, folder: Path, inputs: list[Path]) -> list[Path]:
    """The results are on disk by now, so that no failure in drawing can cost a long solve."""
    try:
        from acnet.report.page import page

        return [*write_files(folder, {REPORT: page(outcome)}, inputs), *_add_table(outcome, folder)]
    except Exception as error:
        if not isinstance(error, InputError):
            with suppress(OSError):
                (folder / REPORT).unlink()  # it would speak of an earlier result
        logging.getLogger("acnet").warning(
            "warning: the results are stored, but %s is not (%s: %s). To try again: acnet report %s",
            *(REPORT, type(error).__name__, error, folder),
        )
        return []


def _add_table(outcome: Outcome, folder: Path) -> list[Path]:
    if not isinstance(outcome, Validation):
        return []
    return write_sealed(folder, {COMPARISON: f"% Written by {SEAL}\n{outcome.to_latex()}".encode()})


def write_report(directory: str | PathLike[str]) -> Path:
    """Draw the result that `out` stored in a folder, and return the path of its report.html."""
    return redraw(Path(directory))[0]


def redraw(
    path: Path, format: str | None = None, width_mm: float | None = None, extras: Extras | None = None
) -> list[Path]:
    """A stored result's page, its LaTeX table if it has one, its `extras`, and its figures in a `format`."""
    from acnet.report.page import page

    if format is not None:
        check_request(format, width_mm)
    elif width_mm is not None:
        raise InputError("--width-mm is the width of figure files: add --figures pdf or --figures svg")
    outcome, folder = read_result(path), path if path.is_dir() else path.parent
    asked = extras.files(outcome, by_default=False) if extras else {}
    refuse_foreign(folder, [REPORT, *asked])
    files = [*write_files(folder, {REPORT: page(outcome)}), *_add_table(outcome, folder)]
    if asked:
        files += write_files(folder, asked, earlier=(), beside=own_files(folder) - {REPORT})
    if format is None:
        return files
    files += outcome.save_figures(folder / _FIGURES, format, width_mm)
    for file in (folder / _FIGURES).glob(f"*.{format}"):
        if file not in files and is_sealed(file):  # it shows an earlier result
            with suppress(OSError):
                file.unlink()
    return files
