"""Downloads as services and meters spell them, read by their time stamps."""

import datetime

import numpy as np
import pandas as pd
import pytest

import hybridctl as hc

BERLIN = "Europe/Berlin"
PLANT = "horizon = 1\n[system]\nA = 1\nE = 1\n[cost]\nQ = 1\n"


@pytest.fixture
def read(tmp_path):
    """Return the forecast that a table's column "v" gives, with "|" for each line end."""

    def forecast(content, start, steps, step="1 h", zone=BERLIN, name="data.csv", **keys):
        (tmp_path / "plant.toml").write_text(PLANT)
        if content is not None:
            (tmp_path / name).write_text(content.replace("|", "\n"), "utf-8")
        table = {"file": tmp_path / name, "columns": ["v"], **keys}
        clock = start and hc.Clock(start, step, zone)
        case = hc.load(tmp_path / "plant.toml", horizon=steps, clock=clock, forecast=table)
        return case.problem.forecast.ravel().tolist()

    return forecast


FORMS = {  # each has 1, 2 and 3 in the hours from 22:00 on 3 February 2026 in Berlin
    "a span in one cell": "MTU (CET/CEST),v|03.02.2026 22:00 - 03.02.2026 23:00,1|"
    "03.02.2026 23:00 - 04.02.2026 00:00,2|04.02.2026 00:00 - 04.02.2026 01:00,3",
    "from and to": "to,from,v|2026-02-03 23:00,2026-02-03 22:00,1|"
    "2026-02-03 24:00,2026-02-03 23:00,2|2026-02-04 01:00,2026-02-04 00:00,3",
    "inclusive ends": "Date,Start time,End time,v|2026-02-03,22:00,22:59,1|"
    "2026-02-03,23:00,23:59,2|2026-02-04,00:00,00:59,3",
    "a date and hours": "Prices;;|;Hours;v|03-02-2026;22 - 23;1,0|03-02-2026;23 - 00;2,0|"
    "04-02-2026;00 - 01;3,0",
    "five columns": "Year,Month,Day,Hour,Minute,v|2026,2,3,22,0,1|2026,2,3,23,0,2|2026,2,4,0,0,3",
    "24:00": "Date (MM/DD/YYYY),Time,v|02/03/2026,23:00,1|02/03/2026,24:00,2|02/04/2026,01:00,3",
    "hour ending": "Date,Hour Ending,v|2026-02-03,23,1|2026-02-03,24,2|2026-02-04,1,3",
    "settled by the next day": "t,v|2/3/2026 10 PM,1|2/3/2026 11 PM,2|2/4/2026 12 AM,3",
    "the zone in a header": "HourUS;HourUTC;v|2026-02-03 18:00;2026-02-03 23:00;3|"
    "2026-02-03 17:00;2026-02-03 22:00;2|2026-02-03 16:00;2026-02-03 21:00;1",
    "the zone in a title": "Time zone: Asia/Tokyo|t,v|2026-02-04 06:00,1|2026-02-04 07:00,2|"
    "2026-02-04 08:00,3",
    "the zone in a word": "hourutc,v|2026-02-03 21:00,1|2026-02-03 22:00,2|2026-02-03 23:00,3",
    "the zone under a label": "latitude,utc_offset_seconds|deg,-|50,7200||t,v|2026-02-03 23:00,1|"
    "2026-02-04 00:00,2|2026-02-04 01:00,3",
    "a row of units": "Year,Month,Day,Hour,v|-,-,-,h,kW|2026,2,3,22,1|2026,2,3,23,2|2026,2,4,0,3",
    "the zone in a column": "t,tz,v|2026-02-03 21:00,UTC,1|2026-02-03 22:00,UTC,2|"
    "2026-02-03 23:00,UTC,3",
    "unix times": "timestamp,v|1770152400,1|1770156000,2|1770159600,3",
    "a total": "t,v|2026-02-03 22:00,1|2026-02-03 23:00,2|2026-02-04 00:00,3|,|,6|Total,6",
    "a doubled row": "t,v|2026-02-03 22:00,1|2026-02-03 23:00,2|2026-02-03 23:00,2|2026-02-04,3",
    "a dash": "t,v|2026-02-03 22:00,1|2026-02-03 23:00,2|2026-02-04 00:00,3|2026-02-04 01:00,-",
    "a label that changes": "t,tariff,v|2026-02-03 22:00,day,1|2026-02-03 23:00,night,2|"
    "2026-02-04 00:00,night,3",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_download_needs_no_key(read, form):
    assert read(FORMS[form], "2026-02-03 22:00", 6, "30 min") == [1, 1, 2, 2, 3, 3]
    assert read(FORMS[form], "2026-02-03 22:30", 1, "2 h") == [2]
    with pytest.raises(hc.ProblemError, match=r"data\.csv.*2026-02-04 01:00\+01:00"):
        read(FORMS[form], "2026-02-03 22:00", 4)


ROWS = "2026-02-03 00:00,1|2026-02-03 01:00,2"
SETTLED = [  # a table, what its refusal says, and the keys with which it gives 1 and 2
    (
        "t,v|03/02/2026 00:00,1|03/02/2026 01:00,2",
        "'t'.*row 2 may be 2026-02-03 or 2026-03-02.*date_order",
        {"date_order": "dmy"},
    ),
    ("t,v|00:00,1|01:00,2", "such as 00:00, have no date.*repeat", {"repeat": "day"}),
    ("hour,v|0,1|1,2", "have no date.*repeat", {"repeat": "day"}),
    ("time,v|7,1|8,2", r"'time' starts with '7'.*time_column = \[\]", {"time_column": []}),
    ("Day,Time,v|Tue,00:00,1|Tue,01:00,2|Sat,00:00,9", "no date", {"repeat": "week"}),
    (
        "t,v|2019-02-03 00:00,1|2019-02-03 01:00,2",
        "'v' covers 2019-02-03 00:00.* to 2019-02-03 02:00.*needs 2026-02-03 00:00.*repeat",
        {"repeat": "year"},
    ),
    (
        "t,v|2026-02-03 01:00,1|2026-02-03 02:00,2",
        "covers 2026-02-03 01:00.*needs 2026-02-03 00:00",
        {"stamp": "end"},
    ),
    (
        "t,v,Register|2026-02-03 00:00,1,in|2026-02-03 00:00,0,out|2026-02-03 01:00,2,in|"
        "2026-02-03 01:00,0,out",
        'same time, 2026-02-03 00:00.*where = { "Register" = "in" }',
        {"where": {"Register": "in"}},
    ),
    (
        "entity_id,v,t|a,1,2026-02-03 00:00|b,7,2026-02-03 00:30|a,2,2026-02-03 01:00",
        'several series.*where = { "entity_id" = "a" }',
        {"where": {"entity_id": "a"}},
    ),
    (
        "room,v,t|a,1,2026-02-03 00:00|a,2,2026-02-03 01:00|b,7,2026-02-03 00:11|"
        "b,7,2026-02-03 00:13|b,7,2026-02-03 00:41",
        'several series.*where = { "room" = "a" }',
        {"where": {"room": "a"}},
    ),
    (
        "t,v|2026-02-03 00:00,1|2026-02-03 00:07,unavailable|2026-02-03 01:00,2|2026-02-03 03:10,2",
        "'v' at 2026-02-03 00:07.*row 3 has 'unavailable'.*fill",
        {"fill": "hold"},
    ),
    (
        "made,valid,v|2026-02-02 00:00,2026-02-03 00:00,1|2026-02-02 01:00,2026-02-03 01:00,2",
        "'made' and 'valid' tell different times.*time_column",
        {"time_column": "valid"},
    ),
    (
        "t (CST),v|2026-02-02 17:00,1|2026-02-02 18:00,2",
        "from 2026-02-02 17:00 on, are in 'CST'.*timezone",
        {"timezone": "America/Chicago"},
    ),
    (
        f"t,v|{ROWS}|2026-03-29 02:00,5",
        r'row 4 has a value at 2026-03-29 02:00, which does not exist.*timezone = "UTC\+01:00"',
        {"timezone": "UTC+01:00"},
    ),
]


@pytest.mark.parametrize(("content", "message", "keys"), SETTLED)
def test_a_refusal_names_the_key_that_settles_it(read, content, message, keys):
    with pytest.raises(hc.ProblemError, match=rf"data\.csv.*{message}"):
        read(content, "2026-02-03", 2)
    assert read(content, "2026-02-03", 2, **keys) == [1, 2]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (f"t,v|{ROWS}|2026-02-31 00:00,3", {}, "Row 4, column 't': '2026-02-31 00:00' is no time"),
        (f"t,v|{ROWS}|,3|2026-02-03 03:00,4", {}, "Row 4, column 't': it has no time"),
        (f"t,v|{ROWS}|2026-02-03 02:00,3 kW", {"fill": "hold"}, "'3 kW' is not a number"),
        (f"t,v|{ROWS}", {"resample": "mean"}, 'resample of forecast must be "hold" or'),
        (f"t,v|{ROWS}", {"time_column": "when"}, "no column 'when'"),
        (f"t,v|{ROWS}|2026-02-04 00:00,3", {"repeat": "day"}, "must lie within one day"),
        (f"t (UTC),v|{ROWS}", {"zone": None}, "the clock has no zone"),
        ("v|1|2", {"fill": "hold"}, "no column of times for fill"),
        (
            "from,to,v|2026-02-03 00:00,2026-02-03 01:30,1|2026-02-03 01:00,2026-02-03 02:00,2",
            {},
            "row 2 and row 3 have spans that overlap",
        ),
        (
            "from,to,v|2026-02-03 00:00,2026-02-03 00:30,1|2026-02-03 01:00,2026-02-03 02:00,2",
            {},
            "at 2026-02-03 00:30.*a row is missing",
        ),
    ],
)
def test_a_faulty_table_is_refused(read, content, keys, message):
    with pytest.raises(hc.ProblemError, match=message):
        read(content, "2026-02-03", 2, **keys)


def test_without_a_clock_or_times_rows_are_steps(read):
    assert read("v|1|2|3", "2026-02-03", 2, "15 min") == [1, 2]
    assert read(f"t,v|{ROWS}", None, 2) == [1, 2]
    with pytest.raises(hc.ProblemError, match=r"resample, which needs a clock. Add \[clock\]"):
        read(f"t,v|{ROWS}", None, 2, resample="linear")


def test_columns_with_any_headers_can_be_named(read):
    content = "År,Måned,Dag,Kl,v|2026,2,3,0,1|2026,2,3,1,2"
    assert read(content, "2026-02-03", 2, time_column=["År", "Måned", "Dag", "Kl"]) == [1, 2]
    content = "Dato,Kl,v|03.02.2026,0,1|03.02.2026,1,2"
    assert read(content, "2026-02-03", 2, time_column=["Dato", "Kl"]) == [1, 2]


def test_where_takes_any_space_for_a_space(read):
    content = "t,v,r|2026-02-03 00:00,1,a b|2026-02-03 01:00,2,a\u00a0b|2026-02-03 01:00,3,c"
    assert read(content, "2026-02-03", 2, where={"r": "a b"}) == [1, 2]


def test_the_empty_row_of_a_skipped_hour_is_no_gap(read):
    content = ";Hours;v|29.03.2026;01 - 02;1|29.03.2026;02 - 03;|29.03.2026;03 - 04;2"
    assert read(content, "2026-03-29 01:00", 2) == [1, 2]


def test_a_workbook_is_read_by_time(read, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["t", "v"], *([datetime.datetime(2026, 2, 3, k), k] for k in (2, 0, 1))]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert read(None, "2026-02-03", 3, name="data.xlsx") == [0, 1, 2]


@pytest.mark.parametrize("kind", ["epw", "csv"])
def test_a_typical_year_serves_any_year(read, kind):
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    rows = [(1990 + x.month % 7, x.month, x.day, x.hour + 1, k / 100) for k, x in enumerate(hours)]
    if kind == "epw":
        head, form = "LOCATION,X,-,X,X,0,50,8,-5.0,9|DATA PERIODS,1", "{},{},{},{},60,?,{}"
    else:
        head = '1,"X",X,-5.0,50,8,9|Date (MM/DD/YYYY),Time (HH:MM),temp_air'
        form = "{1:02}/{2:02}/{0},{3:02}:00,{4}"
    content = "|".join([head, *(form.format(*row) for row in rows)])
    keys = {"zone": "America/New_York", "name": f"year.{kind}", "columns": ["temp_air"]}
    times = pd.date_range("2027-12-30", periods=9000, freq="h", tz="Etc/GMT+5")
    days = np.where((times.month == 2) & (times.day == 29), 28, times.day)
    typical = pd.to_datetime({"year": 2001, "month": times.month, "day": days, "hour": times.hour})
    assert read(content, "2027-12-30", 9000, **keys) == (hours.get_indexer(typical) / 100).tolist()
