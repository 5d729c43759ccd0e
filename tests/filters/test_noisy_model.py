import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import compartmental as cm
from compartmental.filters import (
    ColouredNoise,
    Drift,
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    NoisyModel,
    ParticleFilter,
    PositiveNoise,
    WhiteNoise,
)

SIRD = cm.Model(
    [
        cm.Compartment("S", initial=0.99),
        cm.Compartment("I", initial=0.01, stages=2, infectiousness=1),
        cm.Compartment("R"),
        cm.Compartment("D", population="dead"),
    ],
    [
        cm.Infection("infection", "S", "I", cm.Parameter("beta", default=0.4)),
        cm.Transition("recovery", "I", "R", 0.18),
        cm.Transition("death", "I", "D", 0.02),
    ],
).observe(cases=cm.flow("infection"), so_far=cm.flow("infection").cumulative())
FLOWS = ["infection", "recovery", "death"]


def test_no_noise_gives_the_deterministic_run():
    lockdown = cm.Intervention("lockdown", start="2020-03-11", flows="infection", reduction=0.5)
    model = SIRD.stratify(cm.Stratification("age", {"young": 0.3, "old": 0.7}, adjust={"death": {"young": 0}}))
    model = model.intervene(lockdown).observe(alarm=cm.triggered(cm.compartment("I") > 0.03))
    noise = [
        WhiteNoise(FLOWS, sd=0),
        *(kind(FLOWS, sd=0, correlation_time=2) for kind in (ColouredNoise, PositiveNoise)),
    ]
    found = NoisyModel(model, noise=noise, start="2020-03-01", every=2).simulate(end="2020-03-31", draws=2)
    plain = model.run(start="2020-03-01", end="2020-03-31", every=2, solver=cm.RK4(0.5))
    for name in ("S", "I", "R", "D", "cases", "alarm"):
        np.testing.assert_allclose(found[name][1], plain[name], atol=1e-14)
    assert (found["S"]["time"] == plain["S"]["time"]).all()


def test_additive_noise_conserves_people_and_reports_what_was_clipped():
    noise = [WhiteNoise(FLOWS, sd=0.01), ColouredNoise(FLOWS, sd=0.01, correlation_time=2)]
    with pytest.warns(RuntimeWarning, match="Clipping at zero .* to D"):
        found = NoisyModel(SIRD, noise=noise, initial_sd={"I": 1}).simulate(end=50)
    np.testing.assert_allclose(sum(found[name] for name in "SIRD"), 1, atol=1e-12, rtol=0)
    assert min(found[name].min() for name in "SIRD") == 0
    assert found.clipped.sel(compartment="D").sum() > 0.01


def test_positive_noise_conserves_people_without_clipping_or_raising_the_dead():
    found = NoisyModel(SIRD, noise=[PositiveNoise(FLOWS, sd=0.5, correlation_time=2)]).simulate(end=50)
    np.testing.assert_allclose(sum(found[name] for name in "SIRD"), 1, atol=1e-12, rtol=0)
    np.testing.assert_allclose(found["cases"][:, 1:], -found["S"].diff("time"), atol=1e-14)
    assert found["D"].diff("time").min() > 0
    assert found.clipped.sum() == 0
    assert found.sd["I"].max() > 0.01


def test_each_kind_of_uncertainty_has_its_analytic_moments():
    names = ["white", "coloured", "positive", "drifting"]
    rates = [0, 0, 1, cm.Parameter("rate", default=1)]
    model = cm.Model(
        [cm.Compartment(name, initial=100) for name in (*names, "unsure")] + [cm.Compartment("rest", initial=1e9)],
        [cm.Importation(f"to_{name}", name, rate) for name, rate in zip(names, rates, strict=True)]
        + [cm.Transition("link", "unsure", "rest", 0)],
    ).observe(counted=cm.flow("to_white"))
    noise = [
        WhiteNoise("to_white", sd=cm.Parameter("sd")),
        ColouredNoise("to_coloured", sd=1, correlation_time=2),
        PositiveNoise("to_positive", sd=0.5, correlation_time=2),
    ]
    noisy = NoisyModel(model, noise=noise, drifts=[Drift("rate", sd=0.2, initial_sd=0.1)], initial_sd={"unsure": 0.3})
    found = noisy.simulate({"sd": 2}, end=5, draws=40_000)
    variances = {name: float(found.sd[name][-1] ** 2) for name in ("white", "coloured")}
    assert variances == pytest.approx({"white": 4 * 5, "coloured": 12.6567}, rel=0.02)
    assert found.mean["positive"][-1] - 100 == pytest.approx(5, rel=0.005)
    assert np.log(found["rate"][:, -1]).var() == pytest.approx(0.01 + 0.04 * 5, rel=0.02)
    assert np.log(found["unsure"][:, 0]).std() == pytest.approx(0.3, rel=0.02)
    np.testing.assert_allclose(found["counted"].sum("time"), found["white"][:, -1] - 100, atol=1e-10)


@pytest.fixture(scope="module")
def outbreak():
    """Transmission falls by 40% on day 15. Only deaths and recoveries are seen, with gaps."""
    falling = cm.Intervention("caution", start=15, flows="infection", reduction=0.4)
    truth = SIRD.intervene(falling).run(end=40, solver=cm.RK4(0.5))
    rng = np.random.default_rng(0)
    seen = {name: truth[name].to_series() + rng.normal(0, sd, 41) for name, sd in {"R": 0.003, "D": 0.001}.items()}
    targets = [cm.Normal("R", seen["R"].mask(rng.random(41) < 0.2), sd=0.003), cm.Normal("D", seen["D"][::7], sd=0.001)]
    drift = Drift("beta", sd=0.08, initial_sd=0.2)
    return truth, NoisyModel(SIRD, drifts=[drift], initial_sd={"I": 0.3}, solver=cm.RK4(1)), targets


def test_the_three_filters_recover_hidden_infections_and_transmission(outbreak):
    truth, noisy, targets = outbreak
    methods = [ExtendedKalmanFilter(noisy, targets), EnsembleKalmanFilter(noisy, targets, members=1000)]
    runs = [method.run() for method in (*methods, ParticleFilter(noisy, targets, particles=4000))]
    assert runs[0].log_likelihood == pytest.approx(runs[1].log_likelihood, abs=1.5)
    for found in runs:
        assert found.warnings == []
        assert (abs(found.mean["I"] - truth["I"]) < 2 * found.sd["I"]).mean() > 0.85
        assert found.mean["beta"][[14, 35]].to_numpy() == pytest.approx([0.4, 0.24], rel=0.15)
        np.testing.assert_allclose(sum(found[name] for name in "SIRD"), 1, atol=1e-9)
    figure = found.plot("R", "beta", forecast=found.forecast(50, draws=50))
    assert [len(axes.lines) for axes in figure.axes] == [3, 2]
    assert figure.axes[0].lines[0].get_xdata()[-1] == 50
    assert [axes.get_ylabel() for axes in figure.axes] == ["people", "beta"]
    other, own = Figure().subplots(2)
    assert found.plot("R", ax=own) is own.figure
    assert (len(other.lines), len(own.lines)) == (0, 2)
    assert [text.get_text() for text in own.get_legend().texts] == ["median", "95% interval", "observed"]
    found.forecast(50, draws=50).plot("R", ax=other)
    assert other.lines[0].get_xdata()[-1] == 50


def test_observations_by_stratum_inform_their_own_stratum():
    model = cm.Model([cm.Compartment("A", initial=200)], [cm.Importation("arrival", "A", 0)])
    noisy = NoisyModel(model.stratify(cm.Stratification("place", ["b", "c"])), noise=[WhiteNoise("arrival", sd=1)])
    seen = pd.DataFrame({"c": [104.0]}, index=[1])
    found = ExtendedKalmanFilter(noisy, [cm.Normal("A", seen, sd=1)]).run()
    np.testing.assert_allclose(found.mean["A"][-1], [100, 102])
    np.testing.assert_allclose(found.sd["A"][-1] ** 2, [1, 0.5])


def test_a_failed_run_raises_and_has_no_likelihood(outbreak):
    method = ExtendedKalmanFilter(*outbreak[1:])
    with pytest.raises(cm.ModelError, match=r"flow 'infection'.* not negative"):
        method.run({"beta": -1})
    assert np.isnan([method.log_likelihood({"beta": beta}) for beta in (-1.0, 100.0)]).all()
    with pytest.raises(cm.SolveError, match="by t = 1, a rate is too fast"):
        outbreak[1].simulate({"beta": 100}, end=3, draws=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"noise": [WhiteNoise("infectin", sd=1)]}, "Did you mean 'infection'"),
        (lambda: {"noise": WhiteNoise("infection", sd=1)}, "must be a list"),
        (lambda: {"noise": [WhiteNoise("infection", sd=-1)]}, "not negative"),
        (lambda: {"noise": [WhiteNoise("infection", sd=cm.compartment("I"))]}, "use PositiveNoise"),
        (lambda: {"noise": [WhiteNoise("infection", sd=cm.per_stratum(age={"a": 1}))]}, "no stratification 'age'"),
        (lambda: {"noise": [ColouredNoise("infection", sd=1, correlation_time=0)]}, "more than 0"),
        (lambda: {"drifts": [Drift("bet", sd=1)]}, "Did you mean 'beta'"),
        (lambda: {"initial_sd": {"E": 1}}, "no compartment 'E'"),
        (lambda: {"outputs": "so_far"}, "its own past"),
        (lambda: {"solver": cm.Adaptive()}, "fixed step"),
        (lambda: {"every": 0}, "positive number"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(cm.ModelError, match=message):
        NoisyModel(SIRD, **settings())


def test_row_numbers_and_outputs_with_a_past_are_refused():
    noisy = NoisyModel(SIRD, start="2024-01-01")
    with pytest.raises(cm.ModelError, match="numbered"):
        ExtendedKalmanFilter(noisy, [cm.Poisson("cases", pd.Series([20.0, 25, 31]))])
    with pytest.raises(cm.ModelError, match="its own past"):
        ExtendedKalmanFilter(noisy, [cm.Poisson("so_far", {"2024-01-03": 4})])


@pytest.mark.parametrize("unit", ["day", "month", "year"])
def test_a_filter_without_noise_has_the_likelihood_of_calendar_months(unit):
    day = 1 / {"day": 1, "month": 365.25 / 12, "year": 365.25}[unit]
    model = cm.Model([cm.Compartment("X")], [cm.Importation("arrival", "X", 2 / day)], time_unit=unit)
    noisy = NoisyModel(model.observe(cases=cm.flow("arrival")), start="2024-01-01", every=365.25 / 12 * day)
    cases = pd.Series([60, 55, 70], pd.date_range("2024-02-01", periods=3, freq="MS"))
    found = ParticleFilter(noisy, [cm.Poisson("cases", cases)], particles=50).run()
    assert found.warnings == []
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(cases, [62, 58, 62]).sum())
    later = found.forecast("2024-06-01", draws=2).mean["cases"].to_series()[1:]
    assert later.to_dict() == pytest.approx({pd.Timestamp("2024-05-01"): 60, pd.Timestamp("2024-06-01"): 62})


@pytest.mark.parametrize("start", [3.3, cm.Parameter("start", default=3.3)])
def test_a_pulse_between_steps_moves_its_exact_share(start):
    campaign = cm.Transition("campaign", "S", "V", cm.pulse(start, 0.1, np.log(2) / 0.1))
    model = cm.Model([cm.Compartment("S", initial=1000), cm.Compartment("V")], [campaign])
    left = NoisyModel(model, every=7).simulate(end=14, draws=2).mean["S"]
    np.testing.assert_allclose(left, [1000, 500, 500], rtol=3e-3)


def test_white_noise_has_its_variance_over_uneven_steps():
    model = cm.Model([cm.Compartment("X", initial=1e3)], [cm.Importation("arrival", "X", cm.pulse(1.1, 0.3, 10))])
    found = NoisyModel(model, noise=[WhiteNoise("arrival", sd=2)])
    filtered = ExtendedKalmanFilter(found, [cm.Normal("X", {3: 1003}, sd=1e9)]).run()
    np.testing.assert_allclose(filtered.sd["X"] ** 2, [0, 4, 8, 12], atol=1e-9)
    np.testing.assert_allclose(filtered.mean["X"], [1000, 1000, 1003, 1003])


def test_a_step_too_long_for_the_rates_or_the_noise_is_reported():
    with pytest.warns(cm.AccuracyWarning, match="too long: halving it"):
        NoisyModel(SIRD, every=4, solver=cm.RK4(4)).simulate({"beta": 0.7}, end=40, draws=2)
    with pytest.warns(cm.AccuracyWarning, match="longer than its correlation_time"):
        NoisyModel(SIRD, noise=[PositiveNoise("death", sd=0.1, correlation_time=0.1)]).simulate(end=3, draws=2)


def test_a_filter_doubts_weekly_counts_that_are_set_against_one_day():
    noisy = NoisyModel(SIRD.observe(new=cm.flow("infection")))
    weekly = cm.Normal("new", {7: 0.01, 14: 0.03, 21: 0.04}, sd=0.1)
    with pytest.warns(cm.FitWarning, match="7 output times apart.*give every=7"):
        ExtendedKalmanFilter(noisy, [weekly]).run()
