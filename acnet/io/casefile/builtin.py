"""The cases that ship with acnet."""

import shutil
from functools import cache
from pathlib import Path

import yaml

from acnet.errors import InputError, choices
from acnet.io.parsing.limits import File

_PACKAGE = Path(__file__).resolve().parents[2]
_ROOT = (
    _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"
)  # wheel or checkout


@cache
def folders() -> dict[str, Path]:
    return {file.parent.name: file.parent for file in sorted(_ROOT.glob("*/case.yaml"))}


def names() -> dict[str, str]:
    """Each case's name, with its description on one line."""
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    cases = {name: yaml.load((path / "case.yaml").read_bytes(), loader) for name, path in folders().items()}
    return {name: " ".join(case.get("description", "").split()) for name, case in cases.items()}


def folder(name: str) -> Path:
    if name not in folders():
        raise InputError(f"there is no built-in case {name!r}{choices(name, folders())}")
    return folders()[name]


def variant(name: str) -> Path | None:
    """Another case file of a built-in case, such as hub21/paper.yaml."""
    case, _, file = name.partition("/")
    return (
        next((path for path in folders()[case].glob("*.yaml") if path.name == file), None)
        if case in folders()
        else None
    )


def init(name: str, directory: File) -> list[Path]:
    """Copy a case's files into a folder, to be edited, and return the copies. Nothing is overwritten."""
    source, target = folder(name), Path(directory)
    files = sorted(path for path in source.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    copies = [target / path.relative_to(source) for path in files]
    try:
        if taken := [copy for copy in copies if copy.exists() or copy.is_symlink()]:
            raise InputError(*(f"{copy}: is there already, and is not overwritten" for copy in taken))
        for path, copy in zip(files, copies, strict=True):
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    except OSError as error:
        raise InputError(f"{error.filename or target}: cannot be written: {error.strerror}") from None
    return copies
