"""A hosting capacity ends at the first size that breaks a limit. The values are worked out for one line."""

import numpy as np
import pytest
from model_cases import case_of, device, line, load, market

import acnet
from acnet.algorithms.grid.configurations import Configurations
from acnet.algorithms.hosting import alone, controlled
from acnet.algorithms.run import OutOfTime
from acnet.case.grid import Source, Switching, Tap

GRID = market(1, max_sell_mw=None)


def sent_kw(vm, r, x, source=1.0):
    """The two powers, at unity power factor, that put the far end of a line at this voltage."""
    return 1e3 * np.sort(np.roots([r**2 + x**2, -2 * r * vm**2, vm**2 * (vm**2 - source**2)]))


def one_line(*devices, r=0.02, x=0.06, **fields):
    return case_of(GRID, *devices, branches=(line(1, 0, 1, r, x),), **fields)


@pytest.mark.parametrize("above_limit", [4e-3, 1e-5, 1e-7])
def test_a_peak_of_the_voltage_ends_the_capacity_however_narrow_it_is(above_limit):
    highest = np.hypot(0.02, 0.06) / 0.06 - above_limit  # the voltage peaks at |z| / x
    result = acnet.hosting(one_line(load(0.8, bus=1), band=(0.9, highest)))
    assert result.objective == pytest.approx(800 + sent_kw(highest, 0.02, 0.06)[0], rel=2e-5)
    assert (result.status, result.details["buses"][0]["limit"]) == ("optimal", "upper voltage at bus 1")


def test_a_peak_that_stays_just_below_the_limit_is_passed():
    result = acnet.hosting(one_line(band=(0.9, np.hypot(0.02, 0.06) / 0.06 + 1e-7)))
    assert result.objective == pytest.approx(sent_kw(0.9, 0.02, 0.06)[1], rel=2e-5)


@pytest.mark.parametrize(("kind", "sign"), [("load", 1), ("generation", -1)])
def test_with_no_lower_limit_the_capacity_ends_at_the_nose(kind, sign):
    result = acnet.hosting(one_line(band=(0, 1.5)), kind=kind)
    assert result.objective < 1e3 / (2 * (np.hypot(0.02, 0.06) + sign * 0.02)) < result.bound
    assert (result.status, result.details["buses"][0]["limit"]) == ("optimal", "voltage stability")


def test_feeder33_passes_its_voltage_limit_before_the_voltage_falls_again():
    options = {"set": {"grid.max_vm_pu": 1.05}}
    (row,) = acnet.hosting("feeder33", buses=[28], power_factor=0.9, **options).details["buses"]
    assert row["capacity_kw"] < 10_800 and row["limit"] == "upper voltage at bus 28"


def peak_in_a_quiet_period():
    """Only period 4 has a load so capacitive that the voltage peaks above its limit. Period 6 is lighter."""
    demand = load((1, 1, 1, 2, 1, 0), q_mvar=(0, 0, 0, -0.2, 0, 0), bus=1)
    return one_line(demand, band=(0.9, 1.06))


def test_a_peak_is_found_in_a_period_whose_full_output_keeps_the_limits():
    (row,) = acnet.hosting(peak_in_a_quiet_period()).details["buses"]
    assert (row["limit"], row["period"]) == ("upper voltage at bus 1", 4)


def test_a_capacity_whose_way_up_is_not_shown_in_every_period_says_so(monkeypatch):
    def out_of_time(scan, bus):
        raise OutOfTime

    monkeypatch.setattr(alone._Scan, "prove", out_of_time)
    result = acnet.hosting(peak_in_a_quiet_period())
    assert result.status == "feasible" and "a smaller one may break a limit" in str(result)


def test_a_unit_that_holds_its_voltage_ends_the_capacity_at_its_reactive_limit():
    unit = device("generator", bus=1, max_p_mw=0, vm_pu=1.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    (row,) = acnet.hosting(one_line(unit)).details["buses"]
    first = np.roots([0.004, -2 * 0.02, 0.004 * 0.25 + 2 * 0.06 * 0.5]).min()  # |z|² |s|² = 2 (r p + x q)
    assert row["capacity_kw"] == pytest.approx(1e3 * first, rel=2e-5) and "reactive power" in row["limit"]


def test_a_topology_that_peaks_above_the_limit_on_its_way_up_does_not_win():
    strong = line("strong", 0, 1, 0.0025, 0.0025, max_i_to_pu=9.35, switchable=True)
    reactive = line("reactive", 0, 1, 0.02, 0.0575, closed=False, switchable=True)
    case = case_of(GRID, load(0.8, bus=1), branches=(strong, reactive), band=(0.9, 1.05))
    result = acnet.hosting(case, control="switching")
    assert result.objective == pytest.approx(acnet.hosting(case).objective) and result.status == "optimal"
    assert "open_branches" not in result.details["buses"][0]
    assert sent_kw(1.05, 0.02, 0.0575)[0] < result.objective < sent_kw(0.9, 0.02, 0.0575)[1]


def ring(demand, **fields):
    """Two feeders and a short tie. One feeder cannot carry both loads at 0.8 MW."""
    ends = {"a": (0, 1, 0.04), "b": (0, 2, 0.04), "tie": (1, 2, 0.005)}
    lines = tuple(line(k, a, b, z, z, closed=k != "tie", switchable=True) for k, (a, b, z) in ends.items())
    loads = (load(demand, name=f"load {bus}", bus=bus) for bus in (1, 2))
    return case_of(GRID, *loads, branches=lines, band=(0.95, 1.05), **fields)


@pytest.mark.parametrize("listed", [True, False])  # by enumeration, and by a solver's proposals
@pytest.mark.parametrize(
    ("demand", "profile", "rules"),
    [((0.3, 0.8), [0, 1], None), ((0.8, 0.3), [0.01, 1], Switching(per_period=True))],
)
def test_one_topology_holds_in_every_period_also_while_the_plant_is_idle(
    demand, profile, rules, listed, monkeypatch
):
    monkeypatch.setattr(Configurations, "at_most", lambda every, count: listed)
    case = ring(demand, switching=rules)
    result = acnet.hosting(case, buses=[1], control="switching", profile=profile, bound=False)
    assert result.objective == pytest.approx(1e3 * demand[1] + sent_kw(1.05, 0.04, 0.04)[0], rel=2e-5)
    assert "open_branches" not in result.details["buses"][0]
    assert ("one for all of them" in str(result)) == bool(rules)


def test_the_summary_names_the_branches_to_operate():
    result = acnet.hosting(ring(0.3), buses=[1], control="switching")
    (opened,) = result.details["buses"][0]["open_branches"]
    assert f"For bus 1, open branch {opened}; close branch tie." in str(result)


def closed_ring(demand):
    case = ring(demand)
    return case.replace(grid=case.grid.replace(branches=[b.replace(closed=True) for b in case.grid.branches]))


def test_switching_opens_a_ring_that_stands_closed_unless_loops_are_allowed():
    case, asked = closed_ring(0.3), {"buses": [1], "control": "switching"}
    radial = acnet.hosting(case, **asked)
    assert radial.objective == pytest.approx(acnet.hosting(ring(0.3), **asked).objective)
    assert radial.status == "optimal" and len(radial.details["buses"][0]["open_branches"]) == 1
    assert "switching opens every loop" in str(radial)
    meshed = acnet.hosting(case, set={"switching.topology": "meshed"}, bound=False, time_limit=5, **asked)
    assert meshed.objective == pytest.approx(acnet.hosting(case, buses=[1]).objective)
    assert meshed.objective > 1.3 * radial.objective and "every loop" not in str(meshed)


def test_a_ring_that_holds_only_while_it_is_closed_takes_nothing_with_switching():
    case = closed_ring(0.0)
    case = case.replace(devices=(*case.devices, load(1.6, name="mill", bus=1)))
    result = acnet.hosting(case, buses=[1], control="switching")
    assert not acnet.check(case).violations and (result.status, result.objective) == ("optimal", 0)


@pytest.mark.parametrize(("gap", "used"), [(None, 1e-3), (1e-5, 1e-5), (0, 0)])
def test_a_search_of_every_topology_meets_the_gap_that_its_provenance_gives(gap, used):
    result = acnet.hosting(ring(0.3), buses=[1], control="switching", gap=gap)
    assert (result.status, result.provenance["options"]["gap"]) == ("optimal", used)


@pytest.mark.parametrize(
    ("case", "known"), [(ring(0.3), True), (closed_ring(0.3), False), (ring(1.5), False)]
)
def test_a_search_that_is_cut_short_names_the_time_limit_and_never_says_zero(case, known, monkeypatch):
    def out_of_time(search):
        raise OutOfTime

    monkeypatch.setattr(controlled._Search, "search", out_of_time)
    result = acnet.hosting(case, buses=[1], control="switching", time_limit=50)
    assert result.objective == (acnet.hosting(case, buses=[1]).objective if known else None)
    assert "The time limit of 50 s cut the search short at bus 1" in str(result)
    assert "take nothing" not in str(result)


@pytest.mark.parametrize("asked", [{}, {"together": True}, {"control": "switching"}])
@pytest.mark.parametrize(("kind", "sign"), [("generation", 1), ("load", -1)])
def test_where_the_profile_is_negative_the_power_is_reversed(kind, sign, asked):
    case = one_line(load((0, 0), bus=1), band=(0.95, 1.05), r=0.04, x=0.04)
    result = acnet.hosting(case, buses=[1], kind=kind, profile=[2 * sign, -2 * sign], **asked)
    assert result.objective == pytest.approx(-sent_kw(0.95, 0.04, 0.04)[0], rel=2e-5)
    assert (result.status, result.details["buses"][0]["period"]) == ("optimal", 2)
    assert "below 0 in 1 of 2 periods" in str(result)


def test_a_plant_that_draws_a_little_at_night_has_the_capacity_of_its_day():
    case = one_line(load((0.1,) * 6, bus=1), band=(0.95, 1.05), r=0.04, x=0.04)
    result = acnet.hosting(case, profile=[-1e-3, -1e-12, 0.4, 1, 0, -2e-3])
    assert result.objective == pytest.approx(100 + sent_kw(1.05, 0.04, 0.04)[0], rel=2e-5)


def test_inverters_hold_up_the_voltage_while_a_battery_charges():
    case = one_line(load((0, 0), bus=1), band=(0.95, 1.05), r=0.04, x=0.04)
    result = acnet.hosting(case, control="inverters", profile=[1, -1], power_factor=0.8, time_limit=30)
    # At the lowest voltage V, |z|² |s|² + 2 V² (r p + x q) + V⁴ = V², with q = -0.75 p drawn.
    most = np.roots([0.0032 / 0.64, 2 * 0.95**2 * 0.01, 0.95**4 - 0.95**2]).max()
    assert (result.status, result.objective) == ("optimal", pytest.approx(1e3 * most, rel=1e-3))
    last = result.details["set_points"][-1]
    assert (last["output_kw"], last["value"]) == pytest.approx((-1e3 * most, 0.75 * most), rel=1e-3)


def test_inverters_lead_on_to_the_nose_at_the_highest_voltage():
    case = one_line(load(0.5, bus=1), band=(0.95, 1.05), vm_pu=1.03)
    result = acnet.hosting(case, control="inverters", bound=False)
    # At the nose, |s| |z| = V² and 2 (r p + x q) = 2 V² - V0².
    z = complex(0.02, 0.06)
    s = 1.05**2 / abs(z) * np.exp(1j * (np.angle(z) - np.arccos(1 - 1.03**2 / (2 * 1.05**2))))
    assert result.objective == pytest.approx(500 + 1e3 * s.real, rel=1e-3)
    points = result.tables["set_points"]
    assert points.value.min() < 0 and points.value.iloc[-1] == pytest.approx(s.imag, rel=1e-2)
    assert "set the reactive power of new plant at bus 1 between -" in str(result)


def tapped(step, vm_pu):
    taps = tuple(Tap(position=k, ratio=1 + step * k, r_pu=0.04, x_pu=0.04) for k in (0, 1))
    transformer = line("t", 0, 1, 0.04, 0.04, kind="transformer", taps=taps, tap_position=0)
    case = case_of(GRID, branches=(transformer,), band=(0.95, 1.05), vm_pu=vm_pu)
    source = case.grid.buses[0].replace(max_vm_pu=1.1)
    return case.replace(grid=case.grid.replace(buses=(source, case.grid.buses[1])))


@pytest.mark.parametrize(
    ("step", "vm_pu", "ratio", "positions"),
    [
        (0.08, 1.0, 1.08, [0, 0, 1, 1]),  # the second tap is too low while the plant is idle
        (0.15, 1.0, 1.0, []),  # it is still too low where the first is too high
        (0.08, 1.07, 1.08, [1, 1]),  # it mends a grid that breaks a limit as it stands
    ],
)
def test_a_tap_counts_only_if_it_can_take_over_from_the_one_before(step, vm_pu, ratio, positions):
    result = acnet.hosting(tapped(step, vm_pu), control="taps")
    assert result.objective == pytest.approx(sent_kw(1.05, 0.04, 0.04, vm_pu / ratio)[0], rel=2e-5)
    assert result.status == "optimal" and [row["value"] for row in result.details["set_points"]] == positions


def test_a_source_whose_voltage_is_free_in_a_solve_is_no_control():
    case = one_line(r=0.04, x=0.04, band=(0.9, 1.05))
    case = case.replace(grid=case.grid.replace(sources=(Source(bus=0, holds_voltage=False),)))
    result = acnet.hosting(case, buses=[1], together=True)
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(sent_kw(1.05, 0.04, 0.04)[0], rel=2e-5),
    )
