"""What stands above and below a table is left out, and no row of the table goes with it."""

import pytest

from acnet.io.formats.tables import BranchRow
from acnet.io.load import load
from acnet.io.parsing.schema import schema
from acnet.io.parsing.table import read_table

SUN = "time,sun_kw,air\n" + "".join(f"2020-06-01 {hour:02}:00,{100 * hour},15\n" for hour in range(4))
HOURS = "hour,load\n1,5\n2,6\n3,7\n4,8\n"
ALONE = "load\n5\n6\n7\n8\n"


@pytest.fixture
def read(tmp_path):
    def read(text, known=("time", "hour")):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return read_table(tmp_path / "table.csv", known)

    return read


@pytest.mark.parametrize("table", [SUN, HOURS])
@pytest.mark.parametrize(
    "footer",
    [
        "\nsun_kw: output (kW)\nair: at 2 m\nwind: m/s\nsnow: cm\nrain: mm\n\nMade by a service, 2001-2024",
        "4 lines,0",
        "(4 rows)",
        "Total,26\nMean,6.5\nMax,8",
        "Source: the operator, Berlin, Germany, 2024",
        "* provisional",
        "1) estimated, not metered",
        "\nConfidential",
        "END OF REPORT",
        "FTR,4",
    ],
)
def test_footers_are_left_out_with_a_note(read, table, footer):
    found, clean = read(table + footer), read(table)
    assert (found.header, found.rows) == (clean.header, clean.rows)
    assert len(found.notes) == 1 and "left out as a footer" in found.notes[0]


def test_a_legend_below_one_column(read):
    assert read(ALONE + "\nSource: the operator").rows == read(ALONE).rows


@pytest.mark.parametrize(
    "text",
    [
        ALONE + "not yet known",
        HOURS + "5 o'clock,9",
        SUN + "2020-06-01 04:00 CET",
        "bus,p_kw\n1,5\n2,6\nOld Mill North,2000",
        "bus,p_kw\nA,5\n\nMax,7",
        "line,status\n1,closed\n2,closed\nTie to Mill,open",
        "line,from,to,r_ohm\n1,A,B,0.5\nTie to Mill,A,C,",
    ],
)
def test_a_last_row_that_may_be_data_is_kept(read, text):
    assert read(text).rows[-1][0] == text.count("\n") + 1


@pytest.mark.parametrize(
    "above",
    [
        "Source,Site,Latitude,Longitude,Zone\nA service,1234,39.7,-105.2,-7\n",
        "724666,GOLDEN,CO,-7.0,39.7,-105.2\n",
        "Latitude (degrees):\t45.0\nElevation (m):\t250\n" * 3,
        "HDR,Forecast,Day ahead\n",
        "Latitude (degrees): 45.0\nmonth,year\n" + "".join(f"{month},2011\n" for month in range(1, 13)),
    ],
)
def test_a_weather_services_data_about_the_site_is_passed_over(read, above):
    found, clean = read(above + SUN), read(SUN)
    assert found.header == clean.header
    assert [cells for _, cells in found.rows] == [cells for _, cells in clean.rows]


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("r_ohm,x_ohm,max_i_a,failure_rate_per_year,repair_h,closed", "ohm,ohm,A,1/year,h,"),
        ("r_ohm,x_ohm,max_i_a,failure_rate_per_year,repair_h,closed", "-,-,-,,h,-"),
        ("R,X,Rating,Failure rate,Repair time,Closed", "[Ω],[Ω],[A],[1/a],[hours],[yes/no]"),
    ],
)
def test_a_row_of_units_with_rates_and_single_letters(tmp_path, header, units):
    (tmp_path / "buses.csv").write_text("bus,vn_kv,is_source\n1,10,yes\n2,10,no\n")
    (tmp_path / "branches.csv").write_text(f"from,to,{header}\n,,{units}\n1,2,1,2,100,0.1,4,no\n", "utf-8")
    (line,) = load(tmp_path).case.grid.branches
    assert (line.r_pu, line.failure_rate_per_year, line.repair_h, line.closed) == (0.01, 0.1, 4, False)
    assert line.max_i_from_pu == pytest.approx(3**0.5)


def test_names_of_one_letter_are_no_units(read):
    assert len(read("from,to,kind\nA,V,switch\nV,W,switch\n", schema(BranchRow).slots).rows) == 2
