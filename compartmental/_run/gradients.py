"""Saying so when a gradient leaves out the movement of a jump."""

import functools

import jax

from compartmental._base.arrays import Array, Values
from compartmental._base.errors import AccuracyWarning, warn
from compartmental._compile.system import System
from compartmental._compile.timing import Timing
from compartmental._declare.expressions import Parameter, walk


def with_gradients_watched(parameters: Values, system: System, timing: Timing, locates: bool) -> Values:
    """The same values. A gradient by one that moves a jump in a way that is not followed will warn."""
    traced = {name: value for name, value in parameters.items() if isinstance(value, jax.Array)}
    if not traced:
        return parameters
    if system.switches_unseen if locates else system.may_switch:
        return {**parameters, **_warn_of_gradient("a rate switches with the state", traced)}
    for formula in timing.unfollowed:
        moving = {node.name: parameters[node.name] for node in walk([formula]) if isinstance(node, Parameter)}
        parameters = {**parameters, **_warn_of_gradient(f"{formula} jumps at times that parameters move", moving)}
    return parameters


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warn_of_gradient(cause: str, values: Values) -> Values:
    return values


@_warn_of_gradient.defjvp
def _(cause: str, values: tuple[Values], changes: tuple[Values]) -> tuple[Values, Values]:
    _warn(cause)
    return values[0], changes[0]


@jax.custom_jvp
def warn_if_chattering(chatters: Array, outputs: Values) -> Values:
    """The same outputs. Only a run can tell whether their gradient needs a warning."""
    return outputs


@warn_if_chattering.defjvp
def _(given: tuple[Array, Values], changes: tuple[Array, Values]) -> tuple[Values, Values]:
    say = functools.partial(_warn, "a rate switches back and forth with the state")
    jax.lax.cond(_in_any_run(given[0]), lambda: jax.debug.callback(say), lambda: None)
    return given[1], changes[1]


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Array) -> Array:
    return flag


_in_any_run.def_vmap(lambda size, batched, flags: (_in_any_run(flags.any()), False))


def _warn(cause: str) -> None:
    warn(
        f"{cause}, and this gradient leaves out that the moment of switching moves. Samplers stay correct but slow "
        "down. For an exact gradient, use triggered, or a smooth switch; for a time, use piecewise or pulse.",
        AccuracyWarning,
    )
