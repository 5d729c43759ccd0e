"""What it costs to calibrate the school-closure model, and whether seeds agree.

    python benchmarks/convergence.py FRA KEN --data DIR --method appendix --seeds 0 1

It prints a Markdown row for each run. CPU seconds cover loading, compiling, searching and sampling, on all cores. For
two seeds, it gives the largest gap between their quantiles of the effects, in standard errors of that gap.
"""

import argparse
import itertools
import time
import warnings

import numpy as np

import compartmental as cm
from covid_school._data import load_inputs
from covid_school._problem import build_problem
from covid_school._scenarios import OUTCOMES, SCHOOLS_OPEN, compile_scenario
from covid_school._settings import SCENARIOS, settings_for

COLUMNS = ["Country", "Seed", "Converged", "R-hat", "ESS", "Tail ESS", "Evaluations", "CPU s", "Modes", *OUTCOMES]
_LEAST_COVERAGE = 0.8


def measure(country: str, seed: int, options: argparse.Namespace) -> cm.Comparison:
    began = time.process_time()
    settings = settings_for(options.method)
    inputs = load_inputs(country, data=options.data, surveys_from=settings.surveys_from)
    problem = build_problem(inputs, settings)
    fit = cm.calibrate(problem, sampler=options.sampler, quick=options.quick, seed=seed, checkpoint=options.checkpoint)
    seconds = time.process_time() - began
    coverage = fit.posterior_predictive(128).summary().loc["deaths", "inside_95"]
    if coverage < _LEAST_COVERAGE:
        print(f"{country}: only {coverage:.0%} of the deaths lie inside their 95% predictive intervals.")
    outputs = ["incidence", "deaths", "hospital_occupancy"]
    scenarios = {name: compile_scenario(inputs, settings, name, outputs) for name in SCENARIOS}
    comparison = cm.compare(scenarios, fit, outcomes=OUTCOMES, baseline=SCHOOLS_OPEN)
    verdict = ["yes" if fit.converged else "no", f"{fit.max_rhat:.3f}", int(fit.min_ess), int(fit.min_tail_ess)]
    shares = [f"{mode.share:.0%} ({mode.expected_share:.0%})" for mode in fit.modes if mode.share >= 0.01]
    medians = [f"{median:+.3f}" for median in comparison.summary()["q50"]]
    row = [inputs.code, seed, *verdict, f"{fit.evaluations:,}", round(seconds), ", ".join(shares), *medians]
    print("|", " | ".join(map(str, row)), "|", flush=True)
    return comparison


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("countries", nargs="+")
    parser.add_argument("--data")
    parser.add_argument("--method", default="appendix")
    parser.add_argument("--sampler", default="hamiltonian")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--checkpoint", help="a folder; a resumed run's CPU time leaves out the earlier part")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cm.FitWarning)
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for country in options.countries:
        comparisons = [measure(country, seed, options) for seed in options.seeds]
        for one, other in itertools.combinations(comparisons, 2):
            gaps = ((one.summary() - other.summary()) / np.hypot(one.errors(), other.errors())).to_numpy()
            print(
                f"{country}: gaps of up to {np.abs(gaps).max():.1f} errors, typically {np.sqrt(np.mean(gaps**2)):.1f}."
            )


if __name__ == "__main__":
    main()
