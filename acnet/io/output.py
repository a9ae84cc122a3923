"""Write a set of files so that a failure leaves the earlier ones whole."""

import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acnet.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_LEDGER = ".acnet-files"  # the names of the files of the result in a folder
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: "pd.DataFrame") -> str:
    """A text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def check_folder(folder: Path) -> None:
    """Fail now, and not after a long solve, if results cannot be written there."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{folder}: cannot be written: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written: no permission")


def written_before(folder: Path) -> set[str]:
    """The files that the hidden list says acnet wrote there."""
    try:
        return {name for name in json.loads((folder / _LEDGER).read_text()) if name == Path(name).name}
    except (OSError, ValueError, TypeError):
        return set()


def write_files(
    folder: Path,
    texts: Mapping[str, str | bytes],
    inputs: Iterable[Path] = (),
    *,
    earlier: Collection[str] | None = None,
) -> list[Path]:
    """Write all files aside, then move them into place in order. No input is ever replaced.

    `earlier` are the files of a result that this one replaces. Those that are not written again are removed.
    """
    check_folder(folder)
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
    everything = texts if earlier is None else {_LEDGER: json.dumps(sorted(texts)), **texts}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix=".acnet-", dir=folder))
        try:
            for name, text in everything.items():
                # The mark lets Excel read accents.
                marked = name.endswith(".csv") and not text.isascii()
                encoding = "utf-8-sig" if marked else "utf-8"
                (aside / name).write_bytes(
                    text if isinstance(text, bytes) else text.encode(encoding, "replace")
                )
            for name in everything:
                os.replace(aside / name, folder / name)
            for name in stale:
                (folder / name).unlink(missing_ok=True)
        finally:
            shutil.rmtree(aside, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return [folder / name for name in texts]
