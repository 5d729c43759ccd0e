"""Noticing a step of RK4 that is not too fast for a one-way flow, and may be where people come back."""

import functools
from collections.abc import Iterable

import numpy as np

from compartmental._base.arrays import Values
from compartmental._compile.inputs import Feeder
from compartmental._compile.layout import NONE
from compartmental._compile.lower import flow_program
from compartmental._compile.system import System
from compartmental._declare.expressions import Moments
from compartmental._engines.grid import Grid
from compartmental._engines.solvers import RK4
from compartmental._engines.vectorised import Vectorised

# RK4 is stable up to 2.78. Where people move both ways, a difference between the two ends fades at both rates together.
_FASTEST_EXCHANGE = 2.78 / 2
_GROWTH_IN_A_STEP = (1 / 24, 1 / 6, 1 / 2, 1, 1)  # RK4's polynomial in step x eigenvalue
_ROUNDING = 1e-6
_MOMENTS = 23  # at which rates are looked at; a prime, so that a season does not keep in step
_LARGEST_RING = 500  # past it, eigenvalues take too long, and one fast flow is enough for a doubt


def is_near_limit(solver: object, fastest_exit: float) -> bool:
    """Any slower run is stable, and any faster one fails."""
    if not isinstance(solver, RK4) or not solver.strict:
        return False
    return bool(fastest_exit > _FASTEST_EXCHANGE and not solver._is_too_fast(fastest_exit))


def doubts_about_stability(
    system: System, grid: Grid, every: float, runs: Iterable[tuple[Values, np.ndarray]]
) -> tuple[str, ...]:
    """For runs that are near the limit, each given by its parameters and its last state."""
    arcs, solver = _arcs_of(system), grid.solver
    if arcs.go_both_ways:
        how = "both ways between compartments"
    elif arcs.rings and any(arcs.is_any_ring_unstable(grid, *run) for run in runs):
        how = "round a ring of compartments"
    else:
        return ()
    return (
        f"people move {how}, and {solver} is so long for the fastest rate that errors may grow from step to step. "
        f"Use a step of {min(solver.step, every) / 2:g} or less, or name no solver.",
    )


class _Arcs:
    """The flows, and the steps between stages. In each of the `rings`, all compartments reach each other."""

    def __init__(self, system: System) -> None:
        from scipy.sparse import coo_array, csgraph  # SciPy's sparse arrays are slow to import

        self._staged, self._source, self._destination = flow_program(system)
        self._program, self._size = Vectorised(self._staged.program), system.graph.layout.size
        self._leaves = (self._source != NONE) & (self._source != self._destination)
        self._links = self._leaves & (self._destination != NONE)
        source, destination = (each[self._links].astype(np.int64) for each in (self._source, self._destination))
        self.go_both_ways = np.isin(source * self._size + destination, destination * self._size + source).any()
        links = coo_array((np.ones(len(source)), (source, destination)), shape=(self._size, self._size))
        _, groups = csgraph.connected_components(links, connection="strong")
        members = np.split(np.argsort(groups), np.bincount(groups).cumsum()[:-1])
        self.rings = [each for each in members if len(each) > 1]

    def is_any_ring_unstable(self, grid: Grid, parameters: Values, final: np.ndarray) -> bool:
        from scipy.sparse import csr_array

        moved = grid.lengths.max() * self._fastest_rates(grid, parameters, final)
        exits = np.bincount(self._source[self._leaves], moved[self._leaves], self._size)
        ends = self._destination[self._links], self._source[self._links]
        arrivals = csr_array((moved[self._links], ends), shape=(self._size, self._size))
        return any(
            len(ring) > _LARGEST_RING or _grows(arrivals[ring][:, ring].toarray() - np.diag(exits[ring]))
            for ring in self.rings
            if exits[ring].max() > _FASTEST_EXCHANGE
        )

    def _fastest_rates(self, grid: Grid, parameters: Values, final: np.ndarray) -> np.ndarray:
        """Per person along each arc, over the run's times but only in its last state."""
        count = _MOMENTS if self._staged.inputs.of_time else 1
        start, end = grid.boundaries[[0, -1]]
        times = start + (end - start) * (np.arange(count) + 0.5) / count
        feed = Feeder(self._staged.inputs, Moments(times))(parameters)
        with np.errstate(all="ignore"):
            rates = np.array([self._program(final, feed.at(moment))["per_person"] for moment in range(count)])
        return np.where(np.isfinite(rates), rates, 0.0).max(axis=0)


_arcs_of = functools.lru_cache(maxsize=4)(_Arcs)


def _grows(change_in_a_step: np.ndarray) -> bool:
    growth = np.polyval(_GROWTH_IN_A_STEP, np.linalg.eigvals(change_in_a_step))
    return bool(np.abs(growth).max() > 1 + _ROUNDING)
