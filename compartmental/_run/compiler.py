"""A declaration taken through the phases of compiling, with what each gives kept for the next run."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from compartmental._base.calendar import Calendar, TimeLike, as_date, is_date
from compartmental._base.errors import ModelError, suggest
from compartmental._base.period import Period
from compartmental._compile.bind import Binder
from compartmental._compile.check import check
from compartmental._compile.doubts import Doubts
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.expand import Graph, expand
from compartmental._compile.knots import knots_in
from compartmental._compile.lower import lower
from compartmental._compile.system import System
from compartmental._declare.declaration import Declaration
from compartmental._declare.expressions import Expression, Moments, Parameter, Stage
from compartmental._declare.strata import as_names
from compartmental._declare.totals import People
from compartmental._run.runner import Runner
from compartmental._stochastic.solvers import Noise


class Compiler:
    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self._doubts = Doubts()
        self._system = functools.lru_cache(maxsize=8)(self._lower)
        self.with_noise = functools.lru_cache(maxsize=4)(self._with_noise)
        self.runner = functools.lru_cache(maxsize=24)(Runner)

    def __reduce__(self) -> tuple[type, tuple[Declaration]]:
        return Compiler, (self.declaration,)

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        return check(self.declaration, complete=True)

    @functools.cached_property
    def graph(self) -> Graph:
        _ = self.parameters
        return expand(self.declaration)

    @functools.cached_property
    def outputs(self) -> dict[str, Expression]:
        """All that can be saved: each compartment by its strata, then what is observed."""
        compartments = {name: People((name,)).by(*axes) for name, axes in self.declaration.divided_by.items()}
        return {**compartments, **self.declaration.outputs}

    def output_names(self, wanted: str | Iterable[str] | None) -> tuple[str, ...]:
        names = tuple(self.outputs) if wanted is None else as_names(wanted)
        if unknown := [name for name in names if name not in self.outputs]:
            name = unknown[0]
            hint = f" To count a flow, observe({name}=flow('{name}'))." if name in self.declaration.flow_names else ""
            raise ModelError(f"no output '{name}'. {suggest(name, self.outputs)}{hint}")
        return names

    def system(self, calendar: Calendar, outputs: Iterable[str]) -> System:
        return self._system(calendar, tuple(outputs))

    def calendar(self, start: Any) -> Calendar:
        """A model with no origin counts time from the date on which it is started."""
        own = self.declaration.calendar
        return replace(own, origin=as_date(start)) if own.origin is None and is_date(start) else own

    def period(
        self, start: TimeLike | None, end: TimeLike | None, every: float, calendar: Calendar | None = None
    ) -> Period:
        start = 0.0 if start is None else start
        calendar = calendar or self.calendar(start)
        return Period.of(calendar, *(self.number(each, calendar) for each in (start, end, every)))

    def period_at(self, start: TimeLike | None, times: Iterable[TimeLike], calendar: Calendar | None = None) -> Period:
        """Without a start or an origin, dates count from the first."""
        moments = listed_times(times)
        if start is None:
            is_undated = self.declaration.calendar.origin is None
            start = moments[0] if moments and is_date(moments[0]) and is_undated else 0.0
        calendar = calendar or self.calendar(start)
        return Period.at(calendar, self.number(start, calendar), [self.number(each, calendar) for each in moments])

    def number(self, time: Any, calendar: Calendar) -> Any:
        """A length such as `years(4)` in model time; anything else as it is."""
        if isinstance(time, Expression) and time.stage is Stage.BUILD and not time.shape and not time.dims:
            return float(Evaluation([Binder(self.graph.layout, calendar).bind(time)], Moments(None))({})[0])
        return time

    def _with_noise(self, noise: Noise) -> "Compiler":
        """One that has the parameters of a solver's noise too. They are checked as an output's would be."""
        self.declaration.flows_named([flow for flow, _ in noise])
        spreads = {f"the noise of {flow}": sd for flow, sd in noise}
        return Compiler(replace(self.declaration, outputs={**self.declaration.outputs, **spreads})) if noise else self

    def _lower(self, calendar: Calendar, outputs: tuple[str, ...]) -> System:
        system = lower(self.graph, calendar, {name: self.outputs[name] for name in outputs})
        fixed = (each for each in knots_in(system.step.inputs.of_time) if not each.uses_parameters)
        for knots in Evaluation(fixed, Moments(None))({}):
            calendar.check_not_a_year(np.min(knots) if np.size(knots) else 0.0)
        self._doubts.warn_of(system, self.parameters)
        return system


def listed_times(times: Iterable[TimeLike]) -> list[Any]:
    if is_date(times) or not isinstance(times, Iterable) or isinstance(times, Expression):
        raise ModelError(f"`times` is a list of times or dates, not {times!r}.")
    return list(np.asarray(times) if hasattr(times, "shape") else times)
