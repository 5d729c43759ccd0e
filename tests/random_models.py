"""Seeded random models, for property tests.

`random_model(seed)` gives a `Recipe`: plain data that `recipe.model` turns into a model, that a reference can read
without the framework, and that prints as the code of the model. `recipe.parameters` are valid values, and every rate
is slow enough for `RK4(0.25)` and `Euler(0.25)` up to time `END`. For hypothesis, use `@given(recipes())`.
"""

import itertools
import random
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytest
from hypothesis import strategies

import compartmental as cm

END = 8
FLOW_KINDS = ("Transition", "Infection", "Importation", "Birth", "Death", "Absolute")
CLOSED = ("Transition", "Infection")
# Random declarations are often ones that no modeller would mean.
DOUBTFUL = pytest.mark.filterwarnings("ignore::compartmental.ModelWarning")


class Call:
    """A call of a name in `compartmental` or in NumPy, not yet made. Its keywords read as attributes, or as None."""

    def __init__(self, function, /, *args, **options):
        self.function, self.args = function, args
        self.options = {name: value for name, value in options.items() if value is not None}

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return self.options.get(name)

    def __repr__(self):
        if self.function == "time":
            return "cm.time"
        if self.function == "by":
            return f"{self.args[0]}.by({self.args[1]!r})"
        if self.function == "layers":
            return " + ".join(f"{weight} * {layer}" for weight, layer in self.args)
        shown = [*map(repr, self.args), *(f"{name}={value!r}" for name, value in self.options.items())]
        return f"{'np' if self.function in vars(np) and self.function != 'where' else 'cm'}.{self.function}" + (
            f"({', '.join(shown)})"
        )


def build(value):
    if isinstance(value, list | tuple):
        return type(value)(map(build, value))
    if isinstance(value, dict):
        return {key: build(each) for key, each in value.items()}
    if not isinstance(value, Call):
        return value
    args = build(value.args)
    if value.function == "time":
        return cm.time
    if value.function == "by":
        return args[0].by(args[1])
    if value.function == "layers":
        return sum(weight * layer for weight, layer in args)
    return (vars(cm).get(value.function) or getattr(np, value.function))(*args, **build(value.options))


@dataclass(repr=False)
class Recipe:
    compartments: list = field(default_factory=list)
    flows: list = field(default_factory=list)
    stratifications: list = field(default_factory=list)
    interventions: list = field(default_factory=list)
    parameters: dict = field(default_factory=dict)

    @cached_property
    def model(self):
        base = cm.Model(build(self.compartments), build(self.flows))
        return base.stratify(*build(self.stratifications)).intervene(*build(self.interventions))

    @property
    def all_flows(self):
        """Those between strata too."""
        return [*self.flows, *(flow for each in self.stratifications for flow in each.flows or ())]

    def axes_of(self, compartment):
        return [each.name for each in self.stratifications if compartment in (each.compartments or [compartment])]

    def __repr__(self):
        def lines(calls):
            return "".join(f"    {call},\n" for call in calls)

        return (
            f"cm.Model([\n{lines(self.compartments)}], [\n{lines(self.flows)}]).stratify(\n"
            f"{lines(self.stratifications)}).intervene(\n{lines(self.interventions)}).run({self.parameters}, end={END})"
        )


def random_model(
    seed, *, kinds=FLOW_KINDS, most_stratifications=3, time=True, state=True, whole_people=False, instants=False
):
    """`kinds` are the flows allowed (`CLOSED` conserves people); `time` and `state` let rates depend on those.

    With `whole_people`, every stratum starts with a whole number. With `instants`, it has events and rules.
    """
    return _Drawing(random.Random(seed), kinds, time, state, whole_people).draw(most_stratifications, instants)


def recipes(**options):
    return strategies.integers(0, 10**6).map(lambda seed: random_model(seed, **options))


class _Drawing:
    def __init__(self, rng, kinds, time, state, whole_people):
        self.rng, self.kinds, self.time, self.state, self.whole_people = rng, kinds, time, state, whole_people
        self.recipe = Recipe()

    def draw(self, most_stratifications, instants):
        rng, recipe = self.rng, self.recipe
        self.hosts = list("ABCDE"[: rng.randint(2, 5)])
        self.vectors = ["U", "V"] if self.chance(0.2) else []
        self.names = self.hosts + self.vectors
        self.infectious = {*self.some(self.hosts[1:]), *self.vectors[1:]}
        kinds = rng.sample(["age", "place", "risk", "strain"], rng.randint(0, most_stratifications))
        recipe.stratifications = [self.outline(name) for name in kinds]
        self.labels = {each.name: list(each.strata) for each in recipe.stratifications}
        recipe.compartments = [self.compartment(name) for name in self.names]
        for each in recipe.compartments:
            if each.stages > 1:
                self.add("Transition", source=each.name, destination=self.other(each.name))
        for _ in range(rng.randint(2, 5)):
            getattr(self, rng.choice(self.kinds).lower())()
        for each in recipe.stratifications:
            self.fill_in(each)
        events = [self.event(f"event{n}") for n in range(rng.randint(1, 3))] if instants else []
        recipe.interventions = [self.intervention(f"measure{n}") for n in range(rng.choice([0, 0, 1, 2]) * self.time)]
        recipe.interventions += [self.rule(f"rule{n}") for n in range(rng.randint(1, 2))] if instants else []
        recipe.flows += events
        # Values that were drawn and then dropped leave their parameters behind.
        recipe.parameters = {name: recipe.parameters[name] for name in recipe.model.parameters}
        return recipe

    def chance(self, probability):
        return self.rng.random() < probability

    def some(self, items):
        chosen = self.rng.sample(items, self.rng.randint(1, len(items)))
        return [item for item in items if item in chosen]

    def other(self, *names):
        return self.rng.choice([name for name in self.peers(names[0]) if name not in names])

    def peers(self, name):
        return self.hosts if name in self.hosts else self.vectors

    def common_axes(self, names):
        return [axis for axis in self.labels if all(axis in self.recipe.axes_of(name) for name in names)]

    def number(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def steady(self, low, high):
        """A number or a parameter."""
        if self.chance(0.6):
            return self.number(low, high)
        name = f"p{len(self.recipe.parameters)}"
        self.recipe.parameters[name] = self.number(low, high)
        return Call("Parameter", name)

    def amount(self, high, axes=()):
        """A value between 0 and `high`, which may go by one of `axes`."""
        if axes and self.chance(0.25):
            axis = self.rng.choice(axes)
            rest = [each for each in axes if each != axis and self.chance(0.3)]
            labels = self.rng.sample(self.labels[axis], len(self.labels[axis]))
            return Call("per_stratum", **{axis: {label: self.amount(high, rest) for label in labels}})
        value = self.steady(high / 10, high)
        if self.time and self.chance(0.2):
            value = Call("multiply", value, self.share_by_time())
        if self.state and self.chance(0.15):
            value = Call("multiply", value, self.share_by_state(axes))
        return value

    def share_by_time(self):
        times = [self.number(0.5, 3), self.number(3.5, 5), self.number(5.5, END + 1)]
        values = [self.steady(0, 1) for _ in range(4)]
        wave = Call("multiply", 0.5, Call("add", 1, Call("sin", Call("multiply", values[0], Call("time")))))
        return self.rng.choice(
            [
                Call("piecewise", times, values),
                Call("linear", times, values[1:]),
                Call("smooth_step", times, values[1:], steepness=4.0),
                Call("pulse", times[0], times[1], values[0]),
                wave,
            ]
        )

    def share_by_state(self, axes):
        name = self.rng.choice(self.names)
        people = Call("compartment", name)
        shared = [axis for axis in axes if axis in self.recipe.axes_of(name)]
        if shared and self.chance(0.5):
            people = Call("by", people, self.rng.choice(shared))
        load = Call("divide", people, self.steady(200, 2000))
        return self.rng.choice(
            [
                Call("divide", 1, Call("add", 1, load)),
                Call("exp", Call("negative", load)),
                Call("tanh", Call("power", load, 2)),
                Call("power", Call("add", 1, load), -0.7),
            ]
        )

    def shares(self, labels):
        """In eighths, and some of them 0."""
        cuts = [0, *sorted(self.rng.randint(0, 8) for _ in labels[1:]), 8]
        return {label: (high - low) / 8 for label, (low, high) in zip(labels, itertools.pairwise(cuts), strict=True)}

    def outline(self, name):
        shares = self.shares([f"{name[0]}{n}" for n in range(self.rng.choice([1, 2, 2, 2, 3, 3]))])
        if name == "strain":
            carriers = [each for each in self.names if each not in ("A", "U") or self.chance(0.1)]
            return Call("Strains", name=name, strata=shares, compartments=carriers)
        divided = self.some(self.names) if self.chance(0.5 if name == "risk" else 0.1) else None
        return Call("Stratification", name=name, strata=shares, compartments=divided)

    def compartment(self, name):
        stages = self.rng.choice([1, 1, 1, 2, 3])
        level = [self.amount(1.5, self.recipe.axes_of(name)) for _ in range(self.rng.choice([1, stages]))]
        initial = 512 * self.rng.randint(1, 3) if self.whole_people else self.steady(50, 1000)
        return Call(
            "Compartment",
            name=name,
            initial=0 if name not in ("A", "B", "U") and self.chance(0.3) else initial,
            stages=stages,
            infectiousness=(level if len(level) > 1 else level[0]) if name in self.infectious else None,
            population="vectors" if name in self.vectors else None,
        )

    def add(self, kind, high=0.15, **options):
        source, destination = options.get("source"), options.get("destination")
        sources = [] if source is None else [source] if isinstance(source, str) else source
        axes = self.common_axes(sources or [destination])
        if kind == "Birth":
            axes = [] if "replacing" in options else self.common_axes(self.peers(destination))
        options.setdefault("rate", self.amount(high, axes))
        arriving = [] if destination is None else self.recipe.axes_of(destination)
        free = [axis for axis in arriving if axis != "strain" and axis != options.get("within")]
        if free and self.chance(0.3):
            axis = self.rng.choice(free)
            if self.chance(0.5):
                options["split"] = {axis: self.shares(self.labels[axis])}
            else:
                options["destination"] = Call("compartment", destination, **{axis: self.rng.choice(self.labels[axis])})
        if sources and self.common_axes(sources) and self.chance(0.15) and len(self.recipe.flows) >= len(self.names):
            axis = self.rng.choice(self.common_axes(sources))
            options["source"] = Call("compartment", sources, **{axis: self.some(self.labels[axis])})
        self.recipe.flows.append(Call(kind, name=f"{kind.lower()}{len(self.recipe.flows)}", **options))

    def sources(self):
        peers = self.peers(self.rng.choice(self.names))
        return self.rng.sample(peers, 2 if len(peers) > 2 and self.chance(0.3) else 1)

    def transition(self):
        sources = self.sources()
        self.add("Transition", source=sources, destination=self.other(*sources), any_stage=self.chance(0.3) or None)

    def infection(self):
        sources = self.sources()
        destinations = [name for name in self.peers(sources[0])[1:] if name not in sources]
        if not destinations:
            sources, destinations = ["A"], self.hosts[1:]
        options = {"source": sources, "destination": self.rng.choice(destinations)}
        if self.vectors and self.chance(0.7):
            options |= {"by": ["vectors"] if sources[0] in self.hosts else self.hosts, "per": self.hosts}
        if self.chance(0.25):
            self.add("Infection", 1e-4, **options | {"density": True, "per": None})
        else:
            self.add("Infection", 0.05 if "by" in options else 0.3, **options)

    def importation(self):
        self.add("Importation", 20, destination=self.rng.choice(self.names))

    def birth(self):
        destination = self.rng.choice(self.names)
        deaths = [flow for flow in self.recipe.flows if flow.function == "Death"]
        if deaths and self.chance(0.6):
            self.add("Birth", 1, destination=destination, replacing=[flow.name for flow in self.some(deaths)])
            return
        axes = [axis for axis in self.common_axes(self.peers(destination)) if axis != "age"]
        self.add("Birth", 0.03, destination=destination, within=axes[0] if axes and self.chance(0.5) else None)

    def death(self):
        self.add("Death", 0.05, source=self.some(self.names))

    def absolute(self):
        sources = self.sources()
        destination = self.other(*sources) if self.chance(0.7) else None
        self.recipe.flows.append(
            Call(
                "Absolute",
                name=f"absolute{len(self.recipe.flows)}",
                source=sources,
                rate=self.amount(60, self.common_axes(sources)),
                taper=2.0,
            )
        )
        self.recipe.flows[-1].options["destination"] = destination

    def event(self, name):
        sources = self.sources()
        ends = {"source": sources, "destination": self.other(*sources)}
        if self.kinds != CLOSED and self.chance(0.4):
            ends[self.rng.choice(list(ends))] = None
        axes = self.common_axes(ends["source"] or [ends["destination"]])
        is_share = ends["source"] and self.chance(0.5)
        size = {"share": self.amount(1, axes)} if is_share else {"number": self.amount(900, axes)}
        at = self.rng.choice([self.steady(0, END), [self.rng.randint(0, END), self.steady(0, END)]])
        event = Call("Event", name=name, **size, at=at, every=self.rng.choice([None, 1, 2.5]))
        event.options.update(ends)
        return event

    def rule(self, name):
        """Its level is one that the first compartments may well pass."""
        flow, watched = self.rng.choice(self.recipe.flows), self.rng.choice(self.hosts[:2])
        people, level = Call("compartment", watched), self.number(30, 700)
        axes = self.common_axes([watched, *names_in(flow.source or flow.destination)])
        if axes and flow.function != "Birth" and self.chance(0.5):
            people, level = Call("by", people, axes[0]), level / 2
        options = {"every": self.rng.choice([None, None, 1, 1.7]), "repeat": self.chance(0.7)}
        if options["every"] and self.chance(0.6):
            people, level = Call("flow", self.rng.choice(self.recipe.flows).name), level / 30
        sides = ["greater", "less"][:: self.rng.choice([1, -1])]
        until = Call(sides[1], people, level * (0.8 if sides[1] == "less" else 1.2))
        options |= self.rng.choice([{"until": until}, {"lasting": self.steady(0.5, 3)}])
        when = Call("triggered", Call(sides[0], people, level), **options)
        return Call("Intervention", name=name, reduction=self.steady(0.3, 1), flows=flow.name, when=when)

    def fill_in(self, stratification):
        labels, options = list(stratification.strata), stratification.options
        divided = stratification.compartments or self.names
        options["flows"] = [self.movement(stratification.name, divided)] if labels[1:] and self.chance(0.6) else []
        earlier = self.recipe.stratifications[: self.recipe.stratifications.index(stratification)]
        touched = [flow for flow in self.recipe.flows if set(ends_of(flow)) & set(divided)]
        touched += [flow for each in earlier for flow in each.flows if set(flow.compartments) & set(divided)]
        options["adjust"] = {
            flow.name: {label: self.adjustment(flow) for label in self.some(labels)}
            for flow in touched
            if self.chance(0.35)
        }
        if self.chance(0.3):
            factors = {label: self.amount(1.3) for label in self.some(labels)}
            options["infectiousness"] = factors if self.infectors() & set(divided) else None
        if stratification.function == "Strains":
            if "Infection" in [flow.function for flow in touched if set(names_in(flow.source)) & set(divided)]:
                options["protection"] = {old: {new: self.steady(0, 1) for new in labels} for old in labels}
        elif stratification.compartments is None and self.chance(0.6):
            options["mixing"] = Call(
                "layers", *((self.amount(1), self.layer(stratification.name, n)) for n in range(self.rng.randint(1, 2)))
            )

    def infectors(self):
        infections = [flow for flow in self.recipe.flows if flow.function == "Infection"]
        groups = (self.peers((flow.by or names_in(flow.source))[0]) for flow in infections)
        return self.infectious & set().union(*groups)

    def adjustment(self, flow):
        per_person = flow.function in ("Transition", "Death", "Transfer", "Travel")
        return Call("Overwrite", self.amount(0.1)) if per_person and self.chance(0.3) else self.amount(1.3)

    def layer(self, axis, number):
        entry = self.steady if self.chance(0.3) else self.number
        matrix = [[entry(0, 0.5) if self.chance(0.8) else 0 for _ in self.labels[axis]] for _ in self.labels[axis]]
        return Call("Mixing", matrix, name=f"{axis}{number}")

    def movement(self, axis, divided):
        labels, moving = self.labels[axis], self.some(divided)
        options = {"name": f"change_{axis}", "compartments": moving}
        if axis == "age":
            return Call("Ageing", years={label: self.steady(0.02, 0.1) for label in labels[:-1]}, **options)
        rate = self.amount(0.1, self.common_axes(moving))
        if axis == "place":
            return Call("Travel", routes=[[self.number(0, 0.5) for _ in labels] for _ in labels], rate=rate, **options)
        source, destination = self.rng.sample(labels, 2)
        return Call("Transfer", source=source, destination=destination, rate=rate, **options)

    def intervention(self, name):
        options = {"name": name, "reduction": self.steady(-0.2, 1), "start": self.number(0, 4)}
        options["end"] = self.number(4.5, END) if self.chance(0.5) else None
        mixed = [each for each in self.recipe.stratifications if each.mixing]
        if mixed and self.chance(0.6):
            each = self.rng.choice(mixed)
            strata = {each.name: self.some(list(each.strata))} if self.chance(0.5) else None
            return Call("Intervention", contacts=self.rng.choice([True, f"{each.name}0"]), strata=strata, **options)
        flow = self.rng.choice(self.recipe.flows)
        axes = self.common_axes(names_in(flow.source or flow.destination))
        strata = {axes[0]: self.some(self.labels[axes[0]])} if axes and self.chance(0.5) else None
        # It might miss a flow that is itself kept to some strata.
        narrowed = isinstance(flow.source or flow.destination, Call) or flow.function == "Birth"
        return Call("Intervention", flows=flow.name, strata=None if narrowed else strata, **options)


def names_in(end):
    """The compartments or populations that one end of a flow names."""
    end = end.args[0] if isinstance(end, Call) else end
    return [] if end is None else [end] if isinstance(end, str) else list(end)


def ends_of(flow):
    return names_in(flow.source) + names_in(flow.destination)
