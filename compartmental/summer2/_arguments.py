"""What a script's function is given: values that it may change freely, and that behave as summer2's do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._declare.copies import copied, mapped


def as_computed(value: Any) -> Any:
    """Arrays become JAX's. Floats and truth values become NumPy's, for which 1 / 0.0 is inf and ~True is False."""
    return mapped(_as_computed, value)


def as_traced(value: Any) -> Any:
    """Single numbers become JAX's too, as in a compiled run of summer2."""
    return mapped(lambda item: jnp.asarray(item) if isinstance(item, int | float) else _as_computed(item), value)


def _as_computed(item: Any) -> Any:
    if isinstance(item, np.ndarray | np.number) and item.dtype.kind in "fiubc":
        return jnp.array(item)  # `asarray` could share the memory
    if isinstance(item, bool):
        return np.bool_(item)
    return np.float64(item) if isinstance(item, float) else copied(item)


def let_numpy_clip_traced_arrays() -> None:
    """`np.clip` hands over to an array's own `clip`, with an `out` that JAX accepted in summer2's day and now refuses.

    The array may be made anywhere inside a script's function, so only its class can accept `out` again.
    """

    def clip(self: jax.Array, min: Any = None, max: Any = None, out: None = None) -> jax.Array:
        if out is not None:
            raise TypeError("a traced array cannot be written into `out`.")
        return jnp.clip(self, min, max)

    jax.core.Tracer.clip = clip  # type: ignore[method-assign]
