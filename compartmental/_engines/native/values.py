"""Reading registers and operating on them, for both ways of writing a program."""

from collections.abc import Callable, Iterable

from compartmental._compile.program import Space
from compartmental._declare.operations import EMPTY
from compartmental._engines.native.code import Function, Int

Sink = Callable[[Int | int, str], None]  # takes a row and its value

# A long sum is split into several, which the processor can work on at once.
LONG_SUM, PARTIAL_SUMS = 12, 4


def load(code: Function, space: int, slot: Int | int) -> str:
    if space == Space.BY_TIME and code.module.in_step:
        return code.broadcast(code.read("double", "%BY_TIME", slot))
    return code.load(f"%{Space(space).name}", slot)


def literal(code: Function, position: Int | int) -> str:
    return code.broadcast(code.read("double", "%literals", position))


def added(code: Function, parts: Iterable[str | None]) -> str:
    values = [part for part in parts if part is not None] or [code.constant(0)]
    while len(values) > 1:
        values = [*values[2:], code.arithmetic("fadd", *values[:2])]
    return values[0]


def operate(code: Function, operation: str, x: str, *rest: str) -> str:
    if operation in code.module.own_operations:
        return code.module.own_operations[operation](code, x, *rest)
    zero, one = code.constant(0), code.constant(1)
    match operation:
        case "reciprocal_or_zero":
            return code.choose("ole", x, code.constant(EMPTY), zero, code.arithmetic("fdiv", one, x))
        case "divide":
            return code.arithmetic("fdiv", x, *rest)
        case "less" | "less_equal":
            return code.choose("olt" if operation == "less" else "ole", x, rest[0], one, zero)
        case "maximum" | "minimum":  # which LLVM 15 lacks
            further = code.extreme("ogt" if operation == "maximum" else "olt", x, *rest)
            return code.choose("uno", x, x, x, further)
        case "tanh":  # and this too
            return code.from_c_library(operation, x)
        case "where":
            return code.choose("une", x, zero, *rest)
    return code.intrinsic("pow" if operation == "power" else operation, x, *rest)
