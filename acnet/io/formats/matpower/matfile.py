"""Reads the fields of a case from a level 5 `.mat` file, which MATLAB writes with -v6 and -v7.

scipy.io.loadmat is not used: one damaged byte can crash the interpreter in it, and it unpacks without limit.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.record import Array
from acnet.errors import InputError
from acnet.io.parsing.limits import MAX_FILE_BYTES, MAX_NESTING, MAX_TABLE_CELLS

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXTS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_COMPLEX = 0x800
_MAX_ARRAYS = 1_000_000
_OTHER = object()  # a sparse or complex array, an object or a function handle: present, but never looked into


def read_matfile(data: bytes, path: Path) -> dict[str, Any]:
    """The struct that has a bus table, or else the variables themselves, as in format version 1."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        what = "is in MATLAB's HDF5 format" if data.startswith(b"MATLAB 7.3") else "is no level 5 .mat file"
        raise InputError(f"{path}: {what}; write it with save(..., '-v7')")
    try:
        variables = dict(_Parser(order, path).variables(memoryview(data)[128:]))
    except (ValueError, LookupError, StopIteration, RuntimeError, struct.error, zlib.error):
        raise InputError(f"{path}: is damaged or cut short") from None
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: holds several cases ({', '.join(cases)}); name the one to be read mpc")
    return variables["mpc" if "mpc" in cases else cases[0]] if cases else variables


class _Parser:
    def __init__(self, order: str, path: Path) -> None:
        self.order, self.path = order, path
        self.left = {"unpacked bytes": MAX_FILE_BYTES, "numbers": MAX_TABLE_CELLS, "arrays": _MAX_ARRAYS}
        self.most = dict(self.left)

    def _spend(self, what: str, amount: int) -> None:
        self.left[what] -= amount
        if self.left[what] < 0:
            raise InputError(f"{self.path}: holds more than {self.most[what]:,} {what}")

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(body, self.left["unpacked bytes"] + 1)
                self._spend("unpacked bytes", len(unpacked))
                if not stream.eof:
                    raise ValueError
                kind, body = next(self._elements(memoryview(unpacked)))
            yield self._array(kind, body, 0)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            start, after = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind >> 16:  # up to four bytes share eight with their type and size
                kind, size, start, after = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            if start + size > min(after, len(data)):
                raise ValueError
            yield kind, data[start : start + size]
            at = after

    def _numbers(self, kind: int, body: memoryview) -> Array:
        numbers = np.frombuffer(body, self.order + _NUMBERS[kind])
        self._spend("numbers", numbers.size)
        return numbers

    def _counts(self, kind: int, body: memoryview) -> list[int]:
        counts = self._numbers(kind, body)
        if counts.dtype.kind == "f" or len(counts) > 32 or (counts < 0).any():
            raise ValueError
        return list(map(int, counts))

    def _array(self, kind: int, body: memoryview, depth: int) -> tuple[str, Any]:
        self._spend("arrays", 1)
        if kind != _MATRIX or depth > MAX_NESTING:
            raise ValueError
        if not body:
            return "", np.zeros((0, 0))
        parts = self._elements(body)
        flags = self._counts(*next(parts))[0]
        form = flags & 0xFF
        if form not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return "", _OTHER
        shape, name = self._counts(*next(parts)), str(next(parts)[1], "latin-1")
        if math.prod(shape) == 0:
            return name, np.zeros((0, 0)) if form != _CHAR else ""
        if form == _CELL:
            return name, [self._array(*part, depth + 1)[1] for part in parts]
        if form == _STRUCT and math.prod(shape) == 1:
            width, names = self._counts(*next(parts))[0], str(next(parts)[1], "latin-1")
            fields = (names[at : at + width].partition("\0")[0] for at in range(0, len(names), width or 1))
            return name, {f: self._array(*part, depth + 1)[1] for f, part in zip(fields, parts, strict=True)}
        if form == _CHAR:
            return name, self._text(*next(parts), rows=shape[0])
        if form in _NUMERIC and len(shape) == 2 and not flags & _COMPLEX:
            with np.errstate(all="ignore"):
                return name, self._numbers(*next(parts)).reshape(shape, order="F").astype(float)
        return name, _OTHER

    def _text(self, kind: int, body: memoryview, rows: int) -> str | list[str]:
        codec = _TEXTS[kind]
        ending = {"<": "-le", ">": "-be"}[self.order] if codec in ("utf-16", "utf-32") else ""
        text = str(body, codec + ending, "replace")
        self._spend("arrays", rows - 1)
        return text if rows == 1 else [text[row::rows] for row in range(rows)]
