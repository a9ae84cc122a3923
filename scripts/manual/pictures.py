"""Plotly figures as PNG files, drawn by Chromium.

Each file also holds an outline of its figures: their titles and series, and the range of each series. So a
test can tell that a picture is out of date without a browser, and whatever fonts drew it.
"""

import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import chromium
import plotly.io
from PIL import Image
from PIL.PngImagePlugin import PngInfo

Figure = dict[str, Any]
_WIDTH, _SPARE = 860, 200  # in pixels; the window's frame takes some of the spare height
_FLAGS = ("--hide-scrollbars", "--virtual-time-budget=10000", "--force-device-scale-factor=1.5")
_OUTLINE = "Outline"
# The ends of a series may differ by this much between two equally good answers.
_SPAN_SHARE, _SIZE_SHARE, _ROUND_OFF = 0.1, 0.01, 1e-4


def draw(figures: list[Figure], picture: Path) -> None:
    """One below the other."""
    if chromium.CHROMIUM is None:
        sys.exit("Chromium draws the pictures, and it is not on the PATH.")
    height, parts = 0, []
    for figure in figures:
        figure["layout"]["width"] = _WIDTH
        height += figure["layout"].setdefault("height", 400)
        options = {"include_plotlyjs": not parts, "auto_play": False, "config": {"staticPlot": True}}
        parts.append(plotly.io.to_html(figure, full_html=False, **options))
    notes = PngInfo()
    notes.add_text(_OUTLINE, json.dumps(_outline(figures)))
    with TemporaryDirectory() as folder:
        page, shot = Path(folder, "figures.html"), Path(folder, "shot.png")
        head = "<!DOCTYPE html><meta charset='utf-8'><body style='margin: 0'>"
        page.write_text(head + "".join(parts), encoding="utf-8")
        window = f"--window-size={_WIDTH},{height + _SPARE}"
        command = chromium.command(
            f"{folder}/profile", *_FLAGS, window, f"--screenshot={shot}", page.as_uri()
        )
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        with Image.open(shot) as image:
            drawn = image.convert("RGB").crop((0, 0, image.width, height * image.width // _WIDTH))
            drawn.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
                picture, optimize=True, pnginfo=notes
            )


def differences(figures: list[Figure], picture: Path) -> list[str]:
    """The series that only the picture or only the figures have, and those whose range has moved."""
    if not picture.exists():
        return ["there is no such file"]
    with Image.open(picture) as image:
        drawn, now = json.loads(image.info.get(_OUTLINE, "{}")), _outline(figures)
    return [
        f"{series} is drawn as {drawn.get(series)}, and is {now.get(series)}"
        for series in drawn | now
        if not (series in drawn and series in now and _close(drawn[series], now[series]))
    ]


def _close(drawn: list[float], now: list[float]) -> bool:
    values = [*drawn, *now]
    room = _SPAN_SHARE * (drawn[1] - drawn[0]) + _SIZE_SHARE * max(map(abs, values)) + _ROUND_OFF
    return all(abs(a - b) <= room for a, b in zip(drawn, now, strict=True))


def _outline(figures: list[Figure]) -> dict[str, list[float]]:
    """Of a map only the colours count, as equally good answers may operate other switches."""
    values = defaultdict(list)
    for number, figure in enumerate(figures, 1):
        title = figure["layout"].get("title", {}).get("text", "")
        axes = "xyz" if figure["layout"].get("xaxis", {}).get("visible", True) else ""
        for trace in figure["data"]:
            parts = {"colour": trace.get("marker", {}).get("color")} | {
                axis: trace.get(axis) for axis in axes
            }
            for part, data in parts.items():
                values[f"{number}. {title}: {part} of {trace.get('name', trace['type'])}"] += _numbers(data)
    return {series: [min(numbers), max(numbers)] for series, numbers in values.items() if numbers}


def _numbers(data: object) -> Iterator[float]:
    for item in data if isinstance(data, list) else ():
        yield from [item] if isinstance(item, int | float) else _numbers(item)
