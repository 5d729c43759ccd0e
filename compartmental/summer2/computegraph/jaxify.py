"""Which array library a script should use. It is always JAX, as it is once summer2 is imported."""

from types import ModuleType

import jax
import jax.numpy as jnp
import jax.scipy
import numpy as np

from compartmental._base.errors import ModelWarning, warn

__all__ = ["Array", "get_modules", "get_using_jax", "has_jax", "set_using_jax"]

Array = jax.Array | np.ndarray


def get_modules() -> dict[str, ModuleType]:
    """JAX's counterparts of "numpy" and "scipy"."""
    return {"numpy": jnp, "scipy": jax.scipy}


def has_jax() -> bool:
    return True


def get_using_jax() -> bool:
    return True


def set_using_jax(use_jax: bool) -> None:
    if not use_jax:
        warn("set_using_jax(False) has no effect: a model's functions are always traced by JAX.", ModelWarning)
