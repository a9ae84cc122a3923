"""What the devices of a restoration can do, as a convex program in which each node may be fed or dark."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from acnet.algorithms.grid.network import Network
from acnet.algorithms.grid.scope import Skeleton
from acnet.case.case import Case
from acnet.case.devices import Load
from acnet.case.plan import Plan
from acnet.case.record import Array, series
from acnet.objectives import UNSERVED, in_energy_unit
from acnet.solvers.affine import Affine
from acnet.solvers.draft import Draft
from acnet.solvers.program import Program

_SUPPLY_TOLERANCE = 1e-6  # of the demand, as in the check


@dataclass(frozen=True)
class Devices:
    """Each Affine is a function of the program's columns."""

    program: Program
    net: Network  # with the demand of each fed node that no decision changes
    fed: Affine  # by node
    given: Affine  # what is injected beyond that demand: by period, by MW and Mvar, and by node
    squared: Affine  # the squared voltages of the sources, and those that devices depend on
    squared_at: Array  # the period of each, and its node
    unserved: Affine
    excused: Affine  # the number of devices that are excused from their duties
    set_points: Callable[[Array], Plan] | None = None  # at a point; None if there is nothing to dispatch


def as_set(case: Case, shape: Skeleton) -> Devices:
    """For a bare feeder, where only the sources have a choice. It needs no Pyomo."""
    net, draft = Network(case), Draft(Program.over(*np.zeros((3, 0))))
    fed = draft.columns(1.0 * (np.arange(net.size) < net.sources), 1.0, integer=True)
    period, part, source = np.indices((net.periods, 2, net.sources)).reshape(3, -1)
    slack = _SUPPLY_TOLERANCE * np.abs(net.demand).sum((0, 1))[period]
    low, high = net.supply[2 * part, source, period], net.supply[2 * part + 1, source, period]
    supplied = draft.columns(low - slack, high + slack)
    given = supplied.summed((2 * period + part) * net.size + source, 2 * net.periods * net.size)
    at = np.array([period, source])[:, part == 0]
    squared = fed[at[1]].times(net.source_vm[at[1], at[0]] ** 2)
    worth = np.zeros(net.size)
    for load in case.of(Load):
        mwh = case.period_h * np.maximum(series(load.p_mw, case.periods), 0.0).sum()
        worth[shape.node[load.bus]] += in_energy_unit(case, load.priority * mwh)
    unserved = (-fed + 1.0).times(worth).summed()
    return Devices(draft.program(unserved), net, fed, given, squared, at, unserved, unserved.times(0.0))


def dispatchable(case: Case, shape: Skeleton, tick: Callable[[], None]) -> Devices:
    """From the devices' own model, over all periods."""
    from acnet.algorithms.radial.split import DeviceModel  # it loads Pyomo
    from acnet.formulations.derive import formulate
    from acnet.formulations.soc import Soc
    from acnet.solvers.compile import compile_model

    assert case.grid
    net, model = _with_every_tap(case, shape), DeviceModel([case], tick, shared_switching=False)
    scenario, node, periods = model.scenarios[0], shape.node, case.periods
    system, sources = scenario.system, [source.bus for source in case.grid.sources]
    at_sources = {bus: [system.voltages[bus, t] for t in range(periods)] for bus in sources}
    system.relations += system.voltages.values()
    model.minimize(0.0)
    written, one_bus = formulate(model, Soc), {k: bus for bus, k in node.items()}
    injections = [
        (system.total(amounts), (2 * t + part) * net.size + node[bus])
        for part, table in enumerate((system.p_mw, system.q_mvar))
        for (bus, t), amounts in table.items()
        if bus in node  # a device that nothing can feed is idle
    ]
    voltages = {(bus, t): voltage for (bus, t), voltage in system.voltages.items() if bus in node}
    asked = [
        [system.energized.get((one_bus[k], 0), 1) for k in range(net.size)],
        [amount for amount, _ in injections],
        [voltage.w for voltage in voltages.values()],
        [UNSERVED.expression(system)],
        [system.total(system.excused)],
    ]
    compiled = compile_model(model.pyomo, tick, [output for some in asked for output in some])
    rows = np.split(np.arange(len(compiled.outputs)), np.cumsum([len(some) for some in asked[:-1]]))
    fed, given, squared, unserved, excused = (compiled.outputs[some] for some in rows)
    given = given.summed(np.array([row for _, row in injections], int), 2 * periods * net.size)
    # What a node injects in proportion to its being fed is a demand that no decision changes.
    own = fed[np.arange(len(given)) % net.size]
    fixed = given.matrix.multiply(own.matrix).sum(axis=1) + given.offset * own.offset
    demand = np.repeat(net.demand, periods, axis=2)
    demand[0] -= (np.array([1, 1j]) @ fixed.reshape(periods, 2, -1)).T
    at = np.array([(t, node[bus]) for bus, t in voltages]).T

    def set_points(x: Array) -> Plan:
        compiled.load(x[: compiled.program.width])
        vm = {
            bus: {"vm_pu": np.array(list(map(written.magnitude, each)))} for bus, each in at_sources.items()
        }
        return scenario.plan(written.magnitude) | {"bus": vm}

    net = net.loaded(demand, net.source_vm, np.full(periods, 1 / periods), None)
    program, given = compiled.program.convex_part(), given - own.times(fixed)
    return Devices(program, net, fed, given, squared, at, unserved, excused, set_points)


def _with_every_tap(case: Case, shape: Skeleton) -> Network:
    """The grid alone. A tap changer with a switch has an edge for each position too."""

    def read(**changes: object) -> Network:
        bundles = [[b.model_copy(update=changes) if b.taps else b for b in some] for some in shape.bundles]
        return Network(case, replace(shape, bundles=bundles))

    net, whole = read(switchable=False), read(taps=())
    branch = net.branch_of_edge
    net.switchable, net.stands_closed, net.stub = (
        whole.switchable[branch],
        whole.stands_closed[branch],
        whole.stub[branch],
    )
    return net
