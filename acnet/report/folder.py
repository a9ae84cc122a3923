"""The folder that `--out` writes."""

import logging
import os
from contextlib import suppress
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

from acnet.errors import InputError
from acnet.io.output import csv_text, write_files
from acnet.io.stored import FILE, members, read_result, to_text
from acnet.results import Outcome, Points

REPORT = "report.html"


def save(outcome: Outcome, folder: Path) -> list[Path]:
    results = members(outcome)
    texts = {f"{name}.csv": csv_text(table) for name, table in outcome.tables.items()}
    if not isinstance(outcome, Points):
        result, case = results[0], results[0]._case
        if case.grid and case.periods == 1 and len(result._solutions) == 1:
            from acnet.io.formats.pandapower import solution_json

            texts["network.json"] = solution_json(case, result._solutions[0].state, result._net)
    texts[FILE] = to_text(outcome)  # last, so that it never speaks of files that are not there
    inputs = [path for result in results for path in result._inputs]
    return [*write_files(folder, texts, inputs, alone=True), *_add_report(outcome, folder, inputs)]


def _add_report(outcome: Outcome, folder: Path, inputs: list[Path]) -> list[Path]:
    """The results are on disk by now, so that no failure in drawing can cost a long solve."""
    try:
        from acnet.report.page import page

        return write_files(folder, {REPORT: page(outcome)}, inputs)
    except Exception as error:
        if not isinstance(error, InputError):
            with suppress(OSError):
                (folder / REPORT).unlink()  # it would speak of an earlier result
        logging.getLogger("acnet").warning(
            "warning: the results are stored, but %s is not (%s: %s). To try again: acnet report %s",
            *(REPORT, type(error).__name__, error, folder),
        )
        return []


def write_report(directory: str | PathLike[str]) -> Path:
    """Draw the result that `out` stored in a folder, and return the path of its report.html."""
    from acnet.report.page import page

    path = Path(directory)
    text, file = page(read_result(path)), (path if path.is_dir() else path.parent) / REPORT
    try:
        with TemporaryDirectory(prefix=".acnet-", dir=file.parent) as aside:
            Path(aside, REPORT).write_bytes(text.encode("utf-8", "replace"))
            os.replace(Path(aside, REPORT), file)
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None
    return file
