"""The names of what a process reports."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from compartmental._base.calendar import Calendar
from compartmental._base.columns import unflatten
from compartmental._run.outputs import Axes


@dataclass(frozen=True, eq=False)
class Labels:
    """All outputs share one vector, because compiling takes as long for each array that is kept."""

    calendar: Calendar
    axes: Mapping[str, Axes]
    compartments: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)

    @property
    def time_unit(self) -> str:
        """Empty for a `StateSpace`, which does not say."""
        return self.calendar.unit if self.compartments else ""

    @property
    def width(self) -> int:
        return sum(map(math.prod, self._shapes.values()))

    @functools.cached_property
    def spans(self) -> dict[str, np.ndarray]:
        """Each output's positions in the vector, in its own shape."""
        return unflatten(np.arange(self.width), self._shapes)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(map(len, axes.values())) for name, axes in self.axes.items()}
