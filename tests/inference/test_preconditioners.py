"""Any preconditioner must leave the posterior unchanged, and a fitted one must straighten it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, stats

from compartmental._sampling.adaptation import fit_preconditioner
from compartmental._sampling.density import Density
from compartmental._sampling.moves import jump, slide, trajectory
from compartmental._sampling.preconditioner import Preconditioner
from compartmental._sampling.regions import Regions
from compartmental._sampling.slides import slide_rates


def ridge(noise):
    """Positions and gradients where x is standard normal, y follows x², and z follows x y."""
    x = noise[:, 0]
    y = 0.3 * x**2 + 0.02 * noise[:, 1]
    z = 0.1 * x * y + 0.01 * noise[:, 2]
    by_z = -noise[:, 2] / 0.01
    by_x = -x + 0.6 * x * noise[:, 1] / 0.02 - 0.1 * y * by_z
    return np.column_stack([x, y, z]), np.column_stack([by_x, -noise[:, 1] / 0.02 - 0.1 * x * by_z, by_z])


def learnt(squashed):
    points = ridge(np.random.default_rng(0).standard_normal((300, 3)))
    return fit_preconditioner(
        *points, np.full(3, squashed), Preconditioner.linear(np.zeros(3), np.eye(3)), np.random.default_rng(0)
    )


def test_a_fitted_preconditioner_turns_a_thin_curved_ridge_into_a_standard_normal():
    positions, gradients = ridge(np.random.default_rng(1).standard_normal((2000, 3)))
    preconditioner = learnt(squashed=False)
    assert np.trace(np.cov(positions.T) @ np.cov(gradients.T)) > 500
    np.testing.assert_allclose(np.cov(preconditioner.standardise(positions).T), np.eye(3), atol=0.15)
    np.testing.assert_allclose(np.cov(preconditioner.standard_gradient(positions, gradients).T), np.eye(3), atol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_that_runs_into_a_bound_is_straightened_though_the_unbounded_coordinates_are_looser(seed):
    def sample(count):
        """The last coordinate maps to a uniform prior. The first follows its value, and the others stand apart."""
        noise = rng.standard_normal((count, 6))
        bounded, positions, gradients = noise[:, -1] - 1, noise * 2, -noise / 2
        positions[:, 0], positions[:, -1] = 20 * stats.norm.cdf(bounded) + 0.01 * noise[:, 0], bounded
        gradients[:, 0] = -noise[:, 0] / 0.01
        gradients[:, -1] = -noise[:, -1] - 20 * stats.norm.pdf(bounded) * gradients[:, 0]
        return positions, gradients

    rng, start = np.random.default_rng(seed), Preconditioner.linear(np.zeros(6), np.eye(6))
    preconditioner = fit_preconditioner(*sample(500), np.arange(6) == 5, start, rng)
    np.testing.assert_allclose(np.cov(preconditioner.standard_gradient(*sample(2000)).T), np.eye(6), atol=0.2)


@pytest.mark.parametrize("squashed", [False, True])
def test_a_preconditioner_inverts_and_its_gradient_and_volume_match_finite_differences(squashed):
    preconditioner, standard, gradient = learnt(squashed), np.array([[0.7, -1.1, 0.4]]), np.array([[1.0, -2.0, 3.0]])
    position = preconditioner.locate(standard)
    jacobian = (
        preconditioner.locate(standard + 1e-6 * np.eye(3)) - preconditioner.locate(standard - 1e-6 * np.eye(3))
    ).T / 2e-6
    np.testing.assert_allclose(preconditioner.standardise(position), standard, rtol=1e-9)
    np.testing.assert_allclose(preconditioner.standard_gradient(position, gradient), gradient @ jacobian, rtol=1e-6)
    assert preconditioner.log_volume == pytest.approx(np.linalg.slogdet(jacobian)[1], rel=1e-6)


@pytest.mark.parametrize("steps", ["jump", "slide", 1, 7])
def test_moves_in_ill_fitting_regions_keep_exact_draws_exact(steps):
    """The target is a standard normal cut off above 1 along its first axis."""
    count, rng = 20_000, np.random.default_rng(2)

    def evaluate(x, anchors, stiffness):
        return -np.square(x).sum(axis=1) / 2, -x, x[:, 0] < 1, x, np.zeros(len(x), dtype=bool)

    as_they_are = {"prior_draws": lambda count, rng: np.eye(3), "unconstrain": lambda values, anchors: values}
    target = SimpleNamespace(with_gradient=evaluate, first_anchors={}, squashed=np.ones(3, dtype=bool), **as_they_are)
    density = Density(target, count)
    bent = learnt(squashed=True)._replace(centre=np.array([-0.5, 0, 0]), factor=np.diag([0.6, 1.0, 1.4]))
    straight = [Preconditioner.linear(np.array([x, 0.3, 0]), np.diag([1.0, 0.5, 2.0])) for x in (0.5, -1.0)]
    regions = Regions((bent, *straight))
    exact = [stats.truncnorm(-np.inf, 1), stats.norm(), stats.norm()]
    points = first = density.evaluate(np.column_stack([each.ppf(rng.random(count)) for each in exact]))
    for _ in range(4):
        if steps == "jump":
            points = jump(density.evaluate, regions, np.array([0.2, 1.0, 0.5]), points, rng)
        elif steps == "slide":
            points = slide(density.evaluate, regions, np.array([1.0, 0.2, 0.5]), np.array([1.0, 2.0, 4.0]), points, rng)
        else:
            owners = regions.choose(points.position, rng)
            points = trajectory(density, regions, owners, points, np.full(count, 0.9), steps, rng).points
    assert np.mean((points.position != first.position).any(axis=1)) > 0.4
    for column, each in zip(points.position.T, exact, strict=True):
        assert stats.kstest(column, each.cdf).pvalue > 0.001


def test_divided_steps_carry_exact_draws_into_a_stiff_tail_and_keep_them_exact():
    """Past x = 1, y narrows until a whole step is twenty times too long."""
    count, rng = 20_000, np.random.default_rng(3)

    def log_sd(x):
        return -3 / (1 + np.exp(6 - 4 * x))

    def evaluate(positions, anchors, stiffness):
        x, y = positions.T
        z = y / np.exp(log_sd(x))
        slope = 4 * log_sd(x) * (1 + log_sd(x) / 3)
        gradient = np.column_stack([-x + slope * (z**2 - 1), -z / np.exp(log_sd(x))])
        return -(x**2 + z**2) / 2 - log_sd(x), gradient, np.ones(len(x), bool), positions, np.zeros(len(x), bool)

    as_they_are = {"prior_draws": lambda count, rng: np.eye(2), "unconstrain": lambda values, anchors: values}
    density = Density(
        SimpleNamespace(with_gradient=evaluate, first_anchors={}, squashed=np.ones(2, bool), **as_they_are), 500
    )
    regions, x = Regions((Preconditioner.linear(np.zeros(2), np.eye(2)),)), rng.standard_normal(count)
    points = first = density.evaluate(np.column_stack([x, rng.normal(0, np.exp(log_sd(x)))]))
    for _ in range(10):
        points = trajectory(density, regions, np.zeros(count, int), points, np.full(count, 0.5), 4, rng).points
    x, y = points.position.T
    assert np.mean(x[first.position[:, 0] > 2] < 2) > 0.5
    for column in (x, y / np.exp(log_sd(x))):
        assert stats.kstest(column, stats.norm.cdf).pvalue > 0.001
    assert stats.binomtest(int(np.sum(x > 2)), count, stats.norm.sf(2)).pvalue > 0.001


def test_only_a_slow_coordinate_gets_slides_and_a_mode_does_not_make_one_slow():
    """Chains that stay in modes far apart on axis 0. Axis 3 has an autocorrelation time of 19, and the others of 1."""
    positions = np.random.default_rng(4).standard_normal((400, 8, 6))
    positions[..., 3] = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], positions[..., 3], axis=0)
    positions[:, :4, 0] += 50
    regions = Regions(tuple(Preconditioner.linear(centre * np.eye(6)[0], np.eye(6)) for centre in (0, 50)))
    assert np.flatnonzero(slide_rates({**regions.to_state(), "positions": positions})).tolist() == [3]
