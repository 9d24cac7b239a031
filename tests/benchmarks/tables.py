"""How long a problem takes to load whose profiles are long tables."""

import datetime
import itertools
import tempfile
import zoneinfo
from pathlib import Path

import numpy as np

import hybridctl as hc
from benchmarks.common import installed, table, timed

YEAR = 35_040  # quarter hours
HEADER = ["time", "outdoor", "price", "comfort"]


def _rows(count):
    start, rng = datetime.datetime(2025, 1, 1), np.random.default_rng(0)
    values = (rng.normal([5, 0.25, 19], [6, 0.1, 0.5], (count, 3))).round(4).tolist()
    return [[start + datetime.timedelta(minutes=15 * k), *row] for k, row in enumerate(values)]


def _write_csv(path, rows, separator=",", mark=".", encoding="utf-8"):
    lines = (separator.join(map(str, row)).replace(".", mark) for row in [HEADER, *rows])
    path.write_text("\n".join(lines), encoding)


def _write_xlsx(path, rows):
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [HEADER, *rows]:
        sheet.append(row)
    book.save(path)


def _seconds(path):
    profiles = {
        key: {"file": path, "columns": columns}
        for key, columns in (
            ("forecast", ["outdoor"]),
            ("level_price", ["price"]),
            ("x_min", ["comfort", -np.inf]),
        )
    }
    return timed(hc.load, "heat_pump", dt=0.25, **profiles)[0]


def _write_spans(path, rows):
    """Write the outdoor column as a download: spans in local time, newest first."""
    zone = zoneinfo.ZoneInfo("Europe/Berlin")
    moments = (row[0].replace(tzinfo=datetime.UTC).astimezone(zone) for row in rows)
    spans = itertools.pairwise(f"{x:%d.%m.%Y %H:%M}" for x in moments)
    lines = [f'"{a} - {b}","{row[1]}"' for (a, b), row in zip(spans, rows, strict=False)]
    path.write_text("\n".join(['"MTU (CET/CEST)","outdoor"', *lines[::-1]]))


def _by_time(folder, rows, count):
    lines = []
    for name, write, keys in (
        ("stamps in UTC", _write_csv, {"timezone": "UTC"}),
        ("spans in local time, newest first", _write_spans, {}),
    ):
        times = []
        for size in (1, 10):
            write(path := Path(folder) / "site.csv", rows[: size * count])
            forecast = {"file": path, "columns": ["outdoor"], **keys}
            given = {"clock": {"start": "2025-01-01 01:00"}, "horizon": min(96, count - 2)}
            level_price = {"stamps": ["06:00", "22:00"], "values": [0.3, 0.2], "repeat": "day"}
            times.append(
                timed(hc.load, "day_ahead", forecast=forecast, level_price=level_price, **given)[0]
            )
        lines.append([name, *(f"{x:.2f}" for x in times), f"{times[1] / times[0]:.1f}"])
    return lines


def loading(count=YEAR):
    forms = {
        "CSV": ("csv", _write_csv, (1, 10)),
        "CSV in UTF-16, with semicolons and decimal commas": (
            "csv",
            lambda path, rows: _write_csv(path, rows, ";", ",", "utf-16"),
            (1,),
        ),
    }
    if installed("openpyxl") and installed("python_calamine"):
        forms["`.xlsx`"] = "xlsx", _write_xlsx, (1,)
    rows, lines = _rows(10 * count), []
    with tempfile.TemporaryDirectory() as folder:
        for name, (kind, write, sizes) in forms.items():
            times = []
            for size in sizes:
                write(path := Path(folder) / f"site.{kind}", rows[: size * count])
                times.append(_seconds(path))
            more = [f"{times[1]:.2f}", f"{times[1] / times[0]:.1f}"] if times[1:] else ["-", "-"]
            lines.append([name, f"{times[0]:.2f}", *more])
        stamped = _by_time(folder, rows, count)
    header = ["table", f"{count:,} rows", f"{10 * count:,} rows", "ratio"]
    return (
        "Seconds for `hc.load` of `heat_pump` with three profiles from one table, which also has a "
        "column of dates.\n\n"
        + table(header, lines)
        + "\n\nSeconds for `hc.load` of `day_ahead`, whose clock reads a day of its forecast out "
        "of a CSV of quarter-hours.\n\n" + table(header, stamped)
    )
