"""Legends that lie beside their panels, where they can cover no line."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

Entries = Mapping[str, Artist]

BAND_OPACITY = 0.2

_STYLE: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "columnspacing": 1.0}
_ROW_HEIGHT = 1.55  # in font sizes
_HANDLE_INCHES, _LETTER_INCHES = 0.45, 0.06
_NARROWEST = 0.4  # the least share of its width that a panel keeps


def band_key(line: str, band: str) -> dict[str, Artist]:
    """Entries that say what every line is, and the band around it."""
    return {
        line: Line2D([], [], color="dimgrey"),
        band: Patch(color="dimgrey", alpha=BAND_OPACITY, linewidth=0),
    }


def add_legends(figure: Figure, titles: Mapping[Axes, str], key: Entries, is_ours: bool) -> None:
    """Name the lines of each panel, under its legend's title. The `key` holds for all panels, so it is shown once."""
    named = {axes: _entries(axes) for axes in titles}
    if not is_ours:
        last = list(titles)[-1]
        for axes, title in titles.items():
            _add_to_given(axes, [*named[axes], *(key.items() if axes is last else ())], title)
        return
    if key:
        _below(figure, key)
    legends = {axes: _beside(axes, named[axes], titles[axes]) for axes in _needing_legends(named)}
    _widen(figure, legends)


def add_key(figure: Figure, panels: Sequence[Axes], is_ours: bool) -> None:
    """One legend for panels that all draw the same kinds of thing."""
    key = {label: handle for axes in panels for label, handle in _entries(axes)}
    if is_ours:
        _below(figure, key)
    else:
        _add_to_given(panels[-1], list(key.items()), "")


def _below(figure: Figure, key: Entries) -> None:
    widest = _HANDLE_INCHES + _LETTER_INCHES * max(map(len, key))
    rows = math.ceil(len(key) / max(1, figure.get_figwidth() // widest))
    figure.legend(key.values(), key, loc="outside lower center", ncols=math.ceil(len(key) / rows), **_STYLE)
    figure.set_figheight(figure.get_figheight() + 0.05 + 0.2 * rows)


def _entries(axes: Axes) -> list[tuple[str, Artist]]:
    handles, labels = axes.get_legend_handles_labels()
    return list(zip(labels, handles, strict=True))


def _needing_legends(named: Mapping[Axes, Sequence[tuple[str, Artist]]]) -> list[Axes]:
    """Where a whole row of panels has the same lines, one legend at its end serves for all."""
    rows: dict[int, list[Axes]] = {}
    for axes in named:
        rows.setdefault(_cell(axes)[0], []).append(axes)
    needing = []
    for row in rows.values():
        are_alike = len({tuple(label for label, _ in named[axes]) for axes in row}) == 1
        needing += row[-1:] if are_alike else row
    return [axes for axes in needing if named[axes]]


def _cell(axes: Axes) -> tuple[int, int]:
    place: Any = axes.get_subplotspec()
    return place.rowspan.start, place.colspan.start


def _beside(axes: Axes, entries: Sequence[tuple[str, Artist]], title: str) -> Legend:
    """In as many columns as keep it within the height of the panel."""
    height = 72 * axes.bbox.height / axes.figure.dpi
    row_height = _ROW_HEIGHT * FontProperties(size="small").get_size_in_points()
    rows = max(4, int(height / row_height) - bool(title))
    labels, handles = zip(*entries, strict=True)
    return axes.legend(
        handles,
        labels,
        title=title or None,
        ncols=math.ceil(len(entries) / rows),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0.3,
        alignment="left",
        **_STYLE,
    )


def _widen(figure: Figure, legends: Mapping[Axes, Legend]) -> None:
    """So that the panels keep their size."""
    widest: dict[int, float] = {}
    for axes, legend in legends.items():
        _, column = _cell(axes)
        widest[column] = max(widest.get(column, 0), legend.get_window_extent().width)
    figure.set_figwidth(figure.get_figwidth() + sum(widest.values()) / figure.dpi)


def _add_to_given(axes: Axes, entries: Sequence[tuple[str, Artist]], title: str) -> None:
    """Unless the figure lays itself out, the axes give up room, as they do for a colour bar."""
    if not entries:
        return
    # An earlier plot on these axes has taken room already.
    earlier = axes.get_legend()
    right = max(axes.bbox.x1, earlier.get_window_extent().x1 if earlier else 0)
    legend = _beside(axes, entries, title)
    root: Any = axes.get_figure(root=True)
    if root.get_layout_engine() is None:
        overhang = legend.get_window_extent().x1 - right
        left, bottom, width, height = axes.get_position().bounds
        axes.set_position((left, bottom, width * max(1 - overhang / axes.bbox.width, _NARROWEST), height))
        axes.set_in_layout(True)  # so that a later tight_layout still places it
