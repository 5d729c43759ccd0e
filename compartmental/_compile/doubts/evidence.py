"""What the checks ask about a model."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from compartmental._compile.evaluate import Evaluation
from compartmental._compile.expand import Edges
from compartmental._compile.layout import NONE
from compartmental._compile.system import System
from compartmental._declare.expressions import Expression, Moments, Operation, Parameter, Stage, Value, is_number
from compartmental._declare.flows import Infection
from compartmental._declare.movements import Ageing, Travel
from compartmental._declare.stratification import Overwrite, Stratification, value_of
from compartmental._declare.units import as_times

VACCINATION = re.compile("vacc|immuni[sz]|dose|jab", re.IGNORECASE)
AGE = re.compile("ages?($|[^a-z]|group|band|class)", re.IGNORECASE)
ALIKE = 0.01  # values within this share of each other make no difference worth a warning

Messages = Iterator[str]


class Evidence:
    def __init__(self, system: System, parameters: Mapping[str, Parameter]) -> None:
        self._system, self._parameters = system, parameters
        self.edges, self.layout = system.graph.all_edges, system.graph.layout
        self.declaration = self.layout.declaration
        self.stratifications = self.declaration.stratifications
        self.infections = [edges for edges in self.edges if isinstance(edges.flow, Infection)]

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        """The defaults, or else arbitrary values that can be shares. What holds for those holds for nearly all."""
        arbitrary = np.random.default_rng(0).uniform
        return {
            name: np.asarray(arbitrary(0.3, 0.4, each.shape)) if each.default is None else each.default
            for name, each in self._parameters.items()
        }

    def value(self, expression: Expression) -> np.ndarray:
        """At time 0. It is NaN, which raises no doubt, if it depends on the state."""
        bound = self._system.binder.bind(expression)
        if bound.stage > Stage.TIME:
            return np.full(bound.shape, np.nan)
        return np.asarray(Evaluation([bound], Moments(np.zeros(1)))(self._values)[0]).reshape(bound.shape)

    def time(self, moment: Value, default: float) -> float:
        """NaN, which raises no doubt, if a parameter moves it."""
        if moment is None:
            return default
        expression = as_times(moment)
        return np.nan if expression.uses_parameters else float(self.value(expression).max())

    @cached_property
    def _initial(self) -> np.ndarray:
        return np.asarray(self._system.start(self._values))

    def people(self, names: list[str], each: Stratification) -> np.ndarray:
        """Those who start in some compartments, by stratum."""
        members = np.flatnonzero(np.isin(self.layout.kinds, [list(self.layout.spans).index(name) for name in names]))
        return np.bincount(self.codes(members, each), self._initial[members], len(each.strata))

    def codes(self, ends: np.ndarray, each: Stratification) -> np.ndarray:
        return np.where(ends == NONE, NONE, self.layout.codes[ends, self.layout.axis[each.name]])

    def divided_by(self, each: Stratification) -> list[str]:
        return [name for name in self.layout.spans if self.layout.has(name, each.name)]

    def divides(self, ends: np.ndarray, each: Stratification) -> bool:
        return bool(self.codes(ends[:1], each)[0] != NONE)

    def ends(self, edges: Edges) -> tuple[str | None, str | None]:
        """The names of the source and the destination. None is the world outside."""
        source, destination = (
            None if index == NONE else self.layout.name_of(index) for index in (edges.source[0], edges.destination[0])
        )
        return source, destination

    def shared_out(self, each: Stratification) -> list[Edges]:
        """The edges whose arrivals take their strata from shares."""
        return [
            edges
            for edges in self.edges
            if any(f.share_of == each.name and (f.applies is None or f.applies.any()) for f in edges.factors)
        ]

    def entered_later(self, each: Stratification) -> dict[str, str]:
        """The strata that people reach by vaccination or another move with no way back, each with that flow."""
        moves: dict[tuple[int, int], str] = {}
        for edges in self.edges:
            if not isinstance(edges.flow, Ageing | Travel | Infection):
                before, after = self.codes(edges.source, each), self.codes(edges.destination, each)
                moving = (before != after) & (before != NONE) & (after != NONE)
                moves |= dict.fromkeys(zip(before[moving], after[moving], strict=True), edges.flow.name)
        return {
            each.strata[after]: name
            for (before, after), name in moves.items()
            if (after, before) not in moves or (before < after and VACCINATION.search(name))
        }


def differ(values: np.ndarray, axis: int | None = None) -> bool:
    return bool((np.ptp(values, axis) > ALIKE * np.abs(values).max(axis)).any())


def is_zero(adjustment: Expression | Overwrite) -> bool:
    return is_number(value_of(adjustment), 0)


def factors_of(expression: Expression) -> list[Expression]:
    """Those to which it is in proportion."""
    match expression:
        case Operation(name="multiply", args=args):
            return [factor for arg in args for factor in factors_of(arg)]
        case Operation(name="divide", args=(numerator, _)):
            return factors_of(numerator)
    return [expression]
