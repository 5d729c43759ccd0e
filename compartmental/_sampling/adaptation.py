"""Fitting a preconditioner to points of the posterior and their gradients."""

import itertools

import numpy as np

from compartmental._sampling.preconditioner import Preconditioner

_MOST_PARENTS, _CUBIC_PARENTS = 14, 3
_POINTS_PER_TERM = 5
_SHUFFLED = 3  # neighbours in the order
_SHRINKAGE = 6.0  # above 1, because points along a chain are not independent
_PRIOR_POINTS = 5


def fit_preconditioner(
    positions: np.ndarray,
    gradients: np.ndarray,
    squashed: np.ndarray,
    previous: Preconditioner,
    rng: np.random.Generator,
) -> Preconditioner:
    """With too few points for a shear, `previous` keeps its own and only has its linear map refitted.

    A shear that regresses in the wrong order can fit the middle of a ridge, and wall off its ends. So several
    orders are tried, and the best is kept.
    """
    count, size = positions.shape
    parents = min(size - 1, _MOST_PARENTS)
    while parents and len(_terms(parents)) + size > count / _POINTS_PER_TERM:
        parents -= 1
    if not parents:
        return _rebalanced(previous, positions, gradients)
    loosest = _loosest_first(positions, gradients)
    as_before = np.concatenate([previous.parents, loosest[~np.isin(loosest, previous.parents)]])
    shuffled, first = as_before.copy(), rng.integers(max(1, parents - _SHUFFLED + 2))
    rng.shuffle(shuffled[first : first + _SHUFFLED])
    # A ridge bends without end where it meets a prior's bound, but not as a function of the bounded coordinate.
    bounded_first = loosest[np.argsort(~squashed[loosest], kind="stable")]
    candidates = []
    for order in np.unique([loosest, as_before, shuffled, bounded_first], axis=0):
        shear = _fit_shear(positions, gradients, squashed, order, parents)
        shear = shear._replace(factor=_root(np.cov(shear.standardise(positions).T)))
        candidates.append(_rebalanced(shear, positions, gradients))
    return min(candidates, key=lambda candidate: _misfit(candidate, positions, gradients))


def _rebalanced(old: Preconditioner, positions: np.ndarray, gradients: np.ndarray) -> Preconditioner:
    standard, forces = old.standardise(positions), old.standard_gradient(positions, gradients)
    # With triangular factors, matching places of two regions are alike.
    factor = old.factor @ np.linalg.cholesky(_balanced(standard, forces))
    return old._replace(centre=old.centre + old.factor @ standard.mean(axis=0), factor=factor)


def _misfit(preconditioner: Preconditioner, positions: np.ndarray, gradients: np.ndarray) -> float:
    """Fisher's divergence from a standard normal, whose gradient is minus its position."""
    standard, forces = preconditioner.standardise(positions), preconditioner.standard_gradient(positions, gradients)
    return float(np.nan_to_num(np.square(standard + forces).mean(), nan=np.inf))


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))


def _loosest_first(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Coordinates by their variance given those before. One that hardly pulls on the others comes late."""
    remaining = np.cov(positions.T)
    stiffness = gradients.var(axis=0)
    order: list[int] = []
    for _ in range(len(remaining)):
        variance = np.diag(remaining)
        score = variance * np.minimum(1, variance * stiffness / 10)
        score[order] = -1
        order.append(best := int(np.argmax(score)))
        remaining = remaining - np.outer(remaining[best], remaining[best]) / (remaining[best, best] + 1e-300)
    return np.array(order)


def _terms(parents: int) -> np.ndarray:
    """Every term of up to the second degree, every cube, and all cubic terms of the first few variables."""
    terms = list(itertools.combinations_with_replacement(range(-1, parents), 3))[1:]
    return np.array([term for term in terms if term[0] in (-1, term[2]) or term[2] < _CUBIC_PARENTS])


def _fit_shear(
    positions: np.ndarray, gradients: np.ndarray, squashed: np.ndarray, order: np.ndarray, count: int
) -> Preconditioner:
    """Regress each coordinate on those before it, from the last to the first.

    Given the coordinates before it, a coordinate's gradient has mean zero. As one more regressor it therefore soaks up
    the scatter around a ridge without moving the ridge, so that few points place it precisely.
    """
    size, parents, terms = positions.shape[1], order[:count], _terms(count)
    terms = terms[(terms[:, 1] >= 0) | squashed[parents][terms[:, 2]]]  # the rest are linear already
    blank = np.zeros((size, len(terms))), np.zeros(size), np.eye(size)
    preconditioner = Preconditioner(parents, squashed[parents], np.zeros(count), np.ones(count), terms, *blank)
    raw = preconditioner.variables(positions)[0][:, :-1]
    preconditioner = preconditioner._replace(offset=raw.mean(axis=0), scale=raw.std(axis=0))
    variables, slopes = preconditioner.variables(positions)
    columns = np.column_stack([preconditioner.monomials(variables), positions[:, order]])
    columns -= columns.mean(axis=0)
    gram, forces = columns.T @ columns, gradients[:, order]
    linear = np.zeros((size, size))
    for place in range(size - 1, 0, -1):
        curved = np.flatnonzero(terms[:, 2] < place)
        used, own = np.append(curved, len(terms) + np.arange(place)), len(terms) + place
        force = forces[:, place] - forces[:, place].mean()
        cross = force @ columns
        system = np.block([[gram[np.ix_(used, used)], cross[used, None]], [cross[used], force @ force]])
        fitted = _sparse_regression(
            system, np.append(gram[used, own], cross[own]), gram[own, own], len(curved), len(force)
        )
        weights = fitted[: len(curved)]
        preconditioner.coefficients[order[place], curved] = weights
        linear[order[place], order[:place]] = fitted[len(curved) : -1]
        kept = preconditioner._replace(terms=terms[curved[weights != 0]])
        forces[:, :place] += forces[:, [place]] * fitted[len(curved) : -1]
        forces[:, :count] += forces[:, [place]] * slopes * kept.monomial_slopes(variables, weights[weights != 0])
    for coordinate in order:  # each inherits the bends of those that it follows linearly
        preconditioner.coefficients[coordinate] += linear[coordinate] @ preconditioner.coefficients
    needed = preconditioner.coefficients.any(axis=0)
    return preconditioner._replace(terms=terms[needed], coefficients=preconditioner.coefficients[:, needed])


def _sparse_regression(gram: np.ndarray, cross: np.ndarray, total: float, optional: int, points: int) -> np.ndarray:
    """Least squares from its sums. Reweighted ridges drive those of the first `optional` terms that are noise to 0."""
    active, penalty = np.arange(len(cross)), 1e-7 * np.diag(gram) + 1e-30
    for _ in range(7):
        fitted = np.zeros(len(cross))
        fitted[active] = np.linalg.solve(gram[np.ix_(active, active)] + np.diag(penalty[active]), cross[active])
        noise = max(total - 2 * fitted @ cross + fitted @ gram @ fitted, 1e-12 * total) / points
        penalty[:optional] = _SHRINKAGE * noise / (fitted[:optional] ** 2 + 1e-30)
        active = np.flatnonzero(penalty < 100 * np.diag(gram) + 1e-29)
    return fitted


def _balanced(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The matrix C that solves C cov(gradients) C = cov(positions).

    For a normal distribution this is its covariance exactly, even if the points have not yet spread over it.
    """
    spread, stiffness = (
        (np.cov(points.T) * len(points) + _PRIOR_POINTS * np.eye(points.shape[1])) / (len(points) + _PRIOR_POINTS)
        for points in (positions, gradients)
    )
    root, inverse_root = _power(stiffness, 0.5), _power(stiffness, -0.5)
    return inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T
