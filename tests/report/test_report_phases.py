"""The summary and the figures of an unbalanced grid show each phase."""

import numpy as np
import pytest
from checkout import ROOT
from unbalanced_cases import feeder, line

import acnet
from acnet.report.page import page

VILLAGE = ROOT / "tests/data/format1-0.3/case"


def points(figure, name):
    """By what the pointer shows, the value of each marker in a series."""
    [trace] = [trace for trace in figure.data if trace.name == name and trace.mode == "markers"]
    return dict(zip(trace.hovertext, trace.y, strict=True))


def test_the_summary_names_the_phases_of_the_extremes_and_the_taps():
    result = acnet.check(
        "phases13", {"branch": {"reg_b": {"tap_position": 8}}, "shunt": {"bank": {"step": 0}}}
    )
    nodes, said = result.tables["node"], " ".join(repr(result).split())
    assert f"Lowest voltage {nodes.service_vm_pu.min():.4f} pu at bus 13, phase c" in said
    assert f"Highest voltage {nodes.service_vm_pu.max():.4f} pu at bus 2, phase b" in said
    assert f"Highest unbalance {result.tables['bus'].unbalance_percent.max():.2f}% at bus" in said
    assert "Taps reg_b from 5 to 8 Bank steps bank from 1 to 0" in said


def test_each_phase_is_drawn_along_the_feeder():
    result = acnet.check("phases13", open=["l8", "tie1"])
    figures, nodes = result.figures(), result.tables["node"]
    assert {"network_before", "network", "voltage", "unbalance"} <= figures.keys()
    for phase, own in nodes.groupby("phase"):
        expected = {f"Bus {row.bus}, phase {phase}": row.service_vm_pu for row in own.itertuples()}
        assert points(figures["voltage"], f"Phase {phase}") == pytest.approx(expected, abs=1e-5)
    unbalance = result.tables["bus"].dropna(subset="unbalance_percent")
    expected = {f"Bus {row.bus}": row.unbalance_percent for row in unbalance.itertuples()}
    assert points(figures["unbalance"], "Bus") == pytest.approx(expected, abs=1e-4)
    [buses] = [trace for trace in figures["network"].data if trace.name == "nodes"]
    assert [part[0] for part in buses.customdata[11].split("<br>")[1:]] == ["a", "c"]


def test_neutrals_are_left_out_and_a_bus_with_none_is_drawn_between_phases():
    drawn = points(acnet.check(VILLAGE).figures()["voltage"], "Phase c")
    assert "Bus works, phases c and a" in drawn and min(drawn.values()) > 0.9


def test_the_range_by_period_reaches_the_highest_phase():
    result = acnet.check(feeder(3, periods=3))
    lines = np.array([t.y for t in result.figures()["voltage_range"].data if t.name.startswith("Phase")])
    by_period = result.tables["node"].groupby("period").service_vm_pu
    assert lines.max(axis=0) == pytest.approx(by_period.max().to_numpy())
    assert lines.min(axis=0) == pytest.approx(by_period.min().to_numpy())


@pytest.mark.parametrize("changes", [{"open": ["l3", "tie1", "tie2"]}, {"scale": {"load": 40}}])
def test_a_grid_that_is_dark_or_has_no_power_flow_is_drawn(changes):
    result = acnet.check("phases13", **changes)
    assert "The plan is not feasible" in page(result) and "network" in result.figures()


def test_the_map_marks_the_buses_that_have_lost_a_phase():
    result = acnet.check(feeder(1), open=["reg1"])
    [marked] = [trace for trace in result.figures()["network"].data if trace.name == "A phase is unfed"]
    dark = result.tables["node"].groupby("bus").vm_pu.agg(lambda vm: vm.isna().any() and vm.notna().any())
    assert sum(x is not None for x in marked.x) == dark.sum() > 2


def test_the_map_follows_the_coordinates_of_the_primary():
    case = acnet.read_case("phases13")
    homes = tuple(acnet.Bus(id=f"home {k}", vn_kv=0.48, nodes=(1,)) for k in range(9))
    drops = tuple(line(bus.id, 11, bus.id, (1,), 0.01) for bus in homes)
    grid = case.grid.replace(buses=(*case.grid.buses, *homes), branches=(*case.grid.branches, *drops))
    [buses] = [t for t in acnet.check(case.replace(grid=grid)).figures()["network"].data if t.name == "nodes"]
    for drawn, given in ((buses.x, "x"), (buses.y, "y")):
        assert np.corrcoef(drawn[:13], [getattr(bus, given) for bus in case.grid.buses])[0, 1] > 0.9999


def test_a_limit_on_neutral_current_has_its_own_line_and_is_no_loading():
    free, limited = (acnet.check("phases13", set=keys) for keys in ({}, {"branches.l10.max_neutral_a": 40}))
    branches = limited.tables["branch"]
    assert branches.loading_percent.equals(free.tables["branch"].loading_percent)
    amps = 1e3 * branches.set_index("branch").neutral_ka["l10"]
    assert f"Neutral current {100 * amps / 40:.1f}% of 40 A on branch l10" in " ".join(repr(limited).split())
    assert "Neutral current" not in repr(free)
