"""Functions of a whole series, time first, in which a value depends on those before it."""

import math
from typing import TypeAlias

import numpy as np

from compartmental._base.arrays import Array, namespace, pad_rank
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._declare.delays import Delay
from compartmental._declare.distributed import Distributed

Timed: TypeAlias = type[Delay] | Distributed

# A tail that weighs less than this is below rounding.
_NEGLIGIBLE = 1e-17
_MOST_DIRECT_TERMS = 500_000  # up to here, one plain series is summed sooner than it is laid out in blocks
_MOST_TERMS = 4 * MOST_VALUES


def cumulative(series: Array, interval: float) -> Array:
    return series.cumsum(axis=0)


def rolling(window: int, mean: bool, series: Array, interval: float) -> Array:
    total = convolve(series, np.ones(min(window, len(series))))
    counts = np.minimum(np.arange(1, len(series) + 1), window)
    return total / pad_rank(counts, series.ndim - 1) if mean else total


def lagged(series: Array, interval: float, weights: Array) -> Array:
    return convolve(series, weights[: len(series)])


def delayed(delay: Timed, series: Array, interval: float, *parameters: Array) -> Array:
    """Exact for events spread evenly within each interval, so nobody is lost or counted twice."""
    staying = delay._staying(len(series), interval, *parameters)
    xp = namespace(staying)
    return convolve(series, xp.maximum(-xp.diff(staying, prepend=1.0), 0.0))


def before_start(delay: Timed, lags: int, interval: float, *parameters: Array) -> Array:
    """The part of the weight that `delayed` gives to a first value which stands for the time before it."""
    surviving = delay._surviving(lags, interval, *parameters)
    return namespace(surviving).concatenate([np.ones(1), surviving]) - delay._staying(lags, interval, *parameters)


def occupancy(stay: Timed, series: Array, interval: float, *parameters: Array) -> Array:
    return convolve(series, stay._staying(len(series), interval, *parameters))


def convolve(series: Array, weights: Array) -> Array:
    """out[t] = sum over lags of weights[lag] * series[t - lag].

    A banded matrix product and not an FFT, whose rounding would swamp the small values that likelihoods look at.
    """
    if isinstance(weights, np.ndarray) and np.isfinite(weights).all():
        tail = np.abs(weights)[::-1].cumsum()[::-1]
        weights = weights[: max(1, np.count_nonzero(tail > _NEGLIGIBLE * tail[0]))]
    xp = namespace(series, weights)
    length, lags = len(series), len(weights)
    if xp is np and series.size == length and length * lags <= _MOST_DIRECT_TERMS:
        return np.convolve(series.ravel(), weights)[:length].reshape(series.shape)
    if lags <= 2:
        padded = xp.pad(series, [(lags - 1, 0)] + [(0, 0)] * (series.ndim - 1))
        return sum(weights[lag] * padded[lags - 1 - lag :][:length] for lag in range(lags))
    # The tables below are least where a block is about the root of the number of lags.
    block = 32 * math.ceil(math.sqrt(lags) / 64)
    blocks, reach = -(-length // block), -(-(lags - 1) // block)
    columns = series.reshape(length, -1).T
    table = max(len(columns) * blocks, block) * (reach + 1) * block
    check_size(table, _MOST_TERMS, "terms in a delay or a window", "Save less often, or fewer strata.")
    padded = xp.pad(columns, [(0, 0), (reach * block, blocks * block - length)]).reshape(len(columns), -1, block)
    windows = xp.concatenate([padded[:, first : first + blocks] for first in range(reach + 1)], axis=-1)
    lag = np.arange(block) + reach * block - np.arange((reach + 1) * block)[:, None]
    band = weights[lag.clip(0, lags - 1)] * ((lag >= 0) & (lag < lags))
    return (windows @ band).reshape(len(columns), -1)[:, :length].T.reshape(series.shape)
