"""The search that comes before sampling: climbs from the priors, and the distinct maxima that they reach."""

from typing import NamedTuple

import numpy as np

from compartmental._sampling.bfgs import climb
from compartmental._sampling.density import STIFFER, STIFFEST, Density, State
from compartmental._sampling.sampler import PROBES, nowhere_to_start

_SEARCHES_PER_STEP = 32
_SEARCHES_FOR_ANCHORS = 8
_CANDIDATES_PER_SEARCH = 4
_NEAR = 3.0  # in log density
_ENOUGH_NEAR_BEST = 12
_MOST_ROUNDS = 4
_NEIGHBOURS_TRIED = 3
_LEAST_CURVATURE = 0.1  # a prior has about 1
_DIFFERENCE = 1e-4
_POINTS_CHECKED = 8
_LOST_TO_LIMITS = 0.05  # at a peak; about a third of a path then lies beyond the limit


class Maxima(NamedTuple):
    """Distinct local maxima, one in each row, with the number of searches that ended on each."""

    position: np.ndarray
    log_density: np.ndarray
    covariance: np.ndarray
    searches: np.ndarray

    @property
    def log_mass(self) -> np.ndarray:
        """Laplace's estimate. Heavy tails and curved ridges can put it out by many log units."""
        return self.log_density + np.linalg.slogdet(2 * np.pi * self.covariance)[1] / 2


def is_searching(state: State, searches: int) -> bool:
    return _searches_due(state, searches) > 0


def search(density: Density, state: State, searches: int, rng: np.random.Generator) -> State:
    """One step of it. `state["starts"]` may hold values on the natural scale, which are climbed from first."""
    if density.needs_anchors:
        ends, log_densities = climb(density, _starts(density, state, _SEARCHES_FOR_ANCHORS, rng))
        best = ends[np.argmax(log_densities)]
        return state | density.anchors_at(best, covariance_at(density, best))
    starts = _starts(density, state, _searches_due(state, searches), rng)
    ends, log_densities = climb(density, starts)
    state = state | {
        "search_ends": np.concatenate([state.get("search_ends", ends[:0]), ends]),
        "search_log_densities": np.concatenate([_found(state), log_densities]),
    }
    if "starts" in state:
        state["starts"] = state["starts"][len(starts) :]
    return _held_to_limits(density, state)


def _held_to_limits(density: Density, state: State) -> State:
    """Steepen the limits' slopes until the best peaks lie at their foot.

    Where the data pull hard against a gentle slope, paths stay beyond the limit, and no point on them can be kept.
    """
    while density.stiffness < STIFFEST:
        ends, found = state["search_ends"], _found(state)
        best = ends[found > found.max() - _NEAR]
        lost = _way_to_limits(density, best) if len(best) else 0.0
        if lost < 2 * _LOST_TO_LIMITS:
            break
        state = state | {"stiffness": np.array(density.stiffness * min(lost / _LOST_TO_LIMITS, STIFFER))}
        ends, found = climb(density.anchored(state), ends)
        state |= {"search_ends": ends, "search_log_densities": found}
    return state


def _way_to_limits(density: Density, peaks: np.ndarray) -> float:
    """How far the log density falls from the farthest of the peaks to the limits."""
    losses, gradients = density.lost_to_limits(peaks)
    farthest = np.argmax(losses)
    loss, gradient = losses[farthest], gradients[farthest]
    if not gradient.any():
        return 0.0
    # Where the data are steeper than the slope, a peak loses little to it and yet lies many sds beyond the limit.
    distance = 2 * loss / np.sqrt(gradient @ covariance_at(density, peaks[farthest]) @ gradient)
    return max(loss, distance**2 / 2)


def search_progress(state: State, searches: int) -> tuple[str, float]:
    done, most = len(_found(state)), _MOST_ROUNDS * searches
    if not is_searching(state, searches):
        return f"Telling apart the modes that {done} searches found", 0.0
    return f"Searching for modes: {done} of {searches} to {most} searches", done / most


class Searching:
    """How a sampler that begins with the search knows its own checkpoints."""

    def _probe(self, density: Density) -> np.ndarray:
        points = density.evaluate(density.draw_positions(PROBES, np.random.default_rng(0)))
        return np.column_stack([points.log_density, points.values])

    def _known_points(self, density: Density, state: State) -> tuple[np.ndarray, np.ndarray]:
        highest = np.argsort(-_found(state))[:_POINTS_CHECKED]
        if not len(highest):
            return np.zeros(0), np.zeros(0)
        return _found(state)[highest], density.anchored(state).evaluate(state["search_ends"][highest]).log_density


def distinct_maxima(density: Density, state: State) -> Maxima:
    """However low, every end belongs to one of them. The heaviest comes first."""
    ends, log_densities = state["search_ends"], state["search_log_densities"]
    if not np.isfinite(log_densities).any():
        raise nowhere_to_start(density)
    tops: list[int] = []
    searches = np.zeros(len(ends), dtype=int)
    covariances: dict[int, np.ndarray] = {}
    for end in np.argsort(-log_densities, kind="stable")[: np.isfinite(log_densities).sum()]:
        # An end far below its neighbour may be a wide mode around a narrow one, even with no valley between them.
        level = [top for top in tops if log_densities[top] - log_densities[end] < _NEAR]
        nearest = sorted(level, key=lambda top: np.linalg.norm(ends[top] - ends[end]))[:_NEIGHBOURS_TRIED]
        top = next((top for top in nearest if _no_valley(density, ends[top], ends[end], log_densities[end])), end)
        if top == end:
            tops.append(end)
            covariances[end] = covariance_at(density, ends[end])
        searches[top] += 1
    maxima = Maxima(ends[tops], log_densities[tops], np.array(list(covariances.values())), searches[tops])
    order = np.argsort(-maxima.log_mass, kind="stable")
    return Maxima(*(field[order] for field in maxima))


def _found(state: State) -> np.ndarray:
    return state.get("search_log_densities", np.zeros(0))


def _searches_due(state: State, searches: int) -> int:
    """Where few searches reach the best mode, the ground is rugged and more are worth their cost."""
    found = _found(state)
    if waiting := len(state.get("starts", ())):
        return min(_SEARCHES_PER_STEP, waiting)
    if len(found) < searches:
        return min(_SEARCHES_PER_STEP, searches - len(found))
    if np.sum(found > found.max() - _NEAR) >= _ENOUGH_NEAR_BEST:
        return 0
    return min(_SEARCHES_PER_STEP // 2, _MOST_ROUNDS * searches - len(found))


def _starts(density: Density, state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    if len(state.get("starts", ())):
        return density.positions_of(state["starts"][:count])
    candidates = density.evaluate(density.draw_positions(count * _CANDIDATES_PER_SEARCH, rng))
    # The highest candidates reach a mode soonest, but they favour wide modes. So half are taken by chance.
    ranked = np.argsort(-candidates.log_density, kind="stable")
    highest, others = ranked[: count - count // 2], rng.permutation(ranked[count - count // 2 :])
    finite_first = np.argsort(~np.isfinite(candidates.log_density[others]), kind="stable")
    return candidates.position[np.concatenate([highest, others[finite_first]])[:count]]


def covariance_at(density: Density, peak: np.ndarray) -> np.ndarray:
    """That of the normal distribution with the same curvature, by differences of gradients."""
    shifts = _DIFFERENCE * np.eye(len(peak))
    points = density.evaluate(np.concatenate([peak - shifts, peak + shifts]))
    below, above = np.split(points.gradient, 2)
    curvature = (below - above) / (2 * _DIFFERENCE)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    least = max(_LEAST_CURVATURE, 1e-13 * np.abs(values).max())
    return (vectors / np.maximum(np.abs(values), least)) @ vectors.T


def _no_valley(density: Density, higher: np.ndarray, lower: np.ndarray, log_density: float) -> bool:
    """Whether the straight way up from `lower` dips by less than a chain crosses with ease."""
    way = np.linspace(lower, higher, 10)[1:-1]
    return bool(density.evaluate(way).log_density.min() > log_density - 1.0)
