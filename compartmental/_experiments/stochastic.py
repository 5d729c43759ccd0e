"""From a model to labelled stochastic runs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from compartmental._base.calendar import TimeLike
from compartmental._base.errors import ModelError
from compartmental._model import Model, compiler_of
from compartmental._run.batch import run_batch
from compartmental._run.job import Names, plan
from compartmental._run.parameters import Fitted, has_draws
from compartmental._run.result import Result
from compartmental._stochastic.solvers import Gillespie, Stochastic

if TYPE_CHECKING:
    from distributed import Client


def run_stochastic(
    model: Model,
    parameters: Mapping[str, Any] | Fitted | None = None,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: float = 1,
    outputs: Names = None,
    solver: Stochastic | None = None,
    draws: int | None = None,
    seed: int = 0,
    client: "Client | None" = None,
    times: Iterable[TimeLike] | None = None,
    after: Result | None = None,
    engine: str = "auto",
) -> Result:
    """As `Model.run`, in whole people and by chance. The result has a draw axis. Any failure raises an error.

    An initial number that is not whole is rounded up or down at random in each draw, so that its mean is kept. So is
    the total of each compartment, and of the model, exactly, if it is whole.

    Args:
        parameters: One set of values, a set for each draw along a leading axis, or a `Fit`.
        solver: `Gillespie()`, `TauLeap(step)` or `EulerMultinomial(step)`. Default: the first, or that of a fit in
            whole people.
        draws: The number of runs. Default: one for each set of values.
        seed: The same call with the same seed gives the same runs, with or without a dask `client`.
        after: One run for all the draws to carry on from, or a batch with a draw for each.
        engine: "auto", "native" or "jax". Each has its own random numbers.
    """
    compiler, solver = compiler_of(model), solver or _usual_solver(parameters)
    if not isinstance(solver, Stochastic):
        raise ModelError(
            f"a stochastic solver is Gillespie(), TauLeap(step) or EulerMultinomial(step), not {solver!r}."
        )
    job = plan(
        compiler,
        parameters,
        start=start,
        end=end,
        every=every,
        outputs=outputs,
        solver=solver,
        times=times,
        after=after,
        engine=engine,
    )
    if draws is None and not has_draws(job.compiler.parameters, parameters):
        draws = job.earlier_draws or 1
    return run_batch(job, job.read_draws(parameters, draws), client=client, seed=seed)


def _usual_solver(parameters: object) -> Stochastic:
    fitted = (parameters.run_options or {}).get("solver") if isinstance(parameters, Fitted) else None
    if isinstance(fitted, str):
        raise ModelError(f"the fit was made with {fitted}. Give that solver, or load the fit with its `problem`.")
    return fitted if isinstance(fitted, Stochastic) else Gillespie()
