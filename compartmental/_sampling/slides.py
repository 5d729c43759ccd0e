"""Finding the few coordinates that mix far more slowly than the rest, and so need slides.

Such a coordinate usually has several humps or a shelf, as the date of a strain's arrival may. Paths seldom cross to
them, and the whole fit waits. A slide crosses in one step, and needs no gradient.
"""

import numpy as np

from compartmental._sampling.density import State
from compartmental._sampling.preconditioner import Preconditioner
from compartmental._sampling.regions import Regions

_SLOW = 1.5  # times the median coordinate's autocorrelation time
_KEPT = 0.95  # of the last rates, since a coordinate may be quick only because of them
_MOST_PER_STEP = 2.0  # of a path. A slide costs about a quarter as much.


def slide_rates(state: State) -> np.ndarray:
    """The slides that each coordinate needs for each step of a path, by the chains' history."""
    regions, positions = Regions.from_state(state), state["positions"]
    flat = np.concatenate(positions)
    # Within its own region, since slides do not help chains to pass between modes.
    along = regions.apply(_along_ridges, regions.likeliest(flat), flat).reshape(positions.shape)
    along -= along.mean(axis=(0, 1))
    times = np.maximum(_autocorrelation_time(along), _autocorrelation_time(along**2))
    rates = np.nan_to_num(times / np.median(times) - _SLOW).clip(min=0)
    rates = np.maximum(rates, _KEPT * state.get("slide_rates", np.zeros(1)))
    return rates * _MOST_PER_STEP / max(rates.sum(), _MOST_PER_STEP)


def _along_ridges(preconditioner: Preconditioner, positions: np.ndarray) -> np.ndarray:
    return preconditioner.standardise(positions) @ preconditioner.ridges.T


def _autocorrelation_time(series: np.ndarray) -> np.ndarray:
    """By the scatter of the means of blocks."""
    length = int(np.sqrt(len(series)))
    blocks = series[len(series) % length :].reshape(-1, length, *series.shape[1:])
    return length * blocks.mean(axis=1).var(axis=(0, 1)) / series.var(axis=(0, 1))
