"""The model: the one object that a modeller builds up and runs."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from compartmental._base.calendar import Calendar, DateLike, TimeLike, as_date
from compartmental._base.checks import all_of
from compartmental._base.errors import ModelError, suggest
from compartmental._compile.check import check
from compartmental._declare.checks import blaming
from compartmental._declare.compartments import Compartment
from compartmental._declare.declaration import Declaration, PlacedFlow
from compartmental._declare.expressions import Value, as_expression
from compartmental._declare.flows import End, Flow
from compartmental._declare.interventions import Intervention
from compartmental._declare.movements import Movement
from compartmental._declare.stratification import Stratification
from compartmental._declare.totals import inlined
from compartmental._engines.solvers import Adaptive, Solver
from compartmental._run.automatic import coarsest, run_once
from compartmental._run.batch import run_batch
from compartmental._run.compiler import Compiler
from compartmental._run.dynamics import Dynamics
from compartmental._run.job import Names, plan
from compartmental._run.parameters import Fitted, parameter_sets
from compartmental._run.result import Result
from compartmental._run.simulator import Simulator

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

    from compartmental._describe.diagram import Diagram
    from compartmental._describe.equations import Equations


class Model:
    """Compartments and the flows between them. A model never changes: each method returns a new one, or a result.

    Args:
        time_unit: What rates are per: "hour", "day", "week", "month" or "year".
        origin: The date of time 0. Without one, time counts from the date on which a run starts.
    """

    def __init__(
        self,
        compartments: Iterable[Compartment],
        flows: Iterable[Flow] = (),
        *,
        time_unit: str = "day",
        origin: DateLike | None = None,
    ) -> None:
        declared = all_of(Compartment, compartments, "compartments", or_one=True)
        if not declared:
            raise ModelError("a model needs at least one compartment.")
        calendar = Calendar(time_unit, None if origin is None else as_date(origin))
        self._declare(Declaration(declared, _placed(flows, 0), calendar))

    def stratify(self, *stratifications: Stratification) -> Self:
        """Divide compartments into strata. Flows are copied to each stratum, and adjusted as declared."""
        model = self
        for each in all_of(Stratification, stratifications, "stratify"):
            before = model._declaration
            moves = tuple(PlacedFlow(flow, len(before.stratifications), each) for flow in each.flows)
            model = model._with(stratifications=(*before.stratifications, each), flows=before.flows + moves)
        return model

    def add(self, *flows: Flow) -> Self:
        """More flows. Stratifications that the model already has divide them, but do not adjust them."""
        if any(isinstance(each, Compartment) for each in flows):
            raise ModelError("add takes flows. Declare a compartment with the others, where it can start empty.")
        return self._with(flows=self._declaration.flows + _placed(flows, len(self._declaration.stratifications)))

    def observe(self, **outputs: Value) -> Self:
        """Name outputs, such as `cases=flow("onset")`. Each may use those before it, through `output(name)`."""
        known = dict(self._declaration.outputs)
        for name, value in outputs.items():
            with blaming(f"output '{name}'"):
                known[name] = inlined(as_expression(value), known)
        return self._with(outputs=known)

    def intervene(self, *interventions: Intervention) -> Self:
        """The scenario in which these interventions are made as well."""
        return self._with(
            interventions=self._declaration.interventions + all_of(Intervention, interventions, "intervene")
        )

    def with_initial(self, people: Mapping[str, Value]) -> Self:
        """Other initial numbers for some compartments: `{"I": 10}`, by stage `{"I": [6, 4]}`, or `per_stratum`."""
        compartments = dict(self._declaration.by_name)
        for name, value in people.items():
            if name not in compartments:
                raise ModelError(f"initial numbers: no compartment '{name}'. {suggest(name, compartments)}")
            with blaming(f"compartment '{name}'"):
                compartments[name] = copy.copy(compartments[name])
                compartments[name]._start_with(value)
        return self._with(compartments=tuple(compartments.values()))

    def with_equilibrium(self, *, burn_in: bool = False) -> Self:
        """Each run starts at the stable steady state of its starting rates, which is endemic if there is such a one.

        The declared numbers set the totals that flows conserve. If they hold any infected, only what those can spread
        is present. Events and rules take no part. If there is no such state a run raises an error, and a draw fails.

        Args:
            burn_in: Whether the first years of a run are to let seasons or repeated events settle. Else those warn.
        """
        return self._with(starts_at_equilibrium=True, has_burn_in=bool(burn_in))

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter."""
        return {name: each.shape for name, each in self._parameters.items()}

    @property
    def defaults(self) -> dict[str, np.ndarray]:
        """The values of the parameters that may be left out."""
        return {name: each.default for name, each in self._parameters.items() if each.default is not None}

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        """The labels of each stratification."""
        return {each.name: each.strata for each in self._declaration.stratifications}

    @property
    def size(self) -> int:
        """The number of compartments, with every stratum and stage counted."""
        return sum(map(self._declaration.size_of, self._declaration.compartments))

    def run(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        every: float = 1,
        outputs: Names = None,
        solver: Solver | None = None,
        engine: str = "auto",
        after: Result | None = None,
        times: Iterable[TimeLike] | None = None,
    ) -> Result:
        """Solve the model once. A failure raises an error that names its cause.

        Args:
            start, end: Times or dates. The default start is time 0.
            every: The time between outputs. Like the others, it may be written `days(7)` or `years(1)`.
            outputs: The compartments and outputs to save. Default: all.
            solver: Without one it is `Adaptive()`, or `Stiff()` if the rates are too fast for that.
            engine: "auto", "native" or "jax".
            after: An earlier result to carry on from, in place of `start`. Rules, delays and running totals carry on.
            times: Any rising list of output times or dates, in place of `end` and `every`.
        """
        job = plan(
            self._compiler,
            None,
            start=start,
            end=end,
            every=every,
            times=times,
            after=after,
            outputs=outputs,
            solver=solver,
            engine=engine,
        )
        return run_once(job, parameters)

    def run_many(
        self,
        parameters: Mapping[str, Any] | Fitted,
        *,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        every: float = 1,
        outputs: Names = None,
        solver: Solver | None = None,
        engine: str = "auto",
        after: Result | None = None,
        times: Iterable[TimeLike] | None = None,
    ) -> Result:
        """As `run`, for each position along the parameters' first axis, or each draw of a `Fit`.

        A draw that is too much for the solver runs again with one that suits it. Failed runs are NaN, with their
        `status`. A fit brings its own start and solver. `after` is one run for all draws, or a batch with one for each.
        """
        options: dict[str, Any] = {"every": every, "outputs": outputs, "solver": solver, "engine": engine}
        job = plan(self._compiler, parameters, start=start, end=end, times=times, after=after, **options)
        return run_batch(job, job.read_draws(parameters))

    def compile(
        self,
        *,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        every: float = 1,
        outputs: Names = None,
        solver: Solver | None = None,
        engine: str = "auto",
        after: Result | None = None,
        times: Iterable[TimeLike] | None = None,
    ) -> Simulator:
        """A simulator whose `solve` is a JAX function of the parameters.

        The default solver, `Adaptive()`, is accurate for any values. `RK4(step)` is often faster, and
        `choose_solver` finds a step.
        """
        options: dict[str, Any] = {"every": every, "outputs": outputs, "solver": solver or Adaptive(), "engine": engine}
        return Simulator(plan(self._compiler, start=start, end=end, times=times, after=after, **options))

    def choose_solver(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        start: TimeLike | None = None,
        end: TimeLike,
        every: float = 1,
        outputs: Names = None,
        tolerance: float = 1e-4,
    ) -> Solver:
        """The cheapest solver that keeps each series within `tolerance` of its peak, for one run or for many draws."""
        job = plan(self._compiler, start=start, end=end, every=every, outputs=outputs)
        return coarsest(job, parameter_sets(self._parameters, parameters), tolerance)

    def dynamics(self) -> Dynamics:
        """The flow rates and the derivative, as JAX functions of time, state and parameters."""
        return Dynamics(self._compiler.system(self._declaration.calendar, ()), self._parameters)

    def graph(self) -> nx.MultiDiGraph:
        """The stratified model: a node for each compartment, stratum and stage, and an edge for each flow."""
        from compartmental._describe.network import network

        return network(self._compiler)

    def compartments(self, names: str | Iterable[str] | None = None, /, **strata: Any) -> pd.DataFrame:
        """A table of the stratified compartments: all, or those with these names and strata."""
        from compartmental._describe.queries import compartment_table

        return compartment_table(self._compiler, names, strata)

    def flows(
        self,
        names: str | Iterable[str] | None = None,
        /,
        *,
        source: End | None = None,
        destination: End | None = None,
        **strata: Any,
    ) -> pd.DataFrame:
        """A table of the stratified flows, with each one's rate and where its adjustments came from."""
        from compartmental._describe.queries import flow_table

        return flow_table(self._compiler, names, source, destination, strata)

    def diagram(self, *, by: str | Iterable[str] = (), rates: bool = False) -> Diagram:
        """A flow diagram of the compartments, divided `by` some stratifications. A notebook shows it.

        With `rates`, each flow has its rate under its name. Long ones are numbered, and listed with the caption.
        """
        from compartmental._describe.diagram import diagram

        return diagram(self._compiler, by, rates)

    def equations(self) -> Equations:
        """The differential equations as LaTeX. A notebook shows them."""
        from compartmental._describe.equations import equations

        return equations(self._compiler)

    def __repr__(self) -> str:
        from compartmental._describe.summary import summary

        return summary(self._declaration, self._parameters)

    def _declare(self, declaration: Declaration) -> None:
        self._parameters = check(declaration, complete=False)
        self._declaration, self._compiler = declaration, Compiler(declaration)

    def _with(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        changed._declare(replace(self._declaration, **changes))
        return changed

    def __getstate__(self) -> Declaration:
        return self._declaration

    def __setstate__(self, declaration: Declaration) -> None:
        self._declare(declaration)


def compiler_of(model: Model) -> Compiler:
    """For the layers above, which work on the lowered model."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {model!r}.")
    return model._compiler


def _placed(flows: Iterable[Flow], first_adjuster: int) -> tuple[PlacedFlow, ...]:
    listed = all_of(Flow, flows, "flows", or_one=True)
    if movements := [flow.name for flow in listed if isinstance(flow, Movement)]:
        raise ModelError(
            f"flow '{movements[0]}' moves people between strata, so it belongs in a stratification's `flows`."
        )
    return tuple(PlacedFlow(flow, first_adjuster) for flow in listed)
