"""Write a set of files so that a failure leaves the earlier ones whole."""

import json
import os
import shutil
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acnet.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_LEDGER = ".acnet-files"  # the names of the files of the result in a folder
_IN_USE = "is open in another program, or is protected: close it, or choose another folder"
_RETRIES, _PAUSE = 10, 0.1  # seconds for the pause
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: "pd.DataFrame") -> str:
    """A text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def check_folder(folder: Path) -> None:
    """Fail now, and not after a long solve, if results cannot be written there."""
    target = Path(os.path.abspath(folder))
    nearest = _nearest(target)
    try:  # only trying shows whether Windows allows the folder and its name
        trial = _new_folder(nearest)
        try:
            (trial / target.relative_to(nearest)).mkdir(parents=True, exist_ok=True)
        finally:
            shutil.rmtree(trial, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    for name in sorted(written_before(folder)):
        try:
            _move(folder / name, folder / name)  # it changes nothing, but Windows refuses it for an open file
        except PermissionError:
            raise InputError(f"{folder / name}: {_IN_USE}") from None
        except OSError:
            continue  # the user has removed it


def _nearest(folder: Path) -> Path:
    """The folder itself, or else the closest one above it that exists."""
    nearest = next((path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)), None)
    if nearest is None:
        raise InputError(f"{folder}: cannot be written: there is no drive {folder.drive}")
    if not nearest.is_dir():
        raise InputError(f"{folder}: cannot be written: {nearest} is not a folder")
    return nearest


def _new_folder(parent: Path) -> Path:
    """On Windows, a file that was made in one of `tempfile`'s folders stays closed to other users."""
    (folder := parent / f".acnet-{os.urandom(4).hex()}").mkdir()
    return folder


def written_before(folder: Path) -> set[str]:
    """The files that the hidden list says acnet wrote there."""
    try:
        return {name for name in json.loads((folder / _LEDGER).read_bytes()) if name == Path(name).name}
    except (OSError, ValueError, TypeError):
        return set()


def write_files(
    folder: Path,
    texts: Mapping[str, str | bytes],
    inputs: Iterable[Path] = (),
    *,
    earlier: Collection[str] | None = None,
    beside: Collection[str] = (),
) -> list[Path]:
    """Write all files aside, then move them into place in order. No input is ever replaced.

    `earlier` are the files of a result that this one replaces. Those that are not written again are removed.
    The files `beside` stay a part of the result.
    """
    _nearest(folder)
    sources = [path for path in inputs if path.exists()]

    def is_input(name: str) -> bool:
        return (folder / name).exists() and any((folder / name).samefile(path) for path in sources)

    if clashes := [name for name in texts if is_input(name) or (folder / name).is_dir()]:
        raise InputError(
            *(
                f"{folder / name}: is an input or a folder, and is not overwritten: choose another folder"
                for name in clashes
            )
        )
    stale = [name for name in earlier or () if name not in texts and not is_input(name)]
    everything = texts if earlier is None else {_LEDGER: json.dumps(sorted({*texts, *beside})), **texts}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        aside = _new_folder(folder)
        try:
            for name, text in everything.items():
                # The mark lets Excel read accents.
                marked = name.endswith(".csv") and not text.isascii()
                encoding = "utf-8-sig" if marked else "utf-8"
                (aside / name).write_bytes(
                    text if isinstance(text, bytes) else text.encode(encoding, "replace")
                )
            if held := _move_in(aside, folder, list(everything), stale):
                raise InputError(f"{folder / held}: {_IN_USE}{'' if earlier is None else _rescue(aside)}")
        finally:
            shutil.rmtree(aside, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return [folder / name for name in texts]


def _move_in(aside: Path, folder: Path, names: Sequence[str], stale: Sequence[str]) -> str | None:
    """Replace all of the folder's files or none. Returns the name of one that could not be replaced."""
    old = _new_folder(folder)
    moves = [(folder / name, old / name) for name in stale if (folder / name).is_file()]
    for name in names:
        if name != names[-1] and os.path.lexists(folder / name):  # the last move is never undone
            moves.append((folder / name, old / name))
        moves.append((aside / name, folder / name))
    done = 0
    try:
        for source, target in moves:
            _move(source, target)
            done += 1
    except BaseException as error:
        for source, target in reversed(moves[:done]):
            _move(target, source)
        old.rmdir()
        if not isinstance(error, PermissionError):
            raise
        return moves[done][0].name
    shutil.rmtree(old, ignore_errors=True)
    return None


def _move(source: Path, target: Path) -> None:
    """Windows moves no file that is open, and a virus scanner opens each new one for a moment."""
    for _ in range(_RETRIES):
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(_PAUSE)
    return os.replace(source, target)


def _rescue(aside: Path) -> str:
    """Keep a result that could not take the earlier one's place, as its solve may have been long."""
    _move(aside, kept := aside.with_name(aside.name.replace(".acnet", "new")))
    return f". The earlier result is unchanged, and the new one is in {kept}"
