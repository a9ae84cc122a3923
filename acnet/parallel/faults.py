"""Faults that acnet finds in its own work, such as a bound that a checked plan contradicts.

They are noted wherever they are found. A task brings its own back to the study, whose result lists them.
"""

import os
import threading
import traceback

LOG = "ACNET_FAULT_LOG"  # names a file to which every process adds its faults, with where it found them


class _Found(threading.local):
    def __init__(self) -> None:
        self.texts: list[str] = []


_found = _Found()


def note(text: str) -> None:
    _found.texts.append(text)
    if file := os.environ.get(LOG):
        with open(file, "a", encoding="utf-8") as log:
            log.write("".join([text, "\n", *traceback.format_stack(limit=10)[:-1], "\n"]))


def count() -> int:
    """How many this thread has noted so far."""
    return len(_found.texts)


def since(count: int) -> list[str]:
    return _found.texts[count:]


def adopt(texts: list[str]) -> None:
    """Take over those of a task in another process."""
    _found.texts += texts
