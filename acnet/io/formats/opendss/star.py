"""A transformer of three windings on three buses, as three of two windings that meet at a star point."""

import math

import numpy as np

from acnet.case.record import Array
from acnet.io.formats.opendss.circuit import Element

KV = 1.0  # the star point's nominal voltage, which is ours to choose
_LEAST_PU = 1e-7  # a winding's share of the leakage may be 0, which no admittance can stand for


def windings(transformer: Element) -> list[Array] | None:
    """For each, the admittance between its terminals and then the star point's phases.

    There is none, unless the three together have the admittance that the engine gives the whole.
    """
    if transformer.kind != "transformer" or len(transformer.ends) != 3:
        return None
    high_low, high_third, low_third = np.array(transformer.numbers("xscarray")) / 100
    reactance = (high_low + high_third + low_third) / 2 - np.array([low_third, high_third, high_low])
    z = np.array([float(winding["%r"]) / 100 for winding in transformer.windings]) + 1j * reactance
    va = 1000 * float(transformer.windings[0]["kva"]) / transformer.phases
    # Between the windings, in per unit, with the star point eliminated.
    pairs = -np.array([[0, z[2], z[1]], [z[2], 0, z[0]], [z[1], z[0], 0]]) / (z @ np.roll(z, 1))
    pairs -= np.diag(pairs.sum(axis=1))
    size, phases = len(transformer.ends[0]), np.eye(transformer.phases)
    own = np.kron(np.eye(3), np.ones((size, size))) > 0
    for turn in (1, -1):  # a delta leads or lags
        coils = [_coils(transformer, k, turn) for k in range(3)]
        leakage = va * np.block([[pairs[i, j] * coils[i].T @ coils[j] for j in range(3)] for i in range(3)])
        # What is left belongs to single windings: the magnetizing current, and impedances to the ground.
        rest = transformer.admittance - leakage
        if (np.abs(rest[~own]) <= 1e-9 * np.abs(leakage[~own]).max()).all():
            break
    else:
        return None
    found = []
    for k, coil in enumerate(coils):
        across = np.hstack([coil, -phases * math.sqrt(3) / (1000 * KV)])
        y = va / (z[k] if abs(z[k]) > _LEAST_PU else 1j * _LEAST_PU) * across.T @ across
        y[:size, :size] += rest[k * size : (k + 1) * size, k * size : (k + 1) * size]
        found.append(y)
    return found


def _coils(transformer: Element, winding: int, turn: int) -> Array:
    """From the volts at a winding's terminals, the voltage across each of its coils in per unit."""
    own, count = transformer.windings[winding], transformer.phases
    delta = own["conn"] == "delta" and count > 1
    volts = 1000 * float(own["kv"]) * float(own["tap"]) / (1 if delta or count == 1 else math.sqrt(3))
    terminals, phases = np.eye(count + 1), np.arange(count)
    return np.asarray(terminals[phases] - terminals[(phases + turn) % 3 if delta else [-1] * count]) / volts
