"""Where a table lies among its file's rows: below titles, a header and a row of units, and above footers."""

import re
from collections import Counter
from collections.abc import Collection
from datetime import date, time, timedelta
from itertools import pairwise, takewhile, zip_longest
from typing import Any

from acnet.errors import InputError
from acnet.io.parsing import heading_units
from acnet.io.parsing.text import shown, snake, squeeze
from acnet.io.parsing.values import Failed, Origin, Row, blank

TOP = 40  # the header is among this many rows
NUMBER = re.compile(r"[-+−(]?[$€£]?[\d.,]*\d([eE][-+]?\d+)?\)?( ?%)?")

_TIME = re.compile(r"\d+:\d\d|\d+[-/.]\w+[-/.]\d\d")
_YEARS = re.compile(r"(19|20)\d\d\.?")
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt):?"
    r"|\(?(total:? )?[\d,.]+ (lines|rows?|records|entries|zeilen)( [a-z]+)?\)?\.?"
    r"|(total|number of) (lines|rows|records):?( [\d,.]+)?|(row|record) count:?( [\d,.]+)?"
    r"|\W*(eof|ftr|end of (file|report|data|table))\W*",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|peak|count)\b.{0,20}",
    re.IGNORECASE,
)
_REMARK = re.compile(r"[^\W\d][^:]{0,40}:( |$)|[*†©]|\(c\) |\(?\d\) |\[\d\] |https?://|[-=_]{3}")
_UNIT_LIKE = re.compile(r"[\[(].+[\])]|[^\s/]{1,6}(/[^\s/]{1,6}){1,2}|°.?|[AVWKhsm]|p\.u\.?|hz|Hz")
_UNIT_NAMES = dict.fromkeys(("hour", "hours", "hr", "hrs"), "h") | {"days": "day", "degrees": "degree"}
_UNIT_NAMES |= {"°": "degree", "minutes": "min", "p.u.": "pu", "p.u": "pu"}


def numeric(cell: object) -> bool:
    """Whether a cell is a figure, or stands where one was meant."""
    if isinstance(cell, Failed) or not isinstance(cell, str):
        return True
    return len(cell) < 40 and bool(NUMBER.fullmatch(cell))


def is_total(text: str) -> bool:
    """Whether it labels a row of sums or means, or counts the rows."""
    return bool(_TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text))


def filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def is_time(cell: object) -> bool:
    if isinstance(cell, Failed):
        return cell.timed
    return isinstance(cell, date | time | timedelta) or (isinstance(cell, str) and bool(_TIME.match(cell)))


def has_periods(known: Collection[str]) -> bool:
    """Whether a table with such headings is a profile or a plan, whose other columns the user names."""
    return "time" in known


def frame(
    rows: list[Row], known: Collection[str], origin: Origin, notes: list[str]
) -> tuple[int, list[str], list[Row]]:
    """The header's line, the headings, and the rows of data. `known` headings help to find the header."""
    if not rows:
        raise InputError(f"{origin.name}: is empty")
    start = _header_index(rows, known)
    line, first = rows[start]
    if failed := [f"{origin.at(line)}: {cell.cause}" for cell in first if isinstance(cell, Failed)]:
        raise InputError(*failed[:20])
    if all(numeric(cell) for cell in first if cell != ""):
        raise InputError(f"{origin.at(line)}: the table needs a header that names its columns")
    above = [
        at
        for at, cells in rows[:start]
        if filled(cells) >= filled(first) > 2 and any(map(numeric, filter(None, cells)))
        if not has_periods(known) or filled(cells) == filled(first)
    ]
    if above:
        raise InputError(f"{origin.at(above[0])}: there is data above the header in {origin.word} {line}")
    body = [row for row in rows[start + 1 :] if row[1] != first and not _is_comment(row[1])]
    header = _header(rows[start - 1][1] if start else [], first, body, known)
    if body and is_units(body):
        if all(map(blank, body[0][1])):
            notes.append(f"{origin.at(body[0][0])} holds only dashes, and was taken as a row of units.")
        stated = body.pop(0)[1] + [""] * len(header)
        header = [_with_unit(heading, unit, known) for heading, unit in zip(header, stated, strict=False)]
    if footer := _footer(body, filled(header)):
        lines = f"{footer[0][0]} to {footer[-1][0]} were" if footer[1:] else f"{footer[0][0]} was"
        place = f"{origin.name}, {origin.word}{'s' * (len(footer) > 1)} {lines}"
        notes.append(f"{place} left out as a footer: {shown(_first(footer[0][1]))}.")
    return line, header, body[: len(body) - len(footer)]


def _first(cells: list[Any]) -> Any:
    return next(cell for cell in cells if cell != "")


def _worded(cells: list[Any]) -> bool:
    return not any(numeric(cell) or is_time(cell) for cell in cells)


def _is_comment(cells: list[Any]) -> bool:
    if not isinstance(cells[0], str) or isinstance(cells[0], Failed):
        return False
    return cells[0][:2] in ("# ", "##") or (cells[0][:1] == "#" and filled(cells) == 1)


def _header_index(rows: list[Row], known: Collection[str]) -> int:
    """The row with the most known headings; failing that, the first that is as wide as the table."""
    top = [cells for _, cells in rows[:TOP]]
    scores = [sum(squeeze(str(cell)) in known for cell in cells if cell != "") for cells in top]
    if max(scores) > 1:
        return scores.index(max(scores))
    plain = [k for k, cells in enumerate(top) if not _is_comment(cells)] or [0]
    # A legend may be longer than the table above it.
    last = max((k for k in plain if not _worded(top[k])), default=plain[-1])
    plain = [k for k in plain if k <= last]
    width = Counter(filled(top[k]) for k in reversed(plain)).most_common(1)[0][0]
    if width == 1 and not any(filled(top[k]) > 1 for k in plain):
        return next((a for a, b in pairwise(plain) if any(map(numeric, top[b]))), plain[0])
    # pandas leaves the heading of its row labels blank.
    unnamed = {a for a, b in pairwise(plain) if top[a][0] == "" and any(map(numeric, top[b][1:]))}
    wide = (k for k in plain if filled(top[k]) >= max(2 - (k in unnamed), width - (top[k][0] == "")))
    first = next(wide, plain[0])
    if not has_periods(known):
        return first
    # A title of two cells is as wide as a table of two columns, but names no time.
    titles = takewhile(lambda k: _worded(top[k]), (k for k in plain if k >= first))
    first = next(
        (k for k in titles if scores[k] and filled(top[k]) >= width and not is_units(rows[k:])), first
    )
    return _past_metadata(top, [k for k in plain if k >= first])


def _past_metadata(top: list[list[Any]], plain: list[int]) -> int:
    """A weather service puts a small table of another width, about the site, above the table of its data."""
    data = [k for k in plain if not _worded(top[k])]
    for k in (k for k in plain if k + 1 in data and k not in data):
        before, after = [filled(top[n]) for n in data if n < k], [filled(top[n]) for n in data if n > k]
        main = len(after) > len(before) or (is_time(top[k + 1][0]) and not is_time(top[data[0]][0]))
        if before and main and filled(top[k]) not in before and set(after) == {filled(top[k])} != {1}:
            return k
    return plain[0]


def _header(above: list[Any], first: list[Any], body: list[Row], known: Collection[str]) -> list[str]:
    """The headings. Where one row cannot name all columns, a row beside it may complete them.

    Merged cells give such a header: "Load" over both "P (kW)" and "Q (kvar)".
    """
    header, used = _headings(first), {k for _, cells in body[:TOP] for k, c in enumerate(cells) if c != ""}

    def names_all(headings: list[str]) -> bool:
        named = [squeeze(heading) for heading in headings if heading]
        unnamed = {k for k in used if not any(headings[k : k + 1])}
        return len(set(named)) == len(named) and not unnamed

    below = body[0][1] if len(body) > 1 else []
    # A first column with no heading is as pandas writes it, unless a known heading stands above it.
    indexed = not (above and squeeze(str(above[0])) in known)
    if names_all([header[0] or "index" * indexed, *header[1:]]):
        return header
    for upper, lower in ((above, first), (first, below)):
        worded = all(filled(row) > 1 and _worded(row) for row in (upper, lower))
        if worded and names_all(joined := _joined(_headings(upper), _headings(lower), known)):
            if lower is below:
                del body[0]
            return joined
    return header


def _headings(cells: list[Any]) -> list[str]:
    return [" ".join(str(cell).split()) for cell in cells]


def _joined(upper: list[str], lower: list[str], known: Collection[str]) -> list[str]:
    headings, group = [], ""
    for over, own in zip_longest(upper, lower, fillvalue=""):
        group = over or group
        if not own:
            headings.append(over)
        elif _is_unit(own) or blank(own):
            headings.append(_with_unit(group, own, known))
        elif squeeze(own) in known or (has_periods(known) and lower.count(own) == 1):
            headings.append(own)
        else:
            headings.append(f"{group} {own}".strip())
    return headings


def _is_unit(word: str) -> bool:
    return bool(heading_units.unit_words(word)) or heading_units.is_money(word)


def is_units(body: list[Row]) -> bool:
    """Whether the first row holds units. One such as A or 1/year counts only above a figure."""
    cells = body[0][1]
    if not _worded(cells):
        return False
    if set(cells) <= {"-", ""} and len(cells) > 1:
        return True
    figures = {k for _, row in body[1:TOP] for k, cell in enumerate(row) if numeric(cell)}
    words = {k: cell for k, cell in enumerate(cells) if not blank(cell)}
    found = [k for k, word in words.items() if _is_unit(word)]
    likely = [k for k in figures & words.keys() if words[k] in _UNIT_NAMES or _UNIT_LIKE.fullmatch(words[k])]
    if likely == [0] and len(cells) > 1:  # such as a bus A among numbered ones
        likely = []
    return 2 * len({*found, *likely}) >= len(words) > 0


def _with_unit(heading: str, unit: str, known: Collection[str]) -> str:
    """A heading that has the unit already stays as it is, unless its money is in cents."""
    unit = unit.strip("[]()")
    unit = _UNIT_NAMES.get(unit.casefold(), unit)
    said = heading_units.in_heading(f"({unit})")
    repeated = snake(heading).endswith(f"_{said.words or snake(unit)}") and not said.cents
    if blank(unit) or not heading or repeated or heading_units.is_money(unit):
        return heading
    # Under a name or a flag, such a row often explains the values.
    explains = re.fullmatch(r"(?i)[01]/[01]|y(es)?/no?|true/false|open/closed|closed/open|text|id|no\.", unit)
    return heading if explains and squeeze(heading) in known else f"{heading} ({unit})"


def _footer(body: list[Row], width: int) -> list[Row]:
    """The last rows, if they are totals, a count of the rows, a legend or a source.

    A row that might be an element, such as a last bus with a long name, is never one of them.
    """
    if not body:
        return []
    top, keys = body[0][1], [_first(cells) for _, cells in body]
    keyed = next((n for n, key in enumerate(keys) if _worded([key])), len(keys))  # by a number or a time

    def belongs(n: int) -> bool:
        first, rest = keys[n], [(k, cell) for k, cell in enumerate(body[n][1]) if cell != ""][1:]
        stands_out, marked = 0 < keyed <= n, bool(_REMARK.match(first))
        timed = stands_out and is_time(keys[0])
        apart = marked or (stands_out and body[keyed][0] > body[keyed - 1][0] + 1)
        prose = marked or (len(first.split()) > 2 and not first[0].isdigit())
        if _TOTAL.fullmatch(first) or (timed and prose):
            return True
        if stands_out and _STATISTIC.fullmatch(first) and (timed or " " not in first):
            return True
        # A sentence with commas in it spills words, and maybe a year, into the columns of figures.
        spilled = all(
            (k >= len(top) or numeric(top[k]))
            and not blank(cell)
            and (not numeric(cell) or (apart and _YEARS.fullmatch(str(cell))))
            for k, cell in rest
        )
        if width == 1:  # where a word may as well stand for a missing value
            return spilled and stands_out and prose and apart
        return spilled and (prose or timed or (stands_out and apart))

    end = len(body)
    while end and _worded([keys[end - 1]]) and belongs(end - 1):
        end -= 1
    return body[end:]
