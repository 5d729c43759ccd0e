"""Prior and posterior predictive checks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from compartmental._base.errors import InputError, suggest
from compartmental._inference.filtered_model import FilteredModel
from compartmental._inference.labels import Labels, labels_of
from compartmental._inference.observed_model import ObservedModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Predictor: TypeAlias = ObservedModel | FilteredModel


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """By target name: the `observed` Series, and tables with a row for each observation and a column for each draw.

    `expected` is the model's output and `simulated` adds the target's noise. `rejected` counts the draws that were
    left out because the solve failed or a limit was broken.
    """

    observed: dict[str, pd.Series]
    expected: dict[str, pd.DataFrame]
    simulated: dict[str, pd.DataFrame]
    rejected: int
    _labels: dict[str, Labels] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """For each target, the shares of observations inside the central 50% and 95% of the simulated data."""
        rows = {}
        for name, observed in self.observed.items():
            rows[name] = {"observations": float(len(observed))}
            for width in (50, 95):
                low, high = np.percentile(self.simulated[name], [50 - width / 2, 50 + width / 2], axis=1)
                inside = np.mean((low <= observed) & (observed <= high))
                rows[name][f"inside_{width}"] = inside if np.isfinite(low).all() else np.nan
        return pd.DataFrame.from_dict(rows, orient="index").astype({"observations": int})

    def plot(self, *names: str, ax: Any = None) -> "Figure":
        """The observations of these targets, or of all, over the median and intervals of the simulated data.

        Each stratum has a panel, but a survey of many strata has one for each time. `ax` takes axes for the panels.
        """
        from compartmental._inference.predictive_plot import Layer, plot

        shown = chosen(names, self.simulated)
        return plot(
            [[Layer(name, self.simulated[name], self.observed[name], self._labels[name])] for name in shown], ax
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(table)} rows" for name, table in self.simulated.items())
        return f"{type(self).__name__}({sizes}; {next(iter(self.simulated.values())).shape[1]} draws)"


def chosen(names: Iterable[str], targets: Iterable[str]) -> list[str]:
    """All the targets, if none is named."""
    known = list(targets)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"No target {unknown[0]!r}. {suggest(unknown[0], known, 'This')}")
    return list(names) or known


def require_targets(model: Predictor | None, purpose: str) -> Predictor:
    if model is None or not model.bindings:
        raise InputError(f"{purpose} needs targets, and this problem has only a log likelihood.")
    return model


def predict(given: Predictor | None, draws: Mapping[str, np.ndarray], seed: int) -> Predictive:
    model = require_targets(given, "A predictive check")
    expected = model.expected_in_draws(draws, seed)
    usable = expected.solved & (expected.excess == 0)
    if not usable.any():
        raise InputError(f"All {len(usable)} draws failed to solve or broke a limit. Check the priors.")
    rng, kept = np.random.default_rng(seed), np.flatnonzero(usable)
    parameters = [{name: values[row] for name, values in draws.items()} for row in kept]
    observed, means, noisy = {}, {}, {}
    for name, binding in model.bindings.items():
        target, mean = binding.target, expected.by_target[name][kept]
        simulated = [target.simulate(*draw, rng) for draw in zip(mean, parameters, strict=True)]
        observed[name] = target.observed
        means[name] = pd.DataFrame(mean.T, target.observed.index, kept)
        noisy[name] = pd.DataFrame(np.transpose(simulated), target.observed.index, kept)
    labels = {name: labels_of(binding, model.job) for name, binding in model.bindings.items()}
    return Predictive(observed, means, noisy, len(usable) - len(kept), labels)
