"""One step of each solver in JAX, between any two times."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.arrays import Array
from compartmental._compile.system import System
from compartmental._engines.control import Settings
from compartmental._engines.solvers import Solver, Stiff
from compartmental._engines.tableau import Tableau, tableau_of

Change = Callable[[Array, Array], dict[str, Array]]  # the results of a step's program, at a time and a state


class Taken(NamedTuple):
    state: Array
    error: Array
    first_slope: Array
    fastest_exit: Array
    least_amount: Array


class Method(Protocol):
    order: int  # of the error in one step
    is_eulers: bool

    def __call__(self, change: Change, start: Array, end: Array, state: Array, settings: Settings) -> Taken: ...


def method_for(system: System, solver: Solver) -> Method:
    return _Implicit(system) if isinstance(solver, Stiff) else _Explicit(tableau_of(solver))


class _Explicit:
    order = 5

    def __init__(self, tableau: Tableau) -> None:
        self.is_eulers, self._adapts = tableau.is_eulers, bool(tableau.error)
        count = len(tableau.nodes) - (not self._adapts)  # only an error needs the slope at the end
        self._nodes, self._error = np.array(tableau.nodes[:count]), np.array(tableau.error or [0.0] * count)
        self._stages = np.array([np.pad(each, (0, count - len(each))) for each in tableau.stages])

    def __call__(self, change: Change, start: Array, end: Array, state: Array, settings: Settings) -> Taken:
        length, count = end - start, len(self._nodes)

        def stage(slopes: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            position, node, weights = given
            results = change(start + node * length, state + length * (weights[:, None] * slopes).sum(axis=0))
            return slopes.at[position].set(results["change"]), _extremes(results)

        stages = np.arange(count), self._nodes, self._stages[:count]
        slopes, watched = jax.lax.scan(stage, jnp.zeros((count, len(state))), stages)
        watched = watched[-1:] if self._adapts else watched  # its other stages stray
        moved, error = (length * (each[:, None] * slopes).sum(axis=0) for each in (self._stages[-1], self._error))
        return Taken(state + moved, error, slopes[0], watched[:, 0].max(), watched[:, 1].min())


class _Implicit:
    order, is_eulers = 3, False

    def __init__(self, system: System) -> None:
        from compartmental._engines.adaptive import order_of_elimination  # diffrax is slow to import

        self._order, self._people = order_of_elimination(system), system.graph.layout.size

    def __call__(self, change: Change, start: Array, end: Array, state: Array, settings: Settings) -> Taken:
        import diffrax

        from compartmental._engines.adaptive import implicit

        order, places = self._order, np.argsort(self._order)
        term = diffrax.ODETerm(lambda time, ordered, _: change(time, ordered[places])["change"][order])
        solver = implicit(jnp.maximum(jax.lax.stop_gradient(state[: self._people].sum()), settings.atol), jumps=True)
        arguments = term, start, end, state[order], None
        reached, error, *_ = solver.step(*arguments, solver.init(*arguments), made_jump=False)
        last = change(end, reached[places])
        return Taken(reached[places], jnp.asarray(error)[places], last["change"], *_extremes(last))


def _extremes(results: dict[str, Array]) -> Array:
    exits, signs = jax.lax.stop_gradient((results["exit"], results["sign"]))
    return jnp.stack([jnp.nanmax(exits, initial=0.0), jnp.nanmin(signs, initial=0.0)])
