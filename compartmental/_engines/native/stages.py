"""The functions that evaluate a model's programs, and their adjoints, once.

All take the same arguments. Besides the spaces of registers, they write `out = base + scale x result`, so that a
stage of the solver needs no second pass over the state.
"""

import numpy as np

from compartmental._compile.adjoint import adjoint
from compartmental._compile.program import Program, Space
from compartmental._compile.step import Staged
from compartmental._engines.native.code import Extreme, Function, Int, Module
from compartmental._engines.native.layers import NO_ROWS, write_program
from compartmental._engines.native.values import Sink

POINTERS = (
    *(space.name for space in Space if space is not Space.ONE),
    *("literals", "indices", "base", "out", "health", "by_constant", "by_varying", "by_time"),
)


def call(code: Function, name: str, scale: str, weight: str, **pointers: str) -> None:
    arguments = ", ".join(f"ptr {pointers.get(pointer, 'null')}" for pointer in POINTERS)
    code.do(f"call void @{name}({arguments}, double {scale}, double {weight})")


def _function(module: Module, name: str) -> tuple[Function, Sink]:
    parameters = [*(f"ptr %{pointer}" for pointer in POINTERS), "double %scale", "double %weight"]
    code = Function(module, name, parameters, inline=module.inline)

    def advance(row: Int | int, value: str) -> None:
        code.store("%out", row, code.multiply_add(code.everywhere("%scale"), value, code.load("%base", row)))

    return code, advance


def write_step(module: Module, name: str, program: Program, skipped: np.ndarray = NO_ROWS) -> int:
    """`weight` is the length of the step. Like the others, it returns how many temporaries it needs."""
    code, advance = _function(module, name)
    fastest, sign = Extreme(code, "ogt"), Extreme(code, "olt")
    sinks: dict[str, Sink] = {
        "change": advance,
        "after": lambda row, value: code.store("%out", row, value),
        "exit": lambda row, value: fastest.show(value),
        "sign": lambda row, value: sign.show(value),
    }
    write_program(code, program, sinks, skipped)
    for position, extreme in enumerate((fastest, sign)):
        extreme.merge_into(code.offset("%health", position), "%weight")
    return program.temporaries


def write_sample(module: Module, name: str, program: Program) -> int:
    """Its results follow one another in `out`."""
    code, _ = _function(module, name)

    def from_row(first: int) -> Sink:
        return lambda row, value: code.store("%out", row + first if first else row, value)

    firsts = np.cumsum([0, *(sums.size for sums in program.results.values())]).tolist()
    write_program(code, program, dict(zip(program.results, map(from_row, firsts), strict=False)))
    return program.temporaries


def write_adjoint(
    module: Module,
    name: str,
    staged: Staged,
    result: str,
    states: int,
    skipped: np.ndarray = NO_ROWS,
    by_time: bool = False,
) -> int:
    """It adds `weight` times the sensitivities to the inputs onto `by_constant` and `by_varying`.

    With `by_time`, it writes the sensitivity to the time there.
    """
    sizes = {
        Space.STATE: states,
        **{space: staged.inputs.sizes[space] for space in (Space.CONSTANT, Space.BY_TIME_AND_RUN)},
    }
    program = adjoint(staged.program, result, sizes | ({Space.BY_TIME: 1} if by_time else {}))
    code, advance = _function(module, name)

    def onto(pointer: str) -> Sink:
        def add(row: Int | int, value: str) -> None:
            code.store(pointer, row, code.multiply_add(code.everywhere("%weight"), value, code.load(pointer, row)))

        return add

    sinks = {"STATE": advance, "CONSTANT": onto("%by_constant"), "BY_TIME_AND_RUN": onto("%by_varying")}
    sinks["BY_TIME"] = lambda row, value: code.store("%by_time", row, value)
    write_program(code, program, sinks, skipped)
    return program.temporaries
