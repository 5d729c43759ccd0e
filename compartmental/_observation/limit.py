"""Hard limits on a model's output."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.errors import InputError
from compartmental._declare.copies import copied


@dataclass(frozen=True)
class Limit:
    """Parameters are impossible if `output` is below `low` or above `high` at any of the dates or times `at`."""

    output: str
    _: KW_ONLY
    at: Any
    low: float = -np.inf
    high: float = np.inf

    def __post_init__(self) -> None:
        self.__dict__["at"] = copied(self.at)
        if not self.low < self.high or not np.isfinite([self.low, self.high]).any():
            raise InputError(f"limit on '{self.output}': give `low`, `high` or both, with low less than high.")


def excess(limit: Limit, values: jax.Array) -> jax.Array:
    """How far beyond the limit each value lies: 0 inside, then growing like a logarithm, as epidemics grow fast."""
    total = jnp.zeros(values.shape)
    for end, sign in ((limit.low, -1), (limit.high, 1)):
        if np.isfinite(end):
            total += jnp.log1p(jnp.maximum(sign * (values - end), 0) / (abs(end) or 1.0))
    return total
