"""The ways to run a model in whole people."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from compartmental._base.calendar import InDays
from compartmental._base.checks import check_positive
from compartmental._base.errors import ModelError
from compartmental._declare.checks import as_amount, as_name, blaming
from compartmental._declare.expressions import Expression, Stage, Value

Noise: TypeAlias = tuple[tuple[str, Expression], ...]  # flows, each with its sd

_LOOK_AHEAD = InDays(0.25)
# Where in a stretch the rates are looked at: just inside its ends, so that a jump on one is not seen.
LOOKS = (1e-9, 0.5, 1 - 1e-9)
# The bound on the total rate, as a multiple of the largest value seen there.
MARGIN = 1.25
# How closely the moment at which a rule switches is found, as a share of `look_ahead`.
SHORTEST_LOOK = 1e-7


@dataclass(frozen=True, kw_only=True)
class Gillespie:
    """Exact: one event at a time, so the cost grows with the number of people who move.

    Args:
        look_ahead: Rates that change with time are bounded from their values at the start, middle and end of a
            stretch this long, which also ends at each jump. By default it is 0.25 days, or less if a rate has quick
            peaks.
        max_events: A run that needs more steps than this raises an error.
    """

    look_ahead: float = _LOOK_AHEAD
    max_events: int = 10_000_000

    def __post_init__(self) -> None:
        check_positive("Gillespie: look_ahead", self.look_ahead)
        check_positive("Gillespie: max_events", self.max_events)


@dataclass(frozen=True)
class TauLeap:
    """Binomial leaps of at most `step` units of time. The cost does not grow with the population.

    Each person leaves with probability step x the sum of their rates, or 1 if that is more. So nothing is overdrawn,
    and mean stays and R0 are kept. The error in timing is of first order, as in Euler's method.
    """

    step: float

    def __post_init__(self) -> None:
        check_positive("TauLeap: step", self.step)


@dataclass(frozen=True, init=False)
class EulerMultinomial:
    """Leaps of at most `step` units of time, in which each person leaves with probability 1 - exp(-rate x step).

    It is the model in discrete time that pomp uses. A mean stay is about half a step longer than 1 / rate.

    Args:
        noise: `{flow: sd}` multiplies that flow's rates by gamma white noise: in each step, by a factor with mean 1 and
            variance sd² / step. Each stratum of the source has its own. An sd may use parameters, time and strata.
    """

    step: float
    noise: Noise

    def __init__(self, step: float, *, noise: Mapping[str, Value] | None = None) -> None:
        check_positive("EulerMultinomial: step", step)
        with blaming("EulerMultinomial"):
            if not isinstance(noise, Mapping | None):
                raise ModelError("give the noise by flow, as in noise={'infection': 0.1}.")
            sds = [(as_name(flow, "flow"), as_amount(sd, "sd", Stage.TIME)) for flow, sd in (noise or {}).items()]
        self.__dict__.update(step=step, noise=tuple(sds))

    def __repr__(self) -> str:
        return f"EulerMultinomial(step={self.step}{f', noise={dict(self.noise)}' if self.noise else ''})"


Stochastic: TypeAlias = Gillespie | TauLeap | EulerMultinomial


def noise_of(solver: object) -> Noise:
    return solver.noise if isinstance(solver, EulerMultinomial) else ()


def look_ahead_of(solver: Gillespie, day: float, longest_step: float) -> tuple[float, list[str]]:
    """In model time, and any doubt about it. `longest_step` follows the quickest change in a rate."""
    if isinstance(solver.look_ahead, InDays):
        return min(solver.look_ahead * day, longest_step / 2), []
    doubt = f"a rate has peaks that {solver} can miss. Leave look_ahead out, to have it chosen."
    return float(solver.look_ahead), [doubt] * (solver.look_ahead > longest_step)
