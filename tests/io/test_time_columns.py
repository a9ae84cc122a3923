"""Profiles and plans as markets and programs export them. All figures are made up."""

import random
from datetime import datetime, timedelta

import pandas as pd
import pytest

import acnet
from acnet.errors import InputError

PRICES = [40, -10, 120, 80, 20, 30, 100, 60]
QUARTER = timedelta(minutes=15)
TIMES = [datetime(2023, 5, 14, 23) + k * QUARTER for k in range(len(PRICES))]

# The heading of the time columns, and their cells for the period from a to b.
LAYOUTS = {
    "interval": ("MTU (CET/CEST)", "{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}"),
    "interval with seconds": ("MTU (UTC)", "{a:%d/%m/%Y %H:%M:%S} - {b:%d/%m/%Y %H:%M:%S}"),
    "iso interval": ("span", "{a:%Y-%m-%dT%H:%MZ}/{b:%Y-%m-%dT%H:%MZ}"),
    "start and end": ("Datum von;Datum bis", "{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M}"),
    "end and start": ("B;A", "{b:%Y-%m-%d %H:%M};{a:%Y-%m-%d %H:%M}"),
    "date, start and end": ("Datum;Anfang;Ende", "{a:%d.%m.%Y};{a:%H:%M};{b:%H:%M}"),
    "with zones": ("Datum;von;Zeitzone von;bis;Zeitzone bis", "{a:%d.%m.%Y};{a:%H:%M};CEST;{b:%H:%M};CEST"),
    "date and interval": ("Jour;Heures", "{a:%Y-%m-%d};{a:%H:%M}-{b:%H:%M}"),
    "end alone": ("Interval Ending", "{b:%m/%d/%Y %I:%M %p}"),
    "any heading": ("Zeitstempel", "{a:%Y-%m-%dT%H:%M:%S}+02:00"),
    "no heading": ("", "{a:%Y-%m-%d %H:%M:%S}"),
    "published too": ("Published;Delivery", "2023-05-13 12:45;{a:%Y-%m-%d %H:%M}"),
}


@pytest.fixture
def read(tmp_path):
    def read(load="p_mw: 1", price="buy_price_per_mwh: price", head="", **tables):
        for name, lines in tables.items():
            (tmp_path / f"{name}.csv").write_text("\n".join(lines), encoding="utf-8")
        files = ", ".join(f"{name}.csv" for name in tables)
        devices = f"devices:\n  load: [{{{load}}}]\n  market: [{{{price}}}]\n"
        (tmp_path / "case.yaml").write_text(f"format: 1\n{head}\nprofiles: [{files}]\n{devices}", "utf-8")
        return acnet.read_case(tmp_path)

    return read


def timed(heading, values, first=TIMES[0], step=QUARTER):
    return [f"time;{heading}", *(f"{first + k * step};{value}" for k, value in enumerate(values))]


@pytest.mark.parametrize("order", ["forward", "backward", "shuffled"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_time_is_known_by_its_cells(read, layout, order):
    heading, cells = LAYOUTS[layout]
    rows = [f"{cells.format(a=a, b=a + QUARTER)};{price}" for a, price in zip(TIMES, PRICES, strict=True)]
    rows = {"forward": rows, "backward": rows[::-1], "shuffled": random.Random(1).sample(rows, 8)}[order]
    case = read(a=[f"{heading};price", *rows])
    assert (case.period_h, list(case.devices[1].buy_price_per_mwh)) == (0.25, PRICES)
    assert case.times[0].startswith("2023-05-14 23:00")


def test_settlement_periods_start_again_each_day(read):
    rows = [f"2024-01-{day},{k},{48 * (day - 20) + k}" for day in (21, 20) for k in range(48, 0, -1)]
    case = read(a=["SettlementDate,SettlementPeriod,price", *rows])
    assert (case.period_h, list(case.devices[1].buy_price_per_mwh)) == (0.5, list(range(1, 97)))


@pytest.mark.parametrize(("day", "hours"), [("2023-03-26", 23), ("2023-10-29", 25)])
@pytest.mark.parametrize("zoned", [True, False])
def test_a_day_on_which_the_clocks_change(read, day, hours, zoned):
    times = pd.date_range(day, periods=4 * hours, freq="15min", tz="Europe/Brussels")
    table = pd.DataFrame({"price": range(4 * hours)}, index=times if zoned else times.tz_localize(None))
    case = read(a=table.to_csv().splitlines())
    assert (case.period_h, list(case.devices[1].buy_price_per_mwh)) == (0.25, list(range(4 * hours)))
    assert case.times[-1].startswith(f"{day} 23:45")


def test_files_are_joined_by_time(read):
    case = read("p_mw: demand", a=timed("price", PRICES), b=timed("demand", [1, 2], TIMES[2]))
    assert acnet.check(case).cost == pytest.approx((120 + 2 * 80) / 4)
    assert any("only the times of" in note for note in case.notes)


def test_files_in_two_zones_are_joined_by_the_instant(read):
    prices = ["time,price", *(f"2023-05-14T{k:02}:00Z,{k}" for k in range(6))]
    demand = ["time,demand", "2023-05-14T03:00+02:00,1", "2023-05-14T04:00+02:00,1"]
    assert read("p_mw: demand", a=prices, b=demand).devices[1].buy_price_per_mwh == (1, 2)


@pytest.mark.parametrize(
    "demand",
    [timed("demand", PRICES, TIMES[1]), timed("demand", PRICES, step=timedelta(minutes=10))],
    ids=["later", "ten minutes"],
)
def test_files_that_do_not_line_up_are_refused(read, demand):
    with pytest.raises(InputError, match=r"\.csv: its times .*do not cover"):
        read("p_mw: demand", a=timed("price", PRICES), b=demand)


def test_a_plan_is_joined_by_time(read, tmp_path):
    case = read("p_mw: 1, name: mill, shed_price_per_mwh: 0", a=timed("price", PRICES[:2], TIMES[1]))
    plan = tmp_path / "plan.csv"
    header, *rows = timed("mill.shed_mw", [1, 0.5, 0, 1])
    plan.write_text("\n".join([header, *rows[::-1]]))
    assert acnet.check(case, plan).cost == pytest.approx((0.5 * 40 - 10) / 4)
    plan.write_text("\n".join(timed("mill.shed_mw", [1, 0.5])))
    with pytest.raises(InputError, match="do not cover"):
        acnet.check(case, plan)


@pytest.mark.parametrize(
    ("heading", "key", "mw"),
    [
        ("Actual Total Load [MW] - BZN|DE-LU", "p_kw", 8),
        ("Load (kW) measured", "p_mw", 0.008),
        ("load_kw_site3", "p_mw", 0.008),
        ("Netzlast [MWh] Originalauflösungen", "p_mw", 32),
        ("energy_kwh", "p_kw", 0.032),
        ("Load \uff08kW\uff09 measured", "p_mw", 0.008),
    ],
)
def test_a_unit_is_read_wherever_it_stands(read, heading, key, mw):
    case = read(f'{key}: "{heading}"', "buy_price_per_mwh: 1", a=timed(heading, [8, 8]))
    assert acnet.check(case).cost == pytest.approx(mw / 2)


@pytest.mark.parametrize(
    ("unit", "per_mwh"), [("ct/kWh", 100), ("EUR/kWh", 1e4), ("€/MWh", 10), ("p/kWh", 100)]
)
@pytest.mark.parametrize("in_a_row", [False, True])
def test_a_price_is_read_in_its_unit(read, unit, per_mwh, in_a_row):
    header, *rows = timed("Price" if in_a_row else f"Price ({unit})", [10, 10])
    case = read(head="currency: EUR", a=[header, *[f";{unit}"] * in_a_row, *rows])
    assert acnet.check(case).cost == pytest.approx(per_mwh / 2)


@pytest.mark.parametrize(
    ("heading", "said"), [("Price (GBP/MWh)", "exchange"), ("Price (EUR/therm)", "not applied")]
)
def test_a_unit_that_is_not_applied_gets_a_note(read, heading, said):
    case = read(head="currency: EUR", a=timed(heading, [10, 10]))
    assert any(said in note for note in case.notes)


def test_the_times_reach_the_summary_the_tables_and_the_report(read, tmp_path):
    result = acnet.solve(read(a=timed("price", PRICES)), out=tmp_path / "out")
    assert result.cost == pytest.approx(sum(PRICES) / 4)
    assert "8 periods of 15 min" in str(result) and "2023-05-14 23:00" in str(result)
    assert pd.to_datetime(pd.read_csv(tmp_path / "out" / "market.csv").time).tolist() == TIMES
    assert "2023-05-14" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert acnet.read_result(tmp_path / "out").tables["load"].time[7] == "2023-05-15 00:45"


def test_a_row_of_dashes_is_a_row_of_units(read):
    header, *rows = timed("price", PRICES)
    case = read(a=[header, ";-", *rows])
    assert case.periods == 8 and "row of units" in case.notes[0]
