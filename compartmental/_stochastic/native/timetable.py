"""The rows of a run in whole people. Each is an instant at which a schedule is due, or else a length of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compartmental._compile.layout import NONE
from compartmental._engines.grid import Grid
from compartmental._engines.solvers import Euler


class Rows(NamedTuple):
    """Each ends where the next starts. `firsts` are those that begin the intervals, and then their number."""

    edges: np.ndarray
    due: np.ndarray
    firsts: np.ndarray

    @classmethod
    def over(
        cls, times: np.ndarray, stops: np.ndarray, occasions: np.ndarray, owners: np.ndarray, step: float
    ) -> "Rows":
        """Rows end at the output `times` and at each stop and occasion, and are evenly spaced in between."""
        occasions, owners = occasions[owners != NONE], owners[owners != NONE]
        grid = Grid.over(times, np.append(stops, occasions), Euler(min(step, times[-1] - times[0])))
        edges = grid.boundaries
        nearest = np.searchsorted((edges[1:] + edges[:-1]) / 2, occasions).clip(max=len(edges) - 2)
        places = np.append(nearest, np.arange(len(edges)))
        order = np.argsort(places, kind="stable")
        due = np.append(owners, np.full(len(edges), NONE))[order]
        return cls(edges[places[order]], due[:-1], np.searchsorted(places[order], grid.outputs))

    def padded(self, counts: np.ndarray) -> "Rows":
        """With so many rows in each interval. Those that are added come at its end, and take no time."""
        firsts = np.cumsum([0, *counts])
        interval = np.repeat(np.arange(len(counts)), counts)
        own, last = self.firsts[interval] + np.arange(firsts[-1]) - firsts[interval], self.firsts[interval + 1]
        due = np.where(own < last, self.due[np.minimum(own, last - 1)], NONE)
        return Rows(np.append(self.edges[np.minimum(own, last)], self.edges[-1]), due, firsts)


def in_step(by_run: Sequence[Rows]) -> list[Rows]:
    """Runs whose parameters move their stops still reach each output time together."""
    counts = np.max([np.diff(rows.firsts) for rows in by_run], axis=0)
    return [rows.padded(counts) for rows in by_run]
