"""Plans in the shapes that people and other tools write."""

import csv

import numpy as np
import openpyxl
import pytest
from checkout import ROOT

from acnet.case.grid import Switch
from acnet.errors import InputError
from acnet.io.load import load
from acnet.io.plans.file import read_plan
from acnet.verify import check
from acnet.verify.columns import NETWORK_COLUMNS

SAMPLE = load(ROOT / "tests/data/format1/case").case
FEEDER = load("feeder33").case
P, CLOSED = [0.1, 0.25, 0.5, 0.0], [0, 0, 1, 1]
EXPECTED = {"generator": {"G1": {"p_mw": P}}, "branch": {5: {"closed": CLOSED}}}


def plain(plan):
    return {
        t: {k: {c: v.tolist() for c, v in row.items()} for k, row in rows.items()} for t, rows in plan.items()
    }


@pytest.fixture
def read(tmp_path):
    def read(text, case=SAMPLE, name="plan.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n"), encoding="utf-8")
        return plain(read_plan(tmp_path / name, case))

    return read


def rows(pattern, first=1):
    values = enumerate(zip(P, CLOSED, strict=True))
    return "".join(
        pattern.format(
            t=t + first, h=6 * t, mw=mw, kw=1000 * mw, closed=c, word=["open", "Closed"][c], open=1 - c
        )
        for t, (mw, c) in values
    )


SHAPES = {
    "long": "element,period,quantity,value|" + rows("G1,{t},p_mw,{mw}|5,{t},closed,{closed}|"),
    "long from 0": "Element,Period,Variable,Value|"
    + rows("g1,{t},P (kW),{kw}|branch 5,{t},status,{word}|", 0),
    "long with units": "kind,name,hour,quantity,value,unit|"
    + rows("generator,G1,{h},P,{kw},kW|line,5,{h},closed,{closed},|"),
    "a row an element": "name,period,p_kw,closed|" + rows("G1,{t},{kw},|") + rows("5,{t},,{closed}|"),
    "with a bus and remarks": "unit,step,p_mw,open,comment|" + rows("G1,{t},{mw},,ok|line 5,{t},,{open},|"),
    "wide": "period,G1.p_mw,5.closed|" + rows("{t},{mw},{closed}|"),
    "wide by time": "time,G1 P [kW],branch_5_closed|" + rows("2024-01-15 {h:02}:00,{kw},{word}|"),
    "wide by unit": "G1 (kW),closed: branch 5|" + rows("{kw},{closed}|"),
    "wide from pandas": ",p_mw_G1,branch.5.closed|" + rows("{t},{mw},{closed}|", 0),
    "periods across": "element,quantity,1,2,3,4|G1,p_kw,100,250,500,0|5,closed,no,no,yes,yes",
    "shuffled": "period,G1.p_mw,5.closed|3,0.5,1|1,0.1,0|4,0,1|2,0.25,0",
    "decimal commas": "Day plan||Period;G1.p_mw;5.closed|1;0,1;FALSCH|2;0,25;FALSCH|3;0,5;WAHR|4;0;WAHR",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_plan(read, shape):
    assert read(SHAPES[shape]) == EXPECTED


def test_a_workbook_with_one_sheet_or_a_sheet_a_kind(tmp_path):
    book = openpyxl.Workbook()
    for row in [("period", "G1.p_mw", "5.closed"), *zip(range(4), P, map(bool, CLOSED), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "one.xlsx")
    assert plain(read_plan(tmp_path / "one.xlsx", SAMPLE)) == EXPECTED
    for title, name, column, values in ("Generators", "G1", "p_mw", P), ("branch", 5.0, "closed", CLOSED):
        sheet = book.create_sheet(title)
        for row in [("name", "period", column), *((name, t, x) for t, x in enumerate(values))]:
            sheet.append(row)
    book.save(tmp_path / "kinds.xlsx")
    notes = []
    assert plain(read_plan(tmp_path / "kinds.xlsx", SAMPLE, notes)) == EXPECTED
    assert "kinds.xlsx#Sheet" in notes[0]


def test_a_row_with_no_period_holds_in_all_and_a_blank_sets_nothing(read):
    assert read("element,p_kw,on|G1,200,yes") == {"generator": {"G1": {"p_mw": [0.2] * 4, "on": [1] * 4}}}
    p = read("period,G1.p_mw|1,0.1|2,|3,0.3|4,n/a")["generator"]["G1"]["p_mw"]
    np.testing.assert_array_equal(p, [0.1, np.nan, 0.3, np.nan])


def test_steps_of_a_shunt_and_states_of_gas_stations(read):
    assert read("name,step|bank,2") == {"shunt": {"bank": {"step": [2] * 4}}}
    plan = read("element,state,open,pressure_barg|C1,active,,|R1,bypass,,|V1,,no,|mid,,,8")
    assert [
        plan[k][n]["state"][0] for k, n in (("compressor", "C1"), ("regulator", "R1"), ("valve", "V1"))
    ] == [2, 1, 0]
    assert plan["gas_node"]["mid"]["pressure_bar"][0] == pytest.approx(9.01325)


def test_the_best_switching_of_the_33_bus_feeder_has_its_published_loss(tmp_path):
    states = [f"{k},{'open' if k in (6, 8, 13, 31, 36) else 'closed'}" for k in range(37)]
    (tmp_path / "switching.csv").write_text("\n".join(["line,status", *states]))
    verdict = check(FEEDER, read_plan(tmp_path / "switching.csv", FEEDER), balance=True)
    assert not verdict.violations
    assert 1000 * verdict.loss_mw[0] == pytest.approx(139.551, abs=1e-3)


def test_real_switches_go_by_their_own_ids_and_names(read):
    branches = list(FEEDER.grid.branches)
    branches[3] = branches[3].replace(switches=(Switch(id=0, name="S-a"), Switch(id=1, end="to")))
    branches[32] = branches[32].replace(switches=(Switch(id=2, closed=False), Switch(id=3, closed=False)))
    case = FEEDER.replace(grid=FEEDER.grid.replace(branches=tuple(branches)))
    assert read("switch,closed|1,0|2,1", case) == {"branch": {3: {"closed": [0]}, 32: {"closed": [0]}}}
    assert read("switch,closed|S-a,1|2,1|3,1", case) == {"branch": {3: {"closed": [1]}, 32: {"closed": [1]}}}
    with pytest.raises(InputError, match="'1' could be branch 1 or switch 1"):
        read("element,closed|1,0", case)


@pytest.mark.parametrize("name", ["feeder33", "hub21", "hydro-pv-wind", "hydrogen6", "microgrid10", "sample"])
@pytest.mark.parametrize("own", [False, True])
def test_the_tables_of_a_checked_state_read_back(tmp_path, name, own):
    case = SAMPLE if name == "sample" else load(name).case
    state = check(case, {}, balance=True).state
    for kind, members in state.items():
        columns = list(dict.fromkeys(column for row in members.values() for column in row))
        assert kind not in NETWORK_COLUMNS or set(columns) <= set(sum(NETWORK_COLUMNS[kind], ()))
        with open(tmp_path / f"{kind}.csv", "w", newline="") as file:
            csv.writer(file).writerow(
                [kind if own and kind in NETWORK_COLUMNS else "name", "period", *columns]
            )
            csv.writer(file).writerows(
                [key, t + 1, *(row[c][t] if c in row else "" for c in columns)]
                for key, row in members.items()
                for t in range(case.periods)
            )
    if own:
        (tmp_path / "result.json").write_text("{}")
        (tmp_path / "costs.csv").write_text("item,cost\nfuel,1\n")
    plan = read_plan(tmp_path, case)
    assert plan
    for kind, members in plan.items():
        for key, row in members.items():
            for column, values in row.items():
                np.testing.assert_array_equal(values, state[kind][key][column])
    assert check(case, plan, balance=True).costs == pytest.approx(check(case, state, balance=True).costs)


def test_a_day_of_25_hours(read):
    case = load("feeder33", set={"periods": 25}).case
    hours = [0, 1, 2, *range(2, 24)]
    lines = [f"{k},2024-10-27 {h:02}:00,{int(t != k)}" for t, h in enumerate(hours) for k in (2, 3)]
    plan = read("|".join(["branch,time,closed", *lines]), case)
    assert [plan["branch"][k]["closed"].index(0) for k in (2, 3)] == [2, 3]


def test_all_mistakes_show_at_once(read):
    with pytest.raises(InputError) as error:
        read("element,p_mw,q_mvr,on|G11,1,,|G1,x,2,maybe|G2,1,,|G2,2,,|boiler north,1,,")
    expected = [
        "line 2, element: the case has no element 'G11'; did you mean G1?",
        "line 3, p_mw: 'x' is not a number",
        "column q_mvr: a generator has no set point 'q_mvr'; did you mean q_mvar?",
        "line 3, on: 'maybe' is neither yes nor no",
        "line 5, p_mw: p_mw of generator G2 is given twice; a column period is needed",
        "line 6, p_mw: a boiler has no set point 'p_mw'",
    ]
    assert len(error.value.problems) == len(expected)
    assert all(part in problem for part, problem in zip(expected, error.value.problems, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G1.p|1", r"the unit is part of the name, so give the values as p_mw or p_kw"),
        ("G1,C1|1,2", "column C1: names no quantity"),
        ("CHP (kW),G2.p_mw|1,2", "a chp has no set point"),
        ("exchang.buy_mw|1", r"no element 'exchang'; did you mean exchange\?"),
        ("period,G1.p_mw|2,1|3,1", "has 2 periods, but the case has 4"),
        ("G1.p_mw|1|1|1", "has 3 periods, but the case has 4"),
        ("hour,G1.p_mw|1,1|2,1|3,1|4,1", "1 h apart, but the case's periods last 6 h"),
        ("period,p_mw|1,1|2,1|3,1|4,1", "needs a column element"),
        ("element,value|G1,1", "no column quantity"),
        ("element,scenario,p_mw|G1,1,1|G1,2,1", "several scenarios"),
        ("branch,closed|9,1", "the case has no branch '9'"),
        ("element,p_mw", "holds no set point"),
        ("element,p_mw|homes,9", "p_mw of load homes cannot be set"),
        ("element,p_mw,flow_m3_per_s|hydro 3,0.2,0", "p_mw of hydro hydro 3 cannot be set.*flow_m3_per_s"),
        ("bus,p_mw|3,1", "p_mw of bus 3 cannot be set"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_result_that_agrees_with_the_set_points_is_passed_over(read):
    plan = read("element,flow_m3_per_s,p_kw|hydro 3,1,200.4")
    assert plan == {"hydro": {"hydro 3": {"flow_m3_per_s": [1] * 4}}}


def test_a_misspelt_table_in_a_folder_is_an_error(tmp_path):
    (tmp_path / "generator.csv").write_text("name,p_mw\nG1,0.2\n")
    (tmp_path / "batery.csv").write_text("name,p_mw\nB1,0.1\n")
    with pytest.raises(InputError, match=r"batery\.csv.*did you mean battery"):
        read_plan(tmp_path, SAMPLE)
