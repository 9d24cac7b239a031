"""Tables as spreadsheets save them. One reader serves profiles, results and studies."""

from hybridctl._files.tables.clock import DATE, TIME, clock_doubts
from hybridctl._files.tables.delimited import read_csv
from hybridctl._files.tables.table import Column, Table
from hybridctl._files.tables.workbook import read_xlsx

__all__ = ["DATE", "TIME", "Column", "Table", "clock_doubts", "read_csv", "read_xlsx"]
