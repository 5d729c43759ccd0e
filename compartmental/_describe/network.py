"""The stratified model as a NetworkX graph."""

import networkx as nx
import numpy as np

from compartmental._base.errors import ModelError
from compartmental._compile.layout import NONE
from compartmental._describe.queries import numbered, rate_texts
from compartmental._describe.summary import kind_of
from compartmental._run.compiler import Compiler

OUTSIDE = "(outside)"


def network(compiler: Compiler) -> nx.MultiDiGraph:
    """Nodes have `index`, `name` and `strata`. Edges have `index` (also their key), `flow`, `kind` and `rate`."""
    layout, graph = compiler.graph.layout, nx.MultiDiGraph()
    nodes = [*map(layout.describe, range(layout.size)), OUTSIDE]
    if len(set(nodes)) < len(nodes):
        raise ModelError("two compartments would have the same label in the graph. Use names without brackets.")
    for index in range(layout.size):
        graph.add_node(nodes[index], index=index, name=layout.name_of(index), strata=layout.strata_of(index))
    if any(NONE in edges.source or NONE in edges.destination for edges in compiler.graph.all_edges):
        graph.add_node(OUTSIDE, index=NONE, name=OUTSIDE, strata={})
    for first, edges in numbered(compiler.graph):
        count = len(edges.source)
        rates = [rate for rate, _ in rate_texts(layout, edges, np.arange(count))]
        for back in range(edges.stages):
            kind = "stage" if back else kind_of(edges.flow)
            ends = zip(edges.source - back, edges.source - back + 1 if back else edges.destination, rates, strict=True)
            for index, (source, destination, rate) in enumerate(ends, first + back * count):
                graph.add_edge(
                    nodes[source], nodes[destination], index, index=index, flow=edges.flow.name, kind=kind, rate=rate
                )
    return graph
