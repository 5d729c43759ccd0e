"""What `converged` means, and the Monte Carlo error of quantiles, measured by ArviZ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from compartmental._base.arviz import import_arviz

_SIGMAS = 3


class Mixing(NamedTuple):
    """Rank-normalised split R-hat, and the bulk and tail effective sample sizes (Vehtari et al. 2021)."""

    rhat: Any
    ess: Any
    tail_ess: Any

    @classmethod
    def of(cls, draws: np.ndarray) -> "Mixing":
        """For each column of draws shaped (chain, draw, column). A chain that never moved counts as the worst case."""
        rhat = _measured("rhat", draws, method="rank")
        sizes = _measured("ess", draws, method="bulk"), _measured("ess", draws, method="tail", prob=(0.05, 0.95))
        stuck = (np.ptp(draws, axis=1) == 0).any(axis=0)
        ess, tail_ess = (np.where(np.isnan(size) | stuck, 0.0, size) for size in sizes)
        return cls(np.where(np.isnan(rhat) | stuck, np.inf, rhat), ess, tail_ess)

    def worst(self) -> "Mixing":
        return Mixing(float(np.max(self.rhat)), float(np.min(self.ess)), float(np.min(self.tail_ess)))

    def meets(self, standard: "Mixing") -> bool:
        rhat, ess, tail_ess = self.worst()
        return bool(rhat <= standard.rhat and ess >= standard.ess and tail_ess >= standard.tail_ess)

    def share_of(self, standard: "Mixing") -> float:
        """Roughly, the share of the necessary draws that these are. R-hat's excess falls as the ESS grows."""
        rhat, ess, tail_ess = self.worst()
        return min(1.0, ess / standard.ess, tail_ess / standard.tail_ess, (standard.rhat - 1) / max(rhat - 1, 1e-9))

    def __str__(self) -> str:
        rhat, ess, tail_ess = self.worst()
        return f"R-hat {rhat:.3f}, ESS {int(ess)} in the bulk and {int(tail_ess)} in the tails"


STANDARD = Mixing(1.01, 400, 400)
QUICK_STANDARD = Mixing(1.05, 100, 100)


def quantile_errors(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Monte Carlo standard errors: a row for each level, and a column for each of the draws'.

    Each is a third of the longer side of the quantile's own three-sigma interval. The usual one-sigma interval rests
    on so few draws in a tail that it is often far too short, and it does not see a gap between modes close by.
    """
    pooled, errors = np.concatenate(draws), []
    for level in levels:
        estimate = np.quantile(pooled, level, axis=0)
        is_tied_at_top = estimate == pooled.max(axis=0)
        is_below = np.where(is_tied_at_top, draws < estimate, draws <= estimate)
        ess = effective_size(is_below.astype(float)).clip(max=len(pooled))
        ends = zip(pooled.T, _lowest_level(level, ess), 1 - _lowest_level(1 - level, ess), strict=True)
        bounds = np.transpose([np.quantile(column, [low, high], method="weibull") for column, low, high in ends])
        errors.append(np.abs(bounds - estimate).max(axis=0) / _SIGMAS)
    return np.array(errors)


def _lowest_level(level: float, ess: np.ndarray) -> np.ndarray:
    """Where among the draws the true quantile lies at the lowest. The number of draws below it is binomial."""
    from scipy.special import bdtrik, ndtr

    fewest = np.nan_to_num(bdtrik(ndtr(-_SIGMAS), ess, level))
    return np.where(fewest > 0, (fewest + 1) / (ess + 1), 0.0)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """For the mean of each column. One that never changes is worth a single draw."""
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, np.nan_to_num(_measured("ess", draws, method="mean"), nan=1), 1.0)


def _measured(measure: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    data = xr.Dataset({"x": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):
        return getattr(import_arviz(), measure)(data, **options)["x"].to_numpy()
