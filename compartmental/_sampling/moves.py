"""The moves of the default sampler. All chains make them in lock step, so each evaluation is one full batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartmental._sampling.density import Density, Points
from compartmental._sampling.dynamics import PARTS, SPARE_AXES, Dynamics
from compartmental._sampling.preconditioner import Preconditioner
from compartmental._sampling.regions import Regions

_DIVERGENCE = 1000.0
_TYPICAL_ERROR = 3.0
_FARTHEST = 30.0  # the log of a distance at which no posterior has mass

Evaluate = Callable[[np.ndarray], Points]


class Trajectory(NamedTuple):
    """`passed` holds some of the points on the way, which are nearly as good as draws for adaptation."""

    points: Points
    acceptance: np.ndarray
    diverged: np.ndarray
    passed: list[Points]


def trajectory(
    density: Density,
    regions: Regions,
    owners: np.ndarray,
    start: Points,
    step_size: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    divides: bool = True,
) -> Trajectory:
    """A path of isokinetic Hamiltonian dynamics, as in adjusted microcanonical Monte Carlo, in each chain's region.

    At a fixed speed, a steep wall turns a chain round instead of flinging it away. The move chooses between windows
    of states at the two ends of the path (Neal 1994). That averages out the energy error, and offers other states
    when the last one lies beyond a limit.
    """
    count, size = start.position.shape
    window = max(1, (steps + 1) // 3)
    # The move is exact only on average over this. Chains that shared it would err together, unseen by their ESS.
    behind = rng.integers(window, size=count)
    heading = rng.standard_normal((count, size + SPARE_AXES))
    heading /= np.linalg.norm(heading, axis=1, keepdims=True)
    dynamics = Dynamics(density, regions, owners, step_size * np.sqrt(size + SPARE_AXES), divides)
    first, first_share = dynamics.start(start, heading), regions.log_share(start.position, owners)
    chosen, log_weight = [start, start], [np.zeros(count), np.full(count, -np.inf)]
    diverged, valid = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
    acceptance, too_stiff, passed = np.zeros(count), np.zeros(count, dtype=bool), []
    motion = first.reversed()
    for taken in range(1, steps + 1):
        turning = np.flatnonzero(behind == taken - 1)  # they have walked back, and now go forward from the start
        motion, parts, is_valid = dynamics.step(motion.with_rows(turning, first.take(turning)), valid)
        too_stiff |= parts == PARTS[-1]
        here, error = motion.points, motion.energy - first.energy
        diverged |= valid & ~(np.abs(error) < _DIVERGENCE)
        valid &= is_valid & ~diverged
        error = np.where(valid, error, np.inf)
        acceptance += (parts == 1) * np.exp(-np.maximum(error, 0)) / steps
        passed.append(here.replace_where(error > _TYPICAL_ERROR, start))
        if window <= taken <= steps - window:
            continue
        end = int(taken >= window)
        gain = regions.log_share(here.position, owners) - first_share - error
        weight = np.where(here.possible & valid, gain, -np.inf)
        log_weight[end] = np.logaddexp(log_weight[end], weight)
        chosen[end] = chosen[end].replace_where(np.log(rng.random(count)) + log_weight[end] < weight, here)
    moved = np.log(rng.random(count)) < log_weight[1] - log_weight[0]
    points = chosen[0].replace_where(moved, chosen[1]).replace_where(~valid, start)
    return Trajectory(points, acceptance, diverged | too_stiff, [passed[quarter * steps // 4] for quarter in (1, 2, 3)])


def jump(evaluate: Evaluate, regions: Regions, weights: np.ndarray, start: Points, rng: np.random.Generator) -> Points:
    """Propose a place in another region, chosen by `weights`. This shares the chains among modes by their mass.

    The place is as far from its region's centre as the chain is now. Half of the time it lies in the same direction,
    which suits regions of one shape. Otherwise it lies in any, so that a second try is not the same as the first.
    """
    count = len(start.log_density)
    source = regions.choose(start.position, rng)
    chances = np.where(np.eye(len(regions), dtype=bool), 0.0, weights)
    with np.errstate(divide="ignore"):
        log_chances = np.log(chances / chances.sum(axis=1, keepdims=True))
    target = np.argmax(log_chances[source] + rng.gumbel(size=(count, len(regions))), axis=1)
    standard = regions.apply(Preconditioner.standardise, source, start.position)
    turned = rng.standard_normal(standard.shape)
    turned *= np.linalg.norm(standard, axis=1, keepdims=True) / np.linalg.norm(turned, axis=1, keepdims=True)
    standard = np.where(rng.random((count, 1)) < 0.5, standard, turned)
    there = evaluate(regions.apply(Preconditioner.locate, target, standard))
    after = there.exact_log_density + regions.log_share(there.position, target) + regions.log_volumes[target]
    before = start.exact_log_density + regions.log_share(start.position, source) + regions.log_volumes[source]
    log_ratio = after - before + log_chances[target, source] - log_chances[source, target]
    return start.replace_where(np.log(rng.random(count)) < log_ratio, there)


def stretch(density: Density, regions: Regions, start: Points, rng: np.random.Generator) -> Points:
    """Propose a place farther from the region's centre, or nearer, and most so along the axes that are far out.

    At a fixed speed, trips into a heavy tail are so long and so rare that a run can end before its first. With this
    move they are short and frequent.
    """
    count, size = start.position.shape
    owners = regions.choose(start.position, rng)
    log_factor = rng.normal(0, 1 / np.sqrt(size + 2), (count, 1))
    near = regions.apply(Preconditioner.standardise, owners, start.position)
    far = np.sinh((np.exp(log_factor) * np.arcsinh(near)).clip(-_FARTHEST, _FARTHEST))
    log_volume = (log_factor + np.log(np.hypot(1, far) / np.hypot(1, near))).sum(axis=1)
    there = density.evaluate(regions.apply(Preconditioner.locate, owners, far))
    gain = _gain_within(regions, owners, start, there)
    return start.replace_where(np.log(rng.random(count)) < gain + log_volume, there)


def slide(
    evaluate: Evaluate, regions: Regions, rates: np.ndarray, reach: np.ndarray, start: Points, rng: np.random.Generator
) -> Points:
    """Propose a long step along one coordinate, chosen by its rate. `reach` is the step's sd in each region."""
    count, size = start.position.shape
    owners = regions.choose(start.position, rng)
    coordinates = rng.choice(size, count, p=rates / rates.sum())
    ridges = np.array([each.ridges for each in regions.preconditioners])[owners, coordinates]
    standard = regions.apply(Preconditioner.standardise, owners, start.position)
    standard += rng.normal(0, reach[owners])[:, None] * ridges
    there = evaluate(regions.apply(Preconditioner.locate, owners, standard))
    return start.replace_where(np.log(rng.random(count)) < _gain_within(regions, owners, start, there), there)


def _gain_within(regions: Regions, owners: np.ndarray, start: Points, there: Points) -> np.ndarray:
    """In log density, for chains that keep their regions."""
    after = there.exact_log_density + regions.log_share(there.position, owners)
    before = start.exact_log_density + regions.log_share(start.position, owners)
    return after - before
