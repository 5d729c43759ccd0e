"""Where arrows meet boxes and frames. Each has a point of its own."""

from collections.abc import Iterable, Mapping, Sequence

from compartmental._describe.placing import Slot
from compartmental._describe.shapes import Point

_CLEAR_OF_CORNERS = 4


def ports_of(placed: Iterable[Slot], sizes: Mapping[Slot, Point], gap: float) -> dict[tuple[Slot, Slot], Point]:
    """Keyed by the box or frame, and the arrow's slot beside it. `sizes` has the width and height of each box."""
    ports: dict[tuple[Slot, Slot], Point] = {}
    for slot in placed:
        for side, beside in ((-1, slot.left), (1, slot.right)):
            ordered = sorted(beside, key=lambda each: each.y)
            if slot.members:
                found = _on_frame(slot, sizes, side, ordered, gap)
            else:
                found = _on_box(slot, sizes[slot], side, ordered, gap)
            ports |= {(slot, each): point for each, point in found.items()}
    return ports


def _on_box(box: Slot, size: Point, side: int, beside: Sequence[Slot], gap: float) -> dict[Slot, Point]:
    width, height = size
    gap = min(gap, height / (len(beside) + 1))
    # A level arrow stays level, where the others leave it room.
    level = [position for position, slot in enumerate(beside) if abs(slot.y - box.y) < 4]
    fits = level and max(level[0], len(beside) - 1 - level[0]) * gap < height / 2 - _CLEAR_OF_CORNERS
    middle = level[0] if fits else (len(beside) - 1) / 2
    return {slot: (box.x + side * width / 2, box.y + (position - middle) * gap) for position, slot in enumerate(beside)}


def _on_frame(
    frame: Slot, sizes: Mapping[Slot, Point], side: int, beside: Sequence[Slot], gap: float
) -> dict[Slot, Point]:
    """Arrows come in to a box. They leave together from the frame's middle, so that none seems to be one box's."""
    ports: dict[Slot, Point] = {}
    for box in frame.members:
        ports |= _on_box(box, sizes[box], side, [slot for slot in beside if frame.entries.get(slot) is box], gap)
    leaving = [slot for slot in beside if slot not in ports]
    gap = min(gap, (frame.above + frame.below) / (2 * len(beside) + 1))
    # Each arrow that comes in on this side may block two levels.
    count = len(leaving) + 2 * len(ports)
    levels = [frame.y + gap * (step - (count - 1) / 2) for step in range(count)]
    free = [level for level in levels if all(abs(level - taken) > 0.9 * gap for _, taken in ports.values())]
    nearest = sorted(free, key=lambda level: abs(level - frame.y))[: len(leaving)]
    edge = frame.x + side * frame.width / 2
    return ports | {slot: (edge, level) for slot, level in zip(leaving, sorted(nearest), strict=True)}
