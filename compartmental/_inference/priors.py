"""The joint prior: free parameters with their distributions, and fixed ones with their values."""

import functools
import graphlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution

from compartmental._base.arrays import Array
from compartmental._base.checks import required_arguments
from compartmental._base.columns import flatten, unflatten
from compartmental._base.compiling import compiled
from compartmental._base.errors import InputError, suggest
from compartmental._inference.families import elementwise, quantile
from compartmental._inference.walk import StepPrior

Shape = tuple[int, ...]
Values = dict[str, Any]

_BATCH = 128  # of draws, which is fixed so as to compile once


class Priors:
    """`shapes` holds the shapes that a model declares. A scalar prior for an array applies to each element."""

    def __init__(self, priors: Mapping[str, Any], shapes: Mapping[str, Shape]) -> None:
        if not isinstance(priors, Mapping):
            raise InputError(f"priors must be a dict from parameter names to priors, not {type(priors).__name__}.")
        self.given = dict(priors)
        self._parents = {name: _parents(name, prior, priors) for name, prior in priors.items()}
        self.parents = {parent for parents in self._parents.values() for parent in parents}
        self.fixed: dict[str, np.ndarray] = {}
        self.shapes: dict[str, Shape] = {}
        self.flat_shapes: dict[str, Shape] = {}
        for name in _parents_first(self._parents):
            if callable(priors[name]):  # distributions are callable too
                self._add_free(name, shapes.get(name))
            else:
                self.fixed[name] = _fixed_value(name, priors[name], shapes.get(name))
        if not self.shapes:
            raise InputError("Every parameter is fixed, so there is nothing to calibrate. Give one a distribution.")

    def _add_free(self, name: str, declared: Shape | None) -> None:
        def inspect_prior(values: Values) -> None:
            prior = self.distribution(name, {**self.fixed, **values})
            shape = tuple(prior.shape()) if declared is None else declared
            if prior.support.is_discrete or isinstance(prior, distributions.ImproperUniform):
                raise InputError(
                    f"prior for '{name}': {type(prior).__name__} cannot be used. A prior must be continuous and "
                    "proper; try a wide Uniform or Normal."
                )
            if prior.shape() not in ((), shape):
                raise InputError(f"prior for '{name}' has shape {prior.shape()}, but the parameter has shape {shape}.")
            self.shapes[name] = shape
            self.flat_shapes[name] = distributions.biject_to(prior.support).inverse_shape(shape)

        jax.eval_shape(inspect_prior, {each: np.zeros(shape) for each, shape in self.shapes.items()})

    def distribution(self, name: str, values: Values) -> Distribution:
        prior = self.given[name]
        if not isinstance(prior, Distribution):
            prior = prior(**{parent: values[parent] for parent in self._parents[name]})
        if not isinstance(prior, Distribution):
            raise InputError(f"prior for '{name}': the function must return a numpyro distribution.")
        return prior

    def free_parents(self, name: str) -> list[str]:
        return [parent for parent in self._parents[name] if parent not in self.fixed]

    def dependants(self, name: str) -> list[str]:
        """The parameters whose priors depend on this one, directly or through others."""
        found = [name]
        for other in self.shapes:  # parents come first
            if set(self._parents[other]) & set(found):
                found.append(other)
        return found[1:]

    def log_density(self, values: Values) -> jax.Array:
        """The log prior of complete `values`: minus infinity outside the support."""
        total = jnp.zeros(())
        for name in self.shapes:
            prior = self.distribution(name, values)
            total += jnp.where(jnp.all(prior.support(values[name])), prior.log_prob(values[name]).sum(), -jnp.inf)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube over the free parameters, as columns."""
        from scipy.stats import qmc

        sizes = map(math.prod, self.shapes.values())
        levels = np.hstack([qmc.LatinHypercube(size, seed=rng).random(count) for size in sizes])
        seeds = rng.integers(2**31, size=count)
        return in_batches(self._at_levels, levels, seeds)

    def values_of(self, columns: Array) -> Values:
        """From one row of the free parameters, every parameter by name."""
        return self.fixed | unflatten(columns, self.shapes)

    def all_parameters(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """From a row of the free parameters for each draw, every parameter with a leading draw axis."""
        fixed = {name: np.full((len(columns), *value.shape), value) for name, value in self.fixed.items()}
        return unflatten(columns, self.shapes) | fixed

    @functools.cached_property
    def _at_levels(self) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
        def at_levels(levels: jax.Array, seed: jax.Array) -> jax.Array:
            values: Values = dict(self.fixed)
            for index, (name, level) in enumerate(unflatten(levels, self.shapes).items()):
                prior = elementwise(self.distribution(name, values))
                try:
                    values[name] = quantile(prior, level)
                except NotImplementedError:  # as for a prior over vectors, which gives a plain draw instead
                    key = jax.random.fold_in(jax.random.key(seed), index)
                    values[name] = prior.expand(level.shape[: level.ndim - prior.event_dim]).sample(key)
            return flatten(values, self.shapes, jnp)

        return compiled(jax.vmap(at_levels))

    def bounds(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The ends of each prior whose support is a fixed interval or half line."""
        found = {}
        for name, shape in self.shapes.items():
            if not self.free_parents(name):
                support = elementwise(self.distribution(name, self.fixed)).support
                low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
                found[name] = (np.broadcast_to(low, shape), np.broadcast_to(high, shape))
        return found


def in_batches(function: Callable[..., jax.Array], *arrays: np.ndarray) -> np.ndarray:
    count = len(arrays[0])
    batches = np.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
    return np.concatenate([function(*(array[rows] for array in arrays)) for rows in batches])[:count]


def _parents(name: str, prior: Any, priors: Mapping[str, Any]) -> tuple[str, ...]:
    if isinstance(prior, type):
        raise InputError(f"prior for '{name}' is the class {prior.__name__}. Call it with its arguments.")
    if isinstance(prior, Distribution) or not callable(prior):
        return ()
    if isinstance(prior, StepPrior):
        parents: tuple[str, ...] = (prior.sd,)
    else:
        parents = required_arguments(prior)
    for parent in parents:
        if parent not in priors:
            raise InputError(
                f"prior for '{name}' depends on '{parent}', which has no prior or value. "
                + suggest(parent, priors, "`priors`")
            )
    return parents


def _parents_first(parents: Mapping[str, tuple[str, ...]]) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"These priors depend on each other in a circle: {', '.join(error.args[1])}.") from None


def _fixed_value(name: str, value: Any, declared: Shape | None) -> np.ndarray:
    advice = "Give a numpyro distribution, a function of other parameters that returns one, or a finite fixed value."
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"prior for '{name}' is a {type(value).__module__}.{type(value).__name__}. {advice}") from None
    if not np.isfinite(array).all():
        raise InputError(f"prior for '{name}' is {value}. {advice}")
    if declared is not None and array.shape not in ((), declared):
        raise InputError(
            f"'{name}' is fixed at a value of shape {array.shape}, but the parameter has shape {declared}. {advice}"
        )
    return array if declared is None else np.broadcast_to(array, declared)
