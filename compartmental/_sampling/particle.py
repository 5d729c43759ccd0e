"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

Each proposal gets a new, unbiased estimate of its likelihood, and a chain keeps the estimate of the point that it is
at. Its draws then follow the exact posterior, with any number of particles. Warm-up chooses that number so that the
estimate's log has a variance of about 1 or less (Doucet, Pitt, Deligiannidis and Kohn 2015), and fits the proposals.
"""

from dataclasses import dataclass

import numpy as np

from compartmental._base.errors import InputError
from compartmental._sampling.density import Density, State
from compartmental._sampling.diagnostics import Mixing
from compartmental._sampling.sampler import Sampled

_ITERATIONS_PER_STEP = 10
_WINDOWS = (40, 40, 80, 160, 240, 80)  # of warm-up, in iterations; the last changes nothing
_AXES_FOR_THOSE = 4  # with more axes, they are longer
_CANDIDATES, _ROUNDS_OF_CANDIDATES = 16, 8  # for each chain's start
_FIRST_PARTICLES, _FEWEST_PARTICLES, _MOST_PARTICLES = 128, 32, 16_384
_REPEATS, _WANTED_VARIANCE, _UNKNOWN_VARIANCE = 8, 0.8, 10.0
_FIRST_STEP, _WARM_UP_SCALES = 0.5, (1.0, 0.3, 0.1)
_LAGGING = 10.0  # in log density, beyond the number of axes
_DEGREES, _WIDER = 5, 1.1  # of the Student's t that proposes without regard to where a chain is
_FIRST_CHECK, _CHECKS_APART = 200, 1.15
_SECOND_THOUGHTS, _POOR_ESS = 1000, 100
_PROBES = 8


@dataclass(frozen=True, kw_only=True)
class ParticleMCMC:
    """It stops once it has converged, or after so many `iterations` of each chain."""

    chains: int = 8
    iterations: int = 30_000

    def _probe(self, density: Density) -> np.ndarray:
        rng = np.random.default_rng(0)
        return np.column_stack(density.estimate(density.draw_positions(_PROBES, rng), _FIRST_PARTICLES, rng))

    def _known_points(self, density: Density, state: State) -> tuple[np.ndarray, np.ndarray]:
        """An estimate cannot be made again, so only the probe tells."""
        return np.zeros(0), np.zeros(0)

    def _step(self, density: Density, state: State, rng: np.random.Generator, standard: Mixing) -> State:
        if not state:
            return self._start(density, rng)
        state = self._moved(density, state, rng)
        done, window = state["draws"].shape[1], int(state["window"])
        if window < len(_WINDOWS):
            return self._adapted(density, state, rng) if done >= self._length(window, state) else state
        is_spent = state["iteration"] >= self.iterations
        if done < state["next_check"] and not is_spent:
            return state
        mixing = Mixing.of(state["draws"])
        if is_spent or mixing.meets(standard):
            return state | {"finished": np.array(True)}
        is_poor = done >= _SECOND_THOUGHTS and mixing.worst().ess < _POOR_ESS
        if is_poor and not state["has_returned"] and 4 * state["iteration"] < self.iterations:
            return self._adapted(
                density, state | {"window": np.array(len(_WINDOWS) - 2), "has_returned": np.array(True)}, rng
            )
        return state | {"next_check": np.array(done * _CHECKS_APART), "share": np.array(mixing.share_of(standard))}

    def _length(self, window: int, state: State) -> float:
        """Warm-up takes half of the iterations at most."""
        longer = max(1, state["position"].shape[1] / _AXES_FOR_THOSE)
        return _WINDOWS[window] * min(longer, self.iterations / 2 / sum(_WINDOWS))

    def _start(self, density: Density, rng: np.random.Generator) -> State:
        """From the best of many draws from the priors."""
        for _ in range(_ROUNDS_OF_CANDIDATES):
            positions = density.draw_positions(_CANDIDATES * self.chains, rng)
            log_density, values = density.estimate(positions, _FIRST_PARTICLES, rng)
            if np.isfinite(log_density).any():
                break
        else:
            raise InputError(
                f"The likelihood is zero for all {density.evaluations:,} draws from the priors that were tried. Check "
                "that the priors allow the data, or give the filter more particles. ParticleFilter.run says where it "
                "fails for given parameters."
            )
        best = np.resize(np.argsort(-log_density, kind="stable")[: np.isfinite(log_density).sum()], self.chains)
        size = positions.shape[1]
        counts = {name: np.array(0) for name in ("window", "iteration", "has_returned", "share")}
        here = {"position": positions[best], "log_density": log_density[best], "values": values[best]}
        proposals = {
            "centre": np.zeros(size),
            "root": _FIRST_STEP * np.eye(size),
            "particles": np.array(_FIRST_PARTICLES),
        }
        return _emptied(counts | here | proposals)

    def _moved(self, density: Density, state: State, rng: np.random.Generator) -> State:
        here = [state[name] for name in ("position", "log_density", "values")]
        seen = []
        for _ in range(_ITERATIONS_PER_STEP):
            proposal, log_ratio = _proposed(state, here[0], rng)
            there = [proposal, *density.estimate(proposal, int(state["particles"]), rng)]
            accepted = np.log(rng.random(self.chains)) < there[1] - here[1] + log_ratio
            here = [np.where(accepted, new.T, old.T).T for new, old in zip(there, here, strict=True)]
            seen.append(here)
        positions, log_densities, values = (np.stack(each, axis=1) for each in zip(*seen, strict=True))
        kept = {"positions": positions, "log_densities": log_densities, "draws": values}
        return (
            state
            | dict(zip(("position", "log_density", "values"), here, strict=True))
            | {name: np.concatenate([state[name], each], axis=1) for name, each in kept.items()}
            | {"iteration": state["iteration"] + _ITERATIONS_PER_STEP}
        )

    def _adapted(self, density: Density, state: State, rng: np.random.Generator) -> State:
        """At the end of a window of warm-up."""
        state = state | {"window": state["window"] + 1}
        if state["window"] == len(_WINDOWS):
            return _emptied(state)
        position, values, particles = state["position"], state["values"], int(state["particles"])
        repeats = density.estimate(position.repeat(_REPEATS, axis=0), particles, rng)[0].reshape(self.chains, -1)
        height = np.median(repeats, axis=1)
        leading = np.flatnonzero(~(height < height.max() - _LAGGING - position.shape[1]))
        followed = np.where(
            np.isin(np.arange(self.chains), leading), np.arange(self.chains), rng.choice(leading, self.chains)
        )
        variance = np.median(np.nan_to_num(repeats[leading].var(axis=1, ddof=1), nan=_UNKNOWN_VARIANCE))
        change = np.clip(2 ** np.ceil(np.log2(variance / _WANTED_VARIANCE + 1e-9)), 0.5 if variance < 0.2 else 1, 4)
        # Far from the posterior, estimates are noisier than they will be.
        change = min(change, 2) if state["window"] < 3 else change
        more = int(np.clip(particles * change, _FEWEST_PARTICLES, _MOST_PARTICLES))

        recent = state["positions"][leading, state["positions"].shape[1] // 2 :].reshape(-1, position.shape[1])
        weight = 1 / (1 + len(np.unique(recent, axis=0)) / position.shape[1])
        covariance = (1 - weight) * np.atleast_2d(np.cov(recent.T)) + weight * 0.1 * state["root"] @ state["root"].T
        # A new estimate frees a chain that a lucky one holds fast.
        log_density = density.estimate(position[followed], more, rng)[0]
        log_density = np.where(np.isfinite(log_density), log_density, state["log_density"][followed])
        here = {"position": position[followed], "values": values[followed], "log_density": log_density}
        proposals = {"centre": recent.mean(axis=0), "root": np.linalg.cholesky(covariance), "particles": np.array(more)}
        return _emptied(state | here | proposals)

    def _progress(self, state: State) -> tuple[str, float]:
        window = int(state.get("window", 0))
        if window < len(_WINDOWS):
            return "Warming up", window / len(_WINDOWS)
        return "Sampling", float(state["share"])

    def _result(self, state: State) -> Sampled:
        chosen = {"particles": int(state["particles"])}
        return Sampled(state["draws"], {"lp": state["log_densities"]}, chosen=chosen)


def _emptied(state: State) -> State:
    """With no draws kept."""
    kept = {"positions": "position", "log_densities": "log_density", "draws": "values"}
    return (
        state
        | {name: state[one][:, None][:, :0] for name, one in kept.items()}
        | {"next_check": np.array(_FIRST_CHECK)}
    )


def _proposed(state: State, position: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half are steps of a random walk, and half are independent. With the log ratio of the chances back and forth."""
    (chains, size), root = position.shape, state["root"]
    normal = rng.standard_normal(position.shape) @ root.T
    is_settled = state["window"] >= len(_WINDOWS) - 1
    scale = 1.0 if is_settled else rng.choice(_WARM_UP_SCALES, (chains, 1))
    walked = position + scale * 2.38 / np.sqrt(size) * normal
    independent = state["centre"] + _WIDER * normal / np.sqrt(rng.chisquare(_DEGREES, (chains, 1)) / _DEGREES)

    def log_density(points: np.ndarray) -> np.ndarray:
        distance = np.square(np.linalg.solve(_WIDER * root, (points - state["centre"]).T)).sum(axis=0)
        return -(_DEGREES + size) / 2 * np.log1p(distance / _DEGREES)

    is_independent = (rng.random(chains) < 0.5) & (state["window"] > 1)
    proposal = np.where(is_independent[:, None], independent, walked)
    return proposal, is_independent * (log_density(position) - log_density(independent))
