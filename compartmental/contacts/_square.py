"""Matrices laid out as a square, with or without labels. Most do not show who the participant is."""

import os
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from compartmental._base.errors import InputError
from compartmental.contacts._ages import limits, lower_ages
from compartmental.contacts._long import rates_in
from compartmental.tables import AmbiguousFileError, Dialect, Table, name_key, read_table
from compartmental.tables._cells import is_blank
from compartmental.tables._numbers import readings

_PREM_AGES = list(range(0, 80, 5))
_MOST_GROUPS = 131
_MOST_COLUMNS = 16_384  # a spreadsheet's, which may save its empty ones
_CORNERS = {"participant": "rows", "agegroupfrom": "rows", "contact": "columns", "agegroupto": "columns"}
_COUNTER = re.compile(r"[xv]\d+", re.IGNORECASE)  # R's names for columns that have none
_UNNAMED_SHEET = re.compile(r"(sheet|feuil|hoja|tabelle|data|matrix|contacts|home|school|work|other|all)s?\d*")


def read_square(
    path: str | os.PathLike[str],
    participant: str | None,
    ages: list[int] | None,
    is_country: Callable[[str], bool] | None,
    dialect: Dialect | None,
) -> pd.DataFrame:
    """The matrix with the participant in rows."""
    table = read_table(path, sheet=is_country, dialect=dialect)
    grid = _labels_first(_block(table))
    top, side, corner, body = _split(grid, table.source)
    rows = table.where(row in body.index for row in table.rows)
    rates = np.column_stack([rates_in(rows, column) for column in body.columns])

    is_prem = _is_prem_2017(table, top, side, len(rates), is_country)
    row_ages, column_ages = _ages(table.source, top, side, _PREM_AGES if is_prem else ages, len(rates))
    participant = "rows" if is_prem else _CORNERS.get(name_key(corner), participant)
    if participant is None:
        raise AmbiguousFileError(
            f"{table.source} does not show whether the participant is in its rows (as from socialmixr and Prem) or "
            "in its columns (as from conmat since October 2021).",
            "participant",
            "rows or columns",
        )
    matrix = pd.DataFrame(rates, index=row_ages, columns=column_ages)
    return matrix if participant == "rows" else matrix.T


def _block(table: Table) -> pd.DataFrame:
    """The cells as text, without empty columns and without the title rows, which are narrower."""
    if len(table) > 2 * _MOST_GROUPS or len(table) < 2:
        raise _not_a_matrix(table.source, f"it has {len(table):,} rows")
    if len(table.columns) > _MOST_COLUMNS:
        raise _not_a_matrix(table.source, f"it has {len(table.columns):,} columns")
    grid = pd.DataFrame({column: table.text(column) for column in table.columns})
    filled = (grid != "").sum(axis=1)
    is_wide = (filled >= filled.max() - 1) & (filled > 1)
    grid = grid.loc[is_wide.idxmax() :]
    return grid.loc[:, (grid != "").any()]


def _labels_first(grid: pd.DataFrame) -> pd.DataFrame:
    """Where both axes are labelled, the labels pick the columns: the side may be anywhere, and others are ignored."""
    side = next((column for column in grid if all(map(_is_label, grid[column].iloc[1:]))), None)
    if side is None or grid.empty or sum(map(_is_label, grid.iloc[0].drop(side))) != len(grid) - 1:
        return grid
    # A column for contacts of unknown age stays, to be refused: dropping it would lose contacts.
    kept = [column for column, top in grid.iloc[0].drop(side).items() if _is_label(top) or (top and is_blank(top))]
    return grid[[side, *kept]]


def _split(grid: pd.DataFrame, source: str) -> tuple[list[str], list[str], str, pd.DataFrame]:
    """The labels along the top and down the side, the corner, and the square of numbers."""
    height, width = grid.shape
    if min(height, width) < 2:
        raise _not_a_matrix(source, "its widest rows do not make a square of numbers")
    first_row = list(grid.iloc[0])
    has_top = _has_top(first_row, list(grid.iloc[:, 0]))
    size = height - has_top
    has_side = width == size + 1 and (has_top or _is_label(grid.iloc[-1, 0]))
    if size < 2 or width - has_side != size or (has_top and not has_side and _is_label(grid.iloc[-1, 0])):
        raise _not_a_matrix(source, f"its {height} rows and {width} columns do not make a square of numbers")
    top = first_row[has_side:] if has_top else []
    corner = first_row[0] if has_top and has_side else ""
    if corner and top[-1] == "":  # R's write.table leaves the corner out
        top, corner = first_row[:-1], ""
    side = list(grid.iloc[int(has_top) :, 0]) if has_side else []
    return top, side, corner, grid.iloc[int(has_top) :, int(has_side) :]


def _has_top(first_row: list[str], first_column: list[str]) -> bool:
    """Whether the first row holds labels."""
    corner, across, down = first_row[0], first_row[1:], first_column[1:]
    if any(map(_is_label, across)) or corner == "" or len(down) == len(across) + 1:
        return True
    if len(down) != len(across):
        return False
    is_lone_label = _is_label(corner) and not _is_label(down[0])
    return is_lone_label or (across == down and _counts_up(across))


def _is_label(cell: str) -> bool:
    return not readings(cell) and not is_blank(cell) and (limits(cell) is not None or bool(_COUNTER.fullmatch(cell)))


def _counts_up(cells: list[str]) -> bool:
    are_ages = all(re.fullmatch(r"[0-9]{1,3}(\.0+)?", cell) for cell in cells)
    return are_ages and len(cells) > 1 and sorted(set(cells), key=float) == cells


def _is_counter(labels: list[str]) -> bool:
    """Whether labels only number the groups, as R and pandas do unasked."""
    numbers = [label.lower().lstrip("xv") for label in labels]
    return any(numbers == [str(start + each) for each in range(len(labels))] for start in (0, 1))


def _ages(
    source: str, top: list[str], side: list[str], stated: list[int] | None, size: int
) -> tuple[list[int], list[int]]:
    """The lower ages of the rows and of the columns."""
    try:
        axes = [lower_ages(labels) for labels in (side, top) if not _is_counter(labels)]
    except InputError as error:
        raise InputError(f"{source}: {error} Remove any row and column of unknown ages.") from None
    if not axes:
        if stated is None or len(stated) != size:
            raise AmbiguousFileError(
                f"{source} does not label its {size} age groups.", "ages", f"their {size} lower ages"
            )
        axes = [stated]
    if sorted(axes[0]) != sorted(axes[-1]):
        raise InputError(f"{source} has the ages {axes[0]} in its rows but {axes[-1]} in its columns. They must agree.")
    return axes[0], axes[-1]


def _is_prem_2017(
    table: Table, top: list[str], side: list[str], size: int, is_country: Callable[[str], bool] | None
) -> bool:
    """Prem's workbooks have a bare square of sixteen groups on a sheet named after each country."""
    if table.sheet is None or size != len(_PREM_AGES) or side or not _is_counter(top):
        return False
    if is_country and is_country(table.sheet):
        return True
    if is_country and not _UNNAMED_SHEET.fullmatch(name_key(table.sheet)):
        raise InputError(f"{table.source} is the only matrix in the workbook, and seems to be another country's.")
    return False


def _not_a_matrix(source: str, reason: str) -> InputError:
    return InputError(
        f"{source} is not a contact matrix: {reason}, and it lacks the columns age_group_from, age_group_to and "
        "contacts. Check that it is the right file and not cut off, and remove any totals or unknown ages (NA)."
    )
