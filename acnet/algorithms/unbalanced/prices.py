"""Prices at a plan of the phase search, from the devices' program and the tangents of the power flows."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from acnet.algorithms.unbalanced.expansion import Expansion
from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.algorithms.unbalanced.split import Split
from acnet.case.record import Array
from acnet.formulations.prices import PriceReader
from acnet.solvers.affine import Affine, stack

_NEAR = 1e-4  # of a limit's size


def read_prices(split: Split, x: Array, points: Sequence[Point], seconds: float) -> PriceReader | None:
    compiled, x = split.compiled, split.whole(x)
    reader, program = PriceReader(split.model, compiled, x), compiled.program
    parts = [_tangents(point, *split.terminals(t), x) for t, point in enumerate(points)]
    rows = stack(*(own for own, _ in parts))
    is_limit = np.concatenate([np.arange(len(own)) >= len(points[0].outputs) for own, _ in parts])
    size = np.maximum(rows.size(), 1e-12)
    found = reader.read(
        program.with_rows(rows.times(1 / size), np.where(is_limit, -np.inf, 0.0), 0.0), seconds
    )
    if found is None:
        return None
    multipliers = compiled.objective_scale * found.rows[len(program.rows) :] / size
    each = np.split(multipliers, np.cumsum([len(own) for own, _ in parts])[:-1])
    for t, (point, own, (_, near)) in enumerate(zip(points, each, parts, strict=True)):
        on_outputs, on_limits, on_ratings = np.split(own, len(point.outputs) + np.array([0, len(near)]))
        limits = np.bincount(near, on_limits, len(point.excess()))
        _add_nodal(reader, point, Weights(on_outputs, 0 * point.decisions, limits), t)
        _add_limits(reader, point, limits, on_ratings, t)
    return reader


def _tangents(point: Point, decisions: Affine, outputs: Affine, x: Array) -> tuple[Affine, Array]:
    """Rows for the outputs, the limits that are near and the ratings; and which limits those are."""
    snapshot, near = point.snapshot, np.flatnonzero(point.excess() > -_NEAR)
    powers, of_ratings = (
        point.decisions[snapshot.rated],
        np.zeros((len(snapshot.ratings), len(point.decisions))),
    )
    of_ratings[np.arange(len(of_ratings)), snapshot.rated] = powers / snapshot.ratings**2
    slopes = np.vstack([point.gradients, point.excess_gradients[near], of_ratings])
    slopes[:, : len(snapshot.steps)] = 0.0  # taps and banks are held
    values = outputs(x), point.excess()[near], (((powers / snapshot.ratings) ** 2).sum(axis=0) - 1) / 2
    rows = Affine(sparse.csr_array(slopes), np.concatenate(values)).of(decisions - decisions(x))
    return rows - stack(outputs, rows[np.arange(len(outputs), len(rows))].times(0.0)), near


def _add_nodal(reader: PriceReader, point: Point, weights: Weights, t: int) -> None:
    """A load across a limited voltage takes a current from one node to the other."""
    wiring = point.feeder.wiring
    worth = np.append(Expansion(point, weights).of_node_currents(), 0.0)
    voltage, prices = np.append(point.state[: len(wiring.nodes)], 0.0), {}
    for limit in (limit for limit in point.feeder.limits.names if limit.kind == "voltage"):
        one, other = (wiring.column(limit.element, node) for node in limit.nodes)
        price = np.conj((worth[one] - worth[other]) / (voltage[one] - voltage[other]))
        prices[limit.element, limit.nodes[0]] = complex(price) / wiring.base_mva
    reader.by_phase(prices, t)


def _add_limits(reader: PriceReader, point: Point, limits: Array, on_ratings: Array, t: int) -> None:
    """Each weight is the gain for easing its limit by the limit's own size."""
    feeder, wiring, snapshot = point.feeder, point.feeder.wiring, point.snapshot
    for row in np.flatnonzero(limits > 0).tolist():
        lower, k = divmod(row, len(feeder.limits.names))
        limit, gain = (
            feeder.limits.names[k],
            limits[row] / (feeder.limits.low if lower else feeder.limits.high)[k],
        )
        if limit.kind == "voltage":
            reader.limit(f"bus {limit.element}", "min_vm_pu" if lower else "max_vm_pu", t + 1, gain, "pu")
        elif limit.kind == "unbalance":
            positive = abs((feeder.limits.against[[k]] @ point.state)[0])
            reader.limit(
                f"bus {limit.element}", "max_unbalance_percent", t + 1, gain * positive**2 / 100, "percent"
            )
        elif limit.kind == "current":
            reader.limit(f"branch {limit.element}", "max_current", t + 1, gain / (3 * wiring.base_mva), "MVA")
        else:
            own = next(branch.conductors for branch in wiring.grid.branches if branch.id == limit.element)
            assert own and own.max_neutral_a
            reader.limit(
                f"branch {limit.element}", "max_neutral_a", t + 1, limits[row] / own.max_neutral_a, "A"
            )
    for decision, rating, gain in zip(snapshot.rated[0], snapshot.ratings, on_ratings, strict=True):
        if len(legs := feeder.free[snapshot.per_unit[decision] != 0]):
            device = feeder.legs.devices[feeder.legs.device[legs[0]]]
            reader.limit(device.label, "max_s_mva", t + 1, gain / rating, "MVA")
