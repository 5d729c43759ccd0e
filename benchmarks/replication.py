"""Two sets of effects side by side: `python -m benchmarks.replication EFFECTS.csv [PAPER.csv] --figure OUT.png`.

With the paper's quantiles, our published method stands beside them. Without, our appendix method stands beside it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from compartmental import atomic_path

_TITLES = {"infections": "Infections", "deaths": "Deaths", "peak_hospital_occupancy": "Peak hospital pressure"}
_COLOURS = {"first": "#1f5fa8", "second": "#d9822b"}


def effects_in(path: Path, method: str) -> pd.DataFrame:
    """A study's own file has one method, and no column for it."""
    table = pd.read_csv(path, index_col=["analysis", "outcome", "country"])
    return table[table["method"] == method] if "method" in table else table


def report(table: pd.DataFrame) -> None:
    for (analysis, outcome), rows in table.groupby(["analysis", "outcome"]):
        rows = rows.droplevel(["analysis", "outcome"])
        first, second, median = rows["first"], rows["second"], rows["first", "q50"]
        inside, near = median.between(second["q2.5"], second["q97.5"]), median.between(second["q25"], second["q75"])
        apart = (first["q97.5"] < second["q2.5"]) | (second["q97.5"] < first["q2.5"])
        gaps = (median - second["q50"]).abs()
        widths = (first["q97.5"] - first["q2.5"]) / (second["q97.5"] - second["q2.5"])
        print(
            f"{analysis}, {outcome}: the first's median is in the second's 95% interval in {inside.sum()} of "
            f"{len(rows)} (outside: {', '.join(rows.index[~inside]) or 'none'}), and in its 50% interval in "
            f"{near.sum()}. The 95% intervals lie apart in {apart.sum()} ({', '.join(rows.index[apart]) or 'none'}). "
            f"Medians differ by {gaps.median():.3f} typically and {gaps.max():.3f} at most ({gaps.idxmax()}). "
            f"The first's interval is typically {widths.median():.2f} times as wide. Its median is below 0 in "
            f"{(median < 0).sum()}, against {(second['q50'] < 0).sum()}, and runs from {median.min():+.0%} "
            f"({median.idxmin()}) to {median.max():+.0%} ({median.idxmax()})."
        )


def draw(table: pd.DataFrame, names: list[str], path: Path) -> None:
    order = table.loc["main", "deaths"]["second", "q50"].sort_values(ascending=False).index
    figure, panels = plt.subplots(1, 3, figsize=(11, 2 + 0.17 * len(order)), sharey=True, layout="constrained")
    for axes, (outcome, title) in zip(panels, _TITLES.items(), strict=True):
        for (source, colour), shift in zip(_COLOURS.items(), (0.18, -0.18), strict=True):
            rows, places = table.loc["main", outcome][source].loc[order], np.arange(len(order)) + shift
            axes.hlines(places, rows["q2.5"], rows["q97.5"], color=colour, linewidth=1)
            axes.plot(rows["q50"], places, "o", color=colour, markersize=3)
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set(title=title, xlim=(-1, 1), ylim=(-1, len(order)), xlabel="Change due to closures")
        axes.set_xticks([-1, -0.5, 0, 0.5, 1])
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(order)), order, fontsize=8)
    figure.legend(panels[0].get_lines()[:2], names, loc="outside upper center", ncols=2, frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ours", type=Path)
    parser.add_argument("paper", type=Path, nargs="?")
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    published = effects_in(arguments.ours, "published")
    if arguments.paper:
        sources = {"Ours": published, "Ragonnet et al. 2025": effects_in(arguments.paper, "published")}
    else:
        sources = {"Appendix method": effects_in(arguments.ours, "appendix"), "Published method": published}
    table = pd.concat(sources.values(), keys=_COLOURS, axis=1, join="inner").sort_index()
    report(table)
    if arguments.figure:
        draw(table, list(sources), arguments.figure)


if __name__ == "__main__":
    main()
