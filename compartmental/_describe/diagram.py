"""A flow diagram."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from compartmental._base.errors import InputError, ModelError, suggest
from compartmental._base.files import atomic_path
from compartmental._compile.expand import Edges, Graph
from compartmental._compile.layout import NONE, Layout
from compartmental._compile.undated import rates_of
from compartmental._declare.declaration import Declaration
from compartmental._declare.expressions import walk
from compartmental._declare.flows import Infection
from compartmental._declare.rules import Rule
from compartmental._declare.strata import STAGE, as_names
from compartmental._describe.drawing import Arrow, Box, draw
from compartmental._describe.values import is_number, kinds_of, plain, value_of
from compartmental._run.compiler import Compiler

_MOST_BOXES, _MOST_ARROWS = 60, 120


@dataclass(frozen=True, repr=False)
class Diagram:
    """A notebook shows it. Infectious compartments and infections are red. `svg` is its text."""

    svg: str

    def save(self, path: str | os.PathLike[str]) -> None:
        if Path(path).suffix.lower() != ".svg":
            raise InputError(f"a diagram is saved as SVG, so its name must end in .svg, unlike '{path}'.")
        with atomic_path(path) as temporary:
            temporary.write_text(self.svg, encoding="utf-8")

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return "Diagram(show it in a notebook, or save('model.svg'))"


def diagram(compiler: Compiler, by: str | Iterable[str]) -> Diagram:
    layout = compiler.graph.layout
    shown = as_names(by) if by else ()
    if unknown := [axis for axis in shown if axis not in layout.axis]:
        raise ModelError(f"no stratification '{unknown[0]}'. {suggest(unknown[0], layout.axis)}")
    keys = np.column_stack([layout.kinds, *(layout.codes[:, layout.axis[axis]] for axis in shown)])
    _, examples, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    _check_readable(len(examples), _MOST_BOXES, "boxes", shown)
    box_of = np.append(which.ravel(), NONE)
    boxes = [_box(layout, index, shown) for index in examples]

    arrows: dict[tuple[Box, Box], Arrow] = {}
    within: list[str] = []
    common = _from_almost_everywhere(compiler.graph)
    for edges in compiler.graph.all_edges:
        used, name = _used(layout, edges), edges.flow.name + " (event)" * (edges.flow._schedule is not None)
        if STAGE in shown:
            for back in range(1, edges.stages):
                earlier = edges.source - back
                for source, destination in np.unique(box_of[[earlier, earlier + 1]], axis=1).T:
                    arrows.setdefault((boxes[source], boxes[destination]), Arrow())
        for source, destination in np.unique(box_of[[edges.source[used], edges.destination[used]]], axis=1).T:
            if source == destination:
                _add(within, name)
            elif source == NONE:
                _add(boxes[destination].arriving, name)
            elif destination == NONE:
                _add(boxes[source].leaving, name)
            elif (edges.flow.name, boxes[destination].name) in common:
                _add(boxes[source].leaving, f"{name} \N{RIGHTWARDS ARROW} {boxes[destination].name}")
                _add(boxes[destination].arriving, name)
            else:
                arrow = arrows.setdefault((boxes[source], boxes[destination]), Arrow())
                arrow.infects |= isinstance(edges.flow, Infection)
                _add(arrow.lines, name + _infectors(layout, edges))
    _check_readable(len(arrows), _MOST_ARROWS, "arrows", shown)
    hidden = [f"{axis} ({len(labels)})" for axis, labels in layout.labels.items() if axis not in (*shown, STAGE)]
    captions = {"Also divided by": hidden, "Within boxes:": within, "Switched by rules:": _ruled(compiler.declaration)}
    captions["Starts at"] = ["equilibrium"] * compiler.declaration.starts_at_equilibrium
    return Diagram(draw(boxes, arrows, [f"{title} {', '.join(items)}." for title, items in captions.items() if items]))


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


def _from_almost_everywhere(graph: Graph) -> set[tuple[str, str]]:
    """Each flow and destination whose full arrows would hide all else."""
    layout = graph.layout
    inside = (edges for edges in graph.all_edges if NONE not in (edges.source[0], edges.destination[0]))
    routes = {(e.flow.name, layout.name_of(e.destination[0]), layout.name_of(e.source[0])) for e in inside}
    counts = Counter(route[:2] for route in routes)
    return {route for route, count in counts.items() if count >= max(5, 0.75 * len(layout.spans))}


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


def _add(names: list[str], name: str) -> None:
    if name not in names:
        names.append(name)
