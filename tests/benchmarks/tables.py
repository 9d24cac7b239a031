"""How long a problem takes to load whose profiles are long tables."""

import datetime
import tempfile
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
    return (
        "Seconds for `hc.load` of `heat_pump` with three profiles from one table, which also has a "
        "column of dates.\n\n"
        + table(["table", f"{count:,} rows", f"{10 * count:,} rows", "ratio"], lines)
    )
