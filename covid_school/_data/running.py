"""Whether numbers behave as running totals, whatever their heading says."""

import pandas as pd

_FEWEST_RISES = 5
_FEWEST_FALLS = 3
_FEWEST_ROWS = 10


def hardly_falls(values: pd.Series) -> bool:
    """They rise again and again, and lose little of it."""
    steps = values.dropna().diff()
    return (steps > 0).sum() >= _FEWEST_RISES and -steps[steps < 0].sum() <= 0.15 * values.dropna().iloc[-1]


def seldom_falls(values: pd.Series) -> bool:
    """A weaker sign, which also holds for a total that rarely moves, or that has one bad row."""
    steps = values.dropna().diff()
    return len(steps) >= _FEWEST_ROWS and (steps < 0).sum() < 0.1 * (steps > 0).sum()


def keeps_falling(values: pd.Series) -> bool:
    """They fall too often and too far for corrections to a total."""
    steps = values.dropna().diff()
    falls, rises = -steps[steps < 0], steps[steps > 0]
    are_often = len(falls) >= min(_FEWEST_FALLS, max(1, len(rises))) and len(falls) > 0.15 * len(rises)
    return are_often and falls.sum() > 0.25 * rises.sum()
