"""Rules and thresholds, against SciPy's handling of events."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartmental as cm
from benchmarks._ontario import ontario
from tests.core.test_events import WAYS, differences

P, ILL, END = cm.Parameter, cm.compartment("I"), 120


def sir(when, cut=0.7):
    compartments = [
        cm.Compartment("S", initial=9990),
        cm.Compartment("I", initial=10, infectiousness=1),
        cm.Compartment("R"),
    ]
    flows = [cm.Infection("infection", "S", "I", P("beta", default=0.3)), cm.Transition("recovery", "I", "R", 0.1)]
    model = cm.Model(compartments, flows).intervene(cm.Intervention("x", reduction=cut, flows="infection", when=when))
    return model.observe(cases=cm.flow("infection"), rule=when)


def solved(state, start, end, beta, stop=None):
    def change(t, y):
        return [-beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - 0.1 * y[1]]

    if stop:
        stop.terminal = True
    found = solve_ivp(change, (start, end), state, "DOP853", events=stop, rtol=1e-12, atol=1e-12, max_step=0.5)
    return found.t[-1], found.y[:, -1]


def with_two_levels(beta=0.3, high=400.0, low=100.0):
    """S and I at the end."""
    time, state, is_on = 0.0, [9990.0, 10.0], False
    while time < END:
        level = low if is_on else high
        time, state = solved(state, time, END, beta * (0.3 if is_on else 1), lambda t, y, level=level: y[1] - level)
        is_on = not is_on
    return state


def for_a_time(beta, high, lasting):
    time, state = solved([9990.0, 10.0], 0, END, beta, lambda t, y: y[1] - high)
    time, state = solved(state, time, time + lasting, 0.3 * beta)
    return solved(state, time, END, beta)[1]


def check(model, exact, values, **options):
    simulator = model.compile(end=END, **options)

    def total(values):
        outputs = simulator.solve(values).outputs
        return outputs["I"][-1] + outputs["cases"].sum()

    def expected(**values):
        susceptible, ill = exact(**values)
        return ill + 9990 - susceptible

    value, gradient = jax.jit(jax.value_and_grad(total))(values)
    assert value == pytest.approx(expected(**values), rel=1e-6)
    steps = {name: 1e-5 * value for name, value in values.items()}
    slopes = {
        name: differences(lambda **one: expected(**values | one), {name: values[name]}, steps[name])[name]
        for name in values
    }
    assert jax.tree.map(float, gradient) == pytest.approx(slopes, rel=2e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", ["default", "rk4"])
def test_a_rule_that_repeats_matches_scipy_and_so_does_its_gradient(way):
    rule = cm.triggered(P("high") < ILL, until=P("low") > ILL, repeat=True)
    check(sir(rule), with_two_levels, {"beta": 0.3, "high": 400.0, "low": 300.0}, **WAYS[way])


@pytest.mark.parametrize("way", ["default", "rk4"])
def test_the_length_of_a_rule_has_a_gradient(way):
    rule = cm.triggered(P("high") < ILL, lasting=P("lasting"))
    check(sir(rule), for_a_time, {"beta": 0.3, "high": 400.0, "lasting": 30.0}, **WAYS[way])


@pytest.mark.filterwarnings("error")
def test_a_plain_threshold_is_located_too():
    def exact(beta, left):
        time, state = solved([9990.0, 10.0], 0, END, beta, lambda t, y: y[0] - left)
        return solved(state, time, END, 0.3 * beta)[1]

    check(sir(cm.compartment("S") < P("left")), exact, {"beta": 0.3, "left": 9000.0}, solver=cm.RK4(0.25))


@pytest.mark.parametrize("engine", ["native"])
def test_eulers_gradient_follows_its_own_switches(engine):
    simulator = sir(cm.triggered(P("high") < ILL)).compile(end=60, solver=cm.Euler(1), engine=engine)

    def last(**values):
        return simulator.solve(values).outputs["R"][-1]

    values = {"beta": 0.3, "high": 400.0}
    assert jax.tree.map(float, jax.grad(lambda v: last(**v))(values)) == pytest.approx(
        differences(last, values, 1e-6), rel=1e-4
    )


def test_each_run_of_a_batch_switches_at_its_own_moments():
    highs = np.linspace(200, 900, 11)
    runs = sir(cm.triggered(P("high") < ILL, until=ILL < 100, repeat=True)).run_many({"high": highs}, end=END)
    assert runs["S"][:, -1].values == pytest.approx([with_two_levels(high=each)[0] for each in highs], rel=1e-6)


@pytest.mark.parametrize("options", [{}], ids=["native"])
def test_regions_that_switch_together_each_have_their_own_gradient(options):
    ill, high = ILL.by("region"), cm.per_stratum(region={"a": P("a"), "b": P("b")})
    regions = cm.Stratification("region", {"a": 0.5, "b": 0.5}, mixing=cm.Mixing.local())
    base = sir(cm.time < 0).stratify(regions)
    rule = cm.triggered(ill > high / 2, until=ill < 150, repeat=True)
    model = base.intervene(cm.Intervention("local", reduction=0.7, contacts=True, when=rule))
    simulator = model.compile(end=END, outputs="S", **options)
    value, gradient = jax.value_and_grad(lambda v: simulator.solve(v).outputs["S"][-1] @ np.array([2, 6]))(
        {"a": 400.0, "b": 400.0}
    )
    slope = differences(lambda high: with_two_levels(high=high, low=300)[0], {"high": 400.0}, 1e-3)["high"]
    assert value == pytest.approx(4 * with_two_levels(low=300)[0], rel=1e-6)
    assert [gradient["a"], gradient["b"]] == pytest.approx([slope, 3 * slope], rel=1e-4)


def reviewed(every, window):
    """Whether the rule is on after each review, and S at the end."""
    state, is_on, history, susceptible = [9990.0, 10.0], False, [], [9990.0] * window
    for time in range(0, 140, every):
        state = solved(state, time, time + every, 0.09 if is_on else 0.3)[1]
        susceptible.append(state[0])
        recent = susceptible[-1 - window] - state[0]
        is_on = recent >= 150 if is_on else recent > 400
        history.append(is_on)
    return history, state[0]


@pytest.mark.parametrize(("every", "window", "way"), [(7, 1, "default"), (7, 1, "rk4 on jax"), (1, 7, "rk4")])
def test_a_rule_is_reviewed_on_last_weeks_cases(every, window, way):
    cases = cm.flow("infection") if window == 1 else cm.flow("infection").rolling_sum(window)
    model = sir(cm.triggered(cases > 400, until=cases < 150, repeat=True, every=cm.days(every)))
    run, (history, last) = model.run(end=140, **WAYS[way]), reviewed(every, window)
    assert np.count_nonzero(np.diff(history)) >= 3
    assert run["rule"].values[every + 1 :: every].tolist() == history[:-1]
    assert run["S"][-1] == pytest.approx(last, rel=1e-6)


def test_reviews_and_their_totals_carry_on_into_a_later_run():
    cases = cm.flow("infection")
    model = sir(cm.triggered(cases > 400, until=cases < 150, repeat=True, every=7))
    later = model.run(end=140, after=model.run(end=59, after=model.run(end=24)))
    assert later["S"][-1] == pytest.approx(reviewed(7, 1)[1], rel=1e-6)


def test_a_rule_on_a_running_total_fires_when_that_is_reached():
    run = sir(cm.triggered(cm.flow("infection").cumulative() > 990)).run(end=END)
    assert run["S"].values == pytest.approx(sir(cm.compartment("S") < 9000).run(end=END)["S"].values, rel=1e-7)


def test_a_rule_that_lasts_until_a_review_is_renewed_there():
    rule = cm.triggered(ILL > 0, lasting=0.3, repeat=True, every=0.1)
    assert (sir(rule).run(end=3, every=0.05)["rule"][3:] == 1).all()


def test_a_threshold_just_below_the_peak_is_not_missed():
    peak = 1e4 - 1e4 / 3 * (1 + np.log(3 * 0.999))
    model = sir(cm.triggered(P("level") < ILL), cut=0)
    assert model.run_many({"level": peak * np.array([1 - 1e-6, 1 + 1e-6])}, end=END)["rule"][:, -1].values.tolist() == [
        1,
        0,
    ]


def test_an_event_can_set_off_a_rule_and_a_tie_counts_as_written():
    compartments = [cm.Compartment("A"), cm.Compartment("B"), cm.Compartment("C")]
    held = cm.compartment("A")
    flows = [
        cm.Event("arrival", None, "A", number=100, at=1.5),
        cm.Importation("reached", "B", cm.triggered(held >= 100)),
        cm.Importation("passed", "C", cm.triggered(held > 100)),
    ]
    run = cm.Model(compartments, flows).run(end=4)
    assert [run[name][-1] for name in "BC"] == pytest.approx([2.5, 0])


def test_a_switch_that_goes_back_and_forth_still_runs_and_says_so():
    model = sir(cm.triggered(P("high") < ILL, repeat=True), cut=0.9)
    simulator = model.compile(end=40, solver=cm.RK4(0.01))
    with pytest.warns(cm.AccuracyWarning, match="back and forth"):
        assert simulator.run({"high": 400})["I"][-1] == pytest.approx(400, rel=3e-3)
    with pytest.warns(cm.AccuracyWarning, match="back and forth"):
        assert model.run({"high": 400}, end=40)["I"][-1] == pytest.approx(400, rel=1e-3)
    with pytest.warns(cm.AccuracyWarning, match="gradient leaves out"):
        jax.block_until_ready(jax.grad(lambda high: simulator.solve({"high": high}).outputs["R"][-1])(400.0))


def test_a_comparison_that_keeps_a_formula_defined_acts_at_once():
    excess = cm.compartment("A") - 4
    compartments = [cm.Compartment("A", initial=10), cm.Compartment("B")]
    flows = [cm.Death("decay", "A", 1), cm.Importation("count", "B", cm.where(excess > 0, excess**1.5, 0))]
    times = np.linspace(0, np.log(2.5), 200_001)
    exact = np.trapezoid((10 * np.exp(-times) - 4).clip(min=0) ** 1.5, times)
    assert cm.Model(compartments, flows).run(end=3)["B"][-1] == pytest.approx(exact, rel=1e-6)


def test_a_trigger_still_runs_in_another_solver():
    dynamics = sir(cm.triggered(ILL > 400, lasting=30)).dynamics()
    assert dynamics.size == 4
    found = solve_ivp(dynamics.derivative, (0, END), dynamics.initial(), rtol=1e-9, atol=1e-9)
    assert found.y[:2, -1] == pytest.approx(for_a_time(0.3, 400, 30), rel=1e-4)


@pytest.mark.parametrize("solver", [cm.Gillespie(), cm.TauLeap(0.1)], ids=["exact", "leaps"])
def test_in_whole_people_each_draw_follows_its_rules(solver):
    waiting = cm.compartment("A").by("place")
    closed = cm.triggered(waiting >= 20, until=waiting <= 5, repeat=True)
    busy = cm.triggered(cm.flow("arrival") > 40, repeat=True, every=2)
    flows = [cm.Importation("arrival", "A", 40 * (1 - closed)), cm.Death("service", "A", 0.5)]
    model = cm.Model([cm.Compartment("A")], flows).stratify(cm.Stratification("place", {"x": 0.5, "y": 0.5}))
    model = model.observe(closed=closed, busy=busy, arrivals=cm.flow("arrival"))
    runs = cm.run_stochastic(model, end=12, every=0.1, solver=solver, draws=20)
    shut = (runs["closed"][:, 1:] == 1).values & (runs["closed"][:, :-1] == 1).values
    assert (runs["A"].diff("time").values[shut] <= 0).all()
    assert (abs(runs["closed"].diff("time")).sum("time") >= 3).all()
    assert runs["A"].max() == 20 or isinstance(solver, cm.TauLeap)
    totals = runs["arrivals"].values[:, 1:].reshape(20, 6, 20).sum(axis=2)
    assert (runs["busy"].values[:, 21::20] == (totals[:, :-1] > 40)).all()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: cm.triggered(cm.flow("infection") > 5), r"every=days\(7\)"),
        (lambda: cm.triggered(ILL > 5, repeat=7), "give `every`"),
        (lambda: cm.triggered(ILL > 5, every=-1), "positive length"),
    ],
)
def test_a_mistaken_rule_says_what_is_wrong(declare, message):
    with pytest.raises(cm.ModelError, match=message):
        declare()


def test_ontario_switches_distancing_on_and_off_by_intensive_care_beds(shared):
    def distancing(**when):
        return cm.Intervention("distancing", reduction=0.75, flows="infection", **when)

    model = ontario(shared / "published" / "ontario")
    assert model.run(end=730, outputs="beds")["beds"].max() == pytest.approx(54_962, rel=1e-3)
    rule = cm.triggered(ILL > 200, until=ILL < 100, repeat=True)
    run = model.intervene(distancing(when=rule)).observe(rule=rule).run(end=730, outputs=["beds", "rule"])

    sides = [jax.jit(each.dynamics().derivative) for each in (model, model.intervene(distancing()))]
    beds, time, state, switches = model.compartments("I").index, 0.0, model.dynamics().initial(), []
    while time < 730:
        is_on = len(switches) % 2

        def crossing(t, y, level=100 if is_on else 200):
            return y[beds].sum() - level

        crossing.terminal = True
        found = solve_ivp(sides[is_on], (time, 730), state, "DOP853", events=crossing, rtol=1e-10, atol=1e-12)
        time, state = found.t[-1], found.y[:, -1]
        switches.append(time)
    assert len(switches) > 5
    assert np.flatnonzero(np.diff(run["rule"])).tolist() == np.floor(switches[:-1]).tolist()
    assert run["beds"][-1] == pytest.approx(state[beds].sum(), rel=1e-6)
