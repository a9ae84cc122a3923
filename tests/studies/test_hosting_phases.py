"""Hosting capacity of unbalanced grids, against fine scans by the check and against the OpenDSS engine."""

import itertools
import math

import numpy as np
import pytest
from opendss_engine import engine, public_feeder
from unbalanced_cases import KV, feeder, rows, with_branch, with_buses, without_jumps

import acnet
from acnet.algorithms.hosting.unbalanced import leaps
from acnet.case.devices import ExternalGrid, HeatPump, Load, Market
from acnet.case.grid import Branch, Bus, Grid, Source
from acnet.case.horizon import in_periods
from acnet.case.phases import Conductors
from acnet.report.page import page
from acnet.studies.frozen import frozen
from acnet.verify import check


def holds(case, outputs, plan=None, kind="generation", power_factor=1.0, q_kvar=None):
    """By point and period. `outputs` pairs rows of a result with their kW, by point and period."""
    count, new = np.shape(outputs[0][1]), []
    for k, (row, kw) in enumerate(outputs):
        mw = np.ravel(kw) / 1e3
        q = np.abs(mw) * math.tan(math.acos(power_factor)) if q_kvar is None else -np.ravel(q_kvar) / 1e3
        place = {key: row[key] for key in ("bus", "connection")}
        place["phases"] = tuple("abc".index(letter) + 1 for letter in row["phases"])
        p = mw if kind == "load" else -mw
        new.append(Load(name=f"new {k}", **place, p_mw=tuple(p.tolist()), q_mvar=tuple(q.tolist())))
    trial = in_periods(case, [*range(case.periods)] * count[0])
    verdict = check(trial.replace(devices=(*trial.devices, *new)), plan or {}, balance=True)
    broken = {violation.period for violation in verdict.violations}
    return np.reshape([not {t + 1, None} & broken for t in range(trial.periods)], count)


def ends_there(case, row, profile=(1.0,), **asked):
    """Whether all sizes up to the capacity hold, and one just beyond the check's tolerance does not."""
    sizes = [*np.linspace(0, row["capacity_kw"], 60), 1.002 * row["bound_kw"]]
    kept = holds(case, [(row, np.outer(sizes, profile))], **asked).all(axis=1)
    return kept[:-1].all() and not kept[-1]


def with_all_limits(case):
    case = with_branch(
        with_buses(case, max_unbalance_percent=3.0), "l3", max_i_from_pu=3.5 / case.grid.base_mva
    )
    conductors = next(b.conductors for b in case.grid.branches if b.id == "l2")
    return with_branch(case, "l2", conductors=conductors.replace(max_neutral_a=600))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["generation", "load"])
def test_every_smaller_size_holds_on_each_choice_of_phases(seed, kind):
    case = feeder(seed, inverters=2, periods=2)
    case, profile = with_all_limits(case) if seed % 2 else case, (1.0, -0.4 if seed % 3 else 0.7)
    asked = {"kind": kind, "power_factor": (0.9, 1.0, 0.97)[seed % 3]}
    result = acnet.hosting(case, buses=[3, 7], phases="all,each,bc", profile=profile, **asked)
    assert result.status == "optimal" and result.objective > 0
    for row in result.details["buses"]:
        assert ends_there(case, row, profile, **asked), row


@pytest.mark.parametrize("seed", range(4))
def test_steps_from_kink_to_kink_end_where_the_leaps_do(seed, monkeypatch):
    case, asked = without_jumps(feeder(seed, inverters=2)), {"buses": [2, 6], "phases": "each"}
    by_leaps = acnet.hosting(case, **asked).tables["buses"]
    monkeypatch.setattr(leaps, "_MOST_GAINS", 0)
    by_steps = acnet.hosting(case, **asked).tables["buses"]
    assert by_steps.capacity_kw.to_numpy() == pytest.approx(by_leaps.capacity_kw, rel=1e-6)
    assert by_steps.limit.tolist() == by_leaps.limit.tolist()


def one_line(z, *devices, phases=(1, 2, 3), neutral_a=None, max_i_pu=None, **limits):
    """From an ideal source at 1 pu. The impedance is in per unit of 1 MVA on one phase."""
    ohm = np.asarray(z) * KV**2 / 3
    own = {"r_ohm": rows(ohm.real), "x_ohm": rows(ohm.imag), "max_neutral_a": neutral_a}
    conductors = Conductors(from_nodes=phases, to_nodes=phases, **own)
    branch = Branch(id="line", from_bus=0, to_bus=1, conductors=conductors, max_i_from_pu=max_i_pu)
    buses = Bus(id=0, vn_kv=KV, nodes=(1, 2, 3)), Bus(id=1, vn_kv=KV, nodes=phases, **limits)
    grid = Grid(base_mva=3.0, buses=buses, branches=(branch,), sources=(Source(bus=0),))
    return acnet.Case(name="one line", grid=grid, devices=devices or (ExternalGrid(name="supply", bus=0),))


def only(case, **asked):
    (row,) = acnet.hosting(case, **asked).details["buses"]
    return row["capacity_kw"], row["limit"]


def test_a_voltage_that_passes_its_limit_only_at_a_narrow_peak_ends_the_capacity():
    r, x = 0.03, 0.1
    limit = math.hypot(r, x) / x - 1e-7
    # At unity power factor, |V|² = |V² − (r + jx) P|².
    first = min(np.roots([r**2 + x**2, -2 * r * limit**2, limit**4 - limit**2]))
    case = one_line((r + 1j * x) * np.eye(3), max_vm_pu=limit)
    assert only(case, phases="b") == (
        pytest.approx(1e3 * first, rel=3e-5),
        "upper voltage at bus 1 on phase b",
    )


def test_a_plant_on_one_phase_can_end_at_the_lower_voltage_of_another():
    case = one_line(0.01j * np.eye(3) + 0.05j, min_vm_pu=0.97)
    (row,) = acnet.hosting(case, phases="a").details["buses"]
    assert row["limit"] == "lower voltage at bus 1 on phase b" and ends_there(case, row)


@pytest.mark.parametrize(("kind", "sign"), [("load", 1), ("generation", -1)])
def test_with_no_other_limit_it_ends_at_the_nose(kind, sign):
    z = 0.03 + 0.1j
    case = one_line([[z]], phases=(2,), min_vm_pu=0.0, max_vm_pu=2.0)
    assert only(case, kind=kind) == (
        pytest.approx(500 / (abs(z) + sign * z.real), rel=3e-5),
        "voltage stability",
    )


def test_each_kind_of_limit_is_named_with_its_element_and_phase():
    z, amps = 1e-4j * np.eye(3), 1e3 / (KV / math.sqrt(3))  # of 1 MVA on one phase
    rated, neutral = one_line(z, max_i_pu=0.5), one_line(z, neutral_a=0.2 * amps)
    assert only(rated, phases="c") == (pytest.approx(500, rel=1e-4), "loading of branch line on phase c")
    assert only(rated, phases="ab")[0] == pytest.approx(500 * math.sqrt(3), rel=1e-3)
    assert only(neutral, phases="a") == (pytest.approx(200, rel=1e-4), "neutral current of branch line")
    skewed = one_line(100 * z, max_unbalance_percent=1.0)
    assert only(skewed, phases="a") == (pytest.approx(3000, rel=2e-3), "unbalance at bus 1")
    market = Market(name="grid", bus=0, buy_price_per_mwh=50, max_sell_mw=0, min_q_mvar=-9, max_q_mvar=9)
    home = Load(name="home", bus=1, p_mw=0.3, phases=(1,))
    assert only(one_line(z, market, home), phases="b") == (
        pytest.approx(300, rel=1e-4),
        "supply by market grid",
    )
    small = one_line(z, ExternalGrid(name="supply", bus=0, max_s_mva=1.0), home)
    assert only(small, kind="load") == (pytest.approx(700, rel=1e-4), "rating of external_grid supply")


def test_a_frozen_case_keeps_every_device_on_its_own_phases():
    case = feeder(0, inverters=3, devices=[HeatPump(name="pump", bus=3, phases=(2,), max_p_mw=0.4, cop=3)])
    state = check(case, {"heat_pump": {"pump": {"p_mw": np.array([0.4])}}}, balance=True).state
    nodes = check(frozen(case, state, ()), {}, balance=True).state["node"]
    assert all(row["vm_pu"] == pytest.approx(state["node"][k]["vm_pu"]) for k, row in nodes.items())


def test_a_bus_that_lacks_the_phases_is_left_out_unless_it_is_named():
    result = acnet.hosting("phases13", phases="cba")
    assert {row["bus"] for row in result.details["buses"]} == {*range(2, 10), 11}
    assert "bus 10, 12, 13 has no such connection as abc" in str(result)
    with pytest.raises(acnet.InputError, match="bus 10 has no such connection as a"):
        acnet.hosting("phases13", phases="a", buses=[9, 10])
    with pytest.raises(acnet.InputError, match="3 could be a node or a count"):
        acnet.hosting("phases13", phases=3)


def test_the_summary_and_the_page_name_the_phases_and_what_stays_put():
    result = acnet.hosting("phases13", buses=[12], phases=["each", "ca"])
    assert [(row["phases"], row["connection"]) for row in result.details["buses"]] == [
        ("a", "wye"),
        ("c", "wye"),
        ("ca", "delta"),
    ]
    assert "at bus 12 (c)" in str(result) and "Regulators and capacitors stay where they stand" in str(result)
    assert "ca, delta" in page(result)


def test_a_feeder_that_breaks_a_limit_names_it_and_takes_nothing_until_a_control_mends_it():
    case = with_buses(without_jumps(feeder(2, taps=(0, 1, 2))), min_vm_pu=0.99)
    (violation, *_), result = check(case, {}, balance=True).violations, acnet.hosting(case, buses=[3])
    (row,) = result.details["buses"]
    assert row["capacity_kw"] == 0 and row["limit"].startswith("lower voltage at bus")
    assert " on phase " in row["limit"] and violation.message in str(result)
    assert acnet.hosting(case, buses=[3], control="taps").objective > 100


@pytest.mark.parametrize("seed", range(3))
def test_with_taps_some_setting_holds_at_every_size_and_none_beyond(seed):
    case, positions = without_jumps(feeder(seed, 6, taps=(-2, 0))), (-2, 0)
    result = acnet.hosting(case, buses=[3], phases="a", control="taps")
    (row,) = result.details["buses"]
    sizes, kept = [*np.linspace(0, row["capacity_kw"], 30), 1.002 * row["bound_kw"]], []
    for setting in itertools.product(positions, repeat=3):
        taps = {f"reg{k + 1}": {"tap_position": np.full(len(sizes), at)} for k, at in enumerate(setting)}
        kept.append(holds(case, [(row, np.outer(sizes, [1]))], {"branch": taps})[:, 0])
    assert result.status == "optimal" and np.any(kept, axis=0).tolist() == [True] * 30 + [False]
    assert result.objective > acnet.hosting(case, buses=[3], phases="a").objective
    assert set(result.tables["set_points"].phases) == {"a"}


@pytest.mark.slow
def test_with_very_many_settings_the_taps_move_together_and_hold_all_the_way():
    case, asked = acnet.read_case("phases13"), {"buses": [13], "bound": False}
    result = acnet.hosting(case, control="taps", **asked)
    (row,), points = result.details["buses"], result.tables["set_points"]
    sizes, plan = np.linspace(0, row["capacity_kw"], 80), {"branch": {}, "shunt": {}}
    for (element, column), own in points.groupby(["element", "set_point"]):
        table, name = element.split()
        plan[table][name] = {column: own.value.to_numpy()[np.searchsorted(own.output_kw, sizes, "right") - 1]}
    assert holds(case, [(row, sizes[:, None])], plan).all()
    assert result.objective > 1.25 * acnet.hosting(case, **asked).objective


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_with_switching_it_is_the_best_of_all_topologies_that_feed_every_phase(seed):
    case, best = without_jumps(feeder(seed, ties=1)), 0.0
    result = acnet.hosting(case, buses=[3], control="switching")
    for opened in (b.id for b in case.grid.branches if b.switchable):
        trial = with_branch(with_branch(case, "tie0", closed=True), opened, closed=False)
        if not check(trial.replace(switching=acnet.Switching()), {}, balance=True).violations:
            best = max(best, acnet.hosting(trial, buses=[3]).objective)
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_with_inverters_the_set_points_hold_all_the_way(seed):
    case, asked = without_jumps(feeder(seed, 6)), {"buses": [5], "bound": False}
    result = acnet.hosting(case, control="inverters", **asked)
    (row,), points = result.details["buses"], result.tables["set_points"]
    sizes = np.linspace(0, row["capacity_kw"], 80)
    q_kvar = 1e3 * np.interp(sizes, points.output_kw, points.value)
    assert holds(case, [(row, sizes[:, None])], q_kvar=q_kvar).all()
    fixed = (acnet.hosting(case, power_factor=factor, **asked).objective for factor in (1, 0.98, 0.95))
    assert result.objective >= 0.999 * max(fixed)


@pytest.mark.thorough
@pytest.mark.slow
def test_together_the_phases_of_a_bus_take_at_least_what_equal_shares_do():
    case = without_jumps(feeder(1, 5))
    result = acnet.hosting(case, buses=[3], phases="each", together=True, bound=False)
    shares = np.linspace(0, 1, 50)[:, None]
    assert holds(case, [(row, shares * row["capacity_kw"]) for row in result.details["buses"]]).all()
    assert result.objective >= acnet.hosting(case, buses=[3]).objective


def engine_voltages(master, case, row, kw):
    """The voltages that are limited, as shares of their upper and lower limits, with a plant of this size."""
    buses, nodes = {bus.id: bus for bus in case.grid.buses}, ["abc".index(k) + 1 for k in row["phases"]]
    delta = row["connection"] == "delta"
    legs = zip(nodes, [*nodes[1:], nodes[0]] if delta else [0] * 3, strict=False)
    legs, kv = list(legs)[: 1 if delta and len(nodes) == 2 else None], buses[row["bus"]].vn_kv
    plants = [
        f"new load.new{one} bus1={row['bus']}.{one}.{other} phases=1 kv={kv} kw={-kw / len(legs)} kvar=0 "
        "vminpu=0.1 vlowpu=0.05 vmaxpu=3"
        for one, other in legs
    ]
    volts = engine(master, *plants).volts
    for bus in buses.values():
        for one, other in bus.limited:
            across = abs(volts[f"{bus.id}.{one}"] - volts.get(f"{bus.id}.{other}", 0))
            vm = across / (1e3 * bus.vn_kv) * (math.sqrt(3) if bus.grounded else 1)
            yield max(vm / bus.max_vm_pu, bus.min_vm_pu / vm)


def engine_confirms(master, rows):
    case = acnet.read_case(master)
    for row in rows:
        below, above = (
            max(engine_voltages(master, case, row, k * row["capacity_kw"])) for k in (0.999, 1.001)
        )
        assert below < 1 < above, row


SECONDARIES = """
new circuit.own basekv=12.47 r1=0.5 x1=2 r0=1 x0=4
new transformer.pole phases=1 windings=3 buses=[sourcebus.2 split.1.0 split.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]
new load.house bus1=split.1 phases=1 kv=0.12 kw=6 pf=0.95
new transformer.plant phases=3 buses=[sourcebus three_wire] conns=[delta delta] kvs=[12.47 0.48]
~ kvas=[500 500] xhl=3 %loadloss=2
new load.motor bus1=three_wire conn=delta kv=0.48 kw=200 pf=0.9 model=4
set voltagebases=[12.47 0.48 0.208]
calcvoltagebases
"""


def test_a_split_phase_secondary_and_a_delta_connect_between_phases_as_the_engine_confirms(tmp_path):
    pytest.importorskip("dss")
    (master := tmp_path / "Master.dss").write_text(SECONDARIES)
    found = acnet.hosting(master, phases="all,each").details["buses"]
    assert [(row["bus"], row["phases"], row["connection"]) for row in found] == [
        ("split", "ab", "delta"),
        ("split", "a", "wye"),
        ("split", "b", "wye"),
        *(("three_wire", phases, "delta") for phases in ("abc", "ab", "bc", "ca")),
    ]
    engine_confirms(master, found)


@pytest.mark.thorough
@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee123", "ieee13", "ieee34", "ieee37"])
def test_the_engine_confirms_a_sample_of_a_public_feeder(name):
    result = acnet.hosting(master := public_feeder(name), phases="all,each", time_limit=600)
    limited = [row for row in result.details["buses"] if "voltage at" in row["limit"]]
    assert result.status == "optimal" and len(limited) > 0.9 * len(result.details["buses"])
    engine_confirms(master, limited[3 :: len(limited) // 20])


def limited_at_the_band(seed, buses):
    """A load with an exponent jumps just where the voltage meets its limit."""
    return with_buses(feeder(seed, buses), min_vm_pu=0.95, max_vm_pu=1.05)


@pytest.mark.parametrize(
    ("seed", "bus", "phases"),
    [(1, 5, "all"), *(pytest.param(k, 3, "a", marks=pytest.mark.thorough) for k in (0, 2))],
)
def test_inverters_steer_past_the_jump_of_a_load_as_far_as_any_reactive_power_holds(seed, bus, phases):
    case, asked = limited_at_the_band(seed, 6 + seed), {"buses": [bus], "phases": phases, "bound": False}
    result = acnet.hosting(case, control="inverters", **asked)
    (row,), points = result.details["buses"], result.tables["set_points"]
    sizes = np.linspace(0, row["capacity_kw"], 80)
    q_kvar = 1e3 * np.interp(sizes, points.output_kw, points.value)
    assert holds(case, [(row, sizes[:, None])], q_kvar=q_kvar).all()
    beyond = np.full((41, 1), 1.005 * row["capacity_kw"])
    q_kvar = beyond[:, 0] * np.linspace(-1, 1, 41) * math.tan(math.acos(0.95))
    assert not holds(case, [(row, beyond)], q_kvar=q_kvar).any()


@pytest.mark.thorough
@pytest.mark.slow
def test_buses_together_get_a_bound_that_no_split_passes_where_the_relaxation_is_loose():
    case = limited_at_the_band(0, 6)
    result = acnet.hosting(case, buses=[3, 5], together=True, time_limit=40)
    shares = np.linspace(0, 1, 101)[:, None]
    splits = list(
        zip(result.details["buses"], (shares * result.bound, (1 - shares) * result.bound), strict=True)
    )
    assert result.objective <= result.bound < 1.3 * result.objective and not holds(case, splits).any()
