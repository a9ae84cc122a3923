"""Finished points, one file each, named by a hash of all that decides their answer."""

import hashlib
import json
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from acnet.case.case import Case
from acnet.errors import InputError
from acnet.io.output import write_files
from acnet.io.stored import dump_case, read_result, to_text
from acnet.results import Result

FOLDER = "points"


def fingerprint(case: Case, settings: Any) -> str:
    text = json.dumps([_version(), dump_case(case), settings], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@cache
def _version() -> str | None:
    return next((found.version for found in distributions(name="acnet")), None)


@dataclass(frozen=True)
class Checkpoints:
    out: Path

    def read(self, key: str) -> Result | None:
        """None if the point is missing or damaged: it is then solved again."""
        try:
            result = read_result(self.out / FOLDER / f"{key}.json")
        except (InputError, OSError):
            return None
        return result if isinstance(result, Result) else None

    def write(self, key: str, result: Result) -> None:
        write_files(self.out / FOLDER, {f"{key}.json": to_text(result)})
