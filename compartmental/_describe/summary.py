"""A model in a few lines of text."""

import textwrap
from collections.abc import Iterable, Mapping

from compartmental._declare.compartments import Compartment
from compartmental._declare.declaration import Declaration, PlacedFlow
from compartmental._declare.expressions import Constant, Parameter
from compartmental._declare.flows import Birth, Flow
from compartmental._declare.interventions import Intervention
from compartmental._declare.stratification import Stratification

_MOST_LINES, _MOST_ITEMS, _WIDTH = 30, 40, 110
_WIDEST_RATE = 60


def summary(declaration: Declaration, parameters: Mapping[str, Parameter]) -> str:
    size, calendar = sum(map(declaration.size_of, declaration.compartments)), declaration.calendar
    origin = "" if calendar.origin is None else f" from {str(calendar.origin)[:10]}"
    start = ", starting at equilibrium" * declaration.starts_at_equilibrium
    sections = {
        "compartments": _in_a_row(map(_compartment, declaration.compartments)),
        "flows": [_flow(placed) for placed in declaration.flows],
        "strata": [_stratification(each) for each in declaration.stratifications],
        "interventions": [_intervention(each) for each in declaration.interventions],
        "parameters": _in_a_row(map(_parameter, parameters.values())),
        "outputs": _in_a_row(declaration.outputs),
    }
    lines = [f"Model of {size:,} compartment{'s' * (size != 1)}, in {calendar.unit}s{origin}{start}"]
    for title, entries in sections.items():
        for position, entry in enumerate(_first(entries, _MOST_LINES)):
            lines.append(f"  {'' if position else title:<14} {entry}")
    return "\n".join(lines)


def _cut(text: str) -> str:
    return text if len(text) <= _WIDEST_RATE else text[: _WIDEST_RATE - 3] + "..."


def kind_of(flow: Flow) -> str:
    return "Event" if flow._schedule is not None else type(flow).__name__.lstrip("_")


def _first(entries: list[str], count: int) -> list[str]:
    return entries if len(entries) <= count else [*entries[: count - 1], f"and {len(entries) - count + 1} more"]


def _in_a_row(items: Iterable[str]) -> list[str]:
    unbroken = (item.replace(" ", "\N{NO-BREAK SPACE}") for item in _first(list(items), _MOST_ITEMS))
    lines = textwrap.wrap(", ".join(unbroken), _WIDTH, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in lines]


def _compartment(compartment: Compartment) -> str:
    infectious = any(not isinstance(each, Constant) or each.value.any() for each in compartment.infectiousness)
    notes = [
        compartment.population,
        f"{compartment.stages} stages" * (compartment.stages > 1),
        "infectious" * infectious,
    ]
    return compartment.name + (f" ({', '.join(filter(None, notes))})" if any(notes) else "")


def _flow(placed: PlacedFlow) -> str:
    flow = placed.flow
    when = "" if flow._schedule is None else f", {_cut(repr(flow._schedule))}"
    if placed.moves_in is not None:
        return f"{flow.name}: {kind_of(flow)} between strata of {placed.moves_in.name}{when}"
    ends = " -> ".join("" if end is None else repr(end) for end in (flow.source, flow.destination)).strip()
    if when:
        return f"{flow.name}: Event {ends}, {'number' if flow._is_number else 'share'} {_cut(repr(flow.rate))}{when}"
    if isinstance(flow, Birth) and flow.replacing:
        return f"{flow.name}: Birth {ends}, replacing {', '.join(flow.replacing)}"
    return f"{flow.name}: {kind_of(flow)} {ends} at {_cut(repr(flow.rate))}"


def _stratification(each: Stratification) -> str:
    notes = [
        ", ".join(_first(list(each.strata), 9)),
        each.compartments and f"of {', '.join(_first(list(each.compartments), 9))}",
        each.mixing and "with mixing",
        each.adjust and f"adjusts {', '.join(_first(list(each.adjust), 9))}",
    ]
    return f"{each.name}: {'; '.join(str(note) for note in notes if note)}"


def _intervention(each: Intervention) -> str:
    layers = "" if isinstance(each.contacts, bool) else f" ({', '.join(each.contacts)})"
    strata = "".join(f", {axis}={'|'.join(labels)}" for axis, labels in each.strata)
    return f"{each.name}: on {', '.join(each.flows) or f'contacts{layers}'}{strata}"


def _parameter(parameter: Parameter) -> str:
    if parameter.shape:
        return f"{parameter.name}[{' x '.join(map(str, parameter.shape))}]"
    return parameter.name if parameter.default is None else f"{parameter.name} = {parameter.default:.6g}"
