"""summer2's model class, and its runner."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

import compartmental as cm
from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import warn
from compartmental.summer2._checks import DeclarationError, as_names
from compartmental.summer2._graph import (
    COMPUTED,
    MODEL,
    PARAMETERS,
    ComputeGraph,
    Data,
    Function,
    GraphObject,
    Variable,
    evaluate,
    keys_in,
    snapshot,
)
from compartmental.summer2._layout import Names
from compartmental.summer2._native import Translation, needed_for, translated
from compartmental.summer2._requests import SAMPLED, WithOutputs
from compartmental.summer2._solving import Solving, native_solver, native_values
from compartmental.summer2._values import flatten, is_traced, select
from compartmental.summer2.adjust import _factors
from compartmental.summer2.parameters import ComputedValuesDict, DerivedOutput, Time
from compartmental.summer2.population import _initial_people, calculate_initial_population
from compartmental.summer2.solver import SolverType
from compartmental.summer2.utils import ref_times_to_dti

__all__ = ["BackendType", "CompartmentalModel", "ModelResults"]

_Parameters = Mapping[str, Any] | None


class BackendType:
    """The names of summer2's backends. As there, a run is the same whichever a script names."""

    PYTHON = "python"
    JAX = "jax"


class CompartmentalModel(WithOutputs):
    """A model that a script builds up in place, runs, and reads results from. `to_native` gives a `cm.Model`.

    Args:
        times: The start and the end: numbers, or dates if there is a `ref_date`.
        timestep: The time between outputs, and the step of the solvers "euler" and "rk4".
        ref_date: The date of time 0. With one, time is in days and results carry dates.
    """

    outputs: np.ndarray | None = None
    derived_outputs: dict[str, np.ndarray] | None = None
    builder: Any = None  # the ModelBuilder, if one has taken the model
    _whitelist: tuple[str, ...] = ()
    _last_runner: tuple[str, ModelResults] | None = None

    def run(
        self,
        parameters: _Parameters = None,
        solver: str = SolverType.SOLVE_IVP,
        backend_args: Mapping[str, Any] | None = None,
        rebuild: bool = False,
        **kwargs: Any,
    ) -> None:
        """Solve the model, and keep the results in `outputs` and `derived_outputs`. Tolerances go in `solver_args`."""
        options = {"solver": solver, **(backend_args or {}), **kwargs}
        settings = repr((options, self._saved_outputs()))
        if rebuild or self._last_runner is None or self._last_runner[0] != settings:
            self._last_runner = settings, self.get_runner(None, **options)
        runner = self._last_runner[1]
        runner.default_parameters = dict(self._default_parameters or {})
        self.outputs = self.derived_outputs = None  # A failure must not leave an earlier run's results to be read.
        runner.run(parameters, ret_raw=False)

    def get_runner(
        self,
        parameters: _Parameters,
        dyn_params: Iterable[str] | None = None,
        jit: bool = True,
        include_full_outputs: bool = True,
        **backend_args: Any,
    ) -> ModelResults:
        """A runner in which parameters outside `dyn_params` keep the values given here.

        `backend_args` are `solver`, `solver_args` and `derived_outputs`, the names of those to compute.
        """
        return ModelResults(self, parameters, dyn_params, jit, include_full_outputs, **backend_args)

    def to_native(self, parameters: _Parameters = None, *, dyn_params: Iterable[str] | None = None) -> cm.Model:
        """The same model as a `cm.Model`, with its compartments, stratifications, flows and saved outputs.

        `parameters` and the model's defaults become the native defaults, and give array parameters their shapes.
        Parameters outside `dyn_params` become constants.
        """
        given, keys = flatten(self._default_parameters, parameters), sorted(self.get_input_parameters())
        frozen = _frozen_keys(keys, dyn_params)
        values = select((key for key in keys if key in given or key in frozen), given)

        def build(constants: set[str]) -> cm.Model:
            translation = Translation(self, values, constants, self._snapshot())
            return translation.model.observe(**translation.outputs(self._saved_outputs()))

        return translated(build, set(frozen))

    def get_outputs_df(self) -> pd.DataFrame:
        """The people in each compartment, by time or date."""
        return self._compartment_frame(self.outputs)

    def get_derived_outputs_df(self) -> pd.DataFrame:
        return self._derived_frame(self.derived_outputs)

    def get_initial_population(self, parameters: _Parameters = None) -> pd.Series:
        return pd.Series(calculate_initial_population(self, parameters), index=list(map(str, self.compartments)))

    def get_input_parameters(self) -> set[str]:
        definitions = self._definitions()
        return set(keys_in([*self._graph_targets().values(), *definitions], PARAMETERS, definitions))

    def set_derived_outputs_whitelist(self, whitelist: Iterable[str]) -> None:
        """Compute and save only these outputs."""
        self._whitelist = tuple(as_names(whitelist or ()))

    def set_baseline(self, baseline: CompartmentalModel) -> None:
        """This has no effect in summer2 either."""
        warn("set_baseline has no effect. To continue a run, use to_native().run(after=...).", cm.ModelWarning)

    @property
    def graph(self) -> ComputeGraph:
        """The graph objects of the rates, the initial people, "mixing_matrix" and the computed values."""
        targets = {**self._graph_targets(), COMPUTED: ComputedValuesDict}
        targets |= {f"{COMPUTED}.{name}": Variable(name, COMPUTED) for name in self._computed_values}
        return ComputeGraph(targets, self._definitions())

    def get_object_graph(self, obj: GraphObject) -> ComputeGraph:
        return ComputeGraph({"out": obj}, self._definitions())

    def _graph_targets(self) -> dict[str, GraphObject]:
        """Every graph object that solving needs, by name."""
        named = [(f"{flow.name}_rate", each) for flow in self.flows for each in _factors(flow.param, flow.adjustments)]
        for strat in self._stratifications:
            for name, adjustments in strat.infectiousness_adjustments.items():
                named += [(f"{name}_infectiousness", each.param) for each in adjustments.values() if each is not None]
        if self._init_pop_dist is not None or self._array_population is not None:
            people = zip(self.compartments, _initial_people(self), strict=True)
            named += [(f"init_pop_{each}", number) for each, number in people if not isinstance(number, Data)]
        matrices = [strat.mixing_matrix for strat in self._stratifications if strat.mixing_matrix is not None]
        mixing = functools.reduce(lambda a, b: Function(np.kron, [a, b]), matrices or [Data(np.ones((1, 1)))])
        names, distinct = Names(), {each: name for name, each in named if isinstance(each, GraphObject)}
        return {**{names.claim(name): each for each, name in distinct.items()}, "mixing_matrix": mixing}

    def _snapshot(self) -> dict[GraphObject, GraphObject]:
        definitions = self._definitions()
        return snapshot([*self._graph_targets().values(), *definitions], definitions)

    def _saved_outputs(self) -> list[str]:
        return list(self._whitelist or (name for name, request in self._requests.items() if request.saved))

    def _get_ref_idx(self) -> Any:
        return self.times if self.ref_date is None else ref_times_to_dti(self.ref_date, self.times)

    def _compartment_frame(self, people: np.ndarray | None) -> pd.DataFrame:
        if people is None:
            raise DeclarationError("there are no compartment sizes yet. Run the model, with include_full_outputs on.")
        return pd.DataFrame(people, index=self._get_ref_idx(), columns=list(map(str, self.compartments)))

    def _derived_frame(self, series: Mapping[str, Any] | None) -> pd.DataFrame:
        if series is None:
            raise DeclarationError("there are no derived outputs yet. Run the model first.")
        return pd.DataFrame({name: np.asarray(each)[()] for name, each in series.items()}, index=self._get_ref_idx())


@dataclass(frozen=True)
class StepResults:
    """The rates at one moment. `comp_vals` is the state one Euler step later."""

    flow_rates: Array
    comp_rates: Array
    comp_vals: Array
    initial_population: Array
    ts_graph_vals: dict[str, Any]


class ModelResults:
    """A runner, from `model.get_runner`. Its `function` is one run, to which `jit`, `grad` and `vmap` apply."""

    def __init__(
        self,
        model: CompartmentalModel,
        parameters: _Parameters,
        dyn_params: Iterable[str] | None = None,
        jit: bool = True,
        include_full_outputs: bool = True,
        solver: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        derived_outputs: Iterable[str] | None = None,
    ) -> None:
        model.finalize()
        self.model, self._full, self.ref_idx = model, include_full_outputs, model._get_ref_idx()
        self.default_parameters = copy.deepcopy(model.get_default_parameters() or {})
        self.outputs: np.ndarray | None = None
        self.derived_outputs: dict[str, np.ndarray] | None = None
        saved = model._saved_outputs() if derived_outputs is None else as_names(derived_outputs)
        # summer2's compiled runs return their outputs in alphabetical order.
        self._saved = [DerivedOutput(name) for name in (sorted(saved) if jit else saved)]
        self._kept = model._snapshot()
        self._definitions = model._definitions() | self._kept
        needed = [node for node in needed_for(model, self._saved) if isinstance(node, Variable)]
        samples: dict[str, Any] = {n.key: model._requests[n.key].sample for n in needed if n.source == SAMPLED}
        tracked = [each for each in samples.values() if isinstance(each, Variable)]
        self._model_keys = keys_in([*model._graph_targets().values(), *tracked], PARAMETERS, self._definitions)
        self._output_keys = [node.key for node in needed if node.source == PARAMETERS]
        given = flatten(self.default_parameters, parameters)
        self._base = copy.deepcopy(select((key for key in self._output_keys if key in given), given))
        self._frozen = copy.deepcopy(select(_frozen_keys(self._model_keys, dyn_params), given))
        chosen = native_solver(solver or SolverType.SOLVE_IVP, solver_args or {}, model.times)
        self._solving = Solving(model, self._kept, samples, set(self._frozen), chosen, include_full_outputs)

    def function(self, parameters: _Parameters = None) -> dict[str, Any]:
        """`{"outputs": array of times by compartments, "derived_outputs": {name: series}}`, changing nothing."""
        return jax.device_put(self._solve(parameters))

    _run_func = function  # the name that calibration tools for summer2 call

    def run(
        self, parameters: _Parameters = None, filter: bool = True, expand: bool = True, ret_raw: bool = True
    ) -> Any:
        """As `function`, and keep the results on the runner and its model. Unknown keys are always dropped."""
        results = self._solve(parameters)
        if not is_traced(results):
            self.outputs = self.model.outputs = np.array(results["outputs"]) if self._full else None
            derived = {name: np.array(series) for name, series in results["derived_outputs"].items()}
            self.derived_outputs = self.model.derived_outputs = derived
        return jax.device_put(results) if ret_raw else None

    def run_model(self, parameters: _Parameters = None) -> pd.DataFrame:
        """The derived outputs of one run, changing nothing."""
        return self.model._derived_frame(self._solve(parameters)["derived_outputs"])

    def get_outputs_df(self) -> pd.DataFrame:
        return self.model._compartment_frame(self.outputs)

    def get_derived_outputs_df(self) -> pd.DataFrame:
        return self.model._derived_frame(self.derived_outputs)

    @property
    def impl_dict(self) -> dict[str, Any]:
        return {"one_step": self._one_step}

    def _model_values(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {**select((key for key in self._model_keys if key not in self._frozen), given), **self._frozen}

    def _solve(self, parameters: _Parameters) -> dict[str, Any]:
        given = flatten(self.default_parameters, parameters)
        values = self._model_values(given)
        own = select(self._output_keys, flatten(self._base, given, self._frozen))
        people, samples = self._solving(values)
        sources = {PARAMETERS: own, MODEL: {Time.key: self.model.times}, SAMPLED: samples}
        derived = evaluate(self._saved, sources, self._definitions)
        results: dict[str, Any] = {"derived_outputs": {each.key: derived[each] for each in self._saved}}
        if self._full:
            results["outputs"] = people
        self._warn_if_negative(people)
        return results

    def _warn_if_negative(self, people: Array) -> None:
        if isinstance(people, np.ndarray) and people.min() < -1e-6 * people.max():
            row, column = np.argwhere(people < -1e-6 * people.max())[0]
            warn(
                f"{self.model.compartments[column]} is below zero at time {self.model.times[row]:g}: a rate is "
                "negative, or too fast for the timestep. Shorten it, or use the default solver.",
                cm.AccuracyWarning,
            )

    def _one_step(self, parameters: _Parameters = None, t: float | None = None, comp_vals: Any = None) -> StepResults:
        """The rates at a time and a state; by default, at the start."""
        model, given = self.model, flatten(self.default_parameters, parameters)
        values = self._model_values(given)
        build = functools.partial(Translation, model, values, kept=self._kept, grouped=False)
        native = translated(build, set(self._frozen)).model
        dynamics, known, size = native.dynamics(), native_values(native, values), len(model.compartments)
        initial, time = dynamics.initial(known)[:size], model.times[0] if t is None else t
        people = initial if comp_vals is None else namespace(comp_vals).asarray(comp_vals)
        state = namespace(people).pad(people.clip(0), (0, dynamics.size - size))
        change = dynamics.derivative(time, state, known)[:size]
        moment = {"time": time, "compartment_values": people}
        named = model.graph.get_callable()(parameters={**given, **values}, model_variables=moment)
        flow_rates = dynamics.flow_rates(time, state, known)[: len(model.flows)]
        return StepResults(flow_rates, change, people + model.timestep * change, initial, named)


def _frozen_keys(keys: Iterable[str], dyn_params: Iterable[str] | None) -> list[str]:
    """The parameters outside `dyn_params`. One that is a dict stays free if any of its entries does."""
    if dyn_params is None:
        return []
    dynamic = [f"{key}." for key in as_names(dyn_params)]
    return [key for key in keys if not any(each.startswith(f"{key}.") or key.startswith(each) for each in dynamic)]
