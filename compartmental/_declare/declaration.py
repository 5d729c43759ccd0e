"""Everything that a modeller has declared, and the names in it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from compartmental._base.calendar import Calendar
from compartmental._base.errors import ModelError, suggest
from compartmental._declare.checks import check_known
from compartmental._declare.compartments import Compartment
from compartmental._declare.expressions import Expression
from compartmental._declare.flows import Flow, Infection
from compartmental._declare.interventions import Intervention
from compartmental._declare.mixing import Layer
from compartmental._declare.movements import Movement
from compartmental._declare.strata import STAGE
from compartmental._declare.stratification import Stratification, value_of
from compartmental._declare.totals import People


@dataclass(frozen=True, eq=False)
class PlacedFlow:
    """A flow in a model. Stratifications from `first_adjuster` on may adjust it; `moves_in` is a movement's own."""

    flow: Flow
    first_adjuster: int = 0
    moves_in: Stratification | None = None


@dataclass(frozen=True, eq=False)
class Declaration:
    compartments: tuple[Compartment, ...]
    flows: tuple[PlacedFlow, ...]
    calendar: Calendar
    stratifications: tuple[Stratification, ...] = ()
    interventions: tuple[Intervention, ...] = ()
    outputs: Mapping[str, Expression] = field(default_factory=dict)
    starts_at_equilibrium: bool = False
    has_burn_in: bool = False  # after that start, as its user has said
    is_translated: bool = False  # from another framework, whose own rules settle how it is read

    @cached_property
    def by_name(self) -> dict[str, Compartment]:
        return {each.name: each for each in self.compartments}

    @cached_property
    def flow_names(self) -> list[str]:
        return list(dict.fromkeys(placed.flow.name for placed in self.flows))

    @cached_property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The labels of each stratification, and last of the stages."""
        stages = tuple(str(stage + 1) for stage in range(max(each.stages for each in self.compartments)))
        return {**{each.name: each.strata for each in self.stratifications}, STAGE: stages}

    @cached_property
    def divided_by(self) -> dict[str, tuple[str, ...]]:
        """The stratifications of each compartment."""
        divides = {
            each.name: self.compartments if each.compartments is None else self.named(each.compartments)
            for each in self.stratifications
        }
        return {c.name: tuple(axis for axis, divided in divides.items() if c in divided) for c in self.compartments}

    def size_of(self, compartment: Compartment) -> int:
        return compartment.stages * math.prod(len(self.axes[axis]) for axis in self.divided_by[compartment.name])

    def named(self, names: Iterable[str]) -> list[Compartment]:
        """The compartments that some names of compartments or populations stand for. No names: `population()`."""
        found: list[Compartment] = []
        for name in tuple(names) or (None,):
            if name in self.by_name:
                found.append(self.by_name[name])
            elif members := [each for each in self.compartments if each.population == name]:
                found += members
            elif name is None:
                raise ModelError(f"every compartment names a population, so name one: {', '.join(self.populations)}.")
            else:
                raise ModelError(f"no compartment '{name}'. {suggest(name, [*self.by_name, *self.populations])}")
        return list(dict.fromkeys(found))

    @property
    def populations(self) -> list[str]:
        return list(dict.fromkeys(each.population for each in self.compartments if each.population is not None))

    def population_of(self, people: People) -> People:
        populations = {each.population for each in self.named(people.names)}
        if len(populations) > 1:
            raise ModelError(f"{people} spans several populations. Say which is meant with `by` and `per`.")
        (name,) = populations
        return People(() if name is None else (name,))

    def flows_named(self, names: Iterable[str]) -> list[PlacedFlow]:
        wanted = tuple(names)
        check_known("flow", wanted, self.flow_names)
        return [placed for placed in self.flows if placed.flow.name in wanted]

    def sources_of(self, placed: PlacedFlow) -> list[Compartment]:
        if placed.flow.source is not None:
            return self.named(placed.flow.source.names)
        if placed.moves_in is None:
            return []
        return [each for each in self.compartments if placed.moves_in.name in self.divided_by[each.name]]

    def cuts_in(self, stratification: Stratification, layer: Layer) -> list[Intervention]:
        """The interventions that scale a layer of its mixing. One on all contacts alike scales the infections."""
        found = []
        for each in (each for each in self.interventions if each._cuts_layer(layer.name)):
            if each.contacts is True:
                owners = each._axes[:1]
            else:
                named = [s.name for s in self.stratifications if s.mixing and layer.name in s.mixing._names]
                owners = [axis for axis in each._axes if axis in named][:1] or named
            found += [each] * (stratification.name in owners)
        return found

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Every expression that was declared, with its owner as messages name it."""
        for compartment in self.compartments:
            for value in (*compartment._by_stage, *compartment.infectiousness):
                yield f"compartment '{compartment.name}'", value
        for placed in self.flows:
            yield from ((f"flow '{placed.flow.name}'", value) for value in _flow_expressions(placed))
        for each in self.stratifications:
            yield from ((f"stratification '{each.name}'", value) for value in _stratification_expressions(each))
        for intervention in self.interventions:
            yield f"intervention '{intervention.name}'", intervention.factor
        for name, value in self.outputs.items():
            yield f"output '{name}'", value


def _flow_expressions(placed: PlacedFlow) -> Iterator[Expression]:
    flow = placed.flow
    ends = (flow.source, flow.destination, *((flow.by, flow.per) if isinstance(flow, Infection) else ()))
    yield from (end for end in ends if end is not None)
    yield flow.rate
    if flow._schedule is not None:
        yield flow._schedule
    yield from (share for shares in flow.split.values() for share in shares.values())
    if isinstance(flow, Movement) and placed.moves_in is not None:
        yield flow._routes(placed.moves_in.strata)[2]


def _stratification_expressions(stratification: Stratification) -> Iterator[Expression]:
    yield stratification.shares
    for values in stratification.adjust.values():
        yield from map(value_of, values.values())
    if stratification.infectiousness is not None:
        yield stratification.infectiousness
    for layer in stratification._layers:
        yield from layer.weights
        if layer.matrix is not None:
            yield layer.matrix.values
    yield from (getattr(stratification, "protection", None) or {}).values()
