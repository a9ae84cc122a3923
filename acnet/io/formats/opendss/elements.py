"""The commands that add a case's own devices, lines and sources to the engine's circuit.

A name reaches a script only through `quote`, `new_name` or `comment`, so none can become a command.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from acnet.case.devices import Load, OnBus, Shunt
from acnet.case.grid import Branch, Bus, Source
from acnet.case.legs import in_delta, leg_kv, legs_of
from acnet.case.phases import complex_matrix
from acnet.case.record import Array, Id
from acnet.io.formats.opendss.words import Word

_NO_BAND = (0.01, 100.0)
_LEAST_OHM = 1e-7  # the engine inverts every impedance


class Added(NamedTuple):
    """An element that is set to these multiples of what a device draws. A generator's are negative."""

    path: str
    definition: str
    p_share: float
    q_share: float
    p_property: str
    has_exponents: bool
    leg: int | None  # the one that it stands for, if it has not all of the device's


def comment(text: str) -> str:
    return "! " + "".join(letter if letter.isprintable() else " " for letter in text)


def quote(text: str) -> str:
    """A name from the user's script, as one word."""
    plain = "".join(letter if letter.isprintable() else "_" for letter in text)
    if all(end in plain for end in "\"')]}"):
        plain = plain.replace('"', "_")
    return str(Word("", plain))


def new_name(number: int, name: Id) -> str:
    return f"acnet_{number}_{re.sub(r'[^A-Za-z0-9_]+', '_', str(name))[:40]}"


def _at(bus: Id, nodes: Iterable[int]) -> str:
    return quote(".".join([str(bus).replace(".", "_"), *map(str, nodes)]))


def device_elements(device: OnBus, bus: Bus, name: str, drawn_kva: Array, by_leg: bool) -> Iterator[Added]:
    """A load for a load or a shunt, and a generator for any other. Only a PV system holds its current.

    With `by_leg`, each leg has elements of its own.
    """
    legs, kv = legs_of(device, bus), leg_kv(device, bus)
    low, high = device.band_pu or _NO_BAND
    if by_leg := by_leg or len(legs) > 3:
        places = [f"phases=1 conn=wye bus1={_at(bus.id, leg)} kv={kv:.15g}" for leg in legs]
    elif len(legs) == 3 and in_delta(device, bus):
        places = [f"phases=3 conn=delta bus1={_at(bus.id, (leg[0] for leg in legs))} kv={kv:.15g}"]
    else:  # one leg between phases is a wye too, whose neutral is the second
        nodes, rated = [*(leg[0] for leg in legs), legs[0][1]], kv * math.sqrt(3 if len(legs) > 1 else 1)
        places = [f"phases={len(legs)} conn=wye bus1={_at(bus.id, nodes)} kv={rated:.15g}"]
    kind, sign = ("load", 1) if isinstance(device, Load | Shunt) else ("generator", -1)
    rating, p_scale, p_property = 2 * float(np.abs(drawn_kva).max()), 1.0, "kw"
    size = f" kva={rating!r}" * (kind == "generator")
    if device.limits_current and drawn_kva.real.max() <= 0:
        kind, sign, p_scale, p_property = "pvsystem", -1, 1 / rating, "irradiance"
        size = f" kva={rating!r} pmpp={rating!r} kvarmax={rating!r} %cutin=0 %cutout=0 limitcurrent=yes"
    parts = [(leg, place, *model) for leg, place in enumerate(places) for model in _models(device)]
    for k, (leg, place, model, p_share, q_share) in enumerate(parts, start=1):
        path = f"{kind}.{name}" + f"_{k}" * (len(parts) > 1)
        definition = f"new {path} {place} {model} vminpu={low:.15g} vmaxpu={high:.15g}{size}"
        share = sign / len(places)
        shares = share * p_share * p_scale, share * q_share
        yield Added(path, definition, *shares, p_property, "model=4" in model, leg if by_leg else None)


def _models(device: OnBus) -> list[tuple[str, float, float]]:
    """The engine's models that together follow the voltage as the device does, each with its shares."""
    if isinstance(device, Shunt):
        return [("model=2", 1.0, 1.0)]
    if not isinstance(device, Load):
        return [("model=1", 1.0, 1.0)]
    floor, own = f"vlowpu={device.impedance_below_pu:.15g}", vars(device)
    zipv = []
    for part in "pq":
        z, i = own[f"const_z_{part}_share"], own[f"const_i_{part}_share"]
        zipv += [z, i, 1 - z - i]
    by_shares = f"model=8 zipv=[{' '.join(f'{share:.15g}' for share in zipv)} 0] {floor}"
    exponents = (
        f"model=4 cvrwatts={device.p_exponent or 0:.15g} cvrvars={device.q_exponent or 0:.15g} {floor}"
    )
    p_shared, q_shared = float(any(zipv[:2])), float(any(zipv[3:5]))
    if not (device.p_exponent or device.q_exponent):
        return [(by_shares if p_shared or q_shared else f"model=1 {floor}", 1.0, 1.0)]
    return [(exponents, 1 - p_shared, 1 - q_shared)] + [(by_shares, p_shared, q_shared)] * any(
        (p_shared, q_shared)
    )


def line_element(branch: Branch, path: str, frequency_hz: float) -> str | None:
    """Nothing, if no line of the engine has the branch's circuit."""
    own = branch.conductors
    if not (own and own.in_series):
        return None
    count, z = len(own.from_nodes), own.impedance
    half = own.admittance[:count, :count].imag
    if not (np.allclose(z, z.T) and np.allclose(own.admittance, 1j * np.kron(np.eye(2), half), atol=1e-9)):
        return None
    z = z + _LEAST_OHM * np.diag(np.abs(z.diagonal()) < _LEAST_OHM)
    nanofarads = 2e9 * half / (2 * math.pi * frequency_hz)
    ends = f"bus1={_at(branch.from_bus, own.from_nodes)} bus2={_at(branch.to_bus, own.to_nodes)}"
    matrices = f"rmatrix={_triangle(z.real)} xmatrix={_triangle(z.imag)} cmatrix={_triangle(nanofarads)}"
    return f"new {path} phases={count} {ends} length=1 basefreq={frequency_hz:g} {matrices}"


def _triangle(matrix: Array) -> str:
    rows = (" ".join(f"{value:z.15g}" for value in row[: k + 1]) for k, row in enumerate(matrix))
    return f"[{' | '.join(rows)}]"


def source_element(source: Source, bus: Bus, path: str, frequency_hz: float) -> str | None:
    """Nothing, if it has two phases, or its phases differ in their impedance."""
    count, z = len(bus.phases), complex_matrix(source.r_ohm, source.x_ohm, len(bus.phases))
    own, mutual = z[0, 0], z[0, -1] * (count > 1)
    if count == 2 or not np.allclose(z, mutual + (own - mutual) * np.eye(count)):
        return None
    ohms = (complex(own - mutual or _LEAST_OHM), complex(own + 2 * mutual or _LEAST_OHM))
    sequences = " ".join(f"z{k}=[{z.real:.15g} {z.imag:.15g}]" for k, z in zip((1, 0), ohms, strict=True))
    kv, angle = (bus.vn_kv or 0.0) * math.sqrt(count / 3), source.va_degree - 120 * (bus.phases[0] - 1)
    voltage = f"basekv={kv:.15g} pu={source.vm_pu:.15g} angle={angle:.15g} frequency={frequency_hz:g}"
    return f"new {path} phases={count} bus1={_at(bus.id, bus.phases)} {voltage} {sequences}"
