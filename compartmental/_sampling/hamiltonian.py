"""The default sampler: a search for modes, a warm-up that weighs them, then chains that run until they converge."""

import enum
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from compartmental._base.checks import check_count
from compartmental._sampling import warm_up
from compartmental._sampling.chains import advance, points_in, starting_at
from compartmental._sampling.density import Density, State
from compartmental._sampling.diagnostics import Mixing
from compartmental._sampling.masses import Sample
from compartmental._sampling.modes import modes_of, with_masses
from compartmental._sampling.sampler import Sampled
from compartmental._sampling.search import Searching, distinct_maxima, is_searching, search, search_progress
from compartmental._sampling.slides import slide_rates

_ITERATIONS_PER_STEP = 5
_FIRST_ADAPTATION = 40  # iterations
_LEAST_WEIGHING = 15
_LEAST_DRAWS = 30
_LEAST_JUMP_SHARE = 1e-4
_PATIENCE = 3  # warm-up starts again if sampling needs so many times all the iterations so far


class Phase(enum.IntEnum):
    ADAPTING = 0  # preconditioners and step sizes change
    WEIGHING = 1  # only step sizes change
    SAMPLING = 2  # only the rates of slides change, ever more seldom, and the draws are kept


@dataclass(frozen=True, kw_only=True)
class Hamiltonian(Searching):
    """Searches from the priors for modes, then Hamiltonian chains that jump between them in proportion to their mass.

    It makes up to four times `searches` if few of them agree. It stops when the chains have converged and
    reached `ess`, or when they have used `budget` gradients. An evaluation without one counts as a quarter.
    """

    chains: int = 16
    searches: int = 64
    budget: int = 600_000
    ess: int = 0

    def __post_init__(self) -> None:
        for name, least in (("chains", 2), ("searches", 1), ("budget", 1), ("ess", 0)):
            check_count(f"Hamiltonian: {name}", getattr(self, name), least)

    def _step(self, density: Density, state: State, rng: np.random.Generator, standard: Mixing) -> State:
        if is_searching(state, self.searches):
            return search(density, state, self.searches, rng)
        if "phase" not in state:
            state = warm_up.first_regions(density, state, distinct_maxima(density, state), rng)
            state |= {"iteration": np.array(0), "spent": np.array(0), "next_refit": np.array(0)}
            return _entering(Phase.ADAPTING, _FIRST_ADAPTATION, state)
        before = density.cost
        if state["phase"] == Phase.SAMPLING:
            state = self._sample(density, state, rng, standard)
        else:
            state = self._warm_up(density, state, rng)
        return state | {"spent": state["spent"] + density.cost - before}

    def _warm_up(self, density: Density, state: State, rng: np.random.Generator) -> State:
        state = advance(density, state, _ITERATIONS_PER_STEP, rng, None)
        done = int(state["iteration"])
        is_over = done >= state["phase_end"] or state["spent"] >= self.budget / 2
        if state["phase"] == Phase.ADAPTING and (is_over or done >= state["next_refit"]):
            state = warm_up.refitted(density, state, rng) | {"next_refit": np.array(1.3 * done)}
            # Once the regions have all joined, one batch of chains is enough.
            if state["regions"] == 1 and len(state["position"]) > self.chains:
                state |= starting_at(points_in(state).take(rng.permutation(len(state["position"]))[: self.chains]))
        if not is_over:
            return state
        if state["phase"] == Phase.ADAPTING:
            return _entering(Phase.WEIGHING, max(_LEAST_WEIGHING, done // 6), state | starting_at(points_in(state)))
        state = warm_up.chains_by_mass(density, warm_up.weighed(density, state, rng), rng)
        return _entering(Phase.SAMPLING, max(_LEAST_DRAWS, done // 2), state)

    def _sample(self, density: Density, state: State, rng: np.random.Generator, standard: Mixing) -> State:
        """The end of this phase is the next check of the draws."""
        shares = softmax(state["log_masses"]).clip(min=_LEAST_JUMP_SHARE)
        state = advance(density, state, _ITERATIONS_PER_STEP, rng, shares / shares.sum())
        done, kept = int(state["iteration"]), len(state["draws"])
        is_spent = state["spent"] >= self.budget and kept >= 2 * _ITERATIONS_PER_STEP
        if done < state["phase_end"] and not is_spent:
            return state
        mixing = Mixing.of(state["draws"].swapaxes(0, 1)).worst()
        state |= {"mixing": np.array([*mixing, mixing.share_of(standard)]), "phase_end": np.array(done + kept / 20)}
        needed = kept * self._ess_needed(standard) / max(mixing.ess, 1)
        if mixing.meets(standard) or is_spent:
            sample = warm_up.weighed_sample(state).joined(Sample.of(state["positions"], state["log_densities"]))
            state = with_masses(density, state, sample, rng)
            if is_spent or not modes_of(state).shares.are_doubtful(standard.ess).any():
                return state | {"finished": np.array(True)}
            state["phase_end"] = np.array(done + kept / 4)
            needed = np.inf if kept > _PATIENCE * (done - kept) else 0
        if needed - kept > done or "slide_rates" in state:  # a short run would not repay their compiling
            state["slide_rates"] = slide_rates(state)
        if needed - kept > _PATIENCE * done and state["spent"] < self.budget / 4:
            state = warm_up.chains_everywhere(density, state, rng)
            return _entering(Phase.ADAPTING, done // 2, state)
        return state

    def _ess_needed(self, standard: Mixing) -> float:
        """R-hat is about 1 + chains / ESS."""
        return max(standard.ess, self.chains / (standard.rhat - 1))

    def _progress(self, state: State) -> tuple[str, float]:
        if "phase" not in state:
            return search_progress(state, self.searches)
        spent = float(state["spent"] / self.budget)
        if state["phase"] == Phase.SAMPLING and "mixing" in state:
            *mixing, share = state["mixing"]
            return f"Sampling: {Mixing(*mixing)}; {min(spent, 1):.0%} of the budget used", min(1, max(share, spent))
        doing = {Phase.ADAPTING: "Warming up in", Phase.WEIGHING: "Weighing", Phase.SAMPLING: "Taking first draws in"}
        length = max(1, int(state["phase_end"] - state["iteration"]) + len(state["draws"]))
        return f"{doing[Phase(int(state['phase']))]} {state['regions']} region(s)", min(1, len(state["draws"]) / length)

    def _result(self, state: State) -> Sampled:
        modes = modes_of(state)
        statistics = {"diverging": state["diverging"].T, "mode": modes.of_draws}
        return Sampled(state["draws"].swapaxes(0, 1), statistics, modes, len(state["search_ends"]))


def first_values(state: State) -> np.ndarray | None:
    """Where the chains start, on the natural scale, if they have just been placed."""
    if "peak_region" not in state or state["iteration"] > 0:
        return None
    return state["values"][int(state["regions"]) :]  # those before are one in each region, however light


def _entering(phase: Phase, iterations: int, state: State) -> State:
    state = {name: value for name, value in state.items() if name != "mixing"}
    return state | {"phase": np.array(int(phase)), "phase_end": state["iteration"] + iterations}
