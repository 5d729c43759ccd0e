"""A calibration problem: priors, a model with targets or a log likelihood, and their log posterior."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from compartmental._base.checks import all_of, check_count
from compartmental._base.errors import InputError, ModelError, suggest
from compartmental._inference.chance import Filterable
from compartmental._inference.observed_model import ObservedModel
from compartmental._inference.posterior import LogLikelihood, Posterior
from compartmental._inference.predictive import Predictive, predict
from compartmental._inference.priors import Priors, Values
from compartmental._inference.walk import StepPrior
from compartmental._model import Model
from compartmental._observation.binding import declared_in
from compartmental._observation.limit import Limit
from compartmental._observation.targets import CustomTarget, Target
from compartmental._run.simulator import Simulator
from compartmental._stochastic.solvers import Stochastic


class Problem:
    """What is known beforehand and what was observed.

    `priors` gives each parameter a numpyro distribution, a fixed value, or a function that takes other parameters by
    name and returns a distribution. A scalar prior for an array applies to each element.

    `model` is a compiled simulator, or a model with `Model.compile`'s options. `end` defaults to the last observation.
    Without a `solver`, one is chosen that is accurate for draws from the priors.

    `log_likelihood` is a JAX function of the dict of parameters. It may stand beside a model or in place of one.

    In place of the model, a `filters.NoisyModel` or a `ParticleFilter` makes the likelihood an estimate by chance.
    """

    def __init__(
        self,
        model: Model | Simulator | Filterable | None = None,
        *,
        priors: Mapping[str, Any],
        targets: Sequence[Target] = (),
        limits: Sequence[Limit] = (),
        log_likelihood: LogLikelihood | None = None,
        **options: Any,
    ) -> None:
        self.targets, self.limits = all_of(Target, targets, "targets"), all_of(Limit, limits, "limits")
        estimator = None
        if isinstance(model, Filterable):
            if self.limits or options:
                raise InputError(
                    f"A filter takes no {min(options, default='limits')} here. Its NoisyModel has the options."
                )
            estimator = model._particle_filter(self.targets)
            model = None
        elif not isinstance(model, Model | Simulator | None):
            raise InputError(f"Expected a Model, a compiled Simulator or a NoisyModel, not {type(model).__name__}.")
        elif model is None and (self.targets or self.limits or options or log_likelihood is None):
            raise InputError("A problem needs a model with targets, or priors and a log_likelihood and nothing else.")
        if isinstance(options.get("solver"), Stochastic):
            raise InputError(f"To fit whole people, give filters.NoisyModel(model, solver={options['solver']}).")
        if not self.targets and log_likelihood is None and estimator is None:
            raise InputError("There is nothing to calibrate to. Give targets or a log_likelihood.")
        all_targets = estimator._targets if estimator else self.targets
        self._has_custom_target = any(isinstance(each, CustomTarget) for each in all_targets)
        self._declared = {**declared_in(self.targets), **(estimator._parameters if estimator else {})}
        shapes = {name: each.shape for name, each in self._declared.items()}
        self._priors = Priors(priors, shapes | ({} if model is None else model.parameters))
        self._walks = {name: prior for name, prior in priors.items() if isinstance(prior, StepPrior)}
        self._check_names(model, log_likelihood)
        observed = None if model is None else ObservedModel(model, self.targets, self.limits, options, self.prior_draws)
        self._posterior = Posterior(self._priors, observed, log_likelihood, estimator)
        zeros = {name: np.zeros(shape) for name, shape in self.parameters.items()}
        self._posterior.trace(self.fixed | zeros)

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each free parameter."""
        return dict(self._priors.shapes)

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        return dict(self._priors.fixed)

    @property
    def simulator(self) -> Simulator | None:
        """The compiled model, or None."""
        return None if self._posterior.model is None else self._posterior.model.simulator

    def log_posterior(self, parameters: Mapping[str, Any]) -> jax.Array:
        """The unnormalised log posterior on the natural scale. `jit`, `grad` and `vmap` apply.

        It is minus infinity outside the priors, beyond a limit, and where the solve fails. Fixed parameters may be
        left out.
        """
        return self._log_posterior(self._complete(parameters))[0]

    def log_terms(self, parameters: Mapping[str, Any]) -> dict[str, jax.Array]:
        """The term of each target and random walk, by name, whatever the priors and limits say of `parameters`.

        The targets' terms are NaN if the solve fails.
        """
        return self._log_terms(self._complete(parameters))

    def log_density(self, vector: jax.Array) -> jax.Array:
        """The log posterior of a flat, unconstrained vector, Jacobian included: what outside samplers want."""
        return self._log_density(self._checked(vector))

    def constrain(self, vector: jax.Array) -> dict[str, jax.Array]:
        """All parameters, on the natural scale, at one such vector."""
        return self._posterior.coordinates.constrain(self._checked(vector))[0]

    def unconstrain(self, parameters: Mapping[str, Any]) -> jax.Array:
        return self._posterior.coordinates.unconstrain(self._complete(parameters))

    def prior_draws(self, count: int = 1000, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Every parameter, fixed ones too, with a leading draw axis: a Latin hypercube over the priors."""
        check_count("prior_draws: count", count, 1)
        return self._priors.all_parameters(self._priors.draw(count, np.random.default_rng(seed)))

    def prior_predictive(self, draws: int = 500, *, seed: int = 0) -> Predictive:
        """Data that the priors expect, beside the data observed."""
        return predict(self._posterior.predictor(is_given_data=False), self.prior_draws(draws, seed=seed), seed)

    def __repr__(self) -> str:
        return f"Problem(parameters={self.parameters}, targets={list(self.targets)})"

    def _check_names(self, model: Model | Simulator | None, log_likelihood: LogLikelihood | None) -> None:
        given = [*self.parameters, *self.fixed]
        declared, optional = ({}, []) if model is None else (model.parameters, list(model.defaults))
        optional += [name for name, each in self._declared.items() if each.default is not None]
        needed = dict.fromkeys(
            [*declared, *self._declared, *(name for target in self.targets for name in target.parameters)]
        )
        # A function of the user's may read any parameter.
        knows_every_use = log_likelihood is None and not self._has_custom_target
        unused = [name for name in given if name not in needed and name not in self._priors.parents]
        if unused and knows_every_use:
            raise ModelError(f"'{unused[0]}' has a prior, but nothing uses it. {suggest(unused[0], needed)}")
        if missing := [name for name in needed if name not in given + optional]:
            raise ModelError(f"No prior or fixed value for {', '.join(map(repr, missing))}. Add each to `priors`.")
        terms = [term.name for term in (*self.targets, *self._walks.values())]
        terms += ["log_likelihood"] if log_likelihood else []
        if repeated := [name for name in terms if terms.count(name) > 1]:
            raise InputError(f"Two terms are called '{repeated[0]}'. Give each target its own `name`.")

    def _complete(self, parameters: Mapping[str, Any]) -> Values:
        if not isinstance(parameters, Mapping):
            raise InputError("parameters must be a dict of names and values. For a flat vector, use `log_density`.")
        shapes = self.parameters | {name: value.shape for name, value in self.fixed.items()}
        values = {}
        for name, value in {**self.fixed, **parameters}.items():
            if name not in shapes:
                raise ModelError(f"No parameter '{name}'. {suggest(name, shapes, 'The problem')}")
            try:
                values[name] = jnp.asarray(value, dtype=float)
            except (TypeError, ValueError):
                raise ModelError(
                    f"Parameter '{name}' must be a number or an array of numbers, not {value!r}."
                ) from None
            if values[name].shape != shapes[name]:
                raise ModelError(
                    f"Parameter '{name}' has shape {values[name].shape} and needs {shapes[name]}. "
                    "For many parameter sets at once, use jax.vmap."
                )
        if missing := [name for name in shapes if name not in values]:
            raise ModelError(
                f"No value for {', '.join(map(repr, missing))}. The problem needs {', '.join(self.parameters)}."
            )
        return values

    def _checked(self, vector: jax.Array) -> jax.Array:
        vector = jnp.asarray(vector, dtype=float)
        if vector.shape != (self._posterior.coordinates.size,):
            raise InputError(f"The vector has shape {vector.shape} and needs ({self._posterior.coordinates.size},).")
        return vector

    @cached_property
    def _log_posterior(self) -> Callable[[Values], tuple[jax.Array, jax.Array]]:
        return jax.jit(self._posterior.on_natural_scale)

    @cached_property
    def _log_density(self) -> Callable[[jax.Array], jax.Array]:
        return jax.jit(
            lambda vector: self._posterior.evaluate(*self._posterior.coordinates.constrain(vector)).log_density
        )

    @cached_property
    def _log_terms(self) -> Callable[[Values], dict[str, jax.Array]]:
        def log_terms(values: Values) -> dict[str, jax.Array]:
            terms, expected = self._posterior.likelihood_terms(values)
            walks = {walk.name: walk.log_term(values[name], values) for name, walk in self._walks.items()}
            return {name: jnp.where(expected.solved, term, jnp.nan) for name, term in terms.items()} | walks

        return jax.jit(log_terms)


def as_problem(caller: str, model: Any, priors: Any, targets: Any, options: dict[str, Any]) -> Problem:
    if not isinstance(model, Problem):
        return Problem(model, priors=priors, targets=targets or (), **options)
    extra = [name for name, value in {"priors": priors, "targets": targets, **options}.items() if value is not None]
    if extra:
        raise InputError(f"{caller} was given a Problem, which is complete, and also {', '.join(extra)}.")
    return model


def posterior_of(problem: Problem) -> Posterior:
    """For the framework's samplers and analyses."""
    return problem._posterior
