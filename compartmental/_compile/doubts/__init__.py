"""Declarations that can be read in two ways, with different answers.

Each check yields messages that name an owner, the reading that is taken, and how to state a meaning. None changes a
number. A check needs evidence from the model itself, so that an ordinary model hears nothing.
"""

from collections.abc import Mapping

import numpy as np

from compartmental._base.errors import ModelWarning, warn
from compartmental._compile.doubts import flows, mixing, order, shares
from compartmental._compile.doubts.evidence import Evidence
from compartmental._compile.system import System
from compartmental._compile.undated import cycles_in, first_undated, rates_of
from compartmental._declare.expressions import Parameter

_CHECKS = (*flows.CHECKS, *shares.CHECKS, *order.CHECKS, *mixing.CHECKS)


class Doubts:
    """Gives each warning once for a model, however often it is run."""

    def __init__(self) -> None:
        self._has_read = self._has_warned_of_origin = False
        self._starts: set[np.datetime64] = set()

    def warn_of(self, system: System, parameters: Mapping[str, Parameter]) -> None:
        model = Evidence(system, parameters)
        if model.declaration.is_translated:
            return
        if not self._has_read:
            for message in dict.fromkeys(message for check in _CHECKS for message in check(model)):
                warn(message, ModelWarning)
            self._has_read = True
        # A system without outputs is not run, and `r0` speaks for itself.
        if system.requested and model.declaration.calendar.origin is None and system.calendar.origin is not None:
            self._warn_of_origin(model, system.calendar.origin)

    def _warn_of_origin(self, model: Evidence, start: np.datetime64) -> None:
        """Days may well count from the start. But a season has its own dates, and two starts cannot both be meant."""
        self._starts.add(start)
        rates = rates_of(model.declaration)
        if len(self._starts) == 1:
            is_new_year = start == start.astype("datetime64[Y]")
            rates = iter(()) if is_new_year else cycles_in(rates)
        if not self._has_warned_of_origin and (owner := first_undated(rates)):
            warn(
                f"{owner} counts time in numbers, and the model has no origin, so its timing moves with the start: "
                f"time 0 is now {np.datetime_as_string(start, 'D')}. Give the model an `origin`, or write dates.",
                ModelWarning,
            )
            self._has_warned_of_origin = True
