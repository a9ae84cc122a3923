"""Plotly figures as PNG files, drawn by Chromium."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import plotly.io

_WIDTH, _SPARE = 860, 200  # in pixels; the window's frame takes some of the spare height
_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--hide-scrollbars",
    "--virtual-time-budget=10000",
    "--force-device-scale-factor=1.5",
)


def draw(figures: list[dict[str, Any]], picture: Path) -> None:
    """One below the other."""
    from PIL import Image

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        sys.exit("Chromium draws the pictures, and it is not on the PATH.")
    height, parts = 0, []
    for figure in figures:
        figure["layout"]["width"] = _WIDTH
        height += figure["layout"].setdefault("height", 400)
        options = {"include_plotlyjs": not parts, "auto_play": False, "config": {"staticPlot": True}}
        parts.append(plotly.io.to_html(figure, full_html=False, **options))
    with TemporaryDirectory() as folder:
        page, shot = Path(folder, "figures.html"), Path(folder, "shot.png")
        head = "<!DOCTYPE html><meta charset='utf-8'><body style='margin: 0'>"
        page.write_text(head + "".join(parts), encoding="utf-8")
        flags = [*_FLAGS, f"--window-size={_WIDTH},{height + _SPARE}", f"--user-data-dir={folder}/profile"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # as root, it does not start otherwise
        command = [chromium, *flags, f"--screenshot={shot}", page.as_uri()]
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        with Image.open(shot) as image:
            drawn = image.convert("RGB").crop((0, 0, image.width, height * image.width // _WIDTH))
            drawn.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
                picture, optimize=True
            )
