"""Colours and dashes by which any number of lines can be told apart."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import TABLEAU_COLORS, to_rgb

# Past this many, nobody can match a line to its name, so the colour shows a line's place in the order.
MOST_NAMED = 48

_SECOND_TEN = (
    *("black", "blue", "magenta", "darkgreen", "goldenrod"),
    *("maroon", "deepskyblue", "limegreen", "salmon", "teal"),
)
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = ("none", "o", "s", "^", "x", "d")
_LUMINANCE = np.array([0.299, 0.587, 0.114])
_PALEST = 0.7  # paler lines fade into the paper
_SENSITIVITY = np.array([3.0, 4.0, 2.0])  # of the eye, roughly, to red, green and blue


def line_styles(count: int) -> list[dict[str, Any]]:
    """Keywords for each line. A few lines take the colours of the user's own matplotlib style."""
    if count <= len(matplotlib.rcParams["axes.prop_cycle"]):
        return [{} for _ in range(count)]
    if count > MOST_NAMED:
        return [{"color": colour, "linewidth": 0.8} for colour in _ramp(count)]
    # Each set of ten has its own dashes.
    dashes = itertools.cycle(np.repeat(range(len(_DASHES)), 10))
    return [{"color": colour, "linestyle": _DASHES[next(dashes)]} for colour in _distinct(count)]


def pattern(position: int) -> dict[str, Any]:
    """Keywords that tell apart lines of one colour: dashes, and then markers too."""
    marker, dashes = divmod(position, len(_DASHES))
    return {"linestyle": _DASHES[dashes], "marker": _MARKERS[marker % len(_MARKERS)], "markevery": 0.1, "markersize": 4}


def _ramp(count: int) -> list[tuple[float, ...]]:
    shades = matplotlib.colormaps["turbo"](np.linspace(0, 1, count))
    return list(map(tuple, shades))


def _distinct(count: int) -> list[tuple[float, ...]]:
    """The usual ten, ten more, and then each time the colour that is furthest from all before it."""
    chosen: list[tuple[float, ...]] = [to_rgb(colour) for colour in (*TABLEAU_COLORS, *_SECOND_TEN)]
    candidates = np.array(list(itertools.product(np.linspace(0, 0.95, 9), repeat=3)))
    candidates = candidates[candidates @ _LUMINANCE < _PALEST]
    while len(chosen) < count:
        distances = (candidates[:, None] - np.array(chosen)) ** 2 @ _SENSITIVITY
        chosen.append(tuple(candidates[distances.min(axis=1).argmax()]))
    return chosen[:count]
