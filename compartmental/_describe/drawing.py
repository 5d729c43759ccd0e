"""From boxes and arrows to shapes.

`placing` always works from left to right. A long diagram is turned to run down the page, by swapping x and y. So here
"along" is the way that it runs, and "across" the other.
"""

import itertools
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from compartmental._describe.placing import Link, Slot, frame_of, place
from compartmental._describe.ports import ports_of
from compartmental._describe.shapes import Head, Picture, Point, Rectangle, Shape, Step, Stroke, Text, Trail
from compartmental._describe.sketch import CROWD, Arrow, Box, Line, Sketch

_NAME_SIZE, _NOTE_SIZE, _LINE, _INDENT = 15, 11, 13, 12
_STUB, _HEAD, _GAP_AT_CROSSINGS, _BETWEEN_PORTS = 20, 7, 5.5, 9
_INK, _FAINT = "#263238", "#546e7a"
_PLAIN, _INFECTIOUS = ("#e8f0f7", "#4a7194"), ("#fde6df", "#c2452d")
_OF_HUBS = ("#1565c0", "#2e8b3d", "#8e3bb0", "#b07800", "#111111", "#00929f")  # none is red, which is for infection
_HUB = 3  # so many arrows to one box
_WIDEST = 1500  # past this, a diagram may run down the page
_PAGE_WIDTH, _PAGE_HEIGHT = 17, 24
_NARROWEST_CAPTION, _TALLEST_CAPTION, _CAPTION_BESIDE = 320, 200, 480


def draw(sketch: Sketch) -> Picture:
    picture = _Layout(sketch, runs_down=False).picture()
    if picture.width > _WIDEST:
        picture = max(picture, _Layout(sketch, runs_down=True).picture(), key=_scale_on_a_page)
    if not sketch.captions:
        return picture
    below = _captioned(picture, sketch.captions, (0, picture.height + _LINE), max(picture.width, _NARROWEST_CAPTION))
    if below.height - picture.height < _TALLEST_CAPTION:
        return below
    beside = _captioned(picture, sketch.captions, (picture.width + 2 * _LINE, 0), _CAPTION_BESIDE)
    return max(below, beside, key=_scale_on_a_page)


def _scale_on_a_page(picture: Picture) -> float:
    return min(_PAGE_WIDTH / picture.width, _PAGE_HEIGHT / picture.height)


def _captioned(picture: Picture, captions: Sequence[str], corner: Point, width: float) -> Picture:
    left, top = corner
    texts: list[Text] = []
    for caption in captions:
        for row, line in enumerate(_wrapped(caption, width - _INDENT)):
            x = left + _INDENT if row else left
            texts.append(Text(line, x, top + _LINE * (len(texts) + 1), _NOTE_SIZE, _FAINT, "start"))
    return Picture([*picture.shapes, *texts], left + width, max(picture.height, texts[-1].y))


def _wrapped(caption: str, width: float) -> list[str]:
    letter = _width([caption]) / len(caption)
    return textwrap.wrap(caption, int(width / letter), break_on_hyphens=False)


class _Layout:
    def __init__(self, sketch: Sketch, runs_down: bool) -> None:
        self._arrows, self._runs_down = sketch.arrows, runs_down
        self._sizes = {box: self._size_of(box) for box in sketch.boxes}
        self._slots = {box: self._slot_of(box) for box in sketch.boxes}
        groups = dict.fromkeys(arrow.sources for arrow in sketch.arrows if len(arrow.sources) > 1)
        self._frames = {group: frame_of([self._slots[box] for box in group]) for group in groups}

        # What is placed for each box: its frame, or else itself.
        placed = self._slots | {box: frame for group, frame in self._frames.items() for box in group}
        links = [
            Link(
                placed[arrow.sources[0]],
                self._label_slot(arrow.lines),
                placed[arrow.destination],
                self._slots[arrow.destination],
                style=arrow.infects,
                text=arrow.lines,
            )
            for arrow in sketch.arrows
        ]
        kinds: dict[Slot, int] = {}
        for box in sketch.boxes:
            kinds.setdefault(placed[box], box.kind)
        self._routes = place(kinds, links)
        self._ports = ports_of(kinds, {self._slots[box]: size for box, size in self._sizes.items()}, _BETWEEN_PORTS)

        everything = [*kinds, *itertools.chain(*self._routes)]
        length = max(slot.x + slot.width / 2 for slot in everything)
        self._size = self._turned(length, max(slot.y + slot.below for slot in everything))

    def picture(self) -> Picture:
        colours = _colours(self._arrows)
        bundles: dict[tuple[Box, str], list[list[Slot]]] = defaultdict(list)
        labels: list[Shape] = []
        for arrow, route, colour in zip(self._arrows, self._routes, colours, strict=True):
            bundles[arrow.destination, colour].append(route)
            label = max(route[1:-1], key=lambda slot: slot.above)
            labels += self._beside(arrow.lines, label.x, label.y, -1, colour)
        frames = map(self._frame, self._frames.values())
        arrows = [shape for (_, colour), routes in bundles.items() for shape in self._bundle(routes, colour)]
        boxes = [shape for box in self._slots for shape in self._box(box)]
        return Picture([*frames, *arrows, *dict.fromkeys(labels), *boxes], *self._size)

    def _turned(self, first: float, second: float) -> Point:
        """Between (along, across) and the page's (x, y), either way."""
        return (second, first) if self._runs_down else (first, second)

    def _size_of(self, box: Box) -> Point:
        width = max(_width([box.name], _NAME_SIZE), _width(box.notes), 32) + 18
        along, across = self._turned(width, 36 + _LINE * len(box.notes))
        exits = sum(arrow.sources == (box,) for arrow in self._arrows)
        return along, max(across, _BETWEEN_PORTS * (exits + 1))

    def _extent(self, lines: Sequence[Line]) -> Point:
        return self._turned(_width([line.text for line in lines]), _LINE * len(lines))

    def _label_slot(self, lines: Sequence[Line]) -> Slot:
        along, across = self._extent(lines)
        return Slot(along, above=across + 2)

    def _slot_of(self, box: Box) -> Slot:
        along, across = self._sizes[box]
        room = []
        for lines in (box.arriving, box.leaving):
            text_along, text_across = self._extent(lines)
            along = max(along, text_along)
            room.append(across / 2 + (_STUB + 3 + text_across if lines else 0))
        return Slot(along, above=room[0], below=room[1])

    def _bundle(self, routes: Sequence[list[Slot]], colour: str) -> Iterator[Shape]:
        """Arrows to one box. Their white edging breaks the lines that they cross, so a crossing is never a join."""
        trails = tuple(map(self._trail, routes))
        yield Stroke(trails, "white", _GAP_AT_CROSSINGS)
        yield Stroke(trails, colour)
        heads = (self._head(self._ports[route[-1], route[-2]], (_way(route), 0), colour) for route in routes)
        yield from dict.fromkeys(heads)

    def _trail(self, route: list[Slot]) -> Trail:
        """Straight through each column, and curved between them."""
        way = _way(route)
        start, end = self._ports[route[0], route[1]], self._ports[route[-1], route[-2]]
        levels = [start[1], *(slot.y for slot in route[1:-1]), end[1]]
        steps: list[Step] = [(start,)]
        for (slot, level), (following, next_level) in itertools.pairwise(zip(route, levels, strict=True)):
            out = slot.x + way * slot.column_width / 2
            into = following.x - way * following.column_width / 2
            if following is route[-1]:
                into -= way * _HEAD
            bend = (out + into) / 2
            steps += [((out, level),), ((bend, level), (bend, next_level), (into, next_level))]
        steps.append(((end[0] - way * (_HEAD - 1), end[1]),))
        return self._on_page(steps)

    def _on_page(self, steps: Sequence[Step]) -> Trail:
        return tuple(tuple(self._turned(*point) for point in step) for step in steps)

    def _head(self, tip: Point, direction: Point, colour: str) -> Head:
        (x, y), (right, down) = self._turned(*tip), self._turned(*direction)
        back_x, back_y = x - _HEAD * right, y - _HEAD * down
        wings = [(back_x + side * down, back_y + side * right) for side in (-_HEAD / 2, _HEAD / 2)]
        return Head(((x, y), *wings), colour)

    def _frame(self, frame: Slot) -> Stroke:
        first, last = frame.x - frame.width / 2, frame.x + frame.width / 2
        top, bottom = frame.y - frame.above, frame.y + frame.below
        corners = [(first, top), (last, top), (last, bottom), (first, bottom), (first, top)]
        return Stroke((self._on_page([(corner,) for corner in corners]),), _FAINT, 1.0, is_dashed=True)

    def _box(self, box: Box) -> Iterator[Shape]:
        slot = self._slots[box]
        (x, y), (width, height) = self._turned(slot.x, slot.y), self._turned(*self._sizes[box])
        yield Rectangle(x - width / 2, y - height / 2, width, height, *(_INFECTIOUS if box.infectious else _PLAIN))
        baseline = y + 5 - _LINE * len(box.notes) / 2
        yield Text(box.name, x, baseline, _NAME_SIZE, _INK)
        for row, note in enumerate(box.notes, start=1):
            yield Text(note, x, baseline + _LINE * row + 1, _NOTE_SIZE, _FAINT)

        half = self._sizes[box][1] / 2
        if box.arriving:
            yield from self._stub(slot.x, slot.y - half - _STUB)
            yield from self._beside(box.arriving, slot.x, slot.y - half - _STUB, -1, _FAINT)
        if box.leaving:
            yield from self._stub(slot.x, slot.y + half)
            yield from self._beside(box.leaving, slot.x, slot.y + half + _STUB, 1, _FAINT)

    def _stub(self, along: float, start: float) -> Iterator[Shape]:
        tip = start + _STUB
        yield Stroke((self._on_page([((along, start),), ((along, tip - _HEAD + 1),)]),), _FAINT)
        yield self._head((along, tip), (0, 1), _FAINT)

    def _beside(self, lines: Sequence[Line], along: float, across: float, side: int, colour: str) -> Iterator[Text]:
        """Text next to a point: before it for a `side` of -1, and after it for 1."""
        height = _LINE * len(lines)
        if self._runs_down:
            x, baseline, anchor = across + 4 * side, along - height / 2 + 10, "start" if side > 0 else "end"
        else:
            x, baseline, anchor = along, across + (_LINE - 1 if side > 0 else 8 - height), "middle"
        for row, line in enumerate(lines):
            yield Text(line.text, x, baseline + _LINE * row, _NOTE_SIZE, colour, anchor, line.is_rate)


def _way(route: list[Slot]) -> int:
    return 1 if route[-1].x > route[0].x else -1


def _colours(arrows: Sequence[Arrow]) -> list[str]:
    """In a crowd, the arrows to each of the busiest boxes have a colour of their own."""
    arrivals = Counter(arrow.destination for arrow in arrows if not arrow.infects)
    hubs = [box for box, count in arrivals.most_common() if count >= _HUB and len(arrows) > CROWD]
    of_hub = dict(zip(hubs, _OF_HUBS, strict=False))
    return [_INFECTIOUS[1] if arrow.infects else of_hub.get(arrow.destination, _FAINT) for arrow in arrows]


def _width(lines: Sequence[str], size: float = _NOTE_SIZE) -> float:
    """An estimate, since the viewer chooses the font."""
    return size * max((sum(map(_ems, line)) for line in lines), default=0.0)


def _ems(character: str) -> float:
    if not character.isascii():
        return 1.0
    return 0.75 if character.isupper() else 0.56
