"""Headless Chromium for the manual's pictures and the report's tests. It can resolve no host."""

import os
import shutil

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)


def command(profile: object, *arguments: str) -> list[str]:
    assert CHROMIUM
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # it then starts only without its sandbox
    return [CHROMIUM, *_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * as_root, *arguments]
