"""Observations one time after another: a row for each output time, and a column for each observed series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.errors import InputError
from compartmental._base.period import Period
from compartmental._observation.binding import Axes, Binding
from compartmental._observation.targets import CustomTarget, NegativeBinomial, Normal, Poisson, Target


class Row(NamedTuple):
    """`which` is each value's position among its target's observations; if it is missing, their number."""

    observed: jax.Array
    present: jax.Array
    which: jax.Array


def check_tabular(targets: Sequence[Target], as_normal: bool) -> None:
    """Filters that take observations `as_normal` need to know their variance."""
    if not isinstance(targets, Sequence) or not targets or not all(isinstance(each, Target) for each in targets):
        raise InputError(f"A filter takes a list of targets, not {targets!r}.")
    if repeating := [target.name for target in targets if target.observed.index.has_duplicates]:
        raise InputError(f"target '{repeating[0]}': a filter takes each observation once.")
    if as_normal and (unfit := [target.name for target in targets if not has_variance(target)]):
        raise InputError(
            f"target '{unfit[0]}': a Kalman filter takes Normal, Poisson or NegativeBinomial targets, without a "
            "weight. ParticleFilter takes any."
        )


def has_variance(target: Target) -> bool:
    return type(target) in (Normal, Poisson, NegativeBinomial) and target.weight == 1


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
        counts = [each for each in bindings if adds_up(each.target.output)]
        self.doubts = [doubt for each in bindings if (doubt := each.doubt_about_times(period))]
        self.doubts += [doubt for each in counts if (doubt := each.doubt_about_totals(period, is_filtered=True))]
        self.length = 1 + max(rows.max() for rows, _ in self._cells)
        self._splits = np.cumsum([len(seen) for _, seen in self.series])[:-1]
        self._observed = self._side_by_side([target.observed.to_numpy() for target in targets])
        self.present = self._side_by_side([1] * len(targets)).astype(bool)
        self.carried = np.hstack([self._carried(each, *own) for each, own in zip(bindings, self._cells, strict=True)])

    def rows(self) -> Row:
        counts = [len(target.observed) for target in self.targets]
        from_last = self._side_by_side([np.arange(count) - count for count in counts])
        which = from_last + np.repeat(counts, [len(seen) for _, seen in self.series])
        return Row(jnp.asarray(self._observed), jnp.asarray(self.present), jnp.asarray(which, dtype=int))

    def variance(self, expected: jax.Array, row: Row, parameters: Mapping[str, Any]) -> jax.Array:
        parts = self._by_target(expected, row.which)
        return jnp.concatenate(
            [each._variance(means, **_settings(each, which, parameters)) for each, means, which in parts]
        )

    def log_density(self, expected: jax.Array, row: Row, parameters: Mapping[str, Any]) -> jax.Array:
        parts = self._by_target(row.observed, expected, row.which)
        densities = [
            each.weight * _log_densities(each, seen, mean, which, parameters) for each, seen, mean, which in parts
        ]
        return jnp.where(row.present, jnp.concatenate(densities), 0).sum()

    def _carried(self, binding: Binding, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For one target's columns: each period's rows but its first."""
        carried = np.zeros((self.length, columns.max() + 1), dtype=bool)
        if binding.lengths is None:
            return carried
        covered = np.zeros(carried.shape, dtype=int)
        for first, last, column in zip(rows - binding.lengths + 1, rows, columns, strict=True):
            carried[first + 1 : last + 1, column] = True
            covered[first : last + 1, column] += 1
        if covered.max() > 1:
            raise InputError(f"target '{binding.target.name}': a filter takes periods that do not overlap.")
        return carried

    def _by_target(self, *columns: jax.Array) -> Iterator[tuple[Any, ...]]:
        return zip(self.targets, *(jnp.split(each, self._splits) for each in columns), strict=True)

    def _side_by_side(self, values: Sequence[Any]) -> np.ndarray:
        """Each target's values in its own cells, and 0 in the rest."""
        blocks = [np.zeros((self.length, len(seen))) for _, seen in self.series]
        for block, cells, own in zip(blocks, self._cells, values, strict=True):
            block[cells] = own
        return np.hstack(blocks)


def _settings(target: Target, which: jax.Array, parameters: Mapping[str, Any]) -> dict[str, jax.Array]:
    """For some observations. One that must be positive and is not is NaN."""
    found = {}
    for name, setting in target._settings_at(parameters).items():
        own = jnp.broadcast_to(setting, len(target.observed)).at[which].get(mode="clip")
        found[name] = own if target._scatter else jnp.where(own > 0, own, jnp.nan)
    return found


def _log_densities(
    target: Target, observed: jax.Array, expected: jax.Array, which: jax.Array, parameters: Mapping[str, Any]
) -> jax.Array:
    """Of some observations. A function that holds arrays of its own for them all gets them all, which costs more."""

    def of_some(observed: jax.Array, expected: jax.Array, which: jax.Array) -> jax.Array:
        if isinstance(target, CustomTarget):
            return jnp.asarray(target._own_density(observed, expected, parameters))
        return target._log_density(observed, expected, **_settings(target, which, parameters))

    count = len(target.observed)
    if not (target._scatter or isinstance(target, CustomTarget)) or _takes_any_number(of_some, count + 1):
        return of_some(observed, expected, which)
    of_all = target._log_densities(jnp.ones(count).at[which].set(expected, mode="drop"), parameters)
    if of_all.shape != (count,):
        raise InputError(f"target '{target.name}': a filter needs a density for each observation, not one for all.")
    return of_all.at[which].get(mode="clip")


def _takes_any_number(densities: Callable[..., jax.Array], count: int) -> bool:
    try:
        return jax.eval_shape(densities, np.ones(count), np.ones(count), np.zeros(count, int)).shape == (count,)
    except (TypeError, ValueError):
        return False
