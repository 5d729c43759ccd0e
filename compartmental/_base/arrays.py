"""Array code that runs in NumPy on plain numbers, and in JAX as soon as a traced value takes part."""

import datetime
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.errors import ModelError

Array: TypeAlias = Any  # NumPy's or JAX's
Values: TypeAlias = Mapping[str, Array]  # of parameters, by name


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any value belongs to JAX, else `numpy`, which needs no compiling."""
    for value in values:
        if type(value) is not np.ndarray and isinstance(value, jax.Array):
            return jnp
    return np


def special(*values: object) -> ModuleType:
    """The special functions that go with `namespace(*values)`."""
    if namespace(*values) is jnp:
        import jax.scipy.special as functions
    else:
        import scipy.special as functions  # type: ignore[no-redef]
    return functions


def as_numbers(value: object) -> np.ndarray:
    """NumPy would quietly turn a date or a duration into a count of whatever unit it is stored in."""
    array = np.asarray(value)
    if array.dtype.kind in "Mm" or isinstance(value, datetime.date | datetime.timedelta):
        raise ModelError(f"{value!r} is not a number. Write a date as date('2020-03-17'), and a duration as days(7).")
    return array.astype(float, copy=False)


def pad_rank(series: Array, rank: int) -> Array:
    """Insert axes after the leading time axis, so that the rest broadcasts against `rank` axes."""
    return series.reshape(series.shape[:1] + (1,) * (rank + 1 - series.ndim) + series.shape[1:])
