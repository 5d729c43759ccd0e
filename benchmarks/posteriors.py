"""How often a fit says that it has converged, and is wrong.

    python -m benchmarks.posteriors --posteriordb DIR

A fit is wrong if a 2.5%, 50% or 97.5% quantile of any parameter, or the share of a mode, is off by more than four of
its stated errors. The exact draws' own error is added in quadrature. The exit status is 1 if a converged fit is
wrong, or if under 90% converge.
"""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import compartmental as cm
from benchmarks._known_posteriors import KNOWN, Known
from benchmarks._published_posteriors import PUBLISHED

LEVELS = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
MOST_ERRORS = 4
COLUMNS = ["Posterior", "Converged", "Wrong", "Largest miss", "Typical miss", "Evaluations", "CPU s"]


def exact_quantiles(known: Known) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each quantile of each column, and its standard error."""
    found: dict[str, list[np.ndarray]] = {label: [] for label in LEVELS}
    for name in known.problem.parameters:
        draws = known.exact[name].reshape(len(known.exact[name]), -1)
        for label, level in LEVELS.items():
            step = 2 * np.sqrt(level * (1 - level) / len(draws))
            low, quantile, high = np.quantile(draws, [level - step, level, level + step], axis=0)
            found[label].append(np.array([quantile, (high - low) / 4]))
    return {label: tuple(np.hstack(parts)) for label, parts in found.items()}


def quantile_misses(fit: cm.Fit, exact: dict[str, tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    summary = fit.summary()
    misses = [
        (summary[name] - value) / np.hypot(summary[f"{name}_error"], error) for name, (value, error) in exact.items()
    ]
    return np.abs(np.ravel(misses))


def share_misses(fit: cm.Fit, known: Known) -> np.ndarray:
    """Of the share of the draws and of its independent estimate. A true mode that the fit lacks is infinitely off."""
    if known.mode_of is None or not fit.modes:
        return np.zeros(0)
    exact = known.mode_of(known.exact)
    homes = known.mode_of({"x": np.array([mode.parameters["x"] for mode in fit.modes])})
    misses = []
    for number, truth in enumerate(np.bincount(exact) / len(exact)):
        own = [mode for mode, home in zip(fit.modes, homes, strict=True) if home == number]
        for figure in ("share", "expected_share"):
            errors = [getattr(mode, f"{figure}_error") for mode in own] + [np.sqrt(truth * (1 - truth) / len(exact))]
            misses.append(abs(sum(getattr(mode, figure) for mode in own) - truth) / np.linalg.norm(errors))
    return np.array(misses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--posteriordb", type=Path, help="the folder of its files; without it, the published fits are left out"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--sampler", default="hamiltonian")
    parser.add_argument("--only", default="", help="part of the names of the posteriors to fit")
    options = parser.parse_args()
    published = {name: functools.partial(make, options.posteriordb) for name, make in PUBLISHED.items()}
    makers = KNOWN | published if options.posteriordb else KNOWN
    warnings.simplefilter("ignore", cm.FitWarning)
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    fits = converged = wrong = 0
    for name in filter(lambda name: options.only in name, makers):
        known = makers[name](np.random.default_rng(0))
        exact, began = exact_quantiles(known), time.process_time()
        found = [
            cm.calibrate(known.problem, sampler=options.sampler, seed=seed, progress=False) for seed in options.seeds
        ]
        seconds = (time.process_time() - began) / len(found)
        misses = [np.append(quantile_misses(fit, exact), share_misses(fit, known)) for fit in found if fit.converged]
        own_wrong, pooled = sum(each.max() > MOST_ERRORS for each in misses), np.concatenate(misses or [[np.nan]])
        sizes = f"{pooled.max():.1f} | {np.sqrt(np.mean(pooled**2)):.2f}"
        cost = f"{np.median([fit.evaluations for fit in found]):,.0f} | {seconds:.0f}"
        print(f"| {name} | {len(misses)} of {len(found)} | {own_wrong} | {sizes} | {cost} |", flush=True)
        fits, converged, wrong = fits + len(found), converged + len(misses), wrong + own_wrong
    print(f"\n{converged} of {fits} fits converged, and {wrong} of those are wrong.")
    sys.exit(int(wrong > 0 or converged < 0.9 * fits))


if __name__ == "__main__":
    main()
