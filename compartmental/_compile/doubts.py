"""Declarations that can be read in two ways, with different answers.

Each check yields messages that name an owner, the reading that is taken, and how to state a meaning. None changes a
number. A check needs evidence from the model itself, so that an ordinary model hears nothing.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from compartmental._base.errors import ModelWarning, warn
from compartmental._compile.evaluate import Evaluation
from compartmental._compile.expand import Edges
from compartmental._compile.layout import NONE
from compartmental._compile.system import System
from compartmental._compile.undated import cycles_in, first_undated, rates_of
from compartmental._declare.expressions import (
    Constant,
    Expression,
    Moments,
    Operation,
    Parameter,
    Stage,
    is_number,
    walk,
)
from compartmental._declare.flows import Absolute, Birth, Importation, Infection, Transition
from compartmental._declare.movements import Ageing, Travel
from compartmental._declare.strata import in_order_of_age
from compartmental._declare.stratification import Overwrite, Strains, Stratification, value_of
from compartmental._declare.totals import People, Total

VACCINATION = re.compile("vacc|immuni[sz]|dose|jab", re.IGNORECASE)
_DEATH = re.compile(r"(?i:dead|death|deceased|fatal|mortality|buri|(?<![a-z])(die[sd]?|dying)(?![a-z]))|^D(?![A-Za-z])")
_AGE = re.compile("ages?($|[^a-z]|group|band|class)", re.IGNORECASE)

_ALIKE = 0.01  # values within this share of each other make no difference worth a warning
_SEEDS = 0.05  # up to this share of the people, a compartment only seeds the epidemic
_LOPSIDED = 0.1  # the asymmetry between groups that a survey's noise does not explain

Messages = Iterator[str]


class Doubts:
    """Gives each warning once for a model, however often it is run."""

    def __init__(self) -> None:
        self._has_read = self._has_warned_of_origin = False
        self._starts: set[np.datetime64] = set()

    def warn_of(self, system: System, parameters: Mapping[str, Parameter]) -> None:
        model = _Model(system, parameters)
        if model.declaration.is_translated:
            return
        if not self._has_read:
            for message in dict.fromkeys(message for check in _CHECKS for message in check(model)):
                warn(message, ModelWarning)
            self._has_read = True
        # A system without outputs is not run, and `r0` speaks for itself.
        if system.requested and model.declaration.calendar.origin is None and system.calendar.origin is not None:
            self._warn_of_origin(model, system.calendar.origin)

    def _warn_of_origin(self, model: "_Model", start: np.datetime64) -> None:
        """Days may well count from the start. But a season has its own dates, and two starts cannot both be meant."""
        self._starts.add(start)
        rates = rates_of(model.declaration)
        if len(self._starts) == 1:
            is_new_year = start == start.astype("datetime64[Y]")
            rates = iter(()) if is_new_year else cycles_in(rates)
        if not self._has_warned_of_origin and (owner := first_undated(rates)):
            warn(
                f"{owner} counts time in numbers, and the model has no origin, so its timing moves with the start: "
                f"time 0 is now {np.datetime_as_string(start, 'D')}. Give the model an `origin`, or write dates.",
                ModelWarning,
            )
            self._has_warned_of_origin = True


class _Model:
    """What the checks ask about a model."""

    def __init__(self, system: System, parameters: Mapping[str, Parameter]) -> None:
        self._system, self._parameters = system, parameters
        self.edges, self.layout = system.graph.all_edges, system.graph.layout
        self.declaration = self.layout.declaration
        self.stratifications = self.declaration.stratifications
        self.infections = [edges for edges in self.edges if isinstance(edges.flow, Infection)]

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        """The defaults, or else arbitrary values that can be shares. What holds for those holds for nearly all."""
        arbitrary = np.random.default_rng(0).uniform
        return {
            name: np.asarray(arbitrary(0.3, 0.4, each.shape)) if each.default is None else each.default
            for name, each in self._parameters.items()
        }

    def value(self, expression: Expression) -> np.ndarray:
        """At time 0. It is NaN, which raises no doubt, if it depends on the state."""
        bound = self._system.binder.bind(expression)
        if bound.stage > Stage.TIME:
            return np.full(bound.shape, np.nan)
        return np.asarray(Evaluation([bound], Moments(np.zeros(1)))(self._values)[0]).reshape(bound.shape)

    @cached_property
    def _initial(self) -> np.ndarray:
        return np.asarray(self._system.start(self._values))

    def people(self, names: list[str], each: Stratification) -> np.ndarray:
        """Those who start in some compartments, by stratum."""
        members = np.flatnonzero(np.isin(self.layout.kinds, [list(self.layout.spans).index(name) for name in names]))
        return np.bincount(self.codes(members, each), self._initial[members], len(each.strata))

    def codes(self, ends: np.ndarray, each: Stratification) -> np.ndarray:
        return np.where(ends == NONE, NONE, self.layout.codes[ends, self.layout.axis[each.name]])

    def divided_by(self, each: Stratification) -> list[str]:
        return [name for name in self.layout.spans if self.layout.has(name, each.name)]

    def divides(self, ends: np.ndarray, each: Stratification) -> bool:
        return bool(self.codes(ends[:1], each)[0] != NONE)

    def ends(self, edges: Edges) -> tuple[str | None, str | None]:
        """The names of the source and the destination. None is the world outside."""
        source, destination = (
            None if index == NONE else self.layout.name_of(index) for index in (edges.source[0], edges.destination[0])
        )
        return source, destination

    def shared_out(self, each: Stratification) -> list[Edges]:
        """The edges whose arrivals take their strata from shares."""
        return [
            edges
            for edges in self.edges
            if any(f.share_of == each.name and (f.applies is None or f.applies.any()) for f in edges.factors)
        ]

    def entered_later(self, each: Stratification) -> dict[str, str]:
        """The strata that people reach by vaccination or another move with no way back, each with that flow."""
        moves: dict[tuple[int, int], str] = {}
        for edges in self.edges:
            if not isinstance(edges.flow, Ageing | Travel | Infection):
                before, after = self.codes(edges.source, each), self.codes(edges.destination, each)
                moving = (before != after) & (before != NONE) & (after != NONE)
                moves |= dict.fromkeys(zip(before[moving], after[moving], strict=True), edges.flow.name)
        return {
            each.strata[after]: name
            for (before, after), name in moves.items()
            if (after, before) not in moves or (before < after and VACCINATION.search(name))
        }


def _differ(values: np.ndarray, axis: int | None = None) -> bool:
    return bool((np.ptp(values, axis) > _ALIKE * np.abs(values).max(axis)).any())


# Compartments and flows


def _not_people(model: _Model) -> Messages:
    """The dead, a running total or a reservoir, in a population that dilutes infection or gives birth."""
    counting = {}
    for edges in model.edges:
        flow, (source, destination) = edges.flow, model.ends(edges)
        if isinstance(flow, Birth) and not flow.replacing and destination:
            counting[model.declaration.by_name[destination].population] = f"among the parents of '{flow.name}'"
        if isinstance(flow, Infection) and not flow.density and flow.per is None and source:
            counting[model.declaration.by_name[source].population] = f"in the denominator of '{flow.name}'"
    arcs = [(edges.flow, *model.ends(edges)) for edges in model.edges]
    for each in model.declaration.compartments:
        inflows = [flow for flow, source, destination in arcs if destination == each.name != source]
        leads_on = any(source == each.name and destination not in (None, source) for _, source, destination in arcs)
        if each.population not in counting or leads_on or not inflows:
            continue
        if _DEATH.search(each.name) or all(_DEATH.search(flow.name) for flow in inflows):
            held = "the dead"
        elif all(isinstance(flow, Importation) and flow.rate.stage is Stage.STATE for flow in inflows):
            held = "a running total or a reservoir"
        else:
            continue
        yield (
            f"compartment '{each.name}' seems to hold {held}, but counts {counting[each.population]}. Give it a "
            "`population` of its own or, to keep it in a denominator, give the infection per=population()."
        )


def _deaths_replaced_twice(model: _Model) -> Messages:
    births = [placed.flow for placed in model.declaration.flows if isinstance(placed.flow, Birth)]
    for first, second in itertools.combinations(births, 2):
        both = [name for name in first.replacing if name in second.replacing]
        own, other = ({} if birth.destination is None else dict(birth.destination.strata) for birth in (first, second))
        apart = any(own[axis] != other[axis] for axis in set(first.within).intersection(second.within, own, other))
        if both and not apart and not (first._gives_rate and second._gives_rate):
            yield (
                f"flows '{first.name}' and '{second.name}' both replace '{both[0]}', and one without a rate replaces "
                "all of it, so the population grows. Give each its share as a `rate`, such as 0.1 and 0.9."
            )


def _two_stays(model: _Model) -> Messages:
    def gives_stay(edges: Edges) -> bool:
        flow, (source, destination) = edges.flow, model.ends(edges)
        if not isinstance(flow, Transition) or not flow._gives_stay or flow.any_stage or source == destination:
            return False
        # A flow that is closed in some strata is an alternative to the other, and no rival.
        return not any(_is_zero(v) for each in model.stratifications for v in each.adjust.get(flow.name, {}).values())

    exits = np.full(model.layout.size, "", dtype=object)
    for edges in filter(gives_stay, model.edges):
        if rival := max(exits[edges.source]):
            yield (
                f"flows '{rival}' and '{edges.flow.name}' each give mean_days out of '{model.ends(edges)[0]}'. Their "
                "rates add, so the stay is shorter than either. Write rate=share / days(stay) for shares of one stay, "
                "or rate=1 / days(n) for rates that compete."
            )
        exits[edges.source] = edges.flow.name


def _is_zero(adjustment: Expression | Overwrite) -> bool:
    return is_number(value_of(adjustment), 0)


def _infectors_counted_twice(model: _Model) -> Messages:
    for edges in model.infections:
        for factor in _factors_of(edges.flow.rate):
            counted = model.declaration.named(factor.names) if isinstance(factor, People) else ()
            if counted and all(any(not is_number(level, 0) for level in each.infectiousness) for each in counted):
                yield (
                    f"flow '{edges.flow.name}': an Infection multiplies its rate by the infectious already, and this "
                    f"rate has the factor {factor} too. Leave that out or, to write the whole force of infection "
                    "yourself, use a Transition."
                )


def _factors_of(expression: Expression) -> list[Expression]:
    """Those to which it is in proportion."""
    match expression:
        case Operation(name="multiply", args=args):
            return [factor for arg in args for factor in _factors_of(arg)]
        case Operation(name="divide", args=(numerator, _)):
            return _factors_of(numerator)
    return [expression]


def _forced_from_equilibrium(model: _Model) -> Messages:
    if not model.declaration.starts_at_equilibrium or model.declaration.has_burn_in:
        return
    flows = (placed.flow for placed in model.declaration.flows)
    forced = [f"flow '{flow.name}'" for flow in flows if flow._schedule is not None and flow._schedule.repeats]
    forced += [owner for owner, _ in cycles_in(rates_of(model.declaration))]
    if forced:
        yield (
            f"{forced[0]} repeats in time, so the model settles on a cycle, and not on the equilibrium of its starting "
            "rates. Start the run many cycles earlier as a burn-in, and say so with with_equilibrium(burn_in=True)."
        )


# Shares


def _equal_shares(model: _Model) -> Messages:
    """A list of labels gives equal shares, which the rest of the model may speak against."""
    for each in model.stratifications:
        if each._gives_shares or len(each.strata) == 1:
            continue
        divided = model.divided_by(each)
        by_label = [name for name in divided if each.name in model.declaration.by_name[name].initial.dims]
        stated = model.people(by_label, each)
        shared = {name: model.people([name], each).sum() for name in divided if name not in by_label}
        arrivals = [edges.flow.name for edges in model.shared_out(each) if each.name not in edges.flow.split]
        imports = [e for e in model.edges if isinstance(e.flow, Importation) and model.divides(e.destination, each)]
        seeding = [edges.flow.name for edges in imports if edges.flow.name not in arrivals]
        most_ignored = 0.0
        if stated.sum() > sum(shared.values()) and _differ(stated):
            evidence = f"'{by_label[0]}' starts unequal"
            most_ignored = _SEEDS * stated.sum() if stated.all() else 0.0
        elif entered := model.entered_later(each):
            label, flow = entered.popitem()
            evidence = f"people reach '{label}' by '{flow}'"
        elif isinstance(each, Strains) and seeding:
            evidence, arrivals = f"'{seeding[0]}' seeds its own strains", []
        else:
            continue
        affected = [f"those who start in '{name}'" for name, people in shared.items() if people > most_ignored]
        affected += [f"the arrivals by '{name}'" for name in dict.fromkeys(arrivals)]
        if affected:
            yield (
                f"stratification '{each.name}' gives no shares, so {', '.join(affected)} are split equally, "
                f"although {evidence}. Give its strata as {{label: share}}, or give a flow its own `split`."
            )


def _born_into_later_strata(model: _Model) -> Messages:
    for each in model.stratifications:
        for flow in (edges.flow for edges in model.shared_out(each)):
            if not isinstance(flow, Birth) or each.name in flow.split:
                continue
            later = [*model.entered_later(each)] if each._gives_shares else []  # a list has its own warning
            if _AGE.match(each.name):
                later = (in_order_of_age(each.strata) or [*each.strata])[1:]
            shares = dict(zip(each.strata, each.shares.args, strict=True))
            if wrong := [label for label in later if (model.value(shares[label]) > 0).any()]:
                yield (
                    f"flow '{flow.name}': newborns take the shares of {each.name}, so some are born '{wrong[0]}'. Say "
                    f"where they go with split={{'{each.name}': {{label: share}}}}, or with `within`."
                )


def _rates_into_strata(model: _Model) -> Messages:
    """Where only the destination is divided, a value by its strata multiplies their shares."""
    for each in model.stratifications:
        for edges in model.shared_out(each):
            flow = edges.flow
            factors = each.adjust.get(flow.name, {})
            if not factors and each.name not in flow.rate.dims:
                continue
            given = flow.split.get(each.name) or dict(zip(each.strata, each.shares.args, strict=True))
            shares = {label: model.value(share) for label, share in given.items() if not _is_zero(share)}
            if len(shares) == 1:
                continue
            changes = (
                shares[label] * (model.value(factor) - 1)
                for label, factor in factors.items()
                if label in shares and not isinstance(factor, Overwrite)
            )
            if (np.abs(sum(changes)) > _ALIKE).any():
                yield (
                    f"stratification '{each.name}' adjusts '{flow.name}', of which it divides only the destination. "
                    "The factors multiply the shares, so the flow's total changes. To keep the total, give the flow a "
                    "`split` in their place. To change it, give each stratum's whole rate with Overwrite."
                )
            if flow.source is None or each.name not in flow.rate.dims:
                continue
            if isinstance(flow, Absolute) or _differ(model.value(flow.rate), model.layout.axis[each.name]):
                yield (
                    f"flow '{flow.name}': its rate goes by {each.name}, which only its destination has. Each rate is "
                    "multiplied by its share and competes with the others, so arrivals do not follow the shares. To "
                    f"keep them, divide the source too; or else declare a flow to each compartment(..., {each.name}=)."
                )


def _births_overwritten(model: _Model) -> Messages:
    for edges in model.edges:
        for each in model.stratifications if isinstance(edges.flow, Birth) else ():
            values = each.adjust.get(edges.flow.name, {}).values()
            if any(isinstance(value, Overwrite) and not _is_zero(value) for value in values):
                yield (
                    f"stratification '{each.name}' overwrites '{edges.flow.name}', which makes it so many people per "
                    "unit of time, whatever the population or its deaths. To share the births among strata, give the "
                    "Birth a `split`. For a fixed number, use an Importation."
                )


def _part_of_a_stratum(model: _Model) -> Messages:
    """A population's stratum, where people lose that stratum in the course of an infection."""
    for each in model.stratifications:
        if isinstance(each, Strains) or not any(model.divides(edges.source, each) for edges in model.infections):
            continue
        leaving = [e for e in model.edges if model.divides(e.source, each) and not model.divides(e.destination, each)]
        undivided = {model.ends(edges)[1] for edges in leaving} - {None}
        for owner, expression in model.declaration.expressions() if undivided else ():
            for node in walk([expression]):
                if not isinstance(node, People) or each.name not in dict(node.strata):
                    continue
                if lost := [one.name for one in model.declaration.named(node.names) if one.name in undivided]:
                    yield (
                        f"{owner}: {node} leaves out the people in '{lost[0]}', which {each.name} does not divide. "
                        "Divide it too, or name the compartments that are meant."
                    )


# The order of declaring


def _adjustments_lost(model: _Model) -> Messages:
    for placed in model.declaration.flows:
        name, own = placed.flow.name, [edges for edges in model.edges if edges.flow is placed.flow]
        adjusters = [
            each
            for each in model.stratifications
            if each.adjust.get(name)
            and any(model.divides(end, each) for edges in own for end in (edges.source, edges.destination))
        ]
        missed = [each for each in adjusters if each in model.stratifications[: placed.first_adjuster]]
        for each in missed:
            yield (
                f"flow '{name}' was added after stratification '{each.name}', so it misses the adjustments that the "
                "earlier flow of that name has. Add it before stratifying, or give it a name of its own."
            )
        for earlier, later in itertools.combinations([each for each in adjusters if each not in missed], 2):
            overwrites = [each for each in later.adjust[name].values() if isinstance(each, Overwrite)]
            if any(not _is_zero(each) and earlier.name not in each.rate.dims for each in overwrites):
                yield (
                    f"stratification '{later.name}' overwrites '{name}', which discards the adjustments by "
                    f"{earlier.name} there. To keep them, stratify by {later.name} first. To discard them, give the "
                    f"Overwrite a rate that goes per_stratum({earlier.name}=...)."
                )


def _ages_out_of_order(model: _Model) -> Messages:
    for each in model.stratifications:
        matrices = [layer.matrix for layer in each._layers]
        matrices += [flow.routes for flow in each.flows if isinstance(flow, Travel)]  # type: ignore[misc]
        by_position = any(getattr(matrix, "labels", ()) is None for matrix in matrices)
        if by_position and _AGE.match(each.name) and in_order_of_age(each.strata) not in (None, list(each.strata)):
            yield (
                f"stratification '{each.name}': a matrix without labels is taken in the order {', '.join(each.strata)}"
                ", which is not that of age. List the strata from youngest to oldest, or give a labelled DataFrame."
            )
        is_alphabetical = list(each.strata) == sorted(each.strata) and not in_order_of_age(each.strata)
        for flow in each.flows:
            if is_alphabetical and isinstance(flow, Ageing) and tuple(flow.widths) != each.strata[:-1]:
                yield (
                    f"flow '{flow.name}': people age in the order {', '.join(each.strata)}, but `years` has another. "
                    "List both from youngest to oldest."
                )


# Mixing


def _shedding_pooled(model: _Model) -> Messages:
    """Strata that have their own contacts will have their own reservoirs too."""
    for each in model.stratifications:
        for edges in model.shared_out(each) if each.mixing else ():
            flow = edges.flow
            if not isinstance(flow, Importation) or each.name in flow.split or each.name in flow.rate.dims:
                continue
            is_apart = model.declaration.by_name[model.layout.name_of(edges.destination[0])].population is not None
            if is_apart and (totals := [factor for factor in _factors_of(flow.rate) if isinstance(factor, Total)]):
                yield (
                    f"flow '{flow.name}' adds up {totals[0]} over every {each.name}, and shares that out again. For "
                    f"each to have its own, add .by('{each.name}'). To share it out, give the flow a `split`."
                )


def _contacts_counted_twice(model: _Model) -> Messages:
    def most_contacts(each: Stratification) -> float:
        rows = np.zeros(len(each.strata))
        for layer in each._layers:
            own = 1.0 if layer.matrix is None else model.value(layer.matrix.ordered(each.strata)).sum(axis=1)
            rows += own * np.prod([model.value(weight).max() for weight in layer.weights])
        return rows.max()

    for edges in model.infections:
        mixed = [each for each in model.stratifications if each.mixing and model.divides(edges.source, each)]
        if len(mixed) < 2 or getattr(edges.flow, "density", False):
            continue
        counting = [each.name for each in mixed if most_contacts(each) > 1 + _ALIKE]
        if len(counting) > 1:
            yield (
                f"the mixing by {' and by '.join(counting)} each has rows that add up to more than 1, and their "
                "contacts multiply. Let one count contacts, and divide the others' rows by their sums. For a "
                "stratum that has more contacts, `adjust` the infection."
            )


def _contacts_transposed(model: _Model) -> Messages:
    """In all, one group has as many contacts with another as the other has with it."""
    infections = [edges for edges in model.infections if not getattr(edges.flow, "density", False)]
    for each in model.stratifications:
        matrices = [layer.matrix for layer in each._layers if layer.matrix]
        matrices = [one for one in matrices if isinstance(one.values, Constant) and one.rows_hold != "participant"]
        sources = [model.ends(edges)[0] for edges in infections if model.divides(edges.source, each)]
        populations = {one.population for one in model.declaration.compartments if one.name in sources}
        if not matrices or len(populations) != 1:
            continue
        names = [name for name in model.divided_by(each) if model.declaration.by_name[name].population in populations]
        people = model.people(names, each)[:, None]
        contacts = np.sum([model.value(one.ordered(each.strata)) for one in matrices], axis=0)
        given, transposed = (_asymmetry(people * matrix) for matrix in (contacts, contacts.T))
        holds_shares = np.allclose(contacts.sum(axis=1), 1)  # of a person's time, which need not be reciprocal
        if any(one.rows_hold == "contact" for one in matrices):
            evidence = "its rows are named 'contact'"
        elif people.all() and not holds_shares and given > _LOPSIDED and transposed < given / 4:
            evidence = "only the transpose is reciprocal for the initial people"
        else:
            continue
        yield (
            f"stratification '{each.name}': a row of its mixing is taken as the person at risk, but {evidence}. "
            "Transpose it or, if it is right, give a DataFrame whose index is named 'participant'."
        )


def _asymmetry(totals: np.ndarray) -> float:
    between_groups = totals.sum() - totals.trace()
    return np.abs(totals - totals.T).sum() / (2 * between_groups) if between_groups > 0 else 0.0


def _travel_without_mixing(model: _Model) -> Messages:
    for each in model.stratifications:
        travel = [flow.name for flow in each.flows if isinstance(flow, Travel)]
        if not travel or each.mixing or _AGE.match(each.name) or isinstance(each, Strains):
            continue
        if any(model.divides(e.source, each) and getattr(e.flow, "by", None) is None for e in model.infections):
            yield (
                f"stratification '{each.name}' has the flow '{travel[0]}' but no mixing, so people infect each other "
                "wherever they are. For separate places, give mixing=Mixing.local(). For strata that do mix freely, "
                "move people with Transfer."
            )


_CHECKS = (
    _not_people,
    _deaths_replaced_twice,
    _two_stays,
    _infectors_counted_twice,
    _forced_from_equilibrium,
    _equal_shares,
    _born_into_later_strata,
    _rates_into_strata,
    _births_overwritten,
    _part_of_a_stratum,
    _adjustments_lost,
    _ages_out_of_order,
    _shedding_pooled,
    _contacts_counted_twice,
    _contacts_transposed,
    _travel_without_mixing,
)
