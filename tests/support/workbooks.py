"""Spreadsheets, written by openpyxl."""

import io

import pytest


def workbook(**sheets):
    pytest.importorskip("python_calamine")
    book, out = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()
