"""The parts of the package computegraph that summer2 scripts import."""

from compartmental.summer2._graph import ComputeGraph, Function, Variable
from compartmental.summer2.computegraph import jaxify, types

__all__ = ["ComputeGraph", "Function", "Variable", "jaxify", "types"]
