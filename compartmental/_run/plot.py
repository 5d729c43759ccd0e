"""Drawing outputs over time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental._base.figures import draw_lines, finish, label_time, panels
from compartmental._base.legends import add_legends, band_key

_MOST_LINES = 200
_MANY = 10  # among more compartments than this, even the small ones are hard to tell apart
_SMALL, _FLAT = 0.1, 0.03  # of the highest peak in a panel


class Panel(NamedTuple):
    """`quantity` labels the vertical axis. Arrays that share a panel have their names in its legend."""

    title: str
    quantity: str
    arrays: Sequence[xr.DataArray]
    is_shared: bool = False
    only: frozenset[str] | None = None  # the arrays that a close-up shows


def one_each(arrays: Iterable[xr.DataArray], units: Mapping[str, str]) -> list[Panel]:
    """An output of unknown unit has its name on the axis."""
    named = ((str(array.name), array) for array in arrays)
    return [Panel(name, units.get(name, name), [array]) for name, array in named]


def close_ups(panel: Panel) -> list[Panel]:
    """Where a compartment is lost along the axis, the smaller ones are drawn again."""
    if len(_owners(panel)) > _MOST_LINES:
        return []
    lost_below = _SMALL if len(panel.arrays) > _MANY else _FLAT
    peaks = {str(array.name): float(array.max()) for array in panel.arrays}
    found = []
    for title in ("smaller compartments", "smallest compartments"):
        highest = max(peaks.values())
        peaks = {name: peak for name, peak in peaks.items() if 0 < peak < _SMALL * highest}
        if not any(peak < lost_below * highest for peak in peaks.values()):
            break
        found.append(panel._replace(title=title, only=frozenset(peaks)))
    return found


def plot(planned: Sequence[Panel], time_unit: str, given: Any, log: bool = False) -> Figure:
    figure, all_axes = panels(len(planned), given)
    titles = {axes: draw(axes, panel, time_unit, log) for axes, panel in zip(all_axes, planned, strict=True)}
    has_bands = any("draw" in array.dims for panel in planned for array in panel.arrays)
    key = band_key("median", "95% of draws") if has_bands else {}
    add_legends(figure, titles, key, is_ours=given is None)
    return figure


def draw(axes: Axes, panel: Panel, time_unit: str, log: bool = False) -> str:
    """Return a title for the legend."""
    times = panel.arrays[0]["time"].to_numpy()
    lines = list(itertools.islice(_lines(panel), _MOST_LINES))
    owners, only = _owners(panel), None
    if panel.only is not None:
        only = {label for (label, _, _), owner in zip(lines, owners, strict=True) if owner in panel.only}
    legend_note = draw_lines(axes, times, lines, only, _lines_per_colour(panel))

    count = len(owners)
    left_out = f" (first {len(lines)} of {count:,} lines)" if count > len(lines) else ""
    axes.set(title=panel.title + left_out, ylabel=panel.quantity)
    if log:
        axes.set_yscale("log")
    label_time(axes, times, time_unit)
    finish(axes)
    return ", ".join(_apart(panel.arrays[0])) + legend_note


def _owners(panel: Panel) -> list[str]:
    """For each line, the name of its array."""
    counts = [math.prod(array.sizes[axis] for axis in _apart(array)) for array in panel.arrays]
    return [str(array.name) for array, count in zip(panel.arrays, counts, strict=True) for _ in range(count)]


def _lines_per_colour(panel: Panel) -> int:
    """A scenario has one colour in every panel, whatever its strata."""
    array = panel.arrays[0]
    apart = _apart(array)
    if apart[:1] != ["scenario"] or array.sizes["scenario"] == 1 or panel.is_shared:
        return 1
    return math.prod(array.sizes[axis] for axis in apart[1:])


def _apart(array: xr.DataArray) -> list[str]:
    return [str(axis) for axis in array.dims if axis not in ("time", "draw")]


def _lines(panel: Panel) -> Iterator[tuple[str, Any, Any]]:
    """The label, values and band of each."""
    for array in panel.arrays:
        apart = _apart(array)
        name = [str(array.name)] if panel.is_shared else []
        for strata in itertools.product(*(array[axis].values for axis in apart)):
            line = array.sel(dict(zip(apart, strata, strict=True)))
            label = ", ".join([*name, *map(str, strata)])
            if "draw" in line.dims:
                low, median, high = line.quantile([0.025, 0.5, 0.975], dim="draw")
                yield label, median, (low, high)
            else:
                yield label, line, None
