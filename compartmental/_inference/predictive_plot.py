"""Observations drawn over the data that a model simulates."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from compartmental._base.figures import finish, label_time, panels
from compartmental._base.legends import add_key
from compartmental._inference import scores
from compartmental._inference.labels import Labels
from compartmental._observation.observed import moments_in, spelt

_FEW = 5  # so few observations get a bar each, not a band
_MOST_TICKS = 12
_LEVELS = {"low_95": 0.025, "low_50": 0.25, "median": 0.5, "high_50": 0.75, "high_95": 0.975}


class Layer(NamedTuple):
    """A target's check, or its forecast. `observed` has the rows of `simulated`, and may be missing."""

    target: str
    simulated: pd.DataFrame
    observed: pd.Series
    labels: Labels
    is_forecast: bool = False


class _Panel(NamedTuple):
    title: str
    rows: pd.DataFrame
    across: str | None  # the stratification on the horizontal axis, in place of time
    first: Layer


def plot(targets: Sequence[Sequence[Layer]], given: Any) -> Figure:
    planned = [panel for layers in targets for panel in _panels_of(layers)]
    figure, all_axes = panels(len(planned), given, size=(5.2, 3.0))
    for axes, panel in zip(all_axes, planned, strict=True):
        _draw(axes, panel)
    add_key(figure, all_axes, is_ours=given is None)
    return figure


def _table(layer: Layer) -> pd.DataFrame:
    quantiles = scores.quantiles(layer.simulated.to_numpy(), np.array(list(_LEVELS.values()))).T
    table = pd.DataFrame({**dict(zip(_LEVELS, quantiles, strict=True)), "observed": layer.observed.to_numpy()})
    if layer.labels.trials is not None:
        table = table.div(layer.labels.trials, axis=0)
    index = layer.simulated.index
    table = table.assign(time=moments_in(index), when=index.get_level_values(0), is_forecast=layer.is_forecast)
    return table.join(layer.labels.strata.add_prefix("by "))


def _panels_of(layers: Sequence[Layer]) -> Iterator[_Panel]:
    first, table = layers[0], pd.concat(map(_table, layers), ignore_index=True).sort_values("time")
    strata = [f"by {axis}" for axis in first.labels.strata]
    widest = max(strata, key=lambda axis: table[axis].nunique(), default=None)
    is_survey = widest is not None and table["time"].nunique() < min(_FEW + 1, table[widest].nunique())
    across = widest if is_survey else None
    apart = ["time"] * is_survey + [axis for axis in strata if axis != across]
    for _, rows in table.groupby(apart, observed=True) if apart else [((), table)]:
        names = [_title_of(rows["when"].iloc[0], first) if each == "time" else rows[each].iloc[0] for each in apart]
        yield _Panel(", ".join([first.target, *names]), rows.sort_values(across or "time"), across, first)


def _title_of(moment: Any, layer: Layer) -> str:
    if isinstance(moment, int | float | np.number):
        return f"{layer.labels.calendar.unit} {moment:g}"
    return spelt(moment)


def _draw(axes: Axes, panel: _Panel) -> None:
    rows, labels = panel.rows, panel.first.labels
    if panel.across is None:
        rows = rows.assign(x=rows["time"])
    else:
        strata = rows[panel.across].cat.remove_unused_categories().cat
        rows = rows.assign(x=strata.codes)
    for is_forecast, part in rows.groupby("is_forecast"):
        _draw_simulated(axes, part, bool(is_forecast), as_bars=len(part) <= _FEW or panel.across is not None)
    _draw_observed(axes, rows)
    if panel.across is None:
        label_time(axes, rows["time"], labels.calendar.unit)
    else:
        _label_strata(axes, list(strata.categories), panel.across.removeprefix("by "))
    if labels.trials is not None:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel(labels.quantity(panel.first.simulated.index))
    axes.set_title(panel.title, loc="left")
    finish(axes)


def _draw_observed(axes: Axes, rows: pd.DataFrame) -> None:
    """Those that came after the fit are hollow."""
    size = 4 if len(rows) > 50 else 6
    fitted, later = rows[~rows["is_forecast"]], rows[rows["is_forecast"]]
    axes.plot(fitted["x"], fitted["observed"], "k.", markersize=size, label="observed")
    if later["observed"].notna().any():
        axes.plot(later["x"], later["observed"], "ko", fillstyle="none", markersize=0.8 * size, label="observed later")


def _draw_simulated(axes: Axes, rows: pd.DataFrame, is_forecast: bool, as_bars: bool) -> None:
    colour, name = ("C1", "forecast") if is_forecast else ("C0", "simulated data")
    thickness = min(8, 160 / len(rows))
    if as_bars:
        axes.plot(rows["x"], rows["median"], "_", color=colour, markersize=1.6 * thickness, label=f"median of {name}")
    else:
        axes.plot(rows["x"], rows["median"], color=colour, label=f"median of {name}")
    for width, shade in ((50, 0.35), (95, 0.2)):
        ends = rows["x"], rows[f"low_{width}"], rows[f"high_{width}"]
        style: dict[str, Any] = {"color": colour, "alpha": shade, "label": f"{width}% of {name}"}
        if as_bars:
            axes.vlines(*ends, linewidth=thickness, **style)
        else:
            axes.fill_between(*ends, linewidth=0, **style)


def _label_strata(axes: Axes, strata: list[str], stratification: str) -> None:
    stride = -(-len(strata) // _MOST_TICKS)
    shown = strata[::stride]
    are_long = sum(map(len, shown)) > 40
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if are_long else {}
    axes.set_xticks(range(0, len(strata), stride), shown, **slant)
    axes.set(xlabel=stratification, xlim=(-0.7, len(strata) - 0.3))
