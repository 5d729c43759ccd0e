"""What a recipe means, worked out one person-group at a time with loops and no part of the framework."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tests.random_models import Call, names_in


class Cell(NamedTuple):
    name: str
    labels: tuple
    stage: int

    @property
    def strata(self):
        return dict(self.labels)


class Reference:
    def __init__(self, recipe):
        self.recipe = recipe
        self.compartments = {each.name: each for each in recipe.compartments}
        self.axes = {each.name: each for each in recipe.stratifications}
        self.cells = [
            Cell(each.name, tuple(strata.items()), stage)
            for each in recipe.compartments
            for strata in self.combinations(recipe.axes_of(each.name))
            for stage in range(each.stages)
        ]

    def combinations(self, axes):
        return [dict(zip(axes, each, strict=True)) for each in itertools.product(*(self.axes[a].strata for a in axes))]

    def cell(self, name, strata, stage=0):
        return Cell(name, tuple((axis, strata[axis]) for axis in self.recipe.axes_of(name)), stage)

    def select(self, end):
        names, wanted = names_in(end), end.options if isinstance(end, Call) else {}
        return [
            cell
            for cell in self.cells
            if (cell.name in names or self.compartments[cell.name].population in names)
            and all(cell.strata[axis] in labels for axis, labels in wanted.items())
        ]

    def population_of(self, name):
        own = self.compartments[self.select(name)[0].name].population
        return [cell for cell in self.cells if self.compartments[cell.name].population == own]

    def initial(self):
        return np.array(
            [
                self.value(self.compartments[cell.name].initial)
                * math.prod(self.axes[axis].strata[label] for axis, label in cell.labels)
                * (cell.stage == 0)
                for cell in self.cells
            ]
        )

    def change(self, time, state):
        """The derivative, and the people per unit of time along each named flow."""
        self.time, self.people, self.moved = time, dict(zip(self.cells, state, strict=True)), defaultdict(list)
        self.forces = {}
        for flow in self.recipe.flows:
            self.follow(flow)
        for position, each in enumerate(self.recipe.stratifications):
            for flow in each.flows or ():
                self.move(flow, each, position)
        change = defaultdict(float)
        for source, destination, people in itertools.chain(*self.moved.values()):
            change[source] -= people
            change[destination] += people
        totals = {flow.name: sum(people for *_, people in self.moved[flow.name]) for flow in self.recipe.all_flows}
        return np.array([change[cell] for cell in self.cells]), totals

    def value(self, value, strata=None):
        if not isinstance(value, Call):
            return value
        match value.function:
            case "Parameter":
                return self.recipe.parameters[value.args[0]]
            case "time":
                return self.time
            case "per_stratum":
                ((axis, values),) = value.options.items()
                return self.value(values[strata[axis]], strata)
            case "compartment":
                return sum(self.people[cell] for cell in self.select(value))
            case "by":
                people, axis = value.args
                return sum(self.people[cell] for cell in self.select(people) if cell.strata[axis] == strata[axis])
            case "pulse":
                start, duration, height = map(self.value, value.args)
                return height * (start <= self.time < start + duration)
            case "piecewise" | "linear" | "smooth_step":
                return self.between_points(value)
        return getattr(np, value.function)(*(self.value(arg, strata) for arg in value.args))

    def between_points(self, call):
        times, values = call.args[0], [self.value(each) for each in call.args[1]]
        passed = sum(time <= self.time for time in times)
        if call.function == "piecewise":
            return values[passed]
        if call.function == "linear" or passed in (0, len(times)):
            return np.interp(self.time, times, values)
        way = (self.time - times[passed - 1]) / (times[passed] - times[passed - 1])
        low, here, high = (1 / (1 + math.exp(-call.steepness * (x - 0.5))) for x in (0, way, 1))
        return values[passed - 1] + (values[passed] - values[passed - 1]) * (here - low) / (high - low)

    def left_by(self, intervention):
        active = intervention.start <= self.time < (intervention.end or math.inf)
        return 1 - self.value(intervention.reduction) * active

    def adjusted(self, flow, rate, source, strata, shares, first=0):
        """The rate after adjustments and interventions. A rate that is overwritten for arrivals takes no share."""
        for each in self.recipe.stratifications[first:]:
            adjustment = (each.adjust or {}).get(flow.name, {}).get(strata.get(each.name), 1)
            if isinstance(adjustment, Call) and adjustment.function == "Overwrite":
                rate = self.value(adjustment.args[0], strata)
                if source is None or each.name not in source.strata:
                    shares.pop(each.name, None)
            else:
                rate = rate * self.value(adjustment, strata)
        for each in self.recipe.interventions:
            named = each.flows == flow.name and all(strata[a] in kept for a, kept in (each.strata or {}).items())
            if named or (flow.function == "Infection" and each.contacts is True and not each.strata):
                rate = rate * self.left_by(each)
        return rate

    def arrivals(self, flow, source):
        """Each destination, with the share of each stratification that it takes."""
        if flow.destination is None:
            return [(None, {})]
        (name,), options = names_in(flow.destination), []
        given = flow.destination.options if isinstance(flow.destination, Call) else {}
        for axis in self.recipe.axes_of(name):
            labels = self.axes[axis].strata
            if axis in given:
                options.append([(axis, given[axis], None)])
            elif axis in (flow.split or {}):
                options.append([(axis, label, share) for label, share in flow.split[axis].items()])
            elif axis == flow.within or (flow.function == "Infection" and axis == "strain"):
                options.append([(axis, label, None) for label in labels])
            elif source is not None and axis in source.strata:
                options.append([(axis, source.strata[axis], None)])
            elif flow.function == "Birth" and any(each.function == "Ageing" for each in self.axes[axis].flows or ()):
                options.append([(axis, next(iter(labels)), None)])
            else:
                own_rates = flow.function == "Importation" and axis in axes_in(flow.rate)
                options.append([(axis, label, None if own_rates else share) for label, share in labels.items()])
        return [
            (
                self.cell(name, {axis: label for axis, label, _ in chosen}),
                {axis: share for axis, _, share in chosen if share is not None},
            )
            for chosen in itertools.product(*options)
        ]

    def follow(self, flow):
        for source in [None] if flow.source is None else self.select(flow.source):
            for destination, shares in self.arrivals(flow, source):
                strata = (destination.strata if destination else {}) | (source.strata if source else {})
                if flow.function == "Infection" and "strain" in destination.strata:
                    strata["strain"] = destination.strata["strain"]
                own = self.births(flow, strata) if flow.function == "Birth" else self.value(flow.rate, strata)
                rate = self.adjusted(flow, own, source, strata, shares)
                if flow.function == "Absolute":
                    kept = [axis for axis in axes_in(flow.rate) if axis in source.strata]
                    alike = [c for c in self.select(flow.source) if all(c.strata[a] == strata[a] for a in kept)]
                    pool = sum(self.people[cell] for cell in alike)
                    rate = min(rate / pool, 1 / flow.taper) if pool > 0 else 0
                if flow.function == "Infection":
                    rate *= self.force(flow, source, destination)
                people = rate * math.prod(shares.values()) * (1 if source is None else self.people[source])
                name = flow.name
                if flow.function == "Transition" and not flow.any_stage:
                    stages = self.compartments[source.name].stages
                    people *= stages
                    if source.stage < stages - 1:
                        name, destination = "between stages", source._replace(stage=source.stage + 1)
                self.moved[name].append((source, destination, people))

    def births(self, flow, strata):
        if flow.replacing:
            return self.value(flow.rate) * sum(people for name in flow.replacing for *_, people in self.moved[name])
        return sum(
            self.value(flow.rate, parent.strata) * self.people[parent]
            for parent in self.population_of(names_in(flow.destination))
            if flow.within is None or parent.strata[flow.within] == strata[flow.within]
        )

    def force(self, flow, source, destination):
        strain = destination.strata.get("strain")
        mixed = [axis for axis, each in self.axes.items() if each.mixing]
        key = (flow.name, strain, *(source.strata[axis] for axis in mixed))
        if key not in self.forces:
            self.forces[key] = sum(
                math.prod(self.contacts(self.axes[axis], source.strata[axis], met[axis]) for axis in mixed)
                * self.infectious_share(flow, source, met, strain)
                for met in self.combinations(mixed)
            )
        protection = self.axes["strain"].protection if strain and "strain" in source.strata else None
        return self.forces[key] * (1 - self.value(protection[source.strata["strain"]][strain]) if protection else 1)

    def infectious_share(self, flow, source, met, strain):
        infectors = self.select(flow.by) if flow.by else self.population_of(source.name)
        pressure = 0.0
        for cell in infectors:
            level = self.compartments[cell.name].infectiousness
            if level and met.items() <= cell.strata.items() and strain in (None, cell.strata.get("strain")):
                weight = self.value(level[cell.stage] if isinstance(level, list) else level, cell.strata)
                for axis, label in cell.labels:
                    weight *= self.value((self.axes[axis].infectiousness or {}).get(label, 1))
                pressure += weight * self.people[cell]
        if flow.density:
            return pressure
        counted = self.select(flow.per) if flow.per else self.population_of(infectors[0].name)
        total = sum(self.people[cell] for cell in counted if met.items() <= cell.strata.items())
        return pressure / total if total > 0 else 0.0

    def contacts(self, stratification, at_risk, met):
        row, column = (list(stratification.strata).index(label) for label in (at_risk, met))
        total = 0.0
        for weight, layer in stratification.mixing.args:
            contacts = self.value(weight) * self.value(layer.args[0][row][column])
            for each in self.recipe.interventions:
                whom = (each.strata or {}).get(stratification.name, ())
                whole_layer = each.contacts == layer.name and not each.strata
                if whole_layer or (each.contacts in (True, layer.name) and (at_risk in whom or met in whom)):
                    contacts *= self.left_by(each)
            total += contacts
        return total

    def move(self, flow, stratification, position):
        axis, labels = stratification.name, list(stratification.strata)
        for source in self.select(flow.compartments):
            here = labels.index(source.strata[axis])
            if flow.function == "Ageing":
                routes = {band: 1 / (365.25 * self.value(flow.years[labels[here]])) for band in labels[here + 1 :][:1]}
            elif flow.function == "Travel":
                routes = {label: flow.routes[here][to] for to, label in enumerate(labels) if to != here}
            else:
                routes = {flow.destination: 1} if labels[here] == flow.source else {}
            for label, factor in routes.items():
                rate = factor * (1 if flow.rate is None else self.value(flow.rate, source.strata))
                people = self.adjusted(flow, rate, source, source.strata, {}, position) * self.people[source]
                destination = self.cell(source.name, source.strata | {axis: label}, source.stage)
                self.moved[flow.name].append((source, destination, people))


def axes_in(value):
    """The stratifications that a value goes by."""
    if not isinstance(value, Call):
        return set()
    if value.function == "per_stratum":
        ((axis, values),) = value.options.items()
        return {axis}.union(*map(axes_in, values.values()))
    return {value.args[1]} if value.function == "by" else set().union(*map(axes_in, value.args))
