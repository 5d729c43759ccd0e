"""The ways to integrate a model."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, TypeAlias

from compartmental._base.arrays import Array
from compartmental._base.checks import check_positive


@dataclass(frozen=True)
class FixedStep:
    """Steps of at most `step` units of time, which also end at each output time and each known jump in a rate.

    A run fails if a rate is too fast for the step, or if a rate or a compartment turns negative. Without `strict`,
    it fails only if it stops being finite.
    """

    step: float = 1.0
    _: KW_ONLY
    strict: bool = True

    # Where in a step the rates are evaluated; each stage starts from the slope of the one before.
    _nodes: ClassVar[tuple[float, ...]]
    _weights: ClassVar[tuple[float, ...]]
    # The largest step x rate out of a compartment that is trusted.
    _fastest: ClassVar[float]

    def __post_init__(self) -> None:
        check_positive(f"{type(self).__name__}: step", self.step)

    def _is_too_fast(self, exit_in_a_step: Array) -> Array:
        return self.strict and exit_in_a_step > self._fastest * (1 + 1e-12)


class Euler(FixedStep):
    """Euler's method: first order, for reproducing difference equations."""

    _nodes = (0.0,)
    _weights = (1.0,)
    _fastest = 1.0


class RK4(FixedStep):
    """The classical Runge-Kutta method: fourth order, and the fastest way to an accurate answer."""

    _nodes = (0.0, 0.5, 0.5, 1.0)
    _weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    _fastest = 2.0


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """Steps that adapt to keep each one's error within the tolerances (Tsitouras's pair of orders 5 and 4).

    `atol` is in people; by default it is `rtol` times a millionth of the initial population, or of 1 if that is 0.
    Compartments that drive a rate, such as the infectious, are held to `rtol` however few are in them.
    """

    rtol: float = 1e-8
    atol: float | None = None
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name != "atol":
                check_positive(f"{type(self).__name__}: {name}", value)


class Stiff(Adaptive):
    """An implicit adaptive solver (diffrax's Kvaerno methods), for rates far faster than the epidemic."""


Solver: TypeAlias = FixedStep | Adaptive
