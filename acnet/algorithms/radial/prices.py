"""Prices at a plan of the radial search, from the devices' program and the tangents of the power flows."""

import numpy as np

from acnet.algorithms.grid.scope import radial_grid
from acnet.algorithms.radial.flows import Flows, Quantities
from acnet.algorithms.radial.split import Split
from acnet.algorithms.radial.state import ANGLE, CURRENT, PER_RATED
from acnet.algorithms.radial.study import Schedule
from acnet.case.record import Array
from acnet.formulations.prices import PriceReader

_NEAR = 1e-4  # of a limit's size


def read_prices(split: Split, schedule: Schedule, point: Array, seconds: float) -> PriceReader | None:
    study, (compiled, terminals, x) = split.study, split.unreduced(point)
    flows, reader = Flows(study, schedule, terminals(x)), PriceReader(split.model, compiled, x)
    terms = Quantities.of(np.hstack([study.used, flows.values[:, study.outputs :] > -_NEAR]))
    rows, is_limit = flows.rows(terms).of(terminals), terms.quantity >= study.outputs
    operations = np.isin(
        [id(variable) for variable in compiled.variables], [id(v) for v in split.model.counts]
    )
    size = np.maximum(rows.size(), 1e-12)
    program = compiled.program.fixing(operations, x[operations])
    program = program.with_rows(rows.times(1 / size), np.where(is_limit, -np.inf, 0.0), 0.0)
    if (found := reader.read(program, seconds)) is None:
        return None
    weights = compiled.objective_scale * found.rows[len(compiled.program.rows) :] / size
    terms, case = Quantities(terms.snapshot, terms.quantity, weights), reader.case
    grid, prices = radial_grid(case), flows.by_demand(terms) / case.period_h
    assert grid and case.grid
    node = grid.shape.node
    buses = [bus for bus in case.grid.buses if bus.id in node]
    for bus in buses:
        reader.nodal["bus"][bus.id] = {
            "price_per_mwh": prices[node[bus.id]].real,
            "price_per_mvarh": prices[node[bus.id]].imag,
        }
    binding, net = terms[is_limit & (weights > 0)], study.net
    for t, number, gain in zip(
        binding.snapshot.tolist(),
        (binding.quantity - study.outputs).tolist(),
        flows.by_limit(binding).tolist(),
        strict=True,
    ):
        if number < 2 * net.size:  # the lower voltage limits come first, and then the upper ones
            high, at = divmod(number, net.size)
            joined = [bus for bus in buses if node[bus.id] == at]
            bus = min(joined, key=lambda bus: bus.max_vm_pu if high else -bus.min_vm_pu)
            if bus.min_vm_pu < bus.max_vm_pu:
                reader.limit(f"bus {bus.id}", "max_vm_pu" if high else "min_vm_pu", t + 1, gain, "pu")
            continue
        row, which = divmod(number - 2 * net.size, PER_RATED)
        (branch, direction), end = net.rated[row], which % 2
        if which >= ANGLE:
            reader.angle(branch, ("min", "max")[::direction][end], t + 1, gain)
        else:  # a current is rated at each end, and apparent power once for both
            side = ("from", "to")[::direction][end] if which >= CURRENT else None
            reader.rating(branch, side, t + 1, gain)
    return reader
