"""What is to be run: a model, a period, the outputs to save, and how to solve."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from compartmental._base.arrays import Values
from compartmental._base.calendar import Calendar, EqualMonths, TimeLike, is_date
from compartmental._base.errors import AccuracyWarning, ModelError, ModelWarning, suggest, warn
from compartmental._base.period import Period, is_whole, whole_months
from compartmental._compile.system import System
from compartmental._compile.timing import Timing, timing_of
from compartmental._declare import history
from compartmental._declare.expressions import History, walk
from compartmental._engines.solvers import Euler, Solver
from compartmental._run.compiler import Compiler, listed_times
from compartmental._run.continuing import Ending, Endings, check_alike, check_rules, keeps_reviews
from compartmental._run.outputs import warn_of_spacing
from compartmental._run.parameters import Draws, Fitted, has_draws, read_draws
from compartmental._run.result import Result, ending_of
from compartmental._run.runner import Attempt, Runner
from compartmental._stochastic.solvers import EulerMultinomial, Stochastic, noise_of

AnySolver: TypeAlias = Solver | Stochastic | None
Names: TypeAlias = str | Iterable[str] | None

OPTIONS = ("start", "end", "every", "outputs", "solver", "engine", "times", "after")
_NOTABLY_SHORTER = 0.95


@dataclass(frozen=True)
class Job:
    """Without a solver, one is chosen for the parameters."""

    compiler: Compiler
    period: Period
    outputs: tuple[str, ...]
    solver: AnySolver = None
    engine: str = "auto"
    solver_is_fits: bool = False  # and so was not checked for this model and period
    after: Ending | Endings | None = None

    @property
    def system(self) -> System:
        return self.compiler.system(self.period.calendar, self.outputs)

    @property
    def timing(self) -> Timing:
        return timing_of(self.system.step.inputs, self.period)

    @property
    def is_stochastic(self) -> bool:
        return isinstance(self.solver, Stochastic)

    @property
    def earlier_draws(self) -> int | None:
        """How many runs it carries on from, if there are several."""
        return self.after.count if isinstance(self.after, Endings) and self.after.count > 1 else None

    @property
    def options(self) -> dict[str, Any]:
        """What a fit keeps of its job: the times as dates if there are any, and the solver."""
        period = self.period
        dates = period.calendar.dates_of(period.with_start)
        start, end = (
            (period.start, period.end) if dates is None else np.datetime_as_string(dates[[0, -1]], "auto").tolist()
        )
        return {
            "start": start,
            "end": end,
            "every": period.every,
            "time_unit": period.calendar.unit,
            "solver": self.solver,
            **({} if self.after is None else {"continues": True}),
        }

    def runner(self, solver: AnySolver, stops: tuple[float, ...] = ()) -> Runner:
        # Stops that one set of values has are no use to the next, so they are not kept.
        make: Any = Runner if stops else self.compiler.runner
        return make(self.system, self.period, solver, self.engine, stops)

    def attempt(self, solver: AnySolver, parameters: Values, stops: tuple[float, ...] = ()) -> Attempt:
        return self.runner(solver, stops).attempt(parameters, self.one_ending())

    def read_draws(self, parameters: Any, count: int | None = None) -> Draws:
        """A batch that carries on from another has as many draws as that."""
        declared = self.compiler.parameters
        has_own = not isinstance(parameters, Fitted) and has_draws(declared, parameters)
        return read_draws(declared, parameters, self.earlier_draws if count is None and not has_own else count)

    def one_ending(self) -> Ending | None:
        if not isinstance(self.after, Endings):
            return self.after
        if self.after.count > 1:
            raise ModelError(
                f"`after` holds {self.after.count} draws, and this is one run. Carry them on with run_many or "
                "run_stochastic."
            )
        if (ending := self.after.by_draw[0]) is None:
            raise ModelError("`after` holds a run that failed.")
        return ending

    def continuing(self, after: Result) -> "Job":
        """The same job, from where a result ended."""
        ending = ending_of(after)
        check_alike(ending.system, self.system)
        earlier, calendar = ending.period, self.period.calendar
        ended = _carried_over(earlier.end, earlier.calendar, calendar)
        if not np.isclose([earlier.end, ended], self.period.start, rtol=1e-11, atol=0).any():
            start, end = calendar.describe(self.period.start), earlier.calendar.describe(earlier.end)
            raise ModelError(f"this starts at {start}, but the run in `after` ended at {end}.")
        began = _carried_over(earlier.start if earlier.began is None else earlier.began, earlier.calendar, calendar)
        check_rules(ending.system, self.system)
        has_reviews = keeps_reviews(ending.system, self.system)
        return replace(self, period=replace(self.period, began=began if has_reviews else None), after=ending)

    def for_parameters(self, parameters: object) -> "Job":
        """The same job. If the parameters are a fit, it warns of what would make their meaning differ."""
        fitted = parameters.run_options if isinstance(parameters, Fitted) else None
        if not fitted:
            return self
        if fitted.get("continues") and self.after is None:
            raise ModelError("the fit carried on from an earlier run, so this must too. Give it the same `after`.")
        if left_out := fitted.get("left_out"):
            warn(
                f"this run lacks part of what was fitted: {'; '.join(left_out)}. fit.forecast has it. If this is "
                "meant, pass fit.draws(model=model).",
                ModelWarning,
            )
        start, every = self.options["start"], self.period.every
        if start != fitted["start"] and self.after is None:
            warn(
                f"the fit's initial numbers are those of {fitted['start']}, but this run starts with them at {start}. "
                "Leave `start` out, carry on from an earlier run with `after` or, if this is meant, pass "
                "fit.draws(model=model).",
                ModelWarning,
            )
        methods = {node.method for node in walk(self.system.outputs.values()) if isinstance(node, History)}
        if methods & {history.lagged, history.rolling} and not np.isclose(every, fitted["every"]):
            warn(
                f"windows and weights by lag count output times, which were {fitted['every']:g} apart in the fit and "
                f"are {every:g} apart here. Give every={fitted['every']:g}.",
                ModelWarning,
            )
        return self

    def warn_of_doubts(self) -> None:
        warn_of_spacing(self.system, self.period, self.solver)
        step = getattr(self.solver, "step", None)
        if step is None or not getattr(self.solver, "strict", True):
            return
        if isinstance(self.solver, EulerMultinomial):
            self._warn_of_shorter_leaps(step)
        timing = self.timing
        quickest = 2 * timing.of_every_run.longest_step
        if min(step, self.period.every) > quickest:
            warn(
                f"a rate rises or falls within about {quickest:.2g} {self.period.calendar.unit}s, which {self.solver} "
                f"cannot follow. Use a step of {quickest / 4:.2g} or less, or name no solver.",
                AccuracyWarning,
            )
        if timing.unfollowed and not self.is_stochastic:
            warn(
                f"{timing.unfollowed[0]} jumps at times that parameters move, where the steps of {self.solver} cannot "
                "end. Write it with piecewise, pulse or a comparison of `time` with a time, or name no solver.",
                AccuracyWarning,
            )

    def _warn_of_shorter_leaps(self, step: float) -> None:
        intervals = np.diff(self.period.with_start)
        taken = np.median(intervals / np.ceil(intervals / step - 1e-9))
        if taken < _NOTABLY_SHORTER * step:
            warn(
                f"steps end at output times, so {self.solver} takes steps of {taken:.3g} here. The step is part of "
                "its model: give an `every` that is a multiple of it.",
                ModelWarning,
            )


def plan(
    compiler: Compiler,
    parameters: object = None,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: float = 1,
    outputs: Names = None,
    solver: AnySolver = None,
    engine: str = "auto",
    times: Iterable[TimeLike] | None = None,
    after: Result | None = None,
) -> Job:
    """If the parameters are a fit, it supplies the start, end and solver that are left out."""
    fitted = parameters.run_options if isinstance(parameters, Fitted) else None
    calendar = compiler.declaration.calendar
    if times is not None and (end is not None or not (isinstance(every, int | float) and every == 1)):
        raise ModelError("give either `times`, or `end` and `every`.")
    if after is not None and start is not None:
        raise ModelError("give either `start` or `after`: a run that continues starts where the other ended.")
    if fitted:
        if fitted["time_unit"] != calendar.unit:
            raise ModelError(
                f"the fit's rates are per {fitted['time_unit']}, but this model's are per {calendar.unit}."
            )
        start = fitted["start"] if start is None else start
        end = fitted["end"] if end is None else end
    if end is None and times is None:
        raise ModelError("a run needs an `end`, a time or a date; or a list of output `times`.")
    is_monthly = counts_months(fitted["solver"] if fitted and solver is None else solver, calendar)
    dated = None
    if after is not None:
        earlier = ending_of(after).period
        start, dated = earlier.end, _calendar_after(earlier.calendar, calendar)
    if isinstance(dated, EqualMonths) and not is_monthly:
        start, end = _as_date(compiler, start, dated), _as_date(compiler, end, dated)
        times = None if times is None else [_as_date(compiler, each, dated) for each in listed_times(times)]
        dated = Calendar(dated.unit, dated.origin)
    period = compiler.period(start, end, every, dated) if times is None else compiler.period_at(start, times, dated)
    if is_monthly:
        period = period.in_equal_months()
    job = Job(compiler.with_noise(noise_of(solver)), period, compiler.output_names(outputs), solver, engine)
    if after is not None:
        job = job.continuing(after)
    if fitted and solver is None:
        job = _with_solver_of_fit(job, fitted["solver"])
    if isinstance(parameters, Fitted) and fitted is None and start is None:
        warn(
            "this fit was saved without its start, so the run starts at time 0. Give the `start` that it was "
            "calibrated with, or load it with its `problem`.",
            ModelWarning,
        )
    job.warn_of_doubts()
    return job.for_parameters(parameters)


def counts_months(solver: object, calendar: Calendar) -> bool:
    """Whether it makes a model in discrete time whose steps are months, or parts of months or years, and not days."""
    if not isinstance(solver, Euler | EulerMultinomial):
        return False
    days = solver.step * calendar.days_per_unit
    goes_by_days = is_whole(days) or is_whole(1 / days)
    return whole_months(days) > 0 or (calendar.unit in ("month", "year") and not goes_by_days)


def _calendar_after(earlier: Calendar, own: Calendar) -> Calendar:
    """A run that carries on keeps the earlier one's way of counting, unless its model has another."""
    dated = replace(own, origin=earlier.origin) if own.origin is None else own
    return earlier if earlier.is_like(dated) else dated


def _as_date(compiler: Compiler, moment: Any, calendar: EqualMonths) -> Any:
    """A number goes on counting as it did in the earlier run, whose calendar this is."""
    moment = compiler.number(moment, calendar)
    return moment if moment is None or is_date(moment) else calendar.dates_of(np.array(calendar.time_of(moment)))


def _carried_over(time: float, source: Calendar, target: Calendar) -> float:
    """The time of the same date."""
    return time if source == target else target.time_of(source.dates_of(np.array(time)))


def _with_solver_of_fit(job: Job, solver: Any) -> Job:
    if isinstance(solver, Solver):
        return replace(job, solver=solver, solver_is_fits=True)
    warn(
        f"the fit is of whole people, by {solver}, but this run solves the model's equations. Use run_stochastic, or "
        "name a solver.",
        ModelWarning,
    )
    return job


def check_options(options: Mapping[str, Any], allowed: Iterable[str] = OPTIONS) -> Mapping[str, Any]:
    if unknown := [name for name in options if name not in allowed]:
        raise ModelError(f"No option '{unknown[0]}'. {suggest(unknown[0], allowed, 'The run')}")
    return options
