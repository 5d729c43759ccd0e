"""A delay or a stay that follows any numpyro distribution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array, namespace
from compartmental._base.checks import required_arguments
from compartmental._base.errors import ModelError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# A density may be infinite where it starts, so the interval there is cut ever finer towards that point.
_GRADED = 0.25 ** np.arange(1, 16)
_ROUNDING = 1e-9


class Distributed:
    """From a distribution, or a function that takes parameters by name and returns one. Its methods are `Delay`'s.

    Attributes:
        parameters: The names of those parameters.
        name: The family and, if they are fixed, its numbers.
    """

    def __init__(self, given: Any) -> None:
        self._given = given
        self.parameters = () if _is_distribution(given) else required_arguments(given)
        jax.eval_shape(self._check, *np.ones(len(self.parameters)))

    def typical_length(self) -> float:
        """About the median, for one without parameters."""
        lengths = np.geomspace(1e-6, 1e6, 241)
        if self._at(()).support.is_discrete:
            return 1.0
        return float(lengths[np.argmax(np.asarray(self._at(()).cdf(lengths)) >= 0.5)])

    def _at(self, values: tuple[Array, ...]) -> Any:
        return (
            self._given
            if _is_distribution(self._given)
            else self._given(**dict(zip(self.parameters, values, strict=False)))
        )

    def _check(self, *values: Array) -> None:
        with jax.ensure_compile_time_eval():
            delay = self._at(values)
        if not _is_distribution(delay):
            raise ModelError("a function that stands for a delay must return a numpyro distribution.")
        family = type(delay).__name__
        known = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(delay) if not isinstance(leaf, jax.core.Tracer)]
        self.name = f"{family}{known or ''}"
        if delay.shape():
            raise ModelError(f"a delay is one length of time, but this {family} has shape {delay.shape()}.")
        low, _ = _ends_of(delay)
        if not isinstance(low, jax.core.Tracer) and low < 0:
            raise ModelError(
                f"a delay cannot be negative, and the support of this {family} can. Cut it with low=0, or give a "
                "transform its `domain`."
            )
        try:
            _survival(delay, np.ones(1))
        except NotImplementedError:
            raise ModelError(f"a delay needs a distribution function, and numpyro has none for {family}.") from None

    def _staying(self, lags: int, interval: float, *values: Array) -> Array:
        return _as_given(self._compiled(_mean_survival, lags, interval, values), values)

    def _surviving(self, lags: int, interval: float, *values: Array) -> Array:
        return _as_given(self._compiled(_survival_at_lags, lags, interval, values), values)

    @functools.partial(jax.jit, static_argnums=range(4))
    def _compiled(self, shares: Callable[..., Array], lags: int, interval: float, values: tuple[Array, ...]) -> Array:
        return shares(self._at(values), lags, interval)

    def is_valid(self, *values: Array) -> Array:
        """Whether these parameters give a distribution, and one that is never negative."""
        return self._is_valid(values)

    @functools.partial(jax.jit, static_argnums=0)
    def _is_valid(self, values: tuple[Array, ...]) -> Array:
        delay = self._at(values)
        rules = [rule(getattr(delay, name)) for name, rule in delay.arg_constraints.items() if _can_check(rule)]
        return jnp.array([_ends_of(delay)[0] >= 0, *map(jnp.all, rules)]).all() * 1.0


def _can_check(rule: object) -> bool:
    from numpyro.distributions import constraints

    return not constraints.is_dependent(rule)


def _is_distribution(given: object) -> bool:
    from numpyro.distributions import Distribution  # it takes seconds to import

    return isinstance(given, Distribution)


def _as_given(shares: Array, values: tuple[Array, ...]) -> Array:
    """In NumPy for plain numbers, so that what follows compiles nothing."""
    return shares if isinstance(shares, jax.core.Tracer) or namespace(*values) is jnp else np.asarray(shares)


def _ends_of(delay: Any) -> tuple[Array, Array]:
    unstated = (0, 1) if delay.support.is_discrete and not hasattr(delay.support, "lower_bound") else (-np.inf, np.inf)
    return getattr(delay.support, "lower_bound", unstated[0]), getattr(delay.support, "upper_bound", unstated[1])


def _survival(delay: Any, ages: Array) -> Array:
    """A discrete delay is a whole number of units of time, and its ages must be known."""
    low, high = _ends_of(delay)
    if delay.support.is_discrete:
        whole = np.floor(ages + _ROUNDING).astype(int)
        lengths = np.arange(whole.max(initial=0) + 1)
        is_possible = (lengths >= low) & (lengths <= high)
        chances = jnp.where(is_possible, jnp.exp(delay.log_prob(jnp.clip(lengths, low, high).astype(int))), 0.0)
        return jnp.maximum(1 - chances.cumsum(), 0.0)[whole]
    # Outside its range, or far out in its tail, a distribution function, or its gradient, may be undefined.
    is_inside = (ages > low) & (ages < high)
    early = jnp.minimum(low + 1e-3, (low + high) / 2)
    is_inside &= delay.cdf(jnp.where(is_inside, ages, early)) < 1
    return jnp.where(is_inside, 1 - delay.cdf(jnp.where(is_inside, ages, early)), ages <= low)


def _survival_at_lags(delay: Any, lags: int, interval: float) -> Array:
    return _survival(delay, interval * np.arange(1, lags))


def _mean_survival(delay: Any, lags: int, interval: float) -> Array:
    """Over each interval, by Gauss's rule on pieces within which it is smooth."""
    edges: Array = interval * np.arange(lags + 1)
    if delay.support.is_discrete:
        cuts: Array = np.union1d(edges, np.arange(edges[-1]))
    else:
        low, high = _ends_of(delay)
        bends = jnp.append(low + interval * np.append(_GRADED, [0, 1]), high)
        cuts = jnp.sort(jnp.concatenate([edges, jnp.clip(bends, 0, edges[-1])]))
    middles, halves = (cuts[1:] + cuts[:-1]) / 2, (cuts[1:] - cuts[:-1]) / 2
    areas = halves * (_survival(delay, middles[:, None] + halves[:, None] * _NODES) @ _WEIGHTS)
    return jax.ops.segment_sum(areas, jnp.clip(middles // interval, 0, lags - 1).astype(int), lags) / interval
