"""The one packer between named parameters and a flat, unconstrained vector."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpyro import distributions as dist
from numpyro.distributions import Distribution, biject_to

from compartmental._base.columns import unflatten
from compartmental._base.compiling import compiled_roughly
from compartmental._inference.families import centre_and_spread, elementwise, unconstrained_log_density
from compartmental._inference.hierarchy import Anchor
from compartmental._inference.priors import Priors, Values

Anchors = Mapping[str, Anchor]

_LOCATION_SCALE = (dist.Normal, dist.Laplace, dist.StudentT, dist.Cauchy)
_BOUNDED = (dist.Uniform, dist.TwoSidedTruncatedDistribution)


class Coordinates:
    """Samplers give an anchor for each parameter whose prior depends on free ones.

    With None for the anchors, these are the coordinates of `Problem.log_density`, which every release must keep.
    """

    def __init__(self, priors: Priors) -> None:
        self._priors, self.shapes = priors, priors.flat_shapes
        self.size = sum(map(math.prod, self.shapes.values()))
        self._slots = unflatten(np.arange(self.size), self.shapes)
        self._lowest = {name: low.min() for name, (low, _) in priors.bounds().items()}

    def constrain(self, vector: jax.Array, anchors: Anchors | None = None) -> tuple[Values, jax.Array]:
        """All parameters at a vector, and the log prior density of that vector."""
        values: Values = dict(self._priors.fixed)
        total = jnp.zeros(())
        for name, part in unflatten(vector, self.shapes).items():
            prior = self._priors.distribution(name, values)
            if anchors and name in anchors:
                free, log_jacobian = anchors[name].locate(part.ravel(), *self._scale_of(name, prior))
            elif anchors is not None and _is_heavy_tailed(prior):
                centre, spread = self._scale_of(name, prior)
                free = centre + spread * jnp.sinh(part.ravel())
                log_jacobian = jnp.log(spread * jnp.cosh(part.ravel())).sum()
            elif self._by_quantile(name, prior):
                values[name] = elementwise(prior).icdf(ndtr(part))
                total += norm.logpdf(part).sum()
                continue
            else:
                centre, spread = self._plain_scale_of(name, prior)
                free, log_jacobian = centre + spread * part.ravel(), jnp.log(spread).sum()
            values[name] = biject_to(prior.support)(free.reshape(part.shape))
            total += unconstrained_log_density(prior, free.reshape(part.shape)) + log_jacobian
        return values, total

    def unconstrain(self, values: Values, anchors: Anchors | None = None) -> jax.Array:
        """The inverse of `constrain`."""
        parts = []
        for name in self.shapes:
            prior = self._priors.distribution(name, values)
            free = jnp.ravel(biject_to(prior.support).inv(values[name]))
            if anchors and name in anchors:
                parts.append(anchors[name].standardise(free, *self._scale_of(name, prior)))
            elif anchors is not None and _is_heavy_tailed(prior):
                centre, spread = self._scale_of(name, prior)
                parts.append(jnp.arcsinh((free - centre) / spread))
            elif self._by_quantile(name, prior):
                parts.append(jnp.ravel(ndtri(elementwise(prior).cdf(values[name]))))
            else:
                centre, spread = self._plain_scale_of(name, prior)
                parts.append((free - centre) / spread)
        return jnp.concatenate(parts)

    def first_anchors(self) -> Anchors:
        return {name: Anchor.none(slots.size) for name, slots in self._slots.items() if self._priors.free_parents(name)}

    def anchors_at(self, peak: np.ndarray, covariance: np.ndarray) -> Anchors:
        """From a peak under the first anchors. Each sums up the data with all but its own dependants held fixed."""
        precision, anchors = np.linalg.inv(covariance), {}
        for name, (centre, spread) in jax.tree.map(np.asarray, self._scales_at(peak)).items():
            own = self._slots[name].ravel()
            slots = np.concatenate([own, *(self._slots[each].ravel() for each in self._priors.dependants(name))])
            own_covariance = np.linalg.inv(precision[np.ix_(slots, slots)])[: own.size, : own.size]
            anchor = Anchor.at(peak[own], np.linalg.inv(own_covariance), centre, spread)
            anchors[name] = anchor if all(np.isfinite(field).all() for field in anchor) else Anchor.none(own.size)
        return anchors

    @functools.cached_property
    def _scales_at(self) -> Callable[[np.ndarray], dict[str, tuple[jax.Array, jax.Array]]]:
        def scales_at(vector: jax.Array) -> dict[str, tuple[jax.Array, jax.Array]]:
            anchors = self.first_anchors()
            values, _ = self.constrain(vector, anchors)
            return {name: self._scale_of(name, self._priors.distribution(name, values)) for name in anchors}

        return compiled_roughly(scales_at)

    def squashed(self) -> np.ndarray:
        """Which elements of the vector belong to uniform priors with fixed bounds."""
        uniform = [isinstance(elementwise(self._priors.given[name]), dist.Uniform) for name in self.shapes]
        return np.repeat(uniform, [slots.size for slots in self._slots.values()])

    def _scale_of(self, name: str, prior: Distribution) -> tuple[jax.Array, jax.Array]:
        centre, spread = (jnp.broadcast_to(each, self.shapes[name]).ravel() for each in centre_and_spread(prior))
        return centre, spread

    def _plain_scale_of(self, name: str, prior: Distribution) -> tuple[jax.Array, jax.Array]:
        if isinstance(elementwise(prior), _LOCATION_SCALE) and self._can_collapse(name):
            return self._scale_of(name, prior)
        return jnp.zeros(()), jnp.ones(())

    def _by_quantile(self, name: str, prior: Distribution) -> bool:
        """Mapping a bounded prior to a standard normal gives samplers light tails and keeps ridges straighter."""
        is_bounded = isinstance(elementwise(prior), _BOUNDED)
        return is_bounded and (not self._priors.free_parents(name) or self._can_collapse(name))

    def _can_collapse(self, name: str) -> bool:
        """Whether a parent could shrink this prior to a point."""
        return any(self._lowest.get(parent, 0) <= 0 for parent in self._priors.free_parents(name))


def _is_heavy_tailed(prior: Distribution) -> bool:
    """Chains of a fixed speed seldom reach the far end of such a tail, unless a sinh draws it in."""
    return isinstance(elementwise(prior), dist.Cauchy | dist.StudentT)
