"""The default sampler's chains: placing them, and advancing them."""

import numpy as np

from compartmental._sampling.density import Density, Points, State
from compartmental._sampling.moves import jump, slide, stretch, trajectory
from compartmental._sampling.preconditioner import Preconditioner
from compartmental._sampling.regions import Regions
from compartmental._sampling.sampler import nowhere_to_start

_PLACING_ATTEMPTS = 200
_ACCEPTANCE = 0.72
_MOST_STEPS = 200
_ITERATIONS_REMEMBERED = 100
_JUMPS_PER_STEP, _CHEAP_JUMPS_PER_STEP = 0.5, 1.5  # of a path, at most
_ROUGH_ITERATIONS = 40  # until then nearly all ground seems stiff, and dividing steps would cost too much


def scattered(density: Density, regions: Regions, owners: np.ndarray, rng: np.random.Generator) -> Points:
    """A point for each owner, drawn around the centre of its region."""
    count, size = len(owners), len(regions.preconditioners[0].centre)
    points = density.evaluate(regions.apply(Preconditioner.locate, owners, np.zeros((count, size))))
    lowest, placed = points.log_density - size - 3, np.zeros(count, dtype=bool)
    for attempt in range(_PLACING_ATTEMPTS):
        scatter = rng.standard_normal((count, size)) * 0.5 ** (attempt % 8)
        tried = density.evaluate(regions.apply(Preconditioner.locate, owners, scatter))
        good = ~placed & (tried.exact_log_density > lowest)
        points, placed = points.replace_where(good, tried), placed | good
        # A peak beyond a limit may have no place at all, and is not waited for.
        if placed.all() or (placed.any() and attempt >= _PLACING_ATTEMPTS // 8):
            break
    if not points.possible.any():
        raise nowhere_to_start(density)
    return points.take(np.where(points.possible, np.arange(count), np.argmax(points.possible)))


def starting_at(points: Points) -> State:
    """Chains with no history."""
    history = {name: np.zeros((0, *row.shape), row.dtype) for name, row in _row(points, points.possible).items()}
    return points._asdict() | history


def points_in(state: State) -> Points:
    return Points(*(state[name] for name in Points._fields))


def advance(
    density: Density, state: State, iterations: int, rng: np.random.Generator, shares: np.ndarray | None
) -> State:
    """With the regions' `shares` of the mass, chains jump between them and nothing adapts.

    Without, each stays where it is led, and the step sizes adapt.
    """
    regions, points, step_size = Regions.from_state(state), points_in(state), state["step_size"]
    rows, seen, first = [], [], int(state["iteration"])
    for iteration in range(first, first + iterations):
        lengths = np.minimum(state["path"] / step_size, _MOST_STEPS)
        points = _between_paths(density, regions, state, points, shares, lengths, rng)
        points = stretch(density, regions, points, rng)
        owners = regions.choose(points.position, rng)
        steps = int(min(np.ceil(lengths[owners].mean() * rng.uniform(0.5, 1.4)), _MOST_STEPS))
        # Now and then a much shorter step frees a chain from a stiff place.
        sizes = step_size[owners] * np.exp(0.3 - rng.gamma(2, 0.2, len(owners)))
        divides = iteration >= _ROUGH_ITERATIONS
        points, acceptance, diverged, passed = trajectory(density, regions, owners, points, sizes, steps, rng, divides)
        if shares is None:
            step_size = np.minimum(_adapted(step_size, owners, acceptance, iteration), state["path"] / 2)
        rows.append(_row(points, diverged))
        if iteration % (1 + iteration // _ITERATIONS_REMEMBERED) == 0:
            seen += [*passed, points]
    history = {name: np.concatenate([state[name], [row[name] for row in rows]]) for name in rows[0]}
    advanced = {"step_size": step_size, "iteration": np.array(first + iterations)}
    return state | points._asdict() | history | advanced | remembering(state, seen)


def remembering(state: State, seen: list[Points]) -> State:
    """The points to which preconditioners are fitted."""
    return {
        "seen_positions": np.concatenate([state["seen_positions"], *(each.position for each in seen)]),
        "seen_gradients": np.concatenate([state["seen_gradients"], *(each.gradient for each in seen)]),
    }


def _row(points: Points, diverged: np.ndarray) -> State:
    return {
        "positions": points.position,
        "log_densities": points.log_density,
        "draws": points.values,
        "diverging": diverged,
    }


def _between_paths(
    density: Density,
    regions: Regions,
    state: State,
    start: Points,
    shares: np.ndarray | None,
    lengths: np.ndarray,
    rng: np.random.Generator,
) -> Points:
    """Jumps and slides. A run that has proved slow makes them without gradients, and so can afford more."""
    is_slow, points = "slide_rates" in state, start
    evaluate = density.without_gradient if is_slow else density.evaluate
    if shares is not None and len(regions) > 1:
        for _ in range(_jumps_for(shares, lengths, _CHEAP_JUMPS_PER_STEP if is_slow else _JUMPS_PER_STEP)):
            points = jump(evaluate, regions, np.sqrt(shares), points, rng)
    if is_slow:
        for _ in range(round(state["slide_rates"].sum() * np.median(lengths))):
            points = slide(evaluate, regions, state["slide_rates"], state["path"], points, rng)
    if np.isnan(points.gradient).any():
        points = density.evaluate(points.position)
    return start.replace_where(points.possible, points)


def _jumps_for(shares: np.ndarray, lengths: np.ndarray, per_step: float) -> int:
    """They are fewer if one region has nearly all the mass.

    The number is odd. Between two equal modes every jump is accepted, and an even number would lead back.
    """
    return 1 + 2 * round(shares @ lengths * min(per_step, 20 * (1 - shares.max())) / 2 - 0.25)


def _adapted(step_size: np.ndarray, owners: np.ndarray, acceptance: np.ndarray, iteration: int) -> np.ndarray:
    counts = np.bincount(owners, minlength=len(step_size))
    surplus = np.bincount(owners, acceptance - _ACCEPTANCE, len(step_size)) / counts.clip(min=1)
    return step_size * np.exp(2 / (iteration + 2) ** 0.6 * surplus)
