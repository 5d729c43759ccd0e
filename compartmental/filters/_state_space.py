"""A process that is given by plain JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.calendar import Calendar
from compartmental._base.checks import check_count
from compartmental._base.errors import InputError
from compartmental._base.period import Period
from compartmental._declare.expressions import Parameter
from compartmental._observation.targets import Target
from compartmental._run.outputs import numbered_axes
from compartmental._run.parameters import read_parameters
from compartmental.filters._labels import Labels
from compartmental.filters._particles import ParticleFilter
from compartmental.filters._process import Process, Step, Values


class StateSpace(Process):
    """Any state-space problem, at the times 0, 1, 2... The state is a vector, and `noise` a standard normal one.

    Args:
        initial: `initial(noise, parameters)` is the state at time 0.
        advance: `advance(state, noise, time, parameters)` is the state at `time + 1`.
        observe: `observe(state, time, parameters)` is a dict of outputs, which targets name.
        size: The length of the state, and of the noise of `initial`.
        noise_size: The length of the noise of `advance`. Default: `size`.
        defaults: A value for each parameter that the functions read.
    """

    def __init__(
        self,
        *,
        initial: Callable[..., jax.Array],
        advance: Callable[..., jax.Array],
        observe: Callable[..., Mapping[str, jax.Array]],
        size: int,
        noise_size: int | None = None,
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        self._size = self._first_draws = size
        self._step_draws = size if noise_size is None else noise_size
        check_count("size", size, 1)
        check_count("noise_size", self._step_draws, 0)
        self._functions = initial, advance, observe
        self._start, self._every = 0.0, 1.0
        self._declared = {name: Parameter(name, default=value) for name, value in (defaults or {}).items()}
        state, noise, values = np.zeros(size), np.zeros(self._step_draws), read_parameters(self._declared, None)
        try:
            first = jax.eval_shape(self._first, state, values)
            second = jax.eval_shape(advance, state, noise, 0.0, values)
            outputs = jax.eval_shape(observe, state, 0.0, values)
        except KeyError as error:
            raise InputError(f"StateSpace: a function reads the parameter {error}. Add it to `defaults`.") from error
        for name, shape in {"initial": first.shape, "advance": getattr(second, "shape", None)}.items():
            if shape != (size,):
                raise InputError(f"StateSpace: `{name}` must return an array of shape ({size},), not {shape}.")
        if not isinstance(outputs, Mapping) or not outputs or {"time", "draw"} & set(outputs):
            raise InputError("StateSpace: `observe` must return outputs by name, such as {'x': state[0]}.")
        self._labels = Labels(Calendar(), {name: numbered_axes(name, each.shape) for name, each in outputs.items()})

    def _particle_filter(self, targets: Sequence[Target]) -> ParticleFilter:
        return ParticleFilter(self, targets)

    def _first(self, draws: jax.Array, values: Values) -> jax.Array:
        return jnp.asarray(self._functions[0](draws, values), dtype=float)

    def _intervals(self, period: Period) -> np.ndarray:
        return period.times[:-1]

    def _draws_in(self, interval: jax.Array) -> int:
        return self._step_draws

    def _advance(self, state: jax.Array, draws: jax.Array, time: jax.Array, values: Values, linear: bool) -> Step:
        later = jnp.asarray(self._functions[1](state, draws, time, values), dtype=float)
        return Step(later, jnp.zeros(0), jnp.zeros((), int))

    def _outputs(self, state: jax.Array, time: jax.Array, values: Values) -> jax.Array:
        outputs = self._functions[2](state, time, values)
        return jnp.concatenate([jnp.ravel(outputs[name]) for name in self._labels.axes], dtype=float)
