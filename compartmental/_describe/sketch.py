"""What a diagram shows, before it has a layout."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

CROWD = 20  # a diagram of more arrows than this gets frames, colours and shorter rates


class Rate(NamedTuple):
    """Unlike rates can read alike, as two that vary by age do, so `identity` tells them apart."""

    text: str
    identity: Hashable = None


class Line(NamedTuple):
    """Of a label."""

    text: str
    is_rate: bool = False


@dataclass(eq=False)
class Box:
    """`kind` numbers its compartment. `arriving` and `leaving` label the flows that get only a short arrow."""

    name: str
    kind: int
    strata: dict[str, str]
    notes: list[str]
    infectious: bool
    arriving: list[Line] = field(default_factory=list)
    leaving: list[Line] = field(default_factory=list)


class Arrow(NamedTuple):
    """It leaves each of its `sources`. Where there are several, a frame goes round them."""

    sources: tuple[Box, ...]
    destination: Box
    lines: tuple[Line, ...]
    infects: bool


class Sketch(NamedTuple):
    boxes: list[Box]
    arrows: list[Arrow]
    captions: list[str]
