"""Tables as people save them: one reader for CSV, TSV, xlsx, Parquet and gzip, and a CSV writer."""

from compartmental.tables._cells import name_key
from compartmental.tables._dialect import AmbiguousFileError, Dialect
from compartmental.tables._header import MissingColumnError
from compartmental.tables._read import read_table
from compartmental.tables._series import read_series
from compartmental.tables._table import Table
from compartmental.tables._totals import means_total
from compartmental.tables._write import write_csv

__all__ = [
    "AmbiguousFileError",
    "Dialect",
    "MissingColumnError",
    "Table",
    "means_total",
    "name_key",
    "read_series",
    "read_table",
    "write_csv",
]
