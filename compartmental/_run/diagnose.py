"""Saying why a run failed: which flow, and when."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.errors import ModelError, NegativeRateError, NegativeStateError, SolveError
from compartmental._base.period import Period
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Feeder
from compartmental._compile.layout import NONE
from compartmental._compile.lower import flow_program
from compartmental._compile.occasions import occasions_of
from compartmental._compile.program import Space
from compartmental._compile.switching import fault_in_event
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._engines.grid import Grid, distinct_nodes
from compartmental._engines.solvers import Solver, Stiff
from compartmental._engines.vectorised import Vectorised
from compartmental._run.equilibrium import initial_state
from compartmental._run.status import NEGLIGIBLE, Status, amounts_in, is_amount

# Retracing in NumPy is slow, so it gives up after this many operations.
_MOST_WORK = 20_000_000
_OVERHEAD = 2_000

_SHORTER = "Use a shorter step, or name no solver to have one chosen."
_UNBOUNDED = "If its rate divides by a compartment that empties, put a floor under that with np.maximum."
_CAUSES = {
    Status.TOO_FAST: "a rate was too fast for the step",
    Status.NOT_FINITE: "the state stopped being finite",
    Status.NEGATIVE: "a compartment or a rate turned negative",
}


def check_inputs(
    system: System, feeders: Iterable[Feeder], parameters: Mapping[str, Array], start: float | None
) -> Array:
    """Raise an error that names the first value that a run cannot take. Returns the state at any `start`."""
    if undefined := [name for name, value in parameters.items() if np.isnan(value).any()]:
        raise ModelError(f"parameter '{undefined[0]}' is NaN.")
    feeders = list(feeders)
    for condition, message in system.requirements:
        if not Evaluation([condition], Moments(feeders[-1].moments.times))(parameters)[0].all():
            raise ModelError(message)
    initial = system.start(parameters)
    if start is not None and not is_amount(initial).all():
        layout, index = system.graph.layout, np.argmin(is_amount(initial))
        declared = layout.declaration.by_name[layout.name_of(index)].initial
        raise NegativeRateError(
            f"compartment '{layout.describe(index)}': the initial number ({declared}) must be finite and not negative, "
            f"but is {initial[index]:.6g}."
        )
    for feeder in feeders:
        for space, values in amounts_in(feeder.inputs, feeder(parameters)).items():
            if not is_amount(values).all():
                moment, row = np.argwhere(~is_amount(np.asarray(values)).T)[0]
                what = list(feeder.inputs.amounts[space].values())[row]
                when = f" at {system.calendar.describe(feeder.moments.times[moment])}" * (space is not Space.CONSTANT)
                raise NegativeRateError(
                    f"{what} must be finite and not negative, but is {values[row, moment]:.6g}{when}."
                )
    return None if start is None else initial_state(system, start, parameters, must_exist=True)


def initial_states(system: System, sets: Iterable[Mapping[str, Array]], times: np.ndarray) -> np.ndarray:
    """A row for each set of values. Those that a run would refuse at these times raise the same errors here."""
    feeder = Feeder(system.step.inputs, Moments(times))
    return np.array([check_inputs(system, [feeder], values, float(times[0])) for values in sets])


def explain(
    system: System,
    solver: Solver,
    period: Period,
    grid: Grid,
    parameters: Mapping[str, Array],
    initial: np.ndarray,
    status: Status,
) -> SolveError:
    """An adaptive solver is retraced on a `grid` of other steps."""
    own_step = grid.solver is solver
    with np.errstate(all="ignore"):
        found = _retrace(system, period, grid, parameters, initial, own_step)
    error = NegativeStateError if status is Status.NEGATIVE else SolveError
    if isinstance(found, str):
        return error(found)
    if found and own_step:
        return error(f"flow '{found.flow}' is too fast for {solver}: {found.exits}. {_SHORTER}")
    if status is Status.INACCURATE:
        remedy = "Raise max_steps" if isinstance(solver, Stiff) else "Try Stiff(), raise max_steps"
        message = (
            f"{solver} did not reach the end. {remedy} or, if a rate switches back and forth with the state, use RK4."
        )
    else:
        message = f"with {solver}, {_CAUSES[status]}."
    if found:
        message += f" Look at flow '{found.flow}': {found.exits}. {_UNBOUNDED}"
    return error(message)


class _TooFast(NamedTuple):
    """Where retracing must stop. For an adaptive solver, that is a clue and not the fault itself."""

    flow: str
    exits: str


def _retrace(
    system: System, period: Period, grid: Grid, parameters: Mapping[str, Array], initial: np.ndarray, own_step: bool
) -> str | _TooFast | None:
    """Step through the run again, looking at every flow, until the first thing goes wrong."""
    layout, solver, nodes = system.graph.layout, grid.solver, distinct_nodes(grid.solver)
    staged, source, destination = flow_program(system)
    names = [edges.flow.name for edges in system.graph.edges for _ in range(edges.stages * len(edges.source))]
    flows, change = Vectorised(staged.program), Vectorised(system.step.program)
    flow_feed, feed = (Feeder(each.inputs, grid.moments())(parameters) for each in (staged, system.step))
    state = np.concatenate([initial, np.zeros(system.counters)])
    affordable_steps = _MOST_WORK // (staged.program.work + _OVERHEAD) + 1
    instants = _Instants(system, period, parameters)
    for step, length in enumerate(grid.lengths[:affordable_steps]):
        if fault := instants.apply(state, *grid.boundaries[step : step + 2]):
            return fault
        slope = mean_slope = np.zeros(len(state))
        for node, weight in zip(solver._nodes, solver._weights, strict=True):
            moment = step * len(nodes) + nodes.index(node)
            stage = state + node * length * slope
            when = system.calendar.describe(grid.boundaries[step] + node * length)
            rates = np.asarray(flows(stage, flow_feed.at(moment))["per_person"])
            negative = (rates * length < -NEGLIGIBLE) & solver.strict & (stage[: layout.size].min() >= 0)
            if (wrong := ~np.isfinite(rates) | negative).any():
                arc = wrong.argmax()
                ends = f"{layout.describe(source[arc])} to {layout.describe(destination[arc])}"
                return f"flow '{names[arc]}' ({ends}): its rate is {rates[arc]:.6g} at {when}."
            exits = np.bincount(source + 1, rates, layout.size + 1)[1:]
            if solver._is_too_fast(exits.max() * length):
                fastest = names[np.argmax(np.where(source == exits.argmax(), rates, -1))]
                cause = f"people leave '{layout.describe(exits.argmax())}' at a rate of {exits.max():.4g} at {when}"
                return _TooFast(fastest, cause)
            slope = np.asarray(change(stage, feed.at(moment))["change"])
            mean_slope = mean_slope + weight * slope
        state = state + length * mean_slope
        people = state[: layout.size]
        if own_step and solver.strict and people.min() < -NEGLIGIBLE * people.sum():
            when = system.calendar.describe(grid.boundaries[step + 1])
            return f"'{layout.describe(people.argmin())}' is {people.min():.6g} at {when}. {_SHORTER}"
    return None


class _Instants:
    """Events and switches, rounded to the steps of a retraced run."""

    def __init__(self, system: System, period: Period, parameters: Mapping[str, Array]) -> None:
        self._system, self._parameters = system, parameters
        if system.switching is not None:
            occasions, staged = occasions_of(system.schedules, period), flow_program(system, of_events=True)[0]
            self._times, self._owners = occasions.among(np.zeros(0), parameters)
            moments = Moments(self._times, known=occasions.flags(self._owners))
            self._feeds = [Feeder(each.inputs, moments)(parameters) for each in (staged, system.step)]
            programs = staged.program, system.switching.jump, system.switching.settle
            self._shares, self._jump, self._settle = map(Vectorised, programs)

    def apply(self, state: np.ndarray, start: float, end: float) -> str | None:
        """Change the state as those of this step do, unless something is wrong with one."""
        system = self._system
        if system.switching is None:
            return None
        for occasion in np.flatnonzero((self._times >= start) & (self._times < end) & (self._owners != NONE)):
            shares = np.asarray(self._shares(state, self._feeds[0].at(occasion))["per_person"])
            if fault := fault_in_event(system.graph, shares):
                return f"at {system.calendar.describe(self._times[occasion])}, {fault}"
            state[: system.size] = self._jump(state, self._feeds[1].at(occasion))["after"][: system.size]
        if system.memory.size:
            feed = Feeder(system.step.inputs, Moments(np.array([start])))(self._parameters).at(0)
            state[system.memory.first : system.size] = self._settle(state, feed)["after"]
        return None
