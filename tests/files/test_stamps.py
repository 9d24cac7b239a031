"""Time stamps in tables and in pandas indices, and the rows that they show to be no steps."""

import datetime
import subprocess
import sys
import warnings

import numpy as np
import pytest

import hybridctl as hc
from hybridctl._time import spelling
from workbooks import workbook

pd = pytest.importorskip("pandas")
ZONES = ["Europe/Oslo", "Europe/Dublin", "America/Denver", "Australia/Adelaide", "Asia/Kolkata"]


def caught(call, *args, **keywords):
    with warnings.catch_warnings(record=True, action="always") as found:
        return call(*args, **keywords), [str(x.message) for x in found]


@pytest.fixture
def read(tmp_path):
    """Return the values of a column "p" as a forecast, and the warnings."""
    (file := tmp_path / "a.toml").write_text("[system]\nA = 1\nE = 1\n[cost]\nQ = 1")

    def read(data, dt=1, horizon=2, name="t.csv", other=None, **keys):
        data = data if isinstance(data, bytes) else data.replace("|", "\n").encode()
        (tmp_path / name).write_bytes(data)
        given = {"forecast": {"file": str(tmp_path / name), "columns": "p"} | keys}
        if other:
            (tmp_path / "u.csv").write_text(other.replace("|", "\n"))
            given["mode_price"] = {"file": str(tmp_path / "u.csv"), "columns": "p"}
        case, doubts = caught(hc.load, file, horizon=horizon, dt=dt, **given)
        return case.problem._data.profiles["forecast"].ravel().tolist(), doubts

    return read


def table(header, stamps):
    return "|".join([f"{header},p", *(f"{x},{k}" for k, x in enumerate(stamps))])


SPELLINGS = [
    ("t", "%Y-%m-%dT%H:%M:%S.000Z"),
    ("t", "%Y-%m-%d %H:%M-05:00"),
    ("t", "%Y/%m/%d %H:%M:%S UTC"),
    ("t", "%d.%m.%y %H.%M"),
    ("t", "%d/%m/%Y %H:%M"),
    ("t", "%m/%d/%Y %I:%M %p"),
    ("t", "%a %d %b %Y %H:%M"),
    ("t", '"%B %d, %Y %I %p"'),
    ("t", "%Y年%m月%d日 %H:%M"),
    ("t", "%Y%m%d:%H10"),
    ("t", "%Y%m%d%H%M"),
    ("t", " %m/%d  %H:%M:%S"),
    ("t", "%H:%M"),
    ("t", "%H:%M-{end:%H:%M}"),
    ("t", "%Y-%m-%d %H:%M-{end:%H:%M}"),
    ("t", "%d.%m.%Y %H:%M - {end:%d.%m.%Y %H:%M}"),
    ("to,from", "{end:%Y-%m-%d %H:%M},%Y-%m-%d %H:%M"),
    (",Hours", "%d-%m-%Y,%H - {end:%H}"),
    ("Time,Date", "%H:%M:%S,%d-%b-%y"),
    ("Date,Hour", "%Y%m%d,%H"),
    ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,30"),
    ("timestamp", "{unix}"),
]


@pytest.mark.parametrize(("header", "form"), SPELLINGS)
def test_each_spelling_of_the_time_is_checked(read, header, form):
    def spelt(hours):
        times = [pd.Timestamp("2025-02-03 21:00") + pd.Timedelta(hours=x) for x in hours]
        texts = [form.format(end=x + pd.Timedelta(hours=1), unix=int(x.timestamp())) for x in times]
        return table(header, map(pd.Timestamp.strftime, times, texts))

    assert read(spelt(range(6))) == ([0, 1, 2, 3, 4, 5], [])
    for hours, dt, cause in (
        (range(6), 0.25, "60 min apart, which is not dt = 0.25"),
        (range(6, 0, -1), 1, "runs backwards"),
        ([0, 2, 3, 4, 5], 1, "row 3 is not 60 min after"),
        ([0, 1, 2, 2, 3, 4], 1, "same time as row 4"),
        ([0, 1, 2, 0, 1, 2], 1, "out of order"),
    ):
        (doubt,) = read(spelt(hours), dt)[1]
        assert cause in doubt


@pytest.mark.parametrize(
    ("stamps", "dt", "cause"),
    [
        ("2025-01-01 2025-01-02 2025-01-03", 24, None),
        ("2025-01-01 2025-01-02 2025-01-03", 0.25, "1 day(s) apart"),
        ("2025-01-01 2025-01-02 2025-01-04", 1, "row 4 is not 1 day(s) after"),
        ("2025-01-01 2025-01-01 2025-01-02 2025-01-02", 12, None),
        ("2025-01-31 2025-02-28 2025-03-31 2025-04-30", 1, None),
        ("01/02/2025 02/02/2025 03/02/2025", 24, None),
        ("01/02/2025 01/03/2025 01/04/2025", 24, None),
        ("01/02/2025 01/03/2025 01/04/2025", 0.25, "not dt = 0.25"),
        ("2025-01-06T01:00 2025-01-06T03:00 2025-01-06T04:00", 1, "row 3 is not 60 min"),
        ("2025-03-30T01:00 2025-03-30T03:00 2025-03-30T04:00", 1, None),
        ("2025-03-30T01:00Z 2025-03-30T03:00Z 2025-03-30T04:00Z", 1, "row 3 is not 60 min"),
        ("2025-01-06T10:00 2025-01-07T11:00 2025-01-07T12:00", 1, "row 3 is not 60 min"),
        ("20070131:2200 20070131:2300 20150201:0000 20150201:0100", 1, None),
        ("1990-01-01T23:00 1990-01-01T24:00 1990-01-02T01:00", 1, None),
        ("04:00:00 04:03:12 04:09:40 05:41:05 05:42:51", 1, "not evenly spaced"),
    ],
)
def test_days_months_and_summer_time(read, stamps, dt, cause):
    doubts = read(table("t", stamps.split()), dt)[1]
    assert [cause in x for x in doubts] == [True] * (cause is not None)


def test_an_ambiguous_date_keeps_both_readings_unless_a_row_or_the_header_settles_it():
    def days(cells, header=""):
        return [str(x.wall[0])[:10] for x in spelling.read(spelling.split(cells), header)]

    assert days(["01/02/2025 10:00"]) == ["2025-02-01", "2025-01-02"]
    assert days(["01/02/2025", "01/13/2025"]) == ["2025-01-02"]
    assert days(["01/02/2025"], "Date (MM/DD/YYYY)") == ["2025-01-02"]
    assert days(["01.02.2025"]) == ["2025-02-01"]


@pytest.mark.parametrize("seed", range(20))
def test_instants_and_spans_agree_with_pandas(read, seed):
    rng, zone = np.random.default_rng(seed), ZONES[seed % len(ZONES)]
    minutes, order = int(rng.choice([15, 30, 60])), int(rng.choice([1, -1]))
    start = pd.Timestamp(int(rng.integers(2010, 2030)), int(rng.choice([3, 10])), 1, tz=zone)
    index = pd.date_range(start, periods=42 * 1440 // minutes, freq=f"{minutes}min")[::order]
    ends = index + pd.Timedelta(minutes=minutes)
    local = index.strftime("%d.%m.%Y %H:%M")
    spans = local + ends.strftime(" - %d.%m.%Y %H:%M")
    for cells, header in ((spans, f"Time ({zone})"), (index.astype(str), "")):
        (stamps,) = spelling.read(spelling.split(list(cells)), header)
        assert (stamps.instants() == index.tz_convert(None).to_numpy()).all()
        assert stamps.ends is None if not header else (stamps.ends == ends.tz_localize(None)).all()
    assert read(table("t", local[::order]), minutes)[1] == []
    k = int(rng.integers(1, len(index) - 1))
    (doubt,) = read(table(zone, local[::order].delete(k)), minutes)[1]
    assert "is not" in doubt


@pytest.mark.parametrize(
    "text",
    [
        "d,t,p|2025-01-06,23:00,1|,00:00,2|,01:00,3",
        "issued,valid,p|2025-01-06 06:00,2025-01-06 07:00,1|2025-01-06 06:00,2025-01-06 08:00,2",
        "time,p|45663,1|45663.0416667,2|45663.0833333,3",
        "p,Hours,|1,23 - 24,06-01-2025|2,00 - 01,07-01-2025",
    ],
)
def test_the_time_is_found_among_the_columns(read, text):
    assert read(text)[1] == []
    assert "60 min apart" in read(text, 0.25)[1][0]


def test_midnight_in_a_workbook_is_a_time(read):
    def sheet(hours, kind):
        times = [datetime.datetime(2025, 1, 6) + datetime.timedelta(hours=x) for x in hours]
        return workbook(b=[["t", "u", "p"], *([*kind(x), k] for k, x in enumerate(times))])

    for kind in (lambda x: (x, ""), lambda x: (x.date(), x.time()), lambda x: (x.time(), "")):
        for hours in ([0, 1, 2], [22, 23, 24, 25]):
            assert read(sheet(hours, kind), name="t.xlsx")[1] == []
            assert "not dt" in read(sheet(hours, kind), 0.25, name="t.xlsx")[1][0]
            assert "backwards" in read(sheet(hours[::-1], kind), name="t.xlsx")[1][0]


@pytest.mark.parametrize(
    ("header", "stamps", "cause"),
    [
        ("t", "2025-01-06T12:00 2025-01-06T13:00", "start at different times"),
        ("t", "2025-01-07T10:00 2025-01-07T11:00", "start at different times"),
        ("t", "12:00 13:00", "start at different times"),
        ("HourUTC", "2025-01-06T10:00 2025-01-06T11:00", "10:00 (UTC+1), and mode_price"),
        ("t", "2025-01-06T10:00 2025-01-06T10:01", "from step 1 on"),
        ("HourUTC", "2025-01-06T09:00 2025-01-06T10:00", None),
        ("t", "01/06/2025T10:10 01/06/2025T11:10", None),
        ("t", "10:00 11:00", None),
    ],
)
def test_two_tables_must_start_together(read, header, stamps, cause):
    first = table("MTU (CET/CEST)", ["06.01.2025 10:00", "06.01.2025 11:00"])
    doubts = read(first, other=table(header, stamps.split()))[1]
    assert [cause in x for x in doubts] == [True] * (cause is not None)


METER = "t;Register;n;p|08:00;Import;1;1|08:00;Export;2;7|09:00;Import;1;2|09:00;Export;2;8"


def test_where_picks_one_of_two_series(read):
    stacked = "|".join(METER.split("|")[k] for k in (0, 1, 3, 2, 4))
    daily = METER.replace("08:00", "2025-01-01").replace("09:00", "2025-01-02")
    for text in (METER, stacked, daily):
        assert any('where = { "Register" = "Import" }' in x for x in read(text)[1])
        assert read(text, where={"register": "export"}) == ([7, 8], [])
    assert read(METER, where={"n": 1.0, "Register": ["Import", "Export"]}) == ([1, 2], [])
    for where, cause in (
        ({"Register": "Imprt"}, "No row has 'Imprt'.*Did you mean 'Import'"),
        ({"Registr": "Import"}, "no column 'Registr'"),
        ({"Register": "Import", "n": 2}, "No row has all"),
        ("Import", "where of forecast must"),
    ):
        with pytest.raises(hc.ProblemError, match=cause):
            read(METER, where=where)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,p|00:00,1|01:00,2|,|,3", "row 5 has no time"),
        ("t,p|2025-01-01,1|2025-01-02,2|Totaal,3", "row 4 has no time"),
        ("d,h,p|2025-01-01,08:00,1|2025-01-01,09:00,2|2025-01-01,,3", "row 4 has no time"),
        ("k,p|1,1|2,2|,3", "Row 4 is the sum"),
        ("k,p|a,1|b,2||c,3", "Row 5 is the sum"),
        ("k,p|1,1|2,2|3,3", None),
    ],
)
def test_a_total_with_no_label_is_doubted(read, text, cause):
    values, doubts = read(text)
    assert values == [1, 2, 3]
    assert [cause in x for x in doubts] == [True] * (cause is not None)


@pytest.mark.parametrize(
    ("header", "day", "hour"),
    [("MTU (CET)", "30.03.2025", 2), ("t", "03/09/2025", 2), ("t", "2025-03-30", 1)],
)
def test_the_hour_that_summer_time_skips_is_no_step(read, header, day, hour):
    def text(gap, zone=""):
        rows = (f"{day} 0{k}:00{zone},{'' if k == gap else k}" for k in range(6))
        return "|".join([f"{header},p", *rows])

    assert read(text(hour), horizon=5) == ([k for k in range(6) if k != hour], [])
    for gap in (text(4), text(hour, "Z").replace(header, "t", 1)):
        with pytest.raises(hc.ProblemError, match="the cell is empty"):
            read(gap, horizon=5)


def test_a_gap_in_that_hour_is_refused_where_the_row_has_other_values(read):
    with pytest.raises(hc.ProblemError, match=r"Row 3, .*empty"):
        read("t,p,q|2025-03-30 01:00,1,1|2025-03-30 02:00,,1|2025-03-30 03:00,3,1")


@pytest.mark.parametrize("mark", ["-", "n/e", "N/A", "#N/A", "unavailable"])
def test_a_missing_value_past_the_horizon_ends_the_profile(read, mark):
    assert read(f"k,p|1,1|2,2|3,{mark}|4,{mark}") == ([1, 2], [])
    values, (doubt,) = read(f"k,p|1,1|2,2|3,{mark}|4,4")
    assert (values, "only the 2 rows above" in doubt) == ([1, 2], True)
    for text, horizon in ((f"k,p|1,1|2,2|3,{mark}", 3), (f"k,p|1,1|2,{mark}", 1)):
        with pytest.raises(hc.ProblemError, match="is not a number"):
            read(text, horizon=horizon)


@pytest.mark.parametrize(
    "text",
    [
        "t,p|00:00,1|01:00,2||p: direction (0 = N, 90 = E, 180 = S)|(c) 2025",
        "t,p|00:00,1|01:00,2|p: direction (0 = N, 90 = E, 180 = S)",
        "t,p|00:00,1|01:00,2||day,high,low|2025-01-06,5,6",
        "t,q|" + "00:00,5|" * 300 + "|t,p|00:00,1|01:00,2",
        '"t,""p"",""q"""|"00:00,""1"",""a"""|"01:00,""2"",""a"""',
        '"t,""q"",""p""";;|"00:00,""a"",""1""";;|"01:00,""a"",""2""";;',
        '"t;p"|"00:00;1,0"|"01:00;2,0"',
    ],
)
def test_a_table_among_other_text_loads(read, text):
    assert read(text) == ([1, 2], [])


def test_lines_in_the_first_column_of_a_workbook_load(read):
    assert read(workbook(b=[["t,p"], ["00:00,1"], ["01:00,2"]]), name="t.xlsx") == ([1, 2], [])


def test_values_below_the_end_of_a_table_are_not_dropped_in_silence(read):
    for between in ("Tuesday", "k,p"):
        assert "not read" in read(f"k,p|1,1|2,2||{between}|3,3")[1][0]
    with pytest.raises(hc.ProblemError, match="one row of values"):
        read("k,p|1,1||day,high|3,3")


def test_a_weather_file_loads_by_either_name_and_its_missing_values_are_no_numbers(read):
    head = 'LOCATION,Town,-,X,Y,0,50,8,1.0,100|COMMENTS 1,"|DATA PERIODS,1,1,Data,Sunday,1/1,12/31|'
    rows = "1999,1,31,23,0,?,1.5,0|1999,1,31,24,0,?,2.5,99.9|2004,2,1,1,0,?,3.5,1"
    for name in ("dry bulb temperature", "temp_air"):
        assert read(head + rows, name="t.epw", columns=name) == ([1.5, 2.5, 3.5], [])
    for start, count in (("21", 0), ("18", 1)):
        other = table("t", [f"2025-01-31T{int(start) + k}:00Z" for k in range(3)])
        assert len(read(head + rows, name="t.epw", columns="temp_air", other=other)[1]) == count
    quarters = "1999,1,1,1,45,?,1|1999,1,1,1,60,?,2|1999,1,1,2,15,?,3"
    assert read(head + quarters, 0.25, name="t.epw", columns="temp_air") == ([1, 2, 3], [])
    with pytest.raises(hc.ProblemError, match=r"Row 5, .*missing"):
        read(head + rows, name="t.epw", columns="temp_dew")
    with pytest.raises(hc.ProblemError, match="no EnergyPlus weather file"):
        read(rows, name="t.epw")


@pytest.mark.parametrize("name", ["t.xls", "t.xlsx", "t.csv"])
def test_a_web_page_is_called_that(read, name):
    for start in ("<html>", "\ufeff<!DOCTYPE html>\n<HTML>", " <table>"):
        with pytest.raises(hc.ProblemError, match="web page"):
            read(f"{start}<tr><td>p</td></tr>", name=name)


def test_the_hint_for_a_long_header_is_whole(read):
    name = "Day-ahead price of the northern bidding zone [EUR/MWh] as published"
    header = ",".join([*(f"c{j}" for j in range(60)), name])
    with pytest.raises(hc.ProblemError) as error:
        read(f"{header}|1", columns=name.replace("published", "publisched"))
    assert f"Did you mean {name!r}?" in str(error.value)


def test_a_table_with_times_loads_without_pandas():
    code = "import sys, hybridctl as hc; hc.load('heat_pump'); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)


PLANT = hc.SwitchedSystem(0.9, E=1, devices=[hc.Device("pump", 1)], dt=0.25)
QUARTERS = pd.date_range("2025-03-30 01:00", periods=8, freq="15min", tz="Europe/Berlin")
HOURS = pd.date_range("2025-01-06", periods=8, freq="h")


def series(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


@pytest.mark.parametrize(
    ("index", "cause"),
    [
        (QUARTERS, None),
        (QUARTERS.tz_localize(None), None),
        (pd.RangeIndex(8), None),
        (pd.Index(list("abcdefgh")), None),
        (QUARTERS[::-1], "runs backwards"),
        (QUARTERS.delete(2), "row 2 is not 15 min after"),
        (QUARTERS.repeat(2), "same time"),
        (QUARTERS.insert(8, pd.NaT), "row 8 has no time"),
        (HOURS, "not dt = 0.25"),
        (HOURS.to_period(), "not dt = 0.25"),
        (HOURS - HOURS[0], "not dt = 0.25"),
        (HOURS.astype(str), "not dt = 0.25"),
        (pd.Index(HOURS.time), "not dt = 0.25"),
        (pd.IntervalIndex.from_breaks(HOURS), "not dt = 0.25"),
        (pd.MultiIndex.from_product([["a"], HOURS]), "not dt = 0.25"),
    ],
)
def test_a_time_index_is_checked_wherever_a_profile_is_taken(index, cause):
    values = series(index)
    for given in (
        {"level_price": values},
        {"x_ref": values.to_frame()},
        {"bounds": hc.Bounds(x_max=values)},
        {"constraints": hc.Constraint(x=1, max=values)},
        {"guards": {1: [hc.Constraint(x=1, max=values)]}},
    ):
        _, doubts = caught(hc.Problem, PLANT, 4, forecast=0, **given)
        assert [cause in x for x in doubts] == [True] * (cause is not None)


def test_series_must_start_together_and_the_warning_points_to_the_caller():
    early, late = series(QUARTERS), series(QUARTERS + pd.Timedelta(hours=2))
    with pytest.warns(UserWarning, match="start at different times") as found:
        problem = hc.Problem(PLANT, 4, forecast=early, level_price=late)
    assert (found[0].filename, problem.level_price.ravel().tolist()) == (__file__, [0, 1, 2, 3])
    assert not caught(hc.Problem, PLANT, 4, forecast=early, x_ref=early.tz_convert("UTC"))[1]


def test_a_loop_warns_once_of_each_slip():
    problem, mpc = hc.Problem(PLANT, 4, Q=1, forecast=0), {"name": "mpc", "horizon": 2}
    live = hc.Online(problem, mpc)

    def hourly(k, rng=None):
        return {"forecast": series(HOURS + pd.Timedelta(hours=k))}

    assert len(caught(lambda: [live.step([0], **hourly(k)) for k in range(4)])[1]) == 1
    assert "backwards" in caught(live.step, [0], forecast=series(QUARTERS[::-1]))[1][0]
    (doubt,) = caught(hc.Simulator(problem, updates=hourly).run, mpc, [0])[1]
    assert "the index of forecast" in doubt
