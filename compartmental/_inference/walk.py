"""A random walk in time, for change that the model does not explain."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.scipy.stats import norm

from compartmental._base.calendar import Calendar
from compartmental._base.checks import check_positive
from compartmental._base.errors import ModelError
from compartmental._declare.expressions import Parameter, Value


@dataclass(frozen=True)
class StepPrior:
    """The prior of a walk's steps, as a function of the parameter that holds their standard deviation."""

    name: str
    sd: str
    limit: float | None
    knots: tuple[Any, ...] = ()

    def has_ended(self, calendar: Calendar, time: float) -> bool:
        """Whether that lies well past its last knot."""
        try:
            before_last, last = map(calendar.time_of, self.knots[-2:])
        except ModelError:  # they are expressions
            return False
        return time > last + (last - before_last) / 2

    def __call__(self, **values: Any) -> Any:
        from numpyro import distributions  # it takes seconds to import, and only calibration needs it

        if self.limit is None:
            return distributions.Normal(0.0, values[self.sd])
        return distributions.TruncatedNormal(0.0, values[self.sd], low=-self.limit, high=self.limit)

    def log_term(self, steps: jax.Array, values: Mapping[str, Any]) -> jax.Array:
        """It ignores the limit, so that it is finite for any steps."""
        return norm.logpdf(steps, 0.0, values[self.sd]).sum()


class RandomWalk:
    """A walk that is 0 at the first of `knots` (times or dates) and takes a normal step to each of the others.

    `levels` is the expression for its value at each knot, so `smooth_step(walk.knots, np.exp(walk.levels))` is a
    positive factor. Its parameters are `{name}_steps` and `{name}_sd`.
    """

    def __init__(self, name: str, knots: Value) -> None:
        if np.ndim(knots) != 1 or len(knots) < 2:
            raise ModelError(f"random walk '{name}': knots must be a list of at least two times or dates.")
        self.name, self.knots = name, knots
        steps = len(knots) - 1
        running_sum: Value = np.tri(steps + 1, steps, -1)
        self.levels: Value = running_sum @ Parameter(f"{name}_steps", shape=steps)

    def priors(self, *, sd: Any, limit: float | None = None) -> dict[str, Any]:
        """Entries for `priors`. `sd` is a fixed value or a prior, and `limit` bounds the size of each step."""
        for what, value in (("sd", sd), ("limit", limit)):
            if isinstance(value, numbers.Real):
                check_positive(f"random walk '{self.name}': {what}", value)
        steps = StepPrior(self.name, f"{self.name}_sd", limit, tuple(self.knots))
        return {f"{self.name}_sd": sd, f"{self.name}_steps": steps}
