"""Likelihoods that are estimated by chance, as a particle filter's is.

While one is traced under `fresh`, each filter in it takes its random numbers from there. So a sampler can give new ones
to every proposal, however the user's function wraps the filter.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from compartmental._base.period import Period
from compartmental._engines.native import machine
from compartmental._observation.targets import Target
from compartmental._run.job import Job


class Filterable:
    """What `Problem` takes in place of a model, if chance is part of it."""

    def _particle_filter(self, targets: Sequence[Target]) -> "Estimator":
        raise NotImplementedError


class Estimator(Filterable):
    """What inference asks of a particle filter."""

    _has_own_count: bool  # whether the user gave the number of particles
    _count: int
    _targets: Sequence[Target]

    @property
    def _observed_times(self) -> int:
        raise NotImplementedError

    @property
    def _parameters(self) -> Mapping[str, Any]:
        """Those of the process and the targets, as declared."""
        raise NotImplementedError

    def _own_among(self, values: Mapping[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    def _only_at_start(self) -> set[str]:
        """The parameters that act only on the first state."""
        raise NotImplementedError

    def log_likelihood(self, parameters: Mapping[str, Any] | None = None, *, seed: int | None = None) -> jax.Array:
        raise NotImplementedError

    def _job(self) -> Job | None:
        """The run that it follows, if that is a model's."""
        raise NotImplementedError

    def _left_out(self) -> list[str]:
        """What that run lacks, in words."""
        raise NotImplementedError

    def _one_run(self, values: Mapping[str, Any], period: Period, is_given_data: bool, *seeds: int) -> dict[str, Any]:
        """Each target's output over a period that starts with the filter's own. It is NaN if the run fails."""
        raise NotImplementedError

    def _perturbed(self, swarm: "Swarm", seed: Any) -> tuple[jax.Array, jax.Array]:
        """One pass in which each particle has parameters of its own: their positions afterwards, and its likelihood."""
        raise NotImplementedError


class Swarm(NamedTuple):
    """Parameters that take a random step at the start, and another at each later observation."""

    positions: jax.Array
    first_steps: jax.Array  # the sd along each axis
    later_steps: jax.Array
    values_at: Callable[[jax.Array], dict[str, Any]]
    log_prior: Callable[[dict[str, Any]], jax.Array]


@dataclass(eq=False)
class Chance:
    seed: Any  # a traced integer
    particles: int
    users: list[Estimator] = field(default_factory=list)

    def key_for(self, user: Estimator) -> jax.Array:
        self.users.append(user)
        return jax.random.fold_in(jax.random.key(self.seed), len(self.users))


# JAX's own kind of context, so that a `jit` of the user's is traced again.
_CURRENT = jax.make_user_context(default_value=None)


def current() -> Chance | None:
    return _CURRENT.value


@contextlib.contextmanager
def fresh(seed: Any, particles: int) -> Iterator[Chance]:
    with _CURRENT(chance := Chance(seed, particles)):
        yield chance


def in_threads(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    first, *rest = zip(*arguments, strict=True)
    found = function(*first)  # alone, so that only one thread compiles
    with ThreadPoolExecutor(machine.threads()) as pool:
        return [found, *pool.map(lambda each: function(*each), rest)]
