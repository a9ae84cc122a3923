"""The unit and the money that a column's heading gives, wherever and however it writes them."""

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from acnet.io.parsing.text import snake
from acnet.io.parsing.units import ALIASES, UnitOfMeasure, split, stated

_CURRENCIES = {"$": "$", "usd": "$", "€": "EUR", "eur": "EUR", "euro": "EUR", "£": "GBP", "gbp": "GBP"}
_CURRENCIES |= {
    code: code.upper() for code in ("chf", "dkk", "nok", "sek", "pln", "czk", "aud", "cad", "jpy")
}
_CENTS = (
    r"cts?|cents?|eurocents?|pence|rp|rappen|[øöo]re|snt|sentti?ä?|centimes?|c[eé]ntimos?|centesimi|groszy"
)
_MONEY = "|".join(map(re.escape, _CURRENCIES))
_PRICE = re.compile(
    r"(?i)price|preis|prix|precio|preço|prezzo|prijs|pris|hinta|cost|kosten|tarif|spot|(?<![a-z])rate|lmp"
)
_POWER = r"[kKMG](?:W[hH]?|VA[rR]?|var)"
_START, _END = r"(?<![^\W_])", r"(?![^\W_])"  # of a word, which an underscore ends too
_TIMES = {"1000": 1e3, "000": 1e3, "10^3": 1e3, "thousand": 1e3, "thousands": 1e3, "tsd": 1e3}
_TIMES |= {"1000000": 1e6, "10^6": 1e6, "million": 1e6, "millions": 1e6, "mio": 1e6}
# Other ways to write a unit, each with its usual spelling.
_RESPELT = (
    (rf"(?i){_START}(?:(k)ilo|(m)ega|(g)iga)?watts?(?:[ _-]?(h)ours?|stunden?(?P<de>))?{_END}", None),
    (
        rf"(?i){_START}(?:(?:cts?|cents?|c)[ .]?(€|\$|eur|usd)|(€|\$|eur|usd)[ -]?(?:cts?|cents?|c))(?= ?/)",
        r"\1\2 ct",
    ),
    (rf"(?i)(?:(?<=[€$£])|{_START}({_MONEY}|{_CENTS})[ _-]?)[ _]?([kmg]wh){_END}", r"\1/\2"),
)


class Heading(NamedTuple):
    """The unit that a column's heading gives, wherever it stands."""

    words: str = ""  # such as per_mwh
    seen: str = ""  # as it is written, also if it is not understood
    cents: bool = False
    currency: str = ""
    times: float = 1.0  # as in (1000 W)
    unread: str = ""  # a number or a money before the unit, that is not understood


@lru_cache(maxsize=1024)
def _respelt(heading: str) -> str:
    """LoadKW is Load KW, Kilowatt is kW, c€/kWh is € ct/kWh, and price_eur_kwh is price_eur/kwh."""
    text = unicodedata.normalize("NFKC", heading[:300].replace("10³", "10^3").replace("10⁶", "10^6"))
    joined = re.fullmatch(rf"(.*[a-z\d])({_POWER})|(.*[A-Z])(k(?:Wh?|VA[rR]?))", text)
    if joined := joined or re.fullmatch(r"(?i)(.*[a-z]{4})([km]wh?|gwh)", text):
        stem, unit = filter(None, joined.groups())
        stem = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=per$)", " ", stem)
        per = _PRICE.search(stem) and unit[-1] in "hH" and not stem.casefold().endswith(" per")
        text = f"{stem}{'/' if per else ' '}{unit}"
    if _PRICE.search(text):  # elsewhere, p is a power
        text = re.sub(rf"{_START}[cp](?:[ _]per[ _]|[ _]|/)(?=(?i:[km]wh){_END})", "ct/", text)
    for pattern, spelling in _RESPELT:
        text = re.sub(pattern, spelling or _watts, text)
    return text


def _watts(found: re.Match[str]) -> str:
    prefix = found[1] or found[2] or found[3] or ""
    return f"{prefix}W{'h' * (bool(found[4]) or found['de'] is not None)}"


def in_heading(heading: str) -> Heading:
    """A unit in brackets comes first, then one that ends the name, then one inside it."""
    heading = _respelt(heading)
    brackets = re.findall(r"[\[(]([^\[\]()]+)[\])]", heading)
    money = (_CURRENCIES.get(word) for word in re.findall(r"[$€£]|[^\W_]+", heading.casefold()))
    currency, name = next(filter(None, money), ""), snake(heading)
    cents = bool(re.search(rf"(^|_)({_CENTS})(_per_|$)", name) or re.search(r"([\[(]\s*[cp]|¢)\s*/", heading))
    said = Heading("", "", cents, currency, 1.0, _unknown_money(heading))
    for text in reversed(brackets):
        counted = re.fullmatch(r"(?i)(?:in |[x×*] ?)?([\d^.,' ]+|[a-z]{3,}\.? (?:of )?)([^\d].*)", text)
        if counted and (words := unit_words(counted[2]) or "w" * (counted[2] == "W")):
            figure = re.sub(r"[.,' ]|of $", "", counted[1]).casefold()
            if figure in _TIMES and not counted[1].startswith("0."):
                return said._replace(words=words, seen=text, times=_TIMES[figure])
            if figure[:1].isdigit():
                said = said._replace(unread=counted[1].strip())
        elif words := unit_words(text):
            return said._replace(words=words, seen=text)
    parts = name.split("_")
    for end in range(len(parts), 1, -1):
        # One letter may be a label, as in load_a, and inside a name only power and energy are clear.
        words = "_".join(split("_".join(ALIASES.get(part, part) for part in parts[:end]))[1])
        if len(words) > 1 and (end == len(parts) or re.search(r"[kmg](wh?|var?)$", words)):
            return said._replace(words=words, seen=words)
    like_unit = r"(?i)/|°|wh?$|^[a-z]$|^(hp|ps)$|btu|joule|cal$|therms?$|thousand|million|^[x×*'] ?\d|^10+$"
    odd = [text for text in brackets if re.search(like_unit, text) and "|" not in text]
    return said._replace(seen=odd[-1] if odd else "")


def _unknown_money(heading: str) -> str:
    """What a price is counted in, if it is no money that is known, as zł in zł/kWh and k€ in k€/MWh."""
    found = re.search(r"(?i)[\[( _]([^\s\[(_/]{1,6}) ?/ ?[kmg]wh", heading)
    word = found[1].casefold().rstrip(".") if found else ""
    priced = _PRICE.search(heading) or "(" in heading or "[" in heading
    known = word in _CURRENCIES or is_cent(word) or _PRICE.search(word) or unit_words(word)
    return found[1] if found and priced and not known else ""


def as_unit_of(heading: str, field: str, hours: float) -> UnitOfMeasure | None:
    """The unit that a heading states, as a unit of the field. ValueError if it ends in one that is none."""
    text, said = _respelt(heading), in_heading(heading)
    name = snake(text)
    ending = split(name)[1]
    priced = said.currency or said.cents or _PRICE.search(text)
    if len(ending) == 2 and re.fullmatch(r"[^\[(/]+/ ?\w+", text) and not priced:
        with suppress(ValueError):  # Load/MW is a load in MW
            if own := stated(f"x_{ending[1]}", field, hours):
                return own
    try:
        own = stated(name, field, hours) if ending or not said.words else None
        return own or (stated(f"x_{said.words}", field, hours) if said.words else None)
    except ValueError:
        if len("".join(ending)) > 1:
            raise
        return None


def unit_words(text: str) -> str:
    """A text that is only a unit, without its money: EUR/MWh is per_mwh. Anything else gives ""."""
    words = [ALIASES.get(word, word) for word in snake(_respelt(text)).split("_")]
    while "per" in words[1:3] and (words[0] in _CURRENCIES or is_cent(words[0])):
        words = words[1:]
    watt = words == ["w"] and text.casefold().startswith("watt")
    return (
        "_".join(words)
        if split("_".join(["x", *words]))[0] == "x" and (len("".join(words)) > 1 or watt)
        else ""
    )


def is_money(text: str) -> bool:
    return text.casefold().strip("[]() ") in _CURRENCIES


def same_currency(first: str, second: str) -> bool:
    return _CURRENCIES.get(first.casefold(), first) == _CURRENCIES.get(second.casefold(), second)


def is_cent(currency: str) -> bool:
    return bool(re.fullmatch(f"{_CENTS}|c|p|¢", currency.casefold()))
