"""Runs the manual's examples. `python -m docs.examples [PAGE ...]` also writes in what they print and draw.

A `text` block right after an example is what it prints, and a picture right after either is what it draws.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt

from compartmental import atomic_path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]

_EXAMPLE = re.compile(
    r"(?P<skipped><!-- not run[^>]* -->\n+)?^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)
_DOTS_PER_INCH = 90


class Ran(NamedTuple):
    example: re.Match[str]
    printed: str


def examples_of(page: Path) -> list[re.Match[str]]:
    return [
        example
        for example in _EXAMPLE.finditer(page.read_text(encoding="utf-8"))
        if not example["skipped"]
    ]


def run(page: Path) -> Iterator[Ran]:
    """Each example in turn, in a folder that holds only the manual's data."""
    names: dict[str, Any] = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS / "data", folder, dirs_exist_ok=True)
        for example in examples_of(page):
            # With these, a traceback gives the page's own line numbers.
            lines_before = "\n" * example.string.count("\n", 0, example.start("code"))
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(lines_before + example["code"], page, "exec"), names)
            yield Ran(example, re.sub(r" +\n", "\n", printed.getvalue()))
            plt.close("all")


def refresh(page: Path) -> None:
    text, outputs = page.read_text(encoding="utf-8"), []
    for example, printed in run(page):
        if example["picture"]:
            _save_picture(page.parent / example["picture"])
        if example["printed"] is not None:
            outputs.append((example.span("printed"), printed))
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    with atomic_path(page) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _save_picture(path: Path) -> None:
    """The file of that name that the example saved, or else its last figure."""
    with atomic_path(path) as temporary:
        if Path(path.name).exists():
            shutil.copyfile(path.name, temporary)
        else:
            plt.gcf().savefig(temporary, dpi=_DOTS_PER_INCH, metadata={"Software": None})


def main() -> None:
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if any(
            example["picture"] or example["printed"] is not None
            for example in examples_of(page)
        ):
            refresh(page)


if __name__ == "__main__":
    main()
