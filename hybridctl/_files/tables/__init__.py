"""Tables as spreadsheets save them. One reader serves profiles, results and studies."""

from hybridctl._files.tables.delimited import read_csv
from hybridctl._files.tables.epw import read_epw
from hybridctl._files.tables.table import Column, Table
from hybridctl._files.tables.workbook import read_xlsx

__all__ = ["Column", "Table", "read_csv", "read_epw", "read_xlsx"]
