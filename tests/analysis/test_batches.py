"""Every call that runs many draws retries, refuses and warns alike, and takes a fit's start and solver."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpyro import distributions as dist

import compartmental as cm
from tests.core.small import assert_near, decay

pytestmark = pytest.mark.filterwarnings(
    "error::compartmental.ModelWarning",
    "error::compartmental.AccuracyWarning",
    "error::compartmental.FailedRunsWarning",
)

RATE = cm.Parameter("rate")
MODEL = decay(RATE)
LEFT = {"left": lambda run: run["A"].isel(time=1)}


def compared(model, parameters, **options):
    return cm.compare({"usual": model, "same": model}, parameters, baseline="usual", outcomes=LEFT, **options)


# Each gives those who are left in A at the first output time after the start, by draw.
CALLS = {
    "run_many": lambda model, values, **options: model.run_many(values, **options)["A"][:, 1],
    "ensemble": lambda model, values, **options: cm.ensemble(model, values, **options)["A"][:, 1],
    "sweep": lambda model, values, **options: cm.sweep(model, values, **options)["A"][:, 1],
    "run_scenarios": lambda model, values, **options: cm.run_scenarios({"a": model}, values, **options)["A"][0, :, 1],
    "compare": lambda model, values, **options: compared(model, values, **options).outcomes["left"][0],
}


@pytest.mark.parametrize("solver", [None, cm.RK4(0.25)], ids=repr)
@pytest.mark.parametrize("call", CALLS)
def test_a_draw_that_is_too_fast_for_the_others_step_is_solved_again(call, solver):
    rates = np.linspace(0.01, 0.1, 12)
    rates[5] = 9
    left = CALLS[call](MODEL, {"rate": rates}, end=2, solver=solver)
    np.testing.assert_allclose(left, 100 * np.exp(-rates), rtol=1e-4)


def test_one_quick_draw_among_slow_ones_is_as_accurate():
    rates = np.where(np.arange(12) == 5, 1.5, 0.001)
    result = MODEL.run_many({"rate": rates}, end=64)
    assert_near(result["A"], 100 * np.exp(-np.outer(rates, result.times)))


def test_a_result_names_the_solvers_of_draws_that_were_solved_again():
    named, retried = MODEL.run_many({"rate": [0.1, 9]}, end=2, solver=cm.RK4(0.25)).solver
    assert named == cm.RK4(0.25)
    assert retried == cm.Adaptive()


def test_a_difference_equation_is_not_solved_again_with_other_steps():
    with pytest.warns(cm.FailedRunsWarning, match="1 TOO_FAST"):
        result = MODEL.run_many({"rate": [0.5, 9]}, end=2, solver=cm.Euler())
    np.testing.assert_array_equal(result["A"][:, -1], [25, np.nan])


@pytest.mark.parametrize("call", CALLS)
def test_failed_draws_are_nan_with_one_warning_at_the_callers_line(call):
    with pytest.warns(cm.FailedRunsWarning) as caught:
        left = CALLS[call](MODEL, {"rate": [0.1, -1, 0.2]}, end=2, solver=cm.RK4(0.25))
    assert np.isnan(left).values.tolist() == [False, True, False]
    assert [each.filename for each in caught] == [__file__]


def sobol(model, values, **options):
    return cm.sobol_indices(model, "A", priors={"rate": dist.Uniform(0, 1)}, samples=len(values["rate"]), **options)


@pytest.mark.parametrize("call", [*CALLS.values(), sobol], ids=[*CALLS, "sobol_indices"])
def test_a_batch_past_the_limit_is_refused_before_it_takes_memory(call):
    model = MODEL.stratify(cm.Stratification("place", [f"p{n}" for n in range(300)]))
    tracemalloc.start()
    try:
        with pytest.raises(cm.ModelError, match="saved values is past the limit of"):
            call(model, {"rate": np.linspace(0, 1, 1024)}, end=1000, solver=cm.RK4())
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_leap_that_is_coarse_only_for_a_short_campaign_is_warned_of():
    model = decay(0.001, initial=100_000).add(cm.Transition("campaign", "A", "B", cm.pulse(20, 0.1, np.log(2) / 0.1)))
    with pytest.warns(cm.AccuracyWarning, match=r"flow 'campaign', a step is 69%"):
        cm.run_stochastic(model, end=100, solver=cm.TauLeap(0.25))


DATED = decay(RATE, origin="2024-01-01")
FITTED_WITH = {"start": "2024-03-01", "solver": cm.Euler(0.5)}


@pytest.fixture(scope="module")
def fit():
    """It starts two months after the origin, with a solver that nothing would choose."""
    target = cm.Normal("A", {"2024-03-03": 41, "2024-03-05": 17}, sd=2)
    options = {"sampler": cm.AdaptiveMetropolis(iterations=2000), "quick": True, "progress": False}
    return cm.calibrate(DATED, priors={"rate": dist.Uniform(0, 1)}, targets=[target], **FITTED_WITH, **options)


def after_two_half_steps(fit, draws=None):
    return 100 * (1 - fit.draws(draws)["rate"] / 2) ** 2


@pytest.mark.parametrize("call", ["run_many", "ensemble", "run_scenarios", "compare"])
def test_a_fit_brings_its_start_and_solver_also_after_it_is_saved(call, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for each in (fit, cm.Fit.load(tmp_path / "fit.nc")):
        left = CALLS[call](DATED, each, end="2024-03-05")
        assert_near(left, after_two_half_steps(fit, len(left)), 1e-12)


def test_scenarios_of_a_fit_run_over_its_dates_with_values_of_their_own(fit):
    scenarios = {"usual": DATED, "still": (DATED, {"rate": 0})}
    left = cm.run_scenarios(scenarios, fit, draws=5)["A"]
    np.testing.assert_array_equal(left.time, np.arange("2024-03-01", "2024-03-06", dtype="datetime64[D]"))
    assert_near(left[:, :, 1], [after_two_half_steps(fit, 5), np.full(5, 100)], 1e-12)
    effects = cm.compare(scenarios, fit, baseline="still", outcomes=LEFT, draws=5).effects()["left"]
    assert_near(effects[0], after_two_half_steps(fit, 5) / 100 - 1, 1e-12)


def test_a_solver_that_is_named_takes_the_place_of_the_fits(fit):
    left = cm.run_scenarios({"usual": DATED}, fit, draws=5, solver=cm.RK4(0.05))["A"][0, :, 1]
    assert_near(left, 100 * np.exp(-fit.draws(5)["rate"]))


def test_another_start_than_the_fits_is_warned_of(fit):
    with pytest.warns(cm.ModelWarning, match="initial numbers are those of 2024-03-01"):
        cm.run_scenarios({"usual": DATED}, fit, draws=5, start="2024-02-26", end="2024-03-01")


def test_a_fit_is_refused_by_a_model_in_another_unit(fit):
    with pytest.raises(cm.ModelError, match="rates are per day, but this model's are per week"):
        decay(RATE, time_unit="week", origin="2024-01-01").run_many(fit, end="2024-03-08")


def test_a_fit_of_the_first_format_runs_from_time_0_with_a_warning_unless_it_is_given_a_start():
    old = cm.Fit.load(Path(__file__).parents[1] / "stored" / "1" / "run" / "posterior.nc")
    scenarios, period = {"usual": decay(cm.Parameter("contact_rate"))}, {"end": 3, "draws": 5}
    rates = old.draws(5)["contact_rate"]
    with pytest.warns(cm.ModelWarning, match="saved without its start"):
        assert_near(cm.run_scenarios(scenarios, old, **period)["A"][0, :, -1], 100 * np.exp(-3 * rates))
    assert_near(cm.run_scenarios(scenarios, old, start=1, **period)["A"][0, :, -1], 100 * np.exp(-2 * rates))
