"""summer2's API on this framework: a summer2 script runs here once its imports name `compartmental.summer2`."""

from compartmental.summer2 import (
    adjust,
    compartment,
    flows,
    model,
    parameters,
    population,
    solver,
    stratification,
    utils,
)
from compartmental.summer2 import inspect as inspect
from compartmental.summer2._arguments import let_numpy_clip_traced_arrays as _let_numpy_clip
from compartmental.summer2.adjust import Multiply, Overwrite
from compartmental.summer2.compartment import Compartment
from compartmental.summer2.model import CompartmentalModel
from compartmental.summer2.stratification import AgeStratification, StrainStratification, Stratification

__all__ = [
    "AgeStratification",
    "Compartment",
    "CompartmentalModel",
    "Multiply",
    "Overwrite",
    "StrainStratification",
    "Stratification",
    "adjust",
    "compartment",
    "flows",
    "model",
    "parameters",
    "population",
    "solver",
    "stratification",
    "utils",
]

_let_numpy_clip()
