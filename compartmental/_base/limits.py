"""Sizes past which a model or a run is refused at once, before memory runs out."""

from collections.abc import Sized

from compartmental._base.errors import ModelError

MOST_COMPARTMENTS = 1_000_000
MOST_FLOWS = 5_000_000
MOST_INTERVENTIONS = 2_000  # on one flow, or on contacts
MOST_MIXING_TERMS = 30_000_000
MOST_MOVING_JUMPS = 2_000  # time functions in one formula, whose times depend on parameters
MOST_STAGES = 10_000
MOST_STEPS = 5_000_000
MOST_VALUES = 250_000_000  # in one table: 2 GB
MOST_PASSING_VALUES = 10 * MOST_VALUES  # worked out on the way to a table, and not kept


def check_size(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise ModelError(f"{size:,.0f} {what} is past the limit of {limit:,}. {remedy}")


def check_strata_count(strata: object) -> None:
    """Before the labels are listed, since a `range` of any length costs nothing to pass."""
    if isinstance(strata, Sized):
        check_size(len(strata), MOST_COMPARTMENTS, "strata", "Use fewer, wider ones.")
