"""Branches in parallel as one edge, and the settings of their tap changers.

Parallel branches with one phase shift are exactly one ratio, one series impedance and two shunts, even if
their ratios differ. The current that then circles between them is part of the shunts.
"""

from collections.abc import Sequence
from itertools import product
from math import inf, prod
from typing import NamedTuple

import numpy as np

from acnet.case.grid import Branch
from acnet.case.record import Array, Id
from acnet.case.taps import at_position, gangs
from acnet.circuit import Pi
from acnet.graph import components

Settings = dict[int, list[list[Branch]]]  # by bundle: its branches at each setting of their taps


class Joined(NamedTuple):
    """Each branch carries its share of the series current, and has its own shunts."""

    z: complex
    ratio: float
    shares: Array
    shunts: Array  # admittances, by branch and end of the edge


def joined(circuits: Sequence[Pi], directions: Sequence[int]) -> Joined:
    """A branch with the direction -1 runs against the edge, which only a ratio of 1 allows."""
    shunts = np.array([pi.shunts()[::way] for pi, way in zip(circuits, directions, strict=True)], complex)
    if len(circuits) == 1:
        return Joined(circuits[0].z, circuits[0].ratio, np.ones(1), shunts)
    y, ratios = 1 / np.array([pi.z for pi in circuits]), np.array([pi.ratio for pi in circuits])
    # Any ratio would do. This one leaves the least to the shunts.
    ratio = float(np.abs(y).sum() / (np.abs(y) / ratios).sum() if np.ptp(ratios) else ratios[0])
    series = y * ratio / ratios
    circling = np.column_stack([y / ratios * (1 / ratios - 1 / ratio), y * (1 - ratio / ratios)])
    return Joined(complex(1 / series.sum()), ratio, series / series.sum(), shunts + circling)


def act_as_one(parallel: Sequence[Branch], node: dict[Id, int]) -> bool:
    """Whether they can be `joined`."""
    if len(parallel) == 1:
        return True
    circuits = [Pi.of(b) for b in parallel]
    if len({(b.shift_degree, b.kind == "equivalent") for b in parallel}) > 1:
        return False
    if not all(pi.z for pi in circuits) or not sum(1 / pi.z / pi.ratio for pi in circuits):
        return False
    aligned = len({node[b.from_bus] for b in parallel}) == 1
    return aligned or all((pi.ratio, pi.shift) == (1, 0) for pi in circuits)


def tap_settings(bundle: Sequence[Branch], node: dict[Id, int], most: int) -> list[list[Branch]]:
    """The branches at each setting that their gangs and their caps on moves allow.

    There are none if one can be switched, if they do not always act as one, or if taps that are not ganged
    have more than `most` settings together.
    """
    groups = gangs(bundle)
    choices = [sorted(set.intersection(*map(_within_reach, gang))) for gang in groups]
    if bundle[0].switchable or (len(groups) > 1 and prod(map(len, choices)) > most):
        return []
    circuits = {(b.id, tap.position): at_position(b, tap.position) for b in bundle for tap in b.taps}
    settings = []
    for positions in product(*choices):
        at = {b.id: position for gang, position in zip(groups, positions, strict=True) for b in gang}
        settings.append([circuits[b.id, at[b.id]] if b.taps else b for b in bundle])
    return settings if all(act_as_one(setting, node) for setting in settings) else []


def without_split_gangs(settings: Settings, bundles: dict[int, list[Branch]]) -> Settings:
    """A gang may reach over several bundles. If they cannot all move with it, none of them has settings."""
    bundle_of = {b.id: k for k, bundle in bundles.items() for b in bundle}
    groups = gangs(b for bundle in bundles.values() for b in bundle)
    lead = components(((bundle_of[gang[0].id], bundle_of[b.id]) for gang in groups for b in gang), bundles)
    held = {lead[k] for k, own in settings.items() if not own}
    held |= {
        lead[bundle_of[gang[0].id]] for gang in groups if not set.intersection(*map(_within_reach, gang))
    }
    return {k: [] if lead[k] in held else own for k, own in settings.items()}


def _within_reach(branch: Branch) -> set[int]:
    stands, most = branch.tap_position, branch.max_tap_moves
    reach = inf if stands is None or most is None else most
    return {tap.position for tap in branch.taps if abs(tap.position - (stands or 0)) <= reach}
