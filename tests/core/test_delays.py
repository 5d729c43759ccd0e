"""Delays and stays are the same whatever the output times. Weights by lag still count those."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import compartmental as cm
from tests.core.small import assert_near, decay

pytestmark = pytest.mark.filterwarnings("error::compartmental.ModelWarning", "error::compartmental.AccuracyWarning")

LEAVING = cm.flow("leaving")
GAMMA, GAMMA_TRUTH = cm.Gamma(shape=3, mean=cm.days(5)), stats.gamma(3, scale=5 / 3)
DELAYS = {
    "gamma": (GAMMA, GAMMA_TRUTH),
    "mostly brief": (cm.Gamma(shape=0.5, mean=5), stats.gamma(0.5, scale=10)),
    "hours": (cm.Gamma(shape=2, mean=0.1), stats.gamma(2, scale=0.05)),
    "log-normal": (cm.LogNormal(mean=5, sd=3), stats.lognorm(np.log(1.36) ** 0.5, scale=5 / 1.36**0.5)),
    "parameter": (cm.Gamma(shape=3, mean=cm.Parameter("mean", default=5)), GAMMA_TRUTH),
    "numpyro's Weibull": (dist.Weibull(5.0, 0.7), stats.weibull_min(0.7, scale=5)),
    "numpyro's uniform": (dist.Uniform(2.3, 6.1), stats.uniform(2.3, 3.8)),
    "fixed": (cm.FixedDelay(5.3), stats.uniform(5.3, 1e-12)),
}


def with_delays(delay, **options):
    """100 people leave A at 0.1 a day."""
    return decay(0.1 / cm.days(1), **options).observe(
        reported=LEAVING.delayed(delay).cumulative(),
        beds=LEAVING.occupancy(delay),
        earlier=cm.compartment("A").delayed(delay),
    )


def by_quadrature(distribution, days):
    """The integral is over the quantiles of the delay, which needs no density."""
    shares, weights = special.roots_legendre(400)
    done = distribution.cdf(days)
    delays = distribution.ppf(done[:, None] * (shares + 1) / 2)
    earlier = done * (100 * np.exp(-0.1 * (days[:, None] - delays)) @ weights) / 2
    reported = 100 * done - earlier
    return {"reported": reported, "beds": 100 * -np.expm1(-0.1 * days) - reported, "earlier": earlier}


def assert_delayed(result, distribution, days, tolerance=2e-4):
    for name, expected in by_quadrature(distribution, np.asarray(days, dtype=float)).items():
        assert_near(result[name], expected, tolerance)


@pytest.mark.parametrize("every", [0.2, 1, 7, 28])
@pytest.mark.parametrize("name", DELAYS)
def test_a_delay_of_a_flow_or_a_level_and_a_stay_are_right_for_any_output_times(name, every):
    delay, distribution = DELAYS[name]
    result = with_delays(delay).run(end=28, every=every)
    assert_delayed(result, distribution, result.times)


def test_a_named_step_saves_between_weekly_outputs_too():
    assert_delayed(with_delays(GAMMA).run(end=28, every=7, solver=cm.RK4(0.1)), GAMMA_TRUTH, [0, 7, 14, 21, 28])


def test_delays_are_right_over_months_of_unlike_length():
    dates = pd.date_range("2021-01-01", "2021-04-01", freq="MS")
    result = with_delays(GAMMA, time_unit="month").run(start=dates[0], end=dates[-1])
    assert_delayed(result, GAMMA_TRUTH, (dates - dates[0]).days)


@pytest.mark.parametrize(
    ("step", "period"),
    [(1, {"start": "2021-01-01", "end": "2021-03-01", "every": 365.25 / 12}), (0.1, {"times": [0, 3, 10, 31]})],
    ids=["months", "listed times"],
)
def test_a_delay_leaves_a_difference_equation_its_own_steps(step, period):
    result = with_delays(GAMMA).run(solver=cm.Euler(step), **period)
    np.testing.assert_allclose(result["A"], 100 * (1 - 0.1 * step) ** (result.times / step), rtol=1e-9)


def test_a_delay_leaves_a_model_in_discrete_time_its_own_steps():
    """Nobody passes through two stages in one step."""
    model = decay(50, stages=40).observe(reported=LEAVING.delayed(GAMMA))
    period = {"start": "2021-01-01", "end": "2021-03-01", "every": 365.25 / 12}
    result = cm.run_stochastic(model, solver=cm.EulerMultinomial(1), draws=1, **period)
    assert result["B"].values.tolist() == [[0, 0, 100]]


def test_a_run_continues_its_delays_and_stays_at_other_output_times():
    model = decay(0.1).observe(reported=LEAVING.delayed(GAMMA), beds=LEAVING.occupancy(GAMMA))
    later = model.run(after=model.run(end=7, every=7), end=16, every=3)
    expected = by_quadrature(GAMMA_TRUTH, later.times)
    assert_near(later["beds"], expected["beds"], 2e-4)
    assert_near(later["reported"][1:], np.diff(expected["reported"]), 2e-4)


def test_weights_by_lag_count_output_times_even_beside_a_delay():
    model = decay(0.1).observe(
        lagged=LEAVING.delayed([0.25, 0.75]),
        staying=LEAVING.occupancy([1, 0.5]),
        both=LEAVING.delayed(GAMMA).delayed([0, 1]),
    )
    result = model.run(end=28, every=7)
    left = np.diff(-100 * np.exp(-0.1 * result.times), prepend=-100)
    assert_near(result["lagged"], np.convolve(left, [0.25, 0.75])[:5])
    assert_near(result["staying"], np.convolve(left, [1, 0.5])[:5])
    assert_near(result["both"][2:], np.diff(by_quadrature(GAMMA_TRUTH, result.times)["reported"])[:-1], 2e-4)


def test_an_undefined_weight_does_not_cut_a_delay_short():
    with pytest.raises(cm.ModelError, match="the weight at lag 1 is missing"):
        LEAVING.delayed([0.5, np.nan, 0.2])
    weights = np.sqrt(cm.Parameter("squares", shape=3))
    result = decay(0.1).observe(lagged=LEAVING.delayed(weights)).run({"squares": [0.25, -1, 0.04]}, end=4)
    assert np.isnan(result["lagged"][2:]).all()


def test_weights_by_lag_cannot_continue_at_other_output_times():
    model = decay(0.1).observe(lagged=LEAVING.delayed([0.25, 0.75]))
    with pytest.raises(cm.ModelError, match=r"'lagged' depends on its own past.*same interval"):
        model.run(after=model.run(end=14, every=7), end=20)


@pytest.mark.parametrize(
    ("output", "category", "message"),
    [
        (LEAVING.rolling_mean(2).delayed(GAMMA), cm.AccuracyWarning, "worked out in steps of 7 days"),
        (LEAVING.rate().cumulative(), cm.ModelWarning, "changes with `every`"),
    ],
    ids=["a delayed window", "a sum of rates"],
)
def test_an_output_that_does_depend_on_the_output_times_is_warned_of(output, category, message):
    with pytest.warns(category, match=message):
        decay(0.1).observe(output=output).run(end=28, every=7)


def test_a_step_that_is_long_for_a_delay_and_a_count_scaled_by_time_are_warned_of():
    leaving, reported = cm.flow("leaving"), cm.linear([0, 28], [0, 1])
    model = decay(0.1).observe(late=leaving.delayed(cm.Gamma(shape=4, mean=5)), scaled=reported * leaving)
    with pytest.warns(cm.AccuracyWarning, match="'late': its delay or stay is worked out in the long steps"):
        model.run(end=28, every=7, outputs="late", solver=cm.RK4(7))
    with pytest.warns(cm.ModelWarning, match="'scaled' scales a whole interval's count"):
        model.run(end=28, every=7, outputs="scaled")


def test_a_discrete_delay_is_a_mixture_of_fixed_ones():
    chances = stats.binom.pmf(range(5), 4, 0.4)
    mixed = chances[0] * LEAVING + sum(chances[days] * LEAVING.delayed(cm.FixedDelay(days)) for days in range(1, 5))
    result = decay(0.1).observe(own=LEAVING.delayed(dist.Binomial(4, 0.4)), mixed=mixed).run(end=14)
    assert_near(result["own"], result["mixed"], 1e-10)


def test_a_distribution_with_parameters_has_the_values_and_gradients_of_the_closed_form():
    own = LEAVING.delayed(lambda shape, mean: dist.Gamma(shape, shape / mean))
    closed = LEAVING.delayed(cm.Gamma(shape=cm.Parameter("shape"), mean=cm.Parameter("mean")))
    simulator = decay(0.1).observe(own=own, closed=closed).compile(end=10, solver=cm.RK4(0.25))

    def on_day_4(values):
        outputs = simulator.solve(values).outputs
        return outputs["own"][4], outputs["closed"][4]

    values = {"shape": 0.6, "mean": 5.0}
    found, expected = on_day_4(values)
    slopes, expected_slopes = jax.jit(jax.jacrev(on_day_4))(values)
    assert found == pytest.approx(expected, rel=1e-7)
    assert jax.tree.map(float, slopes) == pytest.approx(jax.tree.map(float, expected_slopes), rel=1e-6)
    with pytest.raises(cm.ModelError, match="undefined for these values of shape, mean"):
        decay(0.1).observe(own=own).run({"shape": 2, "mean": -5}, end=10)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (dist.Normal(5, 2), "cannot be negative"),
        (dist.Gamma(np.ones(2), 1.0), "one length of time"),
        (lambda mean: mean, "must return a numpyro distribution"),
        (dist.FoldedDistribution(dist.Normal(5, 2)), "distribution function"),
    ],
)
def test_a_distribution_that_is_no_delay_is_refused(delay, message):
    with pytest.raises(cm.ModelError, match=message):
        LEAVING.delayed(delay)


def test_a_tail_that_overflows_leaves_the_gradient_finite():
    model = decay(0.1).observe(late=LEAVING.delayed(lambda pace: dist.Gompertz(0.1, pace)))
    simulator = model.compile(end=1000, outputs="late", solver=cm.RK4(1))
    on_day_4 = jax.jit(jax.value_and_grad(lambda pace: simulator.solve({"pace": pace}).outputs["late"][4]))
    assert on_day_4(0.8)[1] == pytest.approx(float(on_day_4(0.8001)[0] - on_day_4(0.7999)[0]) / 0.0002, rel=1e-5)


def test_a_delay_that_must_shorten_the_steps_of_a_difference_equation_says_so():
    model = decay(0.01, origin="2021-01-01").observe(reported=LEAVING.delayed(cm.Gamma(shape=3, mean=100)))
    with pytest.warns(cm.ModelWarning, match="shortens the steps of Euler"):
        model.run(end="2022-01-01", every=cm.years(1 / 12), solver=cm.Euler(4))
