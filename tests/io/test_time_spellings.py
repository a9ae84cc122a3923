"""Zones, ends, counts and short forms of time are read as they are meant, or with a note."""

import pandas as pd
import pytest
from time_tables import numbered, read, span, table

import acnet
from acnet.errors import InputError

BERLIN, NEW_YORK = "Europe/Berlin", "America/New_York"
NOON = ["2024-07-01 12:00", "2024-07-01 13:00"]


def test_a_zone_in_a_heading_or_after_the_time(tmp_path):
    in_berlin = {"EDT": 18, "EST": 19, "EST/EDT": 18, "Eastern": 18, "Eastern Standard Time": 19, "PT": 21}
    in_berlin |= {"BST": 13, "WET": 13, "WEST": 13, "JST": 5, "HKT": 6, "Central European Time": 12}
    in_berlin |= {"UTC−5": 19, "GMT+2": 12, "Etc/GMT+1": 15, "US/Pacific": 21, "MESZ": 12, "local": 12}
    for zone, hour in in_berlin.items():
        case = read(tmp_path, f"time_zone: {BERLIN}", a=numbered(f"time ({zone})", NOON))
        assert int(case.times[0][11:13]) == hour, zone
        assert "was not read" not in " ".join(case.notes), zone
    for lines in (
        numbered("time", [f"{cell} HKT" for cell in NOON]),
        numbered("time", [f"{cell} (HKT)" for cell in NOON]),
        numbered("time;tz", [f"{cell};HKT" for cell in NOON]),
        numbered("Date;Hour Beginning (HKT)", ["2024-07-01;12", "2024-07-01;13"]),
    ):
        case = read(tmp_path, f"time_zone: {BERLIN}", a=lines)
        assert case.times[0] == "2024-07-01 06:00+02:00" and "those of UTC+8" in case.notes[-1]


@pytest.mark.parametrize(("name", "zone"), [("CST", "Asia/Shanghai"), ("IST", "Asia/Kolkata")])
def test_the_case_settles_an_abbreviation_of_several_zones(tmp_path, name, zone):
    case = read(tmp_path, f"time_zone: {zone}", a=numbered(f"time ({name})", NOON))
    assert (list(case.times), case.notes) == (NOON, ())


def test_an_unknown_zone_is_noted(tmp_path):
    for heading in (
        "time (IST)",
        "time_ist",
        "Time WAT",
        "time (Berlin)",
        "time (UTC+5.5)",
        "time (Asia/Tokio)",
    ):
        assert "was not read as a time zone" in read(tmp_path, a=numbered(heading, NOON)).notes[0], heading
    for heading in ("Date/Time", "Time (yyyy-mm-dd hh:mm)", "DT", "START", "Zeit (Ortszeit)", "forecast"):
        assert read(tmp_path, a=numbered(heading, NOON)).notes == (), heading


def test_headings_of_ends(tmp_path):
    for heading in (
        "Periodenende",
        "Ora fine",
        "Messende",
        "Endzeitpunkt",
        "Eindtijd",
        "Hora fim",
        "Sluttid",
    ):
        assert read(tmp_path, a=numbered(heading, NOON)).times[0] == "2024-07-01 11:00", heading
    for heading in ("Periodenbeginn", "Ora inizio", "Laufende Zeit"):
        assert read(tmp_path, a=numbered(heading, NOON)).times[0] == NOON[0], heading


@pytest.mark.parametrize(
    ("zone", "days"),
    [(NEW_YORK, ("2024-03-10", "2024-11-03"))]
    + [(zone, ("2024-03-31", "2024-10-27")) for zone in (BERLIN, "Europe/London", "Europe/Helsinki")],
)
def test_hours_that_end_as_the_clocks_change(tmp_path, zone, days):
    for starts in (span(day, 1, 60, zone) for day in days):
        hour = pd.Timedelta(hours=1)
        for ends in (starts + hour, starts.tz_localize(None) + hour):  # by the new clock, and by the old
            case = read(tmp_path, f"time_zone: {zone}", a=numbered("Interval End", ends.strftime("%F %H:%M")))
            assert [time[:16] for time in case.times] == list(starts.strftime("%F %H:%M"))


def test_a_time_that_the_zone_skips_is_noted(tmp_path):
    case = read(tmp_path, f"time_zone: {BERLIN}", a=numbered("time", span("2024-03-31", 1, 60)))
    assert "never change" in case.notes[0]


@pytest.mark.parametrize(("day", "minutes"), [("2024-03-31", 60), ("2024-03-31", 15), ("2024-10-27", 30)])
def test_times_with_no_colon_as_the_clocks_change(tmp_path, day, minutes):
    starts = span(day, 1, minutes, BERLIN)
    case = read(tmp_path, a=numbered("Date;Time", [f"{day};{100 * t.hour + t.minute}" for t in starts]))
    assert list(case.times) == list(starts.strftime("%F %H:%M"))


def test_the_name_of_a_period_counts_before_their_number(tmp_path):
    for heading, rows, head, hours, noted in (
        ("Date;Quarter hour", 48, "", 0.25, False),
        ("Date;Half hour", 24, "", 0.5, False),
        ("Date;Settlement Period", 24, "", 0.5, True),
        ("Date;Settlement Period", 24, "period_h: 1", 1, False),
        ("Date;Settlement Period", 96, "", 0.25, False),
        ("Date;Trading Period", 10, "", 0.5, True),
        ("Trading Period", 48, "", 0.5, True),
        ("Trading Period", 48, "period_h: 1", 1, False),
        ("SP", 48, "", 0.5, True),
        ("HH", 48, "", 0.5, False),
        ("PTU", 96, "", 0.25, True),
    ):
        cells = ["2024-07-01;" * (";" in heading) + str(k + 1) for k in range(rows)]
        case = read(tmp_path, head, a=numbered(heading, cells))
        assert (case.period_h, "give period_h" in " ".join(case.notes)) == (hours, noted), heading


def test_other_spellings_of_a_day_in_quarter_hours(tmp_path):
    starts = span("2024-07-01", 1, 15)
    for heading, cells in {
        "Date;Time;AM/PM": "{a:%F;%I:%M;%p}",
        "When;Half": "{a:%F %I:%M;%p}",
        "Date;Hour;Minute;AMPM": "{a:%F;%I;%M;%p}",
        "Date;Time;Meridiem": "{a:%F;%I%M;%p}",
        "hh;mm": "{a:%H;%M}",
        "YYYY;MM;DD;HH;MI": "{a:%Y;%m;%d;%H;%M}",
        "when": "{a:%Y_%m_%d_%H_%M}",
        "file": "{a:%Y%m%d_%H%M}",
        "Uhrzeit": "{a:%H:%M} Uhr",
    }.items():
        case = read(tmp_path, a=table(f"{heading};price", starts, cells + ";{k}"))
        assert [time[-5:] for time in case.times] == list(starts.strftime("%H:%M")), heading
        assert case.price == list(range(96))


def test_what_may_be_a_time_never_gives_hours_in_silence(tmp_path):
    for lines in (numbered("epoch", [0, 900, 1800]), numbered("x", ["2024|07|01|0", "2024|07|01|1"])):
        with pytest.raises(InputError, match="give period_h"):
            read(tmp_path, a=lines)
    assert "rises as times do" in read(tmp_path, a=numbered("tick", range(0, 7200, 900))).notes[0]


def test_a_year_of_two_digits(tmp_path):
    day, days = span("2024-07-01", 1, 60), span("2024-07-01", 2, 60)
    for heading, starts, form, first, noted in (
        ("time", day, "%y-%m-%d", "2001-07-24", True),
        ("time (YY-MM-DD)", day, "%y-%m-%d", "2024-07-01", False),
        ("time (DD.MM.YY)", day, "%d.%m.%y", "2024-07-01", False),
        ("time", days, "%y/%m/%d", "2024-07-01", True),
        ("time", days, "%d.%m.%y", "2024-07-01", False),
    ):
        case = read(tmp_path, a=numbered(heading, starts.strftime(f"{form} %H:%M")))
        assert (case.times[0][:10], "two digits" in " ".join(case.notes)) == (first, noted), (heading, form)
    prices = numbered("time", day.strftime("%y-%m-%d %H:%M"))
    assert (
        read(tmp_path, "", "demand", a=prices, b=numbered("time", days, "demand")).times[0]
        == str(day[0])[:16]
    )


def test_a_tariff_by_the_hours_of_a_day(tmp_path):
    hours = span("2024-03-30", 3, 60, BERLIN)
    tariffs = {"hour": range(24), "Stunde": range(1, 25), "time": [f"{h:02}:00" for h in range(24)]}
    for heading, cells in tariffs.items():
        for starts in (hours[10:14], hours[6:30], hours, span("2024-07-01", 1, 15, BERLIN)[41:50]):
            loads = numbered("time", starts.tz_convert("UTC"), "demand")
            case = read(tmp_path, f"time_zone: {BERLIN}", "demand", a=numbered(heading, cells), b=loads)
            assert case.price == list(starts.hour) and "by the time of day" in " ".join(case.notes)
    tariff = numbered("hour", range(24))
    assert read(tmp_path, "", "demand", a=tariff, b=numbered("hour", [23, 0, 1], "demand")).price == [
        23,
        0,
        1,
    ]
    with pytest.raises(InputError, match="do not cover"):
        read(tmp_path, "", "demand", a=tariff[:13], b=numbered("time", hours[10:14], "demand"))


def test_a_plan_by_hours_must_start_with_the_case(tmp_path):
    case = read(tmp_path, a=numbered("time", span("2024-07-01 06:00", 1, 60))).whole
    unit = acnet.Generator(name="G", bus=1, max_p_mw=100)
    (tmp_path / "plan.csv").write_text("\n".join(numbered("hour", range(24), "G.p_mw")))
    with pytest.raises(InputError, match="do not cover"):
        acnet.check(case.replace(devices=[*case.devices, unit]), tmp_path / "plan.csv")
