"""The labelled outputs of one run or many."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.calendar import Calendar
from compartmental._base.errors import ModelError, suggest
from compartmental._run.continuing import Ending, Endings
from compartmental._run.outputs import Axes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`result[name]` is an xarray over time (as dates, if the run has them) and strata, after any draws or scenarios.

    Attributes:
        times: The output times, in model time.
        solver, engine, engine_reason: What ran, and why that engine.
        status: The `Status` of each run, where there are several.
    """

    _outputs: Mapping[str, Array]
    _axes: Mapping[str, Axes]
    times: np.ndarray
    _calendar: Calendar
    _compartments: tuple[str, ...]
    solver: object
    engine: str
    engine_reason: str
    status: np.ndarray = field(default_factory=lambda: np.zeros((), dtype=np.int8))
    _leading: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    _ending: Ending | Endings | None = None
    _units: Mapping[str, str] = field(default_factory=dict)
    _counts: frozenset[str] = frozenset()  # the outputs that count each interval
    _start: float = 0.0  # of the first interval

    def __getitem__(self, name: str) -> xr.DataArray:
        if not isinstance(name, str) or name not in self._outputs:
            raise KeyError(f"no output '{name}'. {suggest(name, self._outputs, 'The result')}")
        return self._dataset[name]

    def __getstate__(self) -> dict[str, Any]:
        """A batch's endings are a way to make its runs again, which belongs to this process."""
        return self.__dict__ | ({"_ending": None} if isinstance(self._ending, Endings) else {})

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def to_xarray(self) -> xr.Dataset:
        return self._dataset.copy()

    def to_pandas(self, *, by_strata: bool = True) -> pd.DataFrame:
        """A row for each time, and a column for each output and stratum, named like `I[age=child]`.

        Without `by_strata`, each compartment is summed into one column.
        """
        import pandas as pd

        index = self._dataset.indexes["time"]
        if self._leading:
            index = pd.MultiIndex.from_product([*self._leading.values(), index], names=[*self._leading, "time"])
        columns = {}
        for name in self:
            array, axes = self._shown(name, by_strata)
            flat = array.values.reshape(len(index), -1)
            for position, codes in enumerate(np.ndindex(*map(len, axes.values()))):
                strata = ", ".join(f"{axis}={axes[axis][code]}" for axis, code in zip(axes, codes, strict=True))
                columns[f"{name}[{strata}]" if strata else name] = flat[:, position]
        return pd.DataFrame(columns, index=index)

    def plot(self, *names: str, by: str | None = None, log: bool = False, ax: Any = None) -> Figure:
        """The compartments together, summed over strata, and a panel for each other output.

        With `names` or `by`, each gets a panel, with a line for each stratum of `by`. Draws become a median with a
        95% band. `log` makes the scales logarithmic. `ax` is matplotlib axes to draw on, one for each panel.
        """
        from compartmental._run.plot import Panel, close_ups, one_each, plot

        shown = {name: self[name] for name in names or self}
        known = dict.fromkeys(axis for name in shown for axis in self._axes[name])
        if not isinstance(by, str | None):
            raise TypeError(f"`by` takes the name of one stratification, not {by!r}.")
        if by is not None and by not in known:
            raise KeyError(f"no stratification '{by}'. {suggest(by, known, 'What is plotted')}")
        arrays = [self._drawn(name, by) for name in shown]
        apart = names or by or "scenario" in self._leading
        together = [array for array in arrays if array.name in self._compartments and not apart]
        panels = one_each((array for array in arrays if apart or array.name not in self._compartments), self._units)
        if together:
            unit = self._units.get(str(together[0].name), "people")
            whole = Panel("compartments", unit, together, is_shared=True)
            # How many close-ups there are depends on the numbers, so nobody could give axes for them.
            closer = close_ups(whole) if ax is None and not log else []
            panels = [whole, *closer, *panels]
        return plot(panels, self._calendar.unit, ax, log)

    def _drawn(self, name: str, by: str | None) -> xr.DataArray:
        array = self._shown(name, False, by)[0]
        if name not in self._counts:
            return array
        lengths = np.diff(self.times, prepend=self._start)
        # At its interval's end, October's count would seem to be November's.
        if self._calendar.is_over_a_day(lengths.max()):
            array = array.assign_coords(time=self._calendar.labels_of(self.times - lengths / 2))
        # A 0 at the start has no interval behind it. Drawn, it would make an endemic disease seem to erupt.
        if lengths[0] < 1e-6 * lengths.max() and not (array.isel(time=0) > 0).any():
            return array.isel(time=slice(1, None))
        return array

    def _shown(self, name: str, by_strata: bool, kept: str | None = None) -> tuple[xr.DataArray, Axes]:
        """Only compartments are summed, because other outputs may be shares or means."""
        if by_strata or name not in self._compartments:
            return self[name], self._axes[name]
        summed = [axis for axis in self._axes[name] if axis != kept]
        return self[name].sum(summed, skipna=False), {}

    @functools.cached_property
    def _dataset(self) -> xr.Dataset:
        import xarray as xr

        labels = {axis: list(each) for axes in (self._leading, *self._axes.values()) for axis, each in axes.items()}
        return xr.Dataset(
            {name: ((*self._leading, "time", *self._axes[name]), np.asarray(v)) for name, v in self._outputs.items()},
            coords={**labels, "time": self._calendar.labels_of(self.times)},
            attrs={"engine": self.engine, "solver": repr(self.solver), "time_unit": self._calendar.unit},
        )

    def __repr__(self) -> str:
        first, last = map(self._calendar.describe, self.times[[0, -1]])
        counts = "".join(f"{len(labels)} {axis}s, " for axis, labels in self._leading.items())
        outputs = (name + (f"[{', '.join(axes)}]" if axes else "") for name, axes in self._axes.items())
        return f"Result({counts}{first} to {last}, {self.solver} on the {self.engine} engine)\n  {', '.join(outputs)}"


def arrays_of(result: Result) -> Mapping[str, np.ndarray]:
    """Without labels, which take longer than a small run."""
    return result._outputs


def ending_of(result: object) -> Ending | Endings:
    if not isinstance(result, Result) or result._ending is None:
        raise ModelError(
            "`after` takes the result of a run, of a batch or of stochastic runs, and not of several scenarios."
        )
    return result._ending


def side_by_side(results: Mapping[str, Result]) -> Result:
    """The results of scenarios, as one with an axis for them."""
    first_name, first = next(iter(results.items()))
    for name, result in results.items():
        if unlike := [output for output in first if result._axes[output] != first._axes[output]]:
            raise ModelError(
                f"'{unlike[0]}' has other strata in scenario '{name}' than in '{first_name}'. "
                "Observe totals that are alike in both, and name them in `outputs`."
            )
    solvers = {name: result.solver for name, result in results.items()}
    units = set.intersection(*(set(result._units.items()) for result in results.values()))
    return replace(
        first,
        _outputs={output: np.stack([result._outputs[output] for result in results.values()]) for output in first},
        solver=first.solver if len(set(solvers.values())) == 1 else solvers,
        engine=" and ".join(dict.fromkeys(result.engine for result in results.values())),
        engine_reason=" and ".join(dict.fromkeys(result.engine_reason for result in results.values())),
        status=np.stack([result.status for result in results.values()]),
        _leading={"scenario": list(results), **first._leading},
        _ending=None,
        _units=dict(units),
        _counts=frozenset.intersection(*(result._counts for result in results.values())),
    )
