"""Observations that are totals over periods."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import compartmental as cm
from compartmental import filters

ORIGIN, PRIORS = pd.Timestamp("2020-01-01"), {"rate": dist.Uniform(0, 0.1)}
RAGGED = pd.to_datetime(["2020-01-03 06:00", "2020-01-20 00:00", "2020-01-21 00:00", "2020-03-09 12:00"])
INDICES = {
    "days": (pd.period_range("2020-01-01", periods=3, freq="D"), [0, 1, 2, 3]),
    "weeks": (pd.period_range("2020-01-06", periods=3, freq="W"), [5, 12, 19, 26]),
    "months": (pd.period_range("2020-01", periods=3, freq="M"), [0, 31, 60, 91]),
    "ragged": (pd.IntervalIndex.from_breaks(RAGGED), [2.25, 19, 20, 68.5]),
    "first and last days": (
        pd.IntervalIndex.from_arrays(
            ORIGIN + pd.to_timedelta([0, 7, 9], "D"), ORIGIN + pd.to_timedelta([6, 8, 9], "D"), "both"
        ),
        [0, 7, 9, 10],
    ),
}


def decay(unit="day"):
    flows = [cm.Death("exit", "A", cm.Parameter("rate") / cm.days(1))]
    return cm.Model([cm.Compartment("A", initial=1e4)], flows, time_unit=unit, origin=ORIGIN).observe(
        left=cm.flow("exit")
    )


def log_likelihood(counts, days, rate):
    return stats.poisson.logpmf(counts, -1e4 * np.diff(np.exp(-rate * np.array(days)))).sum()


@pytest.mark.parametrize(
    ("kind", "unit"), [*((kind, "day") for kind in INDICES), ("months", "week"), ("weeks", "year")]
)
def test_an_observation_is_compared_with_the_total_over_its_period(kind, unit):
    (index, days), counts = INDICES[kind], [300, 200, 100]
    problem = cm.Problem(
        decay(unit), priors=PRIORS, targets=[cm.Poisson("left", pd.Series(counts, index))], solver=cm.Adaptive()
    )
    assert problem.log_terms({"rate": 0.02})["left"] == pytest.approx(log_likelihood(counts, days, 0.02), rel=1e-6)


def test_periods_may_overlap_go_by_strata_and_stand_beside_moments():
    model = (
        decay()
        .stratify(cm.Stratification("age", {"young": 0.25, "old": 0.75}))
        .observe(by_age=cm.flow("exit").by("age"), all=cm.compartment("A"))
    )
    table = pd.DataFrame({"old": [900, np.nan], "young": [300, 500]}, pd.IntervalIndex.from_tuples([(0, 6.5), (2, 13)]))
    targets = [cm.Poisson("by_age", table), cm.Normal("all", {"2020-01-11": 8000.0}, sd=100)]
    problem = cm.Problem(model, priors=PRIORS, targets=targets, end=13)

    def exact(rate):
        first, second = (1e4 * (np.exp(-rate * a) - np.exp(-rate * b)) for a, b in [(0, 6.5), (2, 13)])
        counts = stats.poisson.logpmf([900, 300, 500], [0.75 * first, 0.25 * first, 0.25 * second]).sum()
        return counts + stats.norm.logpdf(8000, 1e4 * np.exp(-10 * rate), 100)

    slope = jax.grad(lambda rate: problem.log_posterior({"rate": rate}))(0.02)
    assert slope == pytest.approx((exact(0.020001) - exact(0.019999)) / 2e-6, rel=1e-4)
    check = problem.prior_predictive(20)
    assert check.expected["by_age"].index.equals(targets[0].observed.index)
    assert len(check.plot().axes) == 3


def test_monthly_counts_are_fitted_and_checkpointed(tmp_path):
    index, days = INDICES["months"]
    counts = pd.Series(-1e4 * np.diff(np.exp(-0.02 * np.array(days))), index)
    fit = cm.calibrate(
        decay(), priors=PRIORS, targets=[cm.Poisson("left", counts)], quick=True, progress=False, checkpoint=tmp_path
    )
    assert fit.posterior["rate"].mean() == pytest.approx(0.02, rel=0.01)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("output", "index", "options", "message"),
    [
        ("A", INDICES["days"][0], {}, "not a count that adds up"),
        ("week", INDICES["weeks"][0], {}, "not a count that adds up"),
        ("left", INDICES["months"][0], {"every": 7}, r"2020-02-01\) is not an output time"),
        ("left", pd.period_range("2019-12", periods=3, freq="M"), {}, r"2019-12-01\) is not an output time"),
    ],
)
def test_periods_that_the_run_cannot_total_are_refused(output, index, options, message):
    model = decay().observe(week=cm.flow("exit").rolling_sum(7))
    with pytest.raises(cm.ModelError, match=message):
        cm.Problem(model, priors=PRIORS, targets=[cm.Poisson(output, pd.Series([1, 2, 3], index))], **options)


def test_a_filter_totals_each_period_and_follows_events_and_rules():
    """With no noise to speak of, its likelihood is that of the plain run."""
    rule = cm.triggered(cm.compartment("A") < 8000, until=cm.compartment("A") > 9000, repeat=True)
    model = decay().add(cm.Event("arrival", None, "A", number=4000, at="2020-01-17"))
    model = model.intervene(cm.Intervention("slower", reduction=0.5, flows="exit", when=rule))
    switch = np.log(1e4 / 8000) / 0.02
    before = 8000 * np.exp(-0.01 * (16 - switch))
    later = (before + 4000) * np.exp(-0.02 * np.array([3, 10]))
    middle = 8000 * np.exp(-0.01 * (12 - switch))
    expected = [1e4 * np.exp(-0.1) - middle, middle + 4000 - later[0], later[0] - later[1]]
    target = cm.Normal("left", pd.Series([1100.0, 1000, 1400], INDICES["weeks"][0]), sd=50)
    noisy = filters.NoisyModel(model, noise=[filters.PositiveNoise("exit", sd=1e-9, correlation_time=5)])
    exact = stats.norm.logpdf(target.observed, expected, 50).sum()
    assert filters.ParticleFilter(noisy, [target], particles=4).log_likelihood({"rate": 0.02}) == pytest.approx(
        exact, rel=1e-6
    )
    filtered = filters.ExtendedKalmanFilter(noisy, [target]).run({"rate": 0.02})
    assert filtered.log_likelihood == pytest.approx(exact, rel=1e-6)
    assert filtered.forecast("2020-01-30", draws=3).mean["A"][-1] == pytest.approx(later[1] * np.exp(-0.06), rel=1e-5)


def test_a_reader_gives_periods(tmp_path):
    file = tmp_path / "cases.csv"
    file.write_text("from,date,cases\n2020-03-09,2020-04-05,7\n2020-03-02,2020-03-08,5\n")

    def first(**options):
        series = cm.tables.read_series(file, "cases", **options)
        assert series.tolist() == [5, 7]
        return series.index[0]

    def days(start, end):
        return pd.Interval(pd.Timestamp(start), pd.Timestamp(end), "left")

    assert first(period="day") == pd.Period("2020-03-08")
    assert first(period="month") == pd.Period("2020-03")
    assert first(period="week ending") == first(date_column=("from", "date")) == days("2020-03-02", "2020-03-09")
    assert first(period="week starting") == days("2020-03-08", "2020-03-15")
    with pytest.raises(cm.InputError, match=r"(?s)2020-04-05.*count the same days twice"):
        first(period="year")
    with pytest.raises(cm.InputError, match="week ending"):
        first(period="week")


def test_annual_counts_go_by_intervals_and_plain_years_warn():
    rate = cm.Parameter("rate") * cm.piecewise([2011], [1, 2])
    model = cm.Model([cm.Compartment("A")], [cm.Importation("arrival", "A", rate)], time_unit="year")
    model, years = model.observe(cases=cm.flow("arrival")), pd.RangeIndex(2010, 2013)

    def best(index):
        target = cm.Poisson("cases", pd.Series([100, 200, 200], index))
        return cm.maximise(model, priors={"rate": dist.Uniform(10, 500)}, targets=[target], start=2009, searches=2)

    by_intervals = best(pd.IntervalIndex.from_arrays(years, years + 1))
    assert by_intervals.parameters["rate"] == pytest.approx(100, rel=1e-4)
    assert not by_intervals.warnings
    with pytest.warns(cm.FitWarning) as caught:
        best(years)
    assert any("interval_range(2010, 2013)" in str(each.message) for each in caught)


def test_years_in_a_model_in_days_warn_and_the_remedy_gives_the_daily_rate(tmp_path):
    (tmp_path / "t.csv").write_text("year,cases\n2010,730\n2011,730\n2012,732\n")
    counts = cm.tables.read_series(tmp_path / "t.csv", "cases", date_column="year", period="year")
    model = cm.Model([cm.Compartment("A")], [cm.Importation("in", "A", cm.Parameter("rate"))], origin="2010-01-01")
    model = model.observe(cases=cm.flow("in"))

    def best(observed):
        targets = [cm.Poisson("cases", observed)]
        return cm.maximise(model, priors={"rate": dist.Uniform(1, 1000)}, targets=targets, searches=2)

    with pytest.warns(cm.FitWarning, match="2010 is taken as day 2010"):
        best(counts)
    by_periods = best(counts.rename(lambda year: pd.Period(str(year.left))))
    assert by_periods.parameters["rate"] == pytest.approx(2, rel=1e-4)
    assert not by_periods.warnings


@pytest.mark.parametrize(
    ("output", "index", "is_doubted"),
    [
        ("left", pd.interval_range(2010, 2012), True),
        ("A", pd.Index([2010, 2011]), True),
        ("left", pd.interval_range(2010, 2012, name="day"), False),
        ("A", pd.Index([1825, 2190]), False),
        ("left", pd.interval_range(10, 12), False),
    ],
)
def test_only_times_that_look_like_years_are_doubted(output, index, is_doubted):
    noisy = filters.NoisyModel(decay(), noise=[filters.PositiveNoise("exit", sd=0.1, correlation_time=5)])
    doubts = filters.ParticleFilter(noisy, [cm.Poisson(output, pd.Series(1, index))], particles=4)._table.doubts
    assert any("look like calendar years" in doubt for doubt in doubts) == is_doubted


def test_row_numbers_do_not_pass_for_times_in_a_model_with_dates():
    def doubts(model, output, observed):
        noisy = filters.NoisyModel(model, noise=[filters.PositiveNoise("exit", sd=0.1, correlation_time=5)])
        found = filters.ParticleFilter(noisy, [cm.Poisson(output, observed)], particles=4)._table.doubts
        return [doubt for doubt in found if "as rows are" in doubt]

    with pytest.raises(cm.ModelError, match="as rows are"):
        doubts(decay(), "A", pd.Series([9, 8, 7, 6]))
    gapped, by_age = pd.Series([9, None, 7, 6]), decay().stratify(cm.Stratification("age", {"young": 0.5, "old": 0.5}))
    assert doubts(decay(), "A", gapped)
    assert doubts(by_age, "A", pd.DataFrame({"young": [9, 8], "old": [9, 7]}))
    assert not doubts(decay(), "A", gapped.rename_axis("time"))
