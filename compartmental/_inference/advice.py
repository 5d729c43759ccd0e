"""What the draws say of the priors' bounds, and of why a run has not converged."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from compartmental._base.columns import column_names, unflatten
from compartmental._inference.priors import Priors
from compartmental._sampling.diagnostics import Mixing
from compartmental._sampling.sampler import Sampled

_FUNNEL = 0.6  # the rank correlation of a parameter with the scatter of an array
_COLLAPSED = 1e-3  # as a share of the prior's median
_APART = 1.5  # an R-hat between chains that each mix well
_DIVERGING = 0.05
_RIDGE = 0.99

_LONGER = {
    "hamiltonian": "Allow a larger `budget`, with sampler=Hamiltonian(...), or leave out `quick`.",
    "adaptive-metropolis": "Allow more `iterations`, or use the default sampler if the likelihood has a gradient.",
    "particle": "Allow more `iterations`, with sampler=AdaptiveMetropolis(...), or state more particles.",
    "nuts": "The default sampler may do better.",
}


def pressed_bounds(columns: np.ndarray, prior_draws: Mapping[str, np.ndarray], priors: Priors) -> dict[str, float]:
    """Each element whose draws have moved most of the way from its prior to a bound and do not thin out there."""
    draws, pressed = unflatten(columns, priors.shapes), {}
    for name, ends in priors.bounds().items():
        for element, index in zip(column_names({name: ends[0].shape}), np.ndindex(ends[0].shape), strict=True):
            for bound in (end[index] for end in ends if np.isfinite(end[index])):
                nearest, middle = np.quantile(np.abs(draws[name][:, *index] - bound), [0.025, 0.5])
                in_prior = np.median(np.abs(prior_draws[name][:, *index] - bound))
                # The first ratio is 0.04 for an exponential tail at the bound, and 0.14 once the density falls to 0.
                if nearest <= 0.1 * middle and middle < 0.4 * in_prior:
                    pressed[element] = float(bound)
    return pressed


def advice_on(sampled: Sampled, prior_draws: Mapping[str, np.ndarray], priors: Priors, sampler: str) -> str:
    """For an unconverged run: the likeliest cause, and its remedy."""
    names, pooled = column_names(priors.shapes), np.concatenate(sampled.values)
    mixing = Mixing.of(sampled.values)
    worst = int(np.argmax(mixing.rhat))
    if spread := _spread_of_a_funnel(unflatten(pooled, priors.shapes), prior_draws, mixing.ess, names):
        if spread not in priors.parents:
            remedy = f"Write the hierarchy in `priors`, as in `lambda {spread}: Normal(0, {spread})`, which removes it."
        elif sampler == "adaptive-metropolis":
            remedy = "The default sampler removes it."
        else:
            remedy = f"Give '{spread}' a prior that keeps it from its extremes."
        return f"'{spread}' acts as the spread of a hierarchy, whose funnel a longer run will not mend. {remedy}"
    diverging = np.mean(sampled.statistics.get("diverging", 0))
    if diverging > _DIVERGING:
        return (
            f"{diverging:.0%} of the paths met a cliff or a failed solve, which a longer run will not mend. Narrow the "
            "priors to values that the model can run, or state the cliff as a Limit."
        )
    each_alone = Mixing.of(sampled.values[:, :, worst].T[None].repeat(2, axis=0))
    if mixing.rhat[worst] > _APART and np.median(each_alone.rhat) < 1.2:
        remedy = "Narrow the priors to the mode that you believe, or allow a larger `budget`."
        if sampler not in ("hamiltonian", "particle"):
            remedy = "The default sampler jumps between modes, and weighs them."
        return f"The chains have settled at different values of '{names[worst]}', so there are rival modes. {remedy}"
    correlations = np.abs(np.nan_to_num(np.atleast_2d(np.corrcoef(stats.rankdata(pooled, axis=0).T))[worst]))
    correlations[worst] = 0
    if correlations.max() > _RIDGE:
        pair = f"'{names[worst]}' from '{names[correlations.argmax()]}'"
        return f"The data can hardly tell {pair}. Fix one, or give it a narrower prior. {_LONGER[sampler]}"
    return _LONGER[sampler]


def _spread_of_a_funnel(
    draws: Mapping[str, np.ndarray], prior_draws: Mapping[str, np.ndarray], ess: np.ndarray, names: list[str]
) -> str | None:
    """A positive parameter that mixes as badly as any, and that has collapsed or sets how widely an array scatters."""
    scatters = [np.ptp(each.reshape(len(each), -1), axis=1) for each in draws.values() if each[0].size > 2]
    for name, values in draws.items():
        if values.ndim > 1 or values.min() < 0 or ess[names.index(name)] > 2 * ess.min():
            continue
        has_collapsed = np.median(values) < _COLLAPSED * np.median(prior_draws[name])
        sets_scatter = any(abs(stats.spearmanr(values, scatter).statistic) > _FUNNEL for scatter in scatters)
        if scatters and (has_collapsed or sets_scatter):
            return name
    return None
