"""The steps of a fixed-step solver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartmental._base.limits import MOST_STEPS, check_size
from compartmental._declare.expressions import Moments
from compartmental._engines.solvers import FixedStep

# As a share of a step: how far inside it its ends are evaluated, so that a jump on the boundary is not seen early.
_INSIDE = 1e-9
_ROUNDING = 1e-14  # as a share of the latest time: any less far inside would be lost, as in a short step of year 2020


@dataclass(frozen=True, eq=False)
class Grid:
    """`outputs[i]` is the position among the `boundaries` of output time i."""

    solver: FixedStep
    boundaries: np.ndarray
    outputs: np.ndarray

    @classmethod
    def over(cls, times: np.ndarray, breaks: np.ndarray, solver: FixedStep) -> "Grid":
        check_size((times[-1] - times[0]) / solver.step, MOST_STEPS, "steps", "Use a longer step, or Stiff().")
        close = _INSIDE * min(solver.step, times[1] - times[0])
        breaks = np.unique(breaks[(breaks > times[0]) & (breaks < times[-1])])
        after = np.searchsorted(times, breaks)
        apart = (
            (times[after] - breaks > close)
            & (breaks - times[after - 1] > close)
            & (np.diff(breaks, prepend=-np.inf) > close)
        )
        stops = np.union1d(times, breaks[apart])
        counts = np.ceil(np.diff(stops) / solver.step - 1e-7).astype(int).clip(min=1)
        firsts = np.concatenate([[0], counts.cumsum()])
        boundaries = np.interp(np.arange(firsts[-1] + 1), firsts, stops)
        return cls(solver, boundaries, firsts[np.searchsorted(stops, times)])

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.boundaries)

    @cached_property
    def output_at(self) -> np.ndarray:
        """For each boundary, the output time that it is, or -1."""
        positions = np.full(len(self.boundaries), -1, dtype=np.int64)
        positions[self.outputs] = np.arange(len(self.outputs))
        return positions

    def moments(self) -> Moments:
        """Each distinct node of the first step, then of the second, and so on."""
        nodes = distinct_nodes(self.solver)
        inside = np.clip(_ROUNDING * np.abs(self.boundaries).max() / self.lengths[:, None], _INSIDE, 0.5)
        way = np.array(nodes) if len(nodes) == 1 else np.clip(nodes, inside, 1 - inside)
        starts, ends = self.boundaries[:-1], self.boundaries[1:]
        times = starts[:, None] + self.lengths[:, None] * way
        return Moments(times.ravel(), starts.repeat(len(nodes)), ends.repeat(len(nodes)))


def distinct_nodes(solver: FixedStep | type[FixedStep]) -> list[float]:
    return sorted(set(solver._nodes))
