"""A digest that changes whenever a lowered model would give other numbers."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from compartmental._compile.system import System
from compartmental._declare.expressions import Expression, name_of, walk


def fingerprint(system: System, *more: object) -> str:
    inputs = [
        each
        for staged in (system.step, system.sample)
        for listed in staged.inputs.expressions.values()
        for each in listed
    ]
    roots = [*system.start.expressions, *inputs, *system.outputs.values()]
    if system.switching:
        more += system.switching.programs
    if system.graph.layout.declaration.starts_at_equilibrium:
        more += ("equilibrium",)
    return digest(roots, system.step.program, system.sample.program, list(system.outputs), str(system.calendar), *more)


def digest(roots: list[Expression], *more: object) -> str:
    hashed = hashlib.sha256()
    position = {node: place for place, node in enumerate(walk(roots))}

    def add(value: Any) -> None:
        if isinstance(value, Expression):
            add(position[value])
        elif isinstance(value, np.ndarray):
            hashed.update(f"{value.shape}".encode() + value.tobytes())
        elif isinstance(value, list | tuple | Mapping):
            add(len(value))
            for item in value.items() if isinstance(value, Mapping) else value:
                add(item)
        elif is_dataclass(value):
            add(_contents(value))
        else:
            hashed.update(f"{name_of(value) if callable(value) else value!r};".encode())

    add([[_contents(node) for node in position], roots, more])
    return hashed.hexdigest()


def _contents(value: Any) -> list[Any]:
    return [type(value).__name__, *(getattr(value, field.name) for field in fields(value))]
