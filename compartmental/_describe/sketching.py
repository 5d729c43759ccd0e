"""From a model's graph to the boxes, arrows and captions of its diagram."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._compile.expand import Edges
from compartmental._compile.layout import NONE, Layout
from compartmental._compile.undated import rates_of
from compartmental._declare.declaration import Declaration
from compartmental._declare.expressions import walk
from compartmental._declare.flows import Infection
from compartmental._declare.rules import Rule
from compartmental._declare.strata import STAGE
from compartmental._describe.box_rates import BoxRates, Part
from compartmental._describe.labelling import Labeller
from compartmental._describe.sketch import CROWD, Arrow, Box, Line, Rate, Sketch
from compartmental._describe.values import is_number, kinds_of, plain, value_of
from compartmental._run.compiler import Compiler

_MOST_BOXES, _MOST_ARROWS = 60, 120
# A flow leaves almost everywhere if it leaves this share of compartments, and so many: for another, or for outside.
_ALMOST_ALL, _MANY_TO_ONE, _MANY_TO_OUTSIDE = 0.75, 5, 8
_FEWEST_FRAMED_EXITS = 3
_LONGEST_RATE, _LONGEST_RATE_IN_A_CROWD = 48, 20  # characters


class Route(NamedTuple):
    """A flow between two boxes, or between one and the outside. The steps between stages have no name."""

    source: Box | None
    destination: Box | None
    name: str


def sketch(compiler: Compiler, shown: tuple[str, ...], has_rates: bool) -> Sketch:
    return _Sketcher(compiler, shown, has_rates).sketch()


class _Sketcher:
    def __init__(self, compiler: Compiler, shown: tuple[str, ...], has_rates: bool) -> None:
        self._graph, self._shown = compiler.graph, shown
        self._layout = layout = compiler.graph.layout
        keys = np.column_stack([layout.kinds, *(layout.codes[:, layout.axis[axis]] for axis in shown)])
        _, examples, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        _check_readable(len(examples), _MOST_BOXES, "boxes", shown)
        self._boxes = [_box(layout, index, shown) for index in examples]
        self._box_of = np.append(which.ravel(), NONE)

        self._parts: dict[Route, list[Part]] = defaultdict(list)
        for edges in self._graph.all_edges:
            for route, part in self._routes_of(edges):
                self._parts[route].append(part)
        self._common = self._from_almost_everywhere()
        # The flows that get full arrows, by source and destination.
        self._exits: dict[Box, dict[Box, list[str]]] = {box: defaultdict(list) for box in self._boxes}
        for route in self._parts:
            source, destination, name = route
            if source and destination and source is not destination and route not in self._common:
                self._exits[source][destination].append(name)
        count = sum(map(len, self._exits.values()))
        _check_readable(count, _MOST_ARROWS, "arrows", shown)
        self._is_crowded = count > CROWD

        self._rates = BoxRates(self._graph, shown, [*compiler.parameters, *layout.spans]) if has_rates else None
        self._labeller = Labeller(self._boxes, _LONGEST_RATE_IN_A_CROWD if self._is_crowded else _LONGEST_RATE)

    def sketch(self) -> Sketch:
        arrows = [self._arrow(group, destination) for group in self._groups() for destination in self._exits[group[0]]]
        self._add_short_arrows()
        captions = [*self._gather_common(), *self._within_boxes(), *_about_the_model(self._layout, self._shown)]
        if any(len(arrow.sources) > 1 for arrow in arrows):
            captions.insert(0, "An arrow from a dashed frame leaves each box in it.")
        if self._rates:
            captions += [*self._rates.explanations, *self._labeller.notes]
        return Sketch(self._boxes, arrows, captions)

    def _routes_of(self, edges: Edges) -> Iterator[tuple[Route, Part]]:
        if STAGE in self._shown:
            for back in range(1, edges.stages):
                earlier = edges.source - back
                yield from self._between(earlier, earlier + 1, "", Part(edges, np.arange(len(earlier))))
        name = edges.flow.name + _infectors(self._layout, edges)
        if edges.flow._schedule is not None:
            name += " (event)"
        used = np.flatnonzero(_used(self._layout, edges))
        yield from self._between(edges.source[used], edges.destination[used], name, Part(edges, used))

    def _between(
        self, sources: np.ndarray, destinations: np.ndarray, name: str, part: Part
    ) -> Iterator[tuple[Route, Part]]:
        ends = np.column_stack([self._box_of[sources], self._box_of[destinations]])
        for pair in np.unique(ends, axis=0):
            source, destination = (None if end == NONE else self._boxes[end] for end in pair)
            yield Route(source, destination, name), Part(part.edges, part.rows[(ends == pair).all(axis=1)])

    def _from_almost_everywhere(self) -> list[Route]:
        """The routes whose arrows would hide all else."""
        alike: dict[tuple[str, str | None], list[Route]] = defaultdict(list)
        for route in self._parts:
            if route.source and route.source is not route.destination:
                alike[route.name, route.destination.name if route.destination else None].append(route)
        common = []
        for (_, destination), routes in alike.items():
            sources = {route.source.name for route in routes if route.source}
            many = _MANY_TO_OUTSIDE if destination is None else _MANY_TO_ONE
            if len(sources) >= max(many, _ALMOST_ALL * len(self._layout.spans)):
                common += routes
        return common

    def _groups(self) -> list[tuple[Box, ...]]:
        """In a crowd, boxes with the same several exits share their arrows. Any other is a group by itself."""
        groups: dict[object, list[Box]] = defaultdict(list)
        for box, exits in self._exits.items():
            flows = frozenset((end, tuple(names), self._infects(box, end)) for end, names in exits.items())
            groups[flows if self._is_crowded and len(exits) >= _FEWEST_FRAMED_EXITS else box].append(box)
        return list(map(tuple, groups.values()))

    def _infects(self, source: Box, destination: Box) -> bool:
        routes = (Route(source, destination, name) for name in self._exits[source][destination])
        return any(isinstance(part.edges.flow, Infection) for route in routes for part in self._parts[route])

    def _arrow(self, sources: tuple[Box, ...], destination: Box) -> Arrow:
        lines: list[Line] = []
        for name in self._exits[sources[0]][destination]:
            lines += self._labeller.label(name, self._rates_from(sources, destination, name))
        labelled = tuple(line for line in lines if line.text)
        return Arrow(sources, destination, labelled, self._infects(sources[0], destination))

    def _add_short_arrows(self) -> None:
        for route in self._parts:
            source, destination, name = route
            if destination and source is None:
                rates = {destination: self._rates.rate(self._parts[route], np.array([]))} if self._rates else {}
                destination.arriving += self._labeller.label(name, rates)
            elif source and destination is None and route not in self._common:
                source.leaving += self._labeller.label(name, self._rates_from([source], None, name))

    def _gather_common(self) -> list[str]:
        """Each gets one short arrow at its destination. Return captions for those that leave the model."""
        sources: dict[tuple[Box | None, str], list[Box]] = defaultdict(list)
        for source, destination, name in self._common:
            sources[destination, name] += [source] if source else []
        captions = []
        for (destination, name), boxes in sources.items():
            rates, origin = self._rates_from(boxes, destination, name), f"from {self._labeller.named(boxes)}"
            if destination:
                destination.arriving += self._labeller.label(name, rates, origin)
            else:
                flow = self._labeller.sentence(name, "from", rates) or f"{name} {origin}"
                captions.append(f"Out of the model: {flow}.")
        return captions

    def _within_boxes(self) -> list[str]:
        within: dict[str, dict[Box, Rate]] = defaultdict(dict)
        for source, destination, name in self._parts:
            if source and source is destination:
                within[name] |= self._rates_from([source], source, name)
        if self._rates:
            return [f"Within boxes: {self._labeller.sentence(name, 'in', rates)}." for name, rates in within.items()]
        return [f"Within boxes: {', '.join(within)}."] if within else []

    def _rates_from(self, sources: Sequence[Box], destination: Box | None, name: str) -> dict[Box, Rate]:
        if self._rates is None:
            return {}
        rates = {}
        for box in sources:
            members = np.flatnonzero(self._box_of == self._boxes.index(box))
            rates[box] = self._rates.rate(self._parts[Route(box, destination, name)], members)
        return rates


def _about_the_model(layout: Layout, shown: tuple[str, ...]) -> list[str]:
    hidden = [f"{axis} ({len(labels)})" for axis, labels in layout.labels.items() if axis not in (*shown, STAGE)]
    facts = {
        "Also divided by": hidden,
        "Switched by rules:": _ruled(layout.declaration),
        "Starts at": ["equilibrium"] if layout.declaration.starts_at_equilibrium else [],
    }
    return [f"{title} {', '.join(items)}." for title, items in facts.items() if items]


def _ruled(declaration: Declaration) -> list[str]:
    rates = rates_of(declaration)
    return list(dict.fromkeys(owner for owner, rate in rates if any(isinstance(node, Rule) for node in walk([rate]))))


def _check_readable(count: int, most: int, what: str, shown: tuple[str, ...]) -> None:
    if count > most:
        fewer = "Divide it `by` less, or use" if shown else "Use"
        raise ModelError(
            f"a diagram of {count:,} {what} would be unreadable; the most is {most}. "
            f"{fewer} model.flows() or model.graph()."
        )


def _box(layout: Layout, index: int, shown: tuple[str, ...]) -> Box:
    compartment = layout.declaration.compartments[layout.kinds[index]]
    strata = {axis: label for axis, label in layout.strata_of(index).items() if axis in shown}
    notes = [f"{axis}: {label}" for axis, label in strata.items()]
    if compartment.stages > 1 and STAGE not in shown:
        notes.append(f"{compartment.stages} stages")
    levels = [compartment.infectiousness[layout.codes[index, -1]]] if STAGE in shown else compartment.infectiousness
    return Box(
        compartment.name,
        layout.kinds[index],
        strata,
        notes,
        not all(is_number(plain(layout, level, strata), 0) for level in levels),
    )


def _used(layout: Layout, edges: Edges) -> np.ndarray:
    """The edges that no factor of 0 shuts for good."""
    used = np.ones(len(edges.source), dtype=bool)
    for factor in edges.factors:
        kinds = kinds_of(layout, factor, edges.codes)
        examples = np.unique(kinds, return_index=True)[1]
        used &= ~np.array([is_number(value_of(layout, factor, edges.codes, row), 0) for row in examples])[kinds]
    return used


def _infectors(layout: Layout, edges: Edges) -> str:
    """Named only where they are of another population."""
    if not isinstance(edges.flow, Infection) or edges.flow.by is None:
        return ""
    own = layout.declaration.compartments[layout.kinds[edges.source[0]]].population
    others = any(each.population != own for each in layout.declaration.named(edges.flow.by.names))
    return f" by {', '.join(edges.flow.by.names) or 'the rest'}" if others else ""
