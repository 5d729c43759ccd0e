"""The terms of the equations, and the definitions of the symbols in them."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from compartmental._compile.expand import Edges, Factor, Graph
from compartmental._compile.layout import NONE
from compartmental._declare.expressions import Expression
from compartmental._declare.flows import Absolute, Flow, Infection
from compartmental._declare.movements import Movement
from compartmental._declare.strata import STAGE
from compartmental._declare.totals import Moved, People, Total
from compartmental._describe import latex
from compartmental._describe.indices import Indices, Rows, Variable
from compartmental._describe.latex import ATOM, PRODUCT, Text
from compartmental._describe.values import ONE, kinds_of, plain, value_of

Names = Mapping[Variable, str]
Force = Callable[[Edges, Infection, Mapping[str, str]], str]

_MOST_ENTRIES, _LONGEST_INLINE = 27, 120


class Terms:
    def __init__(self, graph: Graph, indices: Indices, force: Force) -> None:
        self._graph, self._layout, self._indices, self._force = graph, graph.layout, indices, force
        # Each symbol's definition, as the pieces between which a line may break.
        self.definitions: list[list[str]] = []
        self._symbols: dict[object, str] = {}
        self._counts: collections.Counter[str] = collections.Counter()

    def define(self, letter: str, content: object, lines: Callable[[str], list[str]]) -> str:
        """The symbol for some content, which is the same whenever that content comes again."""
        if (letter, content) not in self._symbols:
            self._counts[letter] += 1
            self._symbols[letter, content] = name = f"{letter}^{{({self._counts[letter]})}}"
            self.definitions.append(lines(name))
        return self._symbols[letter, content]

    def text(self, value: Expression) -> Text:
        return latex.expression(plain(self._layout, value, {}), self._total, self._stand_in)

    def moved(self, edges: Edges, given: Mapping[str, str], end: str, weights: Sequence[Expression] = ()) -> str:
        """People per unit of time along the edges, for the `given` indices of their "source" or "destination"."""
        rows = Rows(self._layout, edges.source, edges.destination)
        start, names = self._bind(rows, edges, {getattr(rows, end)[axis]: index for axis, index in given.items()})
        factors = [self.table(rows, Factor(weight, "weight"), edges.codes, names) for weight in weights]
        source = "" if edges.source[0] == NONE else self.compartment(edges.source[0], rows.source, names)
        return " ".join([*start, latex.product([*factors, *self._rate(edges, rows, names), source])])

    def advancing(self, edges: Edges, given: Mapping[str, str]) -> str:
        """What an exit from an Erlang stay moves into each stage, less what it moves out."""
        rows = Rows(self._layout, edges.source, edges.destination)
        known = {rows.source[axis]: index for axis, index in given.items() if axis != STAGE}
        start, names = self._bind(rows, edges, known)
        stage, index = rows.source[STAGE], given[STAGE]
        before, now = (
            self.compartment(edges.source[0], rows.source, {**names, stage: k}) for k in (f"{index}-1", index)
        )
        return " ".join([*start, latex.product([*self._rate(edges, rows, names), rf"\left({before} - {now}\right)"])])

    def people(self, members: np.ndarray, given: Mapping[str, str], weights: Sequence[Expression] = ()) -> str:
        """The weighted sum over some members of one compartment."""
        rows = Rows(self._layout, members)
        start, names = self._indices.bind(rows, {rows.source[axis]: index for axis, index in given.items()}, {})
        factors = [self.table(rows, Factor(weight, "weight"), self._layout.codes[members], names) for weight in weights]
        factors.append(self._gaps(rows, self._layout.codes[members], names, rows.variables))
        return " ".join([*start, latex.product([*factors, self.compartment(members[0], rows.source, names)])])

    def members(self, people: People) -> list[np.ndarray]:
        layout = self._layout
        spans = (layout.spans[each.name] for each in layout.declaration.named(people.names))
        return [chosen for span in spans if len(chosen := span[layout.matches(people.strata, layout.codes[span])])]

    def compartment(self, index: int, variables: Mapping[str, Variable], names: Names) -> str:
        return latex.symbol(self._layout.name_of(index), (names[variable] for variable in variables.values()))

    def summed(self, letter: str, parts: Sequence[str], own: Sequence[str] = (), at: Sequence[str] = ()) -> Text:
        """A sum, under a symbol unless it is short. It is defined for the indices `own`, and used with `at`."""
        if len(parts) < 2 and not own and not any(r"\sum" in part for part in parts):
            return (parts[0], PRODUCT if " " in parts[0] else ATOM) if parts else ("0", ATOM)

        def lines(name: str) -> list[str]:
            return [f"{latex.indexed(name, own)} &= {parts[0]}", *(f"+ {part}" for part in parts[1:])]

        return latex.indexed(self.define(letter, (*parts, *own), lines), at), ATOM

    def table(
        self, rows: Rows, factor: Factor, codes: np.ndarray, names: Names, routes: Sequence[Variable] = ()
    ) -> str:
        """A factor: itself if it is the same in all rows, or else a symbol with a value for each of its strata."""
        kinds, needed = kinds_of(self._layout, factor, codes), list(rows.variables)
        for variable in (variable for variable in reversed(rows.variables) if variable not in routes):
            rest = [each.codes for each in needed if each is not variable]
            if len(_distinct([*rest, kinds])) == len(_distinct([*rest, 0 * kinds])):
                needed.remove(variable)
        examples = _distinct([*(each.codes for each in needed), 0 * kinds])
        whole = len(examples) <= _MOST_ENTRIES
        shown = examples if whole else examples[:3]
        texts = [self.text(value_of(self._layout, factor, codes, row)) for row in shown]
        if len(set(texts)) == 1 and whole and not (routes and len(examples) > 1):
            if len(texts[0][0]) < _LONGEST_INLINE or r"\operatorname" not in texts[0][0]:
                return latex.held(texts[0], PRODUCT)
            return self.define("r", texts[0], lambda name: [f"{name} &= {texts[0][0]}"])
        keys = [[self._indices.label(each.axis, each.codes[row]) for each in needed] for row in shown]

        def lines(name: str) -> list[str]:
            entries = [f"{latex.indexed(name, key)} = {text}" for key, (text, _) in zip(keys, texts, strict=True)]
            entries += [rf"\ldots \text{{ ({len(examples)} values)}}"] * (not whole)
            entries += [r"\text{otherwise } 0"] * bool(routes)
            return [
                *(rf"{entry},\quad" for entry in [entries[0].replace(" = ", " &= ", 1), *entries[1:-1]]),
                entries[-1],
            ]

        content = (str(keys), *texts, bool(routes), None if whole else (factor.value, kinds[examples].tobytes()))
        return latex.indexed(self.define("c", content, lines), (names[each] for each in needed))

    def by_strata(self, value: Expression, indices: Mapping[str, str]) -> str:
        """As a factor, for the strata with these indices."""
        layout = self._layout
        if not value.dims:
            return latex.held(self.text(value), PRODUCT)
        # Any compartment that has these strata will do for listing them.
        members = next(span for name, span in layout.spans.items() if all(layout.has(name, a) for a in value.dims))
        rows = Rows(layout, members)
        names = {variable: indices.get(axis, "") for axis, variable in rows.source.items()}
        return self.table(rows, Factor(value, "weight"), layout.codes[members], names)

    def _bind(self, rows: Rows, edges: Edges, given: Names) -> tuple[list[str], dict[Variable, str]]:
        ends = ((rows.source, edges.source[0]), (rows.destination, edges.destination[0]))
        compartments = self._layout.declaration.compartments
        stages = {own[STAGE]: compartments[self._layout.kinds[index]].stages for own, index in ends if STAGE in own}
        return self._indices.bind(rows, given, stages)

    def _rate(self, edges: Edges, rows: Rows, names: Names) -> list[str]:
        flow, layout = edges.flow, self._layout
        moving = [v for v in rows.variables if rows.source.get(v.axis) is not rows.destination.get(v.axis)]

        def written(factor: Factor) -> str:
            is_route = isinstance(flow, Movement) and factor.origin == "route"
            return self.table(rows, factor, edges.codes, names, moving if is_route else ())

        def per_person(number: list[str], least: list[str]) -> str:
            pool = latex.call("max", [self._pool(flow, rows, names), latex.product(least)])
            return latex.fraction(latex.product(number), pool)

        own = [written(factor) for factor in edges.factors if not factor.share_of]
        if isinstance(flow, Absolute):
            taper = latex.number(layout.declaration.calendar.length_of(flow.taper))[0]
            own = [per_person(own, least=[taper, *own])]
        if flow._is_number and edges.source[0] != NONE:
            own = [per_person(own, least=own)]
        own += [written(factor) for factor in edges.factors if factor.share_of]
        if not isinstance(flow, Movement):
            own.append(self._gaps(rows, edges.codes, names, moving))
        if isinstance(flow, Infection):
            # Each axis is read at the end that the edges' own codes follow.
            read = {v.axis: names[v] for v in rows.variables if (v.codes == edges.codes[:, layout.axis[v.axis]]).all()}
            own.append(self._force(edges, flow, read))
        return [str(edges.stages), *own]

    def _gaps(self, rows: Rows, codes: np.ndarray, names: Names, variables: Sequence[Variable]) -> str:
        """A factor that is 0 for the combinations of strata that the rows lack."""
        complete = len(codes) == math.prod(len(np.unique(each.codes)) for each in rows.variables)
        return "1" if complete else self.table(rows, Factor(ONE, "route"), codes, names, variables)

    def _pool(self, flow: Flow, rows: Rows, names: Names) -> str:
        """The people whom an absolute flow or an event draws on."""
        own = {axis: self._indices.letters[axis] for axis in rows.source if axis in flow.rate.dims}
        parts = [self.people(np.unique(edges.source), own) for edges in self._graph.all_edges if edges.flow is flow]
        return self.summed("N", parts, list(own.values()), [names[rows.source[axis]] for axis in own])[0]

    def _stand_in(self, content: object, description: str) -> str:
        return self.define("D", content, lambda name: [f"{name} &: {description}"])

    def _total(self, total: Total) -> Text:
        if isinstance(total, People):
            return self.summed("N", [self.people(each, {}, total.args) for each in self.members(total)])
        chosen = (self._chosen(edges, total) for edges in self._graph.all_edges if edges.flow.name in total.names)
        return self.summed("F", [self.moved(edges, {}, "source", total.args) for edges in chosen if len(edges.source)])

    def _chosen(self, edges: Edges, total: Total) -> Edges:
        layout = self._layout
        keep = layout.matches(total.strata, edges.codes)
        if isinstance(total, Moved):
            for strata, end in ((total.source, edges.source), (total.destination, edges.destination)):
                keep &= not strata or (end != NONE) & layout.matches(strata, layout.codes[end])
        return edges.only(keep)


def _distinct(columns: Sequence[np.ndarray]) -> np.ndarray:
    """One row for each combination of values."""
    return np.unique(np.column_stack(columns), axis=0, return_index=True)[1]
