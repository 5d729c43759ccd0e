import dataclasses
import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from covid_school._data import load_inputs
from covid_school._problem import build_problem, load_problem
from covid_school._settings import settings_for

CASES = [
    *(f"appendix_{case}_a" for case in ("BRA_increased_hh_contacts", "FRA_main", "KEN_main")),
    *(
        f"published_{case}_{which}"
        for case in ("BRA_increased_hh_contacts", "CHL_main", "FRA_main", "IDN_no_google_mobility", "KEN_main")
        for which in "ab"
    ),
]
problem_of = functools.cache(load_problem)


def reference(shared: Path, name):
    case = json.loads((shared / "study" / "reference" / f"{name}.json").read_text())
    return problem_of(case["country"], case["method"], case["analysis"], shared / "study" / "inputs"), case


@pytest.mark.parametrize("name", CASES)
def test_log_terms_match_the_reference(shared, name):
    problem, case = reference(shared, name)
    terms = {name: float(term) for name, term in problem.log_terms(case["parameters"]).items()}
    assert terms == pytest.approx(case["log_terms"], rel=3e-3, abs=3e-3)


def test_the_log_posterior_is_the_terms_plus_the_uniform_priors_under_jit_grad_and_vmap(shared):
    problem, case = reference(shared, "appendix_FRA_main_a")
    point = {name: np.asarray(value, dtype=float) for name, value in case["parameters"].items()}
    point["seed_shift"] += 0.3  # a pulse that starts on a step's edge has a kink
    direction = {name: np.cos(np.arange(value.size)).reshape(value.shape) * value for name, value in point.items()}
    batch = {name: np.stack([point[name] + step * direction[name] for step in (0, 1e-7, -1e-7)]) for name in point}
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(problem.log_posterior)))(batch)
    widths = [0.09, 4.99, 0.4, 0.2, 99.5, 7, 60, 60, 60, 0.98]
    assert values[0] == pytest.approx(float(sum(problem.log_terms(point).values())) - np.log(widths).sum())
    slope = sum(np.sum(gradients[name][0] * direction[name]) for name in point)
    assert slope == pytest.approx(float(values[1] - values[2]) / 2e-7, rel=1e-5)
    assert problem.simulator.engine == "native"


def test_the_published_method_rules_out_early_epidemics_and_long_steps(shared):
    problem, case = reference(shared, "published_FRA_main_a")
    point = case["parameters"]
    assert set(problem.parameters) == set(point)
    assert np.isfinite(problem.log_posterior(point))
    for change in ({"contact_rate": 0.06, "school_multiplier": 1.2}, {"walk_steps": [-2.1, *point["walk_steps"][1:]]}):
        assert problem.log_posterior(point | change) == -np.inf
        assert np.isfinite(sum(problem.log_terms(point | change).values()))


def test_a_place_without_a_survey_has_no_survey_term_and_a_narrow_fatality_prior(shared):
    inputs = dataclasses.replace(load_inputs("FRA", data=shared / "study" / "inputs"), survey=None)
    problem = build_problem(inputs, settings_for("appendix"))
    assert [target.name for target in problem.targets] == ["deaths"]
    multipliers = problem.prior_draws()["ifr_multiplier"]
    assert (multipliers.min(), multipliers.max()) == pytest.approx((0.5, 1.5), abs=0.01)


def test_the_example_loads_without_any_data():
    problem = load_problem("example")
    assert str(problem.simulator.dates[-1]).startswith("2021-10-31")
    assert [target.name for target in problem.targets] == ["deaths", "survey"]
