"""A fixed-step solver's grid, cut into the intervals between output times."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from compartmental._base.arrays import Array
from compartmental._base.period import Period
from compartmental._declare.expressions import Moments
from compartmental._engines.grid import Grid


@jax.tree_util.register_static
@dataclass(frozen=True)
class Setting:
    """What all the intervals share, and JAX does not trace."""

    period: Period
    solver: Any


class Steps(NamedTuple):
    """Those of an interval. Where it has fewer than another, it repeats its last, which is then not `taken`."""

    taken: Array
    starts: Array
    ends: Array
    nodes: Array  # the times within each at which rates are evaluated
    setting: Setting

    @classmethod
    def by_interval(cls, grid: Grid, period: Period) -> "Steps":
        counts = np.diff(grid.outputs)[:, None]
        within = np.arange(counts.max())
        steps = grid.outputs[:-1, None] + np.minimum(within, counts - 1)
        nodes = grid.moments().times.reshape(len(grid.lengths), -1)
        return cls(
            within < counts,
            grid.boundaries[steps],
            grid.boundaries[steps + 1],
            nodes[steps],
            Setting(period, grid.solver),
        )

    def moments(self) -> Moments:
        each = self.nodes.shape[-1]
        return Moments(self.nodes.ravel(), self.starts.repeat(each), self.ends.repeat(each))
