"""The forms in which markets, meters and weather services write time. All figures are made up.

Each table is written from pandas' own range of times, and holds the number of its row.
"""

import random

import pandas as pd
import pytest
from time_tables import numbered, read, span, table

from acnet.errors import InputError

BERLIN, LONDON, CHICAGO = "Europe/Berlin", "Europe/London", "America/Chicago"
MADRID, TOKYO = "Europe/Madrid", "Asia/Tokyo"
# For each form: its zone, its minutes, its headings, and its cells. A period runs from a to b, which are ua
# and ub in UTC. It is number n of its day, and quarter q of hour h in that count. By the clock it lies in the
# hour that ends at e, and r flags that hour's second pass.
FORMS = {
    "entso-e": (BERLIN, 60, "MTU (CET/CEST)", "{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}"),
    "entso-e, slashes": (BERLIN, 15, "MTU (CET/CEST)", "{a:%d/%m/%Y %T} ({a:%Z}) - {b:%d/%m/%Y %T} ({b:%Z})"),
    "smard": (BERLIN, 15, "Datum von;Datum bis", "{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M}"),
    "smard, english": (BERLIN, 60, "Start date;End date", "{a:%b %d, %Y %I:%M %p};{b:%b %d, %Y %I:%M %p}"),
    "energinet": (BERLIN, 60, "HourUTC;HourDK", "{ua:%F %H:%M};{a:%F %H:%M}"),
    "nord pool": (BERLIN, 60, "Date;Hours", "{a:%d-%m-%Y};{a:%H} - {e:02}"),
    "omie": (MADRID, 60, "Año;Mes;Día;Hora", "{a:%Y;%m;%d};{n}"),
    "omie, quarters": (MADRID, 15, "Fecha;Periodo", "{a:%d/%m/%Y};H{h}Q{q}"),
    "gme": (BERLIN, 15, "Data;Ora;Periodo", "{a:%Y%m%d};{h};{n}"),
    "hour and quarter": (BERLIN, 15, "date;hour;quarter", "{a:%F};{h};{q}"),
    "clock hours": (BERLIN, 60, "date;hour", "{a:%F};{a.hour}"),
    "elexon": (LONDON, 30, "SettlementDate;SettlementPeriod", "{a:%F}T00:00:00;{n}"),
    "elexon, utc": (
        LONDON,
        30,
        "PublishTime;StartTime;SettlementDate;SP",
        "{ub:%FT%TZ};{ua:%FT%TZ};{a:%F};{n}",
    ),
    "neso": (LONDON, 30, "SETTLEMENT_DATE;SETTLEMENT_PERIOD", "{a:%d-%b-%Y};{n}"),
    "any heading": (LONDON, 30, "Day;Okres", "{a:%F};{n}"),
    "ercot": (CHICAGO, 60, "DeliveryDate;HourEnding;DSTFlag", "{a:%m/%d/%Y};{e:02}:00;{r}"),
    "ercot, quarters": (
        CHICAGO,
        15,
        "Delivery Date;Delivery Hour;Delivery Interval;Repeated Hour Flag",
        "{a:%m/%d/%Y};{e};{q};{r}",
    ),
    "ercot, load": (CHICAGO, 60, "Hour Ending", "{a:%m/%d/%Y} {e:02}:00"),
    "pjm": (
        CHICAGO,
        60,
        "datetime_beginning_utc;datetime_beginning_ept",
        "{ua.month}/{ua.day}/{ua:%Y %I:%M:%S %p};{a.month}/{a.day}/{a:%Y %I:%M:%S %p}",
    ),
    "caiso": (
        CHICAGO,
        60,
        "INTERVALSTARTTIME_GMT;INTERVALENDTIME_GMT;OPR_DT;OPR_HR",
        "{ua:%FT%T}-00:00;{ub:%FT%T}-00:00;{a:%F};{e}",
    ),
    "caiso, intervals": (CHICAGO, 15, "OPR_DT;OPR_HR;OPR_INTERVAL", "{a:%F};{h};{q}"),
    "iso-ne": (CHICAGO, 60, "Date;Hr_End", "{a:%m/%d/%Y};{e:02}"),
    "nyiso": (CHICAGO, 60, "Time Stamp;Time Zone", "{a:%m/%d/%Y %H:%M};{a:%Z}"),
    "eia": (CHICAGO, 60, "UTC Time at End of Hour;Local Time at End of Hour", "{ub:%F %T};{b:%F %T}"),
    "aemo": (TOKYO, 30, "SETTLEMENTDATE", "{b:%Y/%m/%d %T}"),
    "rts-gmlc": (TOKYO, 60, "Year;Month;Day;Period", "{a:%Y;%m;%d};{n}"),
    "rts-gmlc, real time": (TOKYO, 5, "Year;Month;Day;Period", "{a:%Y;%m;%d};{n}"),
    "nsrdb": (TOKYO, 30, "Year;Month;Day;Hour;Minute", "{a:%Y;%m;%d;%H;%M}"),
    "nasa power": (TOKYO, 60, "YEAR;DOY;HR", "{a:%Y;%j;%H}"),
    "epw": (TOKYO, 60, "Year;Month;Day;Hour;Minute", "{a:%Y;%b;%d};{n};60"),
    "one number": (TOKYO, 60, "MESS_DATUM", "{a:%Y%m%d%H}"),
    "no colon": (TOKYO, 30, "Date;Time", "{a:%F;%H%M}"),
    "meter, ends": (BERLIN, 15, "Zeitstempel", "{b:%d.%m.%Y %H:%M}"),
    "meter, old date": (TOKYO, 15, "Datum;Uhrzeit", "{a:%d.%m.%Y};{b:%H:%M}"),
    "meter, last minute": (TOKYO, 15, "DATE;END TIME", "{a:%F};{last:%H:%M}"),
    "meter, french": (TOKYO, 30, "Jour;Heure", "{a:%F};{a:%Hh%M}"),
    "drifting": (TOKYO, 15, "time", "{hair:%F %T.%f}"),
}
SPRING = {CHICAGO: "2024-03-09", TOKYO: "2024-02-28"}
AUTUMN = {CHICAGO: "2024-11-02", TOKYO: "2023-12-30"}


def written(form, first, days=3):
    zone, minutes, headings, cells = FORMS[form]
    starts = span(first, days, minutes, zone)
    return starts, table(f"{headings};price", starts, cells + ";{k}")


@pytest.mark.parametrize("form", FORMS)
def test_a_download_is_read_across_both_changes_of_the_clocks(tmp_path, form):
    zone, minutes = FORMS[form][:2]
    for first in (SPRING.get(zone, "2024-03-30"), AUTUMN.get(zone, "2024-10-26")):
        starts, lines = written(form, first)
        case = read(tmp_path, a=lines)
        assert (case.period_h, case.price) == (pytest.approx(minutes / 60), list(range(len(starts))))
        # An hour that ends as the clocks change does not say by which clock it began.
        told = [k for k, start in enumerate(starts) if form != "eia" or start.hour > 3]
        assert [case.times[k][:16] for k in told] == [f"{starts[k]:%F %H:%M}" for k in told]


@pytest.mark.parametrize("form", ["elexon, utc", "ercot, quarters", "caiso", "omie", "gme", "nsrdb"])
def test_rows_may_come_in_any_order(tmp_path, form):
    _, (header, *rows) = written(form, AUTUMN.get(FORMS[form][0], "2024-10-26"), 2)
    for order in (rows[::-1], random.Random(1).sample(rows, len(rows))):
        assert read(tmp_path, a=[header, *order]).price == list(range(len(rows)))


@pytest.mark.parametrize("form", ["smard", "omie", "gme", "elexon", "ercot", "rts-gmlc", "nsrdb"])
def test_a_missing_or_repeated_row_is_refused(tmp_path, form):
    _, lines = written(form, "2024-04-13")  # a weekend with no change of the clocks
    for k in (len(lines) // 3 + 3, 2 * len(lines) // 3):  # in Sunday's small hours, and its last row
        for wrong in (lines[:k] + lines[k + 1 :], lines[: k + 1] + lines[k:]):
            with pytest.raises(InputError, match=r"a\.csv, line \d+"):
                read(tmp_path, a=wrong)


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2024-11-03", ["1", "2", "25", *range(3, 25)]),
        ("2024-11-03", ["01", "02", "02X", *range(3, 25)]),
        ("2024-10-27", ["1", "2", "3A", "3B", *range(4, 25)]),
        ("2024-10-27", range(25)),
        ("2024-03-31", range(1, 24)),
        ("2024-03-10", [1, 2, *range(4, 25)]),
    ],
)
def test_the_hours_of_a_day_on_which_the_clocks_change(tmp_path, day, hours):
    case = read(tmp_path, a=numbered("date;hour", [f"{day};{hour}" for hour in hours]))
    assert case.price == list(range(len(hours)))
    assert (case.times[0], case.times[-1]) == (f"{day} 00:00", f"{day} 23:00")


def test_the_skipped_hour_may_be_listed_with_no_figure(tmp_path):
    rows = [f"03/10/2024;{hour};{'' if hour == 3 else hour}" for hour in range(1, 25)]
    assert read(tmp_path, a=["Date;Hour Ending;price", *rows]).price == [1, 2, *range(4, 25)]


@pytest.mark.parametrize(
    ("heading", "cells", "minutes"),
    [
        ("Time (min)", [0, 15, 30, 45], 15),
        ("minute", [30, 45, 0, 15], 15),
        ("time_s", [900, 1800, 2700, 3600], 15),
        ("t_min", [0, 20, 40, 60], 20),
        ("t [s]", [0, 10, 20, 30], 1 / 6),
        ("ElapsedSeconds", [86400, 87000, 87600, 88200], 10),
        ("Time (ms)", [0, 60000, 120000, 180000], 1),
        ("Zeit [h]", [0, 0.083, 0.167, 0.25], 5),
        ("time (days)", [0, 0.25, 0.5, 0.75], 360),
        ("day", [1, 2, 3, 4], 1440),
        ("elapsed", ["0:00:00", "50:00:00", "100:00:00", "150:00:00"], 3000),
        ("", ["0 days 23:30:00", "0 days 23:45:00", "1 days 00:00:00", "1 days 00:15:00"], 15),
        ("hour;minute", ["23;30", "23;45", "0;0", "0;15"], 15),
        ("hour;quarter", ["1;3", "1;4", "2;1", "2;2"], 15),
        ("period;time_min", ["1;0", "2;5", "3;10", "4;15"], 5),
        ("time", [30, 45, 100, 115], 15),
        ("15min_interval", [1, 2, 3, 4], 15),
        ("Zeitpunkt", [45306 + k / 96 for k in range(4)], 15),
        ("Date/Time", ["12/31  23:30:00", "12/31  23:45:00", "12/31  24:00:00"], 15),
        ("Settlement Period", [1, 2, 3, 4], 30),
        ("day;period", [f"{day};{n}" for day in (1, 2) for n in range(1, 49)], 30),
        ("month;hour", [f"{month};{n}" for month in (1, 7) for n in range(24)], 60),
        ("time", ["2024-01-15 00:00:00", "2024-01-15 00:14:59", "2024-01-15 00:30:00"], 15),
        ("date;time", [f"2024-01-15;{hour % 24}:00" for hour in range(6, 30)], 60),  # a gas day
    ],
)
def test_the_length_of_a_period(tmp_path, heading, cells, minutes):
    case = read(tmp_path, a=numbered(heading, cells))
    assert (60 * case.period_h, case.price) == (pytest.approx(minutes), list(range(len(cells))))


@pytest.mark.parametrize(
    ("heading", "cells", "said"),
    [
        ("time", [0, 15, 30, 45], "time: its numbers are 15 apart, in no unit"),
        ("date;period", [f"2024-01-15;{n}" for n in range(1, 9)], "period: does not fill a day"),
        ("date", ["2024-01-15"] * 96, "date: has 96 rows for one date"),
        ("year;month", ["2024;1", "2024;2", "2024;3"], "month: looks like a time"),
        ("day", ["Mon", "Tue"], "day: 'Mon' looks like a time"),
        ("x", [45306 + k / 96 for k in range(4)], "x: looks like a spreadsheet's dates"),
        ("when", ["2024-W03", "2024-W04"], "when: '2024-W03' looks like a time"),
        ("model_time", [0, 15, 30, 45], "model_time: looks like a time"),
        ("period;duration_min", ["1;15", "2;15"], "duration_min: looks like the length of a period"),
    ],
)
def test_unclear_times_need_the_length_of_a_period(tmp_path, heading, cells, said):
    with pytest.raises(InputError, match=f"a.csv, {said}.*give period_h"):
        read(tmp_path, a=numbered(heading, cells))
    case = read(tmp_path, "period_h: 0.25", a=numbered(heading, cells))
    assert (case.period_h, case.price) == (0.25, list(range(len(cells))))


@pytest.mark.parametrize(
    ("heading", "cells", "said"),
    [
        ("year;month;day", ["2023;2;28", "2023;2;29"], "line 3: there is no day 29 of month 2 in 2023"),
        ("minute", [0, 15, 30, 60], "line 5, minute: '60' follows '30', so a period is missing"),
        (
            "date",
            ["13/01/2024", "01/14/2024"],
            "line 3.* has the month first, but .* line 2 has the day first",
        ),
        ("time;node", ["00:00;North", "00:00;South"], "keep the rows of one node"),
        ("date;hour", [*(f"2024-06-01;{h}" for h in range(1, 26)), "2024-06-02;1"], "do not go back on that"),
    ],
)
def test_wrong_times_are_refused_with_the_cause(tmp_path, heading, cells, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, a=numbered(heading, cells))


def test_figures_with_a_word_for_time_in_their_heading_are_profiles(tmp_path):
    lines = ["operating_hours;min;max;month;T_min;SP;T_in;price"]
    lines += [
        f"{hours};{k + 1};9;6;{9 - k};{24 - k};{20 + 2 * k};{k}" for k, hours in enumerate([3, 8, 1, 0.5])
    ]
    case = read(tmp_path, load="operating_hours * min * month", a=lines)
    assert (case.period_h, case.demand, case.notes) == (1, [18, 96, 18, 12], ())


@pytest.mark.parametrize("spelling", ["%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M", "%m.%d.%y %H:%M"])
def test_a_whole_column_tells_day_from_month(tmp_path, spelling):
    starts = pd.date_range("2023-01-01", "2023-12-31 12:00", freq="12h")
    case = read(tmp_path, a=numbered("time", starts.strftime(spelling)))
    assert (case.times, case.notes) == (tuple(starts.strftime("%F %H:%M")), ())


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("time (mm/dd/yyyy)", "{a:%m/%d/%Y %H:%M}"),
        ("start;end", "{a:%m/%d/%Y %H:%M};{b:%m/%d/%Y %H:%M}"),
        ("MTU", "{a:%m/%d/%Y %H:%M} - {b:%m/%d/%Y %H:%M}"),
        ("utc;local", "{ua:%m/%d/%Y %H:%M};{a:%m/%d/%Y %H:%M}"),
    ],
)
def test_a_heading_or_the_end_of_the_day_tells_day_from_month(tmp_path, headings, cells):
    case = read(tmp_path, a=table(f"{headings};price", span("2024-02-05", 1, 60, CHICAGO), cells + ";{k}"))
    assert (case.times[0][:16], case.notes) == ("2024-02-05 00:00", ())


def test_weather_data_may_leave_out_days_and_mix_years(tmp_path):
    def hours(*days):
        return numbered("Year;Month;Day;Hour", [f"{day};{hour}" for day in days for hour in range(24)])

    for days, said in (
        (["2020;2;28", "2020;3;1"], "leaves out the days before 1 March"),
        (["2020;1;15", "2020;7;15"], "leaves out the days before 15 July"),
        (["2012;1;31", "2003;2;1"], "one typical year"),
    ):
        case = read(tmp_path, a=hours(*days))
        assert case.price == list(range(48)) and said in case.notes[0]
    with pytest.raises(InputError, match="a period is missing"):
        read(tmp_path, a=hours("2020;1;15", "2020;1;17"))
