"""A mistake gets one clear error, before any solving."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental import Compartment, Intervention, Mixing, Model, Parameter, Stratification, Transition
from compartmental._engines.native.engine import NativeEngine
from tests.core.small import arrivals, decay, sir

P = Parameter("p")
AGES = ["young", "old"]


def aged(model=None, **options):
    return (model or sir()).stratify(Stratification("age", AGES, **options))


def run(model, parameters=None, **options):
    return model.run(parameters, **{"end": 5} | options)


# What the message must say, in order, with "..." for anything between.
MISTAKES = {
    "flow 'waning': no compartment 'r'. Did you mean 'R'?": lambda: sir(more=[Transition("waning", "r", "S", 1)]),
    "the name 'A' is used twice": lambda: Model([Compartment("A"), Compartment("A")]),
    "the name 'S' is used twice": lambda: sir().observe(S=cm.flow("infection")),
    "the name 'time' is taken": lambda: Model([Compartment("time")]),
    "expected a Compartment, not 'S'": lambda: Model(["S", "I"]),
    "no time unit 'days'. Did you mean 'day'?": lambda: sir(time_unit="days"),
    "compartment 'A': stages must be a whole number": lambda: Compartment("A", stages=2.5),
    "compartment 'A': the initial number ... not negative": lambda: Compartment("A", initial=-1),
    "compartment 'A' ... not on time": lambda: Compartment("A", initial=cm.time),
    "3 stages need 1 or 3 values of infectiousness, not 2": lambda: Compartment("A", stages=3, infectiousness=[1, 2]),
    "'A' has 2 stages, but no Transition": lambda: run(Model([Compartment("A", stages=2)])),
    "flow 'leaving': the rate must be finite and not negative, not -1": lambda: decay(-1),
    "flow 'leaving': the rate must be one value ... per_stratum": lambda: decay([1, 2]),
    "flow 'leaving' ... Did you mean Parameter('gamma')": lambda: decay("gamma"),
    "flow 'leaving' ... bare function ... apply": lambda: decay(np.exp),
    "flow 'leaving' ... cannot depend on the past ... rate()": lambda: decay(cm.flow("leaving")),
    "flow 'leaving': its rate depends on itself": lambda: run(decay(cm.flow("leaving").rate())),
    "flow 'f': give either a rate or mean_days": lambda: Transition("f", "A", "B", 1, mean_days=2),
    "flow 'f': its source and destination are the same": lambda: run(sir(more=[Transition("f", "S", "S", 1)])),
    "flow 'f': nobody in R is infectious": lambda: run(sir(more=[cm.Infection("f", "S", "I", 1, by="R")])),
    "flow 'f': no flow 'death'": lambda: sir(more=[cm.Birth("f", "S", replacing="death")]),
    "'age': the shares must add up to 1, not 0.9": lambda: Stratification("age", {"young": 0.2, "old": 0.7}),
    "'age': the shares must add up to 1.": lambda: run(
        sir().stratify(Stratification("age", {"young": P, "old": 0.7})), {"p": 0.2}
    ),
    "'risk': the shares must add up to 1.": lambda: run(
        sir().stratify(Stratification("risk", {"low": cm.years(15) / cm.years(60), "high": 0.9}))
    ),
    "the stratum 'old' is listed twice": lambda: Stratification("age", ["old", "old"]),
    "no flow 'infecton'. Did you mean 'infection'?": lambda: aged(adjust={"infecton": {"old": 2}}),
    "no stratum 'olde'. Did you mean 'old'?": lambda: aged(adjust={"infection": {"olde": 2}}),
    "adjusts 'recovery', but divides neither end": lambda: aged(compartments="S", adjust={"recovery": {"old": 2}}),
    "flow 'leaving': the values by age leave out young": lambda: aged(decay(cm.per_stratum(age={"old": 1}))),
    "no stratification 'ages'. Did you mean 'age'?": lambda: run(aged(decay(cm.per_stratum(ages={"old": 1})))),
    "2 strata need a matrix of that size, not of shape (3, 3)": lambda: aged(mixing=Mixing(np.eye(3))),
    "holds -1.0 in row 1, column 2": lambda: Mixing([[1, -1], [1, 1]]),
    "the matrix has no row 'young'": lambda: aged(mixing=Mixing(pd.DataFrame(np.eye(2)))),
    "'R' takes part in this infection, but is not divided by age": lambda: run(
        aged(compartments=["S", "I"], mixing=Mixing.local())
    ),
    "the width of each band but the last (young)": lambda: aged(flows=[cm.Ageing(years={"old": 5})]),
    "belongs in a stratification's `flows`": lambda: sir().add(cm.Transfer("f", "young", "old", 1)),
    "protection after 'a' against 'b' needs one value": lambda: cm.Strains(
        "strain", ["a", "b"], compartments="I", protection={"a": {"a": 1}}
    ),
    "intervention 'cut' ... Write 30% as 0.3": lambda: Intervention("cut", reduction=30, flows="infection"),
    "no layer of mixing is named 'schools'. Did you mean 'school'?": lambda: aged(
        mixing=Mixing.local("school")
    ).intervene(Intervention("cut", reduction=1, contacts="schools")),
    "output 'x': no flow 'recover'. Did you mean": lambda: sir().observe(x=cm.flow("recover")),
    "output 'x': no output 'y'": lambda: sir().observe(x=cm.output("y")),
    "output 'x': 'S' is not divided by age": lambda: run(
        aged(compartments="I").observe(x=cm.compartment("S", age="old"))
    ),
    "no output 'infection' ... observe(infection=flow('infection'))": lambda: run(sir(), outputs="infection"),
    "Gamma: mean must be positive": lambda: cm.Gamma(shape=2, mean=-1),
    "Gamma: p must be positive": lambda: run(sir().observe(x=cm.time.delayed(cm.Gamma(shape=2, mean=P))), {"p": -1}),
    "has no value yet ... where": lambda: max(P, 1),
    "does not work as a JAX function ... jnp.where": lambda: cm.apply(lambda time: 1 if time > 2 else 0, cm.time),
    "value number 2 is missing": lambda: cm.linear([1, 2], [1, np.nan]),
    "the times must increase": lambda: run(arrivals(cm.linear([2, P], [1, 2])), {"p": 1}),
    "no value was given for the parameter p": lambda: run(decay(P)),
    "no parameter 'P'. Did you mean 'p'?": lambda: run(decay(P), {"P": 1}),
    "'p' must have shape (), not (2,) ... run_many": lambda: run(decay(P), {"p": [1, 2]}),
    "'p' has shape (2,) here, but () elsewhere": lambda: sir(P, Parameter("p", shape=2)[0]),
    "parameter 'p' is NaN": lambda: run(decay(P), {"p": np.nan}),
    "parameter 'p' must be a number": lambda: run(decay(P), {"p": "0.3"}),
    "flow 'leaving': rate (p) must be finite and not negative, but is -1": lambda: run(decay(P), {"p": -1}),
    "compartment 'A': the initial number (p) ... is -1": lambda: run(decay(1, initial=P), {"p": -1}),
    "a weight of the mixing by age (p) ... is -1": lambda: run(aged(mixing=P * Mixing.local()), {"p": -1}),
    "intervention 'cut' ... is -1": lambda: run(
        sir().intervene(Intervention("cut", reduction=P, flows="infection")), {"p": 2}
    ),
    "flow 'arrival' ... (2020-01-04)": lambda: run(arrivals(cm.piecewise([3], [1, -1])), start="2020-01-01"),
    "found 2 of p, 3 of q": lambda: sir(P, Parameter("q")).run_many({"p": [1, 2], "q": [1, 2, 3]}, end=1),
    "the end, t = 0, must come after the start": lambda: run(sir(), end=0),
    "outputs every 2 days miss the end. End at t = 4": lambda: run(sir(), every=2),
    "'01/02/2020' is not a date": lambda: run(sir(), start="01/02/2020"),
    "2020 is not a date": lambda: decay(1, origin=2020),
    "20200317 is not a date": lambda: cm.date(20200317),
    "2020-01-02 has no place in a model without dates": lambda: run(sir(), end="2020-01-02"),
    "the solver must be RK4(step)": lambda: run(sir(), solver="rk4"),
    "RK4: step must be a positive number": lambda: cm.RK4(0),
    "no engine 'natve'. Did you mean 'native'?": lambda: run(sir(), engine="natve"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_any_solving(message, monkeypatch):
    monkeypatch.setattr(NativeEngine, "__call__", lambda *_: pytest.fail("the model was solved"))
    with pytest.raises(cm.ModelError, match=".*".join(map(re.escape, message.split(" ... ")))):
        MISTAKES[message]()


def test_a_run_continues_only_in_a_model_of_the_same_shape_with_the_past_that_it_needs():
    before = run(sir())
    with pytest.raises(cm.ModelError, match="same compartments"):
        aged().run(after=before, end=9)
    with pytest.raises(cm.ModelError, match="'total' depends on its own past"):
        sir().observe(total=cm.flow("infection").cumulative()).run(after=before, end=9)


def places(*counts, **options):
    return [Stratification(f"place{n}", range(count), **options) for n, count in enumerate(counts)]


TOO_LARGE = {
    "3,000,000 compartments": lambda: sir().stratify(*places(1000, 1000)),
    "1,000,000,000 output times": lambda: run(sir(), end=1e9),
    "5,000,000,000 steps": lambda: run(sir(), solver=cm.RK4(1e-9)),
    "300,003,000 saved values": lambda: run(sir().stratify(*places(1000)), end=100_000),
    "300,300,000 saved values": lambda: sir(P).run_many({"p": np.zeros(100_000)}, end=1000, solver=cm.RK4()),
    "6,250,000 or more stratified flows": lambda: run(
        decay(1).stratify(*places(2500, compartments="A"), Stratification("bed", range(2500), compartments="B"))
    ),
}


@pytest.mark.parametrize("size", TOO_LARGE)
def test_a_job_past_a_limit_is_refused_with_its_size_before_it_takes_memory(size):
    tracemalloc.start()
    try:
        with pytest.raises(cm.ModelError, match=f"{size} is past the limit of"):
            TOO_LARGE[size]()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: cm.flow("infection", destination="I"), "a name of its own"),
        (lambda: sir().add(Compartment("V")), "Declare a compartment with the others"),
        (lambda: cm.Infection("infection", "S", "I", 1, per=5 + cm.compartment("I")), "belongs in the rate"),
        (lambda: cm.time == "2020-01-01", r"compare it with date\('2020-01-01'\)"),
        (lambda: cm.triggered(cm.compartment("I") > 5, lasting=-3), "must be a length of time"),
    ],
)
def test_a_first_guess_is_led_to_the_right_spelling(mistake, remedy):
    with pytest.raises(cm.ModelError, match=remedy):
        mistake()


def test_a_number_may_stand_left_of_any_operator():
    weights = Parameter("weights", default=[3, 4])
    model = sir().observe(left=7 % P, whole=7 // P, product=[1, 2] @ weights)
    result = run(model, {"p": 3})
    assert [result[name][0] for name in ("left", "whole", "product")] == [1, 2, 11]
