"""Observations one time after another: a row for each output time, and a column for each observed series."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.errors import InputError
from compartmental._base.period import Period
from compartmental._observation.binding import Axes, Binding
from compartmental._observation.targets import NegativeBinomial, Normal, Poisson, Target


class Row(NamedTuple):
    """`settings` holds each target's own, such as its sd, for its own columns."""

    observed: jax.Array
    present: jax.Array
    settings: list[dict[str, jax.Array]]


def check_tabular(targets: Sequence[Target]) -> None:
    kinds = (Normal, Poisson, NegativeBinomial)
    if not isinstance(targets, Sequence) or not targets or any(type(each) not in kinds for each in targets):
        raise InputError(f"A filter takes a list of Normal, Poisson or NegativeBinomial targets, not {targets!r}.")
    if unfit := [target.name for target in targets if target.weight != 1 or target.observed.index.has_duplicates]:
        raise InputError(f"target '{unfit[0]}': a filter takes each observation once, without a weight.")


class Table:
    """It ends with the last observation. `series` gives each target's output, and the flat positions seen in it.

    `carried` says, for each row and column, whether its value adds to that of the row before, within one period.
    """

    def __init__(
        self, targets: Sequence[Target], outputs: Mapping[str, Axes], period: Period, adds_up: Callable[[str], bool]
    ) -> None:
        self.targets, self.series, self._cells = tuple(targets), [], []
        bindings = [Binding(target, outputs, period, adds_up) for target in targets]
        for target, (rows, *strata) in zip(targets, (each.places for each in bindings), strict=True):
            shape = tuple(map(len, outputs[target.output].values()))
            positions = np.ravel_multi_index(strata, shape) if strata else np.zeros_like(rows)
            seen, columns = np.unique(positions, return_inverse=True)
            self.series.append((target.output, seen))
            self._cells.append((rows, columns))
        self.length = 1 + max(rows.max() for rows, _ in self._cells)
        self._splits = np.cumsum([len(seen) for _, seen in self.series])[:-1]
        self._observed = self._side_by_side([target.observed.to_numpy() for target in targets])
        self.present = self._side_by_side([1] * len(targets)).astype(bool)
        self.carried = np.zeros(self.present.shape, dtype=bool)
        for binding, block, (rows, columns) in zip(
            bindings, np.split(self.carried, self._splits, axis=1), self._cells, strict=True
        ):
            covered = np.zeros(block.shape, dtype=int)
            for row, column, length in zip(
                rows, columns, () if binding.lengths is None else binding.lengths, strict=False
            ):
                block[row - length + 2 : row + 1, column] = True
                covered[row - length + 1 : row + 1, column] += 1
            if covered.max() > 1:
                raise InputError(f"target '{binding.target.name}': a filter takes periods that do not overlap.")

    def rows(self, parameters: Mapping[str, Any]) -> Row:
        """All of them. A setting that is not positive is NaN."""
        settings = []
        for target, cells in zip(self.targets, self._cells, strict=True):
            blank = jnp.ones((self.length, cells[1].max() + 1))
            given = target._settings_at(parameters).items()
            settings.append({name: blank.at[cells].set(jnp.where(each > 0, each, jnp.nan)) for name, each in given})
        return Row(jnp.asarray(self._observed), jnp.asarray(self.present), settings)

    def variance(self, expected: jax.Array, row: Row) -> jax.Array:
        parts = zip(self.targets, jnp.split(expected, self._splits), row.settings, strict=True)
        return jnp.concatenate([target._variance(means, **settings) for target, means, settings in parts])

    def log_density(self, expected: jax.Array, row: Row) -> jax.Array:
        observed, means = jnp.split(row.observed, self._splits), jnp.split(expected, self._splits)
        parts = zip(self.targets, observed, means, row.settings, strict=True)
        densities = [target._log_density(seen, mean, **settings) for target, seen, mean, settings in parts]
        return jnp.where(row.present, jnp.concatenate(densities), 0).sum()

    def _side_by_side(self, values: Sequence[Any]) -> np.ndarray:
        """Each target's values in its own cells, and 0 in the rest."""
        blocks = [np.zeros((self.length, len(seen))) for _, seen in self.series]
        for block, cells, own in zip(blocks, self._cells, values, strict=True):
            block[cells] = own
        return np.hstack(blocks)
