"""Adjustments to rates and to infectiousness."""

from collections.abc import Iterable
from typing import Any

from compartmental.summer2._graph import as_value, from_bare_function


class BaseAdjustment:
    def __init__(self, param: Any) -> None:
        self.param = as_value(from_bare_function(param), "an adjustment")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BaseAdjustment) and type(other) is type(self) and other.param == self.param

    def __hash__(self) -> int:
        return hash((type(self), self.param))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} '{self.param}'>"


class Multiply(BaseAdjustment):
    """Multiply the value so far."""


class Overwrite(BaseAdjustment):
    """Discard the value so far, earlier adjustments and automatic splits included."""


def enforce_multiply(value: Any) -> BaseAdjustment | None:
    """A bare value multiplies, and None changes nothing."""
    return value if value is None or isinstance(value, BaseAdjustment) else Multiply(value)


def _factors(base: Any, adjustments: Iterable[BaseAdjustment]) -> tuple[Any, ...]:
    """The values whose product is the adjusted value."""
    factors: tuple[Any, ...] = (base,)
    for each in adjustments:
        factors = (each.param,) if isinstance(each, Overwrite) else (*factors, each.param)
    return factors
