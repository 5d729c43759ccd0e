"""The variables that rates and outputs are made of."""

from typing import Any

from compartmental.summer2._graph import (
    COMPUTED,
    DERIVED,
    LOCALS,
    MODEL,
    PARAMETERS,
    Data,
    Function,
    GraphObject,
    Variable,
)

__all__ = [
    "CompartmentValues",
    "ComputedValuesDict",
    "Data",
    "DerivedOutput",
    "Function",
    "GraphObject",
    "ModelVariable",
    "Parameter",
    "Time",
    "Variable",
    "param",
]


class Parameter(Variable):
    """A value that is supplied for each run. The key "a.b" reads `parameters["a"]["b"]`."""

    def __init__(self, key: str) -> None:
        super().__init__(key, PARAMETERS)


class DerivedOutput(Variable):
    """The whole series of a requested output, for use in `request_function_output`."""

    def __init__(self, name: str, request: dict[str, Any] | None = None) -> None:
        super().__init__(name, DERIVED)
        self.request = request


class ModelVariable(Variable):
    """A value that the running model supplies: "time" or "compartment_values"."""

    def __init__(self, name: str) -> None:
        super().__init__(name, MODEL)


class ComputedValues(Variable):
    """All the values of `add_computed_value_func`, by name."""

    def __getitem__(self, index: str) -> Variable:
        return Variable(index, COMPUTED)


param = Parameter  # computegraph's name for it
Time = ModelVariable("time")
CompartmentValues = ModelVariable("compartment_values")
ComputedValuesDict = ComputedValues(COMPUTED, LOCALS)
