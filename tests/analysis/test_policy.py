import itertools

import numpy as np
import pytest

import compartmental as cm
from tests.core.small import sir
from tests.inference import conjugate

DRAWS = {"beta": np.linspace(0.25, 0.4, 8)}
RUN = {"end": 150, "solver": cm.RK4(1)}


def infected(run):
    return run["cases"].sum("time")


def mean_on_grid(model, grid, outcome):
    """Plain runs of every draw, with no gradient."""
    count = len(next(iter(grid.values())))
    values = {name: np.repeat(each, 8, axis=0) for name, each in grid.items()} | {"beta": np.tile(DRAWS["beta"], count)}
    return outcome(model.run_many(values, **RUN).to_xarray()).to_numpy().reshape(count, 8).mean(axis=1)


@pytest.fixture(scope="module")
def campaign():
    """Children have more contacts, and their doses cost more."""
    shares = cm.Parameter("shares", shape=2)
    by_age = cm.Stratification("age", {"child": 0.3, "adult": 0.7}, mixing=cm.Mixing([[1.1, 0.35], [0.15, 0.7]]))
    event = cm.Event("doses", "S", "R", share=cm.per_stratum(age={"child": shares[0], "adult": shares[1]}), at=2)
    return (
        sir(cm.Parameter("beta"))
        .stratify(by_age)
        .add(event)
        .observe(cases=cm.flow("infection"), doses=cm.flow("doses"))
    )


def test_doses_are_shared_out_as_a_grid_search_shares_them(campaign):
    prices, budget = np.array([450, 700]), 500
    cost = prices @ cm.Parameter("shares", shape=2)
    _, best = cm.optimise(
        campaign, DRAWS, policy={"shares": (0, 1)}, minimise=infected, cost=cost, budget=budget, **RUN
    )
    children = np.linspace(0, 1, 201)
    grid = np.column_stack([children, (budget - prices[0] * children) / prices[1]])
    means = mean_on_grid(campaign, {"shares": grid}, infected)
    assert 0 < means.argmin() < 200
    assert best["shares"] == pytest.approx(grid[means.argmin()], abs=0.005)
    assert mean_on_grid(campaign, {"shares": best["shares"][None]}, infected) <= means.min() * (1 + 1e-8)


def test_a_cost_may_come_from_the_run(campaign):
    def doses(run):
        return run["doses"].sum("time")

    _, best = cm.optimise(
        campaign, DRAWS, policy={"shares": (0, [0.5, 1])}, minimise=infected, cost=doses, budget=300, **RUN
    )
    grid = {"shares": np.array(list(itertools.product(np.linspace(0, 0.5, 11), np.linspace(0, 0.5, 21))))}
    affordable = mean_on_grid(campaign, grid, doses) <= 300
    chosen = {"shares": best["shares"][None]}
    assert mean_on_grid(campaign, chosen, doses) == pytest.approx(300, rel=1e-6)
    assert mean_on_grid(campaign, chosen, infected) <= mean_on_grid(campaign, grid, infected)[affordable].min()


def test_the_timing_that_lowers_the_peak_most_is_the_grids():
    def peak(run):
        return run["I"].max("time")

    start = cm.Parameter("start")
    model = sir(cm.Parameter("beta")).intervene(
        cm.Intervention("closure", reduction=0.7, flows="infection", start=start, end=start + 20)
    )
    _, best = cm.optimise(model, DRAWS, policy={"start": (0, 120)}, minimise=peak, **RUN)
    starts = np.linspace(0, 120, 481)
    means = mean_on_grid(model, {"start": starts}, peak)
    assert best["start"] == pytest.approx(starts[means.argmin()], abs=0.25)


def test_compare_takes_what_was_chosen_over_a_fits_draws():
    """The square of a miss is least at the mean."""
    fit, model = (
        conjugate.fit(),
        conjugate.MODEL.observe(miss=(cm.flow("arrival") - cm.Parameter("beds", default=0)) ** 2),
    )
    outcomes = {"miss": lambda run: run["miss"].isel(time=-1)}
    scenario = cm.optimise(model, fit, policy={"beds": (0, 50)}, minimise=outcomes["miss"], draws=40)
    arrivals = sum(fit.draws(40).values())
    assert scenario[1]["beds"] == pytest.approx(arrivals.mean(), rel=1e-5)
    comparison = cm.compare({"none": model, "best": scenario}, fit, outcomes=outcomes, baseline="none", draws=40)
    assert comparison.outcomes["miss"].sel(scenario="best").mean() == pytest.approx(arrivals.var(), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy": {"share": (0, 1)}}, "Did you mean 'shares'"),
        ({"policy": {"shares": (1, 0)}}, "the lower first"),
        ({"policy": {"shares": 1}}, "needs bounds"),
        ({"cost": cm.Parameter("beta")}, "needs a `budget`"),
        ({"policy": {"shares": (0.5, 1)}, "budget": 0.7}, "cheapest found costs 1"),
        ({"minimise": lambda run: run["cases"]}, "one number for each draw"),
        ({"minimise": lambda run: np.log(infected(run))}, "xarray's sum"),
        ({"minimise": lambda run: 1.0 * (run["cases"] > 5).sum("time")}, "changes only in steps"),
        ({"end": 1}, "the same for every policy"),
        ({"solver": cm.TauLeap(1)}, "stochastic"),
    ],
)
def test_a_mistake_names_its_cause(campaign, changes, message):
    with pytest.raises(cm.InputError, match=message):
        cm.optimise(campaign, DRAWS, **{"policy": {"shares": (0, 1)}, "minimise": infected, **RUN, **changes})
