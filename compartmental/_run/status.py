"""Whether a solve can be believed."""

import enum
from collections.abc import Container

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import FailedRunsWarning, warn
from compartmental._compile.inputs import Feed, Inputs
from compartmental._compile.program import Space
from compartmental._engines.solvers import FixedStep, Solver
from compartmental._engines.trajectory import Trajectory

# How far below zero a solver may stray: a compartment as a share of the population, and a rate times the step.
NEGLIGIBLE = 1e-6


class Status(enum.IntEnum):
    """How a run ended. The outputs of a failed run are NaN."""

    OK = 0
    BAD_INPUT = 1
    """A parameter gave a negative or undefined rate, share or initial number."""
    TOO_FAST = 2
    """A rate was too fast for the fixed step."""
    NOT_FINITE = 3
    NEGATIVE = 4
    """A compartment, or a rate that depends on the state, turned negative."""
    INACCURATE = 5
    """The solver could not meet its tolerance."""


def amounts_in(inputs: Inputs, feed: Feed, spaces: Container[Space] = tuple(Space)) -> dict[Space, Array]:
    """The inputs that must not be negative: for each space, one row for each slot in `inputs.amounts`."""
    tables = {Space.CONSTANT: feed.constants[:, None], Space.BY_TIME: feed.fixed.T, Space.BY_TIME_AND_RUN: feed.varying}
    amounts = {}
    for space, slots in inputs.amounts.items():
        if slots and space in spaces:
            are_all = list(slots) == list(range(inputs.sizes[space]))
            amounts[space] = tables[space] if are_all else tables[space][np.array(list(slots))]
    return amounts


def is_amount(values: Array) -> Array:
    return (values >= 0) & (values < np.inf)


def status_of(trajectory: Trajectory, solver: Solver, people: int, initial: Array, valid: Array) -> Array:
    xp, health, final = namespace(trajectory.final, valid), trajectory.health, trajectory.final[:people]
    with np.errstate(invalid="ignore", over="ignore"):
        population = final.sum()
        floor = -NEGLIGIBLE * xp.maximum(initial[:people].sum(), population)
    is_strict = not isinstance(solver, FixedStep) or solver.strict
    negative_rate = health.least_amount < -NEGLIGIBLE
    negative = negative_rate | (health.least_people < floor) | (final.min() < floor)
    failures = {
        Status.BAD_INPUT: ~valid,
        Status.TOO_FAST: isinstance(solver, FixedStep) and solver._is_too_fast(health.fastest_exit),
        Status.INACCURATE: ~trajectory.finished & ~negative_rate,
        Status.NOT_FINITE: ~xp.isfinite(population),
        Status.NEGATIVE: is_strict and negative,
    }
    if xp is np:
        return np.int64(next((failure for failure, happened in failures.items() if happened), Status.OK))
    status = 0
    for failure, happened in reversed(failures.items()):
        status = xp.where(happened, int(failure), status)
    return status


def warn_of_failures(status: np.ndarray) -> None:
    if status.any():
        counts = ", ".join(f"{np.sum(status == code)} {Status(code).name}" for code in np.unique(status) if code)
        warn(f"of {status.size} runs, some failed and are NaN: {counts}.", FailedRunsWarning)
