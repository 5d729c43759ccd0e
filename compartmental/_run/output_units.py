"""The unit of each output, where its expression leaves no doubt."""

import enum

from compartmental._compile.system import System
from compartmental._declare import history
from compartmental._declare.declaration import Declaration
from compartmental._declare.expressions import Expression, History, Operation, walk
from compartmental._declare.flows import Infection
from compartmental._declare.totals import Moved, Total
from compartmental._run.saving import adds_up


class _Unit(enum.Enum):
    PEOPLE = "{people}"
    COUNT = "{people} per {interval}"
    RATE = "{people} per {unit}"


def units_of(system: System, every: float | None) -> dict[str, str]:
    """Such as "people per week". `every` is the time between outputs, or None if that varies."""
    words = {
        "people": _members(system.graph.layout.declaration),
        "interval": "output interval" if every is None else system.calendar.spelt(every),
        "unit": system.calendar.unit,
    }
    units = {name: _unit_of(output) for name, output in system.requested.items()}
    counts = {name: f"{name} per {words['interval']}" for name, output in system.requested.items() if adds_up(output)}
    return counts | {name: unit.value.format(**words) for name, unit in units.items() if unit is not None}


def _members(declaration: Declaration) -> str:
    """Where a named population infects, some compartments may hold mosquitoes."""
    flows = (placed.flow for placed in declaration.flows)
    infectors = {
        name for flow in flows if isinstance(flow, Infection) and flow.by is not None for name in flow.by.names
    }
    if infectors and any(each.population for each in declaration.named(infectors)):
        return "individuals"
    return "people"


def _unit_of(output: Expression) -> _Unit | None:
    units: dict[Expression, _Unit | None] = {}
    for node in walk([output]):
        units[node] = _unit_from(node, [units[arg] for arg in node.args])
    return units[output]


def _unit_from(node: Expression, args: list[_Unit | None]) -> _Unit | None:
    match node:
        case Total() if node.args:
            return None  # a weight may be a share, or as well a cost
        case Moved():
            return _Unit.RATE if node.is_rate else _Unit.COUNT
        case Total():
            return _Unit.PEOPLE
        case Operation(name="add" | "subtract" | "minimum" | "maximum") if args[0] is args[1]:
            return args[0]
        case History():
            return _unit_of_history(node, args[0])
    return None


def _unit_of_history(node: History, given: _Unit | None) -> _Unit | None:
    if node.method is history.delayed or node.name.startswith("rolling_mean_"):
        return given
    if node.method in (history.cumulative, history.occupancy) and given is _Unit.COUNT:
        return _Unit.PEOPLE
    return None
