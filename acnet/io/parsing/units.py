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
# A standard cubic foot is measured at 60 °F, and the case's m³ at 0 °C. Both are at one atmosphere.
M3_PER_MMSCF = 1e6 * 0.3048**3 * 273.15 / ((60 + 459.67) / 1.8)
# The units that only gas has. Each is a size, times the gas's density to some power.
_OF_GAS = {
    "m3": {"scf": (M3_PER_MMSCF / 1e6, 0), "mmscf": (M3_PER_MMSCF, 0), "kg": (1.0, -1), "t": (1e3, -1)},
    "m6": {"mmscf2": (M3_PER_MMSCF**2, 0), "kg2": (1.0, -2)},
}
# The scales of temperature, each with the kelvin in one degree, and its zero in °C.
_SCALES = {
    **dict.fromkeys(("c", "degc", "celsius"), (1.0, 0.0)),
    **dict.fromkeys(("k", "kelvin"), (1.0, -273.15)),
    **dict.fromkeys(("f", "degf", "fahrenheit"), (1 / 1.8, -32 / 1.8)),
}
_SHORT = {"mmscf_per_day": "mmscfd", "scf_per_day": "scfd", "scf_per_h": "scfh"}
_WORDS = {*_FAMILIES}.union(*_FAMILIES.values(), *_OF_GAS.values())
_WORDS |= {"pu", "percent", "barg", "psig", "us", *_OF_GAS, *_SHORT.values()}

# Lists of pairs have no unit in their name. With _kw, these members of each pair are in kW.
_PAIRS = {"region": (0, 1), "points": (0,), "curve": (1,)}
ALIASES = {f"{unit}{mark}": unit for unit in ("kw", "mw", "gw") for mark in ("e", "el", "th", "p")}
_SHARES = ("share", "efficiency", "loss_per_h", "error", "error_of", "std", "within", "probability", "scale")


class UnitOfMeasure(NamedTuple):
    """A value in this unit, times `size` plus `offset`, is in the field's own unit."""

    name: str = ""
    size: float = 1.0
    offset: float = 0.0
    members: tuple[int, ...] = ()  # of each pair, where only some have the unit
    density: int = 0  # the power of the gas's density that `size` lacks, as for a flow in kg/s

    def at_density(self, kg_per_m3: float) -> "UnitOfMeasure":
        return self._replace(size=self.size * kg_per_m3**self.density, density=0)

    def __call__(self, value: float) -> float:
        # 9 / 1000 is the float that 0.009 reads as, but 9 * 0.001 is not.
        return (value / (1 / self.size) if self.size < 1 else value * self.size) + self.offset


SAME = UnitOfMeasure()
A_PERIOD = " a period"  # ends the name of an amount in each period


@cache
def spellings(field: str, of_gas: bool = False) -> dict[str, UnitOfMeasure]:
    """The keys that can stand for a field, its own name first. Gas is also measured by mass and in scf."""
    if field in _PAIRS:
        kilo = UnitOfMeasure("kw", 1e-3, members=_PAIRS[field])
        return {field: SAME, f"{field}_mw": SAME, f"{field}_kw": kilo}
    if is_share(field):  # loss_per_h compounds, so it has no spelling by the day
        return {field: SAME, f"{field}_percent": UnitOfMeasure("percent", 0.01)} | _percent(field)
    if field.endswith(("temperature_k", "temperature_c")):
        zero = _SCALES[field[-1]][1]
        return {field: UnitOfMeasure(field[-1])} | {
            field[:-1] + name: UnitOfMeasure(name, size, offset - zero)
            for name, (size, offset) in _SCALES.items()
        }
    stem, words = split(field)
    options = [_options(word, k > 0 and words[k - 1] == "per", of_gas) for k, word in enumerate(words)]
    units = [
        UnitOfMeasure("_".join(names), math.prod(sizes), density=sum(powers))
        for names, sizes, powers in (zip(*parts, strict=True) for parts in product(*options) if parts)
        if not ("kg" in words and sum(powers))  # a density is not given by mass
    ] or [SAME]
    for long, short in _SHORT.items():
        units += [u._replace(name=u.name.replace(long, short, 1)) for u in units if u.name.startswith(long)]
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
    units = {unit.name: unit for unit in spellings(field, of_gas=True).values() if unit.name}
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
        return units[rate]._replace(name=f"{words[0]}{A_PERIOD}", size=units[rate].size / hours)
    # One letter may be a label, as in load_a.
    if words and words != ["pu"] and words != ["percent"] and len("".join(words)) > 1:
        raise ValueError(f"column {column} is in {'_'.join(words)}, which is no unit of {field}")
    return None


def is_only_of_gas(unit: UnitOfMeasure) -> bool:
    return bool(unit.density) or "scf" in unit.name


def _options(word: str, divides: bool, of_gas: bool) -> list[tuple[str, float, int]]:
    """Each unit that can stand for a word, with its size and its power of the density."""
    sizes = {name: (size, 0) for name, size in {word: 1.0, **_FAMILIES.get(word, {})}.items()}
    sizes |= _OF_GAS.get(word, {}) if of_gas else {}
    return [
        (name, *((1 / size, -power) if divides else (size, power))) for name, (size, power) in sizes.items()
    ]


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
