"""The table reader: open the file, find the header, keep the wanted rows."""

import functools
import operator
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from compartmental._base.errors import InputError, suggest
from compartmental.tables._cells import Cell, as_text, clean, name_key
from compartmental.tables._dialect import Dialect, spellings
from compartmental.tables._header import Header, Layout, find_grid, find_header
from compartmental.tables._open import open_sheets
from compartmental.tables._sheet import CUT_OFF, MOST_CELLS, Selection, Sheet
from compartmental.tables._table import Contents, Table, source_of

_REMARK = re.compile(r"#(?!N/A)|```|(sources?|notes?) ?:", re.IGNORECASE)


def read_table(
    path: str | os.PathLike[str],
    *layouts: Layout,
    keys: Sequence[str] = (),
    keep: Callable[[Mapping[str, str]], bool] | None = None,
    sheet: str | Callable[[str], bool] | None = None,
    dialect: Dialect | None = None,
) -> Table:
    """Read CSV, TSV, xlsx or Parquet, gzipped or not. The content shows which, not the name.

    A layout lists the columns that the table must have, each as a name or a tuple of alternatives:
    `read_table(path, ["date", ("deaths", "new_deaths")])`. The header is the row that fits a layout, and every
    column under it is kept. With no layout there is no header, and the columns are "1", "2" and so on.

    `keep` picks rows while the file streams past, so a large file costs no more memory than the rows kept. It gets
    the text of those `keys` columns that the file has, and is asked once for each distinct combination.

    `sheet` is a worksheet's name, or a test of names that is asked when several sheets hold such a table.
    """
    if any(isinstance(layout, str) for layout in layouts):
        raise InputError(f"A layout is a list of columns: write read_table(path, {list(layouts)!r}).")
    dialect = dialect or Dialect()
    name = Path(path).name
    with open_sheets(path, dialect.encoding) as sheets:
        if isinstance(sheet, str):
            sheets, sheet = _named_sheet(sheets, sheet, name), None
        if not layouts:
            return _read_grid(find_grid(sheets, name, sheet), name, dialect)
        header = find_header(sheets, layouts, name, sheet, dialect)
        source = source_of(name, header.sheet.name)
        rows = _rows_under(header, _selection(header, keys, keep, dialect), source)
    contents = Contents(rows, header.sheet.delimiter, dialect)
    return Table(name, header.sheet.name, header.title, header.headings, tuple(rows), contents)


def _named_sheet(sheets: list[Sheet], wanted: str, name: str) -> list[Sheet]:
    names = [sheet.name for sheet in sheets if sheet.name]
    named = [sheet for sheet in sheets if sheet.name and name_key(sheet.name) == name_key(wanted)]
    if not named:
        raise InputError(f"{name} has no sheet {wanted!r}. {suggest(wanted, names, 'It')}")
    return named


def _selection(
    header: Header, keys: Sequence[str], keep: Callable[[Mapping[str, str]], bool] | None, dialect: Dialect
) -> Selection | None:
    headings = [name_key(heading) for heading in header.headings]
    positions = {}
    for key in keys:
        if present := [each for each in map(name_key, spellings(dialect, key)) if each in headings]:
            positions[key] = headings.index(present[0])
    if keep is None or not positions:
        return None

    @functools.lru_cache(maxsize=1 << 16)
    def test(values: tuple[Any, ...]) -> bool:
        return keep({key: as_text(clean(value)) for key, value in zip(positions, values, strict=True)})

    return Selection(tuple(positions.values()), test)


def _rows_under(header: Header, selection: Selection | None, source: str) -> dict[int, list[Cell]]:
    width = len(header.headings)
    key_of = _key_getter(selection.positions) if selection else None
    kept: dict[int, list[Cell]] = {}
    rows = header.sheet.rows(selection)
    for number, row in rows:
        if number <= header.row:
            continue
        if len(row) != width:
            cells = [clean(value) for value in row]
            if _is_filler(cells):
                continue
            if fault := _misfit(cells, header):
                remedy = CUT_OFF if len(cells) < width and not any(any(later) for _, later in rows) else fault
                raise InputError(f"{source}, row {number} has {len(cells)} cells, but the header has {width}. {remedy}")
            row = _padded(cells, header.named_width)[:width]
        if selection and key_of and not selection.test(key_of(row)):
            continue
        cells = _padded([clean(value) for value in row], width)
        if not _is_filler(cells) and tuple(cells) != header.headings:  # joined files repeat their header
            kept[number] = cells
            _check_cells(len(kept) * width, source)
    return kept


def _padded(cells: list[Cell], width: int) -> list[Cell]:
    return cells + [""] * (width - len(cells))


def _key_getter(positions: tuple[int, ...]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    return operator.itemgetter(*positions) if len(positions) > 1 else lambda row: (row[positions[0]],)


def _is_filler(cells: list[Cell]) -> bool:
    """An empty row, or a remark on a row of its own."""
    filled = [cell for cell in cells if cell != ""]
    return not filled or (len(filled) == 1 and bool(_REMARK.match(as_text(cells[0]))))


def _misfit(cells: list[Cell], header: Header) -> str | None:
    """Why a row of another width than the header's cannot be used. Workbooks store no empty cells, so theirs can."""
    if header.sheet.delimiter is None:
        return None
    if len(cells) < header.named_width:
        return "Add the missing cells, or remove the row."
    if any(cell != "" for cell in cells[len(header.headings) :]):
        return f"Put quotes around each cell that holds a {header.sheet.delimiter!r}, and double the quotes in a cell."
    return None


def _read_grid(sheet: Sheet, name: str, dialect: Dialect) -> Table:
    source = source_of(name, sheet.name)
    rows: dict[int, list[Cell]] = {}
    width = 0
    for number, row in sheet.rows(None):
        cells = [clean(value) for value in row]
        if not _is_filler(cells):
            rows[number] = cells
            width = max(width, len(cells))
            _check_cells(len(rows) * width, source)
    rows = {number: _padded(cells, width) for number, cells in rows.items()}
    columns = tuple(str(position + 1) for position in range(width))
    return Table(name, sheet.name, "", columns, tuple(rows), Contents(rows, sheet.delimiter, dialect))


def _check_cells(count: int, source: str) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"{source} has more than the limit of {MOST_CELLS:,} cells in the rows to be read. "
            "Save just the rows and columns that you need."
        )
