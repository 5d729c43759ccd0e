"""The linear systems of implicit steps: (shift - J) x = b, where J is the slope of the compartments' change."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from compartmental._base.arrays import Array
from compartmental._compile.inputs import Feed
from compartmental._compile.jacobian import jacobian
from compartmental._compile.system import System
from compartmental._engines.choice import choose_engine
from compartmental._engines.native.elimination import Elimination, elimination
from compartmental._engines.solvers import RK4
from compartmental._engines.vectorised import Vectorised

Solve = Callable[[Array], Array]


class Implicit:
    """The rules are all at rest. The native engine solves it sparsely where it can, and LAPACK does otherwise."""

    def __init__(self, system: System) -> None:
        self._system, self._people = system, system.graph.layout.size
        self._step, self._plan = Vectorised(system.step.program), None
        if choose_engine(system, RK4(), "auto")[0] == "native":
            self._jacobian = found = jacobian(system.step.program, "change", self._people)
            self._slopes, self._is_off = Vectorised(found.program), found.rows != found.columns
            self._plan = self._plan_for(found.rows, found.columns)

    def results(self, people: Array, feed: Feed) -> dict[str, Array]:
        return self._step(self._state(people), feed)

    def change(self, people: Array, feed: Feed) -> Array:
        return jnp.asarray(self.results(people, feed)["change"][: self._people])

    def dense(self, people: Array, feed: Feed, used: Array) -> Array:
        return jnp.where(used & used[:, None], jax.jacfwd(self.change)(people, feed), 0.0)

    def solver(self, people: Array, feed: Feed, used: Array, shift: Array) -> Solve:
        """Only the compartments that are `used` change. It has derivatives by b alone."""
        if self._plan is None:
            factors = lu_factor(np.eye(self._people) * shift - self.dense(people, feed, used))
            return lambda wanted: lu_solve(factors, wanted * used)
        rows, size, spare = self._jacobian.rows, self._jacobian.size, self._jacobian.size - self._people
        entries = jnp.where(
            jnp.append(used, np.ones(spare, bool))[rows], -self._slopes(self._state(people), feed)["slopes"], 0.0
        )
        own = np.full(size, len(rows))
        own[rows[~self._is_off]] = np.flatnonzero(~self._is_off)
        diagonal = jnp.append(entries, 0.0)[own] + jnp.where(np.arange(size) < self._people, shift, 1.0)

        def solve(is_transposed: bool, product: Solve, wanted: Array) -> Array:
            plan = self._transposed_plan if is_transposed else self._plan
            given = jnp.concatenate([diagonal, wanted, np.zeros(spare), entries[np.flatnonzero(self._is_off)]])
            return plan.solve(self._system.stepped, given)[: self._people]  # type: ignore[union-attr]

        def product(move: Array) -> Array:
            return shift * move - used * jax.jvp(lambda each: self.change(each, feed), (people,), (move,))[1]

        ways = functools.partial(solve, False), functools.partial(solve, True)
        return lambda wanted: jax.lax.custom_linear_solve(product, wanted * used, *ways)

    @functools.cached_property
    def _transposed_plan(self) -> Elimination | None:
        return self._plan_for(self._jacobian.columns, self._jacobian.rows)

    def _plan_for(self, rows: np.ndarray, columns: np.ndarray) -> Elimination | None:
        # At an endemic equilibrium, the infectious alone are singular until what the susceptible do is in their rows.
        return elimination(self._jacobian.size, rows[self._is_off], columns[self._is_off], self._system.spreaders)

    def _state(self, people: Array) -> Array:
        return jnp.concatenate([people, np.zeros(self._system.memory.size)])
