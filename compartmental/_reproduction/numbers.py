"""Reproduction numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from compartmental._base.arrays import Values
from compartmental._base.calendar import DateLike, InDays, TimeLike, as_date, is_date
from compartmental._base.errors import ModelError, ModelWarning, suggest, warn
from compartmental._compile.inputs import Feed, Feeder
from compartmental._compile.layout import NONE
from compartmental._compile.system import System
from compartmental._compile.undated import cycles_in, first_undated, rates_of
from compartmental._declare.expressions import Moments, walk
from compartmental._declare.flows import Absolute, End
from compartmental._declare.rules import Remembered
from compartmental._declare.strata import STAGE
from compartmental._declare.stratification import Strains
from compartmental._declare.totals import People
from compartmental._model import Model, compiler_of
from compartmental._reproduction.next_generation import NextGeneration
from compartmental._run.automatic import run_once
from compartmental._run.batch import run_batch
from compartmental._run.diagnose import initial_states
from compartmental._run.job import AnySolver, plan
from compartmental._run.parameters import Fitted, has_draws, parameter_sets, read_draws
from compartmental._run.result import Result, arrays_of

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


class _Unstated(float):
    """A default that can be told from the same number when the user gives it."""


_TIME_ZERO = _Unstated(0.0)


def r0(
    model: Model,
    parameters: Mapping[str, Any] | Fitted | None = None,
    *,
    at: TimeLike = _TIME_ZERO,
    by: str | None = None,
    infected: End | None = None,
    susceptible: End | None = None,
) -> float | xr.DataArray:
    """The basic reproduction number: the spectral radius of the next-generation matrix at the disease-free state.

    That state is the initial one, with everybody who starts infected or recovered put back among the susceptible in
    their own strata. It is not a demographic equilibrium, and those who start vaccinated stay so. From host to vector
    is one generation and back again another, so a vector-borne R0 is the square root of the host-to-host number.

    Args:
        parameters: One set of values, draws along a leading axis, or a `Fit`.
        at: The time or date whose rates and interventions apply. No trigger has fired. A seasonal model should give it.
        by: The name of some `Strains`, for a value for each.
        infected: The compartments that carry the infection. Default: from infection to the last infectious one.
        susceptible: The compartments that people go back to. Default: those at risk that infection does not lead to.

    Returns:
        A number; or an xarray, where there are draws or strains.
    """
    compiler = compiler_of(model)
    system, sets = compiler.system(compiler.calendar(at), ()), parameter_sets(compiler.parameters, parameters)
    times, matrix = np.array([system.calendar.time_of(at)]), _matrix_of(system, infected)
    strains, blocks = _blocks(system, matrix, by)
    _warn_of_doubts(system, matrix, at)
    states = matrix.course.disease_free(np.array(initial_states(system, sets, times)), matrix.infected, susceptible)
    numbers = _radii(system, matrix, blocks, sets, times, states[:, None])
    _warn_if_nothing_spreads(numbers, infected)
    draws = {"draw": range(len(sets))} if has_draws(compiler.parameters, parameters) else {}
    return _labelled("R0", numbers, {**draws, **strains}) if draws or strains else numbers.item()


def rt(
    model: Model,
    parameters: Mapping[str, Any] | Fitted | None = None,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: float = 1,
    solver: AnySolver = None,
    by: str | None = None,
    infected: End | None = None,
    client: Client | None = None,
    times: Iterable[TimeLike] | None = None,
    after: Result | None = None,
) -> xr.DataArray:
    """The instantaneous reproduction number along a run: what it would be if the state and rates held still.

    The arguments are those of `ensemble` and `r0`. A draw whose run fails is NaN.
    """
    compiler = compiler_of(model)
    job = plan(
        compiler,
        parameters,
        start=start,
        end=end,
        every=every,
        outputs=compiler.declaration.compartments[0].name,
        solver=solver,
        times=times,
        after=after,
    )
    system, moments = compiler.system(job.period.calendar, ()), job.period.times
    matrix = _matrix_of(system, infected)
    sets: list[Values] = (
        list(job.read_draws(parameters)) if job.earlier_draws else parameter_sets(compiler.parameters, parameters)
    )
    strains, blocks = _blocks(system, matrix, by)
    observed, parts = _observing_state(model, system)
    job = replace(job, compiler=compiler_of(observed), outputs=parts)
    if many := has_draws(compiler.parameters, parameters) or job.is_stochastic or job.earlier_draws:
        result = run_batch(job, read_draws(compiler.parameters, parameters, len(sets)), client=client)
    else:
        result = run_once(job, sets[0])
    # Every output by stage has as many as the longest compartment.
    stages = [each.stages for each in compiler.declaration.compartments] + [None] * len(system.memory.rows)
    columns = [arrays_of(result)[name][..., :count] for name, count in zip(parts, stages, strict=True)]
    columns.append(np.zeros((len(sets), len(moments), 2 * system.memory.latch_count)))
    states = np.concatenate(
        [each.reshape(len(sets), len(moments), each.size // (len(sets) * len(moments))) for each in columns], axis=-1
    )
    numbers = _radii(system, matrix, blocks, sets, moments, states.clip(min=0))
    _warn_if_nothing_spreads(numbers, infected)
    draws = {"draw": range(len(sets))} if many else {}
    return _labelled("Rt", numbers, {**draws, "time": job.period.calendar.labels_of(moments), **strains})


def _matrix_of(system: System, infected: End | None) -> NextGeneration:
    return _usual_matrix(system) if infected is None else NextGeneration(system, infected)


@functools.lru_cache(maxsize=4)
def _usual_matrix(system: System) -> NextGeneration:
    return NextGeneration(system, None)


def _warn_if_nothing_spreads(numbers: np.ndarray, infected: End | None) -> None:
    if infected is not None and not numbers.any():
        warn(
            "the compartments in `infected` cause no new infections. Name all that the infection passes through, "
            "any reservoir or vector among them.",
            ModelWarning,
        )


def _warn_of_doubts(system: System, matrix: NextGeneration, at: TimeLike) -> None:
    declaration = system.graph.layout.declaration
    flows = tuple(placed for placed in declaration.flows if placed.flow in matrix.flows)
    relevant = replace(declaration, flows=flows)
    if is_date(at) and declaration.calendar.origin is None and (owner := first_undated(rates_of(relevant))):
        day = np.datetime_as_string(as_date(cast(DateLike, at)), "D")
        warn(
            f"{owner} counts time in numbers, and the model has no origin, so {day} is taken as time 0 like any other "
            "date. Give the model an `origin`, or give `at` as a number.",
            ModelWarning,
        )
    if isinstance(at, _Unstated) and (seasonal := [owner for owner, _ in cycles_in(rates_of(relevant))]):
        warn(
            f"{seasonal[0]} seems to be seasonal. This is R0 with the rates of time 0 held still, not the threshold "
            "of the whole cycle. Say which moment is meant with `at`.",
            ModelWarning,
        )
    absolute = [placed.flow for placed in flows if isinstance(placed.flow, Absolute)]
    if tapered := [flow.name for flow in absolute if isinstance(flow.taper, InDays)]:
        warn(
            f"flow '{tapered[0]}' takes a fixed number of people, so whenever it runs it is taken to move the first "
            "few infected within its default `taper` of half an hour. Give a `taper`: the mean time in which it finds "
            "a lone case.",
            ModelWarning,
        )


@functools.lru_cache(maxsize=4)
def _observing_state(model: Model, system: System) -> tuple[Model, tuple[str, ...]]:
    """The model with outputs that make up the state: each compartment by strata and stage, then what rules remember."""
    declaration = system.graph.layout.declaration
    people = [People((name,)).by(*axes, STAGE) for name, axes in declaration.divided_by.items()]
    nodes = walk(expression for _, expression in declaration.expressions())
    declared = {system.binder.bind(node): node for node in nodes if isinstance(node, Remembered)}
    parts = {
        f"state {position}": part for position, part in enumerate([*people, *map(declared.get, system.memory.rows)])
    }
    return model.observe(**parts), tuple(parts)


def _blocks(system: System, matrix: NextGeneration, by: str | None) -> tuple[dict[str, Any], list[np.ndarray]]:
    layout, new = system.graph.layout, matrix.newly_infected
    known = [each.name for each in layout.declaration.stratifications if isinstance(each, Strains)]
    if by is None:
        if several := [name for name in known if len(layout.labels[name]) > 1]:
            warn(
                f"this is the number of the fittest strain, even if nobody has it. Give by='{several[0]}' for each.",
                ModelWarning,
            )
        return {}, [new]
    if by not in known:
        raise ModelError(f"`by` takes the name of some Strains, not '{by}'. {suggest(by, known)}")
    codes = layout.codes[new, layout.axis[by]]
    if len(undivided := new[codes == NONE]):
        raise ModelError(f"infection leads to '{layout.name_of(undivided[0])}', which is not divided by {by}.")
    return {by: list(layout.labels[by])}, [new[codes == code] for code in range(len(layout.labels[by]))]


def _radii(
    system: System,
    matrix: NextGeneration,
    blocks: list[np.ndarray],
    sets: list[Values],
    times: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """By draw, time and block."""
    feeder = Feeder(matrix.inputs, Moments(times))
    numbers = np.full((len(sets), len(times), len(blocks)), np.nan)
    draws = np.flatnonzero(np.isfinite(states).all(axis=(1, 2)))
    at_once = matrix.moments_at_once
    for group in np.array_split(draws, min(len(draws), len(draws) * len(times) // max(at_once, 1) + 1) or 1):
        feeds = [feeder(sets[draw]) for draw in group]
        with np.errstate(all="ignore"):
            if at_once and len(group):
                numbers[group] = _dense_radii(matrix, blocks, states[group], feeds)
            for row, moment in np.argwhere(np.isnan(numbers[group]).any(axis=2)):
                draw, when = group[row], system.calendar.describe(times[moment])
                numbers[draw, moment] = matrix.radii(states[draw, moment], feeds[row].at(moment), blocks, when)
    return numbers


def _dense_radii(matrix: NextGeneration, blocks: list[np.ndarray], states: np.ndarray, feeds: list[Feed]) -> np.ndarray:
    """Every moment of each draw is a column of one table."""
    draws, moments, _ = states.shape
    constants = np.array([feed.constants for feed in feeds]).T.repeat(moments, axis=1)
    fixed, varying = np.tile(feeds[0].fixed.T, draws), np.hstack([feed.varying for feed in feeds])
    tables = [np.concatenate(states).T, constants, fixed, varying]
    radii = []
    for first in range(0, draws * moments, matrix.moments_at_once):
        state, *feed = (table[:, first : first + matrix.moments_at_once] for table in tables)
        radii.append(matrix.dense_radii(state, Feed(*feed), blocks))
    return np.concatenate(radii).reshape(draws, moments, len(blocks))


def _labelled(name: str, numbers: np.ndarray, axes: Mapping[str, Any]) -> xr.DataArray:
    import xarray as xr

    coordinates = {axis: np.asarray(labels) for axis, labels in axes.items()}
    return xr.DataArray(numbers.reshape([len(each) for each in axes.values()]), coordinates, list(axes), name)
