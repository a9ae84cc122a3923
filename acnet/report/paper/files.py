"""The figures of an outcome as files, with their captions."""

import logging
import re
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path

from acnet.errors import InputError
from acnet.io.output import check_folder, write_files
from acnet.io.ownership import SEAL, is_sealed, sealed
from acnet.io.stored import members
from acnet.report.repair import repair_sentences
from acnet.report.users_grid import on_users_grid
from acnet.results import Outcome

_CAPTIONS = "captions.txt"
_NARROWEST, _WIDEST = 60, 500  # mm
_ON_SCREEN = re.compile(r"(Point at|The slider) [^.]*\.")


def check_request(format: str, width_mm: float | None) -> None:
    if format not in ("pdf", "svg"):
        raise InputError(f"figures are written as pdf or svg, and not as {format}")
    if width_mm is not None and not _NARROWEST <= width_mm <= _WIDEST:
        raise InputError(f"a figure's width is from {_NARROWEST} to {_WIDEST} mm, and not {width_mm:g}")


def save_figures(outcome: Outcome, folder: Path, format: str, width_mm: float | None) -> list[Path]:
    from acnet.report.figures import sections
    from acnet.report.page.verdict import verdict
    from acnet.report.paper.drawing import period_shown, render

    check_request(format, width_mm)
    check_folder(folder)
    outcome, contents = on_users_grid(outcome), dict[str, bytes]()
    first, assessment = members(outcome)[0], verdict(outcome)
    captions = [f"{first.name}: {assessment.badge}"]
    if first.study == "repair" and first.objective is not None:
        sentences = ["These are the repaired plan's figures.", *repair_sentences(first), assessment.headline]
        captions[0] += "\n" + " ".join(sentences)
    for section in sections(outcome):
        for chart in section.charts:
            stem = _stem(chart.name, [Path(name).stem for name in contents])
            contents[f"{stem}.{format}"] = render(chart, format, width_mm, SEAL)
            title = ": ".join(filter(None, (chart.title, period_shown(chart))))
            said = f"{title}. {_ON_SCREEN.sub('', chart.caption)} {section.lead}"
            captions.append(f"{stem}\n{' '.join(said.split())}")
    if not contents:
        logging.getLogger("acnet").warning("warning: this result has no figures")
        return []
    text = "\n\n".join([f"Written by {SEAL}", *captions]) + "\n"
    return write_sealed(folder, contents | {_CAPTIONS: text.encode(errors="replace")})


def write_sealed(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Authors edit these files in place, so one is replaced only if it is just as acnet wrote it."""
    free = {}
    for name, content in contents.items():
        file = folder / name
        if (file.exists() or file.is_symlink()) and not is_sealed(file):
            logging.getLogger("acnet").warning(
                "warning: %s was edited or is your own, so it is left as it is. Move it to get a new one",
                file,
            )
        else:
            free[name] = sealed(name, content)
    return write_files(folder, free) if free else []


def _stem(name: str, taken: Collection[str]) -> str:
    """A name that LaTeX and every file system take, whatever a device is called."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = re.sub("[^a-z0-9_]+", "-", letters)[:60].strip("-")
    return next(s for n in range(1, len(taken) + 2) if (s := stem + f"-{n}" * (n > 1)) not in taken)
