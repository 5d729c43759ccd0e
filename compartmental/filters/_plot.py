"""A filter's estimates, drawn with the observations and any forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental._base.calendar import Calendar
from compartmental._base.figures import finish, panels
from compartmental._base.legends import add_legends, band_key
from compartmental._observation.observed import moments_in, periods_in
from compartmental._observation.targets import Target
from compartmental._run.plot import draw, one_each
from compartmental.filters._estimate import Estimate
from compartmental.filters._labels import Labels


def plot(
    filtered: Estimate,
    forecast: Estimate | None,
    names: Sequence[str],
    labels: Labels,
    targets: Sequence[Target],
    every: float,
    given: Any,
) -> Figure:
    parts = [filtered] if forecast is None else [filtered, forecast]
    planned = one_each((_joined([part[name] for part in parts]) for name in names), labels.units)
    figure, all_axes = panels(len(planned), given)
    titles, key = {}, band_key("median", "95% interval")
    for axes, panel, name in zip(all_axes, planned, names, strict=True):
        titles[axes] = draw(axes, panel, labels.time_unit)
        for target in targets:
            if target.output == name:
                key["observed"] = _draw_observed(axes, target.observed, labels.calendar, every)
        if forecast is not None:
            key["forecast starts"] = axes.axvline(filtered.mean["time"].to_numpy()[-1], color="grey", linestyle=":")
        finish(axes)
    add_legends(figure, titles, key, is_ours=given is None)
    return figure


def _joined(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    # Numbered draws let the parts have different counts.
    numbered = [part.assign_coords(draw=part["draw"]) for part in parts]
    return xr.concat(numbered, "time", join="outer").drop_duplicates("time")


def _draw_observed(axes: Axes, observed: Any, calendar: Calendar, every: float) -> Artist:
    times = np.array([calendar.time_of(moment) for moment in moments_in(observed.index)])
    # A total is drawn as its mean for an interval, which is what the output counts.
    spans = [list(map(calendar.time_of, each)) for each in periods_in(observed.index) or ()]
    intervals = np.diff(spans, axis=0)[0] / every if spans else 1
    return axes.plot(calendar.labels_of(times), observed / intervals, "k.", markersize=3)[0]
