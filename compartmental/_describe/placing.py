"""Where the boxes and arrows of a diagram go: columns from left to right, after Sugiyama's method.

Boxes take the even columns. An arrow has a slot in each column that it passes, and its label lies in one of them, so
that nothing can overlap. Past their labels, arrows to one box run together. A frame of boxes is placed as one box.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_BETWEEN_ROWS, _BETWEEN_COLUMNS, _BETWEEN_PARTS = 12.0, 22.0, 30.0
_FOR_A_CROSSING, _MOST_TO_BEND = 7.0, 50.0
_SWEEPS = 12
_PADDING = 8.0  # around and between the boxes of a frame


@dataclass(eq=False)
class Slot:
    """The room that a box, a label or a passing arrow needs about the point (x, y)."""

    width: float = 0.0
    above: float = 0.0
    below: float = 0.0
    x: float = 0.0
    y: float = 0.0
    column_width: float = 0.0
    # The slots that it is joined to in the columns on either side, and how much each join matters.
    left: dict["Slot", float] = field(default_factory=dict, repr=False)
    right: dict["Slot", float] = field(default_factory=dict, repr=False)
    # For a frame: the boxes in it, and the one that the arrow in each neighbouring slot ends at.
    members: list["Slot"] = field(default_factory=list, repr=False)
    entries: dict["Slot", "Slot"] = field(default_factory=dict, repr=False)


class Link(NamedTuple):
    """An arrow. Only those of one `style` may run together, and those of one `text` may share a label.

    It ends at the box `entry`, which is the `destination` itself unless that is a frame.
    """

    source: Slot
    label: Slot
    destination: Slot
    entry: Slot
    style: Hashable
    text: Hashable


def frame_of(members: Sequence[Slot]) -> Slot:
    height = _PADDING + sum(member.above + member.below + _PADDING for member in members)
    width = max(member.width for member in members) + 2 * _PADDING
    return Slot(width, height / 2, height / 2, members=list(members))


def place(kinds: Mapping[Slot, int], links: Sequence[Link]) -> list[list[Slot]]:
    """Set every position, given each box's compartment. Return the slots along each arrow, in its direction."""
    boxes, forward = list(kinds), _without_cycles(kinds, links)
    column = _columns_of(forward)
    shared: dict[object, Slot] = defaultdict(Slot)
    routes = [_route(link, links, column, shared) for link in links]
    top = 0.0
    for part in sorted(nx.weakly_connected_components(forward), key=lambda part: min(map(boxes.index, part))):
        passing = dict.fromkeys(slot for route in routes if route[0] in part for slot in route[1:-1])
        slots = [*(box for box in boxes if box in part), *passing]
        columns = [[s for s in slots if column[s] == each] for each in range(max(column[s] for s in slots) + 1)]
        columns = _untangled(columns)
        _stack_members(columns)
        _set_heights(columns)
        shift = top - min(slot.y - slot.above for slot in slots)
        for slot in slots:
            slot.y += shift
        top = max(slot.y + slot.below for slot in slots) + _BETWEEN_PARTS
    _set_widths(column)
    for frame in boxes:
        for member in frame.members:
            member.x, member.y = frame.x, frame.y + member.y
    return routes


def _route(link: Link, links: Sequence[Link], column: dict[Slot, int], shared: dict[object, Slot]) -> list[Slot]:
    step = 1 if column[link.destination] > column[link.source] else -1
    passed = range(column[link.source] + step, column[link.destination], step)
    alone = sum(other.entry is link.entry and column[other.source] > passed[-1] for other in links) == 1
    labelled = passed[len(passed) // 4 * 2 if step < 0 and alone else 0]
    label = shared.setdefault((link.entry, link.style, link.text, labelled), link.label)
    between = [label if each == labelled else shared[link.entry, link.style, each] for each in passed]
    column.update(zip(between, passed, strict=True))
    route = [link.source, *between, link.destination]
    link.destination.entries[between[-1]] = link.entry
    for first, second in itertools.pairwise(route[::step]):
        # Long arrows keep straight, and bend at their ends.
        weight = 4.0 if first in between and second in between else 1.0 if step > 0 and len(passed) == 1 else 0.2
        first.right[second] = second.left[first] = weight
    return route


def _without_cycles(kinds: Mapping[Slot, int], links: Sequence[Link]) -> nx.DiGraph:
    """Arrows that run with the order of declaration go first. One that would close a cycle is turned round.

    Cycles are sought among compartments first, so that all the strata of one keep the same place in the order.
    """
    graph, order, boxes = nx.DiGraph(), nx.DiGraph(), list(kinds)
    graph.add_nodes_from(kinds)
    order.add_nodes_from(kinds.values())
    for link in sorted(links, key=lambda link: boxes.index(link.source) > boxes.index(link.destination)):
        source, destination = link.source, link.destination
        if kinds[source] == kinds[destination]:
            back = nx.has_path(graph, destination, source)
        else:
            back = nx.has_path(order, kinds[destination], kinds[source])
        if back:
            source, destination = destination, source
        graph.add_edge(source, destination)
        if kinds[source] != kinds[destination]:
            order.add_edge(kinds[source], kinds[destination])
    return graph


def _columns_of(graph: nx.DiGraph) -> dict[Slot, int]:
    column = {box: 2 * depth for depth, boxes in enumerate(nx.topological_generations(graph)) for box in boxes}
    for box in reversed(list(nx.topological_sort(graph))):
        if graph.out_degree(box) > graph.in_degree(box):
            column[box] = min(column[later] for later in graph.successors(box)) - 2
    return column


def _untangled(columns: list[list[Slot]]) -> list[list[Slot]]:
    """The order with the fewest crossings that sorting by the neighbours' mean row, and swaps, can find."""
    row = {slot: position for slots in columns for position, slot in enumerate(slots)}

    def crossings(upper: Slot, lower: Slot) -> float:
        sides = ((upper.left, lower.left), (upper.right, lower.right))
        return sum(row[a] > row[b] for first, second in sides for a in first for b in second)

    best, fewest = columns, np.inf
    for sweep in range(_SWEEPS):
        for slots in columns[:: -1 if sweep % 2 else 1]:
            near = {slot: [row[each] for each in (slot.right if sweep % 2 else slot.left)] for slot in slots}
            slots.sort(key=lambda slot: sum(near[slot]) / len(near[slot]) if near[slot] else row[slot])
            row.update({slot: position for position, slot in enumerate(slots)})
        for slots in columns * 3:
            for position in range(len(slots) - 1):
                upper, lower = slots[position : position + 2]
                if crossings(lower, upper) < crossings(upper, lower):
                    slots[position : position + 2] = lower, upper
                    row[lower], row[upper] = position, position + 1
        count = sum(crossings(*pair) for slots in columns for pair in itertools.combinations(slots, 2))
        if count < fewest:
            best, fewest = [list(slots) for slots in columns], count
    return best


def _stack_members(columns: list[list[Slot]]) -> None:
    """In the order of the arrows that come to them. Until a frame is placed, heights count from its middle."""
    row = {slot: position for slots in columns for position, slot in enumerate(slots)}
    for frame in row:
        rows = {box: [row[slot] for slot, entry in frame.entries.items() if entry is box] for box in frame.members}
        top = -frame.above + _PADDING
        for box in sorted(frame.members, key=lambda box: sum(rows[box]) / max(len(rows[box]), 1)):
            box.y = top + box.above
            top = box.y + box.below + _PADDING


def _offset(slot: Slot, other: Slot) -> float:
    """How far `other` lies below `slot` if their join is level. It is 0 unless the join ends at a box in a frame."""
    if slot.members and other in slot.entries:
        return slot.entries[other].y
    if other.members and slot in other.entries:
        return -other.entries[slot].y
    return 0.0


def _set_heights(columns: list[list[Slot]]) -> None:
    """A linear programme: the least weighted climb of all joins that keeps the order and spacing of each column."""
    number = {slot: position for position, slot in enumerate(itertools.chain(*columns))}
    joins = [(slot, other) for slot in number for other in slot.right]
    stacked = [pair for slots in columns for pair in itertools.pairwise(slots)]
    if not joins:
        return
    each, climbs = sparse.eye_array(len(number), format="csr"), sparse.eye_array(len(joins))

    def differences(pairs: list[tuple[Slot, Slot]]) -> sparse.sparray:
        first, second = np.array([[number[a], number[b]] for a, b in pairs], dtype=int).reshape(-1, 2).T
        return each[first] - each[second]

    bounded = sparse.block_array(
        [[differences(joins), -climbs], [-differences(joins), -climbs], [differences(stacked), None]]
    )
    offsets = np.array([_offset(*join) for join in joins])
    spacings = [upper.below + _BETWEEN_ROWS + lower.above for upper, lower in stacked]
    bounds = np.concatenate([-offsets, offsets, np.negative(spacings)])
    costs = [0.0] * len(number) + [slot.right[other] for slot, other in joins]
    for slot, y in zip(number, linprog(costs, bounded, bounds).x, strict=False):
        slot.y = float(y)


def _set_widths(column: dict[Slot, int]) -> None:
    left = 0.0
    for each in range(max(column.values()) + 1):
        slots = [slot for slot in column if column[slot] == each]
        width = max(slot.width for slot in slots)
        for slot in slots:
            slot.x, slot.column_width = left + width / 2, width
        left += width + _BETWEEN_COLUMNS + _room_to_bend(slots)


def _room_to_bend(slots: list[Slot]) -> float:
    """Arrows that climb far need room to do it in, and so do those that cross, or they would graze each other."""
    joins = [(slot, other) for slot in slots for other in slot.right]
    climb = max((abs(other.y - slot.y - _offset(slot, other)) for slot, other in joins), default=0.0)
    crossings = sum((a.y - c.y) * (b.y - d.y) < 0 for (a, b), (c, d) in itertools.combinations(joins, 2))
    return min(climb / 5, _MOST_TO_BEND) + min(_FOR_A_CROSSING * crossings, _MOST_TO_BEND)
