"""Estimates without sampling."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from compartmental._base.checks import check_count, check_share
from compartmental._base.columns import column_names, flatten, unflatten
from compartmental._base.errors import FitWarning, InputError, SolveError, suggest, warn
from compartmental._declare.expressions import Expression
from compartmental._inference.derived import function_of
from compartmental._inference.iterated import iterate
from compartmental._inference.misfit import doubts_about_model
from compartmental._inference.peak import Peak
from compartmental._inference.problem import Problem, as_problem, posterior_of
from compartmental._inference.surface import Surface
from compartmental._observation.targets import Target
from compartmental._sampling.density import State
from compartmental._sampling.search import Maxima, distinct_maxima, is_searching, search

_AS_GOOD = 1.92  # in log likelihood: inside a 95% interval
_BETTER = 0.01
_COLLAPSED = 1e-6  # as a share of a usual value under the prior


@dataclass(frozen=True, eq=False, repr=False)
class Maximum:
    """Made by `maximise`. Read `warnings` first.

    Attributes:
        parameters: The estimates, and the fixed values.
        unidentified: Groups of parameters that the data cannot tell apart. Of one that is alone, they say nothing.
        at_bounds: The parameters whose estimate is a bound of their prior, with that bound.
        log_likelihood_error: The standard error of a particle filter's estimate, or else 0. With a filter there are no
            intervals, and `unidentified` and `at_bounds` are None.
    """

    parameters: dict[str, Any]
    log_likelihood: float
    warnings: list[str]
    _estimates: pd.Series
    _estimated: int
    _is_mode: bool
    _peak: Peak | None = None
    unidentified: list[tuple[str, ...]] | None = None
    at_bounds: dict[str, float] | None = None
    log_likelihood_error: float = 0.0

    @property
    def aic(self) -> float:
        """Twice the number of values estimated, less twice the log likelihood."""
        self._check_is_likelihood("AIC")
        return 2 * self._estimated - 2 * self.log_likelihood

    def interval(self, name: str | Expression, level: float = 0.95) -> tuple[float, float]:
        """By profile likelihood, for a parameter, an element such as "rate[0]", or an expression of parameters.

        Where the data set no limit, it warns and ends at the prior's bound.
        """
        self._check_is_likelihood("A profile interval")
        check_share("interval: level", level)
        peak, bounds = self._peak, (-np.inf, np.inf)
        if peak is None:
            raise InputError("A particle filter's likelihood is too rough for a profile. For intervals, calibrate.")
        if isinstance(name, Expression):
            if name.shape:
                raise InputError(f"interval: {name} is an array. Ask for one element of it.")
            natural = peak.of_function(function_of(name, self.parameters, "interval"))
        elif name in peak.elements:
            natural, bounds = peak.of_element(name), (peak.elements[name].low, peak.elements[name].high)
        else:
            raise InputError(f"interval: no estimate {name!r}. {suggest(name, peak.elements, 'The maximum')}")
        profile, fall, ends = peak.profile(natural.quantity), stats.chi2.ppf(level, 1) / 2, []
        with np.errstate(all="ignore"):
            found = peak.ends(profile, fall)
        for end, bound in zip(found, bounds, strict=True):
            ends.append(float(natural.at_end(end)) if end.falls or end.is_stuck else bound)
            if not end.falls:
                warn(f"The interval of {name} ends at {ends[-1]:.4g} because of a bound, not the data.", FitWarning)
            elif abs(peak.height - end.step.height - fall) > _BETTER:
                warn(
                    f"The profile of {name} jumps at {ends[-1]:.4g}, so that end of its interval is in doubt.",
                    FitWarning,
                )
        if (gain := max(step.height for step in profile.steps) - peak.height) > _BETTER:
            warn(f"The profile of {name} rose {gain:.2f} above the maximum. Maximise with more `searches`.", FitWarning)
        return ends[0], ends[1]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate with the ends of its interval."""
        rows = {name: [value, *self.interval(name, level)] for name, value in self._estimates.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "low", "high"])

    def _check_is_likelihood(self, wanted: str) -> None:
        if self._is_mode:
            raise InputError(f"{wanted} needs the maximum likelihood, and this is the posterior's mode.")

    def __repr__(self) -> str:
        title = "The posterior's mode" if self._is_mode else f"Maximum likelihood, with AIC {self.aic:.2f}"
        table = self._estimates.to_string(float_format="{:.5g}".format)
        error = f" \N{PLUS-MINUS SIGN} {self.log_likelihood_error:.2f}" if self._peak is None else ""
        return "\n".join([f"{title}. The log likelihood is {self.log_likelihood:.2f}{error}.", table, *self.warnings])


def maximise(
    model: Any,
    /,
    *,
    priors: Mapping[str, Any] | None = None,
    targets: Sequence[Target] | None = None,
    posterior: bool = False,
    searches: int = 32,
    seed: int = 0,
    **options: Any,
) -> Maximum:
    """The maximum likelihood within the priors' support, of a `Problem` or of a model as `calibrate` takes it.

    With `posterior`, it is the mode of the posterior on the natural scale. `searches` start from the priors, and up to
    four times as many are made where they disagree. A particle filter's likelihood is climbed by iterated filtering.
    """
    check_count("maximise: searches", searches, 1)
    check_count("maximise: seed", seed, 0)
    problem = as_problem("maximise", model, priors, targets, options)
    climb = _by_filtering if posterior_of(problem).estimators else _by_gradients
    best = climb(problem, bool(posterior), searches, seed)
    nested = [name for name in problem.parameters if posterior_of(problem).priors.free_parents(name)]
    if nested and not posterior:
        best.warnings.append(
            f"The likelihood ignores the hierarchy in the prior of {', '.join(nested)}, so nothing is pooled."
        )
    for doubt in best.warnings:
        warn(doubt, FitWarning)
    return best


def _maximum(problem: Problem, values: Mapping[str, np.ndarray], unused: Collection[str], **details: Any) -> Maximum:
    free = posterior_of(problem).priors.flat_shapes
    return Maximum(
        parameters={name: np.array(value) if value.ndim else float(value) for name, value in values.items()},
        _estimates=pd.Series(flatten(values, problem.parameters), column_names(problem.parameters)),
        _estimated=sum(math.prod(shape) for name, shape in free.items() if name not in unused),
        **details,
    )


def _by_filtering(problem: Problem, posterior: bool, searches: int, seed: int) -> Maximum:
    if (estimator := posterior_of(problem).lone_estimator) is None:
        raise InputError(
            "Iterated filtering needs the particle filter to be the whole likelihood. Give maximise the filter or the "
            "NoisyModel itself, and work out any parameters from others in the model."
        )
    found = iterate(posterior_of(problem), estimator, posterior, searches, seed)
    if not np.isfinite(found.log_likelihood):
        raise SolveError("No search ended where the observations are possible. Check the priors, or add particles.")
    doubts = []
    if found.gap >= _AS_GOOD + 3 * found.gap_error:
        doubts.append(
            f"The two best searches ended {found.gap:.1f} apart in log likelihood, so a higher maximum may exist."
        )
    doubts += _doubts_about_fit(problem, found.values)
    unused = [name for name in problem.parameters if name not in estimator._own_among(found.values)]
    heights = {"log_likelihood": found.log_likelihood, "log_likelihood_error": found.error}
    return _maximum(problem, found.values, unused, warnings=doubts, _is_mode=posterior, **heights)


def _doubts_about_fit(problem: Problem, values: Mapping[str, np.ndarray]) -> list[str]:
    if (model := posterior_of(problem).predictor()) is None:
        return []
    copies = {name: np.broadcast_to(value, (model.usual_draws, *value.shape)) for name, value in values.items()}
    return doubts_about_model(model, copies, copies)


def _by_gradients(problem: Problem, posterior: bool, searches: int, seed: int) -> Maximum:
    surface, own_priors = Surface(posterior_of(problem), posterior), posterior_of(problem).priors
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"):
        state: State = {}
        rng = np.random.default_rng(seed)
        while is_searching(state, searches):
            state = search(surface.density, state, searches, rng)
        maxima = distinct_maxima(surface.density, state)
        peak = Peak(surface, own_priors, maxima)
        if not peak.point.possible[0]:
            raise SolveError("No search ended within the limits. Check that the priors allow the model to keep them.")
        doubts = [*_doubts_about_shape(peak), *_doubts_about_search(peak, maxima, state["search_log_densities"])]
    values = unflatten(peak.point.values[0], problem.parameters) | problem.fixed
    doubts += _doubts_about_slope(peak, problem, posterior)
    doubts += _doubts_about_fit(problem, values)
    height = peak.height - float(own_priors.log_density(values)) if posterior else peak.height
    shape = {"unidentified": peak.unidentified, "at_bounds": peak.at_bounds}
    return _maximum(
        problem, values, peak.unused, log_likelihood=height, warnings=doubts, _peak=peak, _is_mode=posterior, **shape
    )


def _doubts_about_shape(peak: Peak) -> list[str]:
    found = [
        f"The data cannot tell apart {', '.join(group)}: other values fit as well. Fix one, or add data."
        if len(group) > 1
        else f"The data say nothing of {group[0]}: other values fit as well."
        for group in peak.unidentified
    ]
    if peak.unused:
        found.append(f"The likelihood does not depend on {', '.join(peak.unused)}, whose value is arbitrary.")
    if peak.at_bounds:
        pressed = ", ".join(f"{name} (at {bound:g})" for name, bound in peak.at_bounds.items())
        found.append(f"The best fit lies on a bound of the prior: {pressed}.")
    return found


def _doubts_about_slope(peak: Peak, problem: Problem, is_mode: bool) -> list[str]:
    parents, usual = posterior_of(problem).priors.parents, np.median(np.abs(peak.typical), axis=0)
    has_collapsed = np.abs(peak.point.values[0]) < _COLLAPSED * usual
    spreads = [name for name, each in peak.elements.items() if name in parents and has_collapsed[each.column]]
    if is_mode and spreads:
        return [f"The posterior's density has no top: it grows as '{spreads[0]}' falls to 0. Calibrate instead."]
    if not peak.is_short_of_a_top:
        return []
    cause = "a limit" if problem.limits else "values for which the model or its gradient fails"
    return [f"The fit was still improving where the search stopped, against {cause}."]


def _doubts_about_search(peak: Peak, maxima: Maxima, ends: np.ndarray) -> list[str]:
    found = []
    # Along a curved ridge, each search ends on what looks like a maximum of its own.
    if (rivals := np.sum(maxima.log_density > peak.height - _AS_GOOD)) > 1 and not peak.unidentified:
        found.append(f"{rivals} separate maxima fit about as well. Intervals span them, and any gaps between them.")
    if len(ends) > 1 and np.sum(ends > ends.max() - _AS_GOOD) == 1:
        found.append(f"Only 1 of {len(ends)} searches found this maximum, so a higher one may exist.")
    return found
