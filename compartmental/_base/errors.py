"""The errors and warnings that users meet, and the wording that they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable

_MOST_NAMES_SHOWN = 25


class InputError(ValueError):
    """Something that the user supplied is wrong. The message names the cause."""


class ModelError(InputError):
    """A declaration, a parameter or a request does not fit the model."""


class SolveError(RuntimeError):
    """A run failed numerically."""


class NegativeRateError(ModelError):
    """A rate, a share or an initial number was given a value that is negative or undefined."""


class NegativeStateError(SolveError):
    """A compartment, or a rate that depends on the state, turned negative during a run."""


class ModelWarning(UserWarning):
    """A declaration or a request can be read in two ways. The message says which was taken, and how to choose."""


class AccuracyWarning(RuntimeWarning):
    """A result or a gradient is less accurate than it looks."""


class StepWarning(AccuracyWarning):
    """A fit's fixed step is too long where its chains start. It comes before most of the work."""


class FailedRunsWarning(RuntimeWarning):
    """Some runs of a batch failed, and are NaN."""


class FitWarning(RuntimeWarning):
    """There is reason to doubt a fit, a filter's estimate, or what follows from one."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the framework the cause was found."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("compartmental."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def suggest(name: object, known: Iterable[object], owner: str = "The model") -> str:
    """The end of a message about an unknown name: the nearest valid one, then what `owner` has."""
    names = [str(each) for each in known]
    if not names:
        return f"{owner} has none."
    by_lower_case = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    guess = f"Did you mean '{by_lower_case[nearest[0]]}'? " if nearest else ""
    hidden = len(names) - _MOST_NAMES_SHOWN
    more = f" and {hidden} more" if hidden > 0 else ""
    return f"{guess}{owner} has {', '.join(names[:_MOST_NAMES_SHOWN])}{more}."
