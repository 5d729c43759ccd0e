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
_FARTHEST_LOGARITHM, _FARTHEST_IN_UNITS = 40.0, 1e6


class Quantity(NamedTuple):
    """`measure` gives it at positions, with its gradient. It may be a logarithm or a logit, whose `unit` is 1."""

    measure: Measure
    unit: float  # a large change
    is_logarithm: bool


class Step(NamedTuple):
    """A point on a profile, found with the spring's other end at `pull`."""

    pull: float
    quantity: float
    point: Points

    @property
    def height(self) -> float:
        return float(self.point.log_density[0])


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
        self.error = min(np.sqrt(variance), quantity.unit) or quantity.unit
        self._tangent = covariance @ slope / (variance or 1.0)
        self.peak = Step(centre, centre, surface.at(best))
        self.steps = [self.peak]

    def at(self, pull: float, others: np.ndarray | None = None) -> Step:
        """It climbs from the nearest known point, and from any `others`."""
        nearest = min(self.steps, key=lambda step: abs(step.pull - pull))
        if nearest.pull == pull:
            return nearest
        start = nearest.point.position
        starts = [start, start + self._tangent * (pull - nearest.quantity)]
        ground = _Pulled(self._surface, self._quantity.measure, pull, self._give, self._surface.density.width)
        point = self._surface.top(np.concatenate(starts if others is None else [*starts, others]), ground)
        self.steps.append(Step(pull, float(self._quantity.measure(point.position)[0][0]), point))
        return self.steps[-1]

    def end(self, way: int, fall: float, rivals: np.ndarray, others: np.ndarray) -> tuple[Step, bool]:
        """The farthest point, one `way`, that lies within a `fall` of the peak; and whether the profile falls there."""
        high = self._surface.density.evaluate(rivals).log_density > self.peak.height - fall
        beyond = [each for each in self._quantity.measure(rivals)[0][high] if way * (each - self.peak.pull) > 0]
        inner = self.at(way * max(way * np.array(beyond)), rivals) if beyond else self.peak
        stride = self.error * np.sqrt(2 * fall)
        farthest = _FARTHEST_LOGARITHM if self._quantity.is_logarithm else _FARTHEST_IN_UNITS * self._quantity.unit

        def shortfall(pull: float) -> float:
            """Nearly a straight line in the pull, which the search for its root likes."""
            return np.sqrt(max(self.peak.height - self.at(pull, others).height, 0)) - np.sqrt(fall)

        while shortfall(outer := inner.pull + way * stride) < 0:
            inner, stride = self.at(outer), 2 * stride
            if self.is_stuck(inner) or (way * inner.pull > farthest and way * (inner.pull - self.peak.pull) > 1):
                return inner, False
        return self.at(brentq(shortfall, inner.pull, outer, xtol=_PRECISION * self.error), others), True

    def is_stuck(self, step: Step) -> bool:
        """Whether something other than the likelihood holds the quantity back."""
        return abs(step.quantity - step.pull) > _STUCK * self._give

    @property
    def _give(self) -> float:
        return _SPRING * self.error
