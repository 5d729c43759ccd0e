"""Lowering the force of infection."""

import math
from typing import NamedTuple

import numpy as np

from compartmental._base.errors import ModelError
from compartmental._compile.builder import Builder, Scaled
from compartmental._compile.contacts import Amounts, Contacts
from compartmental._compile.expand import Edges
from compartmental._compile.layout import NONE, Layout
from compartmental._declare.flows import Infection
from compartmental._declare.stratification import Strains, Stratification
from compartmental._declare.totals import People


class Denominator(NamedTuple):
    """The registers that hold the sizes of some groups, and the group of each compartment that is in one."""

    registers: np.ndarray
    members: np.ndarray
    groups: np.ndarray


class Forces:
    def __init__(self, layout: Layout, builder: Builder, amounts: Amounts) -> None:
        self._layout, self._builder, self._amounts = layout, builder, amounts
        self._known: dict[object, list[Scaled]] = {}
        self._used: set[tuple[str, str]] = set()
        self.denominators: list[Denominator] = []

    def check_all_used(self) -> None:
        """A declaration that changes nothing is a mistake that would otherwise go unseen."""
        for each in self._layout.declaration.stratifications if self._known else ():
            if each.mixing is not None and (each.name, "mixing") not in self._used:
                raise ModelError(
                    f"stratification '{each.name}': its mixing has no effect, because it does not divide both the "
                    "source and the infectors of any infection."
                )
            if each.infectiousness is not None and (each.name, "infectiousness") not in self._used:
                raise ModelError(
                    f"stratification '{each.name}': its infectiousness has no effect, because it divides no infectors."
                )

    def on(self, edges: Edges, infection: Infection, rate: Scaled) -> Scaled:
        """For each edge: `rate` times the sum, over the groups that its source meets, of contacts x prevalence."""
        layout, declaration = self._layout, self._layout.declaration
        source, destination = layout.name_of(edges.source[0]), layout.name_of(edges.destination[0])
        at_risk = declaration.population_of(People((source,)))
        by = at_risk if infection.by is None else infection.by
        per = infection.per
        if per is None and not infection.density:
            per = declaration.population_of(by)
            if per.names != at_risk.names:
                raise ModelError(
                    "it passes between populations, so name its denominator with `per`. For bites, that is the hosts. "
                    "Those who name no population are per=population()."
                )
        mixed = [each for each in declaration.stratifications if each.mixing and layout.has(source, each.name)]
        strains = [
            s.name for s in declaration.stratifications if isinstance(s, Strains) and layout.has(destination, s.name)
        ]
        key = (by.names, by.strata, None if per is None else (per.names, per.strata), *mixed, *strains)
        if key not in self._known:
            self._known[key] = self._force(by, per, mixed, tuple(strains))
        for factor in self._known[key]:
            rate = self._builder.product(rate, factor.flat(layout.positions(factor.register.shape, edges.codes)))
        return rate

    def _force(
        self, by: People, per: People | None, mixed: list[Stratification], strains: tuple[str, ...]
    ) -> list[Scaled]:
        """Its factors, with the quickest to change last, so that a solver waits for as little as possible."""
        layout, builder = self._layout, self._builder
        infectors, weights = self._infectors(by)
        # Infectors that a stratification does not divide, such as mosquitoes by age, are met by all its strata alike.
        mixed = [each for each in mixed if (layout.codes[infectors, layout.axis[each.name]] != NONE).any()]
        groups = tuple(each.name for each in mixed)
        for each in layout.declaration.stratifications:
            carried = (layout.codes[infectors, layout.axis[each.name]] != NONE).any()
            self._used |= {(each.name, "mixing")} if each.name in groups else set()
            self._used |= {(each.name, "infectiousness")} if carried else set()
            if isinstance(each, Strains) and carried and each.name not in (*strains, *dict(by.strata)):
                raise ModelError(
                    f"its infectors carry a {each.name}, so its destination must be divided by {each.name} too."
                )
        force = self._by_group(infectors, weights, groups + strains)
        if per is not None:
            members = layout.select(per)
            people = self._by_group(members, Scaled.number(1.0), groups)
            group = layout.positions(people.register.shape, layout.codes[members])
            self.denominators.append(Denominator(people.register.ravel(), members, group))
            share = builder.map("reciprocal_or_zero", people)
            if not mixed:
                return [share, force]
            force = builder.product(force, share)
        return [Contacts(layout, builder, self._amounts).met(force, mixed)]

    def _by_group(self, members: np.ndarray, weights: Scaled, axes: tuple[str, ...]) -> Scaled:
        layout = self._layout
        for axis in axes:
            if len(undivided := members[layout.codes[members, layout.axis[axis]] == NONE]):
                raise ModelError(
                    f"'{layout.name_of(undivided[0])}' takes part in this infection, but is not divided by {axis}."
                )
        shape = layout.shape_over(axes)
        people = Scaled.in_state(members)
        rows = layout.positions(shape, layout.codes[members])
        return self._builder.sum(math.prod(shape), rows, weights, people).reshaped(shape)

    def _infectors(self, by: People) -> tuple[np.ndarray, Scaled]:
        layout, declaration = self._layout, self._layout.declaration
        selected = layout.select(by)
        members, weights = [], []
        for compartment in declaration.named(by.names):
            what = f"the infectiousness of '{compartment.name}'"
            own = np.intersect1d(selected, layout.spans[compartment.name], assume_unique=True)
            factors = [
                each.infectiousness
                for each in declaration.stratifications
                if each.infectiousness is not None and layout.has(compartment.name, each.name)
            ]
            for stage, level in enumerate(compartment.infectiousness):
                members.append(own[layout.codes[own, -1] == stage])
                weights.append(Scaled.ones(len(members[-1])))
                for factor in (level, *factors):
                    values = self._amounts(factor, what)
                    chosen = values.flat(layout.positions(values.register.shape, layout.codes[members[-1]]))
                    weights[-1] = self._builder.product(weights[-1], chosen)
        weight = Scaled.joined(weights)
        infectious = weight.coefficient != 0
        if not infectious.any():
            raise ModelError(
                f"nobody in {by} is infectious. Give a compartment `infectiousness=1`, or name others in `by`."
            )
        return np.concatenate(members)[infectious], weight[infectious]
