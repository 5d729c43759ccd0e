"""Many runs of one model, in this process or on a dask cluster."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental._base.errors import ModelError, suggest
from compartmental._model import Model, compiler_of
from compartmental._run.batch import check_room, run_batch
from compartmental._run.job import check_options, plan
from compartmental._run.parameters import Fitted, by_name, read_draws
from compartmental._run.result import Result

if TYPE_CHECKING:
    from distributed import Client


def ensemble(
    model: Model,
    parameters: Mapping[str, Any] | Fitted,
    *,
    client: "Client | None" = None,
    seed: int = 0,
    **options: Any,
) -> Result:
    """`model.run_many(parameters, **options)`, which a dask `client` shares among its workers.

    The result is the same with any number of workers, or none. `seed` is for a stochastic solver.
    """
    compiler = compiler_of(model)
    job = plan(compiler, parameters, **check_options(options))
    return run_batch(job, job.read_draws(parameters), client=client, seed=seed)


def sweep(
    model: Model,
    grid: Mapping[str, Any],
    parameters: Mapping[str, Any] | None = None,
    *,
    client: "Client | None" = None,
    seed: int = 0,
    **options: Any,
) -> Result:
    """A run for every combination of the values in `grid`, such as `{"beta": [0.2, 0.3], "days": [4, 5, 6]}`.

    `parameters` holds those that stay fixed. Each output, and `status`, gains a leading axis for each name in the grid.
    `client`, `seed` and the options are those of `ensemble`.
    """
    compiler = compiler_of(model)
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError("sweep needs a grid of values by parameter, such as {'beta': [0.2, 0.3]}.")
    axes = {name: _axis(model, name, values) for name, values in grid.items()}
    fixed = by_name(parameters)
    for name, value in fixed.items():
        if name in model.parameters and np.shape(value) != model.parameters[name]:
            raise ModelError(f"sweep: '{name}' stays fixed, so it needs shape {model.parameters[name]}.")
    job = plan(compiler, **check_options(options))
    check_room(job, math.prod(map(len, axes.values())))
    points = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    return run_batch(job, read_draws(compiler.parameters, fixed | points), axes=axes, client=client, seed=seed)  # type: ignore[arg-type]


def _axis(model: Model, name: str, values: Any) -> np.ndarray:
    if name not in model.parameters:
        raise ModelError(f"sweep: no parameter '{name}'. {suggest(name, model.parameters)}")
    if model.parameters[name]:
        raise ModelError(f"sweep: '{name}' is an array, which cannot label an axis. Give its values to `ensemble`.")
    if name == "time" or name in model.strata:
        raise ModelError(f"sweep: results have an axis called '{name}' already. Rename the parameter.")
    axis = np.asarray(values)
    if axis.dtype.kind not in "iuf" or axis.ndim != 1 or not 0 < len(axis) == len(np.unique(axis)):
        raise ModelError(f"sweep: '{name}' needs a list of distinct numbers, not {values!r}.")
    return axis.astype(float)
