"""Scores of a forecast. Each function takes draws with a row for each observation. Lower is better."""

import numpy as np

# The 23 quantiles that the forecast hubs ask for: the median, and the ends of 11 central intervals.
HUB_LEVELS = np.round([0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99], 3)


def quantiles(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """A column for each level. Each is one of the draws, so those of counts are whole."""
    return np.quantile(draws, levels, axis=1, method="inverted_cdf").T


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, by the estimator that is unbiased for any number of draws."""
    count = draws.shape[1]
    ranks = 2 * np.arange(count) - count + 1
    half_mean_difference = np.sort(draws, axis=1) @ ranks / max(1, count * (count - 1))
    return np.abs(draws - observed[:, None]).mean(axis=1) - half_mean_difference


def weighted_interval_score(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """It equals twice the mean loss of the quantiles."""
    errors = observed[:, None] - quantiles(draws, HUB_LEVELS)
    return 2 * np.maximum(HUB_LEVELS * errors, (HUB_LEVELS - 1) * errors).mean(axis=1)


def is_inside(draws: np.ndarray, observed: np.ndarray, width: float) -> np.ndarray:
    low, high = quantiles(draws, np.round([0.5 - width / 2, 0.5 + width / 2], 9)).T
    return (low <= observed) & (observed <= high)
