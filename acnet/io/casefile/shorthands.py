"""Keys of a device that stand for changes to its fields: `scale`, `power_factor` and an n in `phases`."""

import math
from functools import cache
from typing import Any

import numpy as np

from acnet.case.devices import Device
from acnet.case.phases import without_return
from acnet.case.record import Profile, as_profile
from acnet.io.parsing.reader import Reader, Values
from acnet.io.parsing.schema import Keys, Schema, schema


class Scaled(Keys):
    scale: Profile
    """A factor on a load's demand, on what a wind or PV plant has available, or on a market's prices."""


class Powered(Keys):
    power_factor: float
    """The power factor, in place of `q_mvar`; it is negative if the load is leading."""


def _scaled_fields(kind: type[Device]) -> list[str]:
    if kind.scales:
        return [name for names in kind.scales.values() for name in names]
    keys = schema(kind)
    demands = [name for name in keys.required if keys.shapes[name].form == "profile"]
    return demands if kind.kind.endswith("load") else []


@cache
def keys_of(kind: type[Device]) -> Schema:
    fields = _scaled_fields(kind)
    return schema(kind, *[Scaled] * bool(fields), *[Powered] * ("q_mvar" in fields))


def write_out(reader: Reader, kind: type[Device], row: Values, old: Device | None = None) -> bool:
    """Replace these keys by the fields that they give, starting from `old`. False if one has a fault."""

    def now(name: str) -> Any:
        return row.get(name, getattr(old, name) if old else kind.model_fields[name].default)

    if (factor := row.pop("power_factor", None)) is not None:
        if "q_mvar" in row or not 1e-6 < abs(factor) <= 1:
            reader.fail(f"{row.at('power_factor')}: must be above 0 and at most 1, and replaces q_mvar")
            return False
        row["q_mvar"] = as_profile(np.multiply(now("p_mw"), math.sqrt(1 - factor**2) / factor))
    if phases := row.get("phases"):
        row["phases"] = without_return(phases, now("connection"))
    scale = row.pop("scale", None)
    for name in _scaled_fields(kind) if scale is not None else ():
        if (value := now(name)) is not None:
            row[name] = as_profile(np.multiply(value, scale))
    return True
