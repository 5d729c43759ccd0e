"""What all plots share: panels, bands and axes. It imports matplotlib, so import it only where a plot is made."""

from collections.abc import Collection, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from compartmental._base.errors import InputError
from compartmental._base.legends import BAND_OPACITY
from compartmental._base.palette import MOST_NAMED, line_styles, pattern

_SAMPLES = 10  # how many are named, of too many lines


def panels(
    count: int, given: Any, *, columns: int | None = None, size: tuple[float, float] = (5.2, 3.3)
) -> tuple[Figure, list[Axes]]:
    """The axes that the user has `given`, or else a new figure with panels of this size, in inches."""
    if given is not None:
        return _figure_of(list(np.ravel(np.array(given, dtype=object))), count)
    columns = columns or min(count, 3 if count > 4 else 2)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns + (columns == 1), size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def _figure_of(given: list[Any], count: int) -> tuple[Figure, list[Axes]]:
    if not all(isinstance(each, Axes) for each in given):
        raise InputError("`ax` takes matplotlib axes: one, or a list or array with one for each panel.")
    if len(given) < count:
        raise InputError(f"This plot has {count} panels, but `ax` holds {len(given)}. Give more axes, or plot less.")
    figure: Any = given[0].get_figure(root=True)
    return figure, given[:count]


def draw_lines(
    axes: Axes,
    times: Any,
    lines: Sequence[tuple[str, Any, Any]],
    only: Collection[str] | None = None,
    per_colour: int = 1,
) -> str:
    """Each is a label, its values, and the two ends of its band or None. Return what the legend's title must add.

    With `only`, the lines with those labels are drawn, each in the style that it has among all. With `per_colour`,
    so many lines in a row share a colour, and differ in pattern.
    """
    styles = line_styles(-(-len(lines) // per_colour))
    if per_colour > 1:
        styles = [style | pattern(position) for style in styles for position in range(per_colour)][: len(lines)]
    if only is not None:  # left to the axes, the colours would start again from the first
        styles = [{"color": f"C{position}"} | style for position, style in enumerate(styles)]
    styled = [(*line, style) for line, style in zip(lines, styles, strict=True) if only is None or line[0] in only]
    count = len(styled)
    named = range(count) if count <= MOST_NAMED else np.linspace(0, count - 1, _SAMPLES).round()
    for position, (label, values, band, style) in enumerate(styled):
        if position % per_colour:
            style["color"] = axes.lines[-1].get_color()
        (line,) = axes.plot(times, values, label=label if position in named else None, **style)
        if band is not None:
            axes.fill_between(times, *band, color=line.get_color(), alpha=BAND_OPACITY, linewidth=0)
    axes.margins(x=0)
    return "" if len(named) == count else f"\n({len(named)} of {count} named)"


def label_time(axes: Axes, times: Any, unit: str) -> None:
    """`unit` is empty where it is not known."""
    if np.asarray(times).dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.set_xlabel("date")
    else:
        if unit == "year":
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        axes.set_xlabel(f"time ({unit}s)" if unit else "time")


def finish(axes: Axes) -> None:
    if axes.get_ylim()[1] > 1e4 and axes.get_yscale() == "linear":
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
