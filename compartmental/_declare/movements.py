"""Flows between the strata of one stratification. People keep their compartment and stage."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._declare.checks import as_amount, blaming, check_known
from compartmental._declare.expressions import Constant, Expression, Value, as_expression
from compartmental._declare.flows import End, Event, Flow
from compartmental._declare.matrices import Matrix
from compartmental._declare.schedules import schedule
from compartmental._declare.strata import as_label, by_label, in_order_of_age
from compartmental._declare.units import years

Routes = tuple[np.ndarray, np.ndarray, Expression]  # from, to, and a factor for each

_YEAR = years(1)


class Movement(Flow):
    """`source` holds the compartments that move; None means all that the stratification divides."""

    def __init__(self, name: str, rate: Value, compartments: End | None) -> None:
        super().__init__(name, compartments, None, rate)

    def _routes(self, strata: Sequence[str]) -> Routes:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, rate={self.rate})"


def _between(pairs: Mapping[tuple[str, str], Value], strata: Sequence[str]) -> Routes:
    position = {label: index for index, label in enumerate(strata)}
    check_known("stratum", (label for pair in pairs for label in pair), strata, "The stratification")
    if loops := [source for source, destination in pairs if source == destination]:
        raise ModelError(f"it leads from '{loops[0]}' to itself.")
    ends = np.array([[position[label] for label in pair] for pair in pairs], dtype=int).reshape(-1, 2)
    return ends[:, 0], ends[:, 1], as_expression(list(pairs.values()))


class Transfer(Movement):
    """People move from one stratum to another at a `rate` per person, as when they are vaccinated."""

    route: tuple[str, str]

    def __init__(
        self, name: str, source: str, destination: str, rate: Value, *, compartments: End | None = None
    ) -> None:
        super().__init__(name, rate, compartments)
        self.__dict__["route"] = (as_label(source), as_label(destination))

    def _routes(self, strata: Sequence[str]) -> Routes:
        return _between({self.route: 1.0}, strata)


class Travel(Movement):
    """People move along many routes, each at its own rate per person, times `rate`.

    `routes` is `{(from, to): rate}`, or a matrix with a row for each origin, whose diagonal is ignored.
    """

    routes: Mapping[tuple[str, str], Value] | Matrix

    def __init__(self, name: str, routes: Any, rate: Value = 1.0, *, compartments: End | None = None) -> None:
        super().__init__(name, rate, compartments)
        with blaming(f"flow '{name}'"):
            if not isinstance(routes, Mapping):
                self.__dict__["routes"] = Matrix.of(routes, any_diagonal=True)
                return
            if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in routes):
                raise ModelError("routes are given as {(from, to): rate}.")
            rates = {(as_label(a), as_label(b)): as_amount(value, f"{a} to {b}") for (a, b), value in routes.items()}
            self.__dict__["routes"] = {
                pair: value.value if isinstance(value, Constant) else value for pair, value in rates.items()
            }

    def _routes(self, strata: Sequence[str]) -> Routes:
        if not isinstance(self.routes, Matrix):
            return _between(self.routes, strata)
        rates = self.routes.ordered(strata)
        used = rates.value != 0 if isinstance(rates, Constant) else True
        origins, destinations = np.nonzero(used & ~np.eye(len(strata), dtype=bool))
        return origins, destinations, rates[origins, destinations]


class Ageing(Movement):
    """People pass to the next stratum. `years` gives the width of each band but the last: `{"child": 15}`.

    The rate is right whatever the model's unit of time. With `at`, a time or a date, they move then and on the same day
    of each later year: all of a band of one year, and a fifth of a band of five.
    """

    widths: Mapping[str, Expression]

    def __init__(
        self, name: str = "ageing", *, years: Mapping[Any, Value], compartments: End | None = None, at: Value = None
    ) -> None:
        super().__init__(name, 1 / _YEAR if at is None else 1.0, compartments)
        with blaming(f"flow '{name}'"):
            self.__dict__["_schedule"] = None if at is None else schedule(at, _YEAR)
            given = by_label(years, "years")
            self.__dict__["widths"] = {
                band: as_amount(width, f"the width of '{band}'") for band, width in given.items()
            }

    def _routes(self, strata: Sequence[str]) -> Routes:
        by_age = in_order_of_age(strata)
        if by_age and by_age != list(strata):
            raise ModelError(
                f"people age through the strata in the order listed: {', '.join(strata)}. "
                f"List them from youngest to oldest: {', '.join(by_age)}."
            )
        if set(self.widths) != set(strata[:-1]):
            raise ModelError(
                f"years must give the width of each band but the last ({', '.join(strata[:-1])}), "
                f"not of {', '.join(self.widths)}."
            )
        return _between({(band, strata[i + 1]): 1 / self.widths[band] for i, band in enumerate(strata[:-1])}, strata)


def as_transfer(event: Event) -> Transfer:
    """An event whose ends are strata."""
    ends = [end.names[0] for end in (event.source, event.destination) if end is not None and len(end.names) == 1]
    if len(ends) != 2 or event.split or event.source.strata or event.destination.strata:  # type: ignore[union-attr]
        raise ModelError(f"event '{event.name}' must lead from one stratum to another. For others, use model.add.")
    transfer = Transfer(event.name, ends[0], ends[1], event.rate)
    transfer.__dict__.update(_schedule=event._schedule, _is_number=event._is_number)
    return transfer
