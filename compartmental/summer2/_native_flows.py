"""From summer2's flows, one for each pair of stratified ends, to native flows that each cover many strata."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

import compartmental as cm
from compartmental.summer2 import flows
from compartmental.summer2._checks import DeclarationError
from compartmental.summer2._expressions import Translator, total
from compartmental.summer2._graph import Data, as_graph_object, walk
from compartmental.summer2._layout import EMPTY, Layout, Names
from compartmental.summer2._requests import FlowTotal
from compartmental.summer2._structure import AGEING, Structure
from compartmental.summer2.adjust import _factors
from compartmental.summer2.compartment import Compartment


class NativeFlows:
    """The native flows of a model, and the rates that its outputs read from them.

    Args:
        infectors: The compartments whose infectiousness is not 0.
        step: That of summer2's fixed-step solvers, or None.
        lenient: Count compartments below zero as empty. That makes every rate depend on the state, and a solver that
            is not strict lets such a rate be negative.
        emigration: Give an importation that is made from negative data a second flow, for those who leave.
        divided: Whether infectiousness is already divided by the population.
        counted: The names of the flows that outputs ask for.
    """

    def __init__(
        self,
        model: Structure,
        layout: Layout,
        translator: Translator,
        *,
        infectors: Sequence[Compartment],
        step: float | None,
        lenient: bool,
        emigration: bool,
        divided: bool,
        counted: Collection[str],
    ) -> None:
        self._flows, self._layout, self._translator = model.flows, layout, translator
        self._infectors, self._step, self._lenient, self._divided = infectors, step, lenient, divided
        self._strain = next((each.name for each in model._stratifications if each.is_strain()), None)
        # A native flow cannot end where it starts. Such a flow ends here instead, and as many people are put back.
        self.tally = layout.names.claim("tally") if any(map(_is_loop, model.flows)) else None
        names, families = Names(), {flow: _family(flow, counted) for flow in model.flows}
        claimed = {family: names.claim(family[0]) for family in dict.fromkeys(families.values())}
        self._name_of = {flow: claimed[family] for flow, family in families.items()}
        self._return = names.claim("return")
        signed = {self._name_of[flow] for flow in model.flows if emigration and _is_net_migration(flow)}
        self._leaving = {name: names.claim(f"{name}_out") for name in sorted(signed)}
        self._deaths = list(dict.fromkeys(self._name_of[flow] for flow in model.flows if flow.is_death_flow))

    def declared(self, grouped: bool = True) -> list[cm.Flow]:
        """Unless `grouped`, the list starts with one native flow for each of the model's, in order."""
        groups: dict[Any, list[flows.BaseFlow]] = {}
        seen: Counter[Any] = Counter()
        for flow in self._flows:
            key = self._group_of(flow) if grouped else flow
            seen[key, flow.source] += 1
            groups.setdefault((key, seen[key, flow.source]), []).append(flow)
        loops = dict.fromkeys((self._name_of[f], f.source) for f in self._flows if f.source and _is_loop(f))
        returns = [
            cm.Importation(self._return, self._place(end), cm.flow(name, source=self._layout.strata(end.strata)).rate())
            for name, end in loops
        ]
        departures = [
            cm.Absolute(self._leaving[name], self._place(flow.dest), None, np.maximum(-self._rate_of(flow), 0.0))
            for flow, name in self._name_of.items()
            if flow.dest and name in self._leaving
        ]
        return [*map(self._declare, groups.values()), *returns, *departures]

    def rate(self, wanted: FlowTotal) -> cm.Expression:
        """People per unit of time along the flows that an output asks for."""
        strata = self._layout.strata
        matching = (
            flow for flow in self._flows if flow.is_match(wanted.name, wanted.source_strata, wanted.dest_strata)
        )
        parts: list[cm.Expression] = []
        for name, flow in {self._name_of[flow]: flow for flow in matching}.items():
            source = strata(wanted.source_strata) if flow.source else {}
            dest: Any = strata(wanted.dest_strata) if flow.dest else {}
            total_flow = (
                cm.flow(name, source=source, **dest)
                if _is_loop(flow)
                else cm.flow(name, source=source, destination=dest)
            )
            parts.append(total_flow.rate())
            if name in self._leaving:
                parts.append(-cm.flow(self._leaving[name], source=dest).rate())
        return total(parts)

    def _rate_of(self, flow: flows.BaseFlow) -> Any:
        return self._translator.product(_factors(flow.param, flow.adjustments), f"flow '{flow.name}': the rate")

    def _place(self, end: Compartment) -> Any:
        return self._layout.people(end.name, end.strata)

    def _arrival(self, flow: flows.BaseFlow) -> dict[str, str]:
        """The strata of the destination that people do not simply keep. An infection always names its strain."""
        leaving = flow.source.strata if flow.source else {}
        named = self._strain if isinstance(flow, flows.BaseInfectionFlow) else None
        arriving = flow.dest.strata if flow.dest else {}
        return {axis: label for axis, label in arriving.items() if leaving.get(axis) != label or axis == named}

    def _group_of(self, flow: flows.BaseFlow) -> Any:
        if flow.source is None or isinstance(flow, flows.AbsoluteFlow):
            return flow
        dest = flow.dest and flow.dest.name
        return self._name_of[flow], type(flow), flow.source.name, dest, *self._arrival(flow).items()

    def _declare(self, group: Sequence[flows.BaseFlow]) -> cm.Flow:
        flow, layout = group[0], self._layout
        name, rates = self._name_of[flow], list(map(self._rate_of, group))
        dest: Any = flow.dest and (self.tally if _is_loop(flow) else layout.people(flow.dest.name, self._arrival(flow)))
        if flow.source is None:
            return self._entry(flow, dest, rates[0])
        sources = {each.source: rate for each, rate in zip(group, rates, strict=True) if each.source}
        source, rate = self._covering(flow.source.name, sources)
        if isinstance(flow, flows.AbsoluteFlow):
            if self._step is None:
                return cm.Absolute(name, source, dest, rate)
            # The native flow would slow down two steps before the source runs out, and summer2's does not.
            rate = rate / np.maximum(source, np.maximum(rate * self._step, EMPTY))
        if self._lenient:
            rate = rate * layout.counts(flow.source.name)
        if dest is None:
            return cm.Death(name, source, rate=rate)
        if not isinstance(flow, flows.BaseInfectionFlow):
            return cm.Transition(name, source, dest, rate)
        by = self._infecting(flow)
        if by is None:
            return cm.Transition(name, source, dest, 0.0)
        density = self._divided or isinstance(flow, flows.InfectionDensityFlow)
        return cm.Infection(name, source, dest, rate, density=density, by=by)

    def _covering(self, name: str, rates: Mapping[Compartment, Any]) -> tuple[Any, Any]:
        """The smallest selection that holds some strata of a compartment, and their rates as one value."""
        layout, axes = self._layout, self._layout.divided_by[name]
        used = {axis: {each.strata[axis] for each in rates} for axis in axes}
        source = layout.people(name, {axis: used[axis] for axis in axes if len(used[axis]) < len(layout.labels[axis])})
        if len(set(rates.values())) == 1 and len(rates) == math.prod(map(len, used.values())):
            return source, next(iter(rates.values()))
        varying = [axis for axis in axes if len(used[axis]) > 1]
        return source, layout.table(varying, {tuple(each.strata[a] for a in varying): r for each, r in rates.items()})

    def _entry(self, flow: flows.BaseFlow, dest: Any, rate: Any) -> cm.Flow:
        name = self._name_of[flow]
        if isinstance(flow, flows.ReplacementBirthFlow):
            return cm.Birth(name, dest, rate, replacing=self._deaths) if self._deaths else cm.Birth(name, dest, 0.0)
        if isinstance(flow, flows.CrudeBirthFlow):
            return (
                cm.Importation(name, dest, rate * self._layout.everybody())
                if self._lenient
                else cm.Birth(name, dest, rate)
            )
        if name in self._leaving:
            return cm.Importation(name, dest, np.maximum(rate, 0.0))
        if self._lenient:
            # The factor is always 1, but only a rate that depends on the state may be negative.
            rate = rate * np.minimum(np.maximum(dest, 1), 1)
        return cm.Importation(name, dest, rate)

    def _infecting(self, flow: flows.BaseFlow) -> Any:
        """Those who carry the destination's strain, or None if none of them is infectious."""
        strain = {axis: label for axis, label in self._arrival(flow).items() if axis == self._strain}
        if self._strain is not None and not strain:
            raise DeclarationError(f"flow '{flow.name}': '{self._strain}' must divide its destination, {flow.dest}.")
        names = dict.fromkeys(
            self._layout.compartments[each.name] for each in self._infectors if each.has_strata(strain)
        )
        return cm.compartment(names, **self._layout.strata(strain)) if names else None


def _is_loop(flow: flows.BaseFlow) -> bool:
    return flow.source == flow.dest


def _is_net_migration(flow: flows.BaseFlow) -> bool:
    """Scripts import each year's change in a population, which is negative when it shrinks."""
    if not isinstance(flow, flows.ImportFlow):
        return False
    nodes = walk(map(as_graph_object, _factors(flow.param, flow.adjustments)), {})
    data = (node.data for node in nodes if isinstance(node, Data) and isinstance(node.data, np.ndarray | float | int))
    return any(np.asarray(each).dtype.kind in "fi" and np.any(each < 0) for each in data)


def _family(flow: flows.BaseFlow, counted: Collection[str]) -> tuple[Any, ...]:
    """Flows that share a native name. Filters and replacement births must be able to tell the others apart."""
    if AGEING in flow.tags and flow.name not in counted:
        return (AGEING,)
    return (
        flow.name,
        flow.source is None,
        flow.dest is None,
        isinstance(flow, flows.ImportFlow),
        flow.source.name if flow.source and _is_loop(flow) else None,
    )
