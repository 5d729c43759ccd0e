"""Choosing a solver: for one run when none is named, and the longest fixed step for many."""

import math
from collections.abc import Sequence

import numpy as np

from compartmental._base.arrays import Values
from compartmental._base.errors import ModelError, SolveError
from compartmental._base.limits import MOST_STEPS, MOST_VALUES
from compartmental._engines.choice import choose_engine
from compartmental._engines.solvers import RK4, Adaptive, Solver, Stiff
from compartmental._run.job import Job
from compartmental._run.parameters import read_numbers
from compartmental._run.result import Result
from compartmental._run.runner import Attempt
from compartmental._run.status import Status
from compartmental._run.underflow import LOST

_TOLERANCE = 1e-6  # as a share of each series' peak
_RELATIVE = 100  # times the tolerance, for a compartment that drives a rate, as a share of its own last size
_NEGLIGIBLE_PEAK = 1e-7  # as a share of the population
_LEAST_RTOL = 1e-13

_PATIENT = Adaptive(max_steps=1_000_000)  # on the native engine, still quicker than compiling Stiff
_IMPATIENT = Adaptive(max_steps=10_000)  # on the JAX engine, for a rate that may switch back and forth
_MOST_COMPARTMENTS_IMPLICIT = 3_000

# Past these, a still shorter fixed step is not worth trying.
_MOST_STEPS, _MOST_WORK, _HALVINGS_ALWAYS_TRIED = 400_000, 3e9, 5
_FIRST_STEPS, _MOST_FIRST_STEPS = 32, 50_000
_SLOW_DAYS = 28  # outputs this far apart suggest slow rates, so long steps are tried first


def run_once(job: Job, parameters: Values | None) -> Result:
    values = read_numbers(job.compiler.parameters, parameters)
    return (best_attempt(job, values) if job.solver is None else job.attempt(job.solver, values)).result()


def can_adapt(job: Job) -> bool:
    """Whether `Adaptive` runs on the engine that was asked for."""
    return job.engine != "native" or _is_native(job, Adaptive())


def best_attempt(job: Job, values: Values) -> Attempt:
    """A run by the first solver that gets to the end; or, if none does, the one that best shows what went wrong."""
    if not can_adapt(job):
        return _finest(job, values)
    is_native, switches = _is_native(job, Adaptive()), job.system.switches
    attempt = job.attempt(_IMPATIENT if switches and not is_native else Adaptive(), values)
    if attempt.status == Status.INACCURATE and switches:
        attempt = _finest(job, values)
    further = [_PATIENT] if is_native else []
    if job.system.size <= _MOST_COMPARTMENTS_IMPLICIT and job.engine != "native":
        further.append(Stiff())
    for solver in further:
        if attempt.status in (Status.INACCURATE, Status.TOO_FAST):
            attempt = job.attempt(solver, values)
    return attempt


def coarsest(job: Job, parameter_sets: Sequence[Values], tolerance: float = 1e-4, lenient: bool = False) -> Solver:
    """The longest step of RK4 that suits all the values, or else an adaptive solver.

    With `lenient`, values that no solver can run are passed over, unless all are.
    """
    truths, errors = [], []
    for values in parameter_sets:
        try:
            truths.append(_truth(job, values, tolerance))
        except (ModelError, SolveError) as error:
            errors.append(error)
    if errors and not (lenient and truths):
        raise errors[0]
    if _is_native(job, RK4()) and not job.timing.unfollowed:
        for step in _steps(job, 2 * job.timing.of_every_run.longest_step):
            if all(error_of(job.attempt(RK4(step), truth.parameters), truth) <= tolerance for truth in truths):
                return RK4(step)
    solvers = [truth.runner.solver for truth in truths]
    return next((solver for solver in (Stiff(), _strict(tolerance), _PATIENT) if solver in solvers), Adaptive())


def _strict(tolerance: float) -> Adaptive:
    """For a tolerance that `Adaptive()` may not meet."""
    return Adaptive(rtol=max(tolerance / 1000, _LEAST_RTOL), max_steps=_PATIENT.max_steps)


def _truth(job: Job, values: Values, tolerance: float) -> Attempt:
    attempt = best_attempt(job, values)
    if tolerance < 10 * _TOLERANCE and attempt.runner.solver in (Adaptive(), _PATIENT):
        attempt = job.attempt(_strict(tolerance), values)
    attempt.check()
    return attempt


def _is_native(job: Job, solver: Solver) -> bool:
    return choose_engine(job.system, solver, "auto" if job.engine == "native" else job.engine)[0] == "native"


def _finest(job: Job, values: Values) -> Attempt:
    """The shortest fixed step that is affordable. A rate that switches back and forth stalls an adaptive solver."""
    stops = job.timing.of_run(values).stops if job.timing.moves else ()
    *coarser, fine = (job.attempt(RK4(step), values, stops) for step in _steps(job, np.inf)[-3:])
    error = max((error_of(each, fine) for each in coarser), default=np.inf)
    if fine.status != Status.OK or error <= _TOLERANCE:
        return fine
    cause = "a rate switches back and forth with the state" if job.system.switches else "no fixed step is short enough"
    return fine._replace(doubts=(f"{cause}, so errors are about {error:.0e} of each peak.",))


def _steps(job: Job, longest: float) -> list[float]:
    """Each half of the one before, for as long as that is worth it."""
    period, step_program = job.period, job.system.step
    day, span = period.calendar.day, period.span
    usual = max(min(day, span / _FIRST_STEPS), span / _MOST_FIRST_STEPS)
    first = span / _FIRST_STEPS if period.every >= _SLOW_DAYS * day else usual
    step = period.every / math.ceil(period.every / first - 1e-9)
    worthwhile = min(_MOST_STEPS, _MOST_WORK / step_program.program.work)
    always_tried = 2**_HALVINGS_ALWAYS_TRIED * span / min(step, usual)
    possible = min(MOST_STEPS, MOST_VALUES / (3 * step_program.inputs.width + 1))
    halvings = math.floor(math.log2(min(possible, max(worthwhile, always_tried)) * step / span) + 1e-9)
    return [each for each in (step / 2**count for count in range(halvings + 1)) if each <= longest]


def error_of(coarse: Attempt, fine: Attempt) -> float:
    """The largest difference in a series as a share of its peak, or in the last state as a share of the largest."""
    if coarse.status != Status.OK or fine.status != Status.OK:
        return np.inf
    people, spreaders = fine.runner.system.graph.layout.size, fine.runner.system.spreaders
    final = fine.trajectory.final[:people]
    population = max(np.abs(final).max(), np.abs(fine.initial[:people]).max(), 1e-300)
    moved = np.abs(final - coarse.trajectory.final[:people])
    followed = spreaders[final[spreaders] > LOST]
    errors = [moved.max() / population, np.max(moved[followed] / final[followed], initial=0) / _RELATIVE]
    rough, exact = (each.runner.outputs.solved(each.parameters, each.trajectory.series)[0] for each in (coarse, fine))
    errors += [_errors_in(rough[node], exact[node], _NEGLIGIBLE_PEAK * population).max() for node in exact]
    return float(np.max(errors))


def _errors_in(rough: np.ndarray, exact: np.ndarray, least_peak: float) -> np.ndarray:
    """The largest difference in each series, as a share of its peak. Undefined values are passed over."""
    with np.errstate(invalid="ignore"):
        peaks = np.fmax.reduce(np.abs(exact), initial=0.0) + least_peak
        return np.fmax.reduce(np.abs(rough - exact), initial=0.0) / peaks
