"""Whether what a program printed is what a page shows.

The words must be the same. A line of `...` stands for any lines. Two solves of one study may differ by their
gaps, which are 0.1% at most by default, so numbers may differ as `_close` says.
"""

import re

_NUMBER = re.compile(r"(?<![\w.,])([-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)(%| s\b)?")
_ELISION = "..."
_SHARE = 0.002
_PERCENTAGE_POINTS = 0.1
_ROUND_OFF = 1e-5


def matched(shown: str, printed: str) -> str | None:
    """The printed lines that the page shows, with its elisions. None if the two disagree."""
    lines = _match(shown.strip("\n").splitlines(), printed.strip("\n").splitlines())
    return None if lines is None else "".join(f"{line}\n" for line in lines)


def _match(shown: list[str], printed: list[str]) -> list[str] | None:
    if not shown:
        return None if printed else []
    if shown[0].strip() == _ELISION:
        rests = (_match(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
        return next(([shown[0], *rest] for rest in rests if rest is not None), None)
    if printed and _same_line(shown[0], printed[0]) and (rest := _match(shown[1:], printed[1:])) is not None:
        return [printed[0], *rest]
    return None


def _same_line(shown: str, printed: str) -> bool:
    if _NUMBER.sub(r"#\2", shown).split() != _NUMBER.sub(r"#\2", printed).split():
        return False
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True)
    return shown.startswith("Time, s") or all(_close(a, b, unit) for (a, unit), (b, _) in pairs)


def _close(shown: str, printed: str, unit: str) -> bool:
    if unit == " s":  # speed is for the benchmarks to measure
        return True
    expected, found = (float(number.replace(",", "")) for number in (shown, printed))
    decimals = re.fullmatch(r".*\.(\d+)", shown)
    last_digit = 1.001 * 10.0 ** -len(decimals[1]) if decimals else 0.0
    floor = _PERCENTAGE_POINTS if unit == "%" else _ROUND_OFF
    return abs(found - expected) <= max(_SHARE * abs(expected), last_digit, floor)
