"""The charts of one place."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from covid_school._data import Survey
from covid_school._data.inputs import DAY, DAY_ZERO
from covid_school._data.schools import held_until
from covid_school._findings import Findings
from covid_school._report.canvas import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, chart, legend_above, short_number
from covid_school._settings import STRAINS

_MOST_POINTS = 300
_INTERVALS = {95: ("q2.5", "q97.5", 0.16), 50: ("q25", "q75", 0.26)}
_STATUSES = {
    "closed": ("Closed", "#33404f"),
    "partial": ("Partly open", "#93a1b1"),
    "break": ("Academic break", "#ecdfb8"),
    "open": ("Open", "#eef3f6"),
}


def _band(axes: Axes, band: pd.DataFrame, colour: str, label: str, widest: int = 95) -> None:
    """The median within its intervals."""
    thinned = band.iloc[:: -(1 + len(band) // _MOST_POINTS)]
    for low, high, shade in (style for width, style in _INTERVALS.items() if width <= widest):
        axes.fill_between(thinned.index, thinned[low], thinned[high], color=colour, alpha=shade, linewidth=0)
    axes.plot(band["q50"], color=colour, label=label)


def _over_time(axes: Axes, findings: Findings, labels: Any = short_number) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, show_offset=False))
    axes.yaxis.set_major_formatter(labels)
    axes.set(xlim=(DAY_ZERO, pd.Timestamp(findings.job.settings.end)), ylim=(0, None))
    legend_above(axes)


def _shade_statuses(axes: Axes, findings: Findings, schools: pd.Series, statuses: list[str], **style: Any) -> None:
    end = pd.Timestamp(findings.job.settings.end)
    daily = held_until(schools, end)
    changes = daily[daily != daily.shift()]
    edges = dates.date2num([*changes.index, end + DAY])
    for status in statuses:
        label, colour = _STATUSES[status]
        if spells := [(edges[at], edges[at + 1] - edges[at]) for at in np.flatnonzero(changes == status)]:
            axes.broken_barh(
                spells, (0, 1), transform=axes.get_xaxis_transform(), color=colour, linewidth=0, label=label, **style
            )


@chart()
def scenarios(axes: Axes, findings: Findings, output: str) -> None:
    other = "Your timeline" if findings.timeline else "Schools kept open"
    _band(axes, findings.band(output, findings.comparison.baseline), ORANGE, other)
    _band(axes, findings.band(output), BLUE, "As it happened")
    _over_time(axes, findings)
    # Placed after the axis is fixed and the legend made, so that it is a backdrop to both.
    _shade_statuses(axes, findings, findings.job.inputs.schools, ["closed", "partial"], alpha=0.13, zorder=0)


@chart(height=1.15)
def closures(axes: Axes, findings: Findings, schools: pd.Series) -> None:
    _shade_statuses(axes, findings, schools, list(_STATUSES))
    _over_time(axes, findings)
    axes.set(yticks=[], ylim=(0, 1))


@chart()
def deaths(axes: Axes, findings: Findings) -> None:
    fitted = next(target.observed for target in findings.fitted.problem.targets if target.name == "deaths")
    axes.plot(findings.job.inputs.smoothed_deaths(), color=GREY, linewidth=0.6, alpha=0.7, label="Reported")
    _band(axes, findings.band("deaths_smoothed"), BLUE, "Model")
    axes.plot(fitted, "o", color=INK, markersize=2.2, label="Values fitted")
    _over_time(axes, findings)


@chart()
def survey(axes: Axes, findings: Findings, found: Survey | None) -> None:
    from scipy.stats import binomtest

    _band(axes, findings.band("ever_infected_survey_ages"), BLUE, "Model")
    if found:
        interval = binomtest(found.positives, found.sample_size).proportion_ci(method="wilson")
        axes.plot([found.midpoint] * 2, interval, color=INK, linewidth=1)
        axes.plot([found.start, found.end], [found.prevalence] * 2, color=INK, linewidth=1)
        axes.plot(pd.Series({found.midpoint: found.prevalence}), "o", color=INK, markersize=4, label="Survey")
    _over_time(axes, findings, PercentFormatter(1))


@chart()
def vaccination(axes: Axes, findings: Findings) -> None:
    axes.plot(findings.job.inputs.vaccination, color=INK, linewidth=1.2, linestyle=":", zorder=3, label="Reported")
    axes.plot(findings.band("vaccinated")["q50"], color=BLUE, label="Model")
    axes.set_ylim(0, 1)
    _over_time(axes, findings, PercentFormatter(1))


@chart()
def strains(axes: Axes, findings: Findings) -> None:
    for strain, colour in zip(STRAINS, (GREY, GREEN, PURPLE), strict=True):
        label = strain.replace("_", " ").capitalize()
        _band(axes, findings.band("incidence_by_strain", strain=strain), colour, label, widest=50)
    _over_time(axes, findings)


@chart()
def walk(axes: Axes, findings: Findings, truth: pd.Series | None) -> None:
    axes.axhline(1, color=GREY, linewidth=0.8)
    _band(axes, findings.band("walk_factor"), BLUE, "Model")
    if truth is not None:
        axes.plot(truth, "D", color=GREEN, markersize=4, label="Truth")
    _over_time(axes, findings)


@chart()
def mobility(axes: Axes, findings: Findings) -> None:
    smoothed = findings.job.inputs.smoothed_mobility()
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.plot(smoothed["work"], color=GREEN, linewidth=1.1, label="Work")
    axes.plot(smoothed["other"], color=PURPLE, linewidth=1.1, label="Other places")
    _over_time(axes, findings, PercentFormatter(1))


@chart(width=2.1, height=1.15, margins=(0.2, 0.28, 0.2, 0.03))
def prior_and_posterior(axes: Axes, prior: tuple[float, float], posterior: np.ndarray, truth: float | None) -> None:
    """The prior is uniform, and is drawn at a fixed height so that a narrow posterior does not flatten it."""
    axes.fill_between(prior, 0.3, color=GREY, alpha=0.2, linewidth=0)
    counts, edges = np.histogram(posterior, bins=int(np.clip(60 * np.ptp(posterior) / np.ptp(prior), 5, 24)))
    axes.stairs(counts / counts.max(), edges, fill=True, color=BLUE, alpha=0.85)
    if truth is not None:
        axes.axvline(truth, color=GREEN, linewidth=2)
    axes.set(yticks=[], ylim=(0, 1.05), xmargin=0.02)
    axes.xaxis.set_major_locator(MaxNLocator(3))


@chart()
def traces(axes: Axes, draws: np.ndarray) -> None:
    """`draws` is by chain and draw."""
    kept = np.arange(0, draws.shape[1], 1 + draws.shape[1] * len(draws) // 2400)
    axes.plot(kept, draws[:, kept].T, linewidth=0.6, alpha=0.75)
    axes.set(xmargin=0)
