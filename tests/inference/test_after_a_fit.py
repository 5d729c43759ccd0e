"""Derived quantities, plots, and what ArviZ makes of a saved fit."""

import dataclasses

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import compartmental as cm
from tests.inference import conjugate
from tests.inference.conjugate import COUNTS, RATE, SHAPE

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")

SHARE = cm.Parameter("north") / (cm.Parameter("north") + cm.Parameter("south"))


@pytest.fixture(scope="module")
def fit():
    return conjugate.fit().derive(share=SHARE)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    return path


def test_a_derived_share_of_two_gammas_is_a_beta(fit):
    row, exact = fit.summary().loc["share"], stats.beta(*(SHAPE + COUNTS.sum()))
    for name, level in {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}.items():
        assert abs(row[name] - exact.ppf(level)) < 4 * row[f"{name}_error"] < 0.01
    draws = fit.draws()
    others = fit.derive(own=lambda north, south: north / (north + south), listed=draws["north"] / sum(draws.values()))
    np.testing.assert_allclose(others.summary().loc[["own", "listed"]], [row, row])
    assert list(draws) == ["north", "south"]


def test_a_constant_does_not_spoil_the_verdict(fit):
    constant = fit.derive(one=0 * SHARE + 1)
    assert constant.converged and constant.summary().loc["one", "q50"] == 1


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        ({"north": SHARE}, "has a parameter of that name"),
        ({"x": cm.Parameter("nort")}, "Did you mean 'north'"),
        ({"x": lambda draws: 1}, "no parameter 'draws'"),
        ({"x": cm.time * SHARE}, "only parameters"),
        ({"a/b": SHARE}, "cannot hold that name"),
        ({"x": np.ones(7)}, "a value for each"),
        ({"x": np.log(-SHARE)}, "undefined"),
    ],
)
def test_a_quantity_that_cannot_be_derived_is_refused(fit, quantities, message):
    with pytest.raises(cm.InputError, match=message):
        fit.derive(**quantities)


def test_loo_matches_leaving_each_out_exactly(saved):
    exact = [
        conjugate.predictive(COUNTS[town].drop(day)).logpmf(COUNTS.loc[day, town])
        for day in COUNTS.index
        for town in COUNTS
    ]
    found = arviz.loo(arviz.from_netcdf(saved), pointwise=True)
    assert np.asarray(found["loo_i" if "loo_i" in dir(found) else "elpd_i"]) == pytest.approx(exact, abs=0.03)


def test_the_file_holds_the_data_and_draws_of_it_and_comes_back_whole(fit, saved, tmp_path):
    opened = arviz.from_netcdf(saved)
    np.testing.assert_array_equal(opened.observed_data["cases"], COUNTS.to_numpy().ravel())
    simulated = opened.posterior_predictive["cases"]
    south, exact = simulated.where(simulated["cases_town"] == "south"), conjugate.predictive(COUNTS["south"])
    assert (float(south.mean()), float(south.std())) == pytest.approx((exact.mean(), exact.std()), rel=0.02)
    loaded = cm.Fit.load(saved)
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    assert loaded.summary().equals(fit.summary())
    loaded.save(tmp_path / "again.nc")
    for group in ("log_likelihood", "observed_data", "posterior_predictive"):
        xr.testing.assert_equal(arviz.from_netcdf(tmp_path / "again.nc")[group], opened[group])


def test_several_targets_are_compared_together_or_apart(fit, tmp_path):
    towns = [
        cm.Poisson("cases", COUNTS[[town]], name=f"in/{town}", weight=weight)
        for town, weight in zip(COUNTS, (1, 2), strict=True)
    ]
    summed = cm.CustomTarget("cases", COUNTS, log_density=lambda *_: 0.0)
    dataclasses.replace(fit, problem=conjugate.problem(*towns, summed)).save(tmp_path / "fit.nc")
    assert arviz.loo(arviz.from_netcdf(tmp_path / "fit.nc")).n_data_points == 28
    south = cm.Fit.load(tmp_path / "fit.nc").to_arviz("in/south").log_likelihood["in_south"]
    exact = stats.poisson.logpmf(COUNTS["south"].to_numpy(), fit.posterior["south"].to_numpy()[..., None])
    np.testing.assert_allclose(south, 2 * exact, rtol=1e-9)


def test_a_trace_shows_each_chain_on_the_axes_given(fit):
    figure, axes = plt.subplots()
    assert fit.plot("share", ax=axes) is figure
    np.testing.assert_array_equal([line.get_ydata() for line in axes.get_lines()], fit.derived["share"])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("draw", "share")
    with pytest.raises(cm.InputError, match="Did you mean 'pairs'"):
        fit.plot(kind="pair")
    with pytest.raises(cm.InputError, match="Did you mean 'north'"):
        fit.plot("nort")
    plt.close(figure)


def test_pairs_put_each_parameter_on_its_own_axis(fit):
    figure = fit.plot("north", "south", kind="pairs")
    corner = figure.axes[2]
    across, up = corner.get_lines()[0].get_data()
    assert (corner.get_xlabel(), corner.get_ylabel()) == ("north", "south")
    assert [across.mean(), up.mean()] == pytest.approx((SHAPE + COUNTS.sum()) / (RATE + 14), rel=0.02)
    plt.close(figure)


def test_prior_and_posterior_are_drawn_as_their_densities(fit):
    figure = fit.plot("north", kind="priors")
    exact = [stats.gamma(SHAPE, scale=1 / RATE), stats.gamma(SHAPE + COUNTS["north"].sum(), scale=1 / (RATE + 14))]
    for patch, truth in zip(figure.axes[0].patches, exact, strict=True):
        heights, edges, _ = patch.get_data()
        assert np.cumsum(heights * np.diff(edges)) == pytest.approx(
            truth.cdf(edges[1:]) - truth.cdf(edges[0]), abs=0.03
        )
    plt.close(figure)


def test_a_notebook_shows_the_verdict_the_warnings_and_the_table(fit):
    page = dataclasses.replace(fit, model_warnings=("a < b",))._repr_html_()
    assert all(text in page for text in ("It has converged", "<li>a &lt; b</li>", "<th>share</th>"))


def test_a_fit_that_was_saved_without_its_start_takes_that_of_its_problem(fit, tmp_path):
    """As one of format 1 is, if it is loaded alone and saved again."""
    dataclasses.replace(fit, run_options=None).save(tmp_path / "again.nc", observations=False)
    assert cm.Fit.load(tmp_path / "again.nc", problem=fit.problem).run_options["start"] == "2024-01-01"


def test_a_problem_that_starts_elsewhere_is_refused(saved):
    with pytest.raises(cm.InputError, match="was fitted with start='2024-01-01'"):
        cm.Fit.load(saved, problem=conjugate.problem(start="2023-12-25"))
