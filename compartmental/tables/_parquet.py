"""Parquet files, streamed a batch at a time."""

import functools
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow

from compartmental.tables._sheet import MOST_BYTES, Rows, Selection, Sheet, as_damaged, check_size

_BYTES_PER_CELL = 8  # repeated values take no room on disk, so cells count towards the limit too
_BATCH_CELLS = 1_000_000
_ROWS_AT_A_TIME = 128
_FAULTS = (pyarrow.ArrowException, OSError, ValueError, LookupError, OverflowError)
# Such a cell is refused only if its column is used.
_NESTED, _OUT_OF_RANGE = "(a list or record)", "(a value out of range)"


def parquet_sheet(file: IO[bytes], name: str) -> Sheet:
    """The file as a sheet whose row 0 is the header."""
    import pyarrow.parquet as pq

    with as_damaged(name, "Parquet file", _FAULTS):
        metadata = pq.read_metadata(file)
        stored = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        unpacked = max(stored, metadata.num_rows * metadata.num_columns * _BYTES_PER_CELL)
        check_size(f"{name}, decompressed,", unpacked, MOST_BYTES)
        flat = [each.path for each in metadata.schema if each.path == each.name and not each.max_repetition_level]
        parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=flat)
        headings = parquet.schema_arrow.names
    return Sheet(functools.partial(_rows, parquet, headings, name))


def _rows(parquet: Any, headings: list[str], name: str, selection: Selection | None) -> Rows:
    yield 0, headings
    first = 1
    with as_damaged(name, "Parquet file", _FAULTS):
        for batch in parquet.iter_batches(_BATCH_CELLS // max(1, len(headings)), use_threads=False):
            batch.validate(full=True)  # a damaged file can point outside its own values
            chosen = np.arange(len(batch)) if selection is None else _selected(batch, selection)
            for start in range(0, len(chosen), _ROWS_AT_A_TIME):
                positions = chosen[start : start + _ROWS_AT_A_TIME]
                yield from zip((first + positions).tolist(), _values(batch.take(positions)), strict=True)
            first += len(batch)


def _selected(batch: Any, selection: Selection) -> np.ndarray:
    """The positions of the rows that pass, with each distinct key tested once."""
    keys = batch.select(selection.positions)
    groups = np.zeros(len(batch), dtype=np.int64)
    for column in keys.columns:
        if pyarrow.types.is_nested(column.type):
            continue
        codes = column.dictionary_encode().indices.fill_null(-1).to_numpy().astype(np.int64) + 1
        groups, _ = pd.factorize(groups * (codes.max(initial=0) + 1) + codes)
    firsts = pd.Series(groups).drop_duplicates().index  # groups are numbered in order of appearance
    passes = [selection.test(key) for key in _values(keys.take(firsts.to_numpy()))]
    return np.flatnonzero(np.array(passes, dtype=bool)[groups])


def _values(batch: Any) -> Iterator[tuple[Any, ...]]:
    return zip(*map(_as_list, batch.columns), strict=True)


def _as_list(column: Any) -> list[Any]:
    if pyarrow.types.is_nested(column.type):
        return [_NESTED] * len(column)
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):
        return [_value(cell) for cell in column]


def _value(cell: Any) -> Any:
    try:
        return cell.as_py()
    except (OverflowError, ValueError):
        return _OUT_OF_RANGE
