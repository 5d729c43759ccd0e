"""Graph objects, under computegraph's names."""

from compartmental.summer2.parameters import Data, Function, GraphObject, Variable, param

__all__ = ["Data", "Function", "GraphObject", "Variable", "param"]
