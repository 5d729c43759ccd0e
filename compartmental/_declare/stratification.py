"""Dividing compartments into strata."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

from compartmental._base.errors import ModelError
from compartmental._base.limits import check_strata_count
from compartmental._declare.checks import as_amount, as_name, as_shares, blaming, check_known
from compartmental._declare.expressions import Constant, Expression, Value, as_expression
from compartmental._declare.flows import Event
from compartmental._declare.mixing import Layer, Mixing
from compartmental._declare.movements import Ageing, Movement, as_transfer
from compartmental._declare.strata import STAGE, PerStratum, as_label, as_names, by_label

_RESERVED = (STAGE, "time", "draw", "chain", "scenario", "source", "destination")


@dataclass(frozen=True, eq=False)
class Overwrite:
    """In `adjust`: this rate, in place of the flow's own and of earlier adjustments. A bare value multiplies.

    Where only the destination is divided, it is the whole rate into that stratum: the stratum's share is dropped.
    """

    rate: Value


def value_of(adjustment: Expression | Overwrite) -> Expression:
    """The factor, or the new rate."""
    return adjustment.rate if isinstance(adjustment, Overwrite) else adjustment


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Stratification:
    """A division of compartments by age, place, vaccination or anything else.

    Args:
        strata: Labels, or `{label: share}`. Shares divide the initial people, and arrivals who have no stratum yet.
            They are equal by default, with a warning where the rest of the model speaks against that.
        compartments: The compartments or populations to divide. Default: all.
        adjust: `{flow: {stratum: factor or Overwrite(rate)}}`. Strata left out keep their rate.
        infectiousness: `{stratum: factor}`.
        mixing: Contacts between strata. Without it, people mix regardless of them.
        flows: Flows between strata: `Transfer`, `Travel`, `Ageing` and `Event`.
    """

    name: str
    strata: tuple[str, ...]
    shares: PerStratum
    compartments: tuple[str, ...] | None
    adjust: Mapping[str, Mapping[str, Expression | Overwrite]]
    infectiousness: PerStratum | None
    mixing: Mixing | None
    flows: tuple[Movement, ...]
    _gives_shares: bool = True

    def __init__(
        self,
        name: str,
        strata: Iterable[str | int] | Mapping[Any, Value],
        *,
        compartments: str | Iterable[str] | None = None,
        adjust: Mapping[str, Mapping[Any, Value | Overwrite]] | None = None,
        infectiousness: Mapping[Any, Value] | None = None,
        mixing: Mixing | None = None,
        flows: Iterable[Movement | Event] = (),
    ) -> None:
        with blaming(f"stratification '{as_name(name, 'stratification')}'"):
            if name in _RESERVED:
                raise ModelError(f"that name is taken. Avoid {', '.join(_RESERVED)}.")
            shares, moves = _read_strata(strata), flows if isinstance(flows, Iterable) else (flows,)
            self.__dict__.update(
                name=name,
                strata=tuple(shares),
                _gives_shares=hasattr(strata, "items"),
                mixing=mixing,
                flows=tuple(as_transfer(each) if isinstance(each, Event) else each for each in moves),
            )
            self.__dict__.update(
                shares=self._spread(shares, 0.0),
                compartments=None if compartments is None else as_names(compartments),
                adjust={flow: self._adjustment(flow, values) for flow, values in (adjust or {}).items()},
                infectiousness=None if infectiousness is None else self._infectiousness(infectiousness),
            )
            self._check_mixing()
            self._check_flows()

    @property
    def _has_ageing(self) -> bool:
        return any(isinstance(flow, Ageing) for flow in self.flows)

    @property
    def _layers(self) -> tuple[Layer, ...]:
        return self.mixing.layers if self.mixing else ()

    def _check_labels(self, labels: Iterable[str]) -> None:
        check_known("stratum", labels, self.strata, repr(self.name))

    def _spread(self, values: Mapping[str, Expression], otherwise: float) -> PerStratum:
        """A value for every stratum, from those for some."""
        self._check_labels(values)
        rest = as_expression(otherwise)
        return PerStratum(self.name, self.strata, args=tuple(values.get(label, rest) for label in self.strata))

    def _adjustment(self, flow: str, values: Mapping[Any, Value]) -> dict[str, Expression | Overwrite]:
        with blaming(f"adjustment of '{flow}'"):
            labelled = by_label(values, "the factors")
            self._check_labels(labelled)
            return {
                label: Overwrite(as_amount(value.rate, f"the rate for '{label}'"))
                if isinstance(value, Overwrite)
                else as_amount(value, f"the factor for '{label}'")
                for label, value in labelled.items()
            }

    def _infectiousness(self, values: Mapping[Any, Value]) -> PerStratum:
        labelled = by_label(values, "infectiousness")
        return self._spread(
            {label: as_amount(v, f"the infectiousness of '{label}'") for label, v in labelled.items()}, 1
        )

    def _check_mixing(self) -> None:
        if self.mixing is not None and not isinstance(self.mixing, Mixing):
            raise ModelError("mixing takes Mixing(matrix), not a bare matrix.")
        for layer in self._layers:
            if layer.matrix is not None:
                layer.matrix.ordered(self.strata)
            if any(axis in (self.name, STAGE) for weight in layer.weights for axis in weight.dims):
                raise ModelError(
                    "a weight of mixing is one value for all its own strata, or goes by another stratification. To cut "
                    "some strata's contacts, use an Intervention."
                )

    def _check_flows(self) -> None:
        for flow in self.flows:
            if not isinstance(flow, Movement):
                raise ModelError(
                    f"flows between strata are Transfer, Travel, Ageing or Event, not {flow}. Use model.add, or share "
                    "a number among compartments with an Event's `number` or a Transfer's rate."
                )
            with blaming(f"flow '{flow.name}'"):
                flow._routes(self.strata)

    def __repr__(self) -> str:
        shown = ", ".join(self.strata[:8]) + (f", ... {len(self.strata)} in all" if len(self.strata) > 8 else "")
        return f"{type(self).__name__}({self.name!r}: {shown})"


class Strains(Stratification):
    """Strata that each have their own force of infection. People enter the stratum of the strain that infected them.

    Args:
        compartments: Those that carry a strain. For the recovered, it is that of their latest infection.
        protection: `{earlier strain: {new strain: share of infections prevented}}`, for every pair. It applies to
            infections from a compartment that carries a strain.
    """

    protection: Mapping[tuple[str, str], Expression] | None

    def __init__(
        self,
        name: str,
        strata: Iterable[str | int] | Mapping[Any, Value],
        *,
        compartments: str | Iterable[str],
        protection: Mapping[Any, Mapping[Any, Value]] | None = None,
        adjust: Mapping[str, Mapping[Any, Value | Overwrite]] | None = None,
        infectiousness: Mapping[Any, Value] | None = None,
        flows: Iterable[Movement | Event] = (),
    ) -> None:
        super().__init__(
            name, strata, compartments=compartments, adjust=adjust, infectiousness=infectiousness, flows=flows
        )
        with blaming(f"stratification '{name}'"):
            self.__dict__["protection"] = None if protection is None else self._protection(protection)

    def _protection(self, given: Mapping[Any, Mapping[Any, Value]]) -> dict[tuple[str, str], Expression]:
        pairs = {
            (earlier, new): as_amount(value, f"protection after {earlier} against {new}")
            for earlier, row in by_label(given, "protection").items()
            for new, value in by_label(row, f"protection after {earlier}").items()
        }
        self._check_labels(label for pair in pairs for label in pair)
        for earlier in self.strata:
            for new in self.strata:
                value = pairs.get((earlier, new))
                if value is None or value.dims or (isinstance(value, Constant) and value.value > 1):
                    raise ModelError(f"protection after '{earlier}' against '{new}' needs one value from 0 to 1.")
        return pairs


def _read_strata(strata: Any) -> dict[str, Expression]:
    check_strata_count(strata)
    if hasattr(strata, "items"):
        return as_shares(strata, "the shares")
    if isinstance(strata, str | Set) or not isinstance(strata, Iterable):
        raise ModelError(f"strata are a list of labels or {{label: share}}, not {strata!r}.")
    labels = [as_label(label) for label in strata]
    if not labels:
        raise ModelError("it needs at least one stratum.")
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ModelError(f"the stratum '{repeated[0]}' is listed twice.")
    return dict.fromkeys(labels, as_expression(1 / len(labels)))
