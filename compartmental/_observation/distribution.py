"""Observations that follow any numpyro distribution."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.checks import required_arguments
from compartmental._base.compiling import compiled
from compartmental._base.errors import InputError
from compartmental._declare.copies import copied

_EXAMPLE = "distribution=lambda expected, sd: dist.LogNormal(jnp.log(expected), sd)"


class Scatter:
    """A function from the model's values, and some `settings` by name, to the distribution of the observations."""

    def __init__(self, function: Callable[..., Any], where: str) -> None:
        from numpyro.distributions import Distribution  # it takes seconds to import

        is_function = callable(function) and not isinstance(function, Distribution | type)
        if not is_function or not required_arguments(function):
            raise InputError(f"{where}: give a function of the model's values that returns one, as in {_EXAMPLE}.")
        self._function, self._where, self._kind = function, where, Distribution
        self.settings = required_arguments(function)[1:]
        self._needs_integers = False

    def log_density(self, observed: Array, expected: Array, settings: Mapping[str, Array]) -> jax.Array:
        """One for each observation; or one in all, if the distribution is of them together."""
        distribution = self._around(expected, settings)
        observed = jnp.asarray(observed)  # numpyro would compare NumPy's array with a traced bound in NumPy
        return jnp.where(distribution.support(observed), distribution.log_prob(observed), -jnp.inf)

    def can_give(self, observed: np.ndarray, expected: Array, settings: Mapping[str, Array]) -> np.ndarray:
        """False for each observation that no values of the parameters could produce."""
        support = self._around(expected, settings).support
        with jax.ensure_compile_time_eval():
            is_inside = support(jnp.asarray(observed))
        return np.array(True) if isinstance(is_inside, jax.core.Tracer) else np.asarray(is_inside)

    def simulate(self, expected: np.ndarray, settings: Mapping[str, Array], rng: np.random.Generator) -> np.ndarray:
        seed = rng.integers(2**62)
        if not self._needs_integers:
            try:
                return np.asarray(self._sample(expected, dict(settings), seed))
            except TypeError:
                self._needs_integers = True  # as numpyro's binomial does for its trials
        whole = {name: np.asarray(each).astype(int) for name, each in settings.items() if not np.any(each % 1)}
        return np.asarray(self._sample(expected, {**settings, **whole}, seed))

    @functools.cached_property
    def _sample(self) -> Callable[..., jax.Array]:
        return compiled(lambda expected, settings, seed: self._around(expected, settings).sample(jax.random.key(seed)))

    def _around(self, expected: Array, settings: Mapping[str, Array]) -> Any:
        distribution = self._function(copied(expected), **copied(dict(settings)))
        if not isinstance(distribution, self._kind):
            raise InputError(f"{self._where}: the function must return a numpyro distribution, as in {_EXAMPLE}.")
        if distribution.shape() != expected.shape:
            raise InputError(
                f"{self._where}: the distribution has shape {distribution.shape()}, but there are {len(expected)} "
                "observations. It must depend on the function's first argument, which has a value for each."
            )
        return distribution
