"""A likelihood as ground to climb. The priors give it only their supports, and places to start."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints

from compartmental._base.arrays import Array
from compartmental._base.columns import flatten, unflatten
from compartmental._base.compiling import compiled, compiled_roughly
from compartmental._inference.families import elementwise
from compartmental._inference.posterior import Posterior
from compartmental._inference.priors import Values, in_batches
from compartmental._sampling.bfgs import TO_THE_TOP, Ground, climb
from compartmental._sampling.density import STIFFER, STIFFEST, Density, Points, State

_LANES = 8
_MOST_CLIMBS = 6
_SETTLED, _AT_A_LIMIT = 1e-7, 1e-4  # in log likelihood
_STEEP = 1e8  # the least stiffness at which a top counts as at its limit


class Likelihood:
    """A samplers' `Target`. A vector holds logarithms of positive parameters, and logits of bounded ones.

    With `priors` it is the log posterior on the natural scale, with no Jacobian.
    """

    def __init__(self, posterior: Posterior, priors: bool) -> None:
        self._posterior, self._priors, self._adds_priors = posterior, posterior.priors, priors
        self.first_anchors: State = {}
        self.prior_draws = self._priors.draw
        example = self._priors.values_of(self.prior_draws(1, np.random.default_rng(0))[0])
        self.supports = {
            name: elementwise(self._priors.distribution(name, example)).support for name in self._priors.shapes
        }
        # A logarithm or a logit has its own scale, whatever the prior's spread.
        has_scale = [support is not constraints.real for support in self.supports.values()]
        self.squashed = np.repeat(has_scale, [np.prod(shape, dtype=int) for shape in self._priors.flat_shapes.values()])
        self._with_gradient = compiled(jax.vmap(jax.value_and_grad(self._height, has_aux=True), (0, None)))
        self._unconstrain = compiled_roughly(jax.vmap(self._vector_of))

    def values_at(self, vector: Array) -> Values:
        values: Values = dict(self._priors.fixed)
        for name, part in unflatten(vector, self._priors.flat_shapes).items():
            values[name] = biject_to(self._priors.distribution(name, values).support)(part)
        return values

    def with_gradient(self, vectors: np.ndarray, anchors: State, stiffness: float) -> tuple:
        (height, rest), gradient = self._with_gradient(vectors, stiffness)
        return height, gradient, *rest

    def unconstrain(self, values: np.ndarray, anchors: State) -> np.ndarray:
        # A draw that rounds to its bound would be infinitely far off.
        return np.nan_to_num(in_batches(self._unconstrain, values), posinf=30, neginf=-30)

    def _height(self, vector: Array, stiffness: Array) -> tuple[jax.Array, tuple]:
        values = self.values_at(vector)
        log_prior = self._priors.log_density(values) if self._adds_priors else jnp.zeros(())
        evaluated = self._posterior.evaluate(values, log_prior, stiffness)
        columns = flatten(values, self._priors.shapes, jnp)
        return evaluated.softened, (evaluated.within_limits, columns, evaluated.failed)

    def _vector_of(self, columns: Array) -> jax.Array:
        values = self._priors.values_of(columns)
        parts = [biject_to(self._priors.distribution(name, values).support).inv(values[name]) for name in self.supports]
        return jnp.concatenate(list(map(jnp.ravel, parts)))


class Surface:
    def __init__(self, posterior: Posterior, priors: bool) -> None:
        self.likelihood = Likelihood(posterior, priors)
        self.density = Density(self.likelihood, _LANES)  # type: ignore[arg-type]

    def top(self, starts: np.ndarray, ground: Ground | None = None) -> Points:
        """The highest point within the limits that climbs from these reach, on this or on other `ground`."""
        position = _highest(ground or self.density, starts)
        try:
            while not self.at(position).possible[0] and self.density.stiffness < STIFFEST:
                self.density.stiffness *= STIFFER
                earlier, position = position, _highest(ground or self.density, position[None])
                # The way beyond a limit falls as the slope steepens, so twice what is left of it leads inside.
                inside = position + 2 * (position - earlier) / STIFFER
                if self._is_at_limit(position) and self.at(inside).possible[0]:
                    position = inside
        finally:
            self.density.stiffness = 1.0
        return self.at(position)

    def at(self, position: np.ndarray) -> Points:
        return self.density.evaluate(position[None])

    def _is_at_limit(self, position: np.ndarray) -> bool:
        """Whether it is so little beyond that a step inside costs nothing. Large counts need a steeper slope."""
        if self.density.stiffness < _STEEP:
            return False
        losses, _ = self.density.lost_to_limits(position[None])
        return losses[0] < _AT_A_LIMIT

    def measure(self, function: Callable[[Values], Array]) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """From one of the parameters, a function that gives its value and gradient at each position."""
        both = compiled(jax.vmap(jax.value_and_grad(lambda at: function(self.likelihood.values_at(at * scale)))))
        scale = self.density.scale

        def measured(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = both(np.resize(positions, (_LANES, positions.shape[1])))
            return np.asarray(values)[: len(positions)], np.asarray(gradients)[: len(positions)]

        return measured


def _highest(ground: Ground, starts: np.ndarray) -> np.ndarray:
    best, height = starts, -np.inf
    for _ in range(_MOST_CLIMBS):
        ends, heights = climb(ground, best, TO_THE_TOP)
        best, gain, height = ends[[heights.argmax()]], heights.max() - height, heights.max()
        if not gain > _SETTLED:
            break
    return best[0]
