"""The words on a diagram: the names of flows, their rates, and the boxes that those hold for."""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence

from compartmental._describe.sketch import Box, Line, Rate

_MANY, _MOST_OF = 5, 0.75  # so many boxes, and such a share of all, are named by those that they leave out
_WIDEST_LINE = 28


class Labeller:
    """A rate of more than `longest` characters gets a number, and is written out among the `notes`."""

    def __init__(self, boxes: Sequence[Box], longest: int) -> None:
        self._boxes, self._longest = boxes, longest
        self._marks: dict[Rate, str] = {}

    @property
    def notes(self) -> list[str]:
        return [f"{mark}: {rate.text}" for rate, mark in self._marks.items()]

    def label(self, name: str, rates: Mapping[Box, Rate], origin: str = "") -> list[Line]:
        """`rates` has the rate from each source, and is empty if rates are not shown."""
        heading = [Line(line) for line in textwrap.wrap(origin, _WIDEST_LINE)]
        cases = self._cases(rates)
        if len(cases) != 1:
            lines = [self._case(boxes, rate) for rate, boxes in cases.items()]
            return [Line(name), *heading, *(Line(line, is_rate=True) for line in lines)]
        (rate,) = cases
        if len(rate.text) > self._longest:
            return [Line(f"{name} {self._brief(rate)}"), *heading]
        return [Line(name), *heading, Line(rate.text, is_rate=True)]

    def sentence(self, name: str, preposition: str, rates: Mapping[Box, Rate]) -> str:
        """For a caption, where there is room for each rate in full."""
        return "; ".join(f"{name} {preposition} {boxes}: {rate.text}" for rate, boxes in self._cases(rates).items())

    def named(self, boxes: Sequence[Box]) -> str:
        if brief := self._by_exception(boxes, {}):
            return brief
        by_strata: dict[tuple, list[Box]] = defaultdict(list)
        for box in boxes:
            by_strata[tuple(box.strata.items())].append(box)
        return ", ".join(
            self._by_exception(group, dict(strata)) or ", ".join(map(_title, group))
            for strata, group in by_strata.items()
        )

    def _by_exception(self, boxes: Sequence[Box], strata: dict[str, str]) -> str | None:
        among = [box for box in self._boxes if strata.items() <= box.strata.items()]
        if len(boxes) < max(_MANY, _MOST_OF * len(among)):
            return None
        every = f"every box of {_strata(strata)}" if strata else "every box"
        left_out = [box.name if box.strata == strata else _title(box) for box in among if box not in boxes]
        return f"{every} but {', '.join(left_out)}" if left_out else every

    def _cases(self, rates: Mapping[Box, Rate]) -> dict[Rate, str]:
        """Each distinct rate, with the boxes that have it."""
        having: dict[Rate, list[Box]] = defaultdict(list)
        for box, rate in rates.items():
            having[rate].append(box)
        return {rate: self.named(boxes) for rate, boxes in having.items()}

    def _case(self, boxes: str, rate: Rate) -> str:
        if len(boxes) > self._longest:
            return self._brief(rate._replace(text=f"from {boxes}: {rate.text}"))
        return f"{boxes}: {self._brief(rate)}"

    def _brief(self, rate: Rate) -> str:
        if len(rate.text) <= self._longest:
            return rate.text
        return self._marks.setdefault(rate, f"#{len(self._marks) + 1}")


def _title(box: Box) -> str:
    return f"{box.name}[{_strata(box.strata)}]" if box.strata else box.name


def _strata(strata: Mapping[str, str]) -> str:
    return ", ".join(f"{axis}={label}" for axis, label in strata.items())
