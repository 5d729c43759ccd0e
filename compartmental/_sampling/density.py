"""All that a sampler sees of a problem: a log density, compiled once for batches of one width."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

State = dict[str, np.ndarray]

STIFFER = 100.0  # the most that a limit's slope steepens at once
STIFFEST = 1e18  # the way beyond the limit is then lost in rounding
_PRIOR_DRAWS = 128
_GRADIENTS_SHARE = 0.75  # of the cost of an evaluation


class Points(NamedTuple):
    """Evaluated positions, one in each row.

    In `log_density` the limits are softened into slopes, so that `gradient` leads back inside them. It is exact where
    `possible` holds. `values` are the free parameters on their natural scale.
    """

    position: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    possible: np.ndarray
    values: np.ndarray

    @property
    def exact_log_density(self) -> np.ndarray:
        return np.where(self.possible, self.log_density, -np.inf)

    def take(self, rows: np.ndarray) -> "Points":
        return Points(*(field[rows] for field in self))

    def replace_where(self, chosen: np.ndarray, other: "Points") -> "Points":
        return Points(*(np.where(chosen, new.T, old.T).T for old, new in zip(self, other, strict=True)))


class Target(Protocol):
    """A posterior over unconstrained vectors. Their meaning depends on some `anchors`, if it has a hierarchy."""

    first_anchors: State
    squashed: np.ndarray  # the axes that map to a uniform prior by the normal distribution function

    def log_density(self, vector: np.ndarray, anchors: State) -> np.ndarray:
        """A JAX function of one vector. The other methods take a row for each."""

    def with_gradient(self, vectors: np.ndarray, anchors: State, stiffness: float) -> tuple:
        """The fields of `Points` after the position, and whether computing them failed."""

    def without_gradient(self, vectors: np.ndarray, anchors: State) -> tuple:
        """The exact log density, the values on the natural scale, and whether computing it failed."""

    def log_posterior(self, values: np.ndarray) -> tuple:
        """On the natural scale, and whether computing it failed."""

    def estimate(self, vectors: np.ndarray, anchors: State, seeds: np.ndarray, particles: int) -> tuple:
        """By chance: the log density, the values on the natural scale, and whether computing it failed."""

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    def unconstrain(self, values: np.ndarray, anchors: State) -> np.ndarray: ...

    def anchors_at(self, vector: np.ndarray, covariance: np.ndarray) -> State:
        """Better ones, from a peak under the first."""


class Density:
    """Positions are unconstrained, and scaled so that the prior has a spread of about 1 along each axis.

    Batches always have `width` rows. That avoids recompiling, and makes results independent of the number of cores.
    """

    def __init__(self, target: Target, width: int) -> None:
        self._target, self.width, self.squashed = target, width, target.squashed
        self.evaluations = self.failures = 0
        self._spared = 0  # by leaving out gradients
        self.stiffness = 1.0  # of the slopes that stand for limits
        self.prior_draws = target.prior_draws
        self._typical = target.prior_draws(_PRIOR_DRAWS, np.random.default_rng(0))
        self.value_scale = _spread(self._typical)
        self._use(target.first_anchors)

    @property
    def cost(self) -> int:
        """Of the evaluations so far, counted in gradients."""
        return self.evaluations - self._spared

    @property
    def needs_anchors(self) -> bool:
        return bool(self._anchors) and self._anchors is self._target.first_anchors

    def anchors_at(self, peak: np.ndarray, covariance: np.ndarray) -> State:
        return self._target.anchors_at(peak * self.scale, covariance * np.outer(self.scale, self.scale))

    def anchored(self, state: State) -> "Density":
        """This density, whose positions and stiffness from now on are those of the state."""
        self.stiffness = float(state.get("stiffness", 1.0))
        first = self._target.first_anchors
        anchors = {name: state[name] for name in first} if first and first.keys() <= state.keys() else first
        if any(anchors[name] is not self._anchors[name] for name in first):
            self._use(anchors)
        return self

    def _use(self, anchors: State) -> None:
        self._anchors = anchors
        self.scale = np.where(self.squashed, 1.0, _spread(self._target.unconstrain(self._typical, anchors)))

    def positions_of(self, values: np.ndarray) -> np.ndarray:
        return self._target.unconstrain(values, self._anchors) / self.scale

    def draw_positions(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube over the priors."""
        return self.positions_of(self.prior_draws(count, rng))

    def evaluate(self, positions: np.ndarray) -> Points:
        log_density, gradient, possible, values, failed = self._in_batches(
            lambda vectors: self._target.with_gradient(vectors, self._anchors, self.stiffness), positions * self.scale
        )
        failed = failed | (np.isfinite(log_density) & ~np.isfinite(gradient).all(axis=1))
        self.failures += int(failed.sum())
        usable = np.isfinite(log_density) & ~failed
        gradient = np.where(usable[:, None], gradient * self.scale, 0.0)
        return Points(positions, np.where(usable, log_density, -np.inf), gradient, possible & usable, values)

    def without_gradient(self, positions: np.ndarray) -> Points:
        """It costs a fraction of `evaluate`, but is one more function to compile. The gradients are NaN."""
        log_density, values, failed = self._in_batches(
            lambda vectors: self._target.without_gradient(vectors, self._anchors), positions * self.scale
        )
        self.failures += int(failed.sum())
        self._spared += round(_GRADIENTS_SHARE * len(positions))
        return Points(positions, log_density, np.full(positions.shape, np.nan), np.isfinite(log_density), values)

    def lost_to_limits(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How much the limits' slopes lower the log density, and the gradient of that."""
        softened, stiffness = self.evaluate(positions), self.stiffness
        if softened.possible.all():
            return np.zeros(len(positions)), np.zeros(positions.shape)
        self.stiffness = 0.0
        unlimited, self.stiffness = self.evaluate(positions), stiffness
        return unlimited.log_density - softened.log_density, unlimited.gradient - softened.gradient

    def log_posterior(self, values: np.ndarray) -> np.ndarray:
        """The exact log density on the natural scale, without the cost of a gradient."""
        log_posterior, failed = self._in_batches(self._target.log_posterior, values)
        self.failures += int(failed.sum())
        return log_posterior

    def estimate(
        self, positions: np.ndarray, particles: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density by a particle filter, with new random numbers for each row; and the natural values."""
        seeds = rng.integers(2**62, size=len(positions))
        log_density, values, failed = self._target.estimate(positions * self.scale, self._anchors, seeds, particles)
        self.evaluations, self.failures = self.evaluations + len(positions), self.failures + int(failed.sum())
        return log_density, values

    def in_jax(self, position: np.ndarray) -> np.ndarray:
        """The exact log density of one position, for a sampler that is itself written in JAX."""
        return self._target.log_density(position * self.scale, self._anchors)

    def _in_batches(self, function: Callable[[np.ndarray], tuple], rows: np.ndarray) -> list[np.ndarray]:
        count = len(rows)
        self.evaluations += count + -count % self.width  # a batch costs as much if it is not full
        if count == self.width:
            return [np.asarray(part) for part in function(rows)]
        padded = np.concatenate([rows, np.repeat(rows[-1:], -count % self.width, axis=0)])
        results = [function(batch) for batch in np.split(padded, len(padded) // self.width)]
        return [np.concatenate(parts)[:count] for parts in zip(*results, strict=True)]


def _spread(draws: np.ndarray) -> np.ndarray:
    """A standard deviation that heavy tails do not upset."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return (high - low) / 2
