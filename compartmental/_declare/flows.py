"""Flows into, out of and between compartments."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from compartmental._base.calendar import InDays
from compartmental._base.checks import check_positive
from compartmental._base.errors import ModelError
from compartmental._declare.checks import as_amount, as_name, as_shares, blaming
from compartmental._declare.expressions import Constant, Expression, Value, walk
from compartmental._declare.schedules import Due, schedule
from compartmental._declare.strata import as_names
from compartmental._declare.totals import People
from compartmental._declare.units import Span, days

End: TypeAlias = str | Iterable[str] | People
Split: TypeAlias = Mapping[str, Mapping[Any, Value]] | None

_TAPER = InDays(0.02)


def as_selection(end: End) -> People:
    if isinstance(end, Expression) and not isinstance(end, People):
        raise ModelError(f"expected compartments, not the formula {end}. A formula belongs in the rate.")
    if not isinstance(end, People):
        return People(as_names(end))
    if end.args or end.kept:
        raise ModelError(f"{end} must only select compartments here, without `weighted` or `by`.")
    return end


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Flow:
    """What all flows have. Flows that share a name are adjusted and counted together.

    An end is a compartment's name or `compartment(name, **strata)`; a source may also be a list or a population.
    People keep their strata. Where the source has no stratum to keep, arrivals are shared out by `split`, such as
    `{"severity": {"mild": 0.9, "severe": 0.1}}`, or else by the stratification's own shares. A `split` also shares
    out those who do have a stratum.
    """

    name: str
    source: People | None
    destination: People | None
    rate: Expression
    split: Mapping[str, Mapping[str, Expression]]

    # Those of an event: when it happens, and whether its `rate` is a number of people, not a share.
    _schedule: Due | None = None
    _is_number: bool = False

    _needs_both_ends: ClassVar[bool] = False

    def __init__(
        self, name: str, source: End | None, destination: End | None, rate: Value, split: Split = None
    ) -> None:
        if type(self) is Flow:
            raise ModelError("Flow is the base of the kinds of flow. Use Transition, Infection or another of them.")
        with blaming(f"flow '{as_name(name, 'flow')}'"):
            if self._needs_both_ends and (source is None or destination is None):
                raise ModelError(
                    "it needs a source and a destination. People enter by Importation or Birth, and leave by Death."
                )
            if split is not None and not isinstance(split, Mapping):
                raise ModelError("a split is given as {stratification: {stratum: share}}.")
            arrival = None if destination is None else as_selection(destination)
            if arrival is not None and (len(arrival.names) != 1 or any(len(kept) != 1 for _, kept in arrival.strata)):
                raise ModelError(
                    f"the destination {arrival} must name one compartment and one stratum at most of each. To move "
                    "people between strata in several compartments, give the stratification a Transfer or an Event."
                )
            self.__dict__.update(
                name=name,
                source=None if source is None else as_selection(source),
                destination=arrival,
                rate=as_amount(rate, "the rate"),
                split={axis: as_shares(shares, f"the split by {axis}") for axis, shares in (split or {}).items()},
            )

    def __repr__(self) -> str:
        ends = " -> ".join("" if end is None else repr(end) for end in (self.source, self.destination)).strip()
        return f"{type(self).__name__}({self.name!r}, {ends}, rate={self.rate})"


class Transition(Flow):
    """People move at a `rate` per person and unit of time, or after a stay of `mean_days` on average.

    They leave a staged compartment from its last stage, and all its transitions together set the pace of the stages.
    With `any_stage`, the rate is instead a hazard that competes with the stay.
    """

    any_stage: bool
    _gives_stay: bool = False
    _needs_both_ends = True

    def __init__(
        self,
        name: str,
        source: End,
        destination: End,
        rate: Value = None,
        *,
        mean_days: Value = None,
        split: Split = None,
        any_stage: bool = False,
    ) -> None:
        with blaming(f"flow '{name}'"):
            if (rate is None) == (mean_days is None):
                raise ModelError("give either a rate or mean_days.")
            if mean_days is not None:
                stay = as_amount(mean_days, "mean_days")
                if isinstance(stay, Constant) and stay.value == 0:
                    raise ModelError("mean_days must be more than 0.")
                if any(isinstance(node, Span) for node in walk([stay])):
                    raise ModelError("mean_days is a plain number of days. For other units, write rate=1 / years(3).")
                rate = 1 / days(stay)
        super().__init__(name, source, destination, rate, split)
        self.__dict__.update(any_stage=any_stage, _gives_stay=mean_days is not None)


class Infection(Flow):
    """Each person in the source is infected at `rate` times the share of their contacts who are infectious.

    Args:
        density: Use the number of infectious people in place of their share.
        by: The compartments or population that infect, each by its `infectiousness`. Default: the source's population.
        per: The compartments or population in the denominator. Default: the source's population. Between
            populations it must be given: a mosquito's bite is `by="mosquitoes", per="humans"`. Those who name
            no population are `per=population()`.
    """

    density: bool
    by: People | None
    per: People | None
    _needs_both_ends = True

    def __init__(
        self,
        name: str,
        source: End,
        destination: End,
        rate: Value,
        *,
        density: bool = False,
        by: End | None = None,
        per: End | None = None,
        split: Split = None,
    ) -> None:
        super().__init__(name, source, destination, rate, split)
        with blaming(f"flow '{name}'"):
            if density and per is not None:
                raise ModelError("density-dependent infection has no denominator, so it takes no `per`.")
            infectors, denominator = (None if end is None else as_selection(end) for end in (by, per))
        self.__dict__.update(density=density, by=infectors, per=denominator)


class Importation(Flow):
    """`rate` people per unit of time arrive from outside: in all, or in each stratum that the rate goes by."""

    def __init__(self, name: str, destination: End, rate: Value, *, split: Split = None) -> None:
        super().__init__(name, None, destination, rate, split)


class Birth(Flow):
    """Births at a crude `rate` per member of the destination's population, or one for each death in `replacing`.

    With `replacing`, a rate is the share of those deaths that it replaces. A rate by stratum is that of the parents.
    Children enter the first stratum of one with ageing, and stay in their parents' stratum of those in `within`.
    """

    replacing: tuple[str, ...]
    within: tuple[str, ...]
    _gives_rate: bool = True

    def __init__(
        self,
        name: str,
        destination: End,
        rate: Value = None,
        *,
        replacing: str | Iterable[str] | None = None,
        within: str | Iterable[str] | None = None,
        split: Split = None,
    ) -> None:
        with blaming(f"flow '{name}'"):
            if rate is None and replacing is None:
                raise ModelError("give a crude rate, or name the death flows that it is `replacing`.")
            deaths, kept = (() if names is None else as_names(names) for names in (replacing, within))
        super().__init__(name, None, destination, 1.0 if rate is None else rate, split)
        self.__dict__.update(replacing=deaths, within=kept, _gives_rate=rate is not None)


class Death(Flow):
    """People leave the model at `rate`, from every stage of `source`. Without one: from `population()`."""

    def __init__(self, name: str, source: End | None = None, rate: Value = None) -> None:
        if rate is None:
            raise ModelError(f"flow '{name}': give a rate, as in Death('death', rate=1 / years(70)).")
        super().__init__(name, People(()) if source is None else source, None, rate)


class Absolute(Flow):
    """`rate` people per unit of time move (or leave, for a destination of None), for as long as there are any.

    They are drawn from the source's strata in proportion to size, or from each stratum that the rate goes by. When
    what is left would last less than `taper` units of time (by default, 0.02 days), or two steps of a fixed-step
    solver, the flow slows in proportion, so that it never overdraws.
    """

    taper: float

    def __init__(
        self,
        name: str,
        source: End,
        destination: End | None,
        rate: Value,
        *,
        split: Split = None,
        taper: float = _TAPER,
    ) -> None:
        super().__init__(name, as_selection(source), destination, rate, split)
        check_positive(f"flow '{name}': taper", taper)
        self.__dict__["taper"] = taper


class Event(Flow):
    """People move in an instant: a `share` of the source, or a `number` of people, and never more than there are.

    A number is drawn from the source's strata in proportion to size, or from each stratum that it goes by. An end of
    None is the world outside. In a stratification's `flows`, the ends are two of its strata.

    An output at the very time of an event shows the state before it, so it counts in the interval that starts then.
    Events at one time happen in the order declared.

    Args:
        at: A time or a date, or a list of them. They may depend on parameters.
        every, end: Each is repeated so often, for as long as that is before the end. With dates, whole months and
            years are those of the calendar.
    """

    def __init__(
        self,
        name: str,
        source: End | None,
        destination: End | None,
        *,
        share: Value = None,
        number: Value = None,
        at: Value,
        every: Value = None,
        end: Value = None,
        split: Split = None,
    ) -> None:
        with blaming(f"flow '{name}'"):
            if (share is None) == (number is None):
                raise ModelError("give either a share or a number of people.")
            if source is None and (destination is None or number is None):
                raise ModelError("people who come from outside need a destination and a `number`.")
            if at is None:
                raise ModelError("say when it happens, with `at`.")
            size = as_amount(number, "the number") if share is None else as_amount(share, "the share")
            if share is not None and isinstance(size, Constant) and size.value > 1:
                raise ModelError(f"a share is 1 at most, not {size}. Write 60% as 0.6, or give a `number` of people.")
            occasions = schedule(at, every, end)
        super().__init__(name, source, destination, size, split)
        self.__dict__.update(_schedule=occasions, _is_number=share is None)

    def __repr__(self) -> str:
        size = "number" if self._is_number else "share"
        return super().__repr__().replace(", rate=", f", {size}=", 1).removesuffix(")") + f", {self._schedule})"
