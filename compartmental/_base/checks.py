"""Checks on plain arguments."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

from compartmental._base.errors import ModelError

_CONTINUOUS = ("Normal", "TruncatedNormal", "Gamma", "LogNormal")


def check_count(what: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def check_positive(what: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{what} must be a positive number, not {value!r}.")


def check_share(what: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ModelError(f"{what} must lie between 0 and 1, not {value!r}.")


def all_of(kind: type, given: Any, what: str, *, or_one: bool = False) -> tuple[Any, ...]:
    """Some objects of one kind as a tuple."""
    if not isinstance(given, Iterable) and not or_one:
        raise ModelError(f"{what} must be a list of {kind.__name__} objects, not {given!r}.")
    listed = tuple(given) if isinstance(given, Iterable) else (given,)
    if strangers := [item for item in listed if not isinstance(item, kind)]:
        raise ModelError(f"{what}: expected a {kind.__name__}, not {strangers[0]!r}.")
    return listed


def required_arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    """A user's function names the parameters that it needs by these."""
    arguments = inspect.signature(function).parameters
    return tuple(name for name, argument in arguments.items() if argument.default is argument.empty)


def refusing_priors(kind: type, role: str, is_meant: Callable[..., bool]) -> None:
    """Some targets and delays have the names of distributions. Make one that is called like a prior say so."""
    construct = kind.__init__  # type: ignore[misc]

    @functools.wraps(construct)
    def checked(self: object, *args: Any, **settings: Any) -> None:
        if not is_meant(*args, **settings):
            name = type(self).__name__
            are_numbers = len(args) == 2 and all(isinstance(each, numbers.Real) for each in args)
            example = f"{name}{args}" if name in _CONTINUOUS and are_numbers else "Normal(0.4, 0.1)"
            raise ModelError(
                f"{name} is {role}. For a prior, use numpyro.distributions: "
                f"`from numpyro import distributions as dist`, and then dist.{example}."
            )
        construct(self, *args, **settings)

    kind.__init__ = checked  # type: ignore[misc]
