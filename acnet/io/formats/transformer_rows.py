"""A transformer of an unbalanced grid, from its rating and its vector group.

Each function raises ValueError with the cause.
"""

import math
import re
from typing import Any, Literal

import numpy as np

from acnet.case.grid import Bus, Tap
from acnet.case.phases import GROUND, PHASES
from acnet.case.record import Array, NonNegative, Positive
from acnet.io.formats.conductors import Winding, three_phase_coils, transformer, two_port
from acnet.io.parsing.phases import letters
from acnet.io.parsing.reader import Values
from acnet.io.parsing.schema import Keys

_GROUP = re.compile(r"(yn|y|d|zn|z)(yn|y|d|zn|z)(1[01]|0?\d)")
_MOST_POSITIONS = 1000
_LEAST = 1e-9  # a rating or an impedance below this counts as 0
_FARTHEST = 0.12  # by which a rated voltage may differ from that of its bus


class TransformerKeys(Keys):
    sn_mva: Positive
    """A transformer's rated power, over all its phases. Its rated currents are its limits, unless it has a
    `max_s_mva` or a `max_i_ka`.
    """
    vector_group: str
    """Its windings and clock number, from-bus first, such as `Dyn11`, `YNyn0` or `Yzn5`; or `split` for a
    centre-tapped secondary. A regulator and a one-phase transformer need none.
    """
    from_kv: Positive
    """Its rated voltage at the from-bus, by default the bus's: between lines if it has three phases, and
    else across the winding.
    """
    to_kv: Positive
    """Likewise at the to-bus. A `split` one needs it, across both halves."""
    vk_percent: Positive
    """Its short-circuit voltage."""
    vkr_percent: NonNegative
    """The resistive part of that, by default 0."""
    vk0_percent: Positive
    """Its zero-sequence impedance, by default `vk_percent`. A `zn` winding needs it, and so does a `yn`
    opposite a winding with neither a neutral nor a delta.
    """
    vkr0_percent: NonNegative
    """The resistive part of that, by default in the proportion of `vkr_percent`."""
    pfe_mw: NonNegative
    """Its iron loss, which is drawn at the to-bus."""
    i0_percent: NonNegative
    """Its no-load current, by default that of the iron loss."""
    tap_step_percent: float
    """By how much each tap position raises the voltage of the tapped winding."""
    tap_position: int
    """The position as the grid stands, by default 0."""
    min_tap: int
    """The lowest position. With `max_tap`, it makes the position a decision."""
    max_tap: int
    """The highest position."""
    tap_side: Literal["from", "to"]
    """The tapped winding, by default `to`."""


def transformer_fields(row: Values, start: Bus, end: Bus, base_mva: float) -> dict[str, Any]:
    """The fields of its Branch: the conductors, the limits and the taps."""
    for key in ("sn_mva", "vk_percent", "from_kv", "to_kv", "vk0_percent", "max_s_mva", "max_i_ka"):
        if row.get(key) is not None and row[key] < _LEAST:
            raise ValueError(f"{key} must be above 0")
    group = "".join(row.get("vector_group", "").casefold().split())
    shared = start.phases if group == "split" else tuple(p for p in start.phases if p in end.phases)
    phases = tuple(node for node in row.get("phases", shared) if node != start.neutral)
    if not phases or not {*phases} <= {*start.phases}:
        raise ValueError(f"it needs phases among those of bus {start.id}, {letters(start.phases)}")
    if group == "split":
        parts = _split_phase(row, phases, start, end)
    elif len(phases) == 3:
        parts = _three_phase(row, group, start, end)
    elif group:
        raise ValueError(f"{row['vector_group']} needs three phases; a one-phase transformer has no group")
    else:
        parts = _one_phase(row, phases, start, end)
    if len(phases) < 3 and (unused := row.keys() & {"vk0_percent", "vkr0_percent"}):
        raise ValueError(f"{min(unused)} needs three phases")
    first, second, coils = parts
    conductors = transformer(
        first, second, coils, row["sn_mva"] / len(first.across), row.get("tap_side", "to")
    )
    limits = {
        "max_i_from_pu": _current_limit(row, first, start, base_mva),
        "max_i_to_pu": _current_limit(row, second, end, base_mva),
    }
    if row.get("max_i_ka") and start.vn_kv != end.vn_kv:
        raise ValueError("it joins two voltages, so max_i_ka is ambiguous; give max_s_mva")
    return {"conductors": conductors, **limits, **_taps(row)}


def _three_phase(row: Values, group: str, start: Bus, end: Bus) -> tuple[Winding, Winding, Array]:
    if not group and start.vn_kv != end.vn_kv:
        raise ValueError("it needs a vector_group, such as Dyn11")
    if not (found := _GROUP.fullmatch(group or "ynyn0")):
        raise ValueError(f"{row['vector_group']} is no vector group; write one such as Dyn11, or split")
    if row.get("phases", PHASES)[:3] != PHASES or end.phases != PHASES:
        raise ValueError("it needs the phases abc at both ends; the clock number turns them")
    kinds, clock = (found[1], found[2]), int(found[3])
    if (odd := sum(kind[0] == "y" for kind in kinds) == 1) != clock % 2:
        raise ValueError(f"the clock number of {row['vector_group']} must be {'odd' if odd else 'even'}")
    windings = [
        Winding.star(_rated_kv(row, key, bus, 1.0), (bus.neutral or GROUND) if "n" in kind else GROUND)
        for key, bus, kind in zip(("from_kv", "to_kv"), (start, end), kinds, strict=True)
    ]
    positive = two_port(1 / _impedance(row), at_to=_magnetizing(row))
    return *windings, three_phase_coils(_zero_sequence(row, kinds, clock), positive, 30 * clock)  # type: ignore[return-value]


def _zero_sequence(row: Values, kinds: tuple[str, str], clock: int) -> Array:
    """It passes between two stars with neutrals. Any other winding with a neutral is a path of its own."""
    neutrals = ["n" in kind for kind in kinds]
    if not any(neutrals):
        if unused := row.keys() & {"vk0_percent", "vkr0_percent"}:
            raise ValueError(f"{min(unused)} has no effect, as no winding has a neutral")
        return two_port(0)
    y = 1 / _impedance(row, zero_sequence=True)
    if kinds == ("yn", "yn"):
        sign = -1 if clock % 4 else 1  # the clock numbers 2, 6 and 10 reverse the coils
        return two_port(y, at_to=_magnetizing(row)) * [[1, sign], [sign, 1]]
    if all(neutrals):
        raise ValueError("a zigzag winding is not modelled beside a second neutral")
    if "vk0_percent" not in row and set(kinds) != {"yn", "d"}:
        raise ValueError(
            f"{row['vector_group']} needs vk0_percent, as seen from the winding with the neutral"
        )
    return two_port(0, y * neutrals[0], (y + _magnetizing(row) * ("d" in kinds)) * neutrals[1])


def _one_phase(row: Values, phases: tuple[int, ...], start: Bus, end: Bus) -> tuple[Winding, Winding, Array]:
    """Its secondary is on the same phases, or else on those that the to-bus has."""
    secondary = phases if {*phases} <= {*end.phases} else end.phases
    if len(secondary) == 3 or ("phases" not in row and len(phases) == 2):
        raise ValueError("give its phases: one for a winding to the neutral, or two for one between them")
    coils = two_port(1 / _impedance(row), at_to=_magnetizing(row))
    return _coil(row, "from_kv", start, phases), _coil(row, "to_kv", end, secondary), coils


def _split_phase(
    row: Values, phases: tuple[int, ...], start: Bus, end: Bus
) -> tuple[Winding, Winding, Array]:
    if len(phases) == 3 or len(end.phases) != 2 or "to_kv" not in row:
        raise ValueError(f"split needs one or two phases, two at bus {end.id}, and to_kv across both halves")
    centre, z = end.neutral or GROUND, _impedance(row)
    half_kv = _rated_kv(row, "to_kv", end, 2 / math.sqrt(3)) / 2
    halves = Winding.of([(end.phases[0], centre), (centre, end.phases[1])], half_kv)
    # The usual shares for interlaced halves: with both loaded alike, the whole has the impedance z.
    arms = 1 / np.array([complex(0.5 * z.real, 0.8 * z.imag), *[complex(z.real, 0.4 * z.imag)] * 2])
    coils = np.diag(arms + [0, _magnetizing(row), 0]) - np.outer(arms, arms) / arms.sum()  # noqa: RUF005
    return _coil(row, "from_kv", start, phases), halves, coils


def _coil(row: Values, key: str, bus: Bus, phases: tuple[int, ...]) -> Winding:
    if len(phases) == 2:
        return Winding.of([(phases[0], phases[1])], _rated_kv(row, key, bus, 1.0))
    return Winding.of([(phases[0], bus.neutral or GROUND)], _rated_kv(row, key, bus, 1 / math.sqrt(3)))


def _rated_kv(row: Values, key: str, bus: Bus, share: float) -> float:
    """`share` is that of the bus's vn_kv which lies across the winding."""
    if not bus.vn_kv or bus.vn_kv < _LEAST:
        raise ValueError(f"it needs a vn_kv above 0 at bus {bus.id}")
    kv = float(row.get(key, share * bus.vn_kv))
    if abs(kv / (share * bus.vn_kv) - 1) > _FARTHEST:
        raise ValueError(
            f"{key} is {kv:g}, but bus {bus.id} puts {share * bus.vn_kv:.4g} kV across that winding; "
            f"a vn_kv of {kv / share:.4g} would fit it"
        )
    return kv


def _impedance(row: Values, zero_sequence: bool = False) -> complex:
    """In per unit of its rating."""
    size, real = row["vk_percent"], row.get("vkr_percent", 0.0)
    if zero_sequence:
        size = row.get("vk0_percent", size)
        real = row.get("vkr0_percent", real * size / row["vk_percent"])
    if not 0 <= real <= size:
        zero = "0" * zero_sequence
        raise ValueError(f"vkr{zero}_percent must lie between 0 and vk{zero}_percent")
    return complex(real, math.sqrt(size**2 - real**2)) / 100


def _magnetizing(row: Values) -> complex:
    real = row.get("pfe_mw", 0.0) / row["sn_mva"]
    size = row["i0_percent"] / 100 if "i0_percent" in row else real
    if not 0 <= real <= size * (1 + 1e-9):
        raise ValueError("pfe_kw must lie between 0 and what i0_percent of its rating allows")
    return complex(real, -math.sqrt(max(size**2 - real**2, 0.0)))


def _current_limit(row: Values, winding: Winding, bus: Bus, base_mva: float) -> float | None:
    assert bus.vn_kv
    if "max_i_ka" in row and "max_s_mva" in row:
        raise ValueError("give max_i_ka or max_s_mva, not both")
    mva = row.get("max_s_mva", row["sn_mva"])
    ka = row.get("max_i_ka", mva and mva / len(winding.across) * winding.across.max())
    return float(ka * math.sqrt(3) * bus.vn_kv / base_mva) if ka else None


def _taps(row: Values) -> dict[str, Any]:
    given = [key for key in ("tap_position", "min_tap", "max_tap", "tap_side") if key in row]
    if not (step := row.get("tap_step_percent", 0.0) / 100):
        if given:
            raise ValueError(f"{given[0]} needs tap_step_percent")
        return {}
    if ("min_tap" in row) != ("max_tap" in row):
        raise ValueError("give both min_tap and max_tap, or neither")
    position = row.get("tap_position", 0)
    low, high = row.get("min_tap", position), row.get("max_tap", position)
    if not low <= position <= high:
        raise ValueError(f"its tap_position {position} is not among the positions {low} to {high}")
    if high - low >= _MOST_POSITIONS or min(low * step, high * step) <= -1:
        raise ValueError(f"it may have {_MOST_POSITIONS} positions, each of which must leave it a voltage")
    taps = tuple(Tap(position=k, ratio=1 + k * step) for k in range(low, high + 1) if low < high)
    return {"ratio": 1 + position * step, "tap_position": position, "taps": taps}
