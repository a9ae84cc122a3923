"""Tables and profiles as people save and type them: the clean file's result, or a message with the cause."""

import csv
import io
import re
import subprocess
import sys
from datetime import datetime, timedelta

import openpyxl
import pytest

from acnet.errors import InputError
from acnet.io.casefile import builtin
from acnet.io.load import load
from acnet.verify import check

BUSES = """bus,name,vn_kv,p_kw,q_kvar,is_source
1,Süd,20,0,0,1
2,Château,20,1200.5,400,0
3,Mill,20,150,50.25,0
"""
BRANCHES = """branch,from_bus,to_bus,r_ohm,x_ohm,max_i_a,closed
1,1,2,0.4,0.8,400,1
2,2,3,1.125,0.6,,1
3,1,3,2,1.5,150,0
"""


@pytest.fixture
def feeder(tmp_path):
    def feeder(buses=BUSES, branches=BRANCHES):
        for name, content in ("buses.csv", buses), ("branches.csv", branches):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path).case

    return feeder


def physics(case):
    return case.grid, case.devices


def problems(read, *args):
    with pytest.raises(InputError) as error:
        read(*args)
    return error.value.problems


def test_the_clean_tables_in_per_unit(feeder):
    case = feeder()
    assert [bus.name for bus in case.grid.buses] == ["Süd", "Château", "Mill"]
    first = case.grid.branches[0]
    assert (first.r_pu, first.x_pu) == pytest.approx((0.4 / 400, 0.8 / 400))
    assert first.max_i_from_pu == pytest.approx(3**0.5 * 20 * 0.4)
    assert [(b.closed, b.max_i_to_pu is None) for b in case.grid.branches] == [(1, 0), (1, 1), (0, 0)]
    assert [(d.bus, d.p_mw, d.q_mvar) for d in case.devices[1:]] == [(2, 1.2005, 0.4), (3, 0.15, 0.05025)]
    assert case.notes == ()


def flags(yes, no):
    return lambda text: re.sub(r"(?m),([01])$", lambda found: "," + (yes if found[1] == "1" else no), text)


def headed(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: text.encode("cp1252"),
    "two encodings": lambda text: text.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"'),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "title": lambda text: "North feeder, 2024\n\n" + text,
    "padded title": lambda text: "North feeder,,,,,\n,,,,,\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n"),
    "comments": lambda text: '# as "built\n' + text + "# end\n",
    "stray spaces": lambda text: text.replace(",", " ,\xa0 "),
    "capitals": headed(lambda line: line.upper().replace("_", " ")),
    "units in brackets": headed(lambda line: re.sub(r"_(kv|kw|kvar|ohm|a)\b", r" [\1]", line)),
    "a row of dashes": headed(lambda line: line + "\n-,,-,-,-,-"),
    "a row of units": headed(
        lambda line: (
            re.sub(r"_(kv|kw|kvar|ohm|a)\b", "", line)
            + ("\n,,kV,kW,kvar," if "vn_kv" in line else "\n,,,Ω,Ω,A,")
        )
    ),
    "camel case": headed(lambda line: line.title().replace("_", "")),
    "UTF-32": lambda text: text.encode("utf-32"),
    "yes and no": flags("Yes", "no"),
    "true and false": flags("TRUE", "False"),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "totals": lambda text: text + "Total,,,1350.5\n",
    "fence": lambda text: f"```csv\n{text}```\n",
    "MW": lambda text: (
        text.replace("p_kw", "p_mw").replace("1200.5", "1.2005").replace(",150,50", ",0.15,50")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(feeder, form):
    assert physics(feeder(FORMS[form](BUSES), FORMS[form](BRANCHES))) == physics(feeder())


@pytest.mark.parametrize(
    ("heading", "closed", "opened"),
    [("Status", "Closed", "OPEN"), ("status", "1.0", "0"), ("normally open", "no", "x")],
)
def test_other_ways_to_give_a_state(feeder, heading, closed, opened):
    branches = flags(closed, opened)(BRANCHES.replace("closed", heading))
    assert physics(feeder(BUSES, branches)) == physics(feeder())


def test_an_assumed_code_page_is_noted(feeder):
    assert "buses.csv is not UTF-8 (line 2)" in feeder(BUSES.encode("cp1252")).notes[0]


def test_a_workbook_gives_the_clean_result(feeder, tmp_path):
    book = openpyxl.Workbook()
    for title, text in ("Buses", BUSES), ("Branches", BRANCHES):
        sheet = book.create_sheet(title)
        sheet.append(["North feeder"])
        for row in csv.reader(io.StringIO(text)):
            sheet.append([None, *(float(cell) if cell[:1].isdigit() else cell or None for cell in row)])
    book.save(tmp_path / "north.xlsx")
    assert physics(load(tmp_path / "north.xlsx").case) == physics(feeder())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("p_kw", "p", r"unknown column p; the unit is part of the name, so give the values as p_mw or p_kw"),
        ("q_kvar", "p_mw", "line 2, p_mw: is also given as p_kw"),
        ("1200.5", "1200,5", "line 3: has 7 cells, but the header has 6"),
        ("1200.5", "1.2 MW", "the unit belongs in the key or the heading"),
        ("1200.5", "", "line 3, p_kw: has no value"),
        ("Mill", '"Mill', "line 4"),
        ("0,0,1", "0,0,0", "no bus is a source"),
        ("Mill", "Mi\x1bll", "line 4 has the control character"),
        (BUSES, "", "is empty"),
    ],
)
def test_refusals_name_the_cause(feeder, old, new, message):
    with pytest.raises(InputError, match=message):
        feeder(BUSES.replace(old, new))


def test_a_number_that_could_be_either_is_refused(feeder):
    with pytest.raises(InputError, match=r"1\.200 could mean 1\.2 or 1200"):
        feeder("bus;vn_kv;p_kw;is_source\n1;20;0;1\n2;20;1.200;0\n3;20;150;0\n")


def test_all_mistakes_in_tables_show_at_once(feeder):
    buses = BUSES + "3,Again,20,1,1,0\n4,,20,,1,maybe\n"
    found = problems(feeder, buses, BRANCHES + "4,1,9,1,1,,1\n5,1,2,-1,1,,1\n6,1,2,1,,,1\n")
    expected = [
        "buses.csv, line 5, bus: bus 3 is given twice; it is also at",
        "buses.csv, line 6, p_kw: has no value",
        "buses.csv, line 6, is_source: 'maybe' is neither yes nor no",
        "branches.csv, line 5, to_bus: there is no bus '9'",
        "branches.csv, line 6: branch 5: its resistance is negative",
        "branches.csv, line 7, x_ohm: has no value",
    ]
    assert len(found) == len(expected)
    assert all(any(part in problem for problem in found) for part in expected)


def test_kilowatts_given_as_megawatts_are_noted(feeder):
    assert "kW given as MW" in feeder(BUSES.replace("p_kw", "p_mw")).notes[0]
    assert "Is that in volts?" in feeder(BUSES.replace(",20,", ",20000,")).notes[0]


@pytest.fixture
def profile(tmp_path):
    def profile(heading, times):
        lines = [f"{heading},demand_kw", *(f"{time},{1000 * (k + 1)}" for k, time in enumerate(times))]
        (tmp_path / "day.csv").write_text("\n".join(lines))
        text = "format: 1\nprofiles: day.csv\ndevices: {load: {p_mw: demand_kw}}"
        (tmp_path / "case.yaml").write_text(text)
        return load(tmp_path).case

    return profile


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S+02:00",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d %b %Y %H:%M",
        "%Y%m%dT%H%M",
        "%H:%M",
    ],
)
def test_timestamps_give_the_period_length(profile, spelling):
    start = datetime(2024, 2, 1, 23, 0)
    case = profile("Time", [(start + timedelta(minutes=30 * k)).strftime(spelling) for k in range(4)])
    assert (case.periods, case.period_h, case.devices[0].p_mw) == (4, 0.5, (1, 2, 3, 4))


@pytest.mark.parametrize(
    ("heading", "times", "expected"),
    [
        ("hour", [0, 1, 2], (1, 2, 3)),
        ("Hour", [1, 2, 3], (1, 2, 3)),
        ("hour", [22, 23, 0, 1], (1, 2, 3, 4)),
        ("period", [3, 1, 2], (2, 3, 1)),
        ("time", ["23:00", "24:00"], (1, 2)),
        ("time", ["00:00 - 01:00", "01:00 - 02:00"], (1, 2)),
        ("time", [1700000000, 1700003600], (1, 2)),
        ("date,hour", ["2024-05-01,23", "2024-05-01,24", "2024-05-02,1"], (1, 2, 3)),
    ],
)
def test_hours_and_periods(profile, heading, times, expected):
    case = profile(heading, times)
    assert (case.period_h, case.devices[0].p_mw) == (1, expected)


@pytest.mark.parametrize(
    ("day", "hours"), [("2024-03-31", [0, 1, *range(3, 24)]), ("2024-10-27", [0, 1, 2, *range(2, 24)])]
)
def test_days_of_23_and_25_hours(profile, day, hours):
    case = profile("time", [f"{day} {hour:02}:00" for hour in hours])
    assert case.devices[0].p_mw == tuple(range(1, len(hours) + 1))
    assert f"{day} has {len(hours)} hours" in case.notes[0]
    assert "if the clocks change on this day" in problems(profile, "hour", hours)[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-06-05 00:00", "2024-06-05 01:00", "2024-06-05 03:00"], "line 4.*a period is missing"),
        (["01/02/2024", "02/02/2024"], "day and month can be swapped"),
        ([1, 2, 2, 3], "line 4, time: '2' is also in line 3"),
        ([1, 2, "x", 4], "line 4, time: 'x' is not a period's number"),
        (["noon", "night"], "'noon' is not a date or time"),
    ],
)
def test_unclear_times_are_refused(profile, times, message):
    with pytest.raises(InputError, match=message):
        profile("time", times)


def test_benchmark_feeders_have_their_reference_losses(shared):
    with open(shared / "feeders/reference.csv", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            case = load(shared / "feeders" / row["feeder"]).case
            assert case.notes == ()
            loss_kw = 1000 * check(case, {}, balance=True).loss_mw[0]
            assert loss_kw == pytest.approx(float(row["initial_loss_kw"]), abs=2e-3)


def test_reading_tables_imports_no_heavy_package():
    code = (
        "import sys; from acnet.io.load import load; load(sys.argv[1]); "
        "print({'pandas', 'pandapower', 'pyomo', 'openpyxl'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, builtin.folder("feeder33") / "buses.csv"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "set()"
