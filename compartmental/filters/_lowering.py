"""A model's program with noise on its flows. The draws enter as registers that follow the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartmental._compile.builder import Scaled, terms
from compartmental._compile.expand import Edges, Factor
from compartmental._compile.layout import NONE
from compartmental._compile.program import Space, registers
from compartmental._compile.rates import Comparing, Rates
from compartmental._compile.step import Staged, Switching, arcs_of, counts, memory_changes, stacked
from compartmental._compile.switching import switching_programs
from compartmental._compile.system import System
from compartmental.filters._noise import Noise, PositiveNoise


@dataclass(frozen=True)
class NoisyStep:
    """The program gives "change", "exit" and "sign" as `System.step` does.

    After the state it reads the share of the variance that positive noise takes off its logarithm, and then one draw
    for each noisy edge. `owners` says which noise each draw is for, and `groups` numbers the sets of compartments
    between which people can move.
    """

    staged: Staged
    owners: np.ndarray
    groups: np.ndarray
    switching: Switching | None


class _NoisyRates(Rates):
    """Additive noise is a second edge beside each noisy one, so that whatever counts the flow counts it too."""

    def __init__(self, system: System, noises: Sequence[Noise], comparing: Comparing) -> None:
        self.owners: list[int] = []
        self._correction = Scaled.of(registers(Space.STATE, system.size))
        self._added: dict[Edges, tuple[Noise, Scaled]] = {}
        self._factors: dict[Edges, list[tuple[Noise, Scaled]]] = {}
        for owner, noise in enumerate(noises):
            for edges in (edges for edges in system.graph.edges if edges.flow.name in noise.flows):
                slots = system.size + 1 + len(self.owners) + np.arange(len(edges.source))
                self.owners += [owner] * len(slots)
                driven = noise, Scaled.of(registers(Space.STATE, slots))
                if isinstance(noise, PositiveNoise):
                    self._factors.setdefault(edges, []).append(driven)
                else:
                    self._added[replace(edges, stages=1)] = driven
        self.graph = replace(system.graph, edges=(*system.graph.edges, *self._added))
        super().__init__(self.graph, system.binder, system.memory, comparing=comparing)

    def sources(self, edges: Edges) -> Scaled:
        return Scaled.number(np.ones(len(edges.source))) if edges in self._added else super().sources(edges)

    def _rate(self, edges: Edges) -> Scaled:
        builder, count = self.builder, len(edges.source)
        if edges in self._added:
            noise, draws = self._added[edges]
            return builder.product(self._sd(edges, noise), draws)
        rate = super()._rate(edges)
        for noise, draws in self._factors.get(edges, ()):
            sd = self._sd(edges, noise)
            factors = Scaled.joined([sd, builder.product(sd, sd).times(-1)])
            logs = builder.sum(
                count, np.tile(np.arange(count), 2), factors, Scaled.joined([draws, self._correction.spread((count,))])
            )
            rate = builder.product(rate, builder.map("exp", logs))
        return rate

    def _sd(self, edges: Edges, noise: Noise) -> Scaled:
        return self.product_of(edges, [Factor(noise.sd, "the sd of its noise")])


def lower_with_noise(system: System, noises: Sequence[Noise], locates: bool) -> NoisyStep:
    from scipy.sparse import coo_array, csgraph

    rates = _NoisyRates(system, noises, Comparing.BY_LATCH if locates else Comparing.DIRECTLY)
    size = system.graph.layout.size
    source, destination, rate, people = arcs_of(rates.graph.edges, rates)
    leaves, arrives = source != NONE, destination != NONE
    compartments = (
        np.concatenate([destination[arrives], source[leaves]]),
        Scaled.joined([rate[arrives], rate[leaves].times(-1)]),
        Scaled.joined([people[arrives], people[leaves]]),
    )
    watched = Scaled.joined(rates.watched)
    per_person = leaves & (people.register == registers(Space.STATE, source))
    results = {
        "change": stacked([(size, compartments), *memory_changes(rates), *counts(rates, system.counted)]),
        "exit": terms(size, source[per_person], rate[per_person]),
        "sign": terms(len(watched.register), np.arange(len(watched.register)), watched),
    }
    inside = leaves & arrives
    links = coo_array((np.ones(inside.sum()), (source[inside], destination[inside])), shape=(size, size))
    groups = csgraph.connected_components(links, directed=False)[1]
    staged, switching = Staged(rates.builder.finish(results), rates.inputs), None
    if locates:
        switching = switching_programs(system.graph, system.binder, system.memory, system.counted, rates.inputs)
    return NoisyStep(staged, np.array(rates.owners, dtype=int), groups, switching)
