"""The feeder search against brute force, with a power flow of the tests' own."""

import csv
import itertools
import math

import numpy as np
import pytest

from acnet.algorithms.feeder import hierarchy as hierarchy
from acnet.algorithms.feeder import proof as proof
from acnet.algorithms.feeder.exchange import Pool
from acnet.algorithms.feeder.hierarchy import groupings
from acnet.algorithms.feeder.relaxation import Relaxation
from acnet.algorithms.feeder.search import search
from acnet.algorithms.feeder.setting import prepare
from acnet.algorithms.feeder.subtrees import fold
from acnet.algorithms.grid import flow
from acnet.algorithms.grid.chains import Chains
from acnet.algorithms.grid.network import Network
from acnet.algorithms.grid.scope import is_bare_feeder
from acnet.case.case import Case
from acnet.case.devices import ExternalGrid, Load, Pv, Shunt
from acnet.case.grid import Branch, Bus, Grid, Source, Switching
from acnet.case.record import series
from acnet.io.load import load as load_case

FEATURES = (
    "generation",
    "capacitors",
    "charging",
    "transformers",
    "couplers",
    "locks",
    "sources",
    "limits",
    "periods",
    "operations",
    "impedance loads",
    "current loads",
)


def random_case(seed, features, buses=10, ties=3):
    rng = np.random.default_rng(seed)

    def chance(feature, share):
        return feature in features and rng.random() < share

    sources = 2 if "sources" in features else 1
    periods = int(rng.choice([2, 9])) if "periods" in features else 1
    pairs = [(int(rng.integers(max(k - 3, 0), k)), k) for k in range(sources, buses)]
    pairs += [tuple(rng.choice(buses, 2, replace=False).tolist()) for _ in range(ties)]
    branches = []
    for k, pair in enumerate(pairs):
        data = {"r_pu": rng.uniform(0.01, 0.08), "x_pu": rng.uniform(0.005, 0.1)}
        locked = k < buses - sources and chance("locks", 0.3)
        if chance("couplers", 0.2):
            data = {}
        elif chance("transformers", 0.25):
            data |= {"ratio": rng.uniform(0.98, 1.02), "shift_degree": 30.0 * rng.integers(2)}
            data |= {"g_from_pu": 1e-4, "b_from_pu": -1e-3, "kind": rng.choice(["transformer", "equivalent"])}
        if data and chance("charging", 0.8):
            data |= {"b_from_pu": rng.uniform(0, 0.02), "b_to_pu": rng.uniform(0, 0.02)}
            data["opens_at"] = rng.choice(["both", "from", "to"])
        if chance("limits", 0.3):
            data[rng.choice(["max_i_from_pu", "max_i_to_pu"])] = rng.uniform(0.05, 0.4)
        if chance("limits", 0.15):
            data["max_s_mva"] = rng.uniform(0.5, 4)
        if chance("limits", 0.15):
            shift = data.get("shift_degree", 0)
            data |= {"min_angle_degree": shift - 0.3, "max_angle_degree": shift + 0.5}
        a, b = pair[:: rng.choice([1, -1])]
        closed = k < buses - sources or (rng.random() < 0.2)
        branches.append(Branch(id=k, from_bus=a, to_bus=b, closed=closed, switchable=not locked, **data))
        if locked and "r_pu" in data and rng.random() < 0.4:
            branches.append(branches[-1].replace(id=f"twin {k}", r_pu=0.05))
    devices = []
    for bus in range(sources, buses):
        if rng.random() < 0.8:
            profile = rng.uniform(0.1, 0.6) * rng.uniform(0.5, 1, periods)
            shares = {"const_z_p_share": 0.6, "const_z_q_share": 1} if chance("impedance loads", 0.5) else {}
            shares |= {"const_i_p_share": 0.4} if chance("current loads", 0.5) else {}
            p, q = tuple(profile), tuple(profile * rng.uniform(0, 0.7))
            devices.append(Load(name=f"load {bus}", bus=bus, p_mw=p, q_mvar=q, **shares))
        if chance("generation", 0.3):
            output = tuple(rng.uniform(0, 1.8, periods))
            devices.append(Pv(name=f"pv {bus}", bus=bus, available_mw=output, curtailable=False))
        if chance("capacitors", 0.3):
            devices.append(Shunt(name=f"capacitor {bus}", bus=bus, q_mvar=-rng.uniform(0, 1)))
    for bus in range(sources):
        most = rng.uniform(1, 3) if sources > 1 and chance("limits", 0.5) else None
        least = rng.uniform(-1, 1) if chance("limits", 0.3) else None
        devices.append(ExternalGrid(name=f"grid {bus}", bus=bus, min_p_mw=least, max_p_mw=most))
    band = {"min_vm_pu": rng.uniform(0.93, 0.98), "max_vm_pu": 1.021} if "limits" in features else {}
    grid = Grid(
        base_mva=10,
        buses=tuple(Bus(id=bus, **band) for bus in range(buses)),
        branches=tuple(branches),
        sources=tuple(Source(bus=bus, vm_pu=rng.uniform(1, 1.02)) for bus in range(sources)),
    )
    rules = Switching(max_operations=int(rng.integers(1, 5)) if "operations" in features else None)
    return Case(grid=grid, devices=tuple(devices), periods=periods, switching=rules)


def angles_if_radial(grid, closed):
    """Each bus's phase shift from its source, or None unless these branches feed every bus once."""
    closed = [branch for branch in closed if not str(branch.id).startswith("twin")]
    angle = {source.bus: 0.0 for source in grid.sources}
    for _ in grid.buses:
        for branch in closed:
            if branch.from_bus in angle:
                angle.setdefault(branch.to_bus, angle[branch.from_bus] - branch.shift_degree)
            elif branch.to_bus in angle:
                angle[branch.from_bus] = angle[branch.to_bus] + branch.shift_degree
    return angle if len(angle) == len(grid.buses) == len(closed) + len(grid.sources) else None


def admittances(branch, closed):
    """The two-port matrix. A coupler gets a tiny reactance."""
    y = 1 / (complex(branch.r_pu, branch.x_pu) or 1e-7j)
    tap = branch.ratio * np.exp(1j * np.radians(branch.shift_degree))
    near, far = complex(branch.g_from_pu, branch.b_from_pu), complex(branch.g_to_pu, branch.b_to_pu)
    full = np.array([[(y + near) / abs(tap) ** 2, -y / tap.conjugate()], [-y / tap, y + far]])
    if closed or branch.opens_at == "both":
        return full * closed
    live, stub = int(branch.opens_at == "from"), np.zeros((2, 2), complex)
    stub[live, live] = np.linalg.det(full) / full[1 - live, 1 - live]
    return stub


def drawn(case, vm):
    power = np.zeros(vm.shape, complex)
    for load in case.of(Load):
        v = vm[load.bus]
        for unit, size, z, i in (
            (1, load.p_mw, load.const_z_p_share, load.const_i_p_share),
            (1j, load.q_mvar, load.const_z_q_share, load.const_i_q_share),
        ):
            power[load.bus] += unit * np.array(size) * (1 - z - i + i * v + z * v**2)
    for pv in case.of(Pv):
        power[pv.bus] -= pv.available(case.periods)
    for shunt in case.of(Shunt):
        power[shunt.bus] += 1j * shunt.q_mvar * vm[shunt.bus] ** 2
    return power / case.grid.base_mva


def loss_if_feasible(case, opened):
    """By the bus-admittance matrix, which shares nothing with the search's sweeps."""
    grid, held = case.grid, len(case.grid.sources)
    if (angle := angles_if_radial(grid, [b for b in grid.branches if b.id not in opened])) is None:
        return None
    ports = [([b.from_bus, b.to_bus], admittances(b, b.id not in opened)) for b in grid.branches]
    matrix = np.zeros((len(angle), len(angle)), complex)
    for ends, port in ports:
        matrix[np.ix_(ends, ends)] += port
    v = np.exp(1j * np.radians([[angle[bus]] * case.periods for bus in range(len(angle))]))
    v[:held] = [[source.vm_pu] for source in grid.sources]
    inverse = np.linalg.inv(matrix[held:, held:])
    for _ in range(15):
        v[held:] = inverse @ (-(drawn(case, abs(v)) / v).conj()[held:] - matrix[held:, :held] @ v[:held])
    slacks = [abs(v) - grid.buses[0].min_vm_pu, grid.buses[0].max_vm_pu - abs(v)]
    for unit in case.of(ExternalGrid):
        p = (v * (matrix @ v).conj())[unit.bus].real * grid.base_mva
        slacks += [p - series(unit.min_p_mw, 1, -math.inf), series(unit.max_p_mw, 1, math.inf) - p]
    loss = 0.0
    for b, (ends, port) in zip(grid.branches, ports, strict=True):
        current = port @ v[ends]
        power = v[ends] * current.conj() * grid.base_mva
        loss += power.real.sum(0).mean() * (b.kind != "equivalent" and b.r_pu > 0)
        slacks.append([[b.max_i_from_pu or math.inf], [b.max_i_to_pu or math.inf]] - abs(current))
        slacks.append((b.max_s_mva or math.inf) - abs(power))
        if b.max_angle_degree is not None and b.id not in opened:
            across = np.angle(v[b.from_bus] / v[b.to_bus], deg=True)
            slacks += [across - b.min_angle_degree, b.max_angle_degree - across]
    changed = sum(b.closed == (b.id in opened) for b in grid.branches)
    slacks.append(series(case.switching.max_operations, 1, math.inf) - changed)
    return loss if min(np.min(slack) for slack in slacks) >= 0 else None


def brute_force(case):
    """The loss of each feasible radial configuration."""
    grid = case.grid
    twins = sum(str(branch.id).startswith("twin") for branch in grid.branches)
    loops = len(grid.branches) - twins - len(grid.buses) + len(grid.sources)
    choices = map(frozenset, itertools.combinations([b.id for b in grid.branches if b.switchable], loops))
    return {opened: loss for opened in choices if (loss := loss_if_feasible(case, opened)) is not None}


def agrees_with_brute_force(case, count):
    losses = brute_force(case)
    steps = list(search(case, seconds=60, gap=1e-5, count=count))
    for step in steps:
        assert all(loss == pytest.approx(losses[opened], rel=1e-5, abs=1e-7) for loss, opened in step.best)
        if step.bound is not None:
            listed = {opened for _, opened in step.best}
            rest = [loss for opened, loss in losses.items() if opened not in listed]
            assert step.bound <= min(losses.values(), default=math.inf) * (1 + 1e-5) + 1e-7
            assert step.bound_rest <= min(rest, default=math.inf) * (1 + 1e-5) + 1e-7
    last = steps[-1]
    assert [loss for loss, _ in last.best] == pytest.approx(
        sorted(losses.values())[:count], rel=3e-5, abs=1e-7
    )
    assert last.bound_rest >= (last.best[-1][0] * (1 - 1e-5) if len(last.best) == count else math.inf)


def mixed_case(seed, **size):
    others = np.random.default_rng(seed).choice(FEATURES, 5)
    return random_case(seed, {"generation", "capacitors", *others}, **size)


@pytest.fixture
def proof_alone(monkeypatch):
    """Local search finds these small optima at once, which would hide a bound that cuts them off."""
    monkeypatch.setattr("acnet.algorithms.feeder.search.anneal", lambda *_: iter(()))
    monkeypatch.setattr(Pool, "_better", lambda *_: None)


@pytest.mark.parametrize("feature", ["loads alone", *FEATURES])
def test_each_feature_agrees_with_brute_force(feature):
    for seed in range(2):
        agrees_with_brute_force(random_case(seed, {feature}), count=1 + 3 * seed)


@pytest.mark.parametrize("seed", range(30))
def test_the_proof_alone_finds_the_best_with_generation_and_capacitors(seed, proof_alone):
    agrees_with_brute_force(mixed_case(seed), count=1 + seed % 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_search_that_is_shared_out_loses_no_configuration(seed, proof_alone, monkeypatch):
    rounds = []

    def node_by_node(pool, gap, frontier, pivots, random, cores, whole=proof.shared_search):
        for bound in whole(pool, gap, frontier, 0, random, 1 + (seed == 0)):
            rounds.append(bound)
            yield bound

    monkeypatch.setattr("acnet.algorithms.feeder.search.ALONE", 0)
    monkeypatch.setattr(proof, "anneal", lambda *_: iter(()))
    monkeypatch.setattr(proof, "shared_search", node_by_node)
    agrees_with_brute_force(random_case(seed, {"generation", "capacitors"}), count=3)
    assert len(rounds) > 1


@pytest.mark.parametrize("seed", range(10))
def test_the_proof_alone_finds_the_best_where_flow_is_one_way(seed, proof_alone):
    features = {"limits", "sources", "couplers", "locks", "periods", "operations"}
    agrees_with_brute_force(random_case(seed, set(sorted(features)[seed % 2 :: 1 + seed % 3])), count=1)


@pytest.mark.parametrize("seed", range(6))
def test_the_proof_alone_finds_the_best_with_hanging_trees_folded(seed, proof_alone, monkeypatch):
    monkeypatch.setattr(hierarchy, "UNFOLDED", 0)
    features = {"generation", "charging", "transformers", ("limits", "periods", "sources")[seed % 3]}
    agrees_with_brute_force(random_case(seed, features, buses=16, ties=2), count=2)


def bounds_and_losses(case, folded=False):
    """For each feasible configuration, the relaxation's bound with its modes fixed, and its loss."""
    net = Network(case)
    chains = Chains(net)
    reference = flow.solve(net, flow.spanning(net, net.stands_closed.astype(float)))
    members, _ = list(itertools.islice(groupings(net, reference, limited=False), 2))[-1]
    setting = prepare(chains, reference, members)
    relaxation = Relaxation(chains, fold(chains, setting) if folded else setting, reference.loss, math.inf)
    edges = {name: edge for edge in range(len(net.ends)) for name in net.open_ids(frozenset([edge]))}
    pairs = []
    for opened, loss in brute_force(case).items():
        modes = chains.modes_of(flow.solve(net, frozenset(edges[name] for name in opened)))
        pairs.append((relaxation.solve(modes, relaxation.ceiling, 0, 8, limited=True).value, loss))
    return np.array(pairs).reshape(-1, 2).T


@pytest.mark.parametrize("seed", range(12))
def test_no_configuration_loses_less_than_its_own_bound(seed):
    case = mixed_case(100 + seed) if seed % 3 else random_case(seed, {"limits", "sources", "periods"})
    bounds, losses = bounds_and_losses(case)
    assert (bounds <= losses * (1 + 1e-5) + 1e-7).all()


@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_configurations_own_bound_is_close_to_its_loss(seed, folded):
    features = {"generation", "capacitors", "charging", "impedance loads", "transformers"}
    case = random_case(seed, features, buses=16, ties=2)
    # Loss in an equivalent costs nothing, so there a relaxation may shed reverse flow.
    branches = tuple(branch.replace(kind="transformer") for branch in case.grid.branches)
    bounds, losses = bounds_and_losses(case.replace(grid=case.grid.replace(branches=branches)), folded)
    assert (bounds <= losses * (1 + 1e-5)).all()
    assert np.median(bounds / losses) > 0.998


def test_limits_that_no_configuration_keeps_are_proven_so():
    case = random_case(0, set())
    buses = tuple(bus.replace(min_vm_pu=0.999) for bus in case.grid.buses)
    case = case.replace(grid=case.grid.replace(buses=buses))
    last = list(search(case, seconds=60, gap=1e-4))[-1]
    assert (brute_force(case), last.best, last.bound) == ({}, [], math.inf)


@pytest.mark.parametrize("features", [set(), {"capacitors"}])
def test_a_load_that_collapses_the_voltage_is_proven_infeasible(features):
    case = random_case(0, features)
    case = case.replace(devices=(*case.devices, Load(name="smelter", bus=9, p_mw=500)))
    last = list(search(case, seconds=60, gap=1e-4))[-1]
    assert (last.best, last.bound) == ([], math.inf)


def test_a_grid_with_no_loop_is_its_own_optimum():
    agrees_with_brute_force(random_case(1, {"generation"}, ties=0), count=3)


def test_a_search_repeats_itself_exactly():
    case = random_case(3, {"generation", "charging"}, buses=24, ties=4)
    first, second = (list(search(case, seconds=60, gap=1e-4, count=3))[-1] for _ in range(2))
    assert first == second
    assert first.bound >= first.best[0][0] * (1 - 1e-4)


def test_a_search_for_no_bound_claims_none():
    case = random_case(2, {"generation"})
    last = list(search(case, seconds=60, gap=1e-4, bound=False))[-1]
    assert last.bound is None
    assert last.best[0][0] == pytest.approx(min(brute_force(case).values()))


def test_a_grid_too_large_for_a_relaxation_gets_an_answer_and_no_bound(monkeypatch):
    monkeypatch.setattr(hierarchy, "ENTRIES", 1)
    last = list(search(random_case(2, {"generation"}), seconds=60, gap=1e-4))[-1]
    assert last.best
    assert last.bound is None


def test_with_no_time_the_grid_as_it_stands_is_the_answer():
    case = random_case(0, set())
    case = case.replace(
        grid=case.grid.replace(branches=tuple(b.replace(closed=b.id < 9) for b in case.grid.branches))
    )
    last = list(search(case, seconds=0, gap=1e-4))[-1]
    assert ([opened for _, opened in last.best], last.bound) == ([{9, 10, 11}], None)


def test_cases_with_more_to_decide_are_declined():
    case = random_case(0, {"periods"})
    assert is_bare_feeder(case)
    assert not is_bare_feeder(case.replace(switching=Switching(topology="meshed")))
    assert not is_bare_feeder(case.replace(switching=Switching(per_period=True)))
    assert not is_bare_feeder(case.replace(switching=Switching(restoration=True)))
    curtailed = Pv(name="park", bus=5, available_mw=1.0, curtailable=True)
    assert not is_bare_feeder(case.replace(devices=(*case.devices, curtailed)))


@pytest.mark.parametrize(
    "name", ["civanlar16", "baranwu33", "baranwu69", "tpc84", "zhang118", "mantovani136", "guimaraes202"]
)
def test_benchmark_feeders_are_proven_at_their_best_known_losses(name, shared):
    with (shared / "feeders" / "reference.csv").open(encoding="utf-8") as table:
        known = {row["feeder"]: float(row["best_known_loss_kw"]) for row in csv.DictReader(table)}
    case = load_case(str(shared / "feeders" / name)).case.replace(switching=Switching())
    last = list(search(case, seconds=300, gap=1e-4))[-1]
    assert 1e3 * last.best[0][0] == pytest.approx(known[name], abs=1e-3)
    assert last.bound >= last.best[0][0] * (1 - 1e-4)
