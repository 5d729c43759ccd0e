"""Checking the parameter values of a run."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, as_numbers, namespace
from compartmental._base.checks import check_count
from compartmental._base.errors import ModelError, suggest
from compartmental._declare.expressions import Parameter

Declared = Mapping[str, Parameter]


class Fitted:
    """What runs ask of a fit. `run_options` is empty if it had no model, and None if they were not saved."""

    run_options: Mapping[str, Any] | None

    def draws(self, count: int | None = None, *, model: Any = None) -> dict[str, np.ndarray]:
        raise NotImplementedError


@dataclass(frozen=True)
class Draws:
    """Every parameter, with a leading axis of `count` draws."""

    values: Mapping[str, np.ndarray]
    count: int

    def __getitem__(self, rows: Any) -> dict[str, np.ndarray]:
        return {name: each[rows] for name, each in self.values.items()}

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        return (self[row] for row in range(self.count))

    def spread(self, count: int) -> list[dict[str, np.ndarray]]:
        """At most so many sets of values, from the first to the last."""
        return [self[row] for row in self.spread_rows(count)]

    def spread_rows(self, count: int) -> np.ndarray:
        return np.unique(np.linspace(0, self.count - 1, count).astype(int))


def read_parameters(declared: Declared, given: Mapping[str, Any] | None) -> dict[str, Array]:
    values = _complete(declared, given)
    for name, value in values.items():
        if value.shape != declared[name].shape:
            hint = " For many runs at once, use run_many." if value.shape[1:] == declared[name].shape else ""
            raise ModelError(f"parameter '{name}' must have shape {declared[name].shape}, not {value.shape}.{hint}")
    return values


def read_numbers(declared: Declared, given: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    values = read_parameters(declared, given)
    if is_traced(values):
        raise ModelError("this needs plain numbers. Under jit, grad or vmap, use model.compile(...).solve(parameters).")
    return values


def read_draws(declared: Declared, given: Any, count: int | None = None) -> Draws:
    """Values that are given once hold for all draws. If all are, `count` says how many there are."""
    if count is not None:
        check_count("draws", count, 1)
    if isinstance(given, Fitted):
        fitted = given.draws(count)
        count = len(next(iter(fitted.values())))
        check_fit_is_used(given, declared, "Nothing in the model")
        given = {name: values for name, values in fitted.items() if name in declared}
    values = _complete(declared, given)
    counts = counts_of_draws(declared, values)
    if len(set(counts.values())) > 1 or 0 in counts.values() or not (counts or count):
        found = ", ".join(f"{count} of {name}" for name, count in counts.items()) or "none"
        raise ModelError(f"parameters that vary need the same number of draws along their first axis; found {found}.")
    found_count = next(iter(counts.values()), count or 0)
    if count not in (None, found_count):
        raise ModelError(f"draws is {count}, but the parameters have {found_count} draws. Leave `draws` out.")
    for name, value in values.items():
        each_draw = value.shape[1:] if name in counts else value.shape
        if each_draw != declared[name].shape:
            raise ModelError(f"each draw of '{name}' must have shape {declared[name].shape}; all have {value.shape}.")
    shapes = {name: (found_count, *each.shape) for name, each in declared.items()}
    # They are copied, since a batch may be run again after its caller has changed them.
    return Draws({name: np.broadcast_to(value.copy(), shapes[name]) for name, value in values.items()}, found_count)


def split_scenario(scenario: Any) -> tuple[Any, Mapping[str, Any]]:
    """What is to be run, and the values of its own in `(model, {parameter: value})`."""
    match scenario:
        case tuple((model, Mapping() as own)):
            return model, own
        case tuple():
            raise ModelError(
                "with values of its own, it must be a model or simulator and a dict: (model, {parameter: value})."
            )
    return scenario, {}


def scenario_values(declared: Declared, shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario takes the shared values that it has a use for, and its own in their place."""
    return {name: value for name, value in shared.items() if name in declared} | dict(own)


def check_fit_is_used(fit: Fitted, used: Collection[str], nobody: str) -> None:
    """A model would otherwise fall back on its default for a parameter that it spells differently."""
    if unused := [name for name in (fit.run_options or {}).get("fitted", ()) if name not in used]:
        raise ModelError(
            f"{nobody} uses '{unused[0]}', which was fitted. {suggest(unused[0], used)} If that is meant, pass "
            "fit.draws(model=model)."
        )


def counts_of_draws(declared: Declared, given: Mapping[str, Any]) -> dict[str, int]:
    """For each parameter that has a leading axis of draws."""
    known = {name: value for name, value in given.items() if name in declared}
    return {name: len(value) for name, value in known.items() if np.ndim(value) > len(declared[name].shape)}


def has_draws(declared: Declared, given: Any) -> bool:
    return isinstance(given, Fitted) or bool(counts_of_draws(declared, by_name(given)))


def parameter_sets(declared: Declared, given: Any) -> list[Mapping[str, np.ndarray]]:
    """The values of each draw, or else the one set."""
    return list(read_draws(declared, given)) if has_draws(declared, given) else [read_numbers(declared, given)]


def is_traced(values: Mapping[str, Array]) -> bool:
    return namespace(*values.values()) is jnp


def by_name(given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"parameters are given by name, as in {{'beta': 0.3}}, not as {type(given).__name__}.")
    return {} if given is None else dict(given.items())


def _complete(declared: Declared, given: Mapping[str, Any] | None) -> dict[str, Array]:
    named = by_name(given)
    if unknown := [name for name in named if name not in declared]:
        raise ModelError(f"no parameter '{unknown[0]}'. {suggest(unknown[0], declared)}")
    if missing := [name for name, each in declared.items() if name not in named and each.default is None]:
        raise ModelError(f"no value was given for the parameter{'s' * (len(missing) > 1)} {', '.join(missing)}.")
    return {name: _as_array(name, named[name]) if name in named else each.default for name, each in declared.items()}


def _as_array(name: str, value: Any) -> Array:
    """NumPy wherever possible, because it needs no compiling."""
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        return as_numbers(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"parameter '{name}' must be a number or an array of numbers, not {value!r}.") from None
