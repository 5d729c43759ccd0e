"""Reading mobility: Google's Community Mobility Reports, or a plain table of multipliers."""

from collections.abc import Sequence

import pandas as pd

from compartmental import InputError
from covid_school._data.columns import GOOGLE_COLUMNS, GOOGLE_SERIES
from covid_school._data.dated import DATE, by_date, dated_rows
from covid_school._data.inputs import DAY
from covid_school._data.own_files import FilePath
from covid_school._data.reader import Reader, days

_PLAIN = ("work", "other")
_LARGEST_MULTIPLIER = 10
_SLIGHT = 0.02  # real mobility moves by more than this from one day to the next


def read_mobility(reader: Reader, paths: Sequence[FilePath]) -> pd.DataFrame:
    """Multipliers for work and other places, with no blanks."""
    parts = [_read(reader, path) for path in paths]
    if len({tuple(part) for part in parts}) > 1:
        raise InputError("The mobility files are a mix of Google's and plain tables. Give files of one kind.")
    rows = pd.concat(parts)
    if (overlap := rows.index.duplicated(keep="last")).any():
        reader.note("mobility", f"The files overlap on {days(rows.index[overlap].unique())}. The later file is used.")
    rows = rows[~overlap].sort_index()
    work, others = rows.columns[0], rows.iloc[:, 1:].dropna(axis="columns", how="all").columns
    if rows[work].isna().all() or others.empty:
        raise InputError(
            f"The mobility files have no values for {'workplaces' if len(others) else 'places other than work'} in "
            f"{reader.place.name}. Use the rows of a larger place with --listed-as, or leave out --mobility."
        )
    for series in rows.columns[1:].difference(others):
        reader.note("mobility", f"The series {series} is blank throughout, so other places are the mean of the rest.")
    rows = rows[[work, *others]]
    if (blank := rows.isna().any(axis=1)).any():
        reader.note(
            "mobility",
            f"Some series are blank on {days(rows.index[blank])}. Each blank is filled from its own series: "
            "on a straight line between its neighbours, or with the nearest value at the ends.",
        )
    # The model smooths over seven rows, which must not become seven weeks.
    if rows.index.to_series().diff().median() > DAY:
        reader.note("mobility", "Most rows are more than a day apart. The days between them are interpolated.")
        rows = rows.asfreq("D")
    rows = rows.interpolate("time", limit_direction="both")
    return pd.DataFrame({"work": rows[work], "other": rows[others].mean(axis=1)})


def _read(reader: Reader, path: FilePath) -> pd.DataFrame:
    layouts = (_PLAIN, GOOGLE_COLUMNS, GOOGLE_SERIES)
    table = reader.rows("mobility", path, *([DATE, *([column] for column in layout)] for layout in layouts))
    dated = dated_rows(reader, "mobility", table)
    table = dated.table
    columns = next((layout for layout in layouts if all(map(table.find, layout))), _PLAIN)
    multipliers = {}
    if columns == GOOGLE_COLUMNS:
        for name, column in zip(GOOGLE_SERIES, GOOGLE_COLUMNS, strict=True):
            multipliers[name] = (100 + table.numbers(column, unit="percent")) / 100
            table.refuse(multipliers[name] < 0, column, "is a fall of more than 100%. Correct it, or empty the cell.")
        if 0 < (pd.DataFrame(multipliers) - 1).abs().max(axis=None) <= _SLIGHT:
            text = f"{table.source} is headed as percent changes, but none passes {_SLIGHT:.0%}. Are they multipliers?"
            reader.note("mobility", text, urgent=True)
    else:
        fault = "is not a multiplier, where 1 is the baseline. Write a change of -60% as 0.4."
        for column in columns:
            multipliers[column] = values = table.numbers(column)
            table.refuse((values < 0) | (values > _LARGEST_MULTIPLIER), column, fault)
    read = [table.find(column) or column for column in columns]
    rows = by_date(reader, "mobility", dated, pd.DataFrame(multipliers), read).dropna(how="all")
    return rows.shift(-3, freq="D") if dated.weekly else rows  # a week's mean belongs to its middle
