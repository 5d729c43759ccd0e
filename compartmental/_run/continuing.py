"""Starting a run where another ended."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._base.period import Period
from compartmental._compile.fingerprint import digest
from compartmental._compile.lower import System
from compartmental._run.outputs import Pasts


@dataclass(frozen=True, eq=False)
class Ending:
    """What a later run needs to carry on from this one."""

    system: System
    period: Period
    state: np.ndarray
    pasts: Pasts

    def state_for(self, system: System) -> np.ndarray:
        """Rules that both models have stay as they were."""
        rows, earlier_rows = _alike(self.system, system)
        state = np.zeros(system.size)
        state[rows] = self.state[earlier_rows]
        state[: system.graph.layout.size].clip(min=0, out=state[: system.graph.layout.size])  # for rounding errors
        return state


@dataclass(frozen=True, eq=False)
class Endings:
    """Those of a batch, with None for a draw that failed.

    Few batches are carried on, so they are not kept: the first call that needs them makes the runs again.
    """

    system: System
    period: Period
    count: int
    find: Callable[[], list[Ending | None]]

    @functools.cached_property
    def by_draw(self) -> list[Ending | None]:
        return self.find()


def pasts_of(ending: Ending | None) -> Pasts | None:
    return None if ending is None else ending.pasts


def check_alike(earlier: System, later: System) -> None:
    before, now = earlier.graph.layout, later.graph.layout
    if (before.labels, list(before.shapes.items())) != (now.labels, list(now.shapes.items())):
        raise ModelError("a run can continue only in a model with the same compartments, stages and strata, in order.")
    if earlier.calendar != later.calendar:
        raise ModelError("a run can continue only in a model with the same unit of time and origin.")


@functools.lru_cache(maxsize=8)
def _alike(earlier: System, later: System) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the later state that the earlier has too, and where."""
    known = {digest([node]): rows for node, rows in earlier.memory.rows.items()}
    people = np.arange(later.graph.layout.size)
    found = ((rows, known.get(digest([node]))) for node, rows in later.memory.rows.items())
    pairs = [(people, people), *((rows.ravel(), old.ravel()) for rows, old in found if old is not None)]
    rows, earlier_rows = map(np.concatenate, zip(*pairs, strict=True))
    return rows, earlier_rows
