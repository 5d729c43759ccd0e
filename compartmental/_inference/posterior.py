"""The log posterior, in each form that a sampler, a user or sparse learning needs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.columns import flatten
from compartmental._base.compiling import compiled, compiled_roughly
from compartmental._base.errors import InputError
from compartmental._inference.chance import Estimator, fresh, in_threads
from compartmental._inference.coordinates import Anchors, Coordinates
from compartmental._inference.filtered_model import FilteredModel
from compartmental._inference.hierarchy import Anchor
from compartmental._inference.observed_model import Expected, ObservedModel
from compartmental._inference.priors import Priors, Values, in_batches
from compartmental._sampling.density import State

LogLikelihood = Callable[[dict[str, jax.Array]], jax.Array]

_LIMIT_SOFTNESS = 0.3


class Evaluated(NamedTuple):
    """In `softened` the limits are slopes, so that its gradient leads back inside them."""

    softened: jax.Array
    within_limits: jax.Array
    failed: jax.Array

    @property
    def log_density(self) -> jax.Array:
        return jnp.where(self.within_limits, self.softened, -jnp.inf)


class Posterior:
    """Its methods take a value for every parameter, fixed ones too."""

    def __init__(
        self,
        priors: Priors,
        model: ObservedModel | None,
        log_likelihood: LogLikelihood | None,
        estimator: Estimator | None,
    ) -> None:
        self.priors, self.model, self._log_likelihood, self._estimator = priors, model, log_likelihood, estimator
        self.coordinates = Coordinates(priors)
        self.estimators: list[Estimator] = []  # the particle filters in the likelihood

    def trace(self, values: Values) -> None:
        """This finds any particle filters, and any mistake in the user's own functions."""

        def terms(values: Values, seed: jax.Array) -> dict[str, jax.Array]:
            with fresh(seed, particles=2) as chance:
                self.estimators = chance.users
                return self.likelihood_terms(values)[0]

        jax.eval_shape(terms, values, 0)

    @property
    def lone_estimator(self) -> Estimator | None:
        """The particle filter, if it is the whole likelihood and takes the parameters as they are."""
        if self._log_likelihood is None:
            return self._estimator
        owner = getattr(self._log_likelihood, "__self__", None)
        return owner if isinstance(owner, Estimator) and self.model is None and self._estimator is None else None

    def predictor(self, is_given_data: bool = True) -> ObservedModel | FilteredModel | None:
        """What predictive checks run."""
        estimator = self.lone_estimator
        if estimator is None or (job := estimator._job()) is None:
            return self.model
        return FilteredModel(estimator, job, estimator._targets, is_given_data)

    def likelihood_terms(self, values: Values) -> tuple[dict[str, jax.Array], Expected]:
        expected, terms = Expected({}, jnp.zeros(()), jnp.array(True)), {}
        if self.model is not None:
            expected = self.model.expected(values)
            terms = {
                name: each.log_term(expected.by_target[name], values) for name, each in self.model.bindings.items()
            }
        if self._estimator is not None:
            terms["filter"] = self._estimator.log_likelihood(self._estimator._own_among(values))
        if self._log_likelihood:
            terms["log_likelihood"] = jnp.asarray(self._log_likelihood(dict(values)), dtype=float)
            if shape := terms["log_likelihood"].shape:
                raise InputError(f"log_likelihood must return one number, not an array of shape {shape}. Sum it.")
        return terms, expected

    def evaluate(self, values: Values, log_prior: jax.Array, stiffness: Array = 1.0) -> Evaluated:
        """`stiffness` steepens the slopes that stand for limits."""
        terms, expected = self.likelihood_terms(values)
        softened = log_prior + sum(terms.values()) - stiffness * expected.excess / (2 * _LIMIT_SOFTNESS**2)
        supported = log_prior > -jnp.inf
        failed = supported & ~(expected.solved & (softened < jnp.inf))
        return Evaluated(jnp.where(supported & ~failed, softened, -jnp.inf), expected.excess == 0, failed)

    def on_natural_scale(self, values: Values) -> tuple[jax.Array, jax.Array]:
        """The log posterior, and whether computing it failed."""
        evaluated = self.evaluate(values, self.priors.log_density(values))
        are_as_fixed = jnp.array([jnp.all(values[name] == value) for name, value in self.priors.fixed.items()]).all()
        return jnp.where(are_as_fixed, evaluated.log_density, -jnp.inf), evaluated.failed

    def description(self) -> list[object]:
        """What a checkpoint must share with this posterior exactly. No number in it is computed."""
        parts: list[object] = [self.priors.shapes, list(self.priors.fixed)]
        if self.model is not None:
            times = {name: binding.target.observed.index.tolist() for name, binding in self.model.bindings.items()}
            parts += [times, self.model.limits, self.model.job.solver]
        return parts

    def data(self) -> np.ndarray:
        """Its fixed values and observations."""
        bindings = self.model.bindings.values() if self.model else ()
        observed = [binding.target.observed.to_numpy() for binding in bindings]
        return np.concatenate([np.zeros(0), *map(np.ravel, self.priors.fixed.values()), *observed])

    @functools.cached_property
    def for_samplers(self) -> "SamplerTarget":
        return SamplerTarget(self, self.coordinates.first_anchors())


class SamplerTarget:
    """A posterior as samplers see it: over rows of numbers, and with its anchors as a flat dict of arrays.

    With None for the anchors, its coordinates are those of `Problem.log_density` and of checkpoints of format 1.
    """

    def __init__(self, posterior: Posterior, anchors: Anchors | None) -> None:
        self._posterior, self._anchored, self._is_plain = posterior, list(anchors or ()), anchors is None
        self.first_anchors, self.squashed = self._stored(anchors or {}), posterior.coordinates.squashed()
        self._with_gradient = compiled(jax.vmap(jax.value_and_grad(self._softened, has_aux=True), (0, None, None)))
        self._without_gradient = compiled(jax.vmap(self._exact, (0, None)))
        self._unconstrain = compiled_roughly(jax.vmap(self._vector_of, (0, None)))
        self._log_posterior = compiled(
            jax.vmap(lambda row: posterior.on_natural_scale(posterior.priors.values_of(row)))
        )

    def log_density(self, vector: Array, anchors: State) -> Array:
        return self._exact(vector, anchors)[0]

    def with_gradient(self, vectors: np.ndarray, anchors: State, stiffness: float) -> tuple:
        (softened, rest), gradient = self._with_gradient(vectors, anchors, stiffness)
        return softened, gradient, *rest

    def without_gradient(self, vectors: np.ndarray, anchors: State) -> tuple:
        return self._without_gradient(vectors, anchors)

    def estimate(self, vectors: np.ndarray, anchors: State, seeds: np.ndarray, particles: int) -> tuple:
        is_chosen = not all(each._has_own_count for each in self._posterior.estimators)

        def one(vector: np.ndarray, seed: np.ndarray) -> tuple:
            return jax.tree.map(np.asarray, self._estimate(vector, anchors, seed, particles * is_chosen))

        return tuple(map(np.array, zip(*in_threads(one, vectors, seeds), strict=True)))

    @functools.partial(jax.jit, static_argnums=(0, 4))
    def _estimate(self, vector: Array, anchors: State, seed: Array, particles: int) -> tuple:
        with fresh(seed, particles):
            return self._exact(vector, anchors)

    def log_posterior(self, values: np.ndarray) -> tuple:
        return self._log_posterior(values)

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._posterior.priors.draw(count, rng)

    def unconstrain(self, values: np.ndarray, anchors: State) -> np.ndarray:
        return in_batches(lambda rows: self._unconstrain(rows, anchors), values)

    def anchors_at(self, vector: np.ndarray, covariance: np.ndarray) -> State:
        return self._stored(self._posterior.coordinates.anchors_at(vector, covariance))

    def _exact(self, vector: Array, anchors: State) -> tuple:
        softened, (within_limits, columns, failed) = self._softened(vector, anchors)
        return jnp.where(within_limits, softened, -jnp.inf), columns, failed

    def _softened(self, vector: Array, anchors: State, stiffness: Array = 1.0) -> tuple[jax.Array, tuple]:
        values, log_prior = self._posterior.coordinates.constrain(vector, self._read(anchors))
        evaluated = self._posterior.evaluate(values, log_prior, stiffness)
        columns = flatten(values, self._posterior.priors.shapes, jnp)
        return evaluated.softened, (evaluated.within_limits, columns, evaluated.failed)

    def _vector_of(self, columns: Array, anchors: State) -> jax.Array:
        return self._posterior.coordinates.unconstrain(self._posterior.priors.values_of(columns), self._read(anchors))

    def _stored(self, anchors: Anchors) -> State:
        return {
            f"anchor_{number}_{field}": np.ascontiguousarray(array)
            for number, name in enumerate(self._anchored)
            for field, array in anchors[name]._asdict().items()
        }

    def _read(self, stored: State) -> Anchors | None:
        if self._is_plain:
            return None
        return {
            name: Anchor(*(stored[f"anchor_{number}_{field}"] for field in Anchor._fields))
            for number, name in enumerate(self._anchored)
        }
