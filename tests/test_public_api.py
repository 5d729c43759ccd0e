"""Released names, signatures and flags must keep working.

`public_api.txt` has a line for each. New ones may be added with `python -m tests.test_public_api`; a line that is
already there may only gain optional arguments.
"""

import dataclasses
import importlib
import inspect
import pkgutil
from pathlib import Path

import typer

from covid_school._cli.commands import app

PINNED = Path(__file__).with_name("public_api.txt")
PACKAGES = [
    "compartmental",
    "covid_school",
    *(f"compartmental.{n}" for n in ("contacts", "filters", "library", "tables")),
]

# Users receive these and do not construct them, so their constructors may change.
RETURNED = {
    *("Comparison", "Diagram", "Dynamics", "Equations", "Estimate", "Expression", "Filter", "Filtered", "Fit", "Mode"),
    *(
        "Forecast",
        "Maximum",
        "Moved",
        "People",
        "Predictive",
        "Result",
        "Simulator",
        "SobolIndices",
        "Solution",
        "SparseFit",
        "Status",
        "Table",
    ),
}


def signature(function):
    """Names, kinds and defaults, without annotations, which may be refined."""
    try:
        parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    except ValueError:
        return ""
    text = {each.name: repr(each.default) for each in parameters if each.default is not each.empty}
    shown = [
        each.replace(annotation=each.empty, default=Text("..." if " at 0x" in text[each.name] else text[each.name]))
        if each.name in text
        else each.replace(annotation=each.empty)
        for each in parameters
    ]
    return str(inspect.Signature(shown))


class Text(str):
    def __repr__(self):
        return str(self)


def is_ours(value):
    return getattr(value, "__module__", "").startswith(("compartmental", "covid_school"))


def members(kind):
    ours = [base for base in kind.__mro__ if is_ours(base)]
    names = {name for base in ours for name in vars(base)}
    if kind.__name__ in RETURNED and dataclasses.is_dataclass(kind) and not issubclass(kind, _expression()):
        names |= {field.name for field in dataclasses.fields(kind)}
    elif dataclasses.is_dataclass(kind):
        names -= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def _expression():
    return importlib.import_module("compartmental").Expression


def summer2_modules():
    root = importlib.import_module("compartmental.summer2")
    found = (each.name for each in pkgutil.walk_packages(root.__path__, "compartmental.summer2."))
    return [root.__name__, *sorted(name for name in found if "._" not in name)]


def defined_in(module):
    return [
        n for n, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__ and n[0] != "_"
    ]


def python_lines():
    for package in (*PACKAGES, *summer2_modules()):
        module, seen = importlib.import_module(package), package.count(".") > 1
        names = getattr(module, "__all__", None) or defined_in(module)
        for name in sorted(names):
            value, path = getattr(module, name), f"{package}.{name}"
            constructed = inspect.isfunction(value) or (inspect.isclass(value) and name not in RETURNED)
            yield path + (signature(value) if constructed and is_ours(value) else "")
            repeated = seen and name in importlib.import_module("compartmental.summer2").__all__
            for member in members(value) if inspect.isclass(value) and not repeated else ():
                attribute = getattr(value, member, None)
                yield f"{path}.{member}" + (
                    signature(attribute) if inspect.isroutine(attribute) and callable(attribute) else ""
                )


def command_lines():
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        for parameter in command.params:
            yield f"covid-school {name} {'|'.join(parameter.opts)}{' (required)' * parameter.required}"


def current():
    return [*python_lines(), *command_lines()]


def test_the_public_surface_is_as_pinned():
    pinned, now = set(PINNED.read_text(encoding="utf-8").splitlines()), set(current())
    assert sorted(pinned - now) == [], "these were released, so programs may rely on them"
    assert sorted(now - pinned) == [], "these are new; pin them, or make them private"


if __name__ == "__main__":
    PINNED.write_text("\n".join(current()) + "\n", encoding="utf-8")
