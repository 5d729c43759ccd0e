"""Measures that scale flows or contacts for a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from compartmental._base.errors import ModelError
from compartmental._declare.checks import as_amount, as_name, blaming
from compartmental._declare.expressions import Constant, Expression, Value, as_condition, as_expression
from compartmental._declare.strata import Filter, as_filter, as_names
from compartmental._declare.time_functions import piecewise


@dataclass(frozen=True, eq=False, init=False)
class Intervention:
    """A `reduction` (0.3 is a 30% cut; a negative one is a rise) in some flows or in contacts, while it is in force.

    Interventions that overlap multiply: cuts of 30% and 70% leave 0.7 x 0.3 = 0.21.

    Args:
        flows: The flows to scale.
        contacts: True for all mixing, or the names of its layers.
        strata: Only in these strata, such as `{"age": "child"}`. A contact is cut if either person is in them, which
            keeps a reciprocal matrix reciprocal. Where the cut itself goes by strata, the deeper of the two counts.
        start, end: Times or dates. It is in force from the start, and no longer at the end.
        when: In force only while this is 1: `compartment("I") > 1000`, or a rule made by `triggered`.
    """

    name: str
    factor: Expression
    flows: tuple[str, ...]
    contacts: bool | tuple[str, ...]
    strata: Filter
    _when: Expression | None = None
    _span: tuple[Value, Value] = (None, None)

    def __init__(
        self,
        name: str,
        *,
        reduction: Value,
        flows: str | Iterable[str] | None = None,
        contacts: bool | str | Iterable[str] = False,
        strata: Mapping[str, Any] | None = None,
        start: Value = None,
        end: Value = None,
        when: Value = None,
    ) -> None:
        with blaming(f"intervention '{as_name(name, 'intervention')}'"):
            if (flows is None) == (contacts is False):
                raise ModelError("say what it acts on: either `flows` or `contacts`.")
            cut = as_expression(reduction)
            if isinstance(cut, Constant) and not (cut.value <= 1).all():
                raise ModelError(f"the reduction is a share, 1 at most, not {cut}. Write 30% as 0.3.")
            bounds = [moment for moment in (start, end) if moment is not None]
            if bounds:
                with blaming("it must start before it ends"):
                    cut = cut * piecewise(bounds, [0] * (start is not None) + [1] + [0] * (end is not None))
            if when is not None:
                self.__dict__["_when"] = as_condition(when, f"intervention '{name}': `when`")
                cut = cut * self._when
            self.__dict__.update(
                name=name,
                factor=as_amount(1 - cut, "the reduction"),
                flows=() if flows is None else as_names(flows),
                contacts=contacts if isinstance(contacts, bool) else as_names(contacts),
                strata=as_filter(strata),
                _span=(start, end),
            )

    @property
    def _axes(self) -> list[str]:
        """The stratifications that it goes by."""
        return list(dict.fromkeys([*dict(self.strata), *sorted(self.factor.dims)]))

    def _cuts_layer(self, layer: str | None) -> bool:
        return self.contacts if isinstance(self.contacts, bool) else layer in self.contacts
