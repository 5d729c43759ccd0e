"""A picture as plain shapes, and as SVG. Lengths are in pixels, and y runs down."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

Point = tuple[float, float]
Step = tuple[Point, ...]  # one point for a straight line, or three for a cubic curve
Trail = tuple[Step, ...]  # its first step is where it starts

LINE_WIDTH, CORNER, DASH = 1.3, 6, (4, 3)


class Rectangle(NamedTuple):
    left: float
    top: float
    width: float
    height: float
    fill: str
    outline: str


class Stroke(NamedTuple):
    """Trails that overlap are no darker for it."""

    trails: tuple[Trail, ...]
    colour: str
    width: float = LINE_WIDTH
    is_dashed: bool = False


class Head(NamedTuple):
    """Of an arrow. SVG's own markers need ids, which clash in a notebook."""

    corners: tuple[Point, ...]
    colour: str


class Text(NamedTuple):
    """The `anchor` ("start", "middle" or "end") of its baseline is at (x, y)."""

    text: str
    x: float
    y: float
    size: float
    colour: str
    anchor: str = "middle"
    is_italic: bool = False


Shape = Rectangle | Stroke | Head | Text


class Picture(NamedTuple):
    """The shapes lie between (0, 0) and (width, height), the last on top, with a white margin around them."""

    shapes: Sequence[Shape]
    width: float
    height: float
    margin: float = 14


def as_svg(picture: Picture) -> str:
    margin = picture.margin
    width, height = picture.width + 2 * margin, picture.height + 2 * margin
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height:.0f}" '
        f'viewBox="0 0 {width:.0f} {height:.0f}" font-family="Helvetica, Arial, sans-serif" role="img">\n'
        f'<rect width="100%" height="100%" fill="white"/>\n<g transform="translate({margin} {margin})">\n'
        + "\n".join(map(_element, picture.shapes))
        + "\n</g>\n</svg>\n"
    )


def _element(shape: Shape) -> str:
    match shape:
        case Rectangle(left, top, width, height, fill, outline):
            return (
                f'<rect x="{left:.1f}" y="{top:.1f}" width="{width:.1f}" height="{height:.1f}" rx="{CORNER}" '
                f'fill="{fill}" stroke="{outline}" stroke-width="{LINE_WIDTH}"/>'
            )
        case Stroke(trails, colour, width, is_dashed):
            dashes = f' stroke-dasharray="{DASH[0]} {DASH[1]}"' if is_dashed else ""
            path = " ".join(map(_path, trails))
            return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{dashes}/>'
        case Head(corners, colour):
            return f'<polygon points="{_points(corners)}" fill="{colour}"/>'
        case Text(text, x, y, size, colour, anchor, is_italic):
            style = ' font-style="italic"' if is_italic else ""
            return (
                f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size}" text-anchor="{anchor}" fill="{colour}"{style}>'
                f"{escape(text)}</text>"
            )


def _path(trail: Trail) -> str:
    start, *steps = trail
    commands = [("L" if len(step) == 1 else "C") + _points(step) for step in steps]
    return " ".join([f"M{_points(start)}", *commands])


def _points(points: Sequence[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
