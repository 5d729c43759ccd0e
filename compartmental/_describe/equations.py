"""A model's differential equations as LaTeX, with an index for each stratification."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartmental._compile.contacts import axes_of_contacts
from compartmental._compile.expand import Edges
from compartmental._compile.layout import NONE
from compartmental._declare.expressions import Expression
from compartmental._declare.flows import Infection
from compartmental._declare.interventions import Intervention
from compartmental._declare.mixing import Layer
from compartmental._declare.strata import STAGE, PerStratum
from compartmental._declare.stratification import Strains, Stratification
from compartmental._declare.totals import People
from compartmental._describe import latex
from compartmental._describe.indices import Indices
from compartmental._describe.terms import Terms
from compartmental._describe.values import element, is_number, plain
from compartmental._run.compiler import Compiler

_WIDTH, _LARGEST_MATRIX = 75, 6

_People = tuple[Mapping[str, str], Mapping[str, str]]  # the indices of the person at risk, and of the one who is met


@dataclass(frozen=True, repr=False)
class Equations:
    """A notebook shows them. `latex` is an `aligned` block, for any display that has amsmath.

    Square brackets are 1 where their condition holds and 0 elsewhere. A share of an empty group is 0.
    """

    latex: str

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"

    def __repr__(self) -> str:
        return self.latex


def equations(compiler: Compiler) -> Equations:
    writer = _Writer(compiler)
    rows = [_wrapped(writer.derivative(name)) for name in compiler.graph.layout.spans]
    jumps = [_wrapped(row) for row in writer.events()]
    notes = [*map(_wrapped, writer.terms.definitions), *writer.indices.legend()]
    if STAGE in writer.indices.letters:
        notes.append(r"&\quad \text{Stage 0 is empty, and each compartment has its own number of stages.}")
    if compiler.declaration.starts_at_equilibrium:
        notes.append(r"&\quad \text{Each run starts at the stable steady state of its starting rates.}")
    blocks = (" \\\\[3pt]\n".join(block) for block in (rows, jumps, notes) if block)
    return Equations("\\begin{aligned}\n" + " \\\\[2ex]\n".join(blocks) + "\n\\end{aligned}")


def _wrapped(pieces: list[str]) -> str:
    def width(text: str) -> int:
        return len(re.sub(r"\\(mathrm|left|right|operatorname|frac|,)|[{}_^ ]|(?<=\\)[a-z]+", "", text))

    lines = pieces[:1]
    for piece in pieces[1:]:
        if width(lines[-1] + piece) > _WIDTH and not lines[-1].endswith("="):
            lines.append(r"&\quad {}")
        lines[-1] += f" {piece}"
    return " \\\\\n".join(lines)


class _Writer:
    def __init__(self, compiler: Compiler) -> None:
        self._graph, self._layout, self._declaration = compiler.graph, compiler.graph.layout, compiler.declaration
        self.indices = Indices(self._layout, [*self._layout.spans, *compiler.parameters])
        self.terms = Terms(self._graph, self.indices, self._force)

    def derivative(self, name: str) -> list[str]:
        return [rf"\frac{{d{self._symbol(name)}}}{{dt}} &=", *(self._change(name, self._graph.edges) or ["0"])]

    def events(self) -> list[list[str]]:
        """For each: when it happens, and then how it changes each compartment."""
        rows = []
        for flow in dict.fromkeys(edges.flow for edges in self._graph.events):
            when = self.terms.text(flow._schedule)[0]  # type: ignore[arg-type]
            rows.append([rf"{latex.word(flow.name)} &: \text{{just after }} t = {when}"])
            changes = {
                name: self._change(name, [e for e in self._graph.events if e.flow is flow])
                for name in self._layout.spans
            }
            rows += [[rf"\Delta {self._symbol(name)} &=", *terms] for name, terms in changes.items() if terms]
        return rows

    def _own_indices(self, name: str) -> dict[str, str]:
        return {axis: self.indices.letters[axis] for axis in self._layout.strata_of(self._layout.spans[name][0])}

    def _symbol(self, name: str) -> str:
        return latex.symbol(name, self._own_indices(name).values())

    def _change(self, name: str, along: Sequence[Edges]) -> list[str]:
        layout, own = self._layout, self._own_indices(name)

        def is_here(ends: np.ndarray) -> bool:
            return ends[0] != NONE and layout.name_of(ends[0]) == name

        terms = [f"+ {self.terms.moved(e, own, 'destination')}" for e in along if is_here(e.destination)]
        for edges in (edges for edges in along if is_here(edges.source)):
            staged = edges.stages > 1
            terms.append(
                f"+ {self.terms.advancing(edges, own)}" if staged else f"- {self.terms.moved(edges, own, 'source')}"
            )
        return [terms[0].removeprefix("+ "), *terms[1:]] if terms else []

    def _force(self, edges: Edges, infection: Infection, read: Mapping[str, str]) -> str:
        layout, declaration, letters = self._layout, self._declaration, self.indices.letters
        source, destination = layout.name_of(edges.source[0]), layout.name_of(edges.destination[0])
        by = declaration.population_of(People((source,))) if infection.by is None else infection.by
        infectors = self._infectors(by)
        mixed = [
            each
            for each in declaration.stratifications
            if each.mixing
            and layout.has(source, each.name)
            and any(each.name in layout.strata_of(m[0]) for m, _ in infectors)
        ]
        strains = [
            s.name for s in declaration.stratifications if isinstance(s, Strains) and layout.has(destination, s.name)
        ]
        groups = [each.name for each in mixed]
        met = {axis: letters[axis] + "'" * (axis in groups) for axis in groups + strains}

        def total(letter: str, parts: list[tuple[np.ndarray, list[Expression]]], axes: list[str]) -> str:
            own = {axis: letters[axis] for axis in axes}
            sums = [self.terms.people(members, own, weights) for members, weights in parts]
            return self.terms.summed(letter, sums, list(own.values()), [met[axis] for axis in axes])[0]

        share = total("W", infectors, groups + strains)
        if not infection.density:
            per = declaration.population_of(by) if infection.per is None else infection.per
            share = latex.fraction(share, total("N", [(each, []) for each in self.terms.members(per)], groups))
        if not met:
            return share
        contacts = [self._contacts(each, groups) for each in mixed]
        places = {axis for each in mixed for axis in axes_of_contacts(declaration, each)}
        own = [*met, *sorted(places - set(met))]
        force = " ".join([*(rf"\sum_{{{met[axis]}}}" for axis in groups), latex.product([*contacts, share])])
        return self.terms.summed(r"\lambda", [force], [letters[axis] for axis in own], [read[axis] for axis in own])[0]

    def _infectors(self, by: People) -> list[tuple[np.ndarray, list[Expression]]]:
        """The members of each infectious compartment, and the factors of their infectiousness."""
        layout, found = self._layout, []
        for members in self.terms.members(by):
            compartment = self._declaration.compartments[layout.kinds[members[0]]]
            levels = compartment.infectiousness
            members = members[
                [not is_number(plain(layout, levels[stage], {}), 0) for stage in layout.codes[members, -1]]
            ]
            stages = layout.labels[STAGE][: len(levels)]
            by_stage = levels[0] if STAGE in levels[0].dims else PerStratum(STAGE, stages, args=levels)
            dividing = (each for each in self._declaration.stratifications if layout.has(compartment.name, each.name))
            weights = [by_stage, *(each.infectiousness for each in dividing if each.infectiousness is not None)]
            found += [(members, weights)] if len(members) else []
        return found

    def _contacts(self, stratification: Stratification, groups: list[str]) -> str:
        """`groups` are the axes on which the person who is met has an index."""
        letters, places = self.indices.letters, axes_of_contacts(self._declaration, stratification)
        axes = [stratification.name, *sorted(places - {stratification.name})]
        people = {axis: letters[axis] for axis in axes}, {axis: letters[axis] + "'" * (axis in groups) for axis in axes}
        layers = stratification.mixing.layers if stratification.mixing else ()
        parts = [latex.product(self._layer(stratification, layer, people)) for layer in layers]
        indices = list(dict.fromkeys(person[axis] for axis in axes for person in people))
        return parts[0] if len(parts) == 1 else self.terms.summed("C", parts, indices, indices)[0]

    def _cut(self, intervention: Intervention, people: _People) -> str:
        def is_inside(person: Mapping[str, str]) -> str:
            chosen = ((axis, map(self._layout.labels[axis].index, labels)) for axis, labels in intervention.strata)
            return r" \land ".join(self.indices.among(person[axis], axis, codes) for axis, codes in chosen)

        if intervention.factor.dims:
            left = latex.call("min", [self.terms.by_strata(intervention.factor, person) for person in people])
        else:
            left = rf"\left({self.terms.text(intervention.factor)[0]}\right)"
        either = r" \lor ".join(map(is_inside, people))
        return rf"{{{left}}}^{{\left[{either}\right]}}" if intervention.strata else left

    def _layer(self, stratification: Stratification, layer: Layer, people: _People) -> list[str]:
        pair = [person[stratification.name] for person in people]
        factors = [self.terms.by_strata(weight, people[0]) for weight in layer.weights]
        factors += [self._cut(each, people) for each in self._declaration.cuts_in(stratification, layer)]
        if layer.matrix is None:
            return [*factors, rf"\left[{pair[0]} = {pair[1]}\right]"]
        matrix, size = layer.matrix.ordered(stratification.strata), len(stratification.strata)

        def lines(name: str) -> list[str]:
            if size > _LARGEST_MATRIX:
                return [rf"{name} &: \text{{the {size} by {size} matrix of }} {latex.word(layer.name or 'contacts')}"]
            cells = [self.terms.text(element(matrix, position))[0] for position in range(size * size)]
            rows = r" \\ ".join(" & ".join(cells[first : first + size]) for first in range(0, len(cells), size))
            return [rf"{name} &= \begin{{pmatrix}} {rows} \end{{pmatrix}}"]

        return [*factors, latex.indexed(self.terms.define("M", (stratification, layer.matrix), lines), pair)]
