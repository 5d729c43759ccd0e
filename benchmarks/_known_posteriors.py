"""Posteriors from which independent draws can be made without a Markov chain."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from numpyro import distributions as dist
from scipy import special, stats

import compartmental as cm

DRAWS = 400_000
GROUPS = 8


class Known(NamedTuple):
    """`exact` holds independent draws by parameter. `mode_of` numbers the true mode of each of some draws."""

    problem: cm.Problem
    exact: dict[str, np.ndarray]
    mode_of: Callable[[dict[str, np.ndarray]], np.ndarray] | None = None


def modes(size: int, shares: list[float], widths: list[float], freedom: float, rng: np.random.Generator) -> Known:
    """Lumps in a box. Along the first axis they are apart and alike, so that each has a basin for searches to find.

    Along the others each is a Student's t with a centre, a width and correlations of its own.
    """
    places, centres = np.linspace(-3, 3, len(shares)), rng.uniform(-1, 1, (len(shares), size - 1))
    turns = np.linalg.qr(rng.standard_normal((len(shares), size - 1, size - 1))).Q
    roots = turns * np.outer(widths, np.geomspace(1, 0.5, size - 1))[:, None]
    shapes = roots @ roots.mT
    along, across = dist.Normal(places, 0.15), dist.MultivariateStudentT(freedom, centres, np.linalg.cholesky(shapes))
    problem = cm.Problem(
        priors={"x": dist.Uniform(-5.0, 5.0).expand([size])},
        log_likelihood=lambda p: logsumexp(np.log(shares) + along.log_prob(p["x"][0]) + across.log_prob(p["x"][1:])),
    )
    parts = []
    for place, centre, shape, count in zip(places, centres, shapes, rng.multinomial(DRAWS, shares), strict=True):
        others = stats.multivariate_t(centre, shape, freedom).rvs(count, rng)
        parts.append(np.column_stack([rng.normal(place, 0.15, count), others]))
    exact = np.vstack(parts)

    def mode_of(draws: dict[str, np.ndarray]) -> np.ndarray:
        return np.abs(draws["x"][:, :1] - places).argmin(axis=1)

    return Known(problem, {"x": exact[(np.abs(exact) < 5).all(axis=1)]}, mode_of)


def _hyperparameters(log_likelihood: Callable, mean: object, spread: object, rng: np.random.Generator) -> tuple:
    """Draws from a fine grid over the quantiles of two priors. A coarse one first finds where the mass is."""
    box = np.array([[0.0, 1.0], [0.0, 1.0]])
    for cells in (100, 500):
        width = np.diff(box) / cells
        first, second = box[:, :1] + width * (np.arange(cells) + 0.5)
        logs = np.array(
            [log_likelihood(np.full((cells, 1), mean.ppf(level)), spread.ppf(second)[:, None]) for level in first]
        )
        rows, columns = np.nonzero(logs > logs.max() - 25)
        ends = np.array([[first[rows.min()], first[rows.max()]], [second[columns.min()], second[columns.max()]]])
        box = (ends + width * [-1, 1]).clip(0, 1)
    row, column = np.divmod(rng.choice(cells**2, DRAWS, p=special.softmax(logs).ravel()), cells)
    levels = np.array([first[row], second[column]]) + width * rng.uniform(-0.5, 0.5, (2, DRAWS))
    return mean.ppf(levels[0])[:, None], spread.ppf(levels[1])[:, None]


def _named(mean: np.ndarray, spread: np.ndarray, groups: np.ndarray) -> dict[str, np.ndarray]:
    return {"mean": mean[:, 0], "spread": spread[:, 0], "groups": groups}


def location_funnel(family: str, noise: float, rng: np.random.Generator) -> Known:
    """Normal, log-normal or Student groups, seen with normal noise. A Student is a mixture of normals."""
    seen = 0.3 * stats.norm.ppf((np.arange(GROUPS) + 0.5) / GROUPS) + 0.1
    nodes, weights = special.roots_genlaguerre(60, 1)
    variances, chances = (2 / nodes, weights / weights.sum()) if family == "student" else (np.ones(1), np.ones(1))

    def by_variance(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        sd = np.sqrt(spread[..., None] ** 2 * variances + noise**2)
        return np.log(chances) - ((seen - mean)[..., None] / sd) ** 2 / 2 - np.log(sd)

    def log_likelihood(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return special.logsumexp(by_variance(mean, spread), axis=-1).sum(axis=-1)

    mean, spread = _hyperparameters(log_likelihood, stats.norm(0, 0.5), stats.halfnorm(0, 0.5), rng)
    chosen = []
    for rows in np.array_split(np.arange(DRAWS), 40):
        logs = by_variance(mean[rows], spread[rows])
        chosen.append(np.argmax(logs + rng.gumbel(size=logs.shape), axis=-1))
    precision = 1 / (spread**2 * variances[np.concatenate(chosen)])
    total = precision + noise**-2
    groups = rng.normal((precision * mean + seen / noise**2) / total, total**-0.5)
    make = {"normal": dist.Normal, "log-normal": dist.LogNormal, "student": functools.partial(dist.StudentT, 4)}[family]
    scale = jnp.log if family == "log-normal" else jnp.asarray
    problem = cm.Problem(
        priors={
            "mean": dist.Normal(0, 0.5),
            "spread": dist.HalfNormal(0.5),
            "groups": lambda mean, spread: make(mean, spread).expand([GROUPS]),
        },
        log_likelihood=lambda p: dist.Normal(scale(p["groups"]), noise).log_prob(seen).sum(),
    )
    return Known(problem, _named(mean, spread, np.exp(groups) if family == "log-normal" else groups))


def gamma_funnel(exposure: float, rng: np.random.Generator) -> Known:
    """Gamma rates with a coefficient of variation, seen as Poisson counts."""
    seen = np.round(exposure * stats.gamma(12, scale=1 / 12).ppf((np.arange(GROUPS) + 0.5) / GROUPS))

    def log_likelihood(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return stats.nbinom.logpmf(seen, spread**-2, 1 / (1 + exposure * mean * spread**2)).sum(axis=-1)

    mean, spread = _hyperparameters(log_likelihood, stats.lognorm(0.5), stats.halfnorm(0, 0.5), rng)
    problem = cm.Problem(
        priors={
            "mean": dist.LogNormal(0, 0.5),
            "spread": dist.HalfNormal(0.5),
            "groups": lambda mean, spread: dist.Gamma(spread**-2, spread**-2 / mean).expand([GROUPS]),
        },
        log_likelihood=lambda p: dist.Poisson(exposure * p["groups"]).log_prob(seen).sum(),
    )
    return Known(problem, _named(mean, spread, rng.gamma(spread**-2 + seen, 1 / (spread**-2 / mean + exposure))))


def beta_funnel(trials: int, rng: np.random.Generator) -> Known:
    """Beta shares with a concentration of 1 / spread², seen as binomial counts."""
    seen = np.round(trials * stats.beta(9, 21).ppf((np.arange(GROUPS) + 0.5) / GROUPS))

    def log_likelihood(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return stats.betabinom.logpmf(seen, trials, mean / spread**2, (1 - mean) / spread**2).sum(axis=-1)

    mean, spread = _hyperparameters(log_likelihood, stats.uniform(0, 1), stats.halfnorm(0, 0.3), rng)
    problem = cm.Problem(
        priors={
            "mean": dist.Uniform(0, 1),
            "spread": dist.HalfNormal(0.3),
            "groups": lambda mean, spread: dist.Beta(mean / spread**2, (1 - mean) / spread**2).expand([GROUPS]),
        },
        log_likelihood=lambda p: dist.Binomial(trials, p["groups"]).log_prob(seen).sum(),
    )
    groups = rng.beta(mean / spread**2 + seen, (1 - mean) / spread**2 + trials - seen)
    return Known(problem, _named(mean, spread, groups))


def neals_funnel(rng: np.random.Generator) -> Known:
    priors = {"v": dist.Normal(0, 3), "x": lambda v: dist.Normal(0, jnp.exp(v / 2)).expand([9])}
    v = rng.normal(0, 3, DRAWS)
    exact = {"v": v, "x": np.exp(v / 2)[:, None] * rng.standard_normal((DRAWS, 9))}
    return Known(cm.Problem(priors=priors, log_likelihood=lambda p: 0.0), exact)


def ridge(rng: np.random.Generator) -> Known:
    """Thin and twice curved, in a way that no polynomial describes exactly."""

    def log_likelihood(p: dict) -> jnp.ndarray:
        first = dist.Normal(jnp.exp(p["x"] / 2), 0.05).log_prob(p["y"])
        return first + dist.Normal(p["y"] * jnp.sin(p["x"]), 0.1).log_prob(p["z"])

    priors = {"x": dist.Normal(0, 1), "y": dist.Uniform(-10, 40), "z": dist.Uniform(-40, 40)}
    x = rng.standard_normal(DRAWS)
    y = rng.normal(np.exp(x / 2), 0.05)
    exact = {"x": x, "y": y, "z": rng.normal(y * np.sin(x), 0.1)}
    return Known(cm.Problem(priors=priors, log_likelihood=log_likelihood), exact)


def shelf(rng: np.random.Generator) -> Known:
    """A date with a hump and a long, low shelf, which eleven other parameters follow. Fits of it need slides."""
    date = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.8, 0.2])), dist.Normal(np.array([-10, 8]), np.array([1, 8]))
    )
    slopes = np.linspace(-0.1, 0.1, 11)

    def log_likelihood(p: dict) -> jnp.ndarray:
        return date.log_prob(p["date"]) + dist.Normal(slopes * p["date"], 0.2).log_prob(p["others"]).sum()

    priors = {"date": dist.Uniform(-30, 30), "others": dist.Uniform(-10.0, 10.0).expand([11])}
    dates = np.where(rng.random(DRAWS) < 0.8, rng.normal(-10, 1, DRAWS), rng.normal(8, 8, DRAWS))
    dates = dates[np.abs(dates) < 30]
    exact = {"date": dates, "others": rng.normal(np.outer(dates, slopes), 0.2)}
    return Known(cm.Problem(priors=priors, log_likelihood=log_likelihood), exact)


def heavy_tail(rng: np.random.Generator) -> Known:
    """A Student's t with 3 degrees of freedom in five dimensions, and a Cauchy prior of which the data say nothing."""
    lump = dist.MultivariateStudentT(3, np.zeros(5), np.eye(5))
    priors = {"x": dist.Uniform(-200.0, 200.0).expand([5]), "free": dist.Cauchy(0, 1)}
    x = stats.multivariate_t(np.zeros(5), np.eye(5), 3).rvs(DRAWS, rng)
    exact = {"x": x[(np.abs(x) < 200).all(axis=1)], "free": rng.standard_cauchy(DRAWS)}
    return Known(cm.Problem(priors=priors, log_likelihood=lambda p: lump.log_prob(p["x"])), exact)


KNOWN: dict[str, Callable[[np.random.Generator], Known]] = {
    "2 modes in 2 dimensions": functools.partial(modes, 2, [0.3, 0.7], [0.02, 0.4], 50),
    "3 modes in 5 dimensions": functools.partial(modes, 5, [0.05, 0.35, 0.6], [0.1, 0.05, 0.25], 8),
    "2 modes in 10 dimensions": functools.partial(modes, 10, [0.8, 0.2], [0.4, 0.08], 10),
    "2 modes in 20 dimensions": functools.partial(modes, 20, [0.1, 0.9], [0.1, 0.2], 8),
    "3 modes in 30 dimensions": functools.partial(modes, 30, [0.25, 0.6, 0.15], [0.1, 0.25, 0.15], 12),
    **{
        f"{family} funnel, {data} data": functools.partial(location_funnel, family, noise)
        for family in ("normal", "log-normal", "student")
        for data, noise in (("weak", 0.4), ("strong", 0.01))
    },
    "gamma funnel, weak data": functools.partial(gamma_funnel, 8),
    "gamma funnel, strong data": functools.partial(gamma_funnel, 5000),
    "beta funnel, weak data": functools.partial(beta_funnel, 15),
    "beta funnel, strong data": functools.partial(beta_funnel, 5000),
    "Neal's funnel": neals_funnel,
    "curved ridge": ridge,
    "heavy tails": heavy_tail,
    "hump and shelf": shelf,
}
