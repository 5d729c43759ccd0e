import numpy as np
import pytest
from matplotlib.figure import Figure
from numpyro.distributions import Beta, Dirichlet, Gamma, Uniform

import compartmental as cm

FIRST, TOTAL = np.array([0.313905, 0.442411, 0]), np.array([0.557589, 0.442411, 0.243684])
ANGLES = dict.fromkeys(["x1", "x2", "x3"], Uniform(-np.pi, np.pi))
DECAY = cm.Model(
    [cm.Compartment("A", initial=cm.Parameter("people")), cm.Compartment("B")],
    [cm.Transition("decay", "A", "B", cm.Parameter("rate"))],
)
PRIORS = {"people": Uniform(1, 3), "rate": Uniform(0.1, 0.5)}


def ishigami(x):
    return np.sin(x["x1"]) + 7 * np.sin(x["x2"]) ** 2 + 0.1 * x["x3"] ** 4 * np.sin(x["x1"])


def test_the_indices_of_the_ishigami_function_are_the_analytic_ones():
    found = cm.sobol_indices(ishigami, priors=ANGLES, samples=2**14)
    np.testing.assert_allclose(found.first_order, FIRST, atol=0.005)
    np.testing.assert_allclose(found.total, TOTAL, atol=0.005)
    assert found.variance == pytest.approx(13.844588, rel=0.005)
    assert found.runs == 5 * 2**14


def test_intervals_cover_the_truth_and_narrow_with_more_samples():
    tables = [cm.sobol_indices(ishigami, priors=ANGLES, samples=256, seed=seed).summary() for seed in range(12)]
    for kind, truth in (("first_order", FIRST), ("total", TOTAL)):
        assert np.mean([(each[f"{kind}_low"] < truth) & (truth < each[f"{kind}_high"]) for each in tables]) >= 0.95
    finer = cm.sobol_indices(ishigami, priors=ANGLES, samples=4096).summary()
    wide, narrow = ((each["total_high"] - each["total_low"]).mean() for each in (tables[0], finer))
    assert wide / narrow == pytest.approx(4, rel=0.25)


def test_a_model_has_the_indices_of_its_exact_solution_at_each_time():
    found = cm.sobol_indices(DECAY, "A", priors=PRIORS, end=10, every=5)
    t = np.array([5.0, 10.0])
    mean, square = ((np.exp(-0.1 * k * t) - np.exp(-0.5 * k * t)) / (0.4 * k * t) for k in (1, 2))
    variance = 13 / 3 * square - 4 * mean**2
    exact = np.array([mean**2 / 3, 4 * (square - mean**2)]) / variance
    np.testing.assert_allclose(found.first_order[:, 1:], exact, atol=0.01)
    np.testing.assert_allclose(found.total[:, 1:], 1 - exact[::-1], atol=0.01)
    assert found.total.sel(parameter="rate", time=0) == pytest.approx(0, abs=1e-12)
    assert [len(axes.lines) for axes in found.plot().axes] == [2, 2]


def test_indices_are_drawn_on_given_axes_with_their_level_of_confidence():
    found = cm.sobol_indices(DECAY, "A", priors=PRIORS, end=10, every=5, samples=64, level=0.8)
    first, total = given = Figure().subplots(2)
    assert found.plot(ax=given) is first.figure
    np.testing.assert_array_equal(total.lines[1].get_ydata(), found.total[1])
    assert (first.get_xlabel(), first.get_ylabel()) == ("time (days)", "share of variance")
    assert [text.get_text() for text in total.get_legend().texts][-2:] == ["estimate", "80% confidence"]


def test_a_reduced_output_is_drawn_as_bars():
    found = cm.sobol_indices(DECAY, "A", priors=PRIORS, reduce=lambda a: a.max("time"), end=10, every=5)
    (axes,) = found.plot().axes
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([0, 1, 0, 1], abs=0.01)
    assert [label.get_text() for label in axes.get_yticklabels()] == ["rate", "people"]


def test_array_elements_and_skewed_priors_share_a_sum_by_their_variances():
    priors = {"a": Gamma(np.array([1.0, 3.0]), 2.0), "b": Beta(2.0, 5.0), "scale": 4.0}
    found = cm.sobol_indices(lambda x: x["a"].sum(axis=1) + x["scale"] * x["b"], priors=priors, samples=2048)
    variances = np.array([1 / 4, 3 / 4, 16 * 10 / (49 * 8)])
    assert list(found.total["parameter"]) == ["a[0]", "a[1]", "b"]
    np.testing.assert_allclose(found.total, variances / variances.sum(), atol=0.01)


def test_an_output_that_never_varies_has_no_indices():
    found = cm.sobol_indices(lambda x: x["x1"] * 0 + 0.1, priors=ANGLES, samples=16)
    assert found.total.isnull().all()


def test_failed_runs_are_not_left_out():
    with pytest.raises(cm.SolveError, match="would bias"):
        cm.sobol_indices(DECAY, "A", priors={"people": 1, "rate": Uniform(0, 3)}, end=2, solver=cm.RK4(1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": 1000}, "power of 2"),
        ({"priors": {"rte": Uniform(0, 1)}}, "Did you mean 'rate'"),
        ({"priors": {"rate": Dirichlet(np.ones(2))}}, "independent"),
        ({"priors": {"rate": 1, "people": 1}}, "nothing varies"),
        ({"reduce": lambda a: a.max()}, "for each draw"),
        ({"stop": 3}, "No option 'stop'"),
    ],
)
def test_bad_requests_are_explained(changes, message):
    with pytest.raises(cm.InputError, match=message):
        cm.sobol_indices(DECAY, "A", **{"priors": PRIORS, "end": 10, "every": 5} | changes)


def test_an_expanded_prior_gives_an_input_for_each_element():
    found = cm.sobol_indices(lambda draws: draws["x"] @ [1, 2], priors={"x": Uniform(0, 1).expand([2])})
    np.testing.assert_allclose(found.total, [1 / 5, 4 / 5], atol=0.01)
