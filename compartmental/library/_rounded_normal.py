"""The distribution of measles reports."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from numpyro.distributions import Distribution, constraints

_LEAST = 1e-18  # chance of any count, and sd, as in He, Ionides and King


class RoundedNormal(Distribution):
    """A normal rounded to a whole number, and 0 if that is less."""

    support = constraints.nonnegative_integer
    pytree_data_fields = ("centre", "sd")

    def __init__(self, centre: Any, sd: Any) -> None:
        self.centre, self.sd = centre, sd + _LEAST
        super().__init__(jnp.shape(centre))

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        below, above = ((value + half - self.centre) / self.sd for half in (-0.5, 0.5))
        below = jnp.where(value > 0, below, -jnp.inf)
        # A range in the upper tail is mirrored, where rounding would lose it.
        return jnp.log(norm.cdf(jnp.minimum(above, -below)) - norm.cdf(jnp.minimum(below, -above)) + _LEAST)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        normal = jax.random.normal(key, (*sample_shape, *self.batch_shape))
        return jnp.round(self.centre + self.sd * normal).clip(min=0)
