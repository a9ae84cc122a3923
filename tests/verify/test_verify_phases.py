"""The check of an unbalanced grid, against the OpenDSS engine and against values worked out on paper."""

import math

import numpy as np
import pytest

from acnet.case.case import Case
from acnet.case.devices import DcLine, DemandResponse, ExternalGrid, Generator, Load, Pv, Shunt
from acnet.case.grid import Branch, Bus, Grid, Source, Switching
from acnet.case.phases import Conductors
from acnet.errors import InputError
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Network, Wiring
from acnet.verify import check
from acnet.verify.binding import limits_met
from tests.support.unbalanced_cases import KV, feeder, line, rows

ABC = (1, 2, 3)
VOLTS = KV / math.sqrt(3)  # in kV


def wire(name, start, end, nodes=ABC, ohm=0.0, **more):
    """Conductors with no coupling and no charging."""
    z = ohm * np.eye(len(nodes))
    own = Conductors(from_nodes=nodes, to_nodes=nodes, r_ohm=rows(z.real), x_ohm=rows(z.imag))
    return Branch(id=name, from_bus=start, to_bus=end, conductors=own, **more)


def small(branches, *devices, nodes=ABC, sources=({"bus": 0},), bus=None, **more):
    ids = sorted({end for branch in branches for end in (branch.from_bus, branch.to_bus)})
    own = {k: {"min_vm_pu": 0.0, "max_vm_pu": 2.0, "nodes": nodes} | ((bus or {}) if k else {}) for k in ids}
    grid = Grid(
        buses=tuple(Bus(id=k, vn_kv=KV, **own[k]) for k in ids),
        branches=tuple(branches),
        sources=tuple(Source(**source) for source in sources),
    )
    supplies = (ExternalGrid(name=f"supply {s.bus}", bus=s.bus) for s in grid.sources)
    return Case(grid=grid, devices=(*supplies, *devices), **more)


def phasors(verdict):
    nodes = verdict.state["node"].values()
    return np.array([row["vm_pu"] * np.exp(1j * np.radians(row["va_degree"])) for row in nodes])


def vm(verdict, node, column="vm_pu"):
    return verdict.state["node"][node][column][0]


def kinds(verdict):
    return [violation.kind for violation in verdict.violations]


@pytest.mark.parametrize("seed", range(4))
def test_the_searches_power_flow_finds_the_same_state(seed):
    case = feeder(seed, 12, inverters=3, taps=(-2, 0, 3), banks=1, ties=2, periods=3, band=(0.7, 1.2))
    rng, branches = np.random.default_rng(seed), case.grid.branches
    plan = {"branch": {b.id: {"tap_position": rng.choice([-2, 0, 3], 3)} for b in branches if b.taps}}
    plan["branch"] |= {b.id: {"closed": [0, 1, 1]} for b in branches if not b.closed}
    verdict, wiring = check(case, plan | {"shunt": {"bank0": {"step": [0, 1, 2]}}}), Wiring(case)
    legs = Legs(wiring)
    for t, drawn in enumerate(legs.drawn(verdict.state)):
        own = [verdict.state["branch"][b.id] for b in branches]
        ratio = np.array([1 + 0.0125 * row.get("tap_position", np.zeros(3))[t] for row in own])
        network = Network(wiring, np.array([row["closed"][t] for row in own]), ratio)
        x = Flow(network, legs, drawn).solve(drawn)
        assert phasors(verdict)[:, t] == pytest.approx(x[: len(wiring.nodes)], abs=1e-8)
        assert verdict.loss_mw[t] == pytest.approx(wiring.base_mva * network.loss(x), rel=1e-6)
    injected = sum(row["p_mw"] for row in verdict.state["bus"].values())
    assert injected == pytest.approx(verdict.loss_mw, abs=1e-8)


@pytest.mark.parametrize("share", [0.5, 0.99, 0.99999, 1.001])
def test_a_load_is_carried_up_to_the_nose_of_its_curve(share):
    """Through a resistance R, the most is V² / 4R, and the upper solution is (1 + √(1 − share)) / 2."""
    load = Load(name="x", bus=1, phases=(2,), p_mw=share * VOLTS**2 / 4)
    verdict = check(small([wire("l", 0, 1, ohm=1.0)], load), {})
    if share > 1:
        assert kinds(verdict) == ["no_ac_solution"] and np.isnan(verdict.loss_mw[0])
    else:
        assert vm(verdict, "1.2") == pytest.approx((1 + math.sqrt(1 - share)) / 2, abs=1e-8)
        assert vm(verdict, "1.1") == pytest.approx(1.0) and not verdict.violations


@pytest.mark.parametrize(
    ("rule", "u", "factor"),
    [
        ({}, 1.0, 1.0),
        ({}, 1.1, (1.1 / 1.05) ** 2),
        ({}, 0.8, (0.8 / 0.95) ** 2),
        ({"const_i_p_share": 1.0}, 1.1, 1.1**2 / 1.05),
        ({"const_z_p_share": 0.25, "const_i_p_share": 0.25}, 0.96, 0.5 + 0.24 + 0.25 * 0.96**2),
        ({"p_exponent": 0.8}, 1.04, 1.04**0.8),
        ({"p_exponent": 0.8}, 1.06, (1.06 / 1.05) ** 2),
        ({"impedance_below_pu": 0.5}, 0.725, 0.725 * (0.5 + 1 / 0.95) / 2),
        ({"impedance_below_pu": 0.5}, 0.4, 0.16),
        ({"leg_kv": VOLTS / 1.1}, 1.0, (1.1 / 1.05) ** 2),
    ],
)
def test_a_load_follows_its_rule(rule, u, factor):
    load = Load(name="x", bus=1, p_mw=0.3, band_pu=(0.95, 1.05), **rule)
    state = check(small([wire("l", 0, 1)], load, sources=[{"bus": 0, "vm_pu": u}]), {}).state
    assert state["load"]["x"]["p_mw"][0] == pytest.approx(0.3 * factor)
    assert state["external_grid"]["supply 0"]["p_mw"][0] == pytest.approx(0.3 * factor)


def test_a_load_that_has_no_solution_on_either_side_of_its_band_keeps_the_bands_rule():
    """Below 0.95 pu it would deliver more reactive power, which lifts it back into the band."""
    q, w = -0.1, (0.95 * VOLTS) ** 2
    halfway = q * (1 + 0.95**3) / 2  # with which this p would leave exactly 0.95 pu
    p = np.roots([2 / w, 2, w + 2 * halfway + 2 * halfway**2 / w - VOLTS**2]).max()
    load = Load(name="x", bus=1, phases=(1,), p_mw=p, q_mvar=q, q_exponent=3.0, band_pu=(0.95, 1.05))
    verdict = check(small([wire("l", 0, 1, ohm=1 + 1j)], load), {})
    u = vm(verdict, "1.1")
    assert 0.947 < u < 0.95 and verdict.state["load"]["x"]["q_mvar"][0] == pytest.approx(q * u**3)


def test_an_inverter_beyond_its_band_delivers_more_and_keeps_its_set_point():
    pv = Pv(name="pv", bus=1, phases=(1, 3), connection="delta", available_mw=0.2, band_pu=(0.9, 1.0))
    state = check(small([wire("l", 0, 1)], pv, sources=[{"bus": 0, "vm_pu": 1.1}]), {}).state
    assert state["pv"]["pv"]["p_mw"][0] == 0.2 and state["bus"][1]["p_mw"][0] == pytest.approx(0.242)


def test_demand_response_moves_the_legs_of_its_load():
    load = Load(name="x", bus=1, phases=(3,), p_mw=0.2)
    case = small([wire("l", 0, 1, ohm=1.0)], load, DemandResponse(name="dr", load="x", share=0.5), periods=2)
    moved = check(case, {"demand_response": {"dr": {"up_mw": [0.1, 0], "down_mw": [0, 0.1]}}})
    same = check(small([wire("l", 0, 1, ohm=1.0)], load.replace(p_mw=(0.3, 0.1)), periods=2), {})
    assert not moved.violations and phasors(moved) == pytest.approx(phasors(same))


def delta_delta():
    """With no path to the ground on either side."""
    windings = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])
    y = np.kron([[1, -1], [-1, 1]], windings.T @ windings) / 3.0
    own = Conductors(from_nodes=ABC, to_nodes=ABC, g_siemens=rows(y))
    return Branch(id="t", kind="transformer", from_bus=0, to_bus=1, conductors=own)


def test_a_delta_that_floats_has_its_voltages_between_phases():
    load = Load(name="x", bus=2, phases=(1, 2), p_mw=0.75 * KV**2 / 16)
    case = small([delta_delta(), wire("l", 1, 2, ohm=1.0)], load, bus={"grounded": False, "min_vm_pu": 0.8})
    verdict = check(case, {})
    assert vm(verdict, "2.1", "service_vm_pu") == pytest.approx(0.75)  # through 2 + 2 ohms
    assert [v.message for v in verdict.violations] == [
        "Bus 2 has a voltage of 0.75 pu between phases a and b, below its limit of 0.8 pu."
    ]
    assert kinds(check(case, verdict.state)) == ["voltage"]


def test_a_neutral_that_floats_shifts_towards_the_heaviest_phase():
    sizes = np.array([0.1, 0.2, 0.4])
    loads = [Shunt(name=f"x{k}", bus=1, phases=(k,), p_mw=sizes[k - 1]) for k in ABC]
    verdict = check(small([wire("l", 0, 1)], *loads, bus={"nodes": (1, 2, 3, 4), "neutral": 4}), {})
    v = np.exp(-2j * np.pi / 3 * np.arange(3))
    star = v @ sizes / sizes.sum()
    assert phasors(verdict)[-1, 0] == pytest.approx(star) and np.isnan(vm(verdict, "1.4", "service_vm_pu"))
    assert verdict.state["bus"][1]["vm_pu"][0] == pytest.approx(abs(v[2] - star))


def test_a_loop_of_ideal_switches_shares_its_current():
    case = small([wire("a", 0, 1), wire("b", 0, 1)], Load(name="x", bus=1, p_mw=0.6))
    state = check(case, {}).state
    assert [state["branch"][name]["p_from_mw"][0] for name in "ab"] == pytest.approx([0.3, 0.3], abs=1e-6)


def test_two_sources_exchange_what_their_difference_drives():
    sources = [{"bus": 0, "vm_pu": 1.02}, {"bus": 1}]
    state = check(small([wire("l", 0, 1, ohm=2.0)], sources=sources), {}).state
    assert state["external_grid"]["supply 1"]["p_mw"][0] == pytest.approx(-0.02 * KV**2 / 2)
    (shorted,) = check(small([wire("l", 0, 1)], sources=sources), {}).violations
    assert shorted.kind == "no_ac_solution" and "no impedance" in shorted.message


@pytest.mark.parametrize("opens_at", ["to", "from", "both"])
def test_an_open_line_is_charged_from_the_end_that_stays_connected(opens_at):
    cable = line("cable", 0, 1, ABC, 200.0)
    hanging = check(small([wire("l", 0, 1), cable.replace(closed=False, opens_at=opens_at)]), {})
    unloaded = check(small([cable]), {}).state["branch"]["cable"]["q_from_mvar"][0]
    row = hanging.state["branch"]["cable"]
    expected = {"to": [unloaded, 0], "from": [0, unloaded], "both": [0, 0]}[opens_at]
    assert [row["q_from_mvar"][0], row["q_to_mvar"][0]] == pytest.approx(expected, abs=1e-9)


def tied(**rules):
    """A three-phase section, and a tie to it on phase a alone."""
    tie = wire("tie", 0, 1, (1,), 0.1, closed=False, switchable=True)
    devices = (
        Load(name="all", bus=1, p_mw=0.3, shed_price_per_mwh=10.0),
        Load(name="b", bus=1, phases=(2,), p_mw=0.1),
        Pv(name="pv", bus=1, available_mw=0.05),
    )
    return small([wire("main", 0, 1, ohm=0.1, switchable=True), tie], *devices, switching=Switching(**rules))


def test_a_tie_with_one_phase_leaves_the_others_dark():
    plan = {"branch": {"main": {"closed": 0}, "tie": {"closed": 1}}}
    assert [v.message for v in check(tied(), plan).violations] == [
        "No source feeds phase b of bus 1.",
        "No source feeds phase c of bus 1.",
    ]
    verdict = check(tied(restoration=True), plan)
    loads = verdict.state["load"]
    assert not verdict.violations and np.isnan(vm(verdict, "1.2")) and verdict.cost == pytest.approx(2.0)
    assert [loads[name]["unserved_mw"][0] for name in ("all", "b")] == pytest.approx([0.2, 0.1])
    assert loads["all"]["p_mw"][0] == pytest.approx(0.1) and verdict.state["pv"]["pv"]["p_mw"][0] == 0
    assert kinds(check(tied(restoration=True), plan | {"pv": {"pv": {"p_mw": 0.05}}})) == ["unfed"]


def test_a_loop_is_one_of_a_phase():
    assert kinds(check(tied(), {"branch": {"tie": {"closed": 1}}})) == ["loop"]
    poles = [wire(f"pole {k}", 0, 1, (k,), 0.1, switchable=True) for k in ABC]
    assert not check(small(poles, switching=Switching()), {}).violations


def test_each_limit_is_held_and_names_its_phase():
    """Phase b falls to 0.9 pu, and carries 0.1 VOLTS kA."""
    branch = wire("l", 0, 1, ohm=1.0, max_i_to_pu=0.2 * 3 * VOLTS)
    branch = branch.replace(conductors=branch.conductors.replace(max_neutral_a=100.0))
    load = Load(name="x", bus=1, phases=(2,), p_mw=0.09 * VOLTS**2)
    case = small([branch], load, bus={"min_vm_pu": 0.95, "max_unbalance_percent": 2.0})
    verdict = check(case, {})
    assert [v.message for v in verdict.violations] == [
        "Bus 1 has a voltage of 0.9 pu on phase b, below its limit of 0.95 pu.",
        "Bus 1 has a voltage unbalance of 3.448276 %, above its limit of 2 %.",
        "Branch l has a current of 0.2401777 kA on phase b, above its limit of 0.2 kA.",
        "Branch l has a neutral current of 0.2401777 kA, above its limit of 0.1 kA.",
    ]
    assert limits_met(case, verdict.state) == [
        "With every limit kept, these are reached: the rating of branch l, the neutral current of branch l, "
        "the lowest voltage of bus 1, the unbalance of bus 1."
    ]


def test_the_devices_at_a_source_keep_their_limits_and_its_balance():
    case = feeder(0)
    state = check(case, {}).state
    p = state["external_grid"]["supply"]["p_mw"]
    assert not check(case, state).violations
    short = {"external_grid": {"supply": {"p_mw": 0.999 * p}}}
    assert kinds(check(case, short)) == ["balance"] and not check(case, short, balance=True).violations
    supply = case.devices[0].replace(max_p_mw=0.9 * p[0])
    assert kinds(check(case.replace(devices=(supply, *case.devices[1:])), {})) == ["power"]


@pytest.mark.parametrize("column", ["vm_pu", "va_degree", "service_vm_pu"])
def test_a_claimed_voltage_must_be_the_true_one(column):
    case = feeder(0)
    plan = {"node": {"3.2": {column: check(case, {}).state["node"]["3.2"][column] + 0.001}}}
    (violation,) = check(case, plan).violations
    assert violation.kind == "claimed_voltage" and violation.message.startswith("Phase b of bus 3 is at")
    assert not check(case, plan, balance=True).violations


@pytest.mark.parametrize(
    "device", [Generator(name="g", bus=2, vm_pu=1.0, max_p_mw=1.0), DcLine(name="g", bus=2, to_bus=3)]
)
def test_what_has_no_legs_is_refused_by_name(device):
    with pytest.raises(InputError, match=device.label):
        check(feeder(0, devices=[device]), {})
