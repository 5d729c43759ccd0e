import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import compartmental as cm

LEFT = {"left": lambda run: run["A"].isel(time=-1), "stay": lambda run: run["A"].sum("time")}


@pytest.fixture(scope="module")
def scenarios():
    """After ten days, 1000 exp(-10 x rate x speed) people are left."""

    def simulator(speed):
        flows = [cm.Transition("leave", "A", "B", rate=speed * cm.Parameter("rate"))]
        model = cm.Model([cm.Compartment("A", initial=1000), cm.Compartment("B")], flows)
        return model.compile(end=10, solver=cm.RK4(0.125), outputs="A")

    return {"usual": simulator(1), "fast": simulator(2)}


def test_effects_are_paired_by_draw(scenarios):
    rates = np.linspace(0.01, 0.2, 41)
    comparison = cm.compare(scenarios, {"rate": rates}, outcomes=LEFT, baseline="usual")
    exact = np.exp(-10 * rates) - 1
    np.testing.assert_allclose(comparison.effects()["left"].sel(scenario="fast"), exact, rtol=1e-6)
    differences = comparison.effects(relative=False)["left"].sel(scenario="fast")
    np.testing.assert_allclose(differences, 1000 * np.exp(-10 * rates) * exact, rtol=1e-6)
    assert comparison.summary().loc[("fast", "left"), "q25"] == pytest.approx(np.quantile(exact, 0.25))
    median = comparison.trajectories["A"].sel(scenario="fast", quantile=0.5)
    np.testing.assert_allclose(median, 1000 * np.exp(-2 * 0.105 * np.arange(11)), rtol=1e-6)
    assert comparison.warnings == []


def test_outcomes_may_select_different_strata_and_times():
    flows = [cm.Transition("leave", "A", "B", rate=cm.Parameter("rate"))]
    model = cm.Model([cm.Compartment("A", initial=1000), cm.Compartment("B")], flows)
    model = model.stratify(cm.Stratification("district", {"north": 0.3, "south": 0.7}))
    outcomes = {
        "north": lambda run: run["A"].sel(district="north", time=5),
        "south": lambda run: run["A"].sel(district="south", time=10),
        "all": lambda run: run["A"].sum("district").max("time"),
    }
    rates = np.array([0.1, 0.2])
    scenarios = {"usual": model, "still": (model, {"rate": 0})}
    comparison = cm.compare(scenarios, {"rate": rates}, outcomes=outcomes, baseline="still", end=10)
    usual = comparison.outcomes.sel(scenario="usual", drop=True)
    np.testing.assert_allclose(usual["north"], 300 * np.exp(-5 * rates), rtol=1e-6)
    np.testing.assert_allclose(usual["south"], 700 * np.exp(-10 * rates), rtol=1e-6)
    assert not {"district", "time"} & set(usual["all"].coords)


def test_a_draw_too_fast_for_the_step_is_run_again_and_not_left_out(scenarios):
    outcomes = {"gone": lambda run: 1000 - run["A"].isel(time=-1)}
    comparison = cm.compare(scenarios, {"rate": [0.1, 12]}, outcomes=outcomes, baseline="usual")
    np.testing.assert_allclose(
        comparison.outcomes["gone"].sel(scenario="fast"), -1000 * np.expm1([-2, -240]), rtol=1e-6
    )
    assert comparison.warnings == []


def test_a_failed_run_is_missing_and_reported_not_counted_as_zero(scenarios):
    with pytest.warns(RuntimeWarning):
        comparison = cm.compare(scenarios, {"rate": [0.1, -1, 0.1]}, outcomes=LEFT, baseline="usual")
    assert np.isnan(comparison.outcomes["stay"].sel(scenario="fast")).values.tolist() == [False, True, False]
    assert comparison.summary().loc[("fast", "left"), "q2.5"] == pytest.approx(np.exp(-1) - 1)
    assert comparison.warnings[0].startswith("1 of 3 draws")


def test_an_outcome_that_is_0_in_the_baseline_is_named_and_keeps_its_differences(scenarios):
    outcomes = LEFT | {"short": lambda run: 1.0 * (run["A"].isel(time=-1) < 200)}
    with pytest.warns(
        cm.FailedRunsWarning, match="1 of 2 draws have no relative effect on short, which is 0 in 'usual'"
    ):
        comparison = cm.compare(scenarios, {"rate": [0.1, 0.2]}, outcomes=outcomes, baseline="usual")
    assert len(comparison.warnings) == 1
    assert comparison.effects(relative=False)["short"].values.tolist() == [[1, 0]]


@pytest.fixture(scope="module")
def two_modes():
    """Fits with two modes in one parameter."""
    priors = {"rate": dist.Uniform(0, 0.3), "other": dist.Normal(0, 2)}

    def fit(name, modes, sd):
        mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.5, 0.5])), dist.Normal(np.array(modes), sd))
        problem = cm.Problem(priors=priors, log_likelihood=lambda p: mixture.log_prob(p[name]))
        return cm.calibrate(problem, progress=False)

    return fit


def test_rival_modes_that_change_the_answer_are_reported(scenarios, two_modes):
    fit = two_modes("rate", [0.05, 0.2], 0.003)
    with pytest.warns(RuntimeWarning, match="Rival modes"):
        comparison = cm.compare(scenarios, fit, outcomes=LEFT, baseline="usual")
    assert comparison.modes_change_answer
    np.testing.assert_allclose(sorted(comparison.by_mode["fast", "left"]), np.exp([-2, -0.5]) - 1, atol=0.01)
    assert "Rival modes change the answer: the effect on left" in comparison.warnings[0]


def test_rival_modes_are_told_apart_after_a_batch(two_modes):
    fit = two_modes("rate", [0.05, 0.2], 0.003)
    flows = [cm.Transition("leave", "A", "B", rate=cm.Parameter("rate") * cm.Parameter("speed", default=1))]
    model = cm.Model([cm.Compartment("A", initial=1000), cm.Compartment("B")], flows)
    scenarios, options = {"usual": model, "fast": (model, {"speed": 2})}, {"outcomes": LEFT, "baseline": "usual"}
    with pytest.warns(RuntimeWarning, match="Rival modes"):
        comparison = cm.compare(
            scenarios, fit, after=model.run_many(fit.draws(80, model=model), end=5), end=15, **options
        )
    np.testing.assert_allclose(sorted(comparison.by_mode["fast", "left"]), np.exp([-2, -0.5]) - 1, atol=0.01)
    of_few = cm.compare(scenarios, fit, after=model.run_many(fit.draws(8, model=model), end=5), end=15, **options)
    assert of_few.by_mode.isna().all(axis=None)


def test_rival_modes_that_agree_on_the_answer_raise_no_alarm(scenarios, two_modes):
    comparison = cm.compare(scenarios, two_modes("other", [-2.0, 2.0], 0.1), outcomes=LEFT, baseline="usual")
    assert len(comparison.by_mode) == 2
    assert not comparison.modes_change_answer
    assert comparison.warnings == []


def leaving(name="rate", **options):
    flows = [cm.Transition("leave", "A", "B", rate=cm.Parameter(name, default=0.5))]
    return cm.Model([cm.Compartment("A", initial=1000), cm.Compartment("B")], flows, **options)


def test_models_are_compared_with_a_step_that_suits_every_draw():
    slower = leaving().intervene(cm.Intervention("half", reduction=0.5, flows="leave"))
    rates = np.array([0.1, 6.0])
    outcomes = {"left": lambda run: run["A"].sel(time=1)}
    comparison = cm.compare(
        {"usual": leaving(), "slow": slower}, {"rate": rates}, outcomes=outcomes, baseline="usual", end=10
    )
    np.testing.assert_allclose(comparison.effects()["left"].sel(scenario="slow"), np.expm1(rates / 2), rtol=1e-4)


def test_scenarios_on_other_dates_are_refused():
    scenarios = {"usual": leaving(origin="2020-01-01"), "late": leaving(origin="2021-01-01")}
    with pytest.raises(cm.InputError, match="same start, end and output times"):
        cm.compare(scenarios, {"rate": [0.1]}, outcomes=LEFT, baseline="usual", end=10, solver=cm.RK4())


@pytest.fixture(scope="module")
def short_fit():
    priors = {"rate": dist.Uniform(0, 0.3), "sd": 50.0}
    problem = cm.Problem(leaving(), priors=priors, targets=[cm.Normal("A", {5: 600.0}, sd="sd")], solver=cm.RK4())
    with pytest.warns(RuntimeWarning, match="Not converged"):
        return cm.calibrate(problem, sampler=cm.Hamiltonian(budget=3000, searches=16, ess=10**6), progress=False)


def test_a_comparison_says_that_its_fit_missed_the_ess_asked_for(scenarios, short_fit):
    with pytest.warns(RuntimeWarning, match="Not converged.*at least 1000000"):
        comparison = cm.compare(scenarios, short_fit, outcomes=LEFT, baseline="usual", draws=16)
    assert comparison.warnings[0] == short_fit.warnings[0]


def test_a_fitted_parameter_never_gives_way_to_a_default_of_another_name(short_fit):
    with pytest.raises(cm.InputError, match="No scenario uses 'rate'"):
        cm.compare({"a": leaving("pace"), "b": leaving("pace")}, short_fit, outcomes=LEFT, baseline="a", end=10)


def test_the_draws_for_a_model_leave_out_what_only_targets_use(short_fit):
    assert set(short_fit.draws(4)) == {"rate", "sd"}
    assert set(short_fit.draws(4, model=leaving())) == {"rate"}


def test_row_numbers_are_not_taken_for_days():
    target = cm.Poisson("A", pd.Series([900, 500, 300]))
    with pytest.raises(cm.ModelError, match="Index them by date"):
        cm.Problem(leaving(origin="2020-01-01"), priors={"rate": dist.Uniform(0, 1)}, targets=[target], solver=cm.RK4())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"baseline": "usal"}, "Did you mean 'usual'"),
        ({"outcomes": {"left": lambda run: run["A"].sum()}}, "one number for each draw"),
        ({"outcomes": {"left": lambda run: run["A"]}}, r"as with \.sel\(time="),
        ({"parameters": {"rate": [0.1], "rat": [0.2]}}, "No scenario uses 'rat'"),
        ({"scenarios": {"usual": "a model"}}, "must be a model, with an `end`"),
    ],
)
def test_a_bad_comparison_is_refused(scenarios, changes, message):
    arguments = {"scenarios": scenarios, "parameters": {"rate": [0.1]}, "outcomes": LEFT, "baseline": "usual"}
    with pytest.raises(cm.InputError, match=message):
        cm.compare(**arguments | changes)


def test_a_comparison_prints_as_its_summary(scenarios):
    comparison = cm.compare(scenarios, {"rate": np.linspace(0.01, 0.2, 41)}, outcomes=LEFT, baseline="usual")
    assert str(comparison).splitlines()[1:] == comparison.summary().to_string().splitlines()


def test_a_quick_fits_caution_is_printed_but_is_no_warning(scenarios):
    problem = cm.Problem(priors={"rate": dist.Uniform(0, 0.3)}, log_likelihood=lambda p: -p["rate"])
    quick = cm.calibrate(problem, quick=True, progress=False)
    comparison = cm.compare(scenarios, quick, outcomes=LEFT, baseline="usual", draws=20)
    assert str(comparison).endswith("the ends of its intervals are rough.")
    assert comparison.warnings == []
    full = replace(quick, required_rhat=1.01)
    with warnings.catch_warnings(action="ignore", category=cm.FitWarning):  # it need not meet that standard
        assert "draws are from" not in str(cm.compare(scenarios, full, outcomes=LEFT, baseline="usual", draws=20))
