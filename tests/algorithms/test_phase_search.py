"""The search of an unbalanced grid at one topology, against enumeration and sampling with the check."""

from itertools import product

import numpy as np
import pytest
from opendss_engine import public_feeder
from unbalanced_cases import feeder

import acnet
from acnet.algorithms import strategy
from acnet.algorithms.problem import Problem
from acnet.algorithms.unbalanced.certificate import certify
from acnet.algorithms.unbalanced.enclosure import whole_region
from acnet.algorithms.unbalanced.expansion import Expansion
from acnet.algorithms.unbalanced.point import Point, Weights
from acnet.algorithms.unbalanced.split import Split
from acnet.case.devices import Battery, ExternalGrid, Generator, Load, Market
from acnet.options import Options
from acnet.studies.study import start
from acnet.verify import check


@pytest.fixture(autouse=True)
def alone(monkeypatch):
    monkeypatch.setattr(strategy, "STRATEGY", [strategy.PHASE_SEARCH, strategy.PHASE_BRANCHING])


def limited(case, branch=(), **bus):
    buses = tuple(one.replace(**bus) for one in case.grid.buses)
    branches = tuple(one.replace(**dict(branch)) if one.id == "l2" else one for one in case.grid.branches)
    return case.replace(grid=case.grid.replace(buses=buses, branches=branches))


def with_market(case, **prices):
    others = (device for device in case.devices if not isinstance(device, ExternalGrid))
    return case.replace(devices=(Market(name="market", bus=0, **prices), *others))


def snapshot_of(case):
    return Split(Problem.of(start("solve", case, Options()))).snapshots[0]


def random_weights(snapshot, rng):
    count = 2 * len(snapshot.feeder.limits.high)
    on_limits = rng.uniform(0, 0.05, count) * (rng.random(count) < 0.1)
    on_limits[count // 2 :] *= snapshot.feeder.limits.low > 0
    return Weights(rng.normal(0, [1, 0.2, 0.05]), rng.normal(0, 0.01, len(snapshot.low)), on_limits)


def lagrangian(point, weights):
    on = np.flatnonzero(weights.limits)
    return point.value(weights) + weights.limits[on] @ point.excess()[on]


@pytest.mark.parametrize("seed", range(4))
def test_the_expansion_has_the_derivatives_of_the_power_flow(seed):
    case = feeder(seed, inverters=2, taps=range(-2, 3), banks=1, band=None)
    snapshot = snapshot_of(limited(case, {"max_i_to_pu": 2.0}, max_unbalance_percent=3))
    rng = np.random.default_rng(seed)
    weights, centre = random_weights(snapshot, rng), rng.uniform(snapshot.low, snapshot.high)
    move = 1e-3 * rng.normal(size=len(centre)) * (snapshot.high - snapshot.low)
    expansion = Expansion(Point(snapshot, centre), weights)
    up, down = (lagrangian(Point(snapshot, centre + side * move), weights) for side in (1, -1))
    assert (up - down) / 2 == pytest.approx(expansion.gradient @ move, rel=1e-4)
    assert (up + down) / 2 - expansion.value == pytest.approx(move @ expansion.hessian() @ move, rel=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_no_state_is_below_a_certificate_or_outside_what_it_keeps(seed):
    """The weights are of either sign, and the point is no optimum."""
    rng = np.random.default_rng(seed)
    case = feeder(seed, inverters=3, taps=range(-3, 4) if seed % 2 else (), banks=seed % 3)
    snapshot = snapshot_of(limited(case, {"max_i_to_pu": 2.5}, min_vm_pu=0.94, max_unbalance_percent=4))
    weights, states = random_weights(snapshot, rng), []
    for _ in range(150):
        decisions = snapshot.low + (snapshot.high - snapshot.low) * rng.beta(0.3, 0.3, len(snapshot.low))
        decisions[: len(snapshot.steps)] = [rng.choice(own.values) for own in snapshot.steps]
        states += [point] if (point := Point(snapshot, decisions)).solved and not point.violation else []
    values = np.array([lagrangian(point, weights) for point in states])
    cutoff = np.quantile(values, 0.1)
    for centre in (states[0], states[int(np.argmin(values))]):
        floor = certify(centre, weights, whole_region(snapshot)[0], cutoff, np.inf)
        assert values.min() - 2 * np.ptp(values) < floor.bound <= values.min()
        for point in (point for point, value in zip(states, values, strict=True) if value < cutoff):
            assert np.all((floor.low - 1e-9 <= point.decisions) & (point.decisions <= floor.high + 1e-9))
            assert np.all(np.abs(point.u - floor.region.voltage) <= floor.region.voltage_radius + 1e-9)
            assert np.all(
                (floor.region.least - 1e-9 <= abs(point.u)) & (abs(point.u) <= floor.region.most + 1e-9)
            )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("objective", ["loss", "cost"])
def test_taps_and_banks_equal_an_enumeration(seed, objective):
    positions = (-3, 0, 1)
    case = limited(feeder(seed, taps=positions, banks=1, band=None), min_vm_pu=0.96, max_vm_pu=1.04)
    case, values = with_market(case, buy_price_per_mwh=50), []
    for *taps, step in product(positions, positions, positions, range(3)):
        plan = {"branch": {f"reg{k + 1}": {"tap_position": tap} for k, tap in enumerate(taps)}}
        if not (verdict := check(case, plan | {"shunt": {"bank0": {"step": step}}}, balance=True)).violations:
            values.append(verdict.cost if objective == "cost" else 1e3 * verdict.loss_mw[0])
    result = acnet.solve(case, objective=objective, gap=1e-6)
    assert result.status == "optimal" and result.verified
    assert result.objective == pytest.approx(min(values), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_day_with_a_battery_and_a_unit_to_commit_equals_the_whole_models(seed):
    battery = Battery(name="store", bus=3, max_e_mwh=0.4, max_charge_mw=0.2, max_discharge_mw=0.2,
                      max_s_mva=0.22, min_q_mvar=-0.2, max_q_mvar=0.2, initial_e_mwh=0.1,
                      charge_efficiency=0.9)  # fmt: skip
    unit = Generator(name="engine", bus=2, phases=(1,), min_p_mw=0.1, max_p_mw=0.3, committable=True,
                     cost={"per_h": 4, "per_mwh": 45})  # fmt: skip
    case = feeder(seed, 6, inverters=2, periods=3, band=None, devices=(battery, unit))
    case = with_market(case, buy_price_per_mwh=(30, 90, 56))
    result = acnet.solve(case, gap=1e-4)
    assert result.status == "optimal" and result.verified
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strategy, "STRATEGY", strategy.GENERAL_SEARCH)
        whole = acnet.solve(case, solver="bonmin-wheel", bound=False)
    assert result.bound <= whole.objective + 1e-6 and result.objective == pytest.approx(
        whole.objective, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_box_that_the_limits_narrow_to_one_side_of_its_point_keeps_every_state(seed):
    case = feeder(seed, 5, inverters=1, taps=(-4, 0, 4), banks=1, band=None)
    snapshot = snapshot_of(limited(case, min_vm_pu=1.0, max_vm_pu=1.045))
    weights = Weights(
        np.array([0.0, -1.0, 0.0]), 0 * snapshot.low, np.zeros(2 * len(snapshot.feeder.limits.high))
    )
    count = len(snapshot.steps)
    corners = product(
        *(own.values for own in snapshot.steps),
        *zip(snapshot.low[count:], snapshot.high[count:], strict=True),
    )
    states = [point for corner in corners if not (point := Point(snapshot, np.array(corner))).violation]
    values = sorted(point.value(weights) for point in states)
    cutoff = values[len(values) // 4] + 1e-9
    for end in (snapshot.low, snapshot.high):
        floor = certify(Point(snapshot, end), weights, whole_region(snapshot)[0], cutoff, np.inf)
        assert floor.bound <= values[0]
        for point in (point for point in states if point.value(weights) < cutoff):
            assert np.all((floor.low - 1e-9 <= point.decisions) & (point.decisions <= floor.high + 1e-9))


def test_a_voltage_limit_that_binds_is_kept_and_proven():
    case = feeder(2, inverters=5)
    free = acnet.solve(case)
    lowest = free.tables["node"].service_vm_pu.min()
    result = acnet.solve(limited(case, min_vm_pu=lowest + 0.002))
    assert result.status == "optimal" and result.verified and result.objective > 1.001 * free.objective
    assert result.tables["node"].service_vm_pu.min() == pytest.approx(lowest + 0.002, abs=2e-5)


def test_limits_that_no_taps_or_inverters_can_keep_are_proven_so():
    case = limited(feeder(2, inverters=2, taps=range(-2, 3)), min_vm_pu=1.01, max_vm_pu=1.025)
    problem = Problem.of(start("solve", case, Options()))
    assert strategy.solve(problem).infeasible


def test_a_delta_inverter_with_no_band_is_named_in_the_result():
    case = feeder(1, inverters=1)
    inverter = case.devices[-1].replace(bus=3, phases=(), connection="delta")
    result = acnet.solve(case.replace(devices=(*case.devices[:-1], inverter)))
    assert result.status == "optimal" and any("pv0" in note and "collapse" in note for note in result.notes)
    assert not any("collapse" in note for note in acnet.solve(case).notes)


@pytest.mark.thorough
def test_the_taps_of_ieee_13_equal_the_engines_best_of_all_settings():
    import dss

    master, best = public_feeder("ieee13"), (np.inf, ())
    result = acnet.solve(master, set={"grid.taps": True})
    solver = dss.DSS.NewContext()
    solver.AllowChangeDir = False
    solver.Text.Command = f'redirect "{master}"'
    solver.Text.Command = "set controlmode=off tolerance=1e-9 maxiterations=100"
    circuit = solver.ActiveCircuit
    for taps in product(range(-16, 17), repeat=3):
        for k, tap in enumerate(taps):
            circuit.Transformers.Name, circuit.Transformers.Wdg = f"reg{k + 1}", 2
            circuit.Transformers.Tap = 1 + 0.00625 * tap
        circuit.Solution.Solve()
        vm = np.array(circuit.AllBusVmagPu)
        best = min(best, (circuit.Losses[0] / 1e3, taps)) if vm.min() >= 0.9 and vm.max() <= 1.1 else best
    assert result.status == "optimal" and result.objective == pytest.approx(best[0], rel=1e-6)
    assert tuple(result.tables["branch"].tap_position.dropna()) == best[1]


def test_prices_are_what_a_little_more_load_or_room_changes():
    case = with_market(feeder(2, inverters=5, band=None), buy_price_per_mwh=50)
    lowest = acnet.solve(case).tables["node"].service_vm_pu.min() + 0.012

    def cost(floor=lowest, rating=1.0, **load):
        more = [Load(name="more", bus=3, phases=(2,), **{"p_mw": 0.0, **load})]
        own = [
            one.replace(max_s_mva=rating * one.max_s_mva) if one.kind == "pv" else one for one in case.devices
        ]
        return acnet.solve(
            limited(case.replace(devices=(*own, *more)), min_vm_pu=floor), gap=1e-7, bound=False
        )

    result, step = cost(), 1e-5
    node, limits = result.tables["node"].set_index("node").loc["3.2"], result.tables["shadow_prices"]
    assert node.price_per_mwh == pytest.approx((cost(p_mw=step).cost - result.cost) / step, rel=2e-3)
    assert node.price_per_mvarh == pytest.approx((cost(q_mvar=step).cost - result.cost) / step, rel=2e-2)
    by_voltage = limits[limits.limit == "min_vm_pu"].shadow_price.sum()
    assert by_voltage == pytest.approx((cost(floor=lowest + step).cost - result.cost) / step, rel=1e-2)
    ratings = {one.label: one.max_s_mva for one in case.devices if one.kind == "pv"}
    rated = limits[limits.limit == "max_s_mva"]
    by_ratings = (rated.shadow_price * rated.element.map(ratings)).sum()
    assert by_ratings == pytest.approx((result.cost - cost(rating=1 + step).cost) / step, rel=1e-2)
    assert by_voltage > 0 and by_ratings > 0 and {stage.solver for stage in result.stages} == {"phase search"}
