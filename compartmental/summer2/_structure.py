"""The part of `CompartmentalModel` that declares compartments, strata and the initial people."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np

from compartmental._base.limits import MOST_COMPARTMENTS, MOST_FLOWS, MOST_STEPS, check_size
from compartmental.summer2._checks import DeclarationError, as_names, check_known, distinct_names, is_several
from compartmental.summer2._graph import GraphObject, as_graph_array, as_value
from compartmental.summer2.compartment import Compartment, _accepts
from compartmental.summer2.flows import BaseFlow, TransitionFlow
from compartmental.summer2.stratification import Stratification
from compartmental.summer2.utils import Epoch

Strata = Mapping[str, Any] | None
AGEING = "ageing"


class Structure:
    def __init__(
        self,
        times: Sequence[Any],
        compartments: Iterable[str],
        infectious_compartments: Iterable[str],
        timestep: float = 1.0,
        ref_date: datetime | None = None,
    ) -> None:
        self.ref_date, self.timestep = ref_date, timestep
        self.times = _grid([self._time_of(each) for each in times], timestep)
        names, infectious = distinct_names(compartments, "the compartments"), as_names(infectious_compartments)
        for name in infectious:
            check_known(name, names, "compartment", "infectious_compartments")
        self._original_compartment_names = [
            Compartment(name, tags=["infectious"] * (name in infectious)) for name in names
        ]
        self.flows: list[BaseFlow] = []
        self.stratifications: dict[str, Stratification] = {}
        self._stratifications: list[Stratification] = []
        self._init_pop_dist: dict[str, Any] | None = None
        self._array_population: GraphObject | None = None
        self._split_adjustments: list[tuple[int, str, Mapping[str, Any], Mapping[str, Any]]] = []
        self._default_parameters: Mapping[str, Any] | None = None
        self._finalized = False
        self._place(map(copy.copy, self._original_compartment_names))

    def set_initial_population(self, distribution: Mapping[str, Any], force: bool = False) -> None:
        """People by unstratified compartment; those left out are empty. After stratifying, it needs `force`."""
        self._check_open()
        if self.stratifications and not force:
            raise DeclarationError("set the initial population before stratifying, or pass force=True.")
        people = {name: as_value(number, f"the initial number in '{name}'") for name, number in distribution.items()}
        for name, number in people.items():
            check_known(name, self._by_name, "compartment", "the initial population")
            if not isinstance(number, GraphObject) and not number >= 0:
                raise DeclarationError(f"the initial number in '{name}' must be 0 or more, not {number}.")
        self._init_pop_dist = people

    def init_population_with_graphobject(self, init_pop: Any) -> None:
        """One number for each of the final `compartments`, in place of all splits."""
        self._check_open()
        self._array_population = as_graph_array(init_pop)

    def adjust_population_split(self, strat: str, dest_filter: Strata, proportions: Mapping[str, Any]) -> None:
        """Divide the initial people of the compartments that match `dest_filter` anew among the strata of `strat`."""
        self._check_open()
        check_known(strat, self.stratifications, "stratification", "adjust_population_split")
        self._check_strata(dest_filter, "adjust_population_split")
        shares = self.stratifications[strat]._shares(proportions)
        self._split_adjustments.append((len(self.stratifications) - 1, strat, dict(dest_filter or {}), shares))

    def stratify_with(self, strat: Stratification) -> None:
        """Divide compartments, and copy and adjust the flows that the model has so far."""
        self._check_open()
        self._check_fits(strat)
        flows = [each for flow in self.flows for each in flow.stratify(strat)]
        if strat.is_ageing():
            flows += self._ageing_flows(strat)
        divided: list[Compartment] = []
        for each in self.compartments:
            inside = each.has_name_in_list(strat.compartments)
            divided += [each.stratify(strat.name, label) for label in strat.strata] if inside else [each]
        self.flows, self.stratifications[strat.name] = flows, strat
        self._stratifications.append(strat)
        self._place(divided)

    def set_default_parameters(self, parameters: Mapping[str, Any]) -> None:
        self._default_parameters = parameters

    def get_default_parameters(self) -> Mapping[str, Any] | None:
        return self._default_parameters

    def get_stratification(self, name: str) -> Stratification | None:
        return self.stratifications.get(name)

    def get_matching_compartments(self, name: str, strata: Strata) -> list[Compartment]:
        return [each for each in self._by_name.get(name, ()) if each.has_strata(strata)]

    def query_compartments(self, query: Strata = None, tags: Any = None, as_idx: bool = False) -> Any:
        """The compartments, or their positions, that match `{"name": ..., stratification: ...}` and have all `tags`."""
        found = [each for each in self.compartments if _matches(each, query) and _has_tags(each, tags)]
        return np.array([each.idx for each in found], dtype=int) if as_idx else found

    def query_flows(
        self, flow_name: Any = None, source: Strata = None, dest: Strata = None, tags: Any = None
    ) -> list[BaseFlow]:
        """The flows with a name whose ends match queries on compartments."""
        named = (flow for flow in self.flows if flow_name is None or _accepts(flow_name, flow.name))
        between = (flow for flow in named if _matches(flow.source, source) and _matches(flow.dest, dest))
        return [flow for flow in between if _has_tags(flow, tags)]

    def get_epoch(self) -> Epoch | None:
        return None if self.ref_date is None else Epoch(self.ref_date)

    def set_validation_enabled(self, validate: bool) -> None:
        """Accepted for scripts that call it. The checks are cheap, and always made."""

    def finalize(self) -> None:
        """Close the model to new flows and strata. Running does this too."""
        if not self._finalized:
            # A script may go on to change a stratification for its next model.
            self._stratifications = [copy.copy(each) for each in self._stratifications]
        self._finalized = True

    # summer2 keeps the next three private, but published models read them.

    @property
    def _disease_strains(self) -> list[str]:
        return next((list(each.strata) for each in self._stratifications if each.is_strain()), ["default"])

    @property
    def _infectious_compartments(self) -> list[Compartment]:
        return [each for each in self._original_compartment_names if "infectious" in each.tags]

    @property
    def _mixing_categories(self) -> list[dict[str, str]]:
        mixed = {each.name: each.strata for each in self._stratifications if each.mixing_matrix is not None}
        return [dict(zip(mixed, labels, strict=True)) for labels in itertools.product(*mixed.values())]

    def _ageing_flows(self, strat: Stratification) -> Iterator[BaseFlow]:
        for (younger, older), each in itertools.product(itertools.pairwise(strat.strata), self.compartments):
            source, dest = each.stratify(strat.name, younger), each.stratify(strat.name, older)
            rate = 1 / (int(older) - int(younger))
            yield TransitionFlow(f"ageing_{source}_to_{dest}", source, dest, rate, tags=[AGEING])

    def _place(self, compartments: Iterable[Compartment]) -> None:
        self.compartments = list(compartments)
        self._by_name: dict[str, list[Compartment]] = {}
        for position, each in enumerate(self.compartments):
            each.idx = position
            self._by_name.setdefault(each.name, []).append(each)
        placed = {each: each for each in self.compartments}
        for flow in self.flows:
            flow.source, flow.dest = (None if end is None else placed[end] for end in (flow.source, flow.dest))

    def _time_of(self, moment: Any) -> float:
        if not isinstance(moment, date | np.datetime64):
            return float(moment)
        if self.ref_date is None:
            raise DeclarationError(f"the date {moment} needs a model with a ref_date, which is time 0.")
        return Epoch(self.ref_date).dti_to_index(moment)

    def _check_open(self) -> None:
        if self._finalized:
            raise DeclarationError("the model is finalized, because it has run. Build a new one to change it.")

    def _check_strata(self, strata: Strata, where: str) -> None:
        for axis, wanted in (strata or {}).items():
            check_known(axis, self.stratifications, "stratification", where)
            if callable(wanted):
                continue
            for label in wanted if is_several(wanted) else [wanted]:
                check_known(label, self.stratifications[axis].strata, "stratum", where, repr(axis))

    def _check_fits(self, strat: Stratification) -> None:
        where = f"stratification '{strat.name}'"
        if strat.name in self.stratifications:
            raise DeclarationError(f"{where}: the model already has one of that name.")
        for name in (*map(str, strat.compartments), *strat.infectiousness_adjustments):
            check_known(name, self._by_name, "compartment", where)
        self._check_size(strat)
        names = dict.fromkeys(flow.name for flow in self.flows)
        for name, requests in strat.flow_adjustments.items():
            check_known(name, names, "flow", where)
            for strata in (strata for _, *filters in requests for strata in filters):
                self._check_strata(strata, f"{where}, adjusting '{name}' by earlier strata")
        if (strat.is_ageing() or strat.mixing_matrix is not None) and len(strat.compartments) < len(self._by_name):
            raise DeclarationError(f"{where}: ageing and mixing matrices need all compartments to be divided.")
        for other in self._stratifications:
            if (strat.is_ageing() and other.is_ageing()) or (strat.is_strain() and other.is_strain()):
                raise DeclarationError(f"{where}: a model has one of this kind at most, and has '{other.name}'.")

    def _check_size(self, strat: Stratification) -> None:
        names, copies = {each.name for each in strat.compartments}, len(strat.strata)
        compartments = sum(copies if each.name in names else 1 for each in self.compartments)
        ends = ({end.name for end in (flow.source, flow.dest) if end is not None} for flow in self.flows)
        flows = sum(copies if names & each else 1 for each in ends)
        remedy = f"Give '{strat.name}' fewer strata, or divide fewer compartments."
        check_size(compartments, MOST_COMPARTMENTS, "compartments", remedy)
        check_size(flows, MOST_FLOWS, "flows", remedy)


def _grid(ends: Sequence[float], timestep: float) -> np.ndarray:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise DeclarationError(f"times are a start and a later end, not {list(ends)}.")
    steps = (ends[1] - ends[0]) / timestep if timestep > 0 else 0
    check_size(steps, MOST_STEPS, "output times", "Use a longer timestep or a shorter period.")
    if round(steps) < 1 or abs(steps - round(steps)) > 1e-7:
        raise DeclarationError(f"the timestep {timestep} must divide the time from {ends[0]:g} to {ends[1]:g}.")
    return np.linspace(ends[0], ends[1], round(steps) + 1)


def _matches(compartment: Compartment | None, query: Strata) -> bool:
    if not query or compartment is None:
        return not query
    strata = {axis: wanted for axis, wanted in query.items() if axis != "name"}
    return _accepts(query.get("name", compartment.name), compartment.name) and compartment.has_strata(strata)


def _has_tags(tagged: Compartment | BaseFlow, tags: Any) -> bool:
    return not tags or set(as_names(tags)) <= set(tagged.tags)
