"""A flow diagram: sketched from the model, drawn as shapes, and written to a file."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from compartmental._base.errors import InputError, ModelError, suggest
from compartmental._base.files import atomic_path
from compartmental._declare.strata import as_names
from compartmental._describe.drawing import draw
from compartmental._describe.shapes import Picture, as_svg
from compartmental._describe.sketching import sketch
from compartmental._run.compiler import Compiler


@dataclass(frozen=True, repr=False)
class Diagram:
    """A notebook shows it. Infectious compartments and infections are red. `svg` is its text."""

    svg: str
    _picture: Picture = field(compare=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """As SVG, PDF or PNG, by the end of the name."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".svg", ".pdf", ".png"):
            raise InputError(f"a diagram's name must end in .svg, .pdf or .png, unlike '{path}'.")
        with atomic_path(path) as temporary:
            if suffix == ".svg":
                temporary.write_text(self.svg, encoding="utf-8")
            else:
                from compartmental._describe.printing import write  # matplotlib is slow to import

                write(self._picture, temporary)

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return "Diagram(show it in a notebook, or save('model.svg'))"


def diagram(compiler: Compiler, by: str | Iterable[str], rates: bool) -> Diagram:
    if rates not in (True, False):
        raise InputError(f"`rates` is True or False, not {rates!r}. Rates are shown by the names of their parameters.")
    axes = compiler.graph.layout.axis
    shown = as_names(by) if by else ()
    if unknown := [axis for axis in shown if axis not in axes]:
        raise ModelError(f"no stratification '{unknown[0]}'. {suggest(unknown[0], axes)}")
    picture = draw(sketch(compiler, shown, rates))
    return Diagram(as_svg(picture), picture)
