"""Quantities that follow from a fit's parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from compartmental._base.checks import required_arguments
from compartmental._base.errors import InputError, suggest
from compartmental._compile.evaluate import Evaluation
from compartmental._declare.expressions import Expression, Moments, Parameter, Stage, walk


def function_of(expression: Expression, known: Mapping[str, Any], where: str) -> Any:
    """An expression of parameters, as a JAX function of a dict with the `known` ones."""
    if expression.stage > Stage.RUN or expression.dims:
        raise InputError(f"{where} may use only parameters, so {expression} will not do.")
    used = [node for node in walk([expression]) if isinstance(node, Parameter)]
    _check_known([each.name for each in used if each.default is None], known, where)
    evaluate = Evaluation([expression], Moments(None))
    defaults = {each.name: each.default for each in used}
    return lambda values: evaluate(defaults | dict(values))[0]


def derived_draws(name: str, quantity: Any, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    where, count = f"derived quantity '{name}'", len(next(iter(draws.values())))
    if name in draws:
        raise InputError(f"{where}: the fit has a parameter of that name. Choose another.")
    if name in ("chain", "draw") or "/" in name:
        raise InputError(f"{where}: a saved fit cannot hold that name. Choose another.")
    if isinstance(quantity, Expression):
        quantity = jax.vmap(function_of(quantity, draws, where))(dict(draws))
    elif callable(quantity):
        _check_known(needed := required_arguments(quantity), draws, where)
        quantity = [quantity(**{each: draws[each][row] for each in needed}) for row in range(count)]
    try:
        values = np.asarray(quantity, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{where} must be an expression or a function of parameters, or an array of numbers."
        ) from None
    if values.shape[:1] != (count,):
        raise InputError(f"{where} has shape {values.shape}, but needs a value for each of the fit's {count} draws.")
    if not np.isfinite(values).all():
        raise InputError(f"{where} is infinite or undefined in some draws.")
    return values


def _check_known(names: Any, known: Mapping[str, Any], where: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{where}: no parameter '{unknown[0]}'. {suggest(unknown[0], known, 'The problem')}")
