"""Prior and posterior predictive checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from compartmental._base.errors import InputError
from compartmental._inference.observed_model import ObservedModel
from compartmental._observation.observed import moments_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW = 5  # so few observations get a bar each, not a band


@dataclass(frozen=True, eq=False)
class Predictive:
    """By target name: the `observed` Series, and tables with a row for each observation and a column for each draw.

    `expected` is the model's output and `simulated` adds the target's noise. `rejected` counts the draws that were
    left out because the solve failed or a limit was broken.
    """

    observed: dict[str, pd.Series]
    expected: dict[str, pd.DataFrame]
    simulated: dict[str, pd.DataFrame]
    rejected: int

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

    def plot(self) -> "Figure":
        """A panel for each target and stratum: the observations over the simulated data's intervals."""
        from matplotlib import dates, pyplot

        panels = [
            (name, labels, rows)
            for name, observed in self.observed.items()
            for labels, rows in _rows_by_stratum(observed.index).items()
        ]
        figure, axes = pyplot.subplots(len(panels), squeeze=False, figsize=(8, 2.8 * len(panels)), layout="constrained")
        for axis, (name, labels, rows) in zip(axes[:, 0], panels, strict=True):
            times = moments_in(self.observed[name].index)[rows]
            for width, shade in ((95, 0.25), (50, 0.5)):
                low, high = np.percentile(self.simulated[name].iloc[rows], [50 - width / 2, 50 + width / 2], axis=1)
                style = {"color": "C0", "alpha": shade, "label": f"{width}% of simulated data"}
                if len(rows) > _FEW:
                    axis.fill_between(times, low, high, linewidth=0, **style)
                else:
                    axis.vlines(times, low, high, linewidth=8, **style)
            axis.plot(times, self.observed[name].iloc[rows], "k.", label="observed")
            if isinstance(times, pd.DatetimeIndex):
                axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(axis.xaxis.get_major_locator()))
            axis.set_title(", ".join(map(str, (name, *labels))), loc="left")
        axes[0, 0].legend(frameon=False)
        return figure


def _rows_by_stratum(index: pd.Index) -> dict[tuple, list[int]]:
    """Row numbers in order of time."""
    rows: dict[tuple, list[int]] = {}
    for row in moments_in(index).argsort():
        rows.setdefault(index[row][1:] if index.nlevels > 1 else (), []).append(row)
    return rows


def predict(model: ObservedModel | None, draws: Mapping[str, np.ndarray], seed: int) -> Predictive:
    if model is None or not model.bindings:
        raise InputError("A predictive check needs targets, and this problem has only a log likelihood.")
    expected = model.expected_in_draws(draws)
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
    return Predictive(observed, means, noisy, len(usable) - len(kept))
