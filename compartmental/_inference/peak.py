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
from compartmental._inference.profile import End, Profile, Quantity
from compartmental._inference.surface import Surface
from compartmental._sampling.search import Maxima, covariance_at

_TYPICAL_DRAWS = 128
_FARTHEST = 1e6  # in large changes
_FARTHEST_LOGARITHM = 40.0
_WELL_KNOWN = 0.02  # a standard error, as a share of a large change, that leaves no doubt
_PROBE, _MOST_OF_A_RANGE = 0.4, 0.25  # how far an estimate is moved: as shares of itself, and of its bounds' range
# Losses of log likelihood: none to speak of, little, that of one standard error, and much.
_NONE, _LITTLE, _ONE_ERROR, _MUCH = 1e-4, 0.1, 0.5, 2.0
_OUTWARDS, _HALVINGS = 8.0, 24
_LEVEL, _JUST_AHEAD = 0.01, 1e-4
_EMPTY_SHARE = 1e-7


class Element(NamedTuple):
    """One number among the parameters. `slot` is its place in a position, if it has one.

    It `is_plain` if it rises with that alone.
    """

    column: int
    slot: int | None
    is_plain: bool
    low: float
    high: float


class Natural(NamedTuple):
    """A quantity, with the maps from its own scale to the one on which it is measured, and back."""

    quantity: Quantity
    measured: Callable[[float], float]
    at_end: Callable[[End], float]


class Peak:
    def __init__(self, surface: Surface, priors: Priors, maxima: Maxima) -> None:
        self._surface, self._priors, density = surface, priors, surface.density
        self._rivals = maxima.position[np.argsort(-maxima.log_density)[: density.width - 3]]
        self.point = surface.top(self._rivals)
        self.position, self.height = self.point.position[0], float(self.point.log_density[0])
        self.elements = _elements_of(priors, surface)
        self._covariance = covariance_at(density, self.position)
        self.typical = density.prior_draws(_TYPICAL_DRAWS, np.random.default_rng(0))
        self._typical = density.positions_of(self.typical)

    @property
    def is_short_of_a_top(self) -> bool:
        """Whether the ground still rises: freely, or up to points that are impossible."""
        slope = self.point.gradient[0]
        if np.linalg.norm(slope) < _LEVEL:
            return False
        ahead = self._surface.at(self.position + _JUST_AHEAD * slope / np.linalg.norm(slope))
        return not ahead.possible[0] or slope @ self._covariance @ slope > _LITTLE

    @functools.cached_property
    def unused(self) -> list[str]:
        """The parameters that only other priors read."""
        slopes = self._surface.density.evaluate(np.vstack([self.position, self._typical[:7]])).gradient
        by_name = unflatten(slopes, self._priors.flat_shapes)
        return [name for name, own in by_name.items() if name in self._priors.parents and not own.any()]

    def _loss_at(self, position: np.ndarray) -> float:
        return self.height - float(self._surface.at(position).log_density[0])

    def _with(self, slot: int, value: float) -> np.ndarray:
        return np.where(np.arange(len(self.position)) == slot, value, self.position)

    @functools.cached_property
    def _pressed(self) -> dict[int, float]:
        """The logarithms and logits that the likelihood drives towards infinity, each with its way."""
        found, centre = {}, np.median(self._typical, axis=0)
        for slot in np.flatnonzero(self._surface.likelihood.squashed & (np.diag(self._covariance) > 1)).tolist():
            way = np.sign(self.position[slot] - centre[slot])
            outwards, inwards = (
                self._with(slot, each) for each in (self.position[slot] + way * _OUTWARDS, centre[slot])
            )
            if self._loss_at(outwards) < _NONE < self._loss_at(inwards):
                found[slot] = way
        return found

    @functools.cached_property
    def _inside(self) -> np.ndarray:
        """The top, with what is on a bound moved in by about a standard error. There it has a slope to follow."""
        inside = self.position.copy()
        for slot in self._pressed:
            near, far = self.position[slot], np.median(self._typical[:, slot])
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                near, far = (middle, far) if self._loss_at(self._with(slot, middle)) < _ONE_ERROR else (near, middle)
            inside[slot] = near
        return inside

    def profile(self, quantity: Quantity) -> Profile:
        return Profile(self._surface, quantity, self.position, self._covariance)

    def ends(self, profile: Profile, fall: float) -> list[End]:
        return [profile.end(way, fall, np.vstack([self._inside, self._rivals])) for way in (-1, 1)]

    def of_element(self, name: str) -> Natural:
        element, estimates = self.elements[name], self.point.values[0]
        if not element.is_plain or element.slot is None:
            return self.of_function(lambda values: flatten(values, self._priors.shapes, jnp)[element.column])
        is_squashed = self._surface.likelihood.squashed[element.slot]
        large = 1.0 if is_squashed else max(1.0, abs(self.position[element.slot]) / 2)
        slope = np.eye(len(self.position))[element.slot] / large

        def measured(value: float) -> float:
            values = np.where(np.arange(len(estimates)) == element.column, value, estimates)
            return float(self._surface.density.positions_of(values[None])[0] @ slope)

        farthest = _FARTHEST_LOGARITHM if is_squashed else _FARTHEST
        quantity = Quantity(lambda at: (at @ slope, np.broadcast_to(slope, at.shape)), farthest)
        return Natural(quantity, measured, lambda end: float(end.step.point.values[0, element.column]))

    def of_function(self, function: Callable[[Values], Array]) -> Natural:
        """It is measured in standard errors near 0, and by its logarithm far from there."""
        plain = self._surface.measure(function)
        values, slopes = plain(np.vstack([self.position, self._inside]))
        unit = float(np.sqrt(slopes[1] @ self._covariance @ slopes[1])) or float(abs(values[1])) or 1.0

        def measure(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, slopes = plain(positions)
            return np.arcsinh(found / unit), slopes / np.hypot(found, unit)[:, None]

        quantity = Quantity(measure, _FARTHEST_LOGARITHM, least_error=float(np.ptp(np.arcsinh(values / unit))))
        return Natural(quantity, lambda value: np.arcsinh(value / unit), lambda end: unit * np.sinh(end.step.quantity))

    @functools.cached_property
    def at_bounds(self) -> dict[str, float]:
        """The elements that the likelihood drives to a bound, which may be infinite."""
        found = {}
        for (name, element), value in zip(self.elements.items(), self.point.values[0].tolist(), strict=True):
            if element.slot in self._pressed:
                known = element.high if self._pressed[element.slot] > 0 else element.low
                found[name] = known if element.is_plain else float(f"{value:.6g}")
            elif element.slot is None and element.low == 0 and value < _EMPTY_SHARE:
                found[name] = 0.0
        return found

    @functools.cached_property
    def unidentified(self) -> list[tuple[str, ...]]:
        """Groups of elements that can move far together at almost no cost."""
        together = nx.Graph()
        for name in self.elements:
            if name not in together and name.partition("[")[0] not in self.unused:
                together.add_edges_from((name, other) for other in self._moving_freely(name))
        return [tuple(name for name in self.elements if name in group) for group in nx.connected_components(together)]

    def _moving_freely(self, name: str) -> list[str]:
        """Itself and what follows it, if it can be moved far."""
        element, natural = self.elements[name], self.of_element(name)
        profile = self.profile(natural.quantity)
        for value in self._probes(name) if profile.error > _WELL_KNOWN else ():
            step = profile.at(natural.measured(value), self._inside[None])
            has_got_there = abs(step.quantity - step.pull) < abs(step.quantity - profile.peak.quantity)
            if step.height < self.height - _LITTLE or not has_got_there:
                continue
            moved = step.point.position[0]
            # Something follows it if the fit would be worse without that.
            followers = [
                other
                for other, each in self.elements.items()
                if each.slot not in (None, element.slot)
                and self._loss_at(np.where(np.arange(len(moved)) == each.slot, self.position, moved)) > _MUCH
            ]
            if followers or step.height > self.height - _NONE:
                return [name, *(followers or self._moved_by(step.point.values[0], name))]
        return []

    def _moved_by(self, values: np.ndarray, name: str) -> list[str]:
        has_moved = ~np.isclose(values, self.point.values[0], rtol=_WELL_KNOWN, atol=0)
        return [other for other, each in self.elements.items() if has_moved[each.column] and other != name]

    def _probes(self, name: str) -> list[float]:
        element = self.elements[name]
        value, typical = self.point.values[0, element.column], self.typical[:, element.column]
        if self.at_bounds.get(name) in (0, np.inf):
            return [float(np.median(typical))]
        least = typical.std() / 2 if np.isinf([element.low, element.high]).all() else 0.0
        move = min(max(_PROBE * abs(value), least), _MOST_OF_A_RANGE * (element.high - element.low))
        return [each for each in (value - move, value + move) if element.low < each < element.high]


def _elements_of(priors: Priors, surface: Surface) -> dict[str, Element]:
    slots = unflatten(np.arange(len(surface.density.scale)), priors.flat_shapes)
    bounds = priors.bounds()
    elements: dict[str, Element] = {}
    for name, shape in priors.shapes.items():
        support = surface.likelihood.supports[name]
        if support is constraints.positive or support is constraints.simplex:  # whatever its parents are
            bounds[name] = (np.zeros(shape), np.full(shape, 1.0 if support is constraints.simplex else np.inf))
        is_plain = support is constraints.real or (name in bounds and support.event_dim == 0)
        low, high = bounds.get(name, (np.full(shape, -np.inf), np.full(shape, np.inf)))
        # Under an upper bound alone, a position falls as the parameter rises.
        is_plain &= not (np.isinf(low) & np.isfinite(high)).any()
        for label, index in zip(column_names({name: shape}), np.ndindex(shape), strict=True):
            slot = int(slots[name][index]) if priors.flat_shapes[name] == shape else None
            elements[label] = Element(len(elements), slot, is_plain, float(low[index]), float(high[index]))
    return elements
