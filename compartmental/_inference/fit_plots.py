"""Pictures of a fit's draws. Each takes them by column name, as arrays by chain and draw."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental._base.figures import finish, panels
from compartmental._base.legends import add_key

Columns = Mapping[str, np.ndarray]

_BINS = 40
_MOST_POINTS = 4000
_WIDEST = 10  # the span of a panel, in spans of the posterior


def trace(columns: Columns, given: Any) -> Figure:
    figure, all_axes = panels(len(columns), given, size=(5.2, 2.0))
    for axes, (name, chains) in zip(all_axes, columns.items(), strict=True):
        colours = colormaps["viridis"](np.linspace(0, 0.95, len(chains)))
        for number, (chain, colour) in enumerate(zip(chains, colours, strict=True)):
            axes.plot(chain, color=colour, linewidth=0.7, alpha=0.7, label=f"chain {number}")
        axes.set(xlabel="draw", ylabel=name, xmargin=0)
        finish(axes)
    add_key(figure, all_axes, is_ours=given is None)
    return figure


def pairs(columns: Columns, diverged: np.ndarray, given: Any) -> Figure:
    """Histograms on the diagonal, and each pair below it."""
    names, size = list(columns), len(columns)
    side = max(1.8, 4 / size)
    figure, all_axes = panels(size**2, given, columns=size, size=(side, side))
    pooled = {name: chains.ravel() for name, chains in columns.items()}
    shown = slice(None, None, -(-diverged.size // _MOST_POINTS))
    for axes, (row, column) in zip(all_axes, itertools.product(range(size), repeat=2), strict=True):
        across, up = pooled[names[column]], pooled[names[row]]
        if column > row:
            axes.set_axis_off()
            continue
        if column == row:
            _histogram(axes, across, _span(across, 0), "C0", None)
            axes.set_yticks([])
        else:
            axes.plot(across[shown], up[shown], ".", markersize=2, alpha=0.25, rasterized=True)
            axes.plot(across[diverged], up[diverged], "x", color="C3", markersize=4, label="diverged")
            axes.set_ylim(_span(up, 0))
        axes.set_xlim(_span(across, 0))
        axes.locator_params(nbins=4)
        axes.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        axes.tick_params(axis="x", labelrotation=45)  # long numbers would run together
        axes.set_xlabel(names[column] if row == size - 1 else "")
        axes.set_ylabel("" if column else names[row] if row else "density")
        finish(axes)
    if diverged.any() and size > 1:
        all_axes[1].legend(*all_axes[size].get_legend_handles_labels(), frameon=False, loc="center")
    return figure


def against_priors(columns: Columns, priors: Columns, given: Any) -> Figure:
    """A prior that is far wider than its posterior is shown only near it."""
    figure, all_axes = panels(len(columns), given, size=(3.8, 2.4))
    for axes, (name, chains) in zip(all_axes, columns.items(), strict=True):
        draws = chains.ravel()
        low, high = own = _span(draws, 0.001)
        if name in priors:
            reach, (least, most) = _WIDEST * (high - low) / 2, _span(priors[name], 0.01)
            low, high = min(low, max(least, low - reach)), max(high, min(most, high + reach))
            _histogram(axes, priors[name], (low, high), "0.6", "prior")
        _histogram(axes, draws, own, "C0", "posterior")
        axes.set(xlabel=name, ylabel="density", xlim=(low, high))
        finish(axes)
    add_key(figure, all_axes, is_ours=given is None)
    return figure


def _span(draws: np.ndarray, tail: float) -> tuple[float, float]:
    low, high = np.quantile(draws, [tail, 1 - tail])
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def _histogram(axes: Axes, draws: np.ndarray, span: tuple[float, float], colour: str, label: str | None) -> None:
    """Draws outside the span still count towards the total, so its heights are true densities."""
    counts, edges = np.histogram(draws, _BINS, span)
    axes.stairs(counts / draws.size / np.diff(edges), edges, fill=True, color=colour, alpha=0.6, label=label)
