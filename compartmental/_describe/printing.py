"""A picture as PNG or PDF, by matplotlib."""

import math
from pathlib import Path

import matplotlib.style
from matplotlib import font_manager, patches
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.path import Path as Curve
from matplotlib.text import Text as Lettering

from compartmental._base.errors import InputError
from compartmental._describe.shapes import CORNER, DASH, LINE_WIDTH, Head, Picture, Rectangle, Shape, Stroke, Text

_PIXELS_IN_AN_INCH, _POINTS_IN_A_PIXEL = 96, 0.75
_DOTS_IN_AN_INCH, _MOST_DOTS = 400, 40e6
_LIKE_THE_SVG, _BUNDLED = ("Arial", "Liberation Sans"), "DejaVu Sans"
_SHRINK_BUNDLED = 0.88  # its letters are wider than those that the layout allows for
_ALIGNMENT = {"start": "left", "middle": "center", "end": "right"}
# Journals ask for TrueType fonts, and a `$` in a name is no formula.
_SETTINGS = {"pdf.fonttype": 42, "text.parse_math": False, "path.snap": False}


def write(picture: Picture, path: Path) -> None:
    """In the format of the path's suffix, and whatever the user's own matplotlib style."""
    margin = picture.margin
    inches = [(side + 2 * margin) / _PIXELS_IN_AN_INCH for side in (picture.width, picture.height)]
    with matplotlib.style.context(["default", _SETTINGS]):
        fonts = _fonts_for("".join(shape.text for shape in picture.shapes if isinstance(shape, Text)))
        figure = Figure(figsize=(inches[0], inches[1]))
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set(xlim=(-margin, picture.width + margin), ylim=(picture.height + margin, -margin))
        axes.set_axis_off()
        for layer, shape in enumerate(picture.shapes):
            axes.add_artist(_artist(shape, fonts)).set_zorder(layer)
        figure.savefig(path, dpi=min(_DOTS_IN_AN_INCH, math.sqrt(_MOST_DOTS / math.prod(inches))))


def _artist(shape: Shape, fonts: list[str]) -> Artist:
    match shape:
        case Rectangle(left, top, width, height, fill, outline):
            rounded, thickness = f"round,pad=0,rounding_size={CORNER}", LINE_WIDTH * _POINTS_IN_A_PIXEL
            return patches.FancyBboxPatch((left, top), width, height, rounded, fc=fill, ec=outline, lw=thickness)
        case Stroke(_, colour, width, is_dashed):
            dashes = (0, tuple(length / width for length in DASH)) if is_dashed else "solid"
            return patches.PathPatch(_curve(shape), fill=False, ec=colour, lw=width * _POINTS_IN_A_PIXEL, ls=dashes)
        case Head(corners, colour):
            return patches.Polygon(corners, fc=colour, lw=0)
        case Text(text, x, y, size, colour, anchor, is_italic):
            points = size * _POINTS_IN_A_PIXEL * (_SHRINK_BUNDLED if fonts[0] == _BUNDLED else 1)
            style = "italic" if is_italic else "normal"
            return Lettering(x, y, text, color=colour, ha=_ALIGNMENT[anchor], family=fonts, size=points, style=style)


def _curve(stroke: Stroke) -> Curve:
    points, codes = [], []
    for start, *steps in stroke.trails:
        points += [*start]
        codes += [Curve.MOVETO]
        for step in steps:
            points += step
            codes += [Curve.LINETO if len(step) == 1 else Curve.CURVE4] * len(step)
    return Curve(points, codes)


def _fonts_for(text: str) -> list[str]:
    """The usual fonts, and then any that have a character which those lack."""
    installed = {font.name: font.fname for font in font_manager.fontManager.ttflist if font.style == "normal"}
    # That one has a placeholder for every character.
    others = sorted(name for name in installed if not name.startswith("Last Resort"))
    usual = [name for name in (*_LIKE_THE_SVG, _BUNDLED) if name in installed]
    lacking = {ord(character) for character in text if character.isprintable()}
    chosen: list[str] = []
    for name in (*usual, *others):
        if chosen and not lacking:
            break
        found = lacking & font_manager.get_font(installed[name]).get_charmap().keys()
        if found:
            chosen.append(name)
            lacking -= found
    if lacking:
        raise InputError(
            f"no font that matplotlib knows has the character '{chr(min(lacking))}'. Install one, or save as SVG."
        )
    return chosen
