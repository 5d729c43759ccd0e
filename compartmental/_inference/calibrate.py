"""The driver: set the problem, step the sampler with checkpoints, and judge the draws."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from compartmental._base.checks import check_count
from compartmental._base.columns import unflatten
from compartmental._base.errors import FitWarning, InputError, StepWarning, suggest, warn
from compartmental._inference.advice import advice_on, pressed_bounds
from compartmental._inference.fit import Fit, by_chain_and_draw, run_options_of, verdict_of
from compartmental._inference.misfit import doubts_about_model
from compartmental._inference.mode import Mode
from compartmental._inference.observed_model import doubts_about_step
from compartmental._inference.posterior import Posterior, SamplerTarget
from compartmental._inference.problem import Problem, as_problem, posterior_of
from compartmental._observation.targets import Target
from compartmental._sampling.checkpoint import Checkpoint
from compartmental._sampling.density import Density, State
from compartmental._sampling.diagnostics import QUICK_STANDARD, STANDARD, Mixing
from compartmental._sampling.format_1 import migrated
from compartmental._sampling.hamiltonian import Hamiltonian, first_values
from compartmental._sampling.metropolis import AdaptiveMetropolis
from compartmental._sampling.nuts import NUTS
from compartmental._sampling.particle import ParticleMCMC
from compartmental._sampling.progress import reporting, say
from compartmental._sampling.sampler import Sampled, Sampler, agree

# The usual and the quick settings of each sampler. With fewer chains, each is longer, and R-hat falls sooner.
_SAMPLERS: dict[str, tuple[Any, Any]] = {
    "hamiltonian": (Hamiltonian(chains=8, budget=3_000_000), Hamiltonian(chains=8, searches=16, budget=150_000)),
    "adaptive-metropolis": (AdaptiveMetropolis(), AdaptiveMetropolis(iterations=15_000)),
    "nuts": (NUTS(), NUTS(searches=16, warm_up=300, most_draws=2000)),
}


def calibrate(
    model: Any,
    /,
    *,
    priors: Mapping[str, Any] | None = None,
    targets: Sequence[Target] | None = None,
    sampler: str | Hamiltonian | AdaptiveMetropolis = "hamiltonian",
    quick: bool = False,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Draw from the posterior of a `Problem`, or of a model with `priors`, `targets` and `Problem`'s other options.

    `quick` holds the fit to a lower standard, which is for medians, and gives a sampler chosen by name a smaller
    budget. With a `checkpoint` folder, the same call resumes after an interruption and ends with the draws of an
    unbroken run. `progress=False` only warns of an unconverged fit, so read `Fit.warnings` yourself.

    A likelihood with a particle filter in it is always sampled by particle MCMC. `AdaptiveMetropolis` then only sets
    the number of chains, and the most iterations.
    """
    check_count("calibrate: seed", seed, 0)
    sampler_name, chosen = _choose(sampler, quick)
    problem = as_problem("calibrate", model, priors, targets, options)
    if posterior_of(problem).estimators:
        sampler_name, chosen = "particle", _for_particles(sampler, quick)
    standard = QUICK_STANDARD if quick else STANDARD
    standard = standard._replace(ess=max(standard.ess, getattr(chosen, "ess", 0)))
    settings = {"sampler": sampler_name, **asdict(chosen), "quick": bool(quick), "seed": seed}
    settings = {name: value.item() if isinstance(value, np.generic) else value for name, value in settings.items()}
    # BLAS rounds differently on more threads, and the draws must not depend on the number of cores.
    with reporting("Compiling", progress) as report, threadpool_limits(1, user_api="blas"):
        posterior = posterior_of(problem)
        density, store, state = Density(posterior.for_samplers, chosen.chains), None, State()
        if checkpoint is not None:
            probe = np.concatenate([chosen._probe(density).ravel(), posterior.data()])
            store = Checkpoint(checkpoint, [settings, *posterior.description()], probe)
            state = _resume(store, chosen, posterior, density, say if progress else lambda message: None)

        def watch(state: State) -> None:
            report(*chosen._progress(state))
            if (values := first_values(state)) is not None:
                _warn_of_step(problem, values)

        state = _run(chosen, density, state, seed, standard, store, watch)
        report("Checking the fit", 0.0)
        fit = _judge(problem, chosen._result(state), state, settings, standard)
    if progress:
        say(verdict_of(fit))
        for warning in fit.warnings:
            say(f"Warning: {warning}")
    elif not fit.converged:
        warn(fit.warnings[0], FitWarning)
    return fit


def _choose(sampler: Any, quick: bool) -> tuple[str, Any]:
    for name, presets in _SAMPLERS.items():
        if sampler == name:
            return name, presets[bool(quick)]
        if isinstance(sampler, type(presets[0])):
            return name, sampler
    raise InputError(f"No sampler '{sampler}'. {suggest(sampler, _SAMPLERS, 'The library')}")


def _for_particles(sampler: Any, quick: bool) -> ParticleMCMC:
    if isinstance(sampler, AdaptiveMetropolis):
        return ParticleMCMC(chains=sampler.chains, iterations=sampler.iterations)
    if sampler not in ("hamiltonian", "adaptive-metropolis"):
        warn(f"A particle filter has no gradient, so particle MCMC samples in place of {sampler}.", FitWarning)
    return ParticleMCMC(iterations=5000) if quick else ParticleMCMC()


def _resume(
    store: Checkpoint, sampler: Sampler, posterior: Posterior, density: Density, tell: Callable[[str], None]
) -> State:
    if state := store.read(lambda state: agree(*sampler._known_points(density, state))):
        tell(f"Resuming from {store.path}.")
        return state
    # Those of format 1 drew from another posterior if it had a particle filter.
    if not posterior.estimators and (earlier := list(store.of_format_1())):
        as_released = Density(SamplerTarget(posterior, None), sampler.chains)
        for path, old in sorted(earlier, key=lambda each: -each[1]["counts"][1]):
            if state := migrated(old, sampler, as_released):
                tell(f"Resuming from {path}, which has format 1 and is left as it is.")
                return state
    if store.others():
        tell(f"The checkpoints in {store.path.parent} are for other settings or data. Starting afresh beside them.")
    return {}


def _run(
    sampler: Sampler,
    density: Density,
    state: State,
    seed: int,
    standard: Mixing,
    store: Checkpoint | None,
    watch: Callable[[State], None],
) -> State:
    unsaved = False
    try:
        while "finished" not in state:
            watch(state)
            steps, density.evaluations, density.failures = map(int, state.get("counts", (0, 0, 0)))
            # Each step has its own stream, so no generator's state needs to be stored.
            with np.errstate(all="ignore"):  # a point that overflows is rejected
                stepped = sampler._step(density.anchored(state), state, np.random.default_rng([seed, steps]), standard)
            state = stepped | {"counts": np.array([steps + 1, density.evaluations, density.failures])}
            unsaved = True
            if store:
                store.write_if_due(state)
    finally:
        if store and unsaved:
            store.write(state)
    return state


def _warn_of_step(problem: Problem, values: np.ndarray) -> None:
    """The draws will be checked too, but by then a whole fit has been spent."""
    if (model := posterior_of(problem).model) is None:
        return
    fixed = {name: np.broadcast_to(value, (len(values), *value.shape)) for name, value in problem.fixed.items()}
    for doubt in doubts_about_step(model.job, fixed | unflatten(values, problem.parameters)):
        warn(doubt, StepWarning)


def _judge(problem: Problem, sampled: Sampled, state: State, settings: dict[str, Any], standard: Mixing) -> Fit:
    chains, draws, _ = sampled.values.shape
    priors, model = posterior_of(problem).priors, posterior_of(problem).predictor()
    prior_draws = problem.prior_draws()
    fit = Fit(
        posterior=by_chain_and_draw(unflatten(sampled.values, problem.parameters), chains, draws),
        sample_stats=by_chain_and_draw(sampled.statistics, chains, draws),
        fixed={name: value.tolist() for name, value in problem.fixed.items()},
        settings=settings | _chosen(problem, sampled),
        required_rhat=standard.rhat,
        required_ess=standard.ess,
        required_tail_ess=standard.tail_ess,
        modes=_modes(problem, sampled),
        searches=sampled.searches,
        evaluations=int(state["counts"][1]),
        failed_solves=int(state["counts"][2]),
        at_bounds=pressed_bounds(np.concatenate(sampled.values), prior_draws, priors),
        problem=problem,
        run_options=run_options_of(problem),
    )
    if not fit.converged:
        fit = replace(fit, advice=advice_on(sampled, prior_draws, priors, settings["sampler"]))
    if model is not None:
        checked = fit.draws(model.usual_draws)
        fit = replace(fit, model_warnings=tuple(doubts_about_model(model, fit.draws(), checked)))
    return fit


def _chosen(problem: Problem, sampled: Sampled) -> dict[str, Any]:
    stated = [each._count for each in posterior_of(problem).estimators if each._has_own_count]
    return {"particles": max(stated)} if stated else sampled.chosen


def _modes(problem: Problem, sampled: Sampled) -> tuple[Mode, ...]:
    if (modes := sampled.modes) is None:
        return ()
    return tuple(
        Mode(
            parameters={name: value.tolist() for name, value in unflatten(values, problem.parameters).items()},
            height=float(modes.log_density[index] - modes.log_density.max()),
            share=float(modes.shares.share[index]),
            expected_share=float(modes.shares.expected[index]),
            searches=int(modes.searches[index]),
            share_error=float(modes.shares.share_error[index]),
            expected_share_error=float(modes.shares.expected_error[index]),
        )
        for index, values in enumerate(modes.values)
    )
