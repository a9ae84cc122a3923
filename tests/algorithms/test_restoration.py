"""The search by direction of supply, against brute force over the check and against SCIP."""

import itertools

import numpy as np
import pytest
from model_cases import case_of, line, load, market
from radial_cases import by_scip, random_study

import acnet
from acnet.algorithms.grid.scope import skeleton
from acnet.algorithms.restoration.devices import as_set
from acnet.algorithms.restoration.partial import PartialFeeding
from acnet.objectives import UNSERVED, operations
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.job import Job
from acnet.verify import check

RESTORING = acnet.Switching(restoration=True)


def bare_feeder(seed):
    """Each has a ratio, a bank, two fixed branches in parallel, and a limit on its supply."""
    features = [
        ("ratings", "charging"),
        ("voltage limits", "voltage loads", "charging"),
        ("two sources", "voltage limits", "ratings"),
    ]
    case = random_study(seed, features[seed % 3], periods=1 + seed % 2).scaled("load", 2.5)
    changes = {"pv": {"curtailable": False, "min_q_mvar": 0, "max_q_mvar": 0}, "market": {"max_buy_mw": 4.0}}
    devices = [d.replace(**changes.get(d.kind, {})) for d in case.devices if d.kind != "pv" or seed % 4]
    devices.append(acnet.Shunt(name="bank", bus=4, p_mw=0.01, q_mvar=0.5 * (-1) ** seed))
    branches = [b.replace(ratio=1.02) if b.id == seed % 5 else b for b in case.grid.branches]
    branches[3] = branches[3].replace(switchable=False)
    branches.append(branches[3].replace(id="parallel", r_pu=0.2, x_pu=-0.01 if seed % 5 == 4 else 0.1))
    return case.replace(devices=devices, grid=case.grid.replace(branches=branches))


def every_state(case):
    """Each switching that keeps all limits, with its unserved load and its operations."""
    switches = [b.id for b in case.grid.branches if b.switchable]
    for states in itertools.product((0.0, 1.0), repeat=len(switches)):
        rows = {
            name: {"closed": np.full(case.periods, on)} for name, on in zip(switches, states, strict=True)
        }
        if not (verdict := check(case, {"branch": rows}, balance=True)).violations:
            yield verdict.state, UNSERVED.value(case, verdict), operations(case, verdict)


def by_direction_alone(result):
    """Whether it was proven with no search of the whole model, but for the dispatch of one switching."""
    others = [s for s in result.stages if s.model != "polyhedral" and s.solver in ("highs", "scip")]
    return all(s.detail.startswith(("with the switching held", "for the")) for s in others)


@pytest.mark.parametrize("seed", range(6))
def test_every_radial_state_is_a_point_of_the_program_and_the_best_is_found(seed):
    case = bare_feeder(seed)
    restoring, shape = case.replace(switching=RESTORING), skeleton(case)
    model = PartialFeeding(as_set(case, shape), unit=5.0)
    for period in range(case.periods):
        model.keep(period)
    program, states, least = model.draft.program(model.operations), list(every_state(restoring)), {}
    for state, unserved, count in states:
        fed = {node: not np.isnan(state["bus"][bus]["vm_pu"][0]) for bus, node in shape.node.items()}
        ends = zip(model.net.ids, model.net.ends[:, 0], strict=True)
        live = tuple(float(fed[end] and state["branch"][name]["closed"][0]) for name, end in ends)
        least[live] = min(least.get(live, (unserved, count)), (unserved, count))
    is_live = model.draft.full(model.on.summed(np.arange(len(model.on)) // 2, len(model.on) // 2))
    for live, (unserved, count) in least.items():
        held = program.with_rows(is_live, live, live)
        x = gateway.solve(HIGHS, Job(held, np.zeros(program.width), 20)).x
        assert (model.at(x, model.devices.unserved)[0], held.value(x)) == pytest.approx(
            (unserved, count), abs=1e-3
        )
    result = acnet.solve(restoring)
    unserved, count = min((round(unserved, 6), count) for _, unserved, count in states)
    assert (result.status, result.objective) == ("optimal", pytest.approx(unserved, abs=1e-5))
    assert len({action.branch for action in result.actions}) == count


@pytest.mark.parametrize(
    ("features", "periods"),
    [
        (("battery", "turbine", "voltage limits"), 1),
        (("capacitor", "tap", "voltage limits", "charging"), 1),
        (("flexible loads", "ratings"), 1),
        (("supply limit", "battery", "free source"), 2),
        (("dc line", "voltage loads", "two sources", "ratings"), 1),
        (("battery", "turbine", "tap", "voltage limits"), 2),
        (("gas and heat", "ratings"), 1),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else str(value),
)
@pytest.mark.slow
def test_with_devices_it_proves_what_scip_finds_in_the_exact_model(features, periods):
    case = (
        random_study(3, features, periods=periods)
        .scaled("load", 4 if "battery" in features or "flexible loads" in features else 8)
        .replace(switching=RESTORING)
    )
    if periods == 1:  # the tap changer has a switch too
        case = case.replace(
            grid=case.grid.replace(branches=[b.replace(switchable=True) for b in case.grid.branches])
        )
    result, reference = acnet.solve(case), by_scip(case)
    assert (result.status, reference.status) == ("optimal", "optimal")
    assert result.objective == pytest.approx(reference.objective, rel=1e-3) and result.objective > 0
    assert by_direction_alone(result)


def test_a_ring_with_a_generator_does_not_feed_itself_unless_that_forms_an_island():
    """The ratio of the only tie puts the ring far below its least voltage."""
    ring = [
        line(f"{a}{b}", a, b, 0.01, 0.01, switchable=True, closed=a < b) for a, b in ((1, 2), (2, 3), (3, 1))
    ]
    tie = line("tie", 0, 1, 0.01, 0.01, switchable=True, closed=False, ratio=1.3)
    unit = acnet.Generator(name="G", bus=2, min_p_mw=0, max_p_mw=2, min_q_mvar=-1, max_q_mvar=1)
    loads = [load(0.3, name=f"L{k}", bus=k) for k in (1, 2, 3)]
    for forms, unserved in ((False, 900), (True, 0)):
        branches = (line("lost", 0, 1, 0.01, 0.01, switchable=True), *ring, tie)
        case = case_of(market(1), *loads, unit.replace(grid_forming=forms), branches=branches)
        result = acnet.reconfigure(case, outage=["lost"])
        assert (result.status, result.objective) == ("optimal", pytest.approx(unserved, abs=1e-6))
        assert by_direction_alone(result)
