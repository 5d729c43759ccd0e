"""Solving a summer2 model on the framework, translating it as seldom as possible."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import compartmental as cm
from compartmental._base.arrays import Array, namespace
from compartmental._base.errors import NegativeRateError, NegativeStateError, warn
from compartmental.summer2._checks import DeclarationError, check_known
from compartmental.summer2._graph import Definitions
from compartmental.summer2._native import Translation, translated
from compartmental.summer2._requests import Sample, WithOutputs
from compartmental.summer2._values import flatten, is_traced, kind_of
from compartmental.summer2.solver import SolverType

_TOLERANCE = 1e-6  # as a share of each series' peak: what a native run meets when no solver is named
_HALVINGS = range(2, 11)
_SOLVERS = (SolverType.SOLVE_IVP, SolverType.ODE_INT, "diffrax", SolverType.EULER, SolverType.RUNGE_KUTTA)


class Solved(NamedTuple):
    people: Array  # times by compartments
    samples: dict[str, Array]


class _Native(NamedTuple):
    model: cm.Model
    compartments: list[str]
    samples: dict[str, str]  # the native name of each output's sample


class Solving:
    """Keeps a native model for each set of parameter shapes. Unless `full`, it saves only the first compartment."""

    def __init__(
        self,
        model: WithOutputs,
        kept: Definitions,
        samples: Mapping[str, Sample],
        frozen: Collection[str],
        solver: Any,
        full: bool,
    ) -> None:
        self._model, self._samples, self._frozen, self._solver, self._full = model, samples, frozen, solver, full
        self._kept = kept
        self._fixed = solver if isinstance(solver, cm.Euler | cm.RK4) else None
        self._needed_values: set[str] = set()
        self._built: dict[Any, _Native] = {}

    def __call__(self, values: Mapping[str, Any]) -> Solved:
        try:
            return self._run(self._native(values, lenient=self._fixed is not None), values, self._solver)
        except (NegativeRateError, NegativeStateError) as error:
            if self._fixed is None and not is_traced(values):
                with contextlib.suppress(cm.ModelError, cm.SolveError):
                    solved = self._with_negative_rates(values)
                    message = f"{error} As in summer2, the run goes on, and a negative rate moves people backwards."
                    warn(message, cm.AccuracyWarning)
                    return solved
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_built": {}}

    def _with_negative_rates(self, values: Mapping[str, Any]) -> Solved:
        """Scripts rely on them, for emigration or a sampler's wild proposal. Only fixed steps can let them pass."""
        native, coarse = self._native(values, lenient=True), None
        for halvings in _HALVINGS:
            with contextlib.suppress(cm.SolveError):
                solved = self._run(native, values, cm.RK4(self._model.timestep / 2**halvings, strict=False))
                fine = np.column_stack([each.reshape(len(each), -1) for each in jax.tree.leaves(solved)])
                if coarse is not None and not (abs(fine - coarse) > _TOLERANCE * abs(fine).max(axis=0) + 1e-12).any():
                    return solved
                coarse = fine
        raise cm.SolveError("no step is short enough.")

    def _run(self, native: _Native, values: Mapping[str, Any], solver: Any) -> Solved:
        times, names = self._model.times, [*native.compartments, *native.samples.values()]
        period: dict[str, Any] = {"start": times[0], "end": times[-1], "every": self._model.timestep}
        given = native_values(native.model, values)
        if is_traced(given):
            with jax.core.eval_context():
                simulator = native.model.compile(**period, outputs=names, solver=solver)
            series = simulator.solve(given).outputs
        else:
            with jax.core.eval_context():
                result = native.model.run(given, **period, outputs=names, solver=solver)
            series = {name: np.asarray(result[name]) for name in names}
        blocks = [series[name].reshape(len(times), -1) for name in native.compartments]
        samples = {name: series[own] for name, own in native.samples.items()}
        return Solved(namespace(*blocks).concatenate(blocks, axis=1), samples)

    def _native(self, values: Mapping[str, Any], lenient: bool) -> _Native:
        # A traced run cannot fail and then try again leniently.
        options = {"lenient": lenient, "emigration": is_traced(values) and not lenient}
        native = self._built.get((*options.values(), self._signature(values)))
        if native is None:
            native = translated(lambda needed: self._build(values, needed, **options), self._needed_values)
            self._built[*options.values(), self._signature(values)] = native
        return native

    def _signature(self, values: Mapping[str, Any]) -> tuple[Any, ...]:
        """What a translation depends on: the shapes of parameters, and the values of those that became constants."""
        dynamic = flatten({key: value for key, value in values.items() if key not in self._frozen})
        return tuple(
            (key, np.shape(value) if kind_of(value) in "fiub" and key not in self._needed_values else _contents(value))
            for key, value in dynamic.items()
            if not isinstance(value, Mapping)
        )

    def _build(self, values: Mapping[str, Any], needed: Collection[str], **options: bool) -> _Native:
        translation = Translation(
            self._model, values, {*self._frozen, *needed}, self._kept, fixed=self._fixed, **options
        )
        names = {name: translation.layout.names.claim(name) for name in self._samples}
        observed = {names[name]: translation.sample(wanted) for name, wanted in self._samples.items()}
        compartments = list(translation.layout.compartments.values())[: None if self._full else 1]
        return _Native(translation.model.observe(**observed), compartments, names)


def native_values(model: cm.Model, values: Mapping[str, Any]) -> dict[str, Any]:
    flat = flatten(values)
    return {key: flat[key] for key in model.parameters}


def native_solver(name: str, options: Mapping[str, Any], times: np.ndarray) -> Any:
    """None leaves the choice to the framework."""
    check_known(name, _SOLVERS, "solver", "run", "This layer")
    if name in (SolverType.EULER, SolverType.RUNGE_KUTTA):
        step = float(times[-1] - times[0]) / (len(times) - 1)
        return (cm.Euler if name == SolverType.EULER else cm.RK4)(step, strict=False)
    if ignored := sorted(set(options) - {"rtol", "atol"}):
        warn(f"solver_args: only rtol and atol have an effect, not {', '.join(ignored)}.", cm.ModelWarning)
    if options.get("rtol", 1.0) >= _TOLERANCE:
        return None
    return cm.Adaptive(rtol=options["rtol"], atol=options.get("atol"))


def _contents(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        raise DeclarationError("a function counts or indexes with a parameter, so it must be left out of dyn_params.")
    return repr(np.asarray(value).tolist())
