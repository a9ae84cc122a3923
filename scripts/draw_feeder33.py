"""Draw docs/pictures/feeder33.png: the report's two maps of feeder33, before and after reconfiguration.

Needs Chromium on the PATH.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import acnet

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "pictures" / "feeder33.png"
WIDTH, HEIGHT = 900, 270  # of one map
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--hide-scrollbars",
    "--virtual-time-budget=10000",
    f"--window-size={WIDTH},{2 * HEIGHT}",
)


def page() -> str:
    result = acnet.reconfigure("feeder33")
    figures, parts = result.figures(), []
    for name, title in (
        ("network_before", f"<b>As it stands:</b> {result.initial_loss_kw:.1f} kW of loss"),
        ("network", f"<b>After switching:</b> {result.loss_kw:.1f} kW of loss"),
    ):
        figure = figures[name].update_layout(title_text=title, width=WIDTH, height=HEIGHT, margin_t=65)
        parts.append(figure.to_html(full_html=False, include_plotlyjs=not parts, config={"staticPlot": True}))
    return f"<!DOCTYPE html><meta charset='utf-8'><body style='margin: 0'>{''.join(parts)}"


def main() -> None:
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        sys.exit("Chromium is not on the PATH.")
    with TemporaryDirectory() as folder:
        file = Path(folder, "maps.html")
        file.write_text(page(), encoding="utf-8")
        flags = [*FLAGS, f"--user-data-dir={folder}/profile", f"--screenshot={PICTURE}"]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)  # as root, it does not start otherwise
        subprocess.run([chromium, *flags, file.as_uri()], check=True, capture_output=True, timeout=300)
    print(f"{PICTURE}: {PICTURE.stat().st_size / 1e3:.0f} kB")


if __name__ == "__main__":
    main()
