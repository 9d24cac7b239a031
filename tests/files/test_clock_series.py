"""Series that are sampled by a clock, against pandas."""

import datetime
import json
import pickle
import tomllib
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import hybridctl as hc
from hybridctl._files import text
from hybridctl._files.profiles import Tables
from hybridctl._time.sources import from_pandas, from_plain, to_plain

CHANGES = [  # a day on which the clocks change, and its hours
    ("Europe/Berlin", "2026-03-29", 23),
    ("Europe/Berlin", "2026-10-25", 25),
    ("Europe/London", "2026-03-29", 23),
    ("Europe/London", "2026-10-25", 25),
    ("America/New_York", "2026-03-08", 23),
    ("America/New_York", "2026-11-01", 25),
    ("America/Santiago", "2026-04-04", 25),
    ("Australia/Sydney", "2026-10-04", 23),
    ("Australia/Sydney", "2026-04-05", 25),
    ("Australia/Adelaide", "2026-04-05", 25),
]
DAYS = [
    *(x[:2] for x in CHANGES),
    ("Australia/Lord_Howe", "2026-10-04"),
    ("Asia/Kathmandu", "2024-02-29"),
    ("UTC", "2025-12-31"),
]
MINUTE = pd.Timedelta("1min")
SPELLINGS = {
    "local": lambda a, b: f"{a:%Y-%m-%d %H:%M}",
    "offset": lambda a, b: a.isoformat(),
    "utc": lambda a, b: f"{a.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ}",
    "span": lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}",
    "span with one date": lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%H:%M}",
    "span with offsets": lambda a, b: f"{a.isoformat()}/{b.isoformat()}",
}


def table(folder, stamps, values, **keys):
    lines = ["time,value", *(f"{t},{x!r}" for t, x in zip(stamps, values, strict=True))]
    (folder / "t.csv").write_text("\n".join(lines))
    return Tables(None, 1, True).profile("p", {"file": "t.csv", "columns": "value", **keys}, folder)


def test_a_clock_is_given_in_many_ways():
    clock = hc.Clock("2026-03-29 00:00", "15 min", "Europe/Berlin")
    berlin = zoneinfo.ZoneInfo("Europe/Berlin")
    for arguments in [
        (datetime.date(2026, 3, 29), datetime.timedelta(minutes=15), berlin),
        (pd.Timestamp("2026-03-29", tz="Europe/Berlin"), pd.Timedelta("15min")),
        (np.datetime64("2026-03-29T00:00:00.000000000"), np.timedelta64(900, "s"), "europe/berlin"),
        ("2026-03-28T23:00Z", "0.25h", "Europe/Berlin"),
        ("29.03.2026", "PT15M", "Europe/Berlin"),
        ("28 Mar 2026 24:00", "00:15:00", "Europe/Berlin"),
    ]:
        assert hc.Clock(*arguments) == clock
    assert eval(repr(clock), vars(hc)) == pickle.loads(pickle.dumps(clock)) == clock
    assert clock._shifted(92) == hc.Clock("2026-03-30", "15min", berlin)
    assert [clock._step_at(x) for x in ("2026-03-29 03:14", "2026-03-28T22:59Z")] == [8, -1]
    now = hc.Clock("now", "15 min", "Asia/Kathmandu")
    assert now.start.minute % 15 == 0
    assert now._step_at(datetime.datetime.now(datetime.UTC)) in (0, 1)
    first, second = (hc.Clock(f"2026-10-25 02:30+0{x}:00", "1h", berlin) for x in (2, 1))
    assert first != second == first._shifted(1) == hc.Clock(second.start, "1h")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("2026-03-29 02:30", "1 h", "Europe/Berlin"), "does not exist in Europe/Berlin"),
        (("2026-10-25 02:30", "1 h", "Europe/Berlin"), r'twice.*"2026-10-25 02:30\+02:00"'),
        (("01/02/2026", "1 h"), "two readings"),
        (("06:00", "1 h"), "start must be a date"),
        ((pd.NaT, "1 h"), "start must be a date"),
        (("9999-01-01", "1 h"), "between the years"),
        (("2026-01-01", "1 h", "Berlin"), "Did you mean 'Europe/Berlin'"),
        (("2026-01-01", "1 h", 1), "timezone must be a name"),
        *((("2026-01-01", x), "with its unit") for x in (15, "15", "0 h", "-1 h", "1 month", "1M")),
    ],
)
def test_a_bad_clock_is_refused(arguments, message):
    with pytest.raises(hc.ProblemError, match=message):
        hc.Clock(*arguments)


@pytest.mark.parametrize(("zone", "day", "hours"), CHANGES)
def test_days_of_23_and_25_hours(tmp_path, zone, day, hours):
    start, clock = pd.Timestamp(day, tz=zone), hc.Clock(day, "15 min", zone)
    assert clock._step_at(datetime.date.fromisoformat(day) + datetime.timedelta(1)) == 4 * hours
    for minutes in (60, 15):
        times = pd.date_range(start, periods=hours * 60 // minutes + 1, freq=minutes * MINUTE)
        values = np.arange(len(times) - 1.0)
        expected = values.repeat(minutes // 15).tolist()
        for spell in SPELLINGS.values():
            stamps = [*map(spell, times[:-1], times[1:])]
            for way in (1, -1):
                series = table(tmp_path, stamps[::way], values.tolist()[::way])
                assert series.means(clock, 1).ravel().tolist() == expected
        # An end is stamped by the time after it, or by the time before.
        before = (times[1:] - MINUTE).tz_localize(None) + MINUTE
        for ends in (times[1:].tz_localize(None), before):
            series = table(tmp_path, ends, values.tolist(), stamp="end")
            assert series.means(clock, 1).ravel().tolist() == expected
    counts = zip(pd.date_range(day, periods=2).date, (hours, 24), strict=True)
    stamps = [f"{date} {hour + 1:02}:00" for date, count in counts for hour in range(count)]
    for series in (
        counted := table(tmp_path, stamps, range(hours + 24)),
        from_plain("p", to_plain(counted)),
    ):
        assert series.means(clock, 1)[::4, 0].tolist() == [*range(hours + 24)]
    days = pd.date_range(end=day, periods=3)
    shares = table(tmp_path, days.date, [1, 2, 4 * hours], resample="sum").means(clock, 1)
    assert shares.ravel() == pytest.approx([1] * 4 * hours)


def by_pandas(series, resample, stamp, fill, grid):
    """Return the means and the instants, from the series' value in each minute."""
    series = {None: series, "hold": series.ffill()}.get(fill, series.interpolate("time"))
    times = series.index
    if resample == "linear":
        fine = series.resample("30s").asfreq().interpolate("time")
        minutes, points = fine.iloc[1::2].shift(-1, "30s"), fine
    else:
        edges = times.insert(len(times), times[-1] + (times[-1] - times[-2]))
        edges = times.insert(0, times[0] - (times[1] - times[0])) if stamp == "end" else edges
        scale = (grid[1] - grid[0]) / (edges[1:] - edges[:-1]) if resample == "sum" else 1
        pieces = pd.Series(series.to_numpy() * np.array(scale), edges[:-1])
        points = minutes = pieces.reindex(
            pd.date_range(*edges[[0, -1]], freq="min"), method="ffill"
        )
    means = minutes[grid[0] : grid[-1] - MINUTE].resample(grid.freq, origin=grid[0]).mean()
    return means.to_numpy(), points[grid].to_numpy()


@pytest.mark.parametrize("seed", range(80))
def test_random_series_agree_with_pandas(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    (zone, day), count, spacing = pick(*DAYS), rng.integers(20, 80), pick(5, 15, 30, 60, 180, 0)
    gaps = np.full(count, spacing) if spacing else rng.integers(1, 200, count)
    first = pd.Timestamp(day, tz=zone).tz_convert("UTC") + 3 * 60 * MINUTE
    times = first + (gaps.cumsum() - gaps[: rng.integers(15, count)].sum()) * MINUTE
    keys = {"resample": pick("hold", "linear", "sum"), "stamp": pick("start", "end")}
    keys["fill"] = pick(None, "hold", "linear") if spacing or keys["resample"] != "sum" else None
    series = pd.Series(rng.normal(0, 10, count), pd.DatetimeIndex(times))
    if keys["fill"]:
        series.iloc[rng.integers(2, count - 2, 2)] = np.nan
    span = (series.index[-1] - series.index[0]) // MINUTE
    step, lead = min(pick(1, 7, 15, 60, 150), span // 3), rng.integers(span // 3)
    grid = pd.date_range(series.index[0] + lead * MINUTE, series.index[-1], freq=step * MINUTE)
    means, instants = by_pandas(series, *keys.values(), grid)

    given = series.tz_convert(zone)
    form = pick("pandas", "offset", "utc", *["local"] * 2 * (0 < spacing <= 30))
    given = given.dropna() if spacing and form != "local" and pick(True, False) else given
    order = np.arange(len(given))[:: pick(1, -1)]
    given = given.iloc[order if form == "local" else pick(order, rng.permutation(order))]
    clock = hc.Clock(grid[0], f"{step} min", pick(zone, "UTC", "America/Denver"))
    keys["timezone"] = zone if clock.timezone != zone and form == "local" else None
    if form == "pandas":
        read = from_pandas("p", given, **keys)
    else:
        read = table(tmp_path, [SPELLINGS[form](x, x) for x in given.index], given.tolist(), **keys)
    plain = to_plain(read)
    kept = pick(json.loads(text.to_json(plain)), tomllib.loads(text.to_toml(plain)))
    for one in (read, from_plain("p", kept)):
        assert one.means(clock, len(means), 0).ravel() == pytest.approx(means, abs=1e-9)
        assert one.instants(clock, len(grid), 0).ravel() == pytest.approx(instants, abs=1e-9)


@pytest.mark.parametrize("seed", range(13))
def test_timetables_follow_the_wall_clock_for_months(seed):
    rng, (zone, day) = np.random.default_rng(seed), DAYS[seed % len(DAYS)]
    repeat, days = (("day", 1), ("week", 7))[seed % 2]
    quarters = np.sort(rng.choice(96 * days, 5, replace=False))
    values, monday = rng.normal(size=5), pd.Timestamp("2024-01-01")
    form = "%H:%M" if repeat == "day" else "%a %H:%M"
    stamps = [(monday + 15 * k * MINUTE).strftime(form) for k in quarters]
    series = from_plain("p", {"stamps": stamps, "values": values.tolist(), "repeat": repeat})
    clock, steps = hc.Clock(day, "45 min", zone)._shifted(-50), 32 * 250
    times = pd.date_range(pd.Timestamp(clock.start), periods=3 * steps, freq="15min")
    phase = (96 * times.day_of_week + 4 * times.hour + times.minute // 15) % (96 * days)
    fine = values[np.searchsorted(quarters, phase, "right") - 1].reshape(steps, 3)
    assert np.allclose(series.means(clock, 1)[:steps, 0], fine.mean(axis=1), 0, 1e-12)
    assert np.array_equal(series.instants(clock, 1)[:steps, 0], fine[:, 0])
    for k in rng.integers(steps - 40, size=5):
        assert np.allclose(series.means(clock._shifted(k), 40, 40)[:, 0], fine[k : k + 40].mean(1))


def test_a_line_goes_round_a_cycle():
    plain = {"stamps": ["06:00", "18:00"], "values": [0, 12], "repeat": "day", "resample": "linear"}
    series, clock = from_plain("p", plain), hc.Clock("2026-01-01", "3 h")
    assert series.instants(clock, 9, 9).ravel().tolist() == [6, 3, 0, 3, 6, 9, 12, 9, 6]
    assert series.means(clock, 3, 3).ravel().tolist() == [4.5, 1.5, 1.5]


def hourly(*hours, **keys):
    times = pd.Timestamp("2026-01-05") + pd.to_timedelta(hours, "h")
    return from_pandas("p", pd.Series(np.array(hours, float), times), **keys)


def test_a_change_of_spacing_is_no_gap():
    clock = hc.Clock("2026-01-05", "1 h")
    rows = hourly(0, 1, 2, 3, 6, 9, 12).means(clock, 1)
    assert rows.ravel().tolist() == [0, 1, 2, *np.repeat([3, 6, 9, 12], 3)]
    assert len(hourly(0, 3, 6, 9, 10, 11, 12, 13, 14).means(clock, 1)) == 15


@pytest.mark.parametrize(
    ("hours", "gap"),
    [((0, 2, 3, 4), 1), ((0, 1, 2, 4), 3), ((0, 1, 2, 3, 5, 7, 9, 10, 11, 12, 13, 14), 4)],
)
def test_a_missing_row_ends_the_data_and_is_refused_where_it_is_needed(hours, gap):
    clock = hc.Clock("2026-01-05", "1 h")
    assert hourly(*hours).means(clock, gap).ravel().tolist() == [*range(gap)]
    with pytest.raises(hc.ProblemError, match=f"at 2026-01-05 0{gap}:00: a row is missing.*fill"):
        hourly(*hours).means(clock, gap + 1)
    assert hourly(*hours, fill="linear").means(clock, 1).ravel().tolist() == [*range(hours[-1] + 1)]
    with pytest.raises(hc.ProblemError, match="covers"):
        hourly(*hours, fill="linear").means(clock, 20)
    assert hourly(*hours, fill="hold").means(clock._shifted(1000), 2).tolist() == [[hours[-1]]] * 2


def test_months_and_periods_keep_their_lengths():
    clock = hc.Clock("2024-01-01", "1 day")
    for index in (
        pd.date_range("2024-01", periods=3, freq="MS"),
        pd.period_range("2024-01", "2024-03", freq="M"),
    ):
        shares = from_pandas("p", pd.Series([31, 29, 31], index), resample="sum").means(clock, 1)
        assert shares.ravel() == pytest.approx([1] * 91)


def test_an_hour_that_comes_twice_needs_an_order_or_offsets(tmp_path):
    stamps = [f"2026-10-25 0{hour}:00" for hour in (2, 0, 3, 2, 1, 4)]
    series, clock = table(tmp_path, stamps, range(6)), hc.Clock("2026-10-25", "1h", "Europe/Berlin")
    assert series.means(clock, 1).ravel().tolist() == [1, 4]
    with pytest.raises(hc.ProblemError, match="2026-10-25 02:00, which comes twice"):
        series.means(clock, 3)
