import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartmental as cm
from tests.core.small import arrivals, assert_near, by_scipy, decay, sir, sir_change, stacked

RATE = cm.Parameter("rate")


@pytest.mark.parametrize("beta", [0.3, 40])
def test_with_no_solver_named_an_epidemic_is_accurate_however_fast(beta):
    expected = by_scipy(sir_change(beta, beta / 3), [990, 10, 0], range(31))
    assert_near(stacked(sir(beta, beta / 3).run(end=30)), expected)


def test_with_no_solver_named_a_stiff_model_is_accurate():
    model = sir(more=[cm.Transition("there", "S", "R", 2e5), cm.Transition("back", "R", "S", 6e5)])

    def change(time, state):
        return sir_change(0.3)(time, state) + (2e5 * state[0] - 6e5 * state[2]) * np.array([-1, 0, 1])

    result = model.run(end=40)
    assert isinstance(result.solver, cm.Stiff)
    assert_near(stacked(result), by_scipy(change, [990, 10, 0], range(41), "Radau"))


def test_with_no_solver_named_a_century_of_seasonal_epidemics_is_accurate():
    life = 70 * 365.25
    vital = [cm.Death("dying", rate=1 / life), cm.Birth("birth", "S", replacing="dying")]
    model = sir(1.2 * (1 + 0.02 * np.cos(2 * np.pi * cm.time / cm.years(1))), more=vital)

    def change(time, state):
        beta = 1.2 * (1 + 0.02 * np.cos(2 * np.pi * time / 365.25))
        return sir_change(beta)(time, state) + (np.array([1000, 0, 0]) - state) / life

    result = model.with_initial({"S": 85, "I": 0.4, "R": 914.6}).run(end=36525, every=25)
    assert_near(result["I"], by_scipy(change, [85, 0.4, 914.6], result.times)[:, 1])


def test_with_no_solver_named_jumps_and_a_very_short_pulse_are_accurate():
    rate = cm.piecewise([3, 6.4], [0, 0.3, 0.1]) + cm.pulse(cm.Parameter("start"), 0.001, 500)
    result = decay(rate).run({"start": 1.2345}, end=10)
    times = result.times
    hazard = 0.5 * (times > 1.3) + 0.3 * (times.clip(3, 6.4) - 3) + 0.1 * (times - 6.4).clip(0)
    assert_near(result["A"], 100 * np.exp(-hazard))


def test_a_rate_too_fast_for_the_step_raises_for_one_run_and_is_a_status_in_solve():
    with pytest.raises(cm.SolveError, match=r"flow 'leaving' is too fast for RK4.* at t = 4.*shorter step"):
        decay(cm.piecewise([4], [0.1, 5])).run(end=10, solver=cm.RK4())
    solution = decay(RATE).compile(end=10, solver=cm.RK4()).solve({"rate": 5})
    assert solution.status == cm.Status.TOO_FAST
    assert np.isnan(solution.outputs["A"]).all()


def test_without_strict_euler_is_the_bare_difference_equation():
    assert_near(decay(1.5).run(end=3, solver=cm.Euler(strict=False))["A"], [100, -50, 25, -12.5])


def test_a_rate_that_the_state_turns_negative_is_named():
    with pytest.raises(cm.SolveError, match=r"flow 'arrival'.*its rate is -.* at t = 5"):
        arrivals(cm.where(cm.compartment("A") < 5.01, 1, -1)).run(end=10)


def clinic(floor):
    eligible = np.maximum(cm.compartment(["A", "B"], dose="no"), floor)
    doses = cm.Stratification("dose", {"no": 1, "yes": 0}, flows=[cm.Transfer("dosing", "no", "yes", 10 / eligible)])
    return decay(0.1).stratify(doses).observe(waiting=cm.compartment(["A", "B"], dose="no"))


@pytest.mark.filterwarnings("error")
def test_a_rate_that_divides_by_an_emptying_compartment_is_named_and_a_floor_mends_it():
    with pytest.raises(cm.SolveError, match=r"flow 'dosing'.* at t = (9|10)"):
        clinic(-np.inf).run(end=20)
    days = np.arange(21)
    assert_near(clinic(10).run(end=20)["waiting"], np.where(days < 9, 100 - 10 * days, 10 * np.exp(9.0 - days)))


@pytest.mark.filterwarnings("error")
def test_shares_of_emptied_compartments_bring_no_warning_from_numpy():
    waiting, dosed = ({name: cm.compartment(name, dose=dose) for name in "SIR"} for dose in ("no", "yes"))
    doses = [cm.Absolute("dosing", waiting[n], dosed[n], 100 * waiting[n] / sum(waiting.values())) for n in "SIR"]
    model = sir().stratify(cm.Stratification("dose", {"no": 1, "yes": 0})).add(*doses)
    assert model.observe(doses=cm.flow("dosing")).run(end=30)["doses"].sum() == pytest.approx(1000)


def test_each_of_many_runs_is_accurate_or_marked_as_failed():
    rates = np.array([0.1, -1, 30, np.nan, 0.5, 0, 2])
    with pytest.warns(RuntimeWarning, match="of 7 runs, some failed and are NaN: 2 BAD_INPUT"):
        result = decay(RATE).run_many({"rate": rates}, end=5)
    sound = rates >= 0
    assert (result.status == np.where(sound, cm.Status.OK, cm.Status.BAD_INPUT)).all()
    assert_near(result["A"][sound], 100 * np.exp(-np.outer(rates[sound], result.times)))
    assert result["A"][~sound].isnull().all()
    assert result.to_pandas().loc[(4, 2.0), "A"] == pytest.approx(100 * np.exp(-1))
    assert_near(result.plot("A").axes[0].lines[0].get_ydata(), 100 * np.exp(-0.5 * result.times))
    plt.close("all")


def test_many_runs_keep_their_order_across_batches_and_share_what_is_given_once():
    rates = np.linspace(0, 1, 131)
    model = decay(RATE, initial=cm.Parameter("people"))
    result = model.run_many({"rate": rates, "people": 7}, end=1, solver=cm.Euler())
    assert_near(result["B"][:, -1], 7 * rates, 1e-14)


def test_the_chosen_solver_meets_its_tolerance_for_the_hardest_parameters():
    model = sir(RATE)
    solver = model.choose_solver({"rate": [0.2, 2.0]}, end=60, tolerance=1e-5)
    expected = by_scipy(sir_change(2.0), [990, 10, 0], range(61))
    assert_near(stacked(model.run({"rate": 2.0}, end=60, solver=solver)), expected, 1e-5)
    assert solver.step > model.choose_solver({"rate": 2.0}, end=60, tolerance=1e-8).step


def test_a_simulator_finds_dates_among_its_output_times():
    simulator = sir().compile(start="2020-01-01", end="2020-01-29", every=7, solver=cm.RK4())
    assert simulator.index_of(["2020-01-15", 28]).tolist() == [2, 4]
    with pytest.raises(cm.ModelError, match=r"2020-01-16.* is not an output time"):
        simulator.index_of("2020-01-16")


def test_a_dated_intervention_acts_on_its_strata_from_its_start_to_its_end():
    pause = cm.Intervention(
        "pause", reduction=0.75, flows="leaving", strata={"age": "old"}, start="2020-01-03", end="2020-01-07"
    )
    model = decay(0.1).stratify(cm.Stratification("age", ["young", "old"])).intervene(pause)
    assert_near(model.run(start="2020-01-01", end="2020-01-11")["A"][-1], 50 * np.exp([-1, -0.7]))


def locked_down_by_scipy(threshold, lasting):
    def crossing(time, state):
        return state[1] - threshold

    crossing.terminal = True
    before = solve_ivp(sir_change(0.3), (0, 60), [990, 10, 0], events=crossing, rtol=1e-11, atol=1e-11)
    state, left = before.y[:, -1], 60 - before.t[-1]
    state = by_scipy(sir_change(0.03), state, [0, min(lasting, left)])[-1]
    return state if lasting > left else by_scipy(sir_change(0.3), state, [0, left - lasting])[-1]


def test_a_triggered_intervention_fires_once_at_its_threshold_and_lasts_its_time():
    when = cm.triggered(cm.compartment("I") > cm.Parameter("threshold"), lasting=cm.Parameter("lasting"))
    model = sir().intervene(cm.Intervention("lockdown", reduction=0.9, flows="infection", when=when))
    for threshold, lasting in [(50, 10), (100, 10), (50, 99), (250, 99)]:
        result = model.run({"threshold": threshold, "lasting": lasting}, end=60)
        assert_near(stacked(result)[-1], locked_down_by_scipy(threshold, lasting))


@pytest.mark.filterwarnings("error::compartmental.AccuracyWarning")
def test_a_step_that_is_unstable_only_for_an_exchange_warns():
    compartments = [cm.Compartment("A", initial=100.001), cm.Compartment("B", initial=100)]
    one_way = cm.Model(compartments, [cm.Transition("there", "A", "B", RATE)])
    both_ways = one_way.add(cm.Transition("back", "B", "A", RATE))
    period = {"end": 4, "solver": cm.RK4(1)}
    with pytest.warns(cm.AccuracyWarning, match="move both ways"):
        assert abs(both_ways.run({"rate": 1.9}, **period)["A"][-1] - 100) > 0.1
    with pytest.warns(cm.AccuracyWarning, match="move both ways"):
        both_ways.run_many({"rate": [0.1, 1.9]}, **period)
    assert abs(both_ways.run({"rate": 1.38}, **period)["A"][-1] - 100) < 0.001
    one_way.run({"rate": 1.9}, **period)
    # Rounding puts these steps a little over the limit of 2, and the outputs make them shorter than the one named.
    with pytest.warns(cm.AccuracyWarning, match="move both ways.* step of 0.05 or less"):
        both_ways.run({"rate": 20}, end=0.7, every=0.1, solver=cm.RK4(1))


def ring(rates):
    """With rates that are alike, it starts a little way off its equilibrium."""
    names = "ABCD"[: len(rates)]
    compartments = [cm.Compartment(name, initial=100.001 if name == "A" else 100) for name in names]
    ends = zip(names, names[1:] + "A", rates, strict=True)
    return cm.Model(compartments, [cm.Transition(f"from_{source}", source, to, rate) for source, to, rate in ends])


@pytest.mark.filterwarnings("error::compartmental.AccuracyWarning")
def test_a_step_that_is_unstable_only_for_a_ring_warns():
    model, period = ring([RATE] * 3), {"end": 12, "solver": cm.RK4(1)}
    with pytest.warns(cm.AccuracyWarning, match="round a ring"):
        assert abs(model.run({"rate": 2}, **period)["A"][-1] - 100) > 1
    with pytest.warns(cm.AccuracyWarning, match="round a ring"):
        model.run_many({"rate": [0.1, 1.5, 1.7]}, **period)
    assert abs(model.run({"rate": 1.6}, **period)["A"][-1] - 100) < 0.001
    with pytest.warns(cm.AccuracyWarning, match="round a ring"):
        ring([cm.piecewise([6], [1.9, 0.1])] * 3).run(**period)


@pytest.mark.filterwarnings("error::compartmental.AccuracyWarning")
def test_waning_immunity_is_no_unstable_ring():
    people = [cm.Compartment("S", initial=990), cm.Compartment("E", initial=5), cm.Compartment("R")]
    flows = [
        cm.Infection("infection", "S", "E", 0.5),
        cm.Transition("onset", "E", "I", 1.9),
        cm.Transition("recovery", "I", "R", 0.2),
        cm.Transition("waning", "R", "S", 0.02),
    ]
    model = cm.Model([*people, cm.Compartment("I", initial=5, infectiousness=1)], flows)
    assert_near(model.run(end=200, solver=cm.RK4(1))["I"], model.run(end=200)["I"], 0.01)


def test_too_many_steps_of_a_difference_equation_are_refused_before_its_delays_are_planned():
    model = decay(0.1).observe(reported=cm.flow("leaving").delayed(cm.Gamma(shape=3, mean=5)))
    with pytest.raises(cm.ModelError, match="steps is past the limit"):
        model.run(end=100, solver=cm.Euler(3e-12))


def test_a_chosen_adaptive_solver_meets_a_strict_tolerance():
    model, days = decay(0.5 * (cm.time % cm.Parameter("week") < 3)), np.arange(15)
    solver = model.choose_solver({"week": 7}, end=14, tolerance=1e-11)
    expected = 100 * np.exp(-0.5 * (3 * (days // 7) + np.minimum(days % 7, 3)))
    assert np.abs(model.run({"week": 7}, end=14, solver=solver)["A"].values - expected).max() < 1e-11 * 100
