"""The top of a likelihood, and the shape of the ground around it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np
from numpyro.distributions import constraints

from compartmental._base.arrays import Array
from compartmental._base.columns import column_names, flatten, unflatten
from compartmental._inference.priors import Priors, Values
from compartmental._inference.profile import Profile, Quantity
from compartmental._inference.surface import Surface
from compartmental._sampling.search import Maxima, covariance_at

_TYPICAL_DRAWS = 128
_WELL_KNOWN = 0.02  # a standard error, in units, that leaves no doubt
_PROBE = 0.5  # in units: a factor of 1.6
_FLAT = 0.02  # in log likelihood
_MOVED = 0.05  # in units
_OUTWARDS, _NO_LOSS = 8.0, 1e-4


class Element(NamedTuple):
    """One number among the parameters. `slot` is its place in a position, if it is a function of that alone."""

    column: int
    slot: int | None
    low: float
    high: float


class Peak:
    def __init__(self, surface: Surface, priors: Priors, maxima: Maxima) -> None:
        self._surface, self._priors = surface, priors
        self._rivals = maxima.position[np.argsort(-maxima.log_density)[: surface.density.width - 3]]
        self.point = surface.top(self._rivals)
        self.position, self.height = self.point.position[0], float(self.point.log_density[0])
        self.elements = _elements_of(priors, surface)
        self._covariance = covariance_at(surface.density, self.position)
        typical = surface.density.draw_positions(_TYPICAL_DRAWS, np.random.default_rng(0))
        self._typical = np.quantile(typical, [0.02, 0.98], axis=0)
        self._example = typical[: surface.density.width]

    @functools.cached_property
    def unused(self) -> list[str]:
        """The parameters that only other priors read."""
        slopes = self._surface.density.evaluate(np.vstack([self.position, self._example])).gradient
        by_name = unflatten(slopes, self._priors.flat_shapes)
        return [name for name, own in by_name.items() if name in self._priors.parents and not own.any()]

    def profile(self, quantity: Quantity) -> Profile:
        return Profile(self._surface, quantity, self.position, self._covariance)

    def ends(self, profile: Profile, fall: float) -> list:
        # A parameter at its bound has no slope to bring it back, so one climb starts with it well inside.
        inside = np.where(self._surface.likelihood.squashed, np.clip(self.position, *self._typical), self.position)
        return [profile.end(way, fall, self._rivals, np.vstack([inside, self._rivals])) for way in (-1, 1)]

    def quantity(self, name: str) -> Quantity:
        element = self.elements[name]
        if element.slot is None:
            return self.function(lambda values: flatten(values, self._priors.shapes, jnp)[element.column])
        slope = np.eye(len(self.position))[element.slot]
        is_logarithm = bool(self._surface.likelihood.squashed[element.slot])
        unit = 1.0 if is_logarithm else max(1.0, abs(self.position[element.slot]) / 2)
        return Quantity(lambda at: (at @ slope, np.broadcast_to(slope, at.shape)), unit, is_logarithm)

    def function(self, function: Callable[[Values], Array]) -> Quantity:
        measure = self._surface.measure(function)
        size, usual = abs(measure(self.position[None])[0][0]), np.nanmedian(np.abs(measure(self._example)[0]))
        return Quantity(measure, float(max(size, usual / 10)) or 1.0, is_logarithm=False)

    @functools.cached_property
    def unidentified(self) -> list[tuple[str, ...]]:
        """Groups of elements that can move far together at no cost."""
        together = nx.Graph()
        for name in self._doubtful:
            if name not in together and (moved := self._moving_freely(name)):
                nx.add_star(together, [name, *moved])
        return [tuple(name for name in self.elements if name in group) for group in nx.connected_components(together)]

    @functools.cached_property
    def at_bounds(self) -> dict[str, float]:
        """The elements that the likelihood drives to a bound, which may be infinite."""
        found, free = {}, {name for group in self.unidentified for name in group}
        for name, element in self.elements.items():
            if element.slot is None or name in free or name not in self._doubtful:
                continue
            way = np.sign(self.position[element.slot] - self._typical[:, element.slot].mean())
            outwards = self.position.copy()
            outwards[element.slot] += way * _OUTWARDS
            if self._surface.at(outwards).exact_log_density[0] > self.height - _NO_LOSS:
                found[name] = element.high if way > 0 else element.low
        return found

    @functools.cached_property
    def _doubtful(self) -> dict[str, Quantity]:
        """The elements that the curvature does not pin down."""
        quantities = {name: self.quantity(name) for name in self.elements if name.partition("[")[0] not in self.unused}
        return {name: each for name, each in quantities.items() if self.profile(each).error > _WELL_KNOWN * each.unit}

    def _moving_freely(self, name: str) -> list[str]:
        """What moves with it, itself included, if it can be moved at no cost. Near a bound any logit can."""
        quantity, slot = self._doubtful[name], self.elements[name].slot
        profile = self.profile(quantity)
        centre = profile.peak.quantity
        inside = np.clip(centre, *self._typical[:, slot]) if slot is not None and quantity.is_logarithm else centre
        ways = (-1, 1) if inside == centre else (np.sign(inside - centre),)
        for way in ways:
            step = profile.at(inside + way * _PROBE * quantity.unit)
            if step.height > self.height - _FLAT and not profile.is_stuck(step):
                both = np.vstack([self.position, step.point.position])
                moves = {other: np.ptp(each.measure(both)[0]) / each.unit for other, each in self._doubtful.items()}
                return [other for other, move in moves.items() if move > _MOVED]
        return []


def _elements_of(priors: Priors, surface: Surface) -> dict[str, Element]:
    slots = unflatten(np.arange(len(surface.density.scale)), priors.flat_shapes)
    bounds = priors.bounds()
    elements: dict[str, Element] = {}
    for name, shape in priors.shapes.items():
        support = surface.likelihood.supports[name]
        if support is constraints.positive:  # whatever its parents are
            bounds[name] = (np.zeros(shape), np.full(shape, np.inf))
        is_plain = support is constraints.real or (name in bounds and support.event_dim == 0)
        low, high = bounds.get(name, (np.full(shape, -np.inf), np.full(shape, np.inf)))
        # Under an upper bound alone, a position falls as the parameter rises.
        is_plain &= not (np.isinf(low) & np.isfinite(high)).any()
        for label, index in zip(column_names({name: shape}), np.ndindex(shape), strict=True):
            slot = int(slots[name][index]) if is_plain else None
            elements[label] = Element(len(elements), slot, float(low[index]), float(high[index]))
    return elements
