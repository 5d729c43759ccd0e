"""Drawing Sobol indices."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from compartmental._base.errors import InputError
from compartmental._base.figures import draw_lines, finish, label_time, panels
from compartmental._base.legends import add_legends, band_key

_MOST_STRATA = 12

Kinds = Mapping[str, tuple[xr.DataArray, xr.DataArray]]  # the first-order and the total index, each with its interval


def plot(kinds: Kinds, output: str, level: float, time_unit: str, given: Any) -> Figure:
    strata = _by_stratum(kinds, output)
    total, _ = kinds["total"]
    confidence = f"{100 * level:g}% confidence"
    titles = {}
    if "time" in total.dims:
        figure, all_axes = panels(2 * len(strata), given, columns=2, size=(4.6, 3.3))
        series = [(f"{title}: {kind}", *pair) for title, own in strata.items() for kind, pair in own.items()]
        for axes, (title, index, interval) in zip(all_axes, series, strict=True):
            titles[axes] = "parameter" + _draw_series(axes, title, index, interval, time_unit)
        key = band_key("estimate", confidence)
    else:
        figure, all_axes = panels(len(strata), given, columns=1, size=(5.5, 1.3 + 0.45 * total.sizes["parameter"]))
        for axes, (title, own) in zip(all_axes, strata.items(), strict=True):
            _draw_bars(axes, title, own)
            titles[axes] = ""
        key = {confidence: Line2D([], [], color="black", linewidth=1)}
    add_legends(figure, titles, key, is_ours=given is None)
    return figure


def _by_stratum(kinds: Kinds, output: str) -> dict[str, Kinds]:
    """Under the title of each."""
    total, _ = kinds["total"]
    apart = [axis for axis in total.dims if axis not in ("parameter", "time")]
    strata = list(itertools.product(*(total[axis].values for axis in apart)))
    if len(strata) > _MOST_STRATA:
        raise InputError(f"{len(strata)} strata are too many to plot. Sum over them or pick some, with `reduce`.")
    found: dict[str, Kinds] = {}
    for labels in strata:
        stratum = dict(zip(apart, labels, strict=True))
        found[", ".join(map(str, [output, *labels]))] = {
            kind.replace("_", " "): (index.sel(stratum), interval.sel(stratum))
            for kind, (index, interval) in kinds.items()
        }
    return found


def _draw_bars(axes: Axes, title: str, kinds: Kinds) -> None:
    total, _ = kinds["total"]
    order = np.argsort(total.to_numpy())
    for shift, (kind, (index, interval)) in zip((0.2, -0.2), kinds.items(), strict=True):
        places = np.arange(len(order)) + shift
        axes.barh(places, index[order], 0.38, label=kind)
        low, high = interval[:, order].to_numpy()
        axes.hlines(places, low, high, color="black", linewidth=1)
    axes.set_yticks(range(len(order)), total["parameter"].to_numpy()[order])
    axes.set(title=title, xlabel="share of variance", ylabel="parameter")
    finish(axes)


def _draw_series(axes: Axes, title: str, index: xr.DataArray, interval: xr.DataArray, time_unit: str) -> str:
    times, names = index["time"].to_numpy(), index["parameter"].to_numpy()
    lines = [(str(name), index.sel(parameter=name), interval.sel(parameter=name)) for name in names]
    legend_note = draw_lines(axes, times, lines)
    axes.set(title=title, ylabel="share of variance", ylim=(-0.05, 1.1))
    label_time(axes, times, time_unit)
    finish(axes)
    return legend_note
