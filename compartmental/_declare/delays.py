"""Distributions of a delay or a length of stay, in the model's unit of time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from compartmental._base.arrays import Array, namespace, special
from compartmental._base.checks import refusing_priors
from compartmental._base.errors import ModelError


@dataclass(frozen=True, eq=False)
class Delay(ABC):
    """Each field is a positive number or an expression of parameters."""

    def __post_init__(self) -> None:
        for field, value in zip(fields(self), self.parameters, strict=True):
            if isinstance(value, int | float) and not 0 < value < float("inf"):
                raise ModelError(f"{type(self).__name__}: {field.name} must be positive and finite, not {value}.")

    @property
    def parameters(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @staticmethod
    @abstractmethod
    def _excess(x: Array, /, *parameters: Array) -> Array:
        """The mean of max(delay - x, 0), for x > 0. The mean delay is the last parameter."""

    @classmethod
    def _staying(cls, lags: int, interval: float, *parameters: Array) -> Array:
        """Of those who came in one interval, the share still there at its end and at the end of each later one."""
        excess = cls._excess(interval * np.arange(1, lags + 1), *parameters)
        xp = namespace(excess)
        return xp.maximum(-xp.diff(excess, prepend=parameters[-1]) / interval, 0.0)

    @classmethod
    def _surviving(cls, lags: int, interval: float, *parameters: Array) -> Array:
        """Of those who came at one moment, the share still there 1, 2... intervals later, up to `lags` less 1."""
        ages, instant = interval * np.arange(1, lags), 1e-5 * interval
        return (cls._excess(ages, *parameters) - cls._excess(ages + instant, *parameters)) / instant


@dataclass(frozen=True, eq=False, kw_only=True)
class Gamma(Delay):
    """A gamma distribution. Shape 1 is exponential, and a whole shape is Erlang."""

    shape: Any
    mean: Any

    @staticmethod
    def _excess(x: Array, /, *parameters: Array) -> Array:
        shape, mean = parameters
        survival = special(shape, mean).gammaincc
        return mean * survival(shape + 1, x * shape / mean) - x * survival(shape, x * shape / mean)


@dataclass(frozen=True, eq=False, kw_only=True)
class LogNormal(Delay):
    """A log-normal distribution, by the mean and standard deviation of the delay itself (not of its logarithm)."""

    sd: Any
    mean: Any

    @staticmethod
    def _excess(x: Array, /, *parameters: Array) -> Array:
        sd, mean = parameters
        xp, normal = namespace(sd, mean), special(sd, mean).ndtr
        spread = xp.sqrt(xp.log1p((sd / mean) ** 2))
        distance = xp.log(mean / x) / spread
        return mean * normal(distance + spread / 2) - x * normal(distance - spread / 2)


@dataclass(frozen=True, eq=False)
class FixedDelay(Delay):
    """The same delay for everybody."""

    length: Any

    @staticmethod
    def _excess(x: Array, /, *parameters: Array) -> Array:
        (length,) = parameters
        return namespace(length).maximum(length - x, 0.0)


def _has_names(*args: Any, **settings: Any) -> bool:
    return not args and "mean" in settings


refusing_priors(Gamma, "a delay, written Gamma(shape=, mean=)", _has_names)
refusing_priors(LogNormal, "a delay, written LogNormal(mean=, sd=)", _has_names)
