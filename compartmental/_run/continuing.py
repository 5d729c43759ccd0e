"""Starting a run where another ended."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmental._base.errors import ModelError, ModelWarning, warn
from compartmental._base.period import Period
from compartmental._compile.fingerprint import digest
from compartmental._compile.system import System
from compartmental._declare import history
from compartmental._declare.expressions import Expression, History, walk
from compartmental._declare.rules import Remembered, Rule, Tally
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
        people, state = system.graph.layout.size, np.zeros(system.size)
        state[:people] = self.state[:people].clip(min=0)  # it may have ended a rounding error below 0
        for node, earlier in _counterparts(self.system, system).items():
            if isinstance(earlier, Remembered):
                state[system.memory.rows[node]] = self.state[self.system.memory.rows[earlier]]
            else:
                state[system.memory.rows[node]] = self.pasts.at_outputs.series[earlier].sum(axis=0)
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
    if not earlier.calendar.is_like(later.calendar):
        raise ModelError("a run can continue only in a model with the same unit of time and origin.")


def check_rules(earlier: System, later: System) -> None:
    """Say where a rule would have had a past, had it been in the earlier run."""
    found = _counterparts(earlier, later)
    new = [node for node in later.memory.rows if node not in found]
    if totals := [node for node in new if isinstance(node, Tally) and node.reviews is None]:
        raise ModelError(f"a rule reads {totals[0]}, so the earlier run must have had that rule, or saved that output.")
    new_rules = [node for node in new if isinstance(node, Rule)]
    if new_rules and not set(earlier.memory.rules) <= set(found.values()):
        warn(
            f"{new_rules[0]} was not in the earlier run, so it starts afresh, and is not taken for the one that was. "
            "To change a rule while it is in force, write its levels as parameters.",
            ModelWarning,
        )
    joining = [rule for rule in new_rules if rule.reviews is not None and rule.reviews.is_from_start]
    if joining and keeps_reviews(earlier, later):
        warn(
            f"{joining[0]} joins the reviews of the earlier run, so its first counts only from this run's start. Give "
            "it the time of its first review with `at`.",
            ModelWarning,
        )


def keeps_reviews(earlier: System, later: System) -> bool:
    """Whether reviews go on counting from the earlier start. Those of rules that are all new count from the later."""
    return any(node.reviews is not None and node.reviews.is_from_start for node in _counterparts(earlier, later))


@functools.lru_cache(maxsize=8)
def _counterparts(earlier: System, later: System) -> dict[Remembered, Expression]:
    """For what the later remembers: the same in the earlier, or else the running total among its outputs."""
    outputs = walk(earlier.outputs.values())
    totals = (node for node in outputs if isinstance(node, History) and node.method is history.cumulative)
    known: dict[str, Expression] = {digest([Tally(args=node.args)]): node for node in totals}
    known |= {digest([node]): node for node in earlier.memory.rows}
    return {node: known[key] for node in later.memory.rows if (key := digest([node])) in known}
