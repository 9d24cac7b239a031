"""Profiles, results and studies as spreadsheets save them."""

import csv
import datetime
import io
import re
import sys
import warnings
import zipfile

import numpy as np
import pytest

import hybridctl as hc
from hybridctl import study
from hybridctl._files import disk
from hybridctl.study._rows import read_rows
from workbooks import workbook

PROBLEM = """
horizon = 3
forecast = { file = "site.csv", columns = ["Außen °C", "demand"], times = [1, 0.5] }
[system]
A = 0.9
E = "[0.1 -0.001]"
devices = [{ name = "pump", effect = 1 }]
[cost]
level_price = { file = "site.csv", columns = "price" }
[[constraints]]
x = [[1], [2]]
min = { file = "site.csv", columns = ["comfort", -inf] }
"""
ROWS = [
    ["date", "Außen °C", "demand", "price", "comfort"],
    ["01.02.2024 00:00", "-1.5", "1234.5", "0.25", "18"],
    ["01.02.2024 00:15", "2", "987", "1.125", "19.5"],
    ["01.02.2024 00:30", "3.25", "2000", "-0.05", "20"],
    ["01.02.2024 00:45", "4", "1.5e3", "", "21"],
]


def written(rows, separator=",", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, **options).writerows(rows)
    return out.getvalue()


def with_commas(rows):
    return [
        [x.replace(".", ",") if re.fullmatch(r"-?\d*\.[-+e\d]+", x) else x for x in y] for y in rows
    ]


def changed(row, column, cell, rows=ROWS):
    rows = [list(x) for x in rows]
    rows[row - 1][column] = cell
    return rows


RESAVINGS = {
    "as it is": lambda rows: written(rows).encode(),
    "byte-order mark": lambda rows: written(rows).encode("utf-8-sig"),
    "unicode text": lambda rows: written(rows, "\t").encode("utf-16"),
    "windows-1252": lambda rows: written(rows, ";").encode("cp1252"),
    "macintosh": lambda rows: written(rows, lineterminator="\r").encode("mac_roman"),
    "ms-dos": lambda rows: written(rows, "|").encode("cp850"),
    "stray byte": lambda rows: b"\xb0\n" + written(rows).encode(),
    "decimal commas": lambda rows: written(with_commas(rows), ";").encode(),
    "quoted decimal commas": lambda rows: written(with_commas(rows)).encode(),
    "sep line": lambda rows: ("sep=~\n" + written(rows, "~")).encode(),
    "title": lambda rows: written([["Site 4, price; winter"], [], *rows]).encode(),
    "empty rows": lambda rows: written([[""] * 5, *rows[:2], [], [" "] * 5, *rows[2:]]).encode(),
    "upper case": lambda rows: written([[x.upper() for x in rows[0]], *rows[1:]]).encode(),
    "reversed columns": lambda rows: written([row[::-1] for row in rows]).encode(),
    "padded": lambda rows: written([["", *(f" {x} " for x in row), ""] for row in rows]).encode(),
    "all quoted": lambda rows: written(rows, quoting=csv.QUOTE_ALL).encode(),
}
resavings = pytest.mark.parametrize("resave", RESAVINGS.values(), ids=RESAVINGS)


def load(tmp_path, data, problem=PROBLEM, name="site.csv"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    (tmp_path / "a.toml").write_text(problem.replace("site.csv", name), encoding="utf-8")
    return hc.load(tmp_path / "a.toml").problem


def assert_clean(problem):
    assert problem.forecast.tolist() == [[-1.5, 617.25], [2, 493.5], [3.25, 1000]]
    assert problem.replace(horizon=1).replace(horizon=3).level_price.T.tolist() == [
        [0.25, 1.125, -0.05]
    ]
    assert problem.constraints[0].min.T.tolist() == [[18, 19.5, 20, 21], [-np.inf] * 4]


@resavings
def test_a_resaved_table_gives_the_clean_profiles(tmp_path, resave):
    assert_clean(load(tmp_path, resave(ROWS)))


@pytest.mark.parametrize(
    ("times", "dt", "doubt"),
    [
        ("23:30|23:45|00:00|00:15", 0.25, None),
        ("23:30|23:45|24:00|0:15", 900, None),
        ("11:00 AM|12:00 PM|1:00 PM|2:00 PM", 60, None),
        ("2024-03-31T00:00+01:00|2024-03-31T01:00+01:00|2024-03-31T03:00+02:00|04:00", 1, None),
        ("02:30|02:45|02:00|02:15", 0.25, None),
        ("1.2.2024 00:00|2.2.2024 00:00|3.2.2024 00:00|4.2.2024 00:00", 1, None),
        ("10:00:00.25|10:00:00.50|10:00:00.75|10:00:01.00", 0.25, None),
        ("10:00|11:00|12:00|13:00", 0.25, "60 min apart, which is not dt = 0.25"),
        ("13:00|12:00|11:00|10:00", 1, "'at' runs backwards"),
        ("2024-02-02|2024-02-01|2024-01-31|2024-01-30", 1, "'at' runs backwards"),
        ("10:00|11:00|13:00|14:00", 1, "row 4 is not 60 min after"),
        ("10:00|10:15|10:30|10:30", 0.25, "row 5 is not 15 min after"),
    ],
)
def test_rows_that_are_not_a_step_apart_are_doubted(tmp_path, times, dt, doubt):
    rows = [[*row, time] for row, time in zip(ROWS, ["at", *times.split("|")], strict=True)]
    problem = PROBLEM.replace("A = 0.9", f"A = 0.9\ndt = {dt}")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_clean(load(tmp_path, written([row[1:] for row in rows]), problem))
    assert len(caught) == (doubt is not None)
    assert all(doubt in str(warning.message) for warning in caught)


def prices(tmp_path, text, options=""):
    table = f'{{ file = "site.csv", columns = ["price"]{options} }}'
    problem = f"horizon = 2\n[system]\nA = 1\nB = 1\n[cost]\nR = 1\nu_price = {table}"
    return load(tmp_path, text, problem).u_price.ravel().tolist()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("price\n0,25\n1,234", "", [0.25, 1.234]),
        ("price\n\n1.5\n\n2\n", "", [1.5, 2]),
        ("price\n1.234\n5", "", [1.234, 5]),
        ("a;price\n0,5;1,234\n1;5", "", [1.234, 5]),
        ("a;price\n0.5;1.234\n1;5", "", [1.234, 5]),
        ('a,price\n1,"1,234"\n2,"2,345.5"', "", [1234, 2345.5]),
        ("a;price\n1;1.234\n2;2.345,5", "", [1234, 2345.5]),
        ("a;price\n1;1\u202f234,5\n2;−2", "", [1234.5, -2]),
        ("a;price\n1;1,234\n2;5", ', decimal = ","', [1.234, 5]),
        ("a;price\n1;1,234\n2;5", ', decimal = "."', [1234, 5]),
        ("a   price\n1   0.5\n2   1.5", "", [0.5, 1.5]),
        ("a,price,,\n1,2,,a note\n3,4,,", "", [2, 4]),
        ("Price,price\n1,2\n3,4", "", [2, 4]),
    ],
)
def test_the_decimal_mark_is_taken_from_what_the_table_shows(tmp_path, text, options, expected):
    assert prices(tmp_path, text, options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;price\n1;5\n2;1,234", "Row 3, column 'price': '1,234' could be 1.234 or 1234"),
        ("a;price\n1;5\n2;1.234", "Row 3, column 'price': '1.234' could be"),
        ('a,price\n1,0.5\n2,"1,234"', "Row 3, column 'price': '1,234' could be"),
        ("a\tprice\n0,5\t1.234\n1\t5", "Row 2, column 'price': '1.234' could be"),
        ("a;price\n1;0.5\n2;0,25\n3;0.75", "Row 3, .*decimal mark"),
        ("Title\n\na,price\n1,\n2,3", "Row 4, column 'price': the cell is empty"),
        ("price\n1\n\n2\n3", "Row 3, column 'price': the cell is empty"),
        ("a,price\n1,2\n2,n/a", "Row 3, column 'price': 'n/a' is not a number"),
        ("a,price\n1,2\n2,nan", "'nan' is not a number"),
        ("a,price\n1,2\n2,inf", "Row 3, column 'price': u_price cannot be inf"),
        ("a,price\n1,2\n2,1_0", "'1_0' is not a number"),
        ("a,price\n1,2\n2,5%", "'5%' is not a number"),
        ("a,price\n1,2\n2,2024-01-02", "'2024-01-02' is not a number"),
        ("a,price\n1,0,25\n2,0,5", "Row 2 has more cells than the header"),
        ("a\tprice\n1\t5\t2\n2\t6\t3", "Row 2 has more cells than the header"),
        ("a,price\n1,2\n2,3\nTotal,5", "Row 4, .*sums up"),
        ("a,prize\n1,2", "no column 'price'. Did you mean 'prize'"),
        ("price,price\n1,2", "column 'price' twice"),
        ("a,price\n", "no values"),
        ("", "empty"),
        ("PK\3\4", "workbook"),
    ],
)
def test_a_bad_table_is_named_with_its_row_and_column(tmp_path, text, message):
    with pytest.raises(hc.ProblemError, match=rf"a\.toml: .*site\.csv: .*{message}"):
        prices(tmp_path, text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 3", "horizon = 4", r"level_price .*'price' of .*site\.csv.* row 2 to row 4"),
        ('"price" }', '"price", time = 2 }', "Did you mean 'times'"),
        ("[1, 0.5]", "[1, 2, 3]", "one for each of its 2 columns"),
        (', columns = "price"', "", "needs a file and its headers"),
        ("-inf]", "inf]", "constant column"),
        ('"site.csv", columns = "p', '"other.csv", columns = "p', r"other\.csv: No such file"),
    ],
)
def test_a_bad_reference_to_a_table_is_named(tmp_path, old, new, message):
    with pytest.raises(hc.ProblemError, match=message):
        load(tmp_path, written(ROWS), PROBLEM.replace(old, new))


def test_the_command_does_not_overwrite_a_table(tmp_path, cli):
    load(tmp_path, written(ROWS))
    code, _, err = cli("solve", "a.toml", "--x0=20", "--out", "site.csv")
    assert (code, "would overwrite" in err) == (1, True)


TYPED = [ROWS[0]] + [
    [datetime.datetime(2024, 2, 1, k), *(float(x) if x else None for x in row[1:])]
    for k, row in enumerate(ROWS[1:])
]


def test_a_workbook_gives_the_clean_profiles(tmp_path):
    shifted = [["Site 4"], [], *([None, *row] for row in TYPED)]
    for rows in (TYPED, shifted, with_commas(ROWS)):
        assert_clean(load(tmp_path, workbook(notes=[["a", "price list"]], b=rows), name="a.XLSX"))
    twice = workbook(winter=TYPED, summer=changed(2, 3, 9, TYPED))
    with pytest.raises(hc.ProblemError, match=r"sheets 'winter', 'summer'.*sheet ="):
        load(tmp_path, twice, name="a.xlsx")
    assert_clean(
        load(tmp_path, twice, PROBLEM.replace("columns", 'sheet="Winter", columns'), "a.xlsx")
    )


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (None, "empty"),
        ("#DIV/0!", "'#DIV/0!' is not a number"),
        ("=1+1", "uncalculated formula"),
        ("soon", "not a number"),
        (datetime.date(2024, 5, 1), "a date"),
    ],
)
def test_a_bad_cell_of_a_workbook_is_named(tmp_path, cell, message):
    with pytest.raises(hc.ProblemError, match=rf"a\.xlsx: Row 4, column 'price': .*{message}"):
        load(tmp_path, workbook(b=[[], *changed(3, 3, cell, TYPED)]), name="a.xlsx")


@pytest.mark.parametrize("cell", ["#N/A", "=VLOOKUP(1,A1:B2,2)"])
@pytest.mark.parametrize("row", [1, 2, -1])
def test_a_whole_row_of_failed_cells_is_not_skipped_as_empty(tmp_path, cell, row):
    rows = list(TYPED)
    rows[row] = [cell] * len(rows[row])
    with pytest.raises(hc.ProblemError, match=rf"Row {row % len(rows) + 1}, .* is not a number"):
        load(tmp_path, workbook(b=rows), name="a.xlsx")


def test_a_damaged_workbook_or_a_missing_reader_is_named(tmp_path, monkeypatch):
    data = workbook(b=TYPED)
    for damaged in (data[: len(data) // 2], written(ROWS)):
        with pytest.raises(hc.ProblemError, match=r"damaged.*or no \.xlsx"):
            load(tmp_path, damaged, name="a.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(hc.PluginError, match=r"pip install .*\[xlsx\]"):
        load(tmp_path, data, name="a.xlsx")


def test_a_table_past_a_limit_is_refused(tmp_path):
    stray = workbook(b=[*TYPED, *[[]] * 2000, {"XFD": 1}])
    with zipfile.ZipFile(
        packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as file:
        file.writestr("xl/worksheets/sheet1.xml", bytes(disk.MAX_TABLE_BYTES + 1))
    for data, message in ((stray, "column 16,384"), (packed.getvalue(), "100 MB")):
        with pytest.raises(hc.TooLargeError, match=message):
            load(tmp_path, data, name="a.xlsx")
    load(tmp_path, written(ROWS))
    with (tmp_path / "site.csv").open("r+b") as file:
        file.truncate(disk.MAX_TABLE_BYTES + 1)
    with pytest.raises(hc.TooLargeError, match="100 MB"):
        hc.load(tmp_path / "a.toml")


def rows_of(file):
    return list(csv.reader(io.StringIO(file.read_text("utf-8-sig"))))


@pytest.fixture(scope="module")
def result():
    case = hc.load("converter", horizon=6)
    return hc.solve(case.problem, case.x0)


@resavings
def test_a_resaved_result_gives_the_clean_one(tmp_path, result, resave):
    system = result.problem.system
    renamed = hc.SwitchedSystem(system.A, c=system.c, dt=0.5, state_names=["Außen °C", "-b"])
    saved = hc.Result(**vars(result) | {"problem": result.problem.replace(system=renamed)})
    hc.save(saved, file := tmp_path / "a.csv")
    file.write_bytes(resave(rows_of(file)))
    again = hc.load_result(file)
    np.testing.assert_equal(vars(again) | {"problem": 0}, vars(result) | {"problem": 0})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: changed(3, 1, "oops", rows), "Row 3, column 'current': 'oops' is not"),
        (lambda rows: changed(3, 3, "", rows), "Row 3, column 'mode': the cell is empty"),
        (lambda rows: changed(1, 1, "amps", rows), "no column 'current'"),
        (lambda rows: [row[:-1] for row in rows], "no column 'hybridctl'"),
        (lambda rows: changed(2, -1, rows[1][-1][:255], rows), "cut, edited or sorted"),
        (lambda rows: [*rows[:2], rows[3], rows[2], *rows[4:]], "order of time"),
        (lambda rows: rows[:-1], "rows are missing"),
    ],
)
def test_an_edited_result_is_refused_with_the_cause(tmp_path, result, edit, message):
    hc.save(result, file := tmp_path / "a.csv")
    file.write_text(written(edit(rows_of(file))), encoding="utf-8")
    with pytest.raises(hc.ProblemError, match=message):
        hc.load_result(file)


@resavings
def test_a_resaved_study_gives_the_clean_rows(tmp_path, resave):
    rows = (
        study.Row("=a, b", "greedy", "heuristic", -1.234, 0.125, -1.5, True, None, 1.001, "", "k1"),
        study.Row("Außen", "mpc", "failed", None, None, 2.0, False, None, 2.5e-5, "No; no.", "k2"),
    )
    study.Study(rows).to_csv(file := tmp_path / "a.csv")
    file.write_bytes(resave(rows_of(file)))
    assert [row[1:] for row in read_rows(file)] == [row[1:] for row in rows]
