import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm
from compartmental._inference import scores
from tests.inference import conjugate
from tests.inference.conjugate import COUNTS

pytestmark = pytest.mark.filterwarnings("error::compartmental.FitWarning")

DRAWS = 4000


@pytest.fixture(scope="module")
def forecast():
    return conjugate.fit().forecast(end="2024-01-31", draws=DRAWS)


def refitted(*targets, **options):
    """The same draws, as if they had come from other observations."""
    return dataclasses.replace(conjugate.fit(), problem=conjugate.problem(*targets, **options))


def assert_drawn_from(draws, exact):
    counts = np.arange(draws.max())
    # Kolmogorov's bound at a level of 0.001, for draws that are worth half their number.
    assert np.abs(stats.ecdf(draws).cdf.evaluate(counts) - exact.cdf(counts)).max() < 1.95 / np.sqrt(len(draws) / 2)


@pytest.mark.parametrize("town", COUNTS)
def test_days_and_weeks_follow_the_negative_binomial_of_the_closed_form(forecast, town):
    days, weeks = forecast.simulated["cases"], forecast.totals("W-SUN").simulated["cases"]
    assert days.index.unique(0).equals(pd.period_range("2024-01-15", "2024-01-31", freq="D"))
    assert weeks.index.unique(0).equals(pd.period_range("2024-01-15", periods=2, freq="W-SUN"))
    assert_drawn_from(days.xs(town, level="town").iloc[-1], conjugate.predictive(COUNTS[town]))
    assert_drawn_from(weeks.xs(town, level="town").iloc[-1], conjugate.predictive(COUNTS[town], days=7))
    np.testing.assert_allclose(
        forecast.expected["cases"].xs(town, level="town").iloc[3], conjugate.fit().draws(DRAWS)[town]
    )


def test_later_data_are_scored_as_the_closed_form_scores_them(forecast):
    weeks = pd.period_range("2024-01-08", periods=4, freq="W-SUN")
    later = pd.DataFrame({"south": [1, 75, 130, 1], "north": [1, 30, np.nan, 1]}, weeks)
    found = forecast.score(later)
    assert found.index.get_level_values("stratum").tolist() == ["south", "north", "south"]
    for (_, _, town), row in found.iterrows():
        exact, counts = conjugate.predictive(COUNTS[town], days=7), np.arange(400)
        assert row["crps"] == pytest.approx(np.sum((exact.cdf(counts) - (counts >= row["observed"])) ** 2), rel=0.05)
    assert found["inside_95"].tolist() == found["inside_50"].tolist() == [True, True, False]


def test_the_weighted_interval_score_is_the_weighted_sum_of_interval_scores():
    """As Bracher, Ray, Gneiting and Reich define it (2021), for a standard normal."""
    draws, seen = np.tile(stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000), (3, 1)), np.array([0.1, -1.5, 4.0])
    total = np.abs(seen) / 2
    for alpha in (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9):
        end = stats.norm.isf(alpha / 2)
        total += alpha / 2 * (2 * end + 2 / alpha * np.maximum(np.abs(seen) - end, 0))
    assert scores.weighted_interval_score(draws, seen) == pytest.approx(total / 11.5, rel=1e-4)
    crps = seen * (2 * stats.norm.cdf(seen) - 1) + 2 * stats.norm.pdf(seen) - np.pi**-0.5
    assert scores.crps(draws, seen) == pytest.approx(crps, rel=1e-4)


def test_the_hubs_file_has_a_row_for_each_week_place_and_quantile(forecast, tmp_path):
    forecast.totals("W-SAT").to_hub(tmp_path / "hub.csv", reference_date="2024-01-20", location="town")
    table = pd.read_csv(tmp_path / "hub.csv")
    tasks = ["reference_date", "target", "horizon", "target_end_date", "location"]
    assert list(table) == [*tasks, "output_type", "output_type_id", "value"]
    assert table[tasks].drop_duplicates().to_numpy().tolist() == [
        ["2024-01-20", "cases", 1, "2024-01-27", town] for town in COUNTS
    ]
    north = table[table["location"] == "north"]
    assert north["output_type_id"].tolist()[:5] == [0.01, 0.025, 0.05, 0.1, 0.15]
    exact = conjugate.predictive(COUNTS["north"], days=7).ppf(north["output_type_id"])
    assert len(north) == 23 and np.abs(north["value"] - exact).max() <= 1
    daily = forecast.to_hub(location="IT")
    assert (daily["horizon"].min(), daily["horizon"].max(), *daily["location"].unique()) == (1, 17, "IT")


def months(first, count):
    return pd.date_range(first, periods=count, freq="MS")


@pytest.mark.parametrize(
    ("index", "options", "end", "later", "lengths"),
    [
        (pd.Index([7, 14, 28]).append(pd.Index([35])), {}, 50, [42, 49], [1, 1]),
        (pd.Index([7, 14]), {"every": 7}, 30, [21, 28], [7, 7]),
        (pd.Index([2, 5, 11]), {}, 13, [12, 13], [1, 1]),
        (months("2024-02-01", 3), {}, "2024-06-15", months("2024-05-01", 2), [1, 1]),
        (months("2024-02-01", 3), {"every": cm.years(1 / 12)}, "2024-06-15", months("2024-05-01", 2), [30, 31]),
        (
            pd.period_range("2024-01", periods=1, freq="M"),
            {},
            "2024-03-31",
            pd.PeriodIndex(["2024-02", "2024-03"], freq="M"),
            [29, 31],
        ),
        (pd.interval_range(0, 5, freq=2.5), {}, 11, pd.interval_range(5.0, 10, freq=2.5), [2.5, 2.5]),
        (
            pd.IntervalIndex.from_breaks([0, 0.5, 2, 3.5]),
            {},
            7,
            pd.IntervalIndex.from_breaks([3.5, 5, 6.5]),
            [1.5, 1.5],
        ),
    ],
)
def test_the_reports_go_on_at_their_own_spacing(index, options, end, later, lengths):
    fit = refitted(cm.Poisson("everywhere", pd.Series(10, index)), **options)
    expected, draws = fit.forecast(end=end, draws=8).expected["everywhere"], fit.draws(8)
    assert list(expected.index) == list(later)
    np.testing.assert_allclose(expected, np.outer(lengths, draws["north"] + draws["south"]), rtol=1e-9)


@pytest.mark.parametrize(
    ("first", "last", "survey"),
    [("2021Q1", "2022Q4", "2022-05-15"), ("2021Q1", "2022Q4", "2023-02-10"), ("2022Q3", "2022Q4", "2022-10-01")],
)
def test_beside_quarters_a_lone_survey_goes_on_at_their_starts(first, last, survey):
    quarters = pd.period_range(first, last, freq="Q")
    origin, arrivals = quarters[0].start_time, cm.Importation("arrival", "here", cm.Parameter("north"))
    model = cm.Model([cm.Compartment("here")], [arrivals], time_unit="year", origin=origin)
    targets = [cm.Poisson("cases", pd.Series(1, quarters)), cm.Poisson("here", {survey: 5})]
    priors = {"north": conjugate.PRIORS["north"]}
    problem = cm.Problem(model.observe(cases=cm.flow("arrival")), priors=priors, targets=targets)
    fit = dataclasses.replace(conjugate.fit(), problem=problem, posterior=conjugate.fit().posterior[["north"]])
    expected, rates = fit.forecast(end="2023-12-31", draws=8).expected, fit.draws(8)["north"] / 365.25
    starts = pd.date_range(survey, "2023-12-31", freq="QS", inclusive="right")
    assert list(expected["here"].index) == list(starts)
    np.testing.assert_allclose(expected["here"], np.outer((starts - origin).days, rates), rtol=1e-9)
    np.testing.assert_allclose(expected["cases"], np.outer([90, 91, 92, 92], rates), rtol=1e-9)


def test_a_setting_that_went_by_observation_must_be_given_again():
    totals = COUNTS.sum(axis=1)
    fit = refitted(cm.Normal("everywhere", totals, sd=np.sqrt(totals)), cm.Poisson("cases", COUNTS))
    with pytest.warns(cm.FitWarning, match="'everywhere' has no forecast, because its sd went by observation"):
        assert list(fit.forecast(end="2024-01-28", draws=8).simulated) == ["cases"]
    given = fit.forecast(end="2024-01-28", draws=200, settings={"everywhere": {"sd": 50}})
    noise = given.simulated["everywhere"] - given.expected["everywhere"]
    assert np.std(noise.to_numpy()) == pytest.approx(50, rel=0.05)
    with pytest.raises(cm.InputError, match="Say which target"):
        given.score(COUNTS)


def test_a_walk_that_has_ended_and_an_unconverged_fit_are_told_of():
    walk = cm.RandomWalk("walk", [0, 7, 14])
    model = conjugate.MODEL.observe(seen=cm.flow("arrival") * cm.linear(walk.knots, np.exp(walk.levels)))
    priors = conjugate.PRIORS | walk.priors(sd=0.1)
    problem = cm.Problem(model, priors=priors, targets=[cm.Poisson("seen", COUNTS.sum(axis=1))])
    fit = dataclasses.replace(conjugate.fit(), problem=problem, fixed={"walk_steps": [0, 0], "walk_sd": 0.1})
    with pytest.warns(cm.FitWarning, match="stands still after its last knot"):
        fit.forecast(end=28, draws=8)
    with pytest.warns(cm.FitWarning, match="Not converged"):
        dataclasses.replace(conjugate.fit(), required_ess=10**6).forecast(end=28, draws=8)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda forecast: conjugate.fit().forecast(end="2024-01-10"), "No report would fall"),
        (lambda forecast: forecast.score(COUNTS), "none lies within the forecast"),
        (lambda forecast: forecast.score(COUNTS.to_timestamp()), "indexed by periods"),
        (lambda forecast: forecast.score(COUNTS["north"]), "kind.s. of strata"),
        (lambda forecast: forecast.score(COUNTS.rename(columns={"north": "west"})), "no forecast for 'west'"),
        (lambda forecast: forecast.totals("W").score(COUNTS.shift(14, freq="D")), "not among the forecast's times"),
        (lambda forecast: forecast.score({"case": COUNTS}), "Did you mean 'cases'"),
        (lambda forecast: forecast.totals("Y"), "no whole period"),
        (lambda forecast: forecast.totals("weekly"), "not a pandas period"),
    ],
)
def test_a_mistake_names_its_cause(forecast, mistake, message):
    with pytest.raises(cm.InputError, match=message):
        mistake(forecast)


def test_a_plot_has_the_quantiles_of_the_summary(forecast):
    vertices = np.concatenate(
        [path.vertices for band in forecast.plot().axes[0].collections for path in band.get_paths()]
    )
    assert set(forecast.summary().xs("north", level=-1)[["q2.5", "q97.5"]].to_numpy().ravel()) <= set(vertices[:, 1])
    assert (vertices[:, 1] % 1 == 0).all()


def test_a_plot_has_the_data_the_median_and_units_on_the_axes_given(forecast):
    figure, given = plt.subplots(2)
    later = pd.DataFrame({"south": [70], "north": [30]}, pd.period_range("2024-01-22", periods=1, freq="W"))
    assert forecast.totals("W").plot(later=later, ax=given) is figure
    lines = {line.get_label(): line.get_ydata() for line in given[0].get_lines()}
    np.testing.assert_array_equal(lines["observed"], [25, 33])
    np.testing.assert_array_equal(lines["observed later"], [np.nan, 30])
    assert [line.get_label() for line in given[0].lines if line.get_fillstyle() == "none"] == ["observed later"]
    assert lines["median of forecast"] == pytest.approx(conjugate.predictive(COUNTS["north"], days=7).median(), abs=1)
    assert (given[0].get_title("left"), given[0].get_ylabel()) == ("cases, north", "cases per week")
    plt.close(figure)


def test_a_survey_by_age_is_one_panel_of_prevalence_in_the_models_order():
    ages = [str(age) for age in range(0, 60, 5)]
    model = cm.Model([cm.Compartment("A", initial=1)]).stratify(cm.Stratification("age", dict.fromkeys(ages, 1 / 12)))
    model = model.observe(positive=cm.Parameter("x") * cm.compartment("A").by("age"))
    positive = pd.DataFrame({age: [int(age)] for age in sorted(ages)}, pd.Index([1], name="time"))
    problem = cm.Problem(
        model, priors={"x": dist.Uniform(0, 6)}, targets=[cm.Binomial("positive", positive, trials=200)]
    )
    figure = problem.prior_predictive(50).plot()
    (axes,) = figure.axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ages
    assert axes.get_lines()[-1].get_ydata() == pytest.approx(np.arange(0, 60, 5) / 200)
    assert axes.get_xlabel() == "age"
    plt.close(figure)


@pytest.mark.parametrize(
    ("index", "end", "reference", "horizons"),
    [
        (pd.period_range("2024-01", periods=1, freq="M"), "2024-03-31", "2024-02-01", [0, 1]),
        (pd.period_range("2024-01", periods=1, freq="M"), "2024-02-29", "2023-12-31", [2]),
        (pd.period_range("2024-01", periods=1, freq="M"), "2024-03-31", "2024-03-01", [-1, 0]),
        (pd.interval_range(0, 14, freq=7), 21, "2024-01-07", [2]),
        (pd.date_range("2024-01-06", periods=2, freq="7D"), "2024-01-20", "2024-01-18", [0]),
    ],
)
def test_the_period_that_holds_the_reference_date_has_horizon_0(index, end, reference, horizons):
    forecast = refitted(cm.Poisson("everywhere", pd.Series(10, index))).forecast(end=end, draws=8)
    assert forecast.to_hub(reference_date=reference)["horizon"].unique().tolist() == horizons


def test_a_target_without_the_locations_has_none():
    fit = refitted(cm.Poisson("everywhere", COUNTS.sum(axis=1)), cm.Poisson("cases", COUNTS))
    table = fit.forecast(end="2024-01-15", draws=8).to_hub(location="town")
    assert table["location"].isna().equals(table["target"] == "everywhere")


def test_another_model_gives_the_reports_under_a_policy(forecast):
    halved = conjugate.MODEL.intervene(cm.Intervention("halving", reduction=0.5, flows="arrival", start="2024-01-20"))
    under_policy = conjugate.fit().forecast(end="2024-01-31", draws=DRAWS, model=halved)
    ratio = under_policy.expected["cases"] / forecast.expected["cases"]
    np.testing.assert_allclose(ratio.loc[pd.Period("2024-01-19")], 1)
    np.testing.assert_allclose(ratio.loc[pd.Period("2024-01-20")], 0.5)
    with pytest.raises(cm.InputError, match="origin and unit of time"):
        conjugate.fit().forecast(end="2024-01-31", model=cm.library.sir())


def test_another_model_may_come_with_values_of_its_own():
    cut = cm.Intervention("cut", reduction=cm.Parameter("cut"), flows="arrival", start="2024-01-16")
    fit, model = conjugate.fit(), conjugate.MODEL.intervene(cut)
    last = fit.forecast(end="2024-01-17", draws=8, model=(model, {"cut": 0.8, "north": 5})).expected["cases"]
    np.testing.assert_allclose(last.xs("north", level="town").iloc[-1], 0.2 * 5)
    np.testing.assert_allclose(last.xs("south", level="town").iloc[-1], 0.2 * fit.draws(8)["south"])
    for own, fault in [({"cutt": 0.8}, "Did you mean 'cut'"), ({"cut": [0.1, 0.2]}, "same number"), (0.8, "a dict")]:
        with pytest.raises(cm.ModelError, match=fault):
            fit.forecast(end="2024-01-17", draws=8, model=(model, own))


def test_another_model_that_spells_a_fitted_parameter_differently_warns():
    rates = cm.per_stratum(town={"north": cm.Parameter("North", default=1), "south": cm.Parameter("south")})
    towns = cm.Model([cm.Compartment("here")], origin="2024-01-01").stratify(
        cm.Stratification("town", {"north": 0.5, "south": 0.5})
    )
    misspelt = towns.add(cm.Importation("arrival", "here", rates))
    with pytest.warns(cm.ModelWarning, match="does not use 'north', which was fitted"):
        conjugate.fit().forecast(end="2024-01-15", draws=8, model=misspelt.observe(cases=cm.flow("arrival").by("town")))


def test_another_model_must_have_the_compartments_of_the_run_that_the_fit_carried_on():
    def in_order(*names):
        compartments = [cm.Compartment(name, initial=1000 * (name == "A")) for name in names]
        return cm.Model(compartments, [cm.Transition("move", "A", "B", cm.Parameter("north") / 100)])

    earlier = in_order("A", "B").run({"north": 4}, end=1)
    options = {"priors": {"north": dist.Uniform(0, 9)}, "after": earlier, "solver": cm.RK4(1)}
    problem = cm.Problem(in_order("A", "B"), targets=[cm.Poisson("A", {2: 920, 3: 890})], **options)
    fit = dataclasses.replace(conjugate.fit(), problem=problem)
    same = fit.forecast(end=4, draws=8, model=in_order("A", "B")).expected["A"]
    np.testing.assert_allclose(same.loc[4], 1000 * np.exp(-0.04 - 0.03 * fit.draws(8)["north"]), rtol=1e-5)
    with pytest.raises(cm.ModelError, match="same compartments"):
        fit.forecast(end=4, draws=8, model=in_order("B", "A"))
