"""Which engine runs a model."""

from compartmental._base.errors import ModelError, ModelWarning, suggest, warn
from compartmental._compile.system import System
from compartmental._engines.control import locates
from compartmental._engines.solvers import Adaptive, FixedStep, Stiff

_ENGINES = ("auto", "native", "jax")
ASKED_FOR, FASTEST = "it was asked for", "it is the fastest that can run this model"


def check_engine(wanted: str) -> None:
    if wanted not in _ENGINES:
        raise ModelError(f"no engine '{wanted}'. {suggest(wanted, _ENGINES, 'The framework')}")


def choose_engine(system: System, solver: object, wanted: str) -> tuple[str, str]:
    """The engine, and the reason for it."""
    check_engine(wanted)
    if not isinstance(solver, FixedStep | Adaptive):
        raise ModelError(f"the solver must be RK4(step), Euler(step), Adaptive() or Stiff(), not {solver!r}.")
    if wanted == "jax":
        return "jax", ASKED_FOR
    if system.opaque:
        obstacle = f"the JAX function '{system.opaque[0]}' depends on the state"
    elif isinstance(solver, Stiff):
        obstacle = "the solver is implicit"
    elif isinstance(solver, Adaptive) and (closed := system.by_stretch.opaque):
        obstacle = f"the solver is adaptive, and the JAX function '{closed[0]}' of time is not a plain formula"
    elif locates(system, solver) and (closed := system.by_stretch.opaque):
        obstacle = f"steps end at switches, and the JAX function '{closed[0]}' of time is not a plain formula"
        if wanted == "native":
            warn(f"the JAX engine runs this in place of the native one, because {obstacle}.", ModelWarning)
        return "jax", obstacle
    else:
        return "native", FASTEST if wanted == "auto" else ASKED_FOR
    if wanted == "native":
        raise ModelError(f"the native engine cannot run this, because {obstacle}. Use engine='auto'.")
    return "jax", obstacle
