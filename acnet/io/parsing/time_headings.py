"""What a column's heading says about time: which part of it, and whether the start or the end."""

import re
from functools import lru_cache

from acnet.io.parsing.text import snake
from acnet.io.parsing.timestamps import ZONES

_NOUNS = {
    "year": "year yr yyyy jahr año ano anno année annee jaar",
    "month": "month mon mo monat mes mês mois mese maand",
    "day": "day days dy dd tag dia día jour giorno dag",
    "yearday": "doy",
    "date": "date dt datum fecha data",
    "hour": "hour hours hr hrs h he stunde stunden hora horas ora heure heures uur",
    "minute": "minute minutes min mins minuten minuto minutos",
    "second": "second seconds sec secs sekunde sekunden",
    "count": "period step interval t sp tp isp ptu mtu slot block quarter qh half periodo período periode "
    "intervall intervalo viertelstunde viertel zeitschritt kwartier pte cuarto",
    "time": "time timestamp stamp snapshot elapsed zeit uhrzeit zeitstempel zeitpunkt "
    "hhmm tiempo temps tempo tijd epoch unix",
}
_PART = {word: part for part, words in _NOUNS.items() for word in words.split()}
_UNITS = {"s": "second", "ms": "millisecond", "d": "day"}  # too short to stand alone
_ENDS = {"end", "ending", "ends", "ende", "bis", "to", "until", "stop", "fin", "he"}
_ENDS |= {
    "ended",
    "till",
    "finish",
    "fine",
    "fim",
    "hasta",
    "eind",
    "einde",
    "slut",
    "slutt",
    "loppu",
    "koniec",
}
_STARTS = {"start", "starting", "starts", "begin", "beginning", "from", "von", "anfang", "beginn", "inicio"}
_STARTS |= {"inizio", "início", "debut", "début", "desde", "alku", "początek"}
_COMPOUND = re.compile(
    r"(\w*?(?:periode|intervall|zeit|zeitraum|stunde|liefer|mess|block|uur))(?:ung)?(?:s|n)?"
    r"(ende|beginn|anfang|start|einde)"
    r"|(end|eind|slutt?|loppu|start|begin)(zeit\w*|datum|tijd\w*|tid|tidspunkt|dato|aika)"
)
_QUALIFIERS = {
    *(
        "delivery",
        "settlement",
        "trading",
        "trade",
        "dispatch",
        "market",
        "operating",
        "oper",
        "opr",
        "local",
    ),
    *(
        "sim",
        "simulation",
        "since",
        "midnight",
        "in",
        "per",
        "the",
        "no",
        "nr",
        "num",
        "number",
        "id",
        "index",
    ),
    *("ept", "cpt", "mpt", "ppt", "lst", "hkt", "sgt", "kst", "prevailing"),
    *ZONES,
    *_ENDS,
    *_STARTS,
}
_LONG = sorted((word for word in {*_PART, *_QUALIFIERS} if len(word) > 2 or word == "id"), key=len)
_RUN_TOGETHER = re.compile("|".join(reversed(_LONG)))
# A format such as (hh:mm), a range such as (1-24), an offset from UTC, or the length of an interval.
_DETAIL = re.compile(r"(?i)[\[(]([ymdhs/.: -]{4,}|[01] ?- ?\d+)[\])]|(?<=utc|gmt) ?[+-][\d:]+|\d+min")
PLACE = re.compile(r"Etc/GMT[+-]\d\d?|(?!Dat|Time/)[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")
_ZONE = re.compile(r"[\[(]([A-Z]{1,3}T|(?i:eastern|central|mountain|pacific)[\w ]*)[\])]")
# They may stand beside a time, and name no zone.
_PLAIN = {
    "of",
    "de",
    "di",
    "lt",
    "lokal",
    "lokalzeit",
    "ortszeit",
    "locale",
    "iso",
    "am",
    "pm",
    "last",
    "dst",
}


@lru_cache(maxsize=4096)
def words(heading: str) -> tuple[str, ...]:
    """HourEnding, hour_ending and HOURENDING have the same words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", heading[:200])
    found: list[str] = []
    for word in snake(spaced).split("_"):
        if compound := _COMPOUND.fullmatch(word):
            found += filter(None, compound.groups())
            continue
        parts = _RUN_TOGETHER.findall(word)
        found += parts if "".join(parts) == word else [word]
    return tuple(found)


def part_of_time(heading: str) -> str | None:
    """The part that a heading names, if it names nothing else: `Time (min)` is minute, `Min load` none."""
    said = words(_ZONE.sub("", _DETAIL.sub("", _without_place(heading.replace("−", "-")))))
    if "of" in said:
        said, whole = said[: said.index("of")], said[-1]
        if said == ("day",) and whole != "month":
            return "yearday" if whole == "year" else None
        if _PART.get(whole) not in ("year", "month", "day", "hour") or {*said} <= _ENDS | _STARTS:
            return None
    if "hours" in said and {*said} & {"operating", "market", "trading", "delivery"}:  # a duration
        return None
    said = tuple(word for word in said if word in _PART or word not in _QUALIFIERS)
    parts = {_PART.get(word) or (_UNITS.get(word) if k else None) for k, word in enumerate(said)}
    if {"quarter", "half"} & {*said} and parts == {"count", "hour"}:
        return "count"
    if "date" in parts and len(parts) > 1:
        return "time" if parts <= {"date", "time", "hour"} else None
    parts = parts - {"time", "count"} or parts - {"time"} or parts
    return parts.pop() if len(parts) == 1 else None


def _without_place(heading: str) -> str:
    return PLACE.sub(lambda found: found[0] if is_known(found[0]) else "", heading)


def is_known(text: str) -> bool:
    """Whether all its words are usual in the heading of a time, or spell a format such as dd/mm/yyyy."""
    known = (_PART, _QUALIFIERS, _PLAIN)
    return all(
        any(word in some for some in known) or re.fullmatch(r"[ymdhsjt\d]+|a{2,4}|\d+min", word)
        for word in words(text)
    )


def is_abbreviated(heading: str) -> bool:
    """T_min may be a time in minutes or the least temperature, and SP a period or a set point."""
    said = {*words(heading)}
    return all(len(word) <= 3 for word in said - {"block", "half"}) and not said & {"opr", "end", *ZONES}


def mentions_time(heading: str) -> bool:
    said = words(heading)
    return any(_PART.get(word) not in (None, "count") or word == "week" for word in said) or said[-1] == "s"


def marks_end(heading: str) -> bool | None:
    """Whether its times are the ends of periods or their starts, if it says so."""
    said = {*words(heading)}
    return False if said & _STARTS else True if said & _ENDS or said & {"tot", "til", "até"} else None


def is_publication(heading: str) -> bool:
    """Whether it says when the figures were made, and not when they hold."""
    return bool(re.search(r"publi|creat|issue|updat|modif|retriev|lastchanged", heading.casefold()))


def day_comes_first(heading: str) -> bool | None:
    found = re.search(r"(dd|tt|jj)[-/.]mm|(?<![y][-/.])mm[-/.]dd", heading.casefold())
    return bool(found[1]) if found else None
