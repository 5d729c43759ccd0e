"""Tables of the stratified compartments and flows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from compartmental._compile.check import check_filter
from compartmental._compile.expand import Edges, Factor, Graph
from compartmental._compile.layout import Layout
from compartmental._declare.expressions import Constant, Expression, Operation
from compartmental._declare.flows import End, as_selection
from compartmental._declare.operations import SYMBOLS
from compartmental._declare.strata import STAGE, as_filter, as_names
from compartmental._declare.totals import People
from compartmental._describe.summary import kind_of
from compartmental._describe.values import ONE, is_number, kinds_of, plain, value_of
from compartmental._run.compiler import Compiler


def compartment_table(compiler: Compiler, names: str | Iterable[str] | None, strata: Mapping[str, Any]) -> pd.DataFrame:
    layout, declaration = compiler.graph.layout, compiler.declaration
    chosen = _selected(layout, People(tuple(layout.spans) if names is None else as_names(names)))
    check_filter(declaration, as_filter(strata), True)
    chosen = chosen[layout.matches(as_filter(strata), layout.codes[chosen])]
    rows = []
    for index in chosen:
        compartment, own = declaration.compartments[layout.kinds[index]], layout.strata_of(index)
        stage, dividing = layout.codes[index, -1], [s for s in declaration.stratifications if s.name in own]
        people = compartment._by_stage[stage] if stage < len(compartment._by_stage) else 0 * ONE
        initial = [people, *(s.shares for s in dividing if s.name not in people.dims)]
        levels = [
            compartment.infectiousness[stage],
            *(s.infectiousness for s in dividing if s.infectiousness is not None),
        ]
        values = [[plain(layout, each, {STAGE: "1"} | own) for each in factors] for factors in (initial, levels)]
        rows.append([compartment.name, *map(own.get, _axes(layout)), *map(_number_or_text, values)])
    columns = ["compartment", *_axes(layout), "initial", "infectiousness"]
    return pd.DataFrame(rows, index=pd.Index(chosen, name="index"), columns=columns)


def flow_table(
    compiler: Compiler,
    names: str | Iterable[str] | None,
    source: End | None,
    destination: End | None,
    strata: Mapping[str, Any],
) -> pd.DataFrame:
    """The steps between stages are left out, since nobody enters or leaves a compartment by them."""
    graph, layout, wanted = compiler.graph, compiler.graph.layout, as_filter(strata)
    flows = compiler.declaration.flow_names if names is None else as_names(names)
    compiler.declaration.flows_named(flows)
    check_filter(compiler.declaration, wanted, True)
    sources, destinations = (
        None if end is None else _selected(layout, as_selection(end)) for end in (source, destination)
    )
    rows = {}
    for first, edges in numbered(graph):
        keep = layout.matches(wanted, edges.codes) & (edges.flow.name in flows)
        for ends, allowed in ((edges.source, sources), (edges.destination, destinations)):
            keep &= allowed is None or np.isin(ends, allowed)
        kept = np.flatnonzero(keep)
        for row, texts in zip(kept, rate_texts(layout, edges, kept), strict=True):
            named = [layout.describe(end[row]) for end in (edges.source, edges.destination)]
            rows[first + row] = [edges.flow.name, kind_of(edges.flow), *named, *texts]
    columns = ["flow", "kind", "source", "destination", "rate", "adjustments"]
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), dtype=int, name="index"), columns=columns)


def numbered(graph: Graph) -> Iterator[tuple[int, Edges]]:
    """Each flow's edges, with the position of the first in `Dynamics.flow_rates`. Events come after those."""
    first = 0
    for edges in graph.all_edges:
        yield first, edges
        first += edges.stages * len(edges.source)


def rate_texts(layout: Layout, edges: Edges, rows: np.ndarray) -> list[tuple[str, str]]:
    """For some of the edges: the rate, and each factor after the flow's own with where it came from."""
    stages = [Factor(edges.stages * ONE, "stages")] * (edges.stages > 1)
    factors = [*edges.factors, *stages]
    kinds = np.column_stack([kinds_of(layout, factor, edges.codes)[rows] for factor in factors])
    _, examples, which = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    texts = []
    for row in rows[examples]:
        applied = [
            (f.origin, value_of(layout, f, edges.codes, row)) for f in factors if f.applies is None or f.applies[row]
        ]
        adjustments = [
            f"{origin}: {value}"
            for origin, value in applied
            if origin != "rate" and not (origin == "route" and is_number(value, 1))
        ]
        texts.append((_rate_text([value for _, value in applied]), "; ".join(adjustments)))
    return [texts[kind] for kind in which.ravel()]


def _rate_text(factors: list[Expression]) -> str:
    shown = [each for each in factors if not is_number(each, 1)] or [ONE]
    loose = [isinstance(each, Operation) and each.name in SYMBOLS and each.name != "multiply" for each in shown]
    texts = map(repr, shown)
    return " * ".join(f"({text})" if wrap and len(shown) > 1 else text for text, wrap in zip(texts, loose, strict=True))


def _number_or_text(factors: list[Expression]) -> float | str:
    numbers = [float(each.value) for each in factors if isinstance(each, Constant)]
    return math.prod(numbers) if len(numbers) == len(factors) or 0 in numbers else _rate_text(factors)


def _selected(layout: Layout, people: People) -> np.ndarray:
    check_filter(layout.declaration, people.strata, True)
    return np.sort(layout.select(people))


def _axes(layout: Layout) -> list[str]:
    return [axis for axis, labels in layout.labels.items() if axis != STAGE or len(labels) > 1]
