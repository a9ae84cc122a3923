"""The workbook, the map and the networks of a result, each opened by a program that is not acnet."""

import json
from datetime import datetime

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape
from pandapower_nets import feeder, power_flow

import acnet
from acnet import Candidate, InputError, Load, Pv, Shunt
from acnet.case.case import Loaded
from acnet.case.grid import Tap
from acnet.case.load_case import LoadCase
from acnet.cli import main
from acnet.io.formats.pandapower import from_net
from acnet.report import workbook
from acnet.report.extras import Extras
from acnet.report.folder import redraw
from acnet.results.labels import Names

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower.*", "ignore::DeprecationWarning")
PLACES = {50: (11.0, 53.0), 3: (11.25, 53.05), 10: (11.25, 53.05), 12: (11.28, 53.06), 7: (11.3, 53.07)}
ROUTE = [[11.25, 53.05], [11.26, 53.07], [11.28, 53.06]]
TIMES = ("2024-03-01 11:00", "2024-03-01 12:00", "2024-03-01 13:00")
AWKWARD = ("007", "1e5", "=1+1", "#N/A", "TRUE", "a\x01\r_x0041_ <&\"'>\n\U0001f50c", " 2024-01-02")


def town(places=PLACES):
    net = feeder()
    net.bus = net.bus.drop(31)
    net.bus["name"] = ["Grid", "Substation", "Busbar", "007", "Mill Lane"]
    net.line["name"], net.load["name"] = ["Overhead", "Cable 1", "Cable 2"], ["Dairy", "1e5"]
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": places[bus]}) for bus in net.bus.index]
    net.line["geo"] = [None, json.dumps({"type": "LineString", "coordinates": ROUTE}), None]
    return net


def changed(*more, factors=(0.5, 1.0, 0.8), **changes):
    """The town's net, with a case made from it, as a case file with that net as its grid gives."""
    case = acnet.read_case(net := town())
    if factors:
        case, changes = case.scaled("load", np.array(factors)), changes | {"periods": 3, "times": TIMES}
    return Loaded(case.replace(devices=[*case.devices, *more], **changes), net)


def confirmed(file, buses=None):
    """pandapower's power flow of the file, which must have these voltages."""
    net = power_flow(pp.from_json(str(file)))
    if buses is not None:
        np.testing.assert_allclose(net.res_bus.vm_pu[buses.bus], buses.vm_pu, rtol=0, atol=1e-7)
    return net


def features(folder):
    collection = json.loads((folder / "grid.geojson").read_text("utf-8"))
    assert collection["type"] == "FeatureCollection" and "crs" not in collection
    return {one["id"]: one for one in collection["features"]}


@pytest.fixture(scope="module")
def day():
    return acnet.check(changed())


def test_tables_have_the_names_beside_the_ids_and_keep_them_when_stored(day, tmp_path):
    day.save(tmp_path)
    for tables in (day.tables, acnet.read_result(tmp_path).tables):
        assert dict(tables["load"][["name", "label"]].values) == {"load:6": "Dairy", "load:2": "1e5"}
        cable = tables["branch"].query("name == 'Cable 2'").iloc[0]
        assert (cable.from_bus, cable.from_bus_name, cable.to_bus_name) == (12, "007", "Mill Lane")


def test_an_edited_table_with_names_is_still_a_plan(day, tmp_path):
    day.save(tmp_path)
    for name in ("branch.csv", "load.csv"):
        pd.read_csv(tmp_path / name, dtype=str).iloc[::-1].to_csv(tmp_path / name, index=False)
    assert acnet.check(changed(), tmp_path).loss_kw == pytest.approx(day.loss_kw)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Bus 7 is at 0.9 pu.", "Bus 7 (Mill Lane) is at 0.9 pu."),
        ("47% on branch 5 in period 2", "47% on branch 5 (Cable 1) in period 2"),
        ("load load:6 sheds at bus 12.", "load load:6 (Dairy) sheds at bus 12 (007)."),
        ("at bus 7, 12 and 3", None),
        ("branch 5 (Cable 1)", None),
        ("at bus 70 or bus 7.1", None),
    ],
)
def test_a_sentence_gets_the_name_after_the_id(day, text, named):
    assert Names(day).in_text(text) == (named or text)


def test_the_workbook_has_every_table_with_numbers_and_dates(day, tmp_path):
    day.save(tmp_path, workbook=True)
    sheets = pd.read_excel(tmp_path / "results.xlsx", None, dtype={"name": str})
    assert next(iter(sheets)) == "summary" and sheets.keys() - {"summary"} == day.tables.keys()
    assert list(sheets["bus"].vm_pu) == pytest.approx(list(day.tables["bus"].vm_pu), abs=1e-14)
    assert sheets["bus"].time[1] == datetime(2024, 3, 1, 12)


def test_names_stay_text(tmp_path):
    case = acnet.read_case(town())
    loads = [Load(name=name, bus=7, p_mw=0.01) for name in AWKWARD]
    buses = [bus.replace(name=name) for bus, name in zip(case.grid.buses, AWKWARD[1:], strict=False)]
    case = case.replace(name="=A1", devices=[*case.devices, *loads], grid=case.grid.replace(buses=buses))
    acnet.check(case, out=tmp_path, workbook=True, geojson=True)
    book = openpyxl.load_workbook(tmp_path / "results.xlsx")
    assert [unescape(cell.value) for cell in book["load"]["A"][-len(AWKWARD) :]] == list(AWKWARD)
    assert not any(cell.data_type in "fe" for sheet in book for row in sheet for cell in row)
    points = features(tmp_path)
    assert [points[f"bus {bus.id}"]["properties"]["name"] for bus in buses] == list(AWKWARD[1:6])
    assert points["bus 7"]["properties"]["bus"] == "7"


def test_sheets_keep_to_the_limits_on_rows_and_names(day, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 2)
    table, long = pd.DataFrame({"id": [1, 10**16 + 1, 3], "x": [np.inf, np.nan, 1.5]}), "a/b" + "c" * 40
    tables = {long: table, long.upper(): table[:1], "History": table[:1], "Summary": table[:1]}
    (file := tmp_path / "book.xlsx").write_bytes(workbook.workbook(day, tables))
    book, stem = openpyxl.load_workbook(file), "a-b" + "c" * 28
    second, third = stem[:27] + " (2)", stem[:27].upper() + " (3)"
    assert book.sheetnames == ["summary", stem, second, third, "History (2)", "Summary (2)"]
    assert list(book[stem].values) == [("id", "x"), (1, "inf"), ("10000000000000001", None)]
    assert list(book[second].values) == [("id", "x"), (3, 1.5)]


def test_a_long_table_of_a_long_horizon_is_named_but_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_LONG_ROWS", 700)
    acnet.check(acnet.read_case(town()).replace(periods=700), out=tmp_path, workbook=True)
    book = openpyxl.load_workbook(tmp_path / "results.xlsx", read_only=True)
    assert "bus" not in book and {"bus_summary", "periods"} <= set(book.sheetnames)
    assert ("bus", "is only in bus.csv, as it has 3,500 rows") in list(book["summary"].values)


def test_a_workbook_that_was_edited_is_neither_replaced_nor_removed(day, tmp_path):
    file = tmp_path / "results.xlsx"
    for asked in (True, True, False):
        day.save(tmp_path, workbook=asked)
        assert file.exists() == asked
    day.save(tmp_path, workbook=True)
    openpyxl.load_workbook(file).save(file)
    with pytest.raises(InputError, match="has been edited"):
        acnet.check(changed(), out=tmp_path, workbook=True)
    day.save(tmp_path)
    assert file.exists()


def test_the_map_has_routes_and_extremes_also_from_a_stored_result(day, tmp_path):
    day.save(tmp_path)
    redraw(tmp_path, extras=Extras(geojson=True))
    found = features(tmp_path)
    assert found["branch 5"]["geometry"] == {"type": "LineString", "coordinates": ROUTE}
    assert found["branch 1"]["geometry"]["coordinates"] == [list(PLACES[12]), list(PLACES[7])]
    assert found["branch trafo:4"]["geometry"] == {"type": "Point", "coordinates": list(PLACES[3])}
    end = found["bus 7"]["properties"]
    assert end["min_vm_pu"] == day.tables["bus"].query("bus == 7").vm_pu.min()
    assert (end["period_of_min"], end["time_of_min"]) == (2, TIMES[1])


def test_a_line_across_the_180th_meridian_is_cut_there(tmp_path):
    places = {bus: ((x + 168.9 + 180) % 360 - 180, y) for bus, (x, y) in PLACES.items()}
    acnet.check(town(places), out=tmp_path, geojson=True)
    west, east = features(tmp_path)["branch 8"]["geometry"]["coordinates"]
    assert (west[-1], east[0]) == ([180, pytest.approx(53.02)], [-180, pytest.approx(53.02)])


@pytest.mark.parametrize(
    ("moved", "cause"),
    [
        (lambda x, y: (np.nan, np.nan), "no bus has coordinates"),
        (lambda x, y: (6e4 * x, 1.1e5 * y), "are no longitude and latitude"),
        (lambda x, y: (x - 11, y - 53), "around 0, 0"),
        (lambda x, y: (50 * (x - 10.8), 50 * (y - 52.8)), "do not fit the lines' lengths"),
    ],
)
def test_a_grid_that_is_not_on_the_earth_is_refused_before_it_is_solved(moved, cause, tmp_path):
    net = town({bus: moved(*place) for bus, place in PLACES.items()})
    with pytest.raises(InputError, match=cause):
        acnet.solve(net, out=tmp_path / "out", geojson=True)
    assert not (tmp_path / "out").exists()


def test_the_map_of_outages_has_each_branch_with_its_own(tmp_path):
    outcome = acnet.contingency(town(), outage=[1, 5], out=tmp_path, geojson=True, scheduler="serial")
    assert features(tmp_path)["branch 1"]["properties"]["unserved_kw"] == pytest.approx(2000)
    assert set(outcome.tables["sequence"].outage_name) == {"Cable 1", "Cable 2"}
    assert "Load is unserved" in [trace.name for trace in outcome.figures()["outage_map"].data]
    assert "branch 5 (Cable 1)" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("when", [2, "12:00", "2024-03-01T12:00"])
def test_the_network_of_a_period_has_its_voltages(day, when, tmp_path):
    day.save(tmp_path, network_at=when)
    net = confirmed(tmp_path / "network.json", day.tables["bus"].query("period == 2"))
    assert list(net.load.name) == ["Dairy", "1e5"]


def test_several_networks_are_named_and_do_not_outlast_their_result(day, tmp_path):
    day.save(tmp_path)
    assert main(["report", str(tmp_path), "--network-at", "1", "--network-at", "13:00"]) == 0
    confirmed(tmp_path / "network-period-3.json", day.tables["bus"].query("period == 3"))
    day.save(tmp_path)
    assert not list(tmp_path.glob("network*"))


@pytest.mark.parametrize("when", [0, 4, "14:00", "hL", "scenario-2@1", ""])
def test_a_moment_that_the_case_lacks_is_refused(when, tmp_path):
    with pytest.raises(InputError, match="give a period from 1 to 3, or its start"):
        acnet.solve(changed(), out=tmp_path, network_at=when)


def test_a_hosted_plant_is_in_the_network_of_each_load_case(tmp_path):
    cases = [LoadCase(name="peak"), LoadCase(name="low", scale={"load": 0.1})]
    result = acnet.hosting(changed(factors=(), load_cases=cases), buses=[7], out=tmp_path)
    for name in ("peak", "low"):
        plants = pp.from_json(str(tmp_path / f"network-{name}.json")).sgen
        assert list(1e3 * plants.p_mw) == pytest.approx([result.objective])


def test_the_hosted_plant_comes_with_the_taps_that_it_needs(tmp_path):
    net = town()
    net.bus["max_vm_pu"], net.line["max_i_ka"] = 1.03, 5.0
    net.trafo.loc[5] = net.trafo.loc[4]
    case = from_net(net, "town", taps=True)
    branches = [b.replace(gang="both") if b.taps else b for b in case.grid.branches]
    case = case.replace(grid=case.grid.replace(branches=branches))
    result = acnet.hosting(Loaded(case, net), buses=[7], control="taps", bound=False, out=tmp_path)
    solved = confirmed(tmp_path / "network.json")
    assert (
        list(solved.trafo.tap_pos)
        == [result.details["set_points"][-1]["value"]] * 2
        != list(net.trafo.tap_pos)
    )
    assert solved.res_bus.vm_pu.max() <= 1.03 + 1e-6


def test_the_report_shows_how_the_taps_move(tmp_path):
    case = changed().case
    branches = [
        b.replace(taps=[Tap(position=k, r_pu=b.r_pu, x_pu=b.x_pu, ratio=1 + k / 100) for k in range(4)])
        if b.kind == "transformer"
        else b
        for b in case.grid.branches
    ]
    plan = {"branch": {"trafo:4": {"tap_position": [0, 3, 1]}}}
    result = acnet.check(case.replace(grid=case.grid.replace(branches=branches)), plan, out=tmp_path)
    (trace,) = result.figures()["taps"].data
    assert (trace.name, list(trace.y)) == ("Branch trafo:4: 5 steps", [0, 3, 1])
    assert "to between 0 and 3" in (tmp_path / "report.html").read_text("utf-8")


def test_a_long_table_follows_the_first_figures(tmp_path):
    acnet.hosting("feeder33", out=tmp_path)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert (
        html.index("Key figures") < html.index('"hosting_map"') < html.index("The buses, the weakest first")
    )


def test_extras_need_a_folder_and_one_plan(tmp_path):
    with pytest.raises(InputError, match="--workbook writes into the result's folder"):
        acnet.check("feeder33", workbook=True)
    with pytest.raises(InputError, match="sweep has many plans"):
        acnet.sweep("feeder33", scale={"load": [1, 0.5]}, out=tmp_path, network_at=1)


def test_each_load_case_gets_its_network(tmp_path):
    cases = [LoadCase(name="peak", vm_pu=1.04), LoadCase(name="a/b", scale={"load": 0.1})]
    result = acnet.check(changed(factors=(), load_cases=cases), out=tmp_path, geojson=True)
    for name, stem in (("peak", "peak"), ("a/b", "a_b")):
        confirmed(tmp_path / f"network-{stem}.json", result.load_case(name).tables["bus"])
    assert features(tmp_path)["bus 50"]["properties"]["load_case_of_max"] == "peak"
    result.save(tmp_path, network_at="a/b")
    confirmed(tmp_path / "network.json", result.load_case("a/b").tables["bus"])


@pytest.mark.thorough
def test_a_scenario_has_its_own_loads(tmp_path):
    table = [{"scenario": "low", "load": 0.5}, {"scenario": "high", "load": 1.2}]
    case = changed(uncertainty={"scenario_table": table, "assess": False})
    asked = {"out": tmp_path, "network_at": "scenario-2@3", "scheduler": "serial"}
    result = acnet.solve(case, method="stochastic", **asked)
    confirmed(tmp_path / "network.json", result.tables["bus"].query("scenario == 2 and period == 3"))


def test_the_network_has_what_was_built_and_no_other_site(tmp_path):
    rules = Candidate(buses=[12, 7], max_size_mw=3)
    plant = Pv(name="PV", bus=7, rated_mw=1, available_mw=(0.2, 1, 0.5), candidate=rules)
    bank = Shunt(name="C", bus=7, q_mvar=-1, candidate=rules.replace(max_size_mw=0.4))
    result = acnet.solve(changed(plant, bank), objective="loss", out=tmp_path, network_at=3, bound=False)
    net = confirmed(tmp_path / "network.json", result.tables["bus"].query("period == 3"))
    assert [*net.sgen.name, *net.shunt.name] == [site["name"] for site in result.details["sites"]]


@pytest.mark.parametrize(
    "asked",
    [
        {"profile": [0.3, 1, 0.9], "power_factor": 0.95},
        {"kind": "load", "power_factor": 0.9},
        {"q_of_u": "vde_4110", "profile": [0.3, 1, 0.9]},
        pytest.param({"together": True, "control": "inverters", "bound": False}, marks=pytest.mark.thorough),
    ],
)
def test_the_hosted_plant_brings_pandapower_to_the_limit(asked, tmp_path):
    result = acnet.hosting(changed(), buses=[12, 7], scheduler="serial", **asked)
    rows = result.tables["buses"].query("capacity_kw > 0").sort_values("capacity_kw")
    result.save(tmp_path, network_at=int(rows.period.iloc[0]), geojson=True)
    net = confirmed(tmp_path / "network.json")
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) / 100
    reached = max(loading, net.res_bus.vm_pu.max() / 1.1, 0.9 / net.res_bus.vm_pu.min())
    assert reached == pytest.approx(1, abs=1e-3)
    assert (
        features(tmp_path)[f"bus {rows.bus.iloc[0]}"]["properties"]["capacity_kw"] == rows.capacity_kw.min()
    )
