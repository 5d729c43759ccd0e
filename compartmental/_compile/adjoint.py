"""Reverse-mode differentiation of a program, which gives another program."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from compartmental._compile.builder import Builder, Scaled, terms
from compartmental._compile.program import Map, Program, Space, Sums, registers, slot_of, space_of

_Contribution = tuple[np.ndarray, Scaled, Scaled]  # to which registers, and the two factors of what each gains


def adjoint(program: Program, result: str, sizes: Mapping[Space, int]) -> Program:
    """Given the sensitivity to each row of `result` in the SEED space, the sensitivity to each space in `sizes`."""
    builder = Builder(program.layers)
    placed = list(program.placed())
    firsts = np.array([first for first, _ in placed])
    # Keyed by the position of a layer, or by the name of a space.
    pending: dict[int | str, list[_Contribution]] = defaultdict(list)

    def contribute(target: np.ndarray, first: Scaled, second: Scaled) -> None:
        for space in sizes:
            chosen = space_of(target) == space
            pending[space.name].append((slot_of(target[chosen]), first[chosen], second[chosen]))
        temporary = space_of(target) == Space.TEMPORARY
        owner = np.where(temporary, np.searchsorted(firsts, slot_of(target), side="right") - 1, -1)
        for layer in np.unique(owner[temporary]).tolist():
            chosen = owner == layer
            pending[layer].append((slot_of(target[chosen]) - firsts[layer], first[chosen], second[chosen]))

    def gathered(key: int | str) -> tuple[np.ndarray, Scaled, Scaled]:
        parts = pending.pop(key, [])
        rows = np.concatenate([np.empty(0, dtype=np.int64), *(part[0] for part in parts)])
        return rows, Scaled.joined([part[1] for part in parts]), Scaled.joined([part[2] for part in parts])

    def through_sums(sums: Sums, sensitivity: Scaled) -> None:
        weight = sensitivity[sums.row].times(sums.coefficient)
        contribute(sums.left, weight, Scaled.of(sums.right))
        contribute(sums.right, weight, Scaled.of(sums.left))

    seeded = program.results[result]
    through_sums(seeded, Scaled.of(registers(Space.SEED, np.arange(seeded.size))))
    for position, (first, layer) in reversed(list(enumerate(placed))):
        sensitivity = builder.sum(layer.size, *gathered(position))
        if isinstance(layer, Sums):
            through_sums(layer, sensitivity)
        elif isinstance(layer, Map):
            value = Scaled.of(registers(Space.TEMPORARY, first + np.arange(layer.size)))
            for operand, slope in zip(layer.operands, slopes_of(builder, layer, value), strict=False):
                contribute(operand, sensitivity, slope)
    return builder.finish({space.name: terms(size, *gathered(space.name)) for space, size in sizes.items()})


def slopes_of(builder: Builder, layer: Map, value: Scaled) -> tuple[Scaled, ...]:
    """The derivative by each operand. At a tie, minimum and maximum share it equally, as in JAX."""
    x, *rest = map(Scaled.of, layer.operands)
    one, rows = Scaled.ones(layer.size), np.tile(np.arange(layer.size), 2)

    def add(first: Scaled, second: Scaled) -> Scaled:
        return builder.sum(layer.size, rows, Scaled.joined([first, second]))

    def is_below(first: Scaled, second: Scaled) -> Scaled:
        return add(builder.map("less", first, second), builder.map("less_equal", first, second)).times(0.5)

    match layer.operation:
        case "reciprocal_or_zero":
            return (builder.product(value, value).times(-1),)
        case "divide":
            return builder.map("divide", one, *rest), builder.map("divide", value, *rest).times(-1)
        case "exp":
            return (value,)
        case "log":
            return (builder.map("divide", one, x),)
        case "sqrt":
            return (builder.map("divide", one, value).times(0.5),)
        case "sin":
            return (builder.map("cos", x),)
        case "cos":
            return (builder.map("sin", x).times(-1),)
        case "tanh":
            return (add(one, builder.product(value, value).times(-1)),)
        case "power":
            by_base = builder.product(rest[0], builder.map("power", x, add(rest[0], one.times(-1))))
            return by_base, builder.product(value, builder.map("log", builder.map("where", x, x, one)))
        case "minimum":
            return is_below(x, rest[0]), is_below(rest[0], x)
        case "maximum":
            return is_below(rest[0], x), is_below(x, rest[0])
        case "where":
            zero = one.times(0)
            return zero, builder.map("where", x, one, zero), builder.map("where", x, zero, one)
        case "less" | "less_equal" | "floor":
            return ()
    raise NotImplementedError(f"no derivative of {layer.operation}")
