"""Finds the files that a script names, as Windows would."""

import os
from pathlib import Path, PureWindowsPath


class Finder:
    def __init__(self) -> None:
        self._listed: dict[Path, dict[str, list[str]]] = {}
        self.moved: list[str] = []  # paths on a drive of another machine, which were found nearby

    def find(self, folder: Path, written: str) -> Path | None:
        """Either slash divides folders, and a name may differ in its letter case."""
        path = PureWindowsPath(written.strip())
        if path.drive.startswith("\\\\") and not path.is_relative_to(PureWindowsPath(folder).anchor or "."):
            raise ValueError(f"{written} is on another computer, and is not opened")
        if not path.drive or os.name == "nt":
            if found := self._below(folder / path.anchor.replace("\\", "/"), path.parts[bool(path.anchor) :]):
                return found
            if not path.drive:
                return None
        for first in range(1, len(path.parts)):
            if found := self._below(folder, path.parts[first:]):
                self.moved.append(written)
                return found
        return None

    def _below(self, path: Path, parts: tuple[str, ...]) -> Path | None:
        for part in parts:
            if os.path.exists(path / part):
                path /= part
                continue
            alike = self._names(path).get(part.casefold(), [])
            if len(alike) > 1:
                raise ValueError(f"{part} may be {' or '.join(alike)}, in {path}")
            if not alike:
                return None
            path /= alike[0]
        return path

    def _names(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listed:
            self._listed[folder] = names = dict[str, list[str]]()
            for name in sorted(os.listdir(folder)) if os.path.isdir(folder) else ():
                names.setdefault(name.casefold(), []).append(name)
        return self._listed[folder]
