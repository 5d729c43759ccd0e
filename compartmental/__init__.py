"""Fast, differentiable compartmental epidemic models with Bayesian calibration.

Importing it switches JAX to float64: one case among a billion people is below float32's precision.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jax

from compartmental._base.errors import (
    AccuracyWarning,
    FailedRunsWarning,
    FitWarning,
    InputError,
    ModelError,
    ModelWarning,
    SolveError,
    StepWarning,
    suggest,
)
from compartmental._base.files import atomic_path
from compartmental._base.forks import guard_forks
from compartmental._declare.compartments import Compartment
from compartmental._declare.delays import Delay, FixedDelay, Gamma, LogNormal
from compartmental._declare.expressions import Expression, Parameter, apply, time, where
from compartmental._declare.flows import Absolute, Birth, Death, Event, Flow, Importation, Infection, Transition
from compartmental._declare.interventions import Intervention
from compartmental._declare.mixing import Mixing
from compartmental._declare.movements import Ageing, Transfer, Travel
from compartmental._declare.rules import triggered
from compartmental._declare.space import SpatialGrid
from compartmental._declare.strata import per_stratum
from compartmental._declare.stratification import Overwrite, Strains, Stratification
from compartmental._declare.time_functions import linear, piecewise, pulse, smooth_step
from compartmental._declare.totals import Moved, People, compartment, flow, output, population
from compartmental._declare.units import date, days, years
from compartmental._engines.solvers import RK4, Adaptive, Euler, Stiff
from compartmental._model import Model
from compartmental._run.dynamics import Dynamics
from compartmental._run.result import Result
from compartmental._run.runner import Solution
from compartmental._run.simulator import Simulator
from compartmental._run.status import Status
from compartmental._stochastic.solvers import EulerMultinomial, Gillespie, TauLeap

if TYPE_CHECKING:
    from compartmental import contacts as contacts
    from compartmental import filters as filters
    from compartmental import library as library
    from compartmental import summer2 as summer2
    from compartmental import tables as tables
    from compartmental._describe.diagram import Diagram
    from compartmental._describe.equations import Equations
    from compartmental._experiments.compare import Comparison, compare
    from compartmental._experiments.policy import optimise
    from compartmental._experiments.scenarios import run_scenarios
    from compartmental._experiments.stochastic import run_stochastic
    from compartmental._experiments.sweeps import ensemble, sweep
    from compartmental._inference.calibrate import calibrate
    from compartmental._inference.fit import Fit
    from compartmental._inference.forecast import Forecast
    from compartmental._inference.maximum import Maximum, maximise
    from compartmental._inference.mode import Mode
    from compartmental._inference.predictive import Predictive
    from compartmental._inference.problem import Problem
    from compartmental._inference.walk import RandomWalk
    from compartmental._observation.limit import Limit
    from compartmental._observation.targets import (
        Binomial,
        CustomTarget,
        NegativeBinomial,
        Normal,
        Poisson,
        Target,
        TruncatedNormal,
    )
    from compartmental._reproduction.numbers import r0, rt
    from compartmental._sampling.hamiltonian import Hamiltonian
    from compartmental._sampling.metropolis import AdaptiveMetropolis
    from compartmental._sensitivity.sobol import SobolIndices, sobol_indices
    from compartmental._sparse_learning.mixture import GaussianMixture
    from compartmental._sparse_learning.relevance import SparseFit, learn_relevance

jax.config.update("jax_enable_x64", True)
guard_forks()

__version__ = "0.2.0"
__all__ = [
    "RK4",
    "Absolute",
    "AccuracyWarning",
    "Adaptive",
    "AdaptiveMetropolis",
    "Ageing",
    "Binomial",
    "Birth",
    "Comparison",
    "Compartment",
    "CustomTarget",
    "Death",
    "Delay",
    "Diagram",
    "Dynamics",
    "Equations",
    "Euler",
    "EulerMultinomial",
    "Event",
    "Expression",
    "FailedRunsWarning",
    "Fit",
    "FitWarning",
    "FixedDelay",
    "Flow",
    "Forecast",
    "Gamma",
    "GaussianMixture",
    "Gillespie",
    "Hamiltonian",
    "Importation",
    "Infection",
    "InputError",
    "Intervention",
    "Limit",
    "LogNormal",
    "Maximum",
    "Mixing",
    "Mode",
    "Model",
    "ModelError",
    "ModelWarning",
    "Moved",
    "NegativeBinomial",
    "Normal",
    "Overwrite",
    "Parameter",
    "People",
    "Poisson",
    "Predictive",
    "Problem",
    "RandomWalk",
    "Result",
    "Simulator",
    "SobolIndices",
    "Solution",
    "SolveError",
    "SparseFit",
    "SpatialGrid",
    "Status",
    "StepWarning",
    "Stiff",
    "Strains",
    "Stratification",
    "Target",
    "TauLeap",
    "Transfer",
    "Transition",
    "Travel",
    "TruncatedNormal",
    "apply",
    "atomic_path",
    "calibrate",
    "compare",
    "compartment",
    "date",
    "days",
    "ensemble",
    "flow",
    "learn_relevance",
    "linear",
    "maximise",
    "optimise",
    "output",
    "per_stratum",
    "piecewise",
    "population",
    "pulse",
    "r0",
    "rt",
    "run_scenarios",
    "run_stochastic",
    "smooth_step",
    "sobol_indices",
    "suggest",
    "sweep",
    "time",
    "triggered",
    "where",
    "years",
]

# These need heavy libraries, so they load on first use.
_SUBPACKAGES = ("contacts", "filters", "library", "summer2", "tables")
_LATER = {
    "_describe.diagram": "Diagram",
    "_describe.equations": "Equations",
    "_experiments.compare": "Comparison compare",
    "_experiments.policy": "optimise",
    "_experiments.scenarios": "run_scenarios",
    "_experiments.stochastic": "run_stochastic",
    "_experiments.sweeps": "ensemble sweep",
    "_inference.calibrate": "calibrate",
    "_inference.fit": "Fit",
    "_inference.forecast": "Forecast",
    "_inference.maximum": "Maximum maximise",
    "_inference.mode": "Mode",
    "_observation.limit": "Limit",
    "_inference.predictive": "Predictive",
    "_inference.problem": "Problem",
    "_observation.targets": "Binomial CustomTarget NegativeBinomial Normal Poisson Target TruncatedNormal",
    "_inference.walk": "RandomWalk",
    "_reproduction.numbers": "r0 rt",
    "_sampling.hamiltonian": "Hamiltonian",
    "_sampling.metropolis": "AdaptiveMetropolis",
    "_sensitivity.sobol": "SobolIndices sobol_indices",
    "_sparse_learning.mixture": "GaussianMixture",
    "_sparse_learning.relevance": "SparseFit learn_relevance",
}
_PRIORS = ("Beta", "Dirichlet", "Exponential", "HalfCauchy", "HalfNormal", "LogUniform", "StudentT", "Uniform")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"compartmental.{name}")
    for module, names in _LATER.items():
        if name in names.split():
            return getattr(importlib.import_module(f"compartmental.{module}"), name)
    hint = f". Priors come from numpyro: use numpyro.distributions.{name}" * (name in _PRIORS)
    raise AttributeError(f"module 'compartmental' has no attribute '{name}'{hint}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", *_SUBPACKAGES]
