"""The rate of an arrow, which stands for all the stratified edges from one box to another."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from compartmental._compile.expand import Edges, Graph
from compartmental._compile.layout import NONE
from compartmental._declare.flows import Absolute, Birth, Flow, Infection
from compartmental._declare.strata import STAGE
from compartmental._declare.stratification import Strains
from compartmental._describe.products import Product, Sum, Symbol, added, common_factor, product_of, written
from compartmental._describe.sketch import Rate
from compartmental._describe.values import kinds_of, value_of

_MOST_LABELS = 3
_WEIGHTED = "weighted by infectiousness"
_FORCE = "\N{GREEK SMALL LETTER LAMDA}"


class Part(NamedTuple):
    """Some of a flow's edges."""

    edges: Edges
    rows: np.ndarray


class BoxRates:
    """`explanations` gathers what a reader must be told about the texts that have been given out."""

    def __init__(self, graph: Graph, shown: Sequence[str], taken_names: Sequence[str]) -> None:
        self._graph, self._layout, self._shown = graph, graph.layout, shown
        self._unit = graph.layout.declaration.calendar.unit
        self._force = f"{_FORCE}'" if _FORCE in taken_names else _FORCE
        self._known: dict[Edges, tuple[list[Product], np.ndarray]] = {}
        self.explanations = {f"Rates are per person and {self._unit}, unless they say otherwise.": None}

    def rate(self, parts: Sequence[Part], members: np.ndarray) -> Rate:
        """`members` are the compartments in the source's box. There are none for those who come from outside."""
        alike: dict[object, list[Part]] = defaultdict(list)
        for part in parts:
            flow = part.edges.flow
            # Each event has its own times, and each number its own pool, so those cannot be added to others.
            stands_alone = flow._schedule is not None or isinstance(flow, Absolute)
            alike[flow if stands_alone else None, part.edges.stages].append(part)
        texts, identity = [], []
        for group in alike.values():
            sums = self._by_source(group)
            texts.append(self._text(group[0].edges, sums, members))
            identity.append(tuple(dict.fromkeys(sums.values())))
        return Rate("; also ".join(texts), tuple(identity))

    def _text(self, example: Edges, sums: Mapping[int, Sum], members: np.ndarray) -> str:
        flow, stages = example.flow, example.stages
        if not sums:
            return "0"
        if NONE in sums:
            return self._in_people(written(sums[NONE]), flow)
        if stages > 1:
            # Such edges leave the last stage, and set the pace of the others.
            members = np.unique(members + stages - 1 - self._layout.codes[members, -1])

        sources = np.array(list(sums))
        text = self._value(sums)
        if isinstance(flow, Absolute) or flow._is_number:
            text = self._drawn_from_pool(text, flow, sources)
        elif flow._schedule is not None:
            text = f"share {text} {flow._schedule}"
        elif stages > 1 and STAGE not in self._shown:
            text = f"{text} per stage"
        return text + self._condition(sources, members)

    def _by_source(self, parts: Sequence[Part]) -> dict[int, Sum]:
        """A person's rate is the sum over the edges that they can take, as where arrivals are split."""
        terms: dict[int, list[Product]] = defaultdict(list)
        for edges, rows in parts:
            products, which = self._products(edges)
            for source, kind in zip(edges.source[rows].tolist(), which[rows].tolist(), strict=True):
                terms[source].append(products[kind])
        sums = {source: added(products) for source, products in terms.items()}
        return {source: total for source, total in sums.items() if total}

    def _products(self, edges: Edges) -> tuple[list[Product], np.ndarray]:
        """The distinct rates of the edges, and which each has."""
        if edges not in self._known:
            layout = self._layout
            columns = [kinds_of(layout, factor, edges.codes) for factor in edges.factors]
            columns += [edges.codes[:, layout.axis[axis]] for axis in self._strains(edges)]
            _, examples, which = np.unique(np.column_stack(columns), axis=0, return_index=True, return_inverse=True)
            self._known[edges] = [self._product(edges, row) for row in examples], which.ravel()
        return self._known[edges]

    def _product(self, edges: Edges, row: int) -> Product:
        values = (value_of(self._layout, factor, edges.codes, row) for factor in edges.factors)
        number, symbols = product_of(self._layout, values)
        if isinstance(edges.flow, Infection):
            symbols += (self._force_of(edges.flow, edges, row),)
        return Product(number * edges.stages, symbols)

    def _strains(self, edges: Edges) -> list[str]:
        """The stratifications in which each stratum has a force of infection of its own."""
        if not isinstance(edges.flow, Infection):
            return []
        layout = self._layout
        strains = (each.name for each in layout.declaration.stratifications if isinstance(each, Strains))
        return [axis for axis in strains if layout.has(layout.name_of(edges.destination[0]), axis)]

    def _force_of(self, flow: Infection, edges: Edges, row: int) -> Symbol:
        strata = self._layout.strata_of(edges.destination[row])
        details = [strata[axis] for axis in self._strains(edges)]
        details += [f"{word} {people}" for word, people in (("by", flow.by), ("per", flow.per)) if people is not None]
        if flow.density:
            details.append("density")
            self._explain(f"{self._force}(density) is contacts times the number infectious, {_WEIGHTED}.")
        elif flow.by is None and flow.per is None:
            self._explain(f"{self._force} is contacts times the infectious share of those met, {_WEIGHTED}.")
        else:
            self._explain(f"{self._force}(by a, per b) is contacts times a / b, with a {_WEIGHTED}.")
        text = f"{self._force}({', '.join(details)})" if details else self._force
        return Symbol(text, "force of infection")

    def _value(self, sums: Mapping[int, Sum]) -> str:
        """The one rate that all have; or else what their rates have in common, and what the rest goes by."""
        distinct = {frozenset(each): each for each in sums.values()}
        if len(distinct) == 1:
            return written(*distinct.values())
        varies = f"varies by {', '.join(self._varying(sums)) or 'stratum'}"
        common = common_factor(distinct.values())
        if not common.symbols:
            return f"({varies})"
        return written((Product(1.0, (*common.symbols, Symbol(f"({varies})", None))),))

    def _varying(self, sums: Mapping[int, Sum]) -> Iterator[str]:
        """The axes along which the rate changes. Among ragged strata they cannot be told, so there are none."""
        codes = self._layout.codes[list(sums)]
        if not _is_grid(codes):
            return
        rates = list(map(frozenset, sums.values()))
        for axis, column in self._layout.axis.items():
            rest = list(map(tuple, np.delete(codes, column, axis=1).tolist()))
            if len(set(zip(rest, rates, strict=True))) > len(set(rest)):
                yield axis

    def _condition(self, sources: np.ndarray, members: np.ndarray) -> str:
        """Who in the box has the flow, unless that is everybody."""
        if len(sources) == len(members):
            return ""
        having, everybody = self._layout.codes[sources], self._layout.codes[members]
        if not _is_grid(having):
            return " for some strata"
        conditions = []
        for axis, column in self._layout.axis.items():
            own = np.unique(having[:, column])
            rest = np.setdiff1d(everybody[:, column], own)
            if len(rest):
                conditions.append(self._selection(axis, own, rest))
        return f" for {', '.join(conditions)}"

    def _selection(self, axis: str, own: np.ndarray, rest: np.ndarray) -> str:
        sign, codes = ("=", own) if len(own) <= len(rest) else ("\N{NOT EQUAL TO}", rest)
        if len(codes) > _MOST_LABELS:
            return f"some of {axis}"
        return axis + sign + "|".join(self._layout.labels[axis][code] for code in codes)

    def _in_people(self, number: str, flow: Flow) -> str:
        if isinstance(flow, Birth) and flow.replacing:
            self._explain(f"rate(...) is the number of people per {self._unit} in those flows.")
        when = f"per {self._unit}" if flow._schedule is None else flow._schedule
        return f"{number} people {when}"

    def _drawn_from_pool(self, number: str, flow: Flow, sources: np.ndarray) -> str:
        """A number is drawn from all the flow's sources, or from those in each stratum that it goes by."""
        layout = self._layout
        axes = [axis for axis in layout.axis if axis in flow.rate.dims and layout.has(layout.name_of(sources[0]), axis)]
        drawn_on = np.unique(np.concatenate([each.source for each in self._graph.all_edges if each.flow is flow]))
        shape = layout.shape_over(tuple(axes))
        own_pools, all_pools = (layout.positions(shape, layout.codes[each].clip(min=0)) for each in (sources, drawn_on))
        text = self._in_people(number, flow)
        if np.isin(all_pools, own_pools).sum() > len(sources):
            text = f"a part of {text}"
        if len(np.unique(own_pools)) > 1:
            text += f" from each {' and '.join(axis for axis in axes if axis not in self._shown)}"
        return text

    def _explain(self, sentence: str) -> None:
        self.explanations[sentence] = None


def _is_grid(codes: np.ndarray) -> bool:
    """Whether the rows hold every combination of the labels that occur."""
    return len(codes) == math.prod(len(np.unique(column)) for column in codes.T)
