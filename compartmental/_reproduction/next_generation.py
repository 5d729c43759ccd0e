"""The next-generation matrix F V^-1 of van den Driessche and Watmough (2002), with all rates held as they are."""

import copy
import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from compartmental._base.arrays import Array
from compartmental._base.errors import ModelError, ModelWarning, SolveError, warn
from compartmental._base.limits import MOST_VALUES, check_size
from compartmental._compile.builder import Scaled, terms
from compartmental._compile.expand import Edges
from compartmental._compile.force import Forces
from compartmental._compile.inputs import Feed
from compartmental._compile.layout import NONE
from compartmental._compile.lower import flow_program
from compartmental._compile.rates import Rates
from compartmental._compile.system import System
from compartmental._declare.expressions import Stage
from compartmental._declare.flows import Birth, End, Importation, Infection
from compartmental._declare.totals import People
from compartmental._engines.vectorised import Vectorised
from compartmental._reproduction.infected import Course, mask_of, reachable
from compartmental._run.status import is_amount

# Past these the matrix is not formed, and Arnoldi's method finds its largest eigenvalue.
_MOST_DENSE_ROWS, _MOST_DENSE_WORK = 200, 20_000_000
# Up to this many columns, NumPy is done before JAX has compiled.
_MOST_UNCOMPILED = 8
_MOST_INFECTED_AT_ONCE, _MOST_VALUES_AT_ONCE = 100, 2_000_000


class _ProbedForces(Forces):
    """Forces whose infectors are read from a probe that follows the state, while denominators come from the state."""

    def __init__(self, system: System, rates: Rates) -> None:
        layout = copy.copy(system.graph.layout)
        layout.codes = np.concatenate([layout.codes, layout.codes[[0] * system.memory.size], layout.codes])
        super().__init__(layout, rates.builder, rates.amounts)
        self._offset = system.size
        self.infectors = np.zeros(layout.size, dtype=bool)

    def _infectors(self, by: People) -> tuple[np.ndarray, Scaled]:
        members, weights = super()._infectors(by)
        self.infectors[members] = True
        return members + self._offset, weights


class NextGeneration:
    def __init__(self, system: System, infected: End | None) -> None:
        self._system, self._layout, edges = system, system.graph.layout, system.graph.edges
        infections = [each for each in edges if isinstance(each.flow, Infection)]
        if not infections and infected is None:
            raise ModelError(
                "the model has no Infection flow. If other flows infect, name the compartments in `infected`."
            )
        _, self._source, self._destination = flow_program(system)
        self._edges = np.repeat(np.arange(len(edges)), [each.stages * len(each.source) for each in edges])
        infects = self._arcs([each in infections for each in edges])

        rates = system.rates()
        forces = _ProbedForces(system, rates)
        per_person = Scaled.joined([rates.per_person(each) for each in edges for _ in range(each.stages)])
        probed = Scaled.joined(
            [forces.on(e, e.flow, rates.product_of(e, list(e.factors))) for e in infections]  # type: ignore[arg-type]
        )
        at_risk = Scaled.joined([rates.sources(each) for each in infections])
        self.inputs, arcs = rates.inputs, np.arange(len(infects))
        cases = rates.builder.finish({"cases": terms(self._layout.size, self._destination[infects], probed, at_risk)})
        self._cases, self._work = Vectorised(cases), cases.work + system.size
        by_arc = rates.builder.finish({"rates": terms(len(arcs), arcs, per_person)})
        self._rates, self._has_functions = Vectorised(by_arc), bool(by_arc.opaque or cases.opaque)
        self._cases_of_many = jax.jit(jax.vmap(self._cases, (0, None)))

        ends = (self._source, self._destination)
        flow_names = np.array([each.flow.name for each in edges])[self._edges]
        self.infected = Course(self._layout, *ends, infects, flow_names).infected(forces.infectors, infected)
        self._leaves, enters = (np.append(self.infected, False)[end] for end in ends)
        self._stays = self._leaves & enters & ~infects
        # Other flows into the infected that depend on the state: shedding, say, or infection written by hand.
        varies = self._arcs([any(f.value.stage is Stage.STATE for f in each.factors) for each in edges])
        self._others = np.flatnonzero(enters & ~self._leaves & ~infects & varies)
        self._sheds = self._arcs([isinstance(each.flow, Importation) for each in edges])[self._others]
        self._are_plain_births = self._arcs([self._is_plain_birth(each) for each in edges])[self._others]
        self._has_warned = False
        if len(self._others) and infected is None:
            raise ModelError(
                f"flow '{self._name(self._others[0])}' adds to the infected at a rate that depends on the state, so it "
                "may carry the infection. Name all the compartments that hold it in `infected`."
            )
        by_hand = mask_of(self._others, len(arcs)) & (self._source != NONE)
        self.course = Course(self._layout, *ends, infects | by_hand, flow_names)
        if infected is not None:
            self.course.warn_of_gaps(self.infected)
        counted = infects | self._leaves | mask_of(self._others, len(arcs))
        self.flows = {edges[position].flow for position in np.unique(self._edges[counted])}  # those that R depends on
        check_size(len(self._others) * system.size, MOST_VALUES, "derivatives", "Declare infections with Infection.")
        self._are_free = functools.lru_cache(maxsize=256)(self._can_all_leave)
        self._slopes = jax.jit(jax.jacrev(self._other_flows))
        new = np.append(self._destination[infects], self._destination[self._others[~self._sheds]])
        self.newly_infected = np.flatnonzero(mask_of(new, self._layout.size) & self.infected)

    @property
    def moments_at_once(self) -> int:
        """For `dense_radii`; 0 if it does not suit this model."""
        count = int(self.infected.sum())
        if count > _MOST_INFECTED_AT_ONCE or len(self._others) or self._has_functions:
            return 0
        return _MOST_VALUES_AT_ONCE // (self._work + len(self._source) + count**2)

    def dense_radii(self, states: np.ndarray, feed: Feed, blocks: list[np.ndarray]) -> np.ndarray:
        """By moment and block, where the states and the feed have a last axis of moments.

        It is NaN where something is amiss, for `radii` to look into.
        """
        infected, moments = np.flatnonzero(self.infected), states.shape[1]
        place = np.append(self.infected.cumsum() - 1, NONE)
        arcs = np.flatnonzero(self._leaves)
        rates = self._rates(states, feed)["rates"][arcs]
        transitions = np.zeros((len(infected), len(infected), moments))
        for arc, rate in zip(arcs, rates, strict=True):
            source, destination = place[self._source[arc]], place[self._destination[arc]]
            transitions[source, source] += rate
            if self._stays[arc]:
                transitions[destination, source] -= rate
        probed, cases = np.concatenate([states, np.zeros((self._layout.size, moments))]), []
        for row in len(states) + infected:
            probed[row] = 1
            cases.append(self._cases(probed, feed)["cases"])
            probed[row] = 0
        sound = is_amount(rates).all(axis=0) & is_amount(sum(cases)).all(axis=0) & self._all_can_leave(arcs, rates > 0)
        sound = slice(None) if sound.all() else sound
        new_cases, transitions = np.array([each[infected] for each in cases])[..., sound], transitions[..., sound]
        if len(infected) == 1:
            offspring = (new_cases / transitions).T
        else:
            offspring = np.linalg.solve(transitions.T, new_cases.transpose(2, 0, 1))
        radii = np.full((moments, len(blocks)), np.nan)
        for column, block in enumerate(blocks):
            own = offspring[:, place[block]][:, :, place[block]]
            values = own[:, 0] if len(block) == 1 else np.linalg.eigvals(own)
            radii[sound, column] = np.abs(values).max(axis=1, initial=0.0)
        return radii

    def _all_can_leave(self, arcs: np.ndarray, are_open: np.ndarray) -> np.ndarray:
        """For each moment. Few differ in which of the arcs are open."""
        changes = np.append(True, (are_open[:, 1:] != are_open[:, :-1]).any(axis=0))
        free = [self._are_free(arcs[pattern].tobytes()) for pattern in are_open[:, changes].T]
        return np.array(free)[changes.cumsum() - 1]

    def _can_all_leave(self, open_arcs: bytes) -> bool:
        return not self._trapped(mask_of(np.frombuffer(open_arcs, dtype=np.intp), len(self._source))).any()

    def _trapped(self, are_open: np.ndarray) -> np.ndarray:
        """The infected from whom no open arcs lead out of the infection."""
        source, destination = self._source, self._destination
        moving, leaving = self._stays & are_open, self._leaves & ~self._stays & are_open
        exits = mask_of(source[leaving], self._layout.size)
        return self.infected & ~reachable(exits, destination[moving], source[moving])

    def radii(self, state: np.ndarray, feed: Feed, blocks: list[np.ndarray], when: str) -> list[float]:
        """The spectral radius among each block of the newly infected."""
        size = self._layout.size
        rates = np.asarray(self._rates(state, feed)["rates"])
        if (wrong := self._leaves & ~is_amount(rates)).any():
            arc = int(wrong.argmax())
            raise SolveError(f"flow '{self._name(arc)}': its rate is {rates[arc]:.6g} at {when}.")
        shed, born = self._other_matrices(state, feed, when)

        def cases(probes: np.ndarray) -> np.ndarray:
            """F: new infections per unit of time, for each column of numbers of infected people."""
            states = np.hstack([np.broadcast_to(state, (probes.shape[1], len(state))), probes.T])
            if len(states) > _MOST_UNCOMPILED:
                return np.asarray(self._cases_of_many(states, feed)["cases"]).T + born @ probes
            return np.array([self._cases(each, feed)["cases"] for each in states]).T + born @ probes

        by_all = cases(self.infected[:, None] * 1.0)[:, 0]
        if (wrong := ~is_amount(by_all)).any():
            entered = self._layout.describe(wrong.argmax())
            raise SolveError(f"infections into '{entered}' are negative or undefined at {when}.")
        stays = linalg.splu(self._transitions(rates, shed, by_all > 0, when))

        def radius(block: np.ndarray) -> float:
            def offspring(parents: np.ndarray) -> np.ndarray:
                entering = np.zeros((size, parents.size // len(block)))
                entering[block] = parents.reshape(len(block), -1)
                return cases(stays.solve(entering))[block]

            return self._radius(offspring, len(block)) if by_all[block].any() else 0.0

        return [radius(block) for block in blocks]

    def _transitions(self, rates: np.ndarray, shed: sparse.sparray, entered: np.ndarray, when: str) -> sparse.sparray:
        """V, with a 1 on the diagonal for each compartment that takes no part."""
        size, source, destination = self._layout.size, self._source, self._destination
        moving, trapped = self._stays & (rates > 0), self._trapped(rates > 0)
        into, out_of = shed.nonzero()
        reached = reachable(entered, np.append(source[moving], out_of), np.append(destination[moving], into))
        if len(stuck := np.flatnonzero(trapped & reached)):
            raise ModelError(
                f"at {when} the infected in '{self._layout.describe(stuck[0])}' never recover or die, so the "
                "reproduction number has no finite value."
            )
        exits = np.bincount(source[self._leaves], rates[self._leaves], size) + (trapped | ~self.infected)
        moves = sparse.csc_array((rates[moving], (destination[moving], source[moving])), shape=(size, size))
        return sparse.csc_array(sparse.diags_array(exits) - moves - shed)

    def _other_flows(self, state: Array, feed: Feed) -> Array:
        source = self._source[self._others]
        return self._rates(state, feed)["rates"][self._others] * (state[source] * (source != NONE) + (source == NONE))

    def _other_matrices(self, state: np.ndarray, feed: Feed, when: str) -> list[sparse.sparray]:
        """What each infected person adds through the other flows: by shedding, and as new infections."""
        size = self._layout.size
        if not len(self._others):
            return [sparse.csc_array((size, size))] * 2
        slopes = np.asarray(self._slopes(state, feed))[:, :size] * self.infected
        without = np.concatenate([state[:size] * ~self.infected, state[size:]])
        anyway = np.asarray(self._other_flows(without, feed))
        # An infected admission to the bed that a carrier left was not infected by that carrier.
        imports = (anyway > 0) & (self._source[self._others] == NONE)
        adds_no_cases = imports & self._are_plain_births
        slopes[adds_no_cases] = 0
        caused = np.where(adds_no_cases, 0, self._other_flows(state, feed) - anyway)
        linear = np.isclose(slopes @ state[:size], caused, rtol=1e-6, atol=1e-9) & (slopes >= 0).all(axis=1)
        if len(curved := self._others[~linear]):
            raise ModelError(
                f"flow '{self._name(curved[0])}' is not in proportion to the infected at {when}, so it has no one "
                "value for each of them. Declare it as an Infection, whose rate leaves out the infectors: "
                "beta * W / (K + W) becomes rate=beta / (K + W), by='W', density=True."
            )
        self._warn_of_imports(self._others[imports & slopes.any(axis=1)])
        arrivals = (self._destination[self._others], np.arange(len(self._others)))
        return [
            sparse.csc_array((1.0 * chosen, arrivals), shape=(size, len(chosen))) @ sparse.csc_array(slopes)
            for chosen in (self._sheds, ~self._sheds)
        ]

    def _is_plain_birth(self, edges: Edges) -> bool:
        """Whether it takes no notice of whether a parent, or somebody who is replaced, is infected."""
        if not isinstance(edges.flow, Birth):
            return False
        kinds, rate = self._layout.kinds, edges.flow.rate
        if rate.dims and np.isin(kinds[self.infected], kinds[~self.infected]).any():
            return False  # its strata may be what sets the infected apart
        later = [factor.value for factor in edges.factors[1:] if factor.adjustable or factor.share_of]
        return all(value.stage is not Stage.STATE for value in (rate, *later))

    def _warn_of_imports(self, arcs: np.ndarray) -> None:
        if len(arcs) and not self._has_warned:
            self._has_warned = True
            warn(
                f"flow '{self._name(arcs[0])}' adds to the infected even when there are none, and adds more for each "
                "of them, which is taken as their doing. Declare what they cause as a flow of its own, and imports "
                "as an Importation or a Birth whose `rate` does not depend on the state.",
                ModelWarning,
            )

    def _radius(self, offspring: Callable[[np.ndarray], np.ndarray], rows: int) -> float:
        if rows <= 2 or (rows <= _MOST_DENSE_ROWS and rows * self._work <= _MOST_DENSE_WORK):
            return float(np.abs(np.linalg.eigvals(offspring(np.eye(rows)))).max())
        if not offspring(np.ones(rows)).any():
            return 0.0
        # The radius of a matrix with no negative entry is an eigenvalue, and no other lies further to the right.
        operator = linalg.LinearOperator((rows, rows), offspring, dtype=float)
        try:
            found = linalg.eigs(operator, 1, which="LR", v0=np.linspace(1, 2, rows), ncv=min(rows, 40), tol=1e-10)
        except linalg.ArpackError as error:
            raise SolveError(f"the largest eigenvalue of the next-generation matrix was not found: {error}") from None
        return float(found[0][0].real)

    def _arcs(self, by_edges: list[bool]) -> np.ndarray:
        return np.array(by_edges, dtype=bool)[self._edges]

    def _name(self, arc: int) -> str:
        return self._system.graph.edges[self._edges[arc]].flow.name
