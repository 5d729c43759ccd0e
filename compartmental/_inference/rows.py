"""Matching later observations, or longer periods, to the rows of a forecast."""

import numpy as np
import pandas as pd

from compartmental._base.errors import InputError
from compartmental._inference.labels import Labels
from compartmental._observation.observed import periods_in, spelt


def _spans(index: pd.Index, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """When each row starts and ends, in days. For a moment, those are the same."""
    starts, ends = (
        np.round([labels.calendar.time_of(each) * labels.calendar.days_per_unit for each in moments], 7)
        for moments in periods_in(index) or [index.get_level_values(0)] * 2
    )
    return starts, ends


def _strata(index: pd.Index, order: list[int]) -> list[tuple[str, ...]]:
    levels = [index.get_level_values(level).map(str) for level in order]
    return list(zip(*levels, strict=True)) if levels else [()] * len(index)


def rows_within(
    rows: pd.Index, wanted: pd.Index, labels: Labels, where: str, has_gaps: bool = False
) -> list[np.ndarray]:
    """For each wanted entry, the rows that add up to it. It has none if it reaches outside them, or into any gaps."""
    if bool(periods_in(rows)) != bool(periods_in(wanted)):
        kind = "periods" if periods_in(rows) else "dates or times"
        raise InputError(f"{where}: the fitted observations were indexed by {kind}, so these must be too.")
    if wanted.nlevels != rows.nlevels:
        raise InputError(f"{where}: these go by {wanted.nlevels - 1} kind(s) of strata, and it by {rows.nlevels - 1}.")
    levels, names = list(range(1, rows.nlevels)), list(wanted.names)
    are_named_alike = None not in names[1:] and set(names[1:]) == set(rows.names[1:])
    order = [names.index(name) for name in rows.names[1:]] if are_named_alike else levels
    by_stratum: dict[tuple[str, ...], list[int]] = {}
    for row, stratum in enumerate(_strata(rows, levels)):
        by_stratum.setdefault(stratum, []).append(row)
    starts, ends = _spans(rows, labels)
    found = []
    for entry, stratum, start, end in zip(wanted, _strata(wanted, order), *_spans(wanted, labels), strict=True):
        if stratum not in by_stratum:
            known = "; ".join(map(", ".join, by_stratum))
            raise InputError(f"{where}: there is no forecast for '{', '.join(stratum)}'. It has {known}.")
        own = np.array(by_stratum[stratum])
        inside = own[(starts[own] >= start) & (ends[own] <= end)]
        is_covered = len(inside) > 0 and np.isclose((ends - starts)[inside].sum(), end - start, rtol=0, atol=1e-4)
        is_outside = start < starts.min() or end > ends.max()
        if not (is_covered or is_outside or has_gaps):
            raise InputError(f"{where}: {spelt(entry)} is not among the forecast's times, nor made up of its periods.")
        found.append(inside if is_covered else own[:0])
    return found


def summed(table: pd.DataFrame, rows: list[np.ndarray], index: pd.Index) -> pd.DataFrame:
    """Draw by draw, for the entries of the index that have any rows."""
    values = table.to_numpy()
    totals = [values[each].sum(axis=0) for each in rows if len(each)]
    return pd.DataFrame(totals, index[[len(each) > 0 for each in rows]], table.columns)


def with_strata(times: pd.Index, like: pd.Index) -> pd.Index:
    """Each of the times, for each stratum of another index."""
    if like.nlevels == 1:
        return times.rename(like.name)
    strata = like.droplevel(0).unique().to_frame().to_numpy(dtype=object)
    columns = [times.repeat(len(strata)), *np.tile(strata, (len(times), 1)).T.tolist()]
    return pd.MultiIndex.from_arrays(columns, names=like.names)
