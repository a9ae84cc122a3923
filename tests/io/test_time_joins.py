"""Tables are joined by their times. Where pandas can tell which rows meet, it is the reference."""

import random

import pandas as pd
import pytest
from time_tables import numbered, read, span, table

import acnet
from acnet.case.horizon import in_periods
from acnet.errors import InputError

BERLIN, LONDON, CHICAGO = "Europe/Berlin", "Europe/London", "America/Chicago"
CLOCKS = {
    "clock": ("time", "{a:%F %H:%M}"),
    "utc": ("time", "{ua:%FT%H:%MZ}"),
    "offset": ("time", "{a:%F %H:%M%z}"),
    "utc and clock": ("time_utc;local_time", "{ua:%F %H:%M};{a:%F %H:%M}"),
    "plain and local": ("time;local_time", "{ua:%F %H:%M};{a:%F %H:%M}"),
    "zone column": ("time;utc_offset", "{a:%F %H:%M};{a:%z}"),
    "ends": ("Interval End", "{b:%F %H:%M%z}"),
    "numbered": ("date;period", "{a:%F};{n}"),
    "settlement": ("settlement_date;settlement_period", "{a:%F};{n}"),
    "parts": ("year;month;day;hour;minute", "{a:%Y;%m;%d;%H;%M}"),
}


def written(clock, starts, name):
    heading, cells = CLOCKS[clock]
    return table(f"{heading};{name}", starts, cells + ";{k}")


def joined(folder, prices, loads, head=""):
    return read(folder, head, "demand", a=prices, b=loads)


def rows_at(own, starts):
    """The row that holds at each start."""
    return own.get_indexer(starts, method="ffill").tolist()


@pytest.mark.parametrize("seed", range(30))
def test_any_two_clocks_and_steps_meet_at_the_same_instants(tmp_path, seed):
    draw = random.Random(seed)
    zone, change = draw.choice(
        [(z, day) for z in (BERLIN, LONDON, "Europe/Helsinki") for day in ("2024-03-31", "2024-10-27")]
        + [(CHICAGO, "2024-03-10"), (CHICAGO, "2024-11-03"), ("Australia/Adelaide", "2024-04-07")]
    )
    first = pd.Timestamp(change) - pd.Timedelta(days=1)
    long = span(first, 3, draw.choice([15, 30, 60]), zone)
    short = span(first + pd.Timedelta(days=draw.randrange(3)), 1, draw.choice([15, 30, 60]), zone)
    clocks = draw.choices([clock for clock in CLOCKS if clock != "settlement"], k=2)
    tables = {"a": written(clocks[0], long, "price"), "b": written(clocks[1], short, "demand")}
    case = read(tmp_path, f"time_zone: {zone}", "demand", **dict(draw.sample(list(tables.items()), 2)))
    starts = short if short.freq <= long.freq else long[long.date == short[0].date()]
    assert (case.price, case.demand) == (rows_at(long, starts), rows_at(short, starts))
    assert [time[:16] for time in case.times] == list(starts.strftime("%F %H:%M"))


@pytest.mark.parametrize(
    ("zone", "long", "short", "said"),
    [
        (LONDON, "settlement", "clock", "only the times of"),
        (LONDON, "settlement", "utc", "taken to be those of Europe/London"),
        (BERLIN, "clock", "utc", "taken to be those of Europe/Berlin"),
        (BERLIN, "offset", "numbered", "names no time zone"),
        (BERLIN, "utc and clock", "clock", "taken to be"),
        (BERLIN, "plain and local", "utc", "taken to be in UTC"),
        (BERLIN, "zone column", "utc", "only the times of"),
        ("Europe/Helsinki", "numbered", "clock", "only the times of"),
    ],
)
def test_the_tables_alone_may_tell_the_zone(tmp_path, zone, long, short, said):
    days = span("2024-10-25", 4, 30, zone)
    for day in ("2024-10-25", "2024-10-27", "2024-10-28"):
        starts = span(day, 1, 30, zone)
        case = joined(tmp_path, written(long, days, "price"), written(short, starts, "demand"))
        assert case.price == rows_at(days, starts) and said in " ".join(case.notes)


def test_clocks_that_cannot_be_the_same_are_refused(tmp_path):
    local = span("2024-03-09", 3, 60, CHICAGO)
    prices, never = written("clock", local, "price"), written("clock", span("2024-03-10", 1, 60), "demand")
    with pytest.raises(InputError, match=r"a\.csv: its clocks change, and .*b\.csv is in UTC.*time_zone"):
        joined(tmp_path, prices, written("utc", local[50:60], "demand"))
    with pytest.raises(InputError, match=r"b\.csv: its clocks do not change on 2024-03-10"):
        joined(tmp_path, prices, never)
    with pytest.raises(InputError, match=r"a\.csv: its clocks do not change when those of Europe/Berlin do"):
        joined(tmp_path, prices, written("utc", local, "demand"), f"time_zone: {BERLIN}")


@pytest.mark.parametrize(("first", "ahead"), [("2024-03-09", 0), ("2024-11-02", 1)])
def test_weather_data_keeps_standard_time(tmp_path, first, ahead):
    local, standard = span(first, 3, 60, CHICAGO), span(pd.Timestamp(first) - pd.Timedelta(days=1), 5, 60)
    case = joined(tmp_path, written("clock", local, "price"), written("parts", standard, "demand"))
    assert case.demand == [24 - ahead + k for k in range(len(local))]
    assert "winter time" in " ".join(case.notes)


@pytest.mark.parametrize(
    ("head", "said"), [("time_zone: Berlin", "is no time zone"), ("time_zone: UTC+1", "has no effect")]
)
def test_a_time_zone_takes_effect_or_is_refused(tmp_path, head, said):
    with pytest.raises(InputError, match=f"line 2, time_zone: .*{said}"):
        read(tmp_path, head, a=numbered("hour", [0, 1]))


HOURS, QUARTERS = span("2024-06-03", 1, 60)[:2], span("2024-06-03", 1, 15)[:8]


@pytest.mark.parametrize(
    ("head", "hours", "price", "demand", "said"),
    [
        ("", 0.25, [0] * 4 + [1] * 4, range(8), "a.csv has steps of 1 h"),
        ("period_h: 1", 1, [0, 1], [1.5, 5.5], "b.csv has steps of 15 min"),
        ("period_h: 0.5", 0.5, [0, 0, 1, 1], [0.5, 2.5, 4.5, 6.5], "mean"),
        ("period_h: 2", 2, [0.5], [3.5], "mean"),
    ],
)
def test_hourly_prices_beside_quarter_hour_loads(tmp_path, head, hours, price, demand, said):
    loads = numbered("time", QUARTERS, "demand")
    for prices in (numbered("time", HOURS), numbered("hour", [1, 2])):
        for tables in ({"a": prices, "b": loads}, {"b": loads, "a": prices}):
            case = read(tmp_path, head, "demand", **tables)
            assert (case.period_h, case.price, case.demand) == (hours, price, list(demand))
            assert case.times[0] == "2024-06-03 00:00" and said in " ".join(case.notes)


def test_an_amount_keeps_its_sum_in_other_periods(tmp_path):
    prices, energy = numbered("time", QUARTERS), ["time;energy_mwh", *(f"{hour};3" for hour in HOURS)]
    assert read(tmp_path, load="energy_mwh", a=prices, b=energy).demand == [3] * 8
    prices, energy = numbered("time", HOURS), ["time;energy_mwh", *(f"{quarter};3" for quarter in QUARTERS)]
    assert read(tmp_path, "period_h: 1", "energy_mwh", a=prices, b=energy).demand == [12] * 2


def test_a_step_that_no_table_has_needs_the_periods_to_bear_it_out(tmp_path):
    prices = numbered("time", HOURS)
    with pytest.raises(InputError, match=r"1 h apart, but the case's periods last 0\.5 h"):
        read(tmp_path, "period_h: 0.5", a=prices)
    assert read(tmp_path, "period_h: 0.5\nperiods: 4", a=prices).price == [0, 0, 1, 1]


@pytest.mark.parametrize(("first", "hours"), [("2024-03-30", [24, 23]), ("2024-10-27", [25, 24])])
def test_a_daily_price_holds_for_23_or_25_hours(tmp_path, first, hours):
    prices = numbered("date", pd.date_range(first, periods=2).strftime("%F"))
    for clock, head in (("clock", ""), ("utc", f"time_zone: {BERLIN}")):
        case = joined(tmp_path, prices, written(clock, span(first, 2, 60, BERLIN), "demand"), head)
        assert case.price == [0] * hours[0] + [1] * hours[1]


@pytest.mark.parametrize("heading", ["SETTLEMENTDATE", "time"])
def test_a_day_that_ends_at_midnight_names_periods_by_their_ends(tmp_path, heading):
    starts = span("2025-01-14", 1, 30)
    prices = table(f"{heading};price", starts, "{b:%Y/%m/%d %T};{k}")
    case = joined(tmp_path, prices, numbered("time", starts[34:37], "demand"))
    assert case.price == [34, 35, 36] and "ends of periods" in case.notes[0]
    same = table("start;demand", starts, "{b:%F %T};{k}")
    assert joined(tmp_path, prices, same).times[0] == "2025-01-14 00:30"


def test_another_table_tells_day_from_month(tmp_path):
    prices = numbered("time", span("2024-02-05", 1, 60).strftime("%m/%d/%Y %H:%M"))
    case = joined(tmp_path, prices, numbered("time", span("2024-02-04", 3, 60), "demand"))
    assert case.demand == list(range(24, 48)) and "05 February 2024 was read" in case.notes[0]


def test_an_hour_that_is_measured_at_ten_past(tmp_path):
    sun = numbered("time", span("2020-06-01", 2, 60).strftime("%Y%m%d:%H10"), "demand")
    prices = numbered("time", ["2020-06-01 12:00", "2020-06-01 13:00"])
    assert joined(tmp_path, prices, sun, f"time_zone: {BERLIN}").demand == [10, 11]


def test_a_typical_year_is_joined_by_the_day_of_the_year(tmp_path):
    days = pd.date_range("2023-01-01", "2023-12-31")
    prices = numbered("date", ["2024-02-28", "2024-02-29", "2024-03-01"])
    mixed = [f"{2005 + day.month % 3};{day.month};{day.day}" for day in days]
    for weather in (numbered("year;month;day", mixed, "demand"), numbered("doy", days.dayofyear, "demand")):
        case = joined(tmp_path, prices, weather)
        assert case.demand == [58, 58, 59] and case.times[1] == "2024-02-29 00:00"


def test_other_days_are_joined_by_the_clock(tmp_path):
    # The clocks go forward on the second of these days, and on the first of those.
    these, those = span("2024-03-30", 2, 60, BERLIN), span("2023-03-26", 2, 60, BERLIN)
    case = joined(tmp_path, written("clock", these, "price"), written("clock", those, "demand"))
    assert [those[int(k)].hour for k in case.demand[3:]] == list(these.hour[3:])


def test_rows_with_no_times_are_not_joined_in_silence(tmp_path):
    case = joined(tmp_path, numbered("time", HOURS), ["demand", "1", "2"])
    assert "b.csv has no times" in case.notes[0]
    assert "each is taken as an hour" in read(tmp_path, a=numbered("period", range(96))).notes[0]
    with pytest.raises(InputError, match="do not cover"):
        joined(tmp_path, numbered("minute", [0, 15, 30]), numbered("minute", [60, 75, 90], "demand"))


def test_dates_survive_a_window_and_a_stored_result(tmp_path):
    case = read(
        tmp_path, f"time_zone: {BERLIN}", a=written("utc", span("2024-10-27", 1, 60, BERLIN), "price")
    )
    assert in_periods(case.whole, [2, 3]).starts == ("2024-10-27 02:00+02:00", "2024-10-27 02:00+01:00")
    acnet.check(case.whole, out=tmp_path / "out")
    assert acnet.read_result(tmp_path / "out")._case == case.whole


@pytest.mark.parametrize("clock", ["utc", "numbered", "parts", "ends"])
def test_a_plan_meets_the_case_at_the_same_instants(tmp_path, clock):
    day, days = span("2024-10-27", 1, 60, BERLIN), span("2024-10-26", 3, 60, BERLIN)
    case = read(tmp_path, f"time_zone: {BERLIN}", a=written("clock", day, "price")).whole
    unit = acnet.Generator(name="G", bus=1, max_p_mw=100)
    (tmp_path / "plan.csv").write_text("\n".join(written(clock, days, "G.p_mw")))
    result = acnet.check(case.replace(devices=[*case.devices, unit]), tmp_path / "plan.csv")
    assert result.tables["generator"].p_mw.tolist() == rows_at(days, day)


def test_a_column_of_local_times_gives_the_clock(tmp_path):
    cells = [f"2024-06-03T{hour}:30+05:30;2024-06-03 {hour - 3}:00" for hour in (15, 16)]
    assert read(tmp_path, a=numbered("time;local_time", cells)).times[0] == "2024-06-03 12:00+02:00"
