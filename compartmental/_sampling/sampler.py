"""What `calibrate` asks of a sampler: state in, state out."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from compartmental._base.errors import InputError
from compartmental._sampling.density import Density, State
from compartmental._sampling.diagnostics import Mixing
from compartmental._sampling.modes import Modes

PROBES = 64


@dataclass(frozen=True)
class Sampled:
    """Draws shaped (chain, draw, column) on the natural scale, with statistics shaped (chain, draw)."""

    values: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    modes: Modes | None = None
    searches: int = 0
    chosen: dict[str, int] = field(default_factory=dict)  # settings that the sampler found for itself


class Sampler(Protocol):
    """A step takes seconds at most and depends only on its arguments, so a run can resume after any of them."""

    @property
    def chains(self) -> int: ...

    def _probe(self, density: Density) -> np.ndarray:
        """The log density at fixed points, which tells one problem from another."""

    def _known_points(self, density: Density, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The log density at some points that a state holds: as it was stored, and as it is now."""

    def _step(self, density: Density, state: State, rng: np.random.Generator, standard: Mixing) -> State:
        """The next state. The first is empty; the last has the key "finished"."""

    def _progress(self, state: State) -> tuple[str, float]:
        """What is going on, and the share of it that is done."""

    def _result(self, state: State) -> Sampled: ...


def agree(stored: np.ndarray, now: np.ndarray) -> bool:
    """Whether log densities differ by no more than rounding on another processor could explain."""
    return bool(np.allclose(stored, now, rtol=1e-9, atol=1e-5))


def nowhere_to_start(density: Density) -> InputError:
    return InputError(
        f"The posterior is zero wherever it was tried: {density.evaluations:,} parameter sets, of which "
        f"{density.failures:,} gave a failed solve, NaN, or a gradient that is not finite. Check that the priors allow "
        "the data and the limits: `problem.log_terms` shows each term at given parameters, and "
        "`problem.simulator.run` explains a failed solve."
    )
