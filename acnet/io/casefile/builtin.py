"""The cases that ship with acnet."""

from functools import cache
from pathlib import Path

import yaml

from acnet.errors import InputError, choices
from acnet.io.parsing.limits import File

_PACKAGE = Path(__file__).resolve().parents[2]
_ROOT = (
    _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"
)  # wheel or checkout
SCHEMA = Path(__file__).with_name("case.schema.json")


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
    """Copy a case's files and the schema for editors into a folder, and return the copies.

    Nothing is overwritten.
    """
    source, target = folder(name), Path(directory)
    files = sorted(path for path in source.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    copies = {target / path.relative_to(source): path for path in files} | {target / SCHEMA.name: SCHEMA}
    try:
        if taken := [copy for copy in copies if copy.exists() or copy.is_symlink()]:
            raise InputError(*(f"{copy}: is there already, and is not overwritten" for copy in taken))
        for copy, path in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            content = path.read_bytes()
            copy.write_bytes(_with_schema_line(content) if path.suffix == ".yaml" else content)
    except OSError as error:
        raise InputError(f"{error.filename or target}: cannot be written: {error.strerror}") from None
    return list(copies)


def _with_schema_line(case_file: bytes) -> bytes:
    """The comment by which an editor finds the schema beside the file."""
    line_end = b"\r\n" if b"\r\n" in case_file else b"\n"
    return f"# yaml-language-server: $schema=./{SCHEMA.name}".encode() + line_end + case_file
