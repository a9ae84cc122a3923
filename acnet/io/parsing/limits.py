"""Limits on input, well above real use. Past one, a file is refused before memory is spent on it."""

import io
import re
import stat
import zipfile
from os import PathLike
from pathlib import Path

from acnet.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_YAML_BYTES = 16 * 2**20
MAX_GAS_CASE_BYTES = 8 * 2**20  # of a matgas or MPNG file, or a file that links one to a grid
MAX_UNPACKED_BYTES = 1024 * 2**20  # of a workbook
MAX_WORKBOOK_PARTS = 10_000
MAX_NESTING = 100
MAX_YAML_VALUES = 2_000_000  # with every alias written out
MAX_TABLE_CELLS = 20_000_000

File = str | PathLike[str]

_STRINGS = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = re.compile(r"[^\[\]{}]+")


def read_bytes(path: File, most: int = MAX_FILE_BYTES) -> bytes:
    """The content of a regular file of at most `most` bytes."""
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: is a folder, where a file is needed")
        if not stat.S_ISREG(status.st_mode):  # a pipe or a device may never end
            raise InputError(f"{path}: is not a regular file")
        if status.st_size > most:
            raise InputError(f"{path}: has {_size(status.st_size)}; the limit is {_size(most)}")
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def check_workbook(path: File) -> None:
    """Refuse what is no .xlsx workbook, unpacks to too much, or declares XML entities."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old .xls workbook or has a password; save it as a plain .xlsx")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = archive.infolist()
            # zipfile never unpacks more than a part declares, so the declared sizes can be trusted.
            unpacked = sum(part.file_size for part in parts)
            if len(parts) > MAX_WORKBOOK_PARTS:
                raise InputError(f"{path}: has {len(parts):,} parts; the limit is {MAX_WORKBOOK_PARTS:,}")
            if unpacked > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: unpacks to {_size(unpacked)}; the limit is {_size(MAX_UNPACKED_BYTES)}"
                )
            for part in parts:
                with archive.open(part) as stream:
                    if b"<!DOCTYPE" in stream.read(4096).replace(b"\0", b""):
                        raise InputError(
                            f"{path}: {part.filename} declares XML entities, as no workbook does"
                        )
    except InputError:
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(f"{path}: is not an .xlsx workbook, or is damaged ({error})") from None


def check_nesting(text: str, path: File) -> None:
    """Refuse JSON whose brackets, outside strings, nest deeply enough to overflow a parser's stack."""
    depth = 0
    for bracket in _NOT_BRACKETS.sub("", _STRINGS.sub("", text)):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        if depth > MAX_NESTING:
            raise InputError(f"{path}: is nested more than {MAX_NESTING} levels deep")


def _size(count: int) -> str:
    return f"{count / 2**20:,.1f} MiB"
