"""Profile likelihoods: the best fit for each value of one quantity.

A spring pulls the quantity towards a value, and all the parameters climb. Wherever that ends, no fit with the same
quantity is better, so the end lies exactly on the profile. This serves any function of the parameters alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from compartmental._inference.surface import Surface
from compartmental._sampling.density import Points

Measure = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_SPRING = 0.1  # its give, in standard errors
_STUCK = 10.0  # in such gives
_PRECISION = 1e-6  # in standard errors


class Quantity(NamedTuple):
    """`measure` gives it at positions, with its gradient, on a scale on which 1 is a large change."""

    measure: Measure
    farthest: float  # from 0, beyond which it counts as infinite
    least_error: float = 0.0


class Step(NamedTuple):
    """A point on a profile, found with the spring's other end at `pull`."""

    pull: float
    quantity: float
    point: Points

    @property
    def height(self) -> float:
        return float(self.point.log_density[0])


class End(NamedTuple):
    step: Step
    falls: bool  # whether the likelihood sets it
    is_stuck: bool  # or something else that is met on the way


@dataclass
class _Pulled:
    surface: Surface
    measure: Measure
    to: float
    give: float
    width: int

    def evaluate(self, positions: np.ndarray) -> Points:
        points, (quantity, slope) = self.surface.density.evaluate(positions), self.measure(positions)
        stretch = (quantity - self.to) / self.give
        height, gradient = points.log_density - stretch**2 / 2, points.gradient - stretch[:, None] * slope / self.give
        is_defined = np.isfinite(height) & np.isfinite(gradient).all(axis=1)
        return points._replace(log_density=np.where(is_defined, height, -np.inf), gradient=np.nan_to_num(gradient))


class Profile:
    """From the `best` position, and the `covariance` that the curvature there gives."""

    def __init__(self, surface: Surface, quantity: Quantity, best: np.ndarray, covariance: np.ndarray) -> None:
        self._surface, self._quantity = surface, quantity
        (centre,), (slope,) = quantity.measure(best[None])
        variance = slope @ covariance @ slope
        self.error = min(max(np.sqrt(variance), quantity.least_error), 1.0) or 1.0
        self._tangent = covariance @ slope / (variance or 1.0)
        self.peak = Step(centre, centre, surface.at(best))
        self.steps = [self.peak]

    def at(self, pull: float, others: np.ndarray) -> Step:
        """It climbs from the nearest known point, and from the `others`."""
        nearest = min(self.steps, key=lambda step: abs(step.pull - pull))
        if nearest.pull == pull:
            return nearest
        start = nearest.point.position
        starts = np.concatenate([start, start + self._tangent * (pull - nearest.quantity), others])
        ground = _Pulled(self._surface, self._quantity.measure, pull, self._give, self._surface.density.width)
        point = self._surface.top(starts, ground)
        self.steps.append(Step(pull, float(self._quantity.measure(point.position)[0][0]), point))
        return self.steps[-1]

    def end(self, way: int, fall: float, others: np.ndarray) -> End:
        """The farthest point, one `way`, within a `fall` of the peak. It is beyond any `others` that are within it."""
        are_within = self._surface.density.evaluate(others).exact_log_density > self.peak.height - fall
        outermost = way * np.max(way * np.append(self._quantity.measure(others)[0][are_within], self.peak.pull))
        inner, stride = self.at(outermost, others), self.error * np.sqrt(2 * fall)

        def shortfall(pull: float) -> float:
            """Nearly a straight line in the pull, which the search for its root likes."""
            return np.sqrt(max(self.peak.height - self.at(pull, others).height, 0)) - np.sqrt(fall)

        while shortfall(outer := inner.pull + way * stride) < 0:
            inner, stride = self.at(outer, others), 2 * stride
            if self.is_stuck(inner) or way * inner.pull > max(self._quantity.farthest, way * self.peak.pull + 1):
                return End(inner, falls=False, is_stuck=self.is_stuck(inner))
        root = brentq(shortfall, inner.pull, outer, xtol=_PRECISION * self.error)
        return End(self.at(root, others), falls=True, is_stuck=False)

    def is_stuck(self, step: Step) -> bool:
        """Whether something other than the likelihood holds the quantity back."""
        return abs(step.quantity - step.pull) > _STUCK * self._give

    @property
    def _give(self) -> float:
        return _SPRING * self.error
