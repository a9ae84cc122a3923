"""A workbook reads as its sheets look, and as the same sheets saved as CSV."""

import re
import zipfile
from datetime import date, datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from acnet.errors import InputError
from acnet.io.load import load
from acnet.io.plans.file import read_plan

PANDAPOWER = Path(__file__).parents[1] / "data/pandapower/saved_by_2.14.xlsx"
BUSES = [["bus", "vn_kv", "p_mw", "is_source"], [1, 20, 0, 1], [2, 20, 5, 0], [3, 20, 1, 0]]
HEADER = ["from_bus", "to_bus", "r_ohm", "x_ohm", "max_i_a"]


def saved(path, merged=(), epoch=None, **sheets):
    """A cell that is a pair is a value and its format. `merged` ranges are on the last sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for line, row in enumerate(rows, 1):
            for column, cell in enumerate(row, 1):
                value, shown = cell if isinstance(cell, tuple) else (cell, None)
                made = sheet.cell(line, column, value)
                made.number_format = shown or made.number_format
    for area in merged:
        sheet.merge_cells(area)
    book.save(path)
    return path


def rewritten(path, changes):
    """openpyxl cannot write a formula's value, so it is put into the XML."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            for old, new in changes.items():
                text = re.sub(old, new, text)
            archive.writestr(name, text)
    return path


@pytest.fixture
def day(tmp_path):
    def day(table, **options):
        """The times and the load from a CSV's text, or from a sheet's rows."""
        if isinstance(table, str):
            (path := tmp_path / "day.csv").write_text(table)
        else:
            path = saved(tmp_path / "day.xlsx", day=table, **options)
        text = f"format: 1\nprofiles: {path.name}\ndevices: {{load: {{p_mw: level}}}}"
        (tmp_path / "case.yaml").write_text(text)
        case = load(tmp_path).case
        return case.starts, case.period_h, case.devices[0].p_mw

    return day


@pytest.fixture
def grid(tmp_path):
    def grid(rating, other=100, **options):
        branches = [HEADER, [1, 2, 1, 1, rating], [2, 3, 1, 1, other]]
        return saved(tmp_path / "grid.xlsx", buses=BUSES, branches=branches, **options)

    return grid


def amperes(path):
    limits = (branch.max_i_from_pu for branch in load(path).case.grid.branches)
    return [limit and round(1e3 * limit / 3**0.5 / 20) for limit in limits]


@pytest.mark.parametrize("heading", ["level (%)", "level"])
@pytest.mark.parametrize(("size", "shown"), [(1, "0%"), (1, "0.00%;[Red]-0.00%"), (100, '0"%"')])
def test_percent_cells(day, heading, size, shown):
    rows = [["hour", heading], [1, (0.5 * size, shown)], [2, (0.01234 * size, shown)]]
    assert day(rows)[2] == pytest.approx((0.5, 0.01234))
    assert day(f"hour,{heading}\n1,50%\n2,1.234%\n")[2] == pytest.approx((0.5, 0.01234))


def test_percent_cells_in_tables_of_elements_and_in_plans(tmp_path):
    buses = [[*BUSES[0], "min_vm_pu"], [*BUSES[1], (0.95, "0%")], [*BUSES[2], "92%"]]
    path = saved(tmp_path / "grid.xlsx", buses=buses, branches=[HEADER, [1, 2, 1, 1, 100]])
    store = [
        "bus",
        "max_e_mwh",
        "initial_e_mwh",
        "max_charge_mw",
        "max_discharge_mw",
        "charge_efficiency (%)",
    ]
    saved(tmp_path / "store.xlsx", battery=[store, [2, 1, 0, 1, 1, (0.9, "0%")]])
    (tmp_path / "case.yaml").write_text(f"format: 1\ngrid: {path.name}\ndevices: {{battery: store.xlsx}}")
    case = load(tmp_path).case
    assert [bus.min_vm_pu for bus in case.grid.buses] == [0.95, 0.92]
    assert case.devices[-1].charge_efficiency == 0.9
    plan = saved(tmp_path / "plan.xlsx", plan=[["bus", "vm_pu"], [1, (1.02, "0%")]])
    assert read_plan(plan, case)["bus"][1]["vm_pu"] == pytest.approx([1.02])


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm", "h:mm:ss AM/PM"])
def test_a_day_up_to_24_00_names_periods_by_their_ends(day, shown):
    rows = [[date(2024, 5, 6), (hour / 24, shown), hour] for hour in range(1, 25)]
    text = "".join(f"2024-05-06,{hour:02}:00,{hour}\n" for hour in range(1, 25))
    found = day([["date", "time", "level"], *rows])
    assert found == day("date,time,level\n" + text)
    assert "2024-05-06" in found[0][0] and "00:00" in found[0][0]


def test_a_clock_that_runs_past_midnight_does_not_end_the_day(day):
    rows = [[(hour / 24, "h:mm"), hour] for hour in range(22, 27)]
    assert day([["time", "level"], *rows]) == day("time,level\n22:00,22\n23:00,23\n0:00,24\n1:00,25\n2:00,26")


@pytest.mark.parametrize(("seconds", "shown"), [(-0.004, "yyyy-mm-dd hh:mm:ss"), (7, "d/m/yy h:mm")])
def test_times_are_as_exact_as_they_are_shown(day, seconds, shown):
    rows = [[(45474 + k / 24 + seconds * (k + 1) / 86400, shown), k] for k in range(3)]
    text = "".join(f"2024-07-01 {k:02}:00,{k}\n" for k in range(3))
    assert day([["time", "level"], *rows]) == day("time,level\n" + text)


def test_seconds_that_tell_rows_apart_count_though_they_are_not_shown(day):
    rows = [[(datetime(2024, 7, 1) + timedelta(seconds=30 * k), "d/m/yy h:mm"), k] for k in range(4)]
    starts, period_h, _ = day([["time", "level"], *rows], epoch=MAC_EPOCH)
    assert starts[0].startswith("2024-07-01") and period_h == pytest.approx(1 / 120)


def test_hours_that_a_formula_misses_by_a_rounding_error(day):
    rows = [["hour", "level"], [1, 5], [2.0000000000000004, 6], [2.9999999999999996, 7]]
    assert day(rows) == day("hour,level\n1,5\n2,6\n3,7")


def test_a_merged_date_holds_for_its_hours_and_a_merged_title_is_no_header(day):
    rows = [
        ["Load of the mill"],
        ["date", "time", "level"],
        [date(2024, 5, 6), "22:00", 1],
        [None, "23:00", 2],
    ]
    rows += [[date(2024, 5, 7), "00:00", 3], [None, "01:00", 4], ["Read from the meter"]]
    text = "time,level\n2024-05-06 22:00,1\n2024-05-06 23:00,2\n2024-05-07 00:00,3\n2024-05-07 01:00,4"
    assert day(rows, merged=["A1:C1", "A3:A4", "A5:A6", "A7:C7"]) == day(text)
    assert day("date,time,level\n2024-05-06,22:00,1\n,23:00,2\n2024-05-07,00:00,3\n,01:00,4") == day(text)


def test_a_merged_rating_holds_for_each_of_its_lines(grid):
    path = grid(150, None, merged=["E2:E3"])
    assert amperes(path) == [150, 150]
    assert "E2:E3" in load(path).case.notes[0]


@pytest.mark.parametrize("lower", [["p_mw", "q_mvar"], ["P (MW)", "Q (Mvar)"], ["MW", "Mvar"]])
def test_a_header_in_two_rows(tmp_path, lower):
    buses = [
        ["bus", "vn_kv", "Load", None, "is_source"],
        [None, None, *lower],
        [1, 20, 0, 0, 1],
        [2, 20, 5, 2, 0],
    ]
    merged = ["A1:A2", "B1:B2", "C1:D1", "E1:E2"]
    path = saved(tmp_path / "grid.xlsx", merged, branches=[HEADER, [1, 2, 1, 1, 100]], buses=buses)
    assert [(d.p_mw, d.q_mvar) for d in load(path).case.devices[1:]] == [(5, 2)]


@pytest.mark.parametrize(
    ("rating", "cause"),
    [("=2*50", "a formula with no saved value"), ("#N/A", "the error #N/A"), ("#REF!", "the error #REF!")],
)
def test_a_failed_rating_is_refused_by_its_address(grid, rating, cause):
    with pytest.raises(InputError, match=f"sheet branches, row 2, max_i_a: cell E2 holds {cause}"):
        load(grid(rating))


def test_what_a_formula_was_saved_with(grid):
    empty, opened = r"</f><v ?/>|</f><v></v>", {' fullCalcOnLoad="1"': ""}
    assert amperes(rewritten(grid("=2*60"), {empty: "</f><v>120</v>"})) == [120, 100]
    assert amperes(rewritten(grid('=""'), {'<c r="E2"[^>]*><f>': '<c r="E2" t="str"><f>'} | opened)) == [
        None,
        100,
    ]
    with pytest.raises(InputError, match="cell E2 holds a formula with no saved value"):
        load(rewritten(grid("=2*60"), {empty: "</f><v>0</v>"}))  # as XlsxWriter leaves every formula
    with pytest.raises(InputError, match="must be above 0"):
        load(rewritten(grid("=0*60"), {empty: "</f><v>0</v>"} | opened))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([["level"], [1], [2], ["#DIV/0!"], [4]], "row 4, level: cell A4 holds the error"),
        ([["level"], [1], [2], ["=A3+1"]], "cell A4 holds a formula"),
        ("level\n1\n2\n#DIV/0!\n4", "line 4, level: the cell holds the error"),
        ([["level", "Zeit"], [1, datetime(2024, 5, 6)], [2, "=B2+1/96"], [3, "=B3+1/96"]], "cell B3"),
        ([["level", "Zeit"], [1, ("=Z1", "h:mm")], [2, ("=B2+1/96", "h:mm")]], "cell B2"),
        ([["hour", "=Z1"], [1, 2]], "cell B1 holds a formula"),
    ],
)
def test_no_period_is_lost_to_a_failed_cell(day, table, message):
    with pytest.raises(InputError, match=message):
        day(table)


def test_failed_cells_that_nothing_needs_do_no_harm(day):
    rows = [
        ["=TODAY()"],
        ["hour", "level", "ratio", "note"],
        [1, 5, "#DIV/0!", "=A1"],
        [2, 6, "=1/B4", "#N/A"],
    ]
    assert day([*rows, ["Total", "=SUM(B3:B4)"]])[2] == (5, 6)


@pytest.fixture
def edited(tmp_path):
    def edited(*edits):
        book = openpyxl.load_workbook(PANDAPOWER)
        for title, column, value, shown in edits:
            sheet = book[title] if title in book else book.create_sheet(title)
            header = [cell.value for cell in sheet[1]]
            place = 1 + (header.index(column) if column in header else len(header))
            sheet.cell(1, place, column)
            sheet.cell(2, place, value).number_format = shown
        book.save(tmp_path / "network.xlsx")
        return load(tmp_path / "network.xlsx").net

    return edited


def test_a_pandapower_workbook_with_percent_cells_and_formulas_of_its_owner(edited):
    net = edited(
        ("trafo", "vk_percent", 0.125, "0.0%"),
        ("load", "scaling", 0.5, "0%"),
        ("load", "my check", "=1/0", "General"),
        ("res_bus", "vm_pu", "#NUM!", "General"),
        ("Summary", "p_mw", "=SUM(load!D:D)", "General"),
    )
    assert (net.trafo.vk_percent.iloc[0], net.load.scaling.iloc[0]) == (12.5, 0.5)


def test_failed_cells_of_a_pandapower_workbook_are_refused_by_their_address(edited):
    with pytest.raises(InputError) as error:
        edited(("line", "max_loading_percent", "=2*40", "General"), ("load", "scaling", "#N/A", "General"))
    assert re.search(r"sheet line: cell [A-Z]+2 holds a formula with no saved value", str(error.value))
    assert re.search(r"sheet load: cell [A-Z]+2 holds the error #N/A", str(error.value))
