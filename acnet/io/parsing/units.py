"""Units in names: every way to spell a field such as max_p_mw, and how each converts to it."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import NamedTuple

from acnet.case.gas import ATMOSPHERE_BAR, BAR_PER_PSI
from acnet.errors import hint

# Each unit that the case's fields use, and the size of the others of its family in that unit.
_FAMILIES: dict[str, dict[str, float]] = {
    "mw": {"kw": 1e-3, "w": 1e-6, "gw": 1e3},
    "mvar": {"kvar": 1e-3, "var": 1e-6},
    "mva": {"kva": 1e-3, "va": 1e-6},
    "mwh": {"kwh": 1e-3, "wh": 1e-6, "gwh": 1e3, "gj": 1 / 3.6, "mj": 1 / 3600, "mmbtu": 0.29307107},
    "mw2h": {"kw2h": 1e-6},
    "mw3h": {"kw3h": 1e-9},
    "kv": {"v": 1e-3},
    "ka": {"a": 1e-3, "amp": 1e-3, "amps": 1e-3, "ampere": 1e-3, "amperes": 1e-3},
    "ohm": {"ohms": 1.0, "milliohm": 1e-3},
    "nf": {"uf": 1e3},
    "bar": {"bara": 1.0, "mbar": 1e-3, "kpa": 1e-2, "mpa": 10.0, "psi": BAR_PER_PSI, "psia": BAR_PER_PSI},
    "m3": {"thousand_m3": 1e3, "million_m3": 1e6, "kcf": 28.316846592},
    "h": {"s": 1 / 3600, "min": 1 / 60, "day": 24.0},
    "s": {"min": 60.0, "h": 3600.0, "day": 86400.0},
    "km": {"m": 1e-3, "mi": 1.609344, "ft": 0.0003048},
    "mm": {"m": 1e3, "in": 25.4},
    "m": {"km": 1e3},
    "kg": {"g": 1e-3, "t": 1e3, "lb": 0.45359237},
    "degree": {"deg": 1.0, "rad": 180 / math.pi},
}
_WORDS = {*_FAMILIES, *(name for family in _FAMILIES.values() for name in family)}
_WORDS |= {"pu", "percent", "barg", "psig", "us"}

# Lists of pairs have no unit in their name. With _kw, these members of each pair are in kW.
_PAIRS = {"region": (0, 1), "points": (0,), "curve": (1,)}
ALIASES = {f"{unit}{mark}": unit for unit in ("kw", "mw", "gw") for mark in ("e", "el", "th", "p")}
_SHARES = ("share", "efficiency", "loss_per_h", "error", "error_of", "std", "within", "probability")


class UnitOfMeasure(NamedTuple):
    """A value in this unit, times `size` plus `offset`, is in the field's own unit."""

    name: str = ""
    size: float = 1.0
    offset: float = 0.0
    members: tuple[int, ...] = ()  # of each pair, where only some have the unit

    def __call__(self, value: float) -> float:
        # 9 / 1000 is the float that 0.009 reads as, but 9 * 0.001 is not.
        return (value / (1 / self.size) if self.size < 1 else value * self.size) + self.offset


SAME = UnitOfMeasure()


@cache
def spellings(field: str) -> dict[str, UnitOfMeasure]:
    """The keys that can stand for a field, its own name first."""
    if field in _PAIRS:
        kilo = UnitOfMeasure("kw", 1e-3, members=_PAIRS[field])
        return {field: SAME, f"{field}_mw": SAME, f"{field}_kw": kilo}
    if is_share(field):  # loss_per_h compounds, so it has no spelling by the day
        return {field: SAME, f"{field}_percent": UnitOfMeasure("percent", 0.01)} | _percent(field)
    if field in ("temperature_k", "temperature_c"):
        other, offset = ("c", 273.15) if field.endswith("k") else ("k", -273.15)
        return {field: UnitOfMeasure(field[-1]), field[:-1] + other: UnitOfMeasure(other, 1.0, offset)}
    stem, words = split(field)
    options = [_options(word, k > 0 and words[k - 1] == "per") for k, word in enumerate(words)]
    units = [
        UnitOfMeasure("_".join(n for n, _ in parts), math.prod(s for _, s in parts))
        for parts in product(*options)
    ]
    if words == ["bar"] and "pressure" in stem:  # a difference of pressures has no gauge form
        units += [
            UnitOfMeasure("barg", 1.0, ATMOSPHERE_BAR),
            UnitOfMeasure("psig", BAR_PER_PSI, ATMOSPHERE_BAR),
        ]
    return {"_".join(filter(None, (stem, unit.name))): unit for unit in units}


def split(name: str) -> tuple[str, list[str]]:
    """A name's stem, and the words of the unit that ends it."""
    words = name.split("_")
    start = len(words)
    while start > 1 and words[start - 1] in _WORDS and words[start - 2] == "per":
        start -= 2
    if start > 1 and words[start - 1] in _WORDS:
        start -= 1
    return "_".join(words[:start]), words[start:]


def is_share(field: str) -> bool:
    return field.endswith(_SHARES)


def is_ratio(field: str) -> bool:
    """Whether a field has no unit, so that a spreadsheet may show it in percent."""
    return is_share(field) or split(field)[1] in ([], ["pu"])


def stated(column: str, field: str, hours: float) -> UnitOfMeasure | None:
    """The unit that a column's name states, as a unit of the field. ValueError if it cannot be one."""
    units = {unit.name: unit for unit in spellings(field).values() if unit.name}
    if units.keys() & {"mw", "mvar", "mva"}:  # reactive power is often given as a share of active power
        units |= {u.name: u for power in ("p_mw", "q_mvar", "s_mva") for u in spellings(power).values()}
        units |= {f"{name}h_per_h": unit for name, unit in units.items()}
    if fits := [name for name in units if f"_{column}".endswith(f"_{name}")]:
        best = max(fits, key=len)
        if len(best) >= len("_".join(split(column)[1])):
            return units[best]
    words = split(column)[1]
    rate = f"{words[0][:-1] if words[0].endswith('h') else words[0] + '_per_h'}" if len(words) == 1 else ""
    if hours and rate in units:  # an amount in each period, such as MWh for a power
        return UnitOfMeasure("a period", units[rate].size / hours)
    # One letter may be a label, as in load_a.
    if words and words != ["pu"] and words != ["percent"] and len("".join(words)) > 1:
        raise ValueError(f"column {column} is in {'_'.join(words)}, which is no unit of {field}")
    return None


def _options(word: str, divides: bool) -> list[tuple[str, float]]:
    sizes = {word: 1.0, **_FAMILIES.get(word, {})}
    return [(name, 1 / size if divides else size) for name, size in sizes.items()]


def _percent(field: str) -> dict[str, UnitOfMeasure]:
    name = field.replace("share", "percent").replace("loss_per_h", "loss_percent_per_h")
    return {} if name == field else {name: UnitOfMeasure("percent", 0.01)}


def near_miss(name: str, options: Iterable[str]) -> str:
    """'; did you mean ...?' for a misspelt name. Taking the hint never changes the unit that it gives."""
    options, unit = list(options), split("_".join(ALIASES.get(word, word) for word in name.split("_")))[1]
    stem = "_".join(name.split("_")[: -len(unit) or None])
    if found := hint(name, [option for option in options if split(option)[1] == unit]):
        return found
    # A last word that is no known unit may still be meant as one. With a letter lost or two swapped, it is
    # a slip; with a letter more, as in mohm, it may be another unit.
    head, _, last = name.rpartition("_")
    for option in options if not unit and len(last) > 2 else ():
        letters = Counter(option.removeprefix(f"{head}_"))
        if (
            option.startswith(f"{head}_{last[0]}")
            and Counter(last) <= letters
            and letters.total() <= len(last) + 1
        ):
            return f"; did you mean {option}?"
    stems = (stem, stem if unit else stem.rpartition("_")[0])
    if alike := [option for option in options if split(option)[0] in stems and split(option)[1]]:
        return f"; the unit is part of the name, so give the values as {' or '.join(alike[:2])}"
    return "" if unit else hint(name, options).replace("?", ", and in that unit?")
