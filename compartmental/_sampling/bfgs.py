"""Many quasi-Newton searches at once."""

from collections.abc import Generator
from typing import NamedTuple, Protocol

import numpy as np

from compartmental._sampling.density import Points

_MOST_EVALUATIONS = 600
# In prior standard deviations. Long first steps would leap from a narrow mode's basin to a wide one's.
_FIRST_STEP, _STEP_GROWTH = 0.05, 1.4
_STALL_ITERATIONS = 8

_Search = Generator[np.ndarray, tuple[float, np.ndarray], tuple[np.ndarray, float]]


class Ground(Protocol):
    width: int

    def evaluate(self, positions: np.ndarray) -> Points: ...


class Pace(NamedTuple):
    longest_step: float
    stall_gain: float  # a search ends when some iterations have gained less than this
    least_gain: float  # or when one step promises less than this


TO_A_MODE, TO_THE_TOP = Pace(1.0, 0.02, 1e-9), Pace(1e3, 1e-8, 1e-14)


def climb(density: Ground, starts: np.ndarray, pace: Pace = TO_A_MODE) -> tuple[np.ndarray, np.ndarray]:
    """The end and its log density, for a search from each start. A lane whose search has ended takes the next start."""
    ends, log_densities = np.array(starts), np.full(len(starts), -np.inf)
    waiting = list(enumerate(starts))
    running: dict[int, _Search] = {}
    asked: dict[int, np.ndarray] = {}
    while waiting or running:
        while waiting and len(running) < density.width:
            index, start = waiting.pop(0)
            running[index] = _bfgs(start, pace)
            asked[index] = next(running[index])
        points = density.evaluate(np.array([asked[index] for index in running]))
        for lane, index in enumerate(list(running)):
            try:
                asked[index] = running[index].send((points.log_density[lane], points.gradient[lane]))
            except StopIteration as stop:
                ends[index], log_densities[index] = stop.value
                del running[index]
    return ends, log_densities


def _bfgs(position: np.ndarray, pace: Pace) -> _Search:
    """BFGS with backtracking. It yields each point that it needs, so that many searches can share a batch."""
    log_density, gradient = yield position
    identity = np.eye(len(position))
    inverse = identity / max(1.0, float(np.linalg.norm(gradient)))
    history, evaluations = [log_density], 1
    while np.isfinite(log_density) and evaluations < _MOST_EVALUATIONS:
        step = inverse @ gradient
        longest = min(pace.longest_step, _FIRST_STEP * _STEP_GROWTH ** (len(history) - 1))
        step *= longest / max(longest, np.abs(step).max())
        while True:
            slope = gradient @ step
            if slope < pace.least_gain:
                return position, log_density
            new_log_density, new_gradient = yield position + step
            evaluations += 1
            if new_log_density >= log_density + 1e-4 * slope:
                break
            step *= np.clip(0.5 * slope / (slope + log_density - new_log_density), 0.1, 0.5)
        change = gradient - new_gradient
        position, log_density, gradient = position + step, new_log_density, new_gradient
        if (curvature := step @ change) > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            # Steep ground near the start leaves the estimate far too cautious, so it may grow as a whole.
            inverse *= np.clip(curvature / (change @ inverse @ change), 1.0, 10.0)
            projection = identity - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature
        else:
            inverse *= 2
        history.append(log_density)
        if len(history) > _STALL_ITERATIONS and log_density - history[-1 - _STALL_ITERATIONS] < pace.stall_gain:
            break
    return position, log_density
