"""Leaving out the strata that are still empty, such as a strain before its seeding.

Only what is 0 however the parameters change counts as empty, so a gradient loses nothing either.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.inputs import Inputs
from compartmental._compile.program import Program, Space, Sums, registers, slot_of, space_of
from compartmental._compile.schedule import schedule
from compartmental._compile.step import Stepped
from compartmental._declare.expressions import (
    Constant,
    Expression,
    Index,
    Moments,
    Operation,
    Parameter,
    Stack,
    Stage,
    Time,
    operation,
    walk,
)
from compartmental._declare.time_functions import Interpolation, Piecewise

_LEAST_WORK = 500  # a smaller model gains too little to pay for compiling more
_WORTHWHILE = 0.8  # an era has at most this share of the next one's work
_MOST_TRIED, _MOST_ERAS = 12, 3
_MOST_ROUNDS = 64  # of following people from compartment to compartment


class Era(NamedTuple):
    """The system for as long as some compartments are `empty`, which is before the `ends` of its quiet inputs."""

    system: Stepped
    empty: np.ndarray  # by row of the state
    ends: tuple[Expression, ...]


class Eras:
    """Those before the whole system is needed, the earliest first."""

    def __init__(self, system: Stepped, empty_at_first: np.ndarray) -> None:
        self.early: list[Era] = []
        quiet = _quiet_inputs(system.step.inputs) if system.step.program.work >= _LEAST_WORK else []
        work, empty = system.step.program.work, np.pad(empty_at_first, (0, system.size - len(empty_at_first)))
        for first in np.unique(np.linspace(0, len(quiet) - 1, min(len(quiet), _MOST_TRIED)).astype(int))[::-1]:
            if len(self.early) == _MOST_ERAS:
                break
            ends, slots = zip(*quiet[first:], strict=True)
            smaller, stays_empty = _without(system, empty, np.concatenate(slots))
            saving_work = smaller.step.program.work - stays_empty.sum()
            if saving_work <= _WORTHWHILE * work:
                self.early.insert(0, Era(smaller, stays_empty, ends))
                work = saving_work
        self._ends = Evaluation(self.early[0].ends if self.early else (), Moments(None))  # they include the others'

    def ends(self, parameters: Mapping[str, Array], initial: Array) -> Array:
        """The time before which each era holds. A run that carries on from another may start with none."""
        times = self._ends(parameters)
        times = namespace(*times).array(times)
        ends = [times[-len(era.ends) :].min() for era in self.early]
        if isinstance(initial, np.ndarray):
            ends = [-np.inf if initial[era.empty].any() else end for era, end in zip(self.early, ends, strict=True)]
        return namespace(*ends).array([*ends, np.inf])


def always_zero(value: Expression) -> np.ndarray:
    """Which elements of a value that holds for a run are 0 whatever the parameters."""
    zero: dict[Expression, np.ndarray] = {}
    for node in walk([value]):
        args = [zero[arg] for arg in node.args]
        match node:
            case Constant():
                found = node.value == 0
            case Stack() | Index():
                found = node._compute(Moments(None), *args)
            case Operation(name="multiply"):
                found = args[0] | args[1]
            case Operation(name="divide"):
                found = args[0]
            case _:
                found = np.False_
        zero[node] = np.broadcast_to(found, node.shape)
    return zero[value]


def _quiet_until(formula: Expression) -> Expression | None:
    """A time before which it is 0, if there is one."""
    until: dict[Expression, Expression | None] = {}
    for node in walk([formula], lambda node: isinstance(node, Operation) and node.stage is Stage.TIME):
        times, until[node] = [time for time in map(until.get, node.args) if time is not None], None
        match node:
            case Piecewise() | Interpolation():
                knots, values = node.args[:2]
                is_zero = always_zero(values).reshape(values.shape[0], -1).all(axis=1)
                leading = min(int(is_zero.cumprod().sum()), knots.shape[0])
                until[node] = knots[leading - 1] if leading else None
            case Operation(name="less" | "less_equal", args=(Constant(shape=()) as moment, Time())):
                until[node] = moment
            case Operation(name="multiply") if times:
                until[node] = functools.reduce(functools.partial(operation, "maximum"), times)
            case Operation(name="add") if len(times) == len(node.args):
                until[node] = operation("minimum", *times)
            case Operation(name="divide"):
                until[node] = until.get(node.args[0])
    return until[formula]


def _quiet_inputs(inputs: Inputs) -> list[tuple[Expression, np.ndarray]]:
    """When each starts, and its registers. A run that has them in another order than this is only slower."""
    found = []
    for space in (Space.BY_TIME, Space.BY_TIME_AND_RUN):
        sizes = [np.prod(each.shape, dtype=int) for each in inputs.expressions[space]]
        for formula, slots in zip(
            inputs.expressions[space], np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False
        ):
            if (until := _quiet_until(formula)) is not None:
                found.append((until, registers(space, slots)))
    times = [until for until, _ in found]
    declared = (node for node in walk(times) if isinstance(node, Parameter))
    usual = {each.name: np.zeros(each.shape) if each.default is None else each.default for each in declared}
    return [found[position] for position in np.argsort(Evaluation(times, Moments(None))(usual), kind="stable")]


def _without(system: Stepped, empty: np.ndarray, quiet: np.ndarray) -> tuple[Stepped, np.ndarray]:
    """The system without the compartments that nobody can reach while those inputs are 0, and which those are."""
    step, sample = system.step.program, system.sample.program
    # These operations read their operands whatever they hold, so those must be kept up.
    others = [
        each for layer in (*step.layers, *sample.layers) if not isinstance(layer, Sums) for each in layer.operands
    ]
    empty = empty & ~np.isin(registers(Space.STATE, np.arange(system.size)), np.concatenate([[0], *others]))
    for _ in range(_MOST_ROUNDS):
        change = _pruned(step, empty, quiet).results["change"]
        reached = empty & (np.bincount(change.row, minlength=change.size)[: system.size] > 0)
        if not reached.any():
            smaller_step = replace(system.step, program=schedule(_pruned(step, empty, quiet)))
            smaller_sample = replace(system.sample, program=schedule(_pruned(sample, empty, ())))
            return replace(system, step=smaller_step, sample=smaller_sample), empty
        empty = empty & ~reached
    return system, np.zeros_like(empty)


def _pruned(program: Program, empty: np.ndarray, quiet: Sequence[int] | np.ndarray) -> Program:
    """Without the terms that have a factor of 0."""
    zero = {Space.STATE: empty, Space.TEMPORARY: np.zeros(program.temporaries, dtype=bool)}

    def is_zero(operand: np.ndarray) -> np.ndarray:
        found = np.isin(operand, quiet)
        for space, flags in zero.items():
            inside = space_of(operand) == space
            found[inside] = flags[slot_of(operand[inside])]
        return found

    def pruned(sums: Sums) -> Sums:
        kept = ~(is_zero(sums.left) | is_zero(sums.right))
        return Sums(sums.size, sums.row[kept], sums.coefficient[kept], sums.left[kept], sums.right[kept])

    layers = []
    for first, layer in program.placed():
        if isinstance(layer, Sums):
            layer = pruned(layer)
            zero[Space.TEMPORARY][first : first + layer.size] = np.bincount(layer.row, minlength=layer.size) == 0
        layers.append(layer)
    return Program(tuple(layers), {name: pruned(sums) for name, sums in program.results.items()})
