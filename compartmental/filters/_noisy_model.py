"""A compartmental model with model error, drifting parameters and an uncertain start."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.calendar import TimeLike
from compartmental._base.checks import all_of
from compartmental._base.errors import AccuracyWarning, ModelError, suggest, warn
from compartmental._base.period import Period, calendar_in_equal_months, check_every
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Feed, Feeder, Inputs
from compartmental._compile.timing import Timing, timing_of
from compartmental._declare.checks import blaming, check_known
from compartmental._declare.expressions import History, Moments, Parameter, Value, as_expression, walk
from compartmental._declare.strata import as_names
from compartmental._engines.control import locates
from compartmental._engines.grid import Grid, distinct_nodes
from compartmental._engines.solvers import RK4, FixedStep
from compartmental._engines.trajectory import Health
from compartmental._engines.vectorised import Vectorised
from compartmental._model import Model, compiler_of
from compartmental._observation.targets import Target
from compartmental._run import diagnose
from compartmental._run.batch import step_too_long
from compartmental._run.equilibrium import initial_state
from compartmental._run.gradients import with_gradients_watched
from compartmental._run.job import Job, counts_months
from compartmental._run.output_units import units_of
from compartmental._run.outputs import axes_of, numbered_axes
from compartmental._run.parameters import read_draws
from compartmental._run.saving import adds_up
from compartmental._run.status import NEGLIGIBLE, Status, amounts_in, is_amount
from compartmental._stochastic.solvers import Stochastic, noise_of
from compartmental.filters._labels import Labels
from compartmental.filters._lowering import lower_with_noise
from compartmental.filters._noise import Drift, Noise, PositiveNoise, WhiteNoise, as_setting
from compartmental.filters._particles import ParticleFilter
from compartmental.filters._process import ByRun, Process, Step, Values, for_each
from compartmental.filters._steps import Setting, Steps
from compartmental.filters._whole import Leg, WholePeople

if TYPE_CHECKING:
    from compartmental.filters._walking import Walking


class NoisyModel(Process):
    """A model that may be wrong. Every spread is a number or a `Parameter`, so it can be calibrated.

    Args:
        noise: `WhiteNoise`, `ColouredNoise` and `PositiveNoise` on flows.
        drifts: Parameters that change with time. Each is an output too.
        initial_sd: `{compartment: sd}` of a log-normal factor on its initial people. The total stays as declared.
        start, every: The first time or date, and the time between outputs. Observations must fall on those times.
        outputs: What to report. Default: all but those that depend on their past, such as delays and running totals.
        solver: `RK4` or `Euler`. Noise is held over each step. Default: RK4 with four steps to an interval,
            each of at most a day. Or, for whole people, `EulerMultinomial`, `TauLeap` or `Gillespie`.
    """

    def __init__(
        self,
        model: Model,
        *,
        noise: Iterable[Noise] = (),
        drifts: Iterable[Drift] = (),
        initial_sd: Mapping[str, Value] | None = None,
        start: TimeLike = 0.0,
        every: float = 1,
        outputs: str | Iterable[str] | None = None,
        solver: FixedStep | Stochastic | None = None,
    ) -> None:
        self._compiler = compiler = compiler_of(model)
        compiler.with_noise(noise_of(solver))  # which checks the names of its flows
        self._noise, self._drifts = all_of(Noise, noise, "noise"), all_of(Drift, drifts, "drifts")
        calendar = compiler.calendar(start)
        self._start, self._every = compiler.number(start, calendar), compiler.number(every, calendar)
        check_every(calendar, self._every)
        if counts_months(solver, calendar):
            calendar = calendar_in_equal_months(calendar, self._start, self._every)
        if not isinstance(solver, FixedStep | Stochastic | None):
            raise ModelError(f"noise needs a fixed step, as RK4(step) has, or a stochastic solver, not {solver!r}.")
        self._is_whole = isinstance(solver, Stochastic)
        if self._is_whole and self._noise:
            raise ModelError("whole people take their noise from the solver: EulerMultinomial(step, noise={flow: sd}).")
        self._solver: Any = solver or RK4(min(self._every / 4, calendar.day))
        self._is_step_named = solver is not None
        spreads = {name: as_setting(sd, f"the initial sd of '{name}'") for name, sd in (initial_sd or {}).items()}
        _check_names(model, self._noise, self._drifts, spreads)
        self._has_initial_sd = bool(spreads)

        self._system = system = compiler.system(calendar, self._chosen_outputs(outputs))
        layout = system.graph.layout
        self._kinds = layout.kinds
        self._drifting = {drift.parameter: model.parameters[drift.parameter] for drift in self._drifts}
        axes = axes_of(system) | {name: numbered_axes(name, shape) for name, shape in self._drifting.items()}
        self._labels = Labels(calendar, axes, tuple(layout.spans), units_of(system, self._every))
        settings = {
            "correlation_time": [getattr(each, "correlation_time", 1.0) for each in self._noise],
            "sd": [drift.sd for drift in self._drifts],
            "initial_sd": [*(spreads.get(name, 0.0) for name in layout.spans), *(d.initial_sd for d in self._drifts)],
        }
        sds = [*(each.sd for each in self._noise), *(sd for _, sd in noise_of(solver))]
        self._declared = _parameters_with(model, [*sds, *settings.values()])
        self._later = [*sds, settings["correlation_time"], settings["sd"]]
        self._whole = WholePeople(system, solver) if isinstance(solver, Stochastic) else None
        self._setting_names = list(settings)
        self._settings = Evaluation([system.binder.bind(as_expression(v)) for v in settings.values()], Moments(None))
        does_locate = isinstance(self._solver, FixedStep) and locates(system, self._solver)
        self._lowered = lower_with_noise(system, self._noise, does_locate)
        self._step, self._sample = Vectorised(self._lowered.staged.program), Vectorised(system.sample.program)

        self._white = np.array([isinstance(self._noise[owner], WhiteNoise) for owner in self._lowered.owners], bool)
        self._additive = not all(isinstance(each, PositiveNoise) for each in self._noise)
        sizes = np.array([math.prod(shape) for shape in self._drifting.values()], dtype=int)
        self._walks = np.repeat(np.arange(len(self._drifts)), sizes)
        # The state: the model's own with its counters, the correlated noises, then the walks.
        self._splits = np.cumsum([system.size + system.counters, np.sum(~self._white)])
        self._size = int(self._splits[-1]) + len(self._walks)
        self._first_draws = len(layout.spans) + len(self._walks) + int(np.sum(~self._white)) + self._is_whole

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, those of the noise included."""
        return {name: each.shape for name, each in self._declared.items()}

    def _particle_filter(self, targets: Sequence[Target]) -> ParticleFilter:
        return ParticleFilter(self, targets)

    def _only_at_start(self) -> set[str]:
        declaration = self._compiler.declaration
        values = [value for _, value in replace(declaration, compartments=()).expressions()]
        values += [level for compartment in declaration.compartments for level in compartment.infectiousness]
        later = walk([*map(self._system.binder.bind, values), *map(as_expression, self._later)])
        return set(self._declared) - {node.name for node in later if isinstance(node, Parameter)}

    def _is_continuous(self) -> np.ndarray:
        return np.arange(self._size) >= self._splits[0] * self._is_whole

    def _chosen_outputs(self, wanted: str | Iterable[str] | None) -> tuple[str, ...]:
        if wanted is None:
            return tuple(name for name in self._compiler.outputs if not self._has_past(name))
        self._check_outputs(as_names(wanted))
        drifting = [drift.parameter for drift in self._drifts]
        return tuple(self._compiler.output_names(name)[0] for name in as_names(wanted) if name not in drifting)

    def _adds_up(self, name: str) -> bool:
        return name in self._system.outputs and adds_up(self._system.outputs[name])

    def _has_past(self, name: str) -> bool:
        outputs = self._compiler.outputs
        return name in outputs and any(isinstance(node, History) for node in walk([outputs[name]]))

    def _check_outputs(self, names: Collection[str]) -> None:
        if refused := list(filter(self._has_past, names)):
            raise ModelError(
                f"output '{refused[0]}' depends on its own past, which a filter does not keep. Model the delay or the "
                "total as a compartment."
            )

    def _period(self, start: TimeLike, end: TimeLike) -> Period:
        period = self._compiler.period(start, end, self._every, self._labels.calendar)
        return replace(period, began=self._labels.calendar.time_of(self._start))

    def _timing(self, period: Period) -> Timing:
        return timing_of(self._inputs, period)

    @property
    def _inputs(self) -> Inputs:
        return self._whole.inputs if self._whole else self._lowered.staged.inputs

    def _job(self, period: Period) -> Job:
        solver = self._solver
        if not self._is_step_named:
            quickest = self._timing(period).of_every_run.longest_step
            solver = RK4(min(solver.step, quickest / 2))
        return Job(self._compiler, period, tuple(self._system.requested), solver)

    def _left_out(self) -> list[str]:
        noises = [f"the noise on {', '.join(each.flows)}" for each in self._noise]
        drifts = [f"the drift of {name}" for name in self._drifting]
        return [*noises, *drifts, *["initial_sd"] * self._has_initial_sd]

    def _intervals(self, period: Period) -> Steps | Leg:
        job, stops = self._job(period), self._timing(period).of_every_run.stops
        job.warn_of_doubts()
        if self._whole:
            return self._whole.legs(period)
        return Steps.by_interval(Grid.over(period.times, np.array(stops), cast(FixedStep, job.solver)), period)

    def _fed(self, intervals: Leg, values: Values) -> Any:
        return self._whole.fed(intervals, values) if self._whole and not self._drifts else None

    def _with_fed(self, intervals: Leg, fed: Any) -> Leg:
        return intervals if fed is None else intervals._replace(fed=fed)

    def _draws_in(self, steps: Steps) -> int:
        return len(self._walks) + (0 if self._whole else len(steps.taken) * len(self._white))

    def _watched(self, values: Values, period: Period) -> Values:
        return dict(
            with_gradients_watched(values, self._system, self._timing(period), self._lowered.switching is not None)
        )

    def _check_values(self, values: Values, period: Period) -> None:
        feeder = Feeder(self._inputs, Moments(period.times))
        diagnose.check_inputs(self._system, [feeder], values, period.start)
        settings = memories, *_ = self._settings(values)
        for name, setting in zip(self._setting_names, settings, strict=True):
            if not is_amount(setting).all():
                raise ModelError(f"each {name} must be finite and not negative, but one is {setting.min():.6g}.")
        if stuck := [drift.parameter for drift in self._drifts if drift.log and not values[drift.parameter].any()]:
            raise ModelError(f"'{stuck[0]}' is 0, so its logarithm cannot drift. Give it a value, or use log=False.")
        job, declared = self._job(period), self._compiler.parameters
        if fault := step_too_long(job, read_draws(declared, {name: values[name] for name in declared}, 1)):
            warn(f"the step of {job.solver} is too long: {fault}", AccuracyWarning)
        if self._whole:
            return
        shortest = np.min(memories[self._lowered.owners[~self._white]], initial=np.inf)
        if shortest < min(cast(FixedStep, job.solver).step, period.every):
            warn(
                f"noise is held over each step of {job.solver}, which is longer than its correlation_time of "
                f"{shortest:g}, so its effect is too large. Use a step of {shortest / 2:g} or less.",
                AccuracyWarning,
            )

    def _drifted(self, values: Values, walks: jax.Array) -> Values:
        drifted = dict(values)
        for position, drift in enumerate(self._drifts):
            name = drift.parameter
            walk = walks[np.flatnonzero(self._walks == position)].reshape(self._drifting[name])
            drifted[name] = values[name] * jnp.exp(walk) if drift.log else values[name] + walk
        return drifted

    def _first(self, draws: jax.Array, values: Values) -> jax.Array:
        kinds, people = len(self._labels.compartments), len(self._kinds)
        factors, walks, noises = jnp.split(draws, [kinds, kinds + len(self._walks)])
        spreads = jnp.asarray(self._settings(values)[2])
        walks = walks * spreads[kinds + self._walks]
        start, values = self._labels.calendar.time_of(self._start), self._drifted(values, walks)
        declared = jnp.asarray(initial_state(self._system, start, values))
        drawn = self._rescaled(declared[:people] * jnp.exp(spreads[:kinds] * factors)[self._kinds], declared[:people])
        drawn = jnp.where(is_amount(declared).all(), drawn, jnp.nan)
        own = jnp.pad(drawn, (0, self._splits[0] - people))
        if self._whole:
            return jnp.concatenate([self._whole.first(own, noises[0], start, values), walks])
        if self._system.memory.rules:
            setting = Setting(self._period(self._start, start + self._every), self._solver)
            own = self._walking(setting, own, values).settled(own, start)
        return jnp.concatenate([own, noises, walks])

    def _walking(self, setting: Setting, state: jax.Array, values: Values) -> "Walking":
        from compartmental.filters._walking import Walking  # equinox is slow to import

        return Walking(self._system, self._lowered, setting, state, values)

    def _may_shift(self) -> np.ndarray:
        memory = self._system.memory
        discrete = np.append(memory.clocks, np.arange(memory.first_latch, self._system.size))
        return ~np.isin(np.arange(self._size), discrete)

    def _advance_all(self, states: jax.Array, interval: Any, values: Values, key: jax.Array) -> Step:
        if self._whole is None:
            return super()._advance_all(states, interval, values, key)
        whole, own, walks = self._whole, *jnp.split(states, self._splits[:1], axis=1)

        def prepared(walks: jax.Array, draws: jax.Array, values: Values) -> tuple[jax.Array, Any, jax.Array]:
            settings = _, drift_sd, _ = [jnp.asarray(each) for each in self._settings(values)]
            walks = walks + drift_sd[self._walks] * jnp.sqrt(interval.edges[-1] - interval.edges[0]) * draws
            tables, is_valid = whole.tables(interval, self._drifted(values, walks))
            return walks, tables, is_valid & is_amount(jnp.concatenate(settings)).all()

        draws = jax.random.normal(key, walks.shape) if self._drifts else walks
        if self._drifts or any(isinstance(each, ByRun) for each in values.values()):
            walks, tables, is_valid = for_each(prepared, walks, draws, values=values)
        else:
            _, tables, is_valid = for_each(prepared, walks[:1], draws[:1], values=values)
        own, status = whole.advance(own, tables, interval, key)
        status = jnp.where(is_valid & jnp.isfinite(own).all(axis=1), status, int(Status.BAD_INPUT))
        return Step(jnp.hstack([own, walks]), jnp.zeros((len(states), len(self._labels.compartments))), status)

    def _advance(self, state: jax.Array, draws: jax.Array, steps: Steps, values: Values, linear: bool) -> Step:
        own, correlated, walks = jnp.split(state, self._splits)
        settings = memories, drift_sd, _ = [jnp.asarray(each) for each in self._settings(values)]
        walks = walks + drift_sd[self._walks] * jnp.sqrt(steps.ends[-1] - steps.starts[0]) * draws[: len(self._walks)]
        values, remembered = self._drifted(values, walks), np.flatnonzero(~self._white)
        feed = Feed(*map(jnp.asarray, Feeder(self._lowered.staged.inputs, steps.moments())(values)))
        # To first order a factor exp(sd x draw) has mean 1 already.
        correction = np.array([0.0 if linear else 0.5])
        walking = self._lowered.switching and self._walking(steps.setting, own, values)

        def one(before: tuple[jax.Array, jax.Array], step: tuple[jax.Array, jax.Array]) -> tuple[tuple, tuple]:
            (own, correlated), (position, fresh) = before, step
            length, taken = steps.ends[position] - steps.starts[position], steps.taken[position]
            noise = (fresh / jnp.sqrt(length)).at[remembered].set(correlated)
            noise = jnp.concatenate([correction, noise])
            if walking:
                own, health = walking.step(own, noise, steps.starts[position], steps.ends[position])
            else:
                own, health = self._solve_step(own, noise, feed, position, length)
            status = self._status_of(health)
            own, clipped = self._repair(own) if self._additive and not linear else (own, 0 * self._people(own))
            decay = -length / memories[self._lowered.owners[remembered]]
            correlated = jnp.exp(decay) * correlated + jnp.sqrt(-jnp.expm1(2 * decay)) * fresh[remembered]
            after = jnp.where(taken, own, before[0]), jnp.where(taken, correlated, before[1])
            return after, (taken * clipped, taken * status)

        positions = jnp.arange(len(steps.taken))
        fresh = draws[len(self._walks) :].reshape(len(positions), len(self._white))
        own = own * (np.arange(len(own)) < self._system.size)
        (own, correlated), (clipped, status) = jax.lax.scan(one, (own, correlated), (positions, fresh))
        amounts = [*settings, *amounts_in(self._lowered.staged.inputs, feed).values()]
        required = Evaluation((condition for condition, _ in self._system.requirements), Moments(steps.starts[:1]))
        conditions = [*map(is_amount, amounts), *(holds != 0 for holds in required(values))]
        valid = jnp.concatenate([jnp.ravel(each) for each in conditions]).all()
        status = jnp.where(valid, status.max(), int(Status.BAD_INPUT))
        return Step(jnp.concatenate([own, correlated, walks]), clipped.sum(axis=0), status)

    def _solve_step(
        self, own: jax.Array, noise: jax.Array, feed: Feed, step: jax.Array, length: jax.Array
    ) -> tuple[jax.Array, Health]:
        solver, nodes = self._solver, distinct_nodes(self._solver)

        # A loop and not four copies, because compiling is most of a short run's time.
        def stage(carry: tuple[jax.Array, jax.Array], settings: tuple[jax.Array, ...]) -> tuple[tuple, tuple]:
            (slope, total), (node, weight, moment) = carry, settings
            inside = (own + node * length * slope)[: self._system.size]
            results = self._step(jnp.concatenate([inside, noise]), feed.at(step * len(nodes) + moment))
            extremes = jnp.max(results["exit"], initial=0.0), jnp.min(results["sign"], initial=0.0)
            return (jnp.asarray(results["change"]), total + weight * results["change"]), extremes

        stages = tuple(map(jnp.array, (solver._nodes, solver._weights, list(map(nodes.index, solver._nodes)))))
        (_, total), (fastest, sign) = jax.lax.scan(stage, (0 * own, 0 * own), stages)
        return own + length * total, Health(length * fastest.max(), length * sign[0], 0.0)

    def _status_of(self, health: Health) -> jax.Array:
        too_fast, negative = self._solver._is_too_fast(health.fastest_exit), health.least_amount < -NEGLIGIBLE
        status = jnp.where(too_fast, int(Status.TOO_FAST), jnp.where(negative, int(Status.NEGATIVE), 0))
        return status * self._solver.strict

    def _outputs(self, state: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        system, moments = self._system, Moments(jnp.reshape(time, 1))
        own, _, walks = jnp.split(state, self._splits)
        values = self._drifted(values, walks)
        sampled = self._sample(own, Feeder(system.sample.inputs, moments)(values).at(0))["sampled"]
        series = jnp.concatenate([own[system.size :], sampled])
        solved = {node: series[columns].reshape(1, *node.shape) for node, columns in system.columns.items()}
        found = Evaluation(system.outputs.values(), moments)(values, solved)
        return jnp.concatenate([jnp.ravel(each) for each in (*found, *(values[name] for name in self._drifting))])

    def _repair(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        people = state[: len(self._kinds)]
        lacking = jnp.where(people < 0, -people, 0.0)
        return state.at[: len(people)].set(self._rescaled(people + lacking, people)), self._people(lacking)

    def _rescaled(self, people: jax.Array, like: jax.Array) -> jax.Array:
        """Each set of compartments between which people can move gets back the total that it has in `like`."""
        groups = self._lowered.groups
        have, want = (jax.ops.segment_sum(each, groups, groups.max() + 1) for each in (people, like))
        return people * jnp.where(have > 0, jnp.maximum(want, 0) / jnp.where(have > 0, have, 1), 1)[groups]

    def _people(self, state: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(state[: len(self._kinds)], self._kinds, len(self._labels.compartments), True)


def _check_names(model: Model, noises: Iterable[Noise], drifts: Iterable[Drift], uncertain: Iterable[str]) -> None:
    compiler, drifting = compiler_of(model), [drift.parameter for drift in drifts]
    for noise in noises:
        if events := [
            each.flow.name for each in compiler.declaration.flows_named(noise.flows) if each.flow._schedule is not None
        ]:
            raise ModelError(f"the event '{events[0]}' has no rate to put noise on.")
    for name in drifting:
        if name not in model.parameters:
            raise ModelError(f"no parameter '{name}' to drift. {suggest(name, model.parameters)}")
        if drifting.count(name) > 1 or name in compiler.outputs:
            raise ModelError(f"'{name}' is reported under its own name, so it needs one Drift and no such output.")
    with blaming("initial_sd"):
        check_known("compartment", uncertain, compiler.declaration.by_name)


def _parameters_with(model: Model, spreads: Iterable[Value]) -> dict[str, Parameter]:
    """The model's parameters and those of the spreads, which are checked as its outputs would be."""
    named = {f"spread {position} of the noise": each for position, each in enumerate(spreads, start=1)}
    return compiler_of(model.observe(**named)).parameters
