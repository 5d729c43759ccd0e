"""The report over a study's countries."""

import json
from bisect import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from matplotlib.axes import Axes

from covid_school._data import study_countries
from covid_school._report.canvas import BLUE, GREY, ORANGE, chart, short_number
from covid_school._report.page import render, scale_of
from covid_school._report.wording import OUTCOME_NAMES, changed_settings, direction, misfit
from covid_school._settings import ANALYSES, Settings

Record = Mapping[str, Any]

_MAP_EDGES = (-0.6, -0.4, -0.2, -0.05, 0.05, 0.2)
_MAP_COLOURS = ("#0b3c68", "#1f6aa5", "#62a0cf", "#b3d3ea", "#f6eecf", "#f0ac72", "#b5530f")
_COLOURS = {"lower": BLUE, "higher": ORANGE, "unclear": GREY}


def study_page(records: Sequence[Record], failures: Sequence[Mapping[str, str]], settings: Settings) -> str:
    """`records` are the run.json of each result."""
    runs = {
        analysis: {each["country"]: each for each in records if each["settings"]["analysis"] == analysis}
        for analysis in ANALYSES
    }
    runs = {analysis: by_country for analysis, by_country in runs.items() if by_country}
    leading = next(iter(runs), ANALYSES[0])
    shown = sorted(runs.get(leading, {}).values(), key=lambda each: each["effects"]["deaths"]["q50"])
    names = study_countries()
    present = {each["country"] for each in (*records, *failures)}
    costed = [each for each in shown if each["student_weeks_missed"]]
    return render(
        "study.html",
        settings=settings,
        changed=changed_settings(settings),
        records=records,
        runs=runs,
        leading=leading,
        shown=shown,
        names=names,
        countries=sorted(present, key=names.__getitem__),
        failures=failures,
        failed={(each["country"], each["analysis"]) for each in failures},
        unconverged=[each for each in records if not each["converged"]],
        poor=[each for each in records if misfit(each)],
        pressed=Counter(pair for each in shown for pair in each["at_bounds"].items()).most_common(),
        tallies={outcome: _tally([each["effects"][outcome] for each in shown]) for outcome in OUTCOME_NAMES},
        scales={outcome: scale_of([each["effects"][outcome] for each in records]) for outcome in OUTCOME_NAMES},
        outlines=json.loads(resources.files(__package__).joinpath("world.json").read_bytes())["outlines"],
        map_edges=_MAP_EDGES,
        map_colours=_MAP_COLOURS,
        map_colour=lambda effect: _MAP_COLOURS[bisect(_MAP_EDGES, effect)],
        trade_off=costed and _trade_off(costed),
    )


def _tally(effects: Sequence[Mapping[str, float]]) -> dict[str, int]:
    clear = Counter(map(direction, effects))
    return {"lowered": sum(each["q50"] < 0 for each in effects), **{name: clear[name] for name in _COLOURS}}


@chart(width=10, height=5.2, margins=(0.75, 0.55, 0.3, 0.15))
def _trade_off(axes: Axes, records: Sequence[Record]) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    for each in records:
        weeks = each["student_weeks_missed"]["q50"] / each["population"]
        averted = {name: 1e5 * value / each["population"] for name, value in each["deaths_averted"].items()}
        colour = _COLOURS[direction(each["effects"]["deaths"])]
        axes.plot([weeks] * 2, [averted["q25"], averted["q75"]], color=colour, linewidth=1, alpha=0.5)
        axes.plot(weeks, averted["q50"], "o", color=colour, markerfacecolor=colour if each["converged"] else "white")
        axes.annotate(each["country"], (weeks, averted["q50"]), (4, 3), textcoords="offset points", fontsize=7.5)
    axes.yaxis.set_major_formatter(short_number)
    axes.set(
        xlim=(0, None), xlabel="Student-weeks missed per head of population", ylabel="Deaths averted per 100,000 people"
    )
