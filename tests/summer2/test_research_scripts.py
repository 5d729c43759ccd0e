"""What published models do, beyond what summer2's own examples show."""

from dataclasses import dataclass
from datetime import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental.summer2 import AgeStratification, CompartmentalModel, StrainStratification
from compartmental.summer2.computegraph import jaxify, types
from compartmental.summer2.experimental.model_builder import (
    ModelBuilder,
    ParamStruct,
    parameter_array_class,
    parameter_class,
)
from compartmental.summer2.model import BackendType
from compartmental.summer2.parameters import Data, Function, Parameter, Time
from compartmental.summer2.utils import Epoch
from tests.summer2.programs import SIR, halves, people, sir, starting_rates


def draining(rate=0.1):
    model = people(times=(0, 2))
    model.add_transition_flow("go", rate, "I", "R")
    return model


def first_value(model, name, parameters):
    model.run(parameters, solver="euler")
    return model.derived_outputs[name][0]


def doubled_in_place(holder):
    weights = holder["w"] if isinstance(holder, dict) else holder
    weights *= 2
    return np.asarray(weights)[0]


HOLDERS = {
    "array": lambda: np.ones(3),
    "data": lambda: Data(np.ones(3)),
    "dict": lambda: {"w": np.ones(3)},
    "dict as data": lambda: Data({"w": np.ones(3)}),
    "series": lambda: pd.Series(np.ones(3)),
    "dict parameter": lambda: Parameter("p"),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_function_that_changes_its_argument_alters_nothing(holder):
    model, given, parameters = draining(), HOLDERS[holder](), {"p": {"w": np.ones(3)}}
    everyone = model.request_output_for_compartments("everyone", SIR)
    twice = Function(doubled_in_place, [given]) + Function(doubled_in_place, [given])
    model.request_function_output("scaled", everyone * twice)
    assert [first_value(model, "scaled", parameters) for _ in range(3)] == [4000] * 3
    assert parameters["p"]["w"].tolist() == [1, 1, 1]


def test_a_rate_is_the_same_however_often_its_function_is_traced():
    rate = Function(lambda holder, k: doubled_in_place(holder) * k, [np.ones(1), Parameter("k")])
    assert starting_rates(draining(rate), "go", {"k": 0.1}) == pytest.approx([2])


def test_arrays_are_read_when_a_runner_is_made_as_in_summer2():
    weights = np.zeros(1)
    model = draining(Data(weights)[0])
    ill = model.request_output_for_compartments("ill", ["I"])
    model.request_function_output("scaled", Function(lambda series, w: series * w[0], [ill, weights]))
    weights[0] = 0.5
    runner = model.get_runner({}, solver="euler")
    weights[0] = 0.1
    assert runner.run_model({})["scaled"].tolist() == [5, 2.5, 1.25]
    assert model.get_runner({}, solver="euler").run_model({})["scaled"].tolist() == pytest.approx([1, 0.9, 0.81])


@pytest.mark.parametrize(
    ("function", "value", "expected"),
    [
        (lambda days: jnp.where(days > 0, 1 / days, 0.25), 0.0, 0.25),
        (lambda days: jnp.where(days > 0, 1 / days, 0.25), 0, 0.25),
        (lambda days: jnp.where(days["ill"] > 0, 1 / days["ill"], 0.25), {"ill": 0.0}, 0.25),
        (lambda x: jnp.nan_to_num(x**0.5, nan=0.25), -1.0, 0.25),
        (lambda x: jnp.minimum(x**400, 0.25), 10.0, 0.25),
        (lambda flag: jnp.where(~flag, 0.5, 0.25), True, 0.25),
        (lambda x: x.astype(float) / 4, 1, 0.25),
        (lambda n: {2: 0.25}[n], 2, 0.25),
    ],
)
@pytest.mark.parametrize("dyn_params", [None, []])
def test_plain_numbers_behave_as_jax_arrays_do_in_rates_and_outputs(function, value, expected, dyn_params):
    share = Function(function, [Parameter("p")])
    model = draining(share)
    model.request_function_output("scaled", model.request_output_for_compartments("ill", ["I"]) * share)
    runner = model.get_runner({"p": value}, dyn_params, solver="euler")
    assert runner.run_model({"p": value})["scaled"][1] == pytest.approx(10 * (1 - expected) * expected)


def test_numpy_clips_what_a_function_works_out_and_keeps_its_gradient():
    model = draining(Function(lambda k: np.clip(jnp.sqrt(k), 0.0, 0.5), [Parameter("k")]))
    run = model.get_runner({}, solver="euler").function
    left = jax.value_and_grad(lambda k: run({"k": k})["outputs"][1, 1])
    assert np.array([left(0.04), left(0.64)]) == pytest.approx(np.array([[8, -25], [5, 0]]))


def test_an_epoch_gives_back_the_kind_that_it_is_given():
    epoch, dates = Epoch(datetime(2021, 1, 1)), pd.to_datetime(["2021-01-11", "2021-02-01"])
    assert epoch.dti_to_index(datetime(2021, 1, 11, 12)) == 10.5
    assert epoch.dti_to_index(dates).equals(pd.Index([10.0, 31.0]))
    assert epoch.dti_to_index(pd.Series(dates, ["a", "b"])).to_dict() == {"a": 10, "b": 31}


def test_parameters_may_be_named_after_they_are_used():
    first, second = Parameter(None), Parameter(None)
    model = draining(first - second)
    first.set_key("a.b")
    second.set_key("c")
    assert starting_rates(model, "go", {"a": {"b": 0.5}, "c": 0.2}) == pytest.approx([3])


def test_a_model_has_the_private_lists_that_scripts_read():
    model, mixed = sir(), halves()
    assert (model._disease_strains, model._mixing_categories) == (["default"], [{}])
    mixed.set_mixing_matrix(np.eye(2))
    model.stratify_with(mixed)
    model.stratify_with(halves("strain", ["I"], StrainStratification))
    assert (model._disease_strains, model._infectious_compartments) == (["a", "b"], ["I"])
    assert model._mixing_categories == [{"group": "a"}, {"group": "b"}]


def test_a_bare_function_of_time_and_computed_values_adjusts_a_flow_or_mixes():
    model, groups = sir(contact=1.0, recovery=0.5, times=(3, 5)), halves()
    model.add_computed_value_func("effort", Time * Parameter("k"))
    groups.set_flow_adjustments("recovery", {"a": lambda time, values: values["effort"] / 10, "b": None})
    groups.set_mixing_matrix(lambda time, values: jnp.eye(2) * time)
    model.stratify_with(groups)
    assert starting_rates(model, "recovery", {"k": 2.0}) == pytest.approx([5 * 0.5 * 0.6, 5 * 0.5])
    assert starting_rates(model, "infection", {"k": 2.0}) == pytest.approx([495 * 3 * 0.01] * 2)


def test_huge_models_are_refused_before_they_are_listed():
    with pytest.raises(cm.ModelError, match="100,000,000 strata"):
        AgeStratification("age", range(10**8), SIR)
    with pytest.raises(cm.ModelError, match="output times"):
        CompartmentalModel((0, 10**10), SIR, ["I"])
    model = sir()
    model.stratify_with(AgeStratification("age", range(100), SIR))
    with pytest.raises(cm.ModelError, match="3,000,000 compartments"):
        model.stratify_with(StrainStratification("strain", range(10_000), SIR))


def test_the_names_that_scripts_import():
    assert (BackendType.JAX, jaxify.get_modules()["numpy"], types.Function) == ("jax", jnp, Function)
    jaxify.set_using_jax(True)
    with pytest.warns(cm.ModelWarning, match="no effect"):
        jaxify.set_using_jax(False)


Positive = parameter_class(lambda value: value > 0, "a stay")
Shares = parameter_array_class(lambda value: 0 <= value <= 1)


@dataclass
class Stay(ParamStruct):
    mean: object
    stages: int


class Settings(ParamStruct):
    def __init__(self, stay, shares, label):
        self.stay = Stay(Positive.validate(stay["mean"]), stay["stages"])
        self.shares, self.label = {name: Shares.validate(each) for name, each in shares.items()}, label


def test_a_builder_names_parameters_by_where_they_lie_and_runs_with_their_values():
    builder = ModelBuilder({"stay": {"mean": 4, "stages": 2}, "shares": {"ill": [0.1, 0.5]}, "label": "x"}, Settings)
    settings = builder.params
    pace = builder.get_mapped_func(lambda mean, stages, share: share * stages / mean, settings.stay, {"share": 1.0})
    builder.set_model(draining(pace * settings.shares["ill"][1]))
    assert (settings.stay.mean, builder.get_param(settings.stay)) == (Parameter("stay.mean"), Parameter("stay"))
    assert builder.find_obj_from_key("shares.ill") is settings.shares["ill"]
    assert builder.get_param_validators() == {"stay.mean": float, "shares.ill": np.array}
    assert starting_rates(builder.model, "go", builder.get_default_parameters()) == pytest.approx([2.5])
    run = builder.get_jax_runner(solver="euler")
    assert [run()["outputs"][1, 1], run({"stay.mean": 2.0})["outputs"][1, 1]] == pytest.approx([7.5, 5])
    with pytest.raises(KeyError, match=r"Did you mean 'stay\.mean'"):
        builder.get_param("stay.maen")


def test_a_field_refuses_what_its_constraint_forbids():
    with pytest.raises(ValueError, match="a stay cannot be -1"):
        Positive.validate(-1)
    with pytest.raises(TypeError, match="must be a number"):
        Positive.validate("4")
    with pytest.raises(ValueError, match=r"cannot be 1\.5"):
        Shares.validate([0.5, 1.5])
