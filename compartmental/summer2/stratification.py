"""Stratifications, which a script fills in and then applies with `model.stratify_with`."""

from collections.abc import Iterable, Mapping
from typing import Any

from compartmental._base.limits import check_strata_count
from compartmental.summer2._checks import DeclarationError, as_names, check_known, distinct_names
from compartmental.summer2._graph import GraphObject, as_graph_array, as_value, from_bare_function
from compartmental.summer2.adjust import BaseAdjustment, enforce_multiply
from compartmental.summer2.adjust import Multiply as Multiply
from compartmental.summer2.adjust import Overwrite as Overwrite
from compartmental.summer2.compartment import Compartment, _Link

_Adjustments = dict[str, BaseAdjustment | None]
_Strata = Mapping[str, Any]
_SPLIT_TOLERANCE = 0.01


class Stratification:
    """A division of some compartments into strata."""

    def __init__(self, name: str, strata: Iterable[Any], compartments: Iterable[str | Compartment]) -> None:
        self.name, self._owner = name, f"stratification '{name}'"
        check_strata_count(strata)
        self.strata = distinct_names(strata, f"{self._owner}: the strata")
        self.compartments = list(map(Compartment, dict.fromkeys(as_names(compartments))))
        self.population_split: dict[str, Any] = dict.fromkeys(self.strata, 1 / len(self.strata))
        self.flow_adjustments: dict[str, list[tuple[_Adjustments, _Strata, _Strata]]] = {}
        self.infectiousness_adjustments: dict[str, _Adjustments] = {}
        self.mixing_matrix: GraphObject | None = None

    def is_ageing(self) -> bool:
        return isinstance(self, AgeStratification)

    def is_strain(self) -> bool:
        return isinstance(self, StrainStratification)

    def set_population_split(self, proportions: Mapping[str, Any]) -> None:
        """Each stratum's share of the initial people. The shares are used as given, without rescaling."""
        self.population_split = self._shares(proportions)

    def validate_population_split(self, proportions: Mapping[str, Any]) -> None:
        self._shares(proportions)

    def set_flow_adjustments(
        self,
        flow_name: str,
        adjustments: Mapping[str, Any],
        source_strata: _Strata | None = None,
        dest_strata: _Strata | None = None,
    ) -> None:
        """Adjust a flow in each stratum. The filters name earlier stratifications; the last call that matches wins."""
        adjusted = self._adjustments(adjustments, f"the adjustments of '{flow_name}'")
        request = (adjusted, dict(source_strata or {}), dict(dest_strata or {}))
        self.flow_adjustments.setdefault(flow_name, []).append(request)

    def get_flow_adjustment(self, flow: _Link) -> _Adjustments | None:
        found = None
        for adjustments, source_strata, dest_strata in self.flow_adjustments.get(flow.name, ()):
            if (source_strata and flow.source is None) or (dest_strata and flow.dest is None):
                raise DeclarationError(f"{self._owner}: it filters '{flow.name}' by an end that the flow lacks.")
            if flow.is_match(flow.name, source_strata, dest_strata):
                found = adjustments
        return found

    def add_infectiousness_adjustments(self, compartment_name: str, adjustments: Mapping[str, Any]) -> None:
        what = f"the infectiousness of '{compartment_name}'"
        if compartment_name in self.infectiousness_adjustments:
            raise DeclarationError(f"{self._owner}: it already adjusts {what}.")
        added = {compartment_name: self._adjustments(adjustments, what)}
        self.infectiousness_adjustments = self.infectiousness_adjustments | added

    def set_mixing_matrix(self, mixing_matrix: Any) -> None:
        """Contacts in the order of the strata: a row is the group at risk, and a column the group that infects."""
        if self.is_strain():
            raise DeclarationError(f"{self._owner}: strains cannot have a mixing matrix.")
        self.mixing_matrix = as_graph_array(from_bare_function(mixing_matrix))

    def __repr__(self) -> str:
        return f"Stratification: {self.name}"

    def _for_every_stratum(self, values: Mapping[Any, Any], what: str) -> dict[str, Any]:
        labelled = {str(label): value for label, value in values.items()}
        for label in labelled:
            check_known(label, self.strata, "stratum", f"{self._owner}: {what}", "It")
        if missing := [label for label in self.strata if label not in labelled]:
            raise DeclarationError(f"{self._owner}: {what} must list every stratum. Add {', '.join(missing)}.")
        return labelled

    def _adjustments(self, values: Mapping[Any, Any], what: str) -> _Adjustments:
        return {label: enforce_multiply(value) for label, value in self._for_every_stratum(values, what).items()}

    def _shares(self, proportions: Mapping[str, Any]) -> dict[str, Any]:
        given = self._for_every_stratum(proportions, "the population split")
        shares = {label: as_value(value, f"the share of '{label}'") for label, value in given.items()}
        numbers = [share for share in shares.values() if not isinstance(share, GraphObject)]
        if not all(share >= 0 for share in numbers):
            raise DeclarationError(f"{self._owner}: shares of the population must be 0 or more, not {shares}.")
        if len(numbers) == len(shares) and not abs(sum(numbers) - 1) < _SPLIT_TOLERANCE:
            raise DeclarationError(f"{self._owner}: the population split must add up to 1, not {sum(numbers):.6g}.")
        return shares


class AgeStratification(Stratification):
    """Age bands, by their lower bounds from 0. People age at 1/width per unit of model time, and are born into "0"."""

    def __init__(self, name: str, strata: Iterable[Any], compartments: Iterable[str | Compartment]) -> None:
        check_strata_count(strata)
        given = list(strata)
        try:
            ages = sorted(map(int, given))
        except (TypeError, ValueError):
            ages = []
        if not ages or ages[0] != 0 or ages != sorted(map(float, given)):
            raise DeclarationError(f"stratification '{name}': ages must be whole numbers from 0, not {given}.")
        super().__init__(name, ages, compartments)


class StrainStratification(Stratification):
    """Strata that each have their own force of infection."""
