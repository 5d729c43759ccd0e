"""Signs that a model does not describe its observations, however well the sampler has done."""

from collections.abc import Mapping

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from compartmental._inference.filtered_model import FilteredModel
from compartmental._inference.predictive import Predictive, Predictor, predict
from compartmental._observation.binding import Binding
from compartmental._observation.observed import spelt
from compartmental._run.saving import Measure, measures_of

_CHANCE = 1e-4  # of so few observations inside their intervals
_LEAST_COVERAGE = 0.8
_SURPRISE = 12.0  # in log density below the usual: five standard deviations of a normal


def doubts_about_model(
    model: Predictor, all_draws: Mapping[str, np.ndarray], draws: Mapping[str, np.ndarray]
) -> list[str]:
    """The predictive check takes the `draws`."""
    found: list[str | None] = list(model.warnings(all_draws))
    if not model.bindings:
        return list(filter(None, found))
    check = predict(model, draws, seed=0)
    for name, binding in model.bindings.items():
        found.append(binding.doubt_about_times(model.job.period))
        found += [_spacing(binding, model), _coverage(name, check) or _outlier(binding, check, draws)]
    return list(filter(None, found))


def _spacing(binding: Binding, model: Predictor) -> str | None:
    output = model.job.system.outputs[binding.target.output]
    if measures_of([output]).get(output) is not Measure.COUNT:
        return None
    return binding.doubt_about_totals(model.job.period, is_filtered=isinstance(model, FilteredModel))


def _coverage(name: str, check: Predictive) -> str | None:
    count, share = check.summary().loc[name, ["observations", "inside_95"]]
    if not share < _LEAST_COVERAGE or stats.binom.cdf(round(share * count), count, 0.95) > _CHANCE:
        return None
    return (
        f"The model does not fit '{name}': only {share:.0%} of the observations lie inside their 95% predictive "
        "intervals, so the parameters' intervals cannot be trusted. Look at posterior_predictive().plot(), and allow "
        "more noise or change the model."
    )


def _outlier(binding: Binding, check: Predictive, draws: Mapping[str, np.ndarray]) -> str | None:
    """It goes by density and not by distance, so that a distribution's long tail raises no alarm."""
    name, observed = binding.target.name, binding.target.observed
    expected, simulated = check.expected[name], check.simulated[name]
    used = {parameter: values[expected.columns] for parameter, values in draws.items()}
    densities = binding.densities_by_draw(expected.to_numpy().T, simulated.to_numpy().T, used)
    if densities is None:
        return None
    of_observed, of_simulated = densities
    surprise = np.median(of_simulated, axis=0) - (logsumexp(of_observed, axis=0) - np.log(len(of_observed)))
    far = surprise > _SURPRISE + np.log(len(observed))
    if not far.any():
        return None
    worst = int(np.argmax(surprise))
    usual = simulated.iloc[worst].median()  # in the observations' unit, which the output's need not be
    return (
        f"The model does not fit '{name}': {far.sum()} observation(s) lie far outside what it predicts, and pull the "
        f"fit towards them. The worst is {observed.iloc[worst]:g} at {spelt(observed.index[worst])}, where it "
        f"expects {usual:.4g}. Check the data, allow more noise, or change the model."
    )
