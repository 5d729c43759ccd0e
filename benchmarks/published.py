"""Published figures beside ours: `python -m benchmarks.published FOLDER`.

FOLDER has the folders posteriordb, ontario and italy. The exit status is 1 if one of ours is outside its allowed range:
a tenth of a posterior sd beyond the rounding of a published mean, or a published 95% interval.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import compartmental as cm
from benchmarks import _published_posteriors as posteriors
from benchmarks._italy import pooling
from benchmarks._ontario import ontario

_SDS = 0.1
_ENOUGH = cm.Hamiltonian(chains=8, ess=4000)  # for a mean within a sixtieth of an sd


class Figure(NamedTuple):
    name: str
    published: float
    ours: float
    low: float
    high: float


def _mean(name: str, published: float, ours: float, sd: float, rounding: float = 0) -> Figure:
    return Figure(name, published, ours, published - _SDS * sd - rounding, published + _SDS * sd + rounding)


def _fitted(problem: cm.Problem) -> cm.Fit:
    return cm.calibrate(problem, sampler=_ENOUGH, progress=False)


def boarding_school() -> Iterator[Figure]:
    fit = _fitted(posteriors.boarding_school_problem())
    summary = fit.derive(R0=cm.Parameter("beta") / cm.Parameter("gamma")).summary()
    for name, mean, rounding in (("beta", 1.73, 0.005), ("gamma", 0.54, 0.005), ("R0", 3.2, 0.05)):
        yield _mean(f"Boarding school, {name}", mean, *summary.loc[name, ["mean", "sd"]], rounding=rounding)


def hares_and_lynx(folder: Path) -> Iterator[Figure]:
    known = posteriors.hares_and_lynx(folder, np.random.default_rng(0))
    means = _fitted(known.problem).summary()["mean"]
    for name, draws in known.exact.items():
        yield _mean(f"Hares and lynx, {name}", draws.mean(), means[name], draws.std())


def reservoir(folder: Path) -> Iterator[Figure]:
    """The means are those of stan-dev/stat_comp_benchmarks."""
    means = _fitted(posteriors.reservoir(folder, np.random.default_rng(0)).problem).summary()["mean"]
    published = {"beta": (1.012, 0.043), "gamma": (0.1998, 0.0086), "xi": (10.55, 0.72), "delta": (0.3561, 0.025)}
    for name, (mean, sd) in published.items():
        yield _mean(f"SIR with a reservoir, {name}", mean, means[name], sd)


def tuite(folder: Path) -> Iterator[Figure]:
    """The paper's are the median and 95% of 100 noisy runs. Ours is one run without noise."""
    peaks = ontario(folder).run(end=730, outputs=["infected", "hospital", "beds"]).to_pandas().max()
    yield Figure("Ontario, % infected", 56, 100 * peaks["infected"], 42, 63)
    yield Figure("Ontario, peak in hospital", 107_000, peaks["hospital"], 60_760, 149_000)
    yield Figure("Ontario, peak in intensive care", 55_500, peaks["beds"], 32_700, 75_200)


def _shown(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder, missed = parser.parse_args().folder, 0
    print("| Figure | Published | Ours | Allowed |\n|---|---|---|---|")
    references = folder / "posteriordb"
    for study in (boarding_school(), hares_and_lynx(references), reservoir(references), tuite(folder / "ontario")):
        for name, published, ours, low, high in study:
            is_off = not low <= ours <= high
            missed += is_off
            allowed = f"{_shown(low)} to {_shown(high)}{', MISSED' * is_off}"
            print(f"| {name} | {_shown(published)} | {_shown(ours)} | {allowed} |", flush=True)
    print("\nEight Italian regions, for which nothing is published: LOO, and the next four weeks' deaths.")
    print(pooling(folder / "italy").drop(columns=["observed", "scale"], errors="ignore").round(2).to_string())
    sys.exit(int(missed > 0))


if __name__ == "__main__":
    main()
