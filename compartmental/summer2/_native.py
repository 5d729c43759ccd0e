"""From a summer2 model to a native one."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import compartmental as cm
from compartmental._declare.units import StepTime
from compartmental.summer2._checks import DeclarationError, check_known
from compartmental.summer2._expressions import (
    ELEMENTWISE,
    NeedsValuesError,
    Translator,
    combined,
    native_form,
    same,
    stacked,
    total,
)
from compartmental.summer2._graph import (
    DERIVED,
    PARAMETERS,
    Definitions,
    Function,
    GraphObject,
    Variable,
    evaluate,
    walk,
)
from compartmental.summer2._layout import EMPTY, Layout
from compartmental.summer2._native_flows import NativeFlows
from compartmental.summer2._requests import SAMPLED, FlowTotal, PeopleTotal, Sample, WithOutputs
from compartmental.summer2.adjust import _factors
from compartmental.summer2.compartment import Compartment
from compartmental.summer2.flows import InfectionDensityFlow
from compartmental.summer2.parameters import CompartmentValues, DerivedOutput, Time
from compartmental.summer2.population import _initial_people


class Translation:
    """The native `model`, and expressions for outputs.

    Args:
        kept: A snapshot of the data in the model's graph objects.
        fixed: A solver that is to take summer2's steps. The knots of time functions are hidden from it.
        lenient: As in summer2, let rates be negative, and count compartments below zero as empty.
        emigration: Let importations from negative data take people out, with a solver that refuses negative rates.
        grouped: Let one native flow cover many strata. Otherwise each of the model's flows has its own, in order.
    """

    def __init__(
        self,
        source: WithOutputs,
        values: Mapping[str, Any],
        frozen: Collection[str],
        kept: Definitions,
        *,
        fixed: cm.Euler | cm.RK4 | None = None,
        lenient: bool = False,
        emigration: bool = False,
        grouped: bool = True,
    ) -> None:
        self._source, self._kept, self._fixed, self._lenient = source, kept, fixed, lenient
        self.layout = layout = Layout(source)
        variables: dict[GraphObject, Callable[[], Any]] = {Time: self._time, CompartmentValues: self._state}
        definitions = {k: v for k, v in source._definitions().items() if not isinstance(k, DerivedOutput)}
        self._translator = Translator(values, frozen, {**definitions, **kept}, variables)
        weights = {each: self._infectiousness(each) for each in source.query_compartments(tags="infectious")}
        self._divided = lenient and not any(isinstance(f, InfectionDensityFlow) for f in source.flows)
        self._flows = NativeFlows(
            source,
            layout,
            self._translator,
            infectors=[each for each, weight in weights.items() if not same(weight, 0.0)],
            step=None if fixed is None else fixed.step,
            lenient=lenient,
            emigration=emigration,
            divided=self._divided,
            counted={r.sample.name for r in source._requests.values() if isinstance(r.sample, FlowTotal)},
        )
        people = self._initial()
        compartments = [self._compartment(name, people, weights) for name in layout.compartments]
        if self._flows.tally is not None:
            compartments.append(cm.Compartment(self._flows.tally, population=layout.names.claim("nobody")))
        self.model = (
            cm.Model(compartments, origin=source.ref_date)
            .stratify(*map(self._stratification, source._stratifications))
            .add(*self._flows.declared(grouped))
            ._with(is_translated=True)
        )

    def sample(self, wanted: Sample) -> Any:
        """The value at each output time."""
        if isinstance(wanted, FlowTotal):
            return self._flows.rate(wanted)
        if isinstance(wanted, PeopleTotal):
            names = (name for name in wanted.names if self._source.get_matching_compartments(name, wanted.strata))
            return total(self.layout.people(name, wanted.strata) for name in names)
        return self._translator.array(wanted)

    def outputs(self, saved: Iterable[str]) -> dict[str, Any]:
        """Derived outputs as native ones, under their native names."""
        requests, wanted = self._source._requests, [DerivedOutput(name) for name in saved]
        series: dict[GraphObject, Any] = {Time: cm.time}
        for node in needed_for(self._source, wanted):
            if isinstance(node, Variable) and node.source == SAMPLED:
                series[node] = self.sample(requests[node.key].sample)  # type: ignore[arg-type]
            elif isinstance(node, Variable) and node.source == PARAMETERS:
                series[node] = self._translator.value(node)
            elif isinstance(node, Variable) and node.source == DERIVED:
                series[node] = _over_series(requests[node.key].series, series, self._kept)
        return {self.layout.names.claim(each.key): series[each] for each in wanted}

    def _time(self) -> cm.Expression:
        if self._fixed is None:
            return cm.time
        if isinstance(self._fixed, cm.Euler):
            return StepTime()
        # Native stages lie just inside each step, and summer2's on its ends.
        start, half = self._source.times[0], self._fixed.step / 2
        return start + np.rint((StepTime() - start) / half) * half

    def _state(self) -> cm.Expression:
        people: Any = stacked(self.layout.people(each.name, each.strata) for each in self._source.compartments)
        return np.maximum(people, 0.0) if self._lenient else people

    def _initial(self) -> dict[Compartment, Any]:
        source = self._source
        if source._array_population is not None:
            shape, count = self._translator.array(source._array_population).shape, len(source.compartments)
            if shape != (count,):
                raise DeclarationError(f"the initial population needs {count} values, not the shape {shape}.")
        return {
            each: self._translator.product((number,), f"the initial number in {each}")
            for each, number in zip(source.compartments, _initial_people(source), strict=True)
        }

    def _infectiousness(self, compartment: Compartment) -> Any:
        adjustments = (
            strat.infectiousness_adjustments.get(compartment.name, {}).get(compartment.strata.get(strat.name, ""))
            for strat in self._source._stratifications
        )
        factors = _factors(1.0, (each for each in adjustments if each is not None))
        return self._translator.product(factors, f"the infectiousness of {compartment}")

    def _compartment(
        self, name: str, people: Mapping[Compartment, Any], weights: Mapping[Compartment, Any]
    ) -> cm.Compartment:
        layout, members = self.layout, self._source._by_name[name]

        def table(values: Mapping[Compartment, Any], compact: bool) -> Any:
            labelled = {tuple(each.strata.values()): values.get(each, 0.0) for each in members}
            empty = all(same(value, 0.0) for value in labelled.values())
            return 0.0 if empty else layout.table(layout.divided_by[name], labelled, compact)

        infectiousness = table(weights, compact=True)
        if self._lenient and not same(infectiousness, 0.0):
            infectiousness = infectiousness * layout.counts(name)
            if self._divided:
                met = layout.everybody(each.name for each in self._source._stratifications if each.mixing_matrix)
                floored = np.maximum(met, EMPTY)
                infectiousness = infectiousness * (met / floored / floored)  # 0 for an empty group
        # An initial number that does not go by every stratification would be shared out.
        initial = table(people, compact=False)
        return cm.Compartment(layout.compartments[name], initial=initial, infectiousness=infectiousness)

    def _stratification(self, strat: Any) -> cm.Stratification:
        return cm.Stratification(
            self.layout.axes[strat.name],
            strat.strata,
            compartments=[self.layout.compartments[each.name] for each in strat.compartments],
            mixing=strat.mixing_matrix and cm.Mixing(self._translator.array(strat.mixing_matrix)),
        )


def translated(build: Callable[[set[str]], Any], frozen: set[str]) -> Any:
    """`build(frozen)`, adding to `frozen` any parameter whose very value a function turns out to need."""
    with jax.core.eval_context():  # Constants must stay numbers, even if the first run is under jit.
        while True:
            try:
                return build(frozen)
            except NeedsValuesError as needed:
                frozen.update(needed.args)


def needed_for(model: WithOutputs, outputs: Iterable[GraphObject]) -> list[GraphObject]:
    """All that some outputs are made of, each after its own parts."""
    nodes = walk(outputs, {DerivedOutput(name): request.series for name, request in model._requests.items()})
    for node in (node for node in nodes if isinstance(node, Variable)):
        if node.source == DERIVED:
            check_known(node.key, model._requests, "output", "derived outputs")
        elif node.source not in (SAMPLED, PARAMETERS) and node != Time:
            raise DeclarationError(f"a function output cannot use {node}. Use request_track_modelled_value for it.")
    return nodes


def _over_series(graph: GraphObject, known: Mapping[GraphObject, Any], kept: Definitions) -> Any:
    """An expression for a graph object whose functions see whole series."""
    nodes = walk([graph], {})
    variables = [node for node in nodes if isinstance(node, Variable)]
    if all(native_form(node, ELEMENTWISE) for node in nodes if isinstance(node, Function)):
        plain = Translator({}, (), kept, {node: partial(known.__getitem__, node) for node in variables}).array(graph)
        if not plain.shape or graph in variables:
            return plain
    in_time = [node for node in variables if node.source != PARAMETERS] or [Time]
    constant = [node for node in variables if node.source == PARAMETERS]
    parameters = combined(lambda values: values, [known[node] for node in constant], PARAMETERS)

    def derive(columns: jax.Array, *arrays: jax.Array) -> jax.Array:
        sources: dict[str, dict[str, Any]] = {}
        for node, value in zip((*in_time, *constant), (*columns.T, *parameters.function(*arrays)), strict=True):
            sources.setdefault(node.source, {})[node.key] = value
        return jnp.broadcast_to(evaluate([graph], sources, kept)[graph], columns.T.shape).T

    derive.__name__ = graph.func_name if isinstance(graph, Function) else "data"
    return stacked(known[node] for node in in_time).transformed(derive, *parameters.inputs)[0]
