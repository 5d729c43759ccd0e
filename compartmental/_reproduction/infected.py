"""Who counts as infected, and the state in which nobody is."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from compartmental._base.errors import ModelError, ModelWarning, warn
from compartmental._compile.doubts.evidence import VACCINATION
from compartmental._compile.layout import NONE, Layout
from compartmental._declare.flows import End, as_selection


def reachable(starts: np.ndarray, source: np.ndarray, destination: np.ndarray) -> np.ndarray:
    """The mask `starts`, with all that these arcs lead to from it."""
    size, inside = len(starts), (source != NONE) & (destination != NONE)
    first = np.flatnonzero(starts)
    ends = np.append(source[inside], np.full(len(first), size)), np.append(destination[inside], first)
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
    return mask_of(csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:], size)


def mask_of(indices: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(indices, minlength=size) > 0


class Course:
    """The way of an infection through the stratified compartments. `infects` marks the arcs that infect."""

    def __init__(
        self, layout: Layout, source: np.ndarray, destination: np.ndarray, infects: np.ndarray, flow_names: np.ndarray
    ) -> None:
        self._layout, self._onward_names = layout, flow_names[~infects]
        self._populations = np.array([each.population or "" for each in layout.declaration.compartments])
        self._all, self._onward = (source, destination), (source[~infects], destination[~infects])
        self._infections = source[infects], destination[infects]
        self._at_risk, self._entered = (mask_of(end, layout.size) for end in self._infections)

    def infected(self, infectors: np.ndarray, named: End | None) -> np.ndarray:
        """By default the infectors, and all that lies between an infection and them."""
        if named is not None:
            chosen = self._select(named)
            if (infectors & ~chosen).any():
                raise ModelError(f"`infected` leaves out {self.names(infectors & ~chosen)}, which can infect.")
            return chosen
        certain = self._entered | infectors
        chosen = reachable(certain, *self._onward) & reachable(infectors, *self._onward[::-1])
        if (doubtful := chosen & self._at_risk & ~certain).any():
            raise ModelError(
                f"people in {self.names(doubtful)} can be infected, but can also become infectious without that, "
                f"so it is unclear whether they carry the infection. Say which do: "
                f"infected={self.names(chosen)} or fewer."
            )
        return chosen

    def warn_of_gaps(self, infected: np.ndarray) -> None:
        """Of stages on the way to the infected that are not among them. Those at risk may fairly be left out."""
        on_course = np.append(infected | ~self._at_risk, False)
        source, destination = (end[on_course[self._onward[0]]] for end in self._onward)
        between = reachable(self._entered | infected, source, destination) & reachable(infected, destination, source)
        if gaps := self.names(between & ~infected):
            warn(
                f"`infected` leaves out {gaps}, through which people pass after infection on their way to "
                "compartments that it names. What they go on to cause is not counted. Name them too.",
                ModelWarning,
            )

    def disease_free(self, initial: np.ndarray, infected: np.ndarray, named: End | None) -> np.ndarray:
        """In each row, everybody who starts infected or recovered goes back to the susceptible, in their own strata."""
        states, doubtful = zip(*(self._disease_free(each, infected, named) for each in initial), strict=True)
        if named is None and (names := self.names(np.any(doubtful, axis=0))):
            warn(
                f"people reach {names} both with and without infection. Those who start there are taken to have "
                "recovered, and are made susceptible again. Name the `susceptible` to confirm that, or give those who "
                "were never infected a compartment of their own.",
                ModelWarning,
            )
        return np.array(states)

    def _disease_free(
        self, initial: np.ndarray, infected: np.ndarray, named: End | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state, and the compartments that were emptied although their people may never have been infected."""
        layout, people = self._layout, initial[: self._layout.size]
        groups = self._groups()
        susceptible = self._susceptible(people, infected, groups) if named is None else self._select(named) & ~infected
        if not susceptible.any():
            raise ModelError(f"nobody is susceptible: all who can be infected are among {self.names(infected)}.")
        emptied, spared = self._with_and_without_infection(susceptible, infected)
        free = np.where(emptied, 0.0, people)
        for kind in np.unique(layout.kinds[emptied & (people > 0)]):
            leaving = np.flatnonzero(emptied & (layout.kinds == kind))
            # A population that nobody can be infected in, such as the dead or a reservoir, is just emptied.
            for alike in (groups, self._populations[layout.kinds]):
                if len(homes := np.flatnonzero(susceptible & (alike == alike[leaving[0]]))):
                    gains, homeless = self._returned(people, leaving, homes)
                    free[homes] += gains
                    # A stratum that is not at risk still has its people, who count in the denominator.
                    immune = np.flatnonzero(np.isin(layout.kinds, layout.kinds[homes]) & ~susceptible & ~emptied)
                    if len(homeless) and len(immune):
                        free[immune] += self._returned(people, homeless, immune)[0]
                    break
        doubtful = emptied & spared & ~infected & (people > free)
        return np.concatenate([free, initial[layout.size :]]), doubtful

    def _with_and_without_infection(
        self, susceptible: np.ndarray, infected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where infection leads, and where the susceptible can go without it. Vaccination is no part of the first."""
        inside = (self._onward[0] != NONE) & (self._onward[1] != NONE)
        source, destination, names = (each[inside] for each in (*self._onward, self._onward_names))
        kinds, healthy = self._layout.kinds, ~infected[destination]
        spared = reachable(susceptible, source[healthy], destination[healthy])

        # A vaccination takes the susceptible too, or else is called one and leads where they can go.
        crosses = kinds[source] != kinds[destination]
        takes_susceptible = np.isin(names, names[susceptible[source] & crosses])
        is_called_one = np.isin(names, [name for name in np.unique(names) if VACCINATION.search(name)])
        vaccinates = crosses & spared[destination] & (takes_susceptible | (is_called_one & ~infected[source]))
        needs_infection = reachable(self._entered, source, destination) & ~spared
        wanes = np.isin(kinds[destination], kinds[susceptible]) & ~needs_infection[destination]
        course = ~vaccinates & ~wanes
        return reachable((self._entered & ~susceptible) | infected, source[course], destination[course]), spared

    def names(self, mask: np.ndarray) -> list[str]:
        return [list(self._layout.spans)[kind] for kind in np.unique(self._layout.kinds[mask])]

    def _select(self, named: End) -> np.ndarray:
        return mask_of(self._layout.select(as_selection(named)), self._layout.size)

    def _groups(self) -> np.ndarray:
        """A number that is the same for compartments of one population that flows join."""
        layout, (source, destination) = self._layout, self._all
        populations = self._populations
        inside = (source != NONE) & (destination != NONE)
        first, second = layout.kinds[source[inside]], layout.kinds[destination[inside]]
        joined = np.zeros((len(populations), len(populations)), dtype=bool)
        joined[first, second] = True
        _, groups = csgraph.connected_components(joined & (populations == populations[:, None]), directed=False)
        return groups[layout.kinds]

    def _susceptible(self, people: np.ndarray, infected: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """In each group, those at risk who cannot have been infected; if immunity wanes, the only ones at risk."""
        kinds, after = self._layout.kinds, reachable(self._entered, *self._onward)
        occupied = np.bincount(kinds, people * ~infected)[kinds] > 0
        susceptible = np.zeros(len(people), dtype=bool)
        for group in np.unique(groups[self._at_risk & ~infected]):
            chosen = self._at_risk & ~infected & (groups == group)
            chosen &= occupied | ~(chosen & occupied).any()
            naive = chosen & ~np.isin(kinds, kinds[chosen & after])
            # A compartment that the naive can enter without infection may hold either kind of people.
            mixed = chosen & ~naive & reachable(naive, *self._onward)
            if len(self.names(chosen)) > 1 and (mixed.any() or not naive.any()):
                raise ModelError(
                    f"people start in each of {self.names(chosen)}, and it is unclear which of them have been infected "
                    f"before. Name the compartments of those who have not, as in susceptible={self.names(chosen)[:1]}."
                )
            susceptible |= naive if naive.any() else chosen
        return susceptible

    def _returned(self, people: np.ndarray, leaving: np.ndarray, homes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each home gains, and who has none.

        Homes gain in proportion to size, among those alike in the strata that infection leaves as they are.
        """
        layout, (before, after) = self._layout, (self._layout.codes[end] for end in self._infections)
        changed = ((before != after) & (before != NONE) & (after != NONE)).any(axis=0)
        kept = (layout.codes[np.append(leaving, homes)] != NONE).all(axis=0) & ~changed
        kept[-1] = False  # the stage
        keys = np.unique(layout.codes[np.append(leaving, homes)] * kept, axis=0, return_inverse=True)[1].ravel()
        own, theirs = keys[: len(leaving)], keys[len(leaving) :]
        weights = np.where(np.bincount(theirs, people[homes])[theirs] > 0, people[homes], 1.0)
        returning = np.bincount(own, people[leaving], keys.max() + 1)
        return returning[theirs] * weights / np.bincount(theirs, weights)[theirs], leaving[~np.isin(own, theirs)]
