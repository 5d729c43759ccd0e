"""Targets: how observations scatter around a model's output."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from compartmental._base.arrays import Array
from compartmental._base.checks import check_positive, refusing_priors
from compartmental._base.errors import InputError, suggest
from compartmental._compile.evaluate import Evaluation
from compartmental._declare.copies import copied
from compartmental._declare.expressions import Expression, Moments, Parameter, Stage, walk
from compartmental._observation import densities
from compartmental._observation.distribution import Scatter
from compartmental._observation.observed import Observed, as_series, per_observation, spelt

_LARGEST_MEAN = 1e18  # that NumPy can draw a count for
_LEAST_VARIANCE = 1.0  # of a count, so that a predicted 0 does not make it exact
_ROLE = "a target, which takes an output's name and then its observations"

Setting: TypeAlias = float | str | Expression | pd.Series | np.ndarray


def _names_an_output(output: object = None, *args: Any, **settings: Any) -> bool:
    return isinstance(output, str)


class Target:
    """Observations of one output, which follow any numpyro `distribution`. Subclasses have the usual ones.

    `distribution` is a JAX function of the model's value for each observation, as in
    `lambda expected, sd: dist.LogNormal(jnp.log(expected), sd)`. Each further argument is the parameter of that name,
    unless it is given here as a setting.

    `observed` is a pandas Series indexed by dates or times, in any order and at any spacing; missing values are
    skipped. Indexed by pandas periods or intervals, each is compared with the output's total over its period.

    For an output with strata, give a DataFrame with a column for each observed stratum, or an xarray DataArray. A
    setting such as `sd` is a number, one value for each observation, the name of a parameter, or an expression of
    parameters.

    The target's log term is `weight` times the sum over its observations, and is called `name` (by default, `output`).
    """

    _is_count = False

    def __init__(
        self,
        output: str,
        observed: Observed,
        *,
        name: str | None = None,
        weight: float = 1.0,
        distribution: Callable[..., Any] | None = None,
        **settings: Setting,
    ) -> None:
        self.output, self.name, self.weight = output, name or output, weight
        self._where = f"target '{self.name}'"
        check_positive(f"{self._where}: weight", weight)
        self._given = as_series(observed, self._where)
        self.observed = self._given.dropna()
        self._values = self.observed.to_numpy()
        self._settings: dict[str, str | Expression | np.ndarray] = {}
        self._scatter = None if distribution is None else Scatter(distribution, f"{self._where}: distribution")
        wanted = self._scatter.settings if self._scatter else ()
        if unknown := [each for each in settings if each not in wanted]:
            raise InputError(f"{self._where}: no setting '{unknown[0]}'. {suggest(unknown[0], wanted, 'It')}")
        for each in wanted:
            self._add_setting(each, settings.get(each, each))

    def __init_subclass__(cls) -> None:
        if cls.__module__ == __name__:
            refusing_priors(cls, _ROLE, _names_an_output)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that the settings name."""
        named = [setting for setting in self._settings.values() if isinstance(setting, str)]
        return (*named, *(parameter.name for parameter in self._declared()))

    def _log_densities(self, expected: jax.Array, parameters: Mapping[str, Any]) -> jax.Array:
        """Each observation's log density, unweighted, given the model's value for each."""
        settings = self._settings_at(parameters)
        if self._scatter:
            self._require(
                self._scatter.can_give(self._values, expected, settings),
                "the distribution must allow every observation",
            )
        return self._log_density(self._values, expected, **settings)

    def _log_density(self, observed: Array, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return self._own_scatter().log_density(observed, expected, settings)

    def _own_scatter(self) -> Scatter:
        if self._scatter is None:
            raise InputError(f"{self._where}: give a `distribution`, or use a kind of target such as Poisson.")
        return self._scatter

    def _variance(self, expected: jax.Array, /, **settings: Array) -> jax.Array:
        """For the filters that treat an observation as normal."""
        raise NotImplementedError

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        """One set of observations that the model could have produced."""
        return self._own_scatter().simulate(expected, self._settings_at(parameters), rng)

    def __repr__(self) -> str:
        return f"{type(self).__name__}('{self.output}', {len(self.observed)} observations)"

    def _for_rows(self, index: pd.Index, settings: Mapping[str, Setting]) -> "Target":
        """The same kind of reports at other times, none of them seen. Some settings may be replaced."""
        other = copy.copy(self)
        other._given = other.observed = pd.Series(0.0, index)
        other._values, other._settings = np.zeros(len(index)), dict(self._settings)
        for name, setting in settings.items():
            if name not in self._settings:
                raise InputError(f"{self._where}: no setting '{name}'. {suggest(name, self._settings, 'It')}")
            other._add_setting(name, setting)
        return other

    def _lacking(self, parameters: Mapping[str, Any], replaced: Collection[str]) -> str | None:
        """For such a target, the end of a sentence on why it cannot be simulated."""
        for name, value in self._settings_at(parameters).items():
            if np.ndim(value) and name not in replaced:
                example = f"settings={{'{self.name}': {{'{name}': ...}}}}"
                return f"its {name} went by observation. Give the later values, as in {example}."
        try:
            shape = np.shape(self.simulate(np.full(len(self._values), 0.5), parameters, np.random.default_rng(0)))
        except (TypeError, ValueError) as error:
            return f"its function cannot simulate {len(self._values)} other observations: {error}"
        return (
            None if shape == self._values.shape else "its function simulates only as many observations as were fitted."
        )

    def _add_setting(self, name: str, setting: Setting) -> None:
        if isinstance(setting, Expression):
            if setting.stage > Stage.RUN or setting.dims or setting.shape not in ((), self._values.shape):
                raise InputError(
                    f"{self._where}: {name} may use only parameters, and must give one number or one for each of "
                    f"the {len(self._values)} observations, so {setting} will not do."
                )
        elif not isinstance(setting, str):
            setting = self._finite(name, setting) if self._scatter else self._positive(name, setting)
        self._settings[name] = setting

    def _declared(self) -> list[Parameter]:
        expressions = (setting for setting in self._settings.values() if isinstance(setting, Expression))
        return [node for node in walk(expressions) if isinstance(node, Parameter)]

    def _finite(self, name: str, setting: Setting) -> np.ndarray:
        values = per_observation(setting, self._given, f"{self._where}: {name}")
        self._require(np.isfinite(values), f"{name} must be a finite number", values)
        return values

    def _positive(self, name: str, setting: Setting) -> np.ndarray:
        values = per_observation(setting, self._given, f"{self._where}: {name}")
        self._require((values > 0) & np.isfinite(values), f"{name} must be positive", values)
        return values

    def _settings_at(self, parameters: Mapping[str, Any]) -> dict[str, Array]:
        values = {each.name: each.default for each in self._declared()} | dict(parameters)

        def value_of(setting: str | Expression | np.ndarray) -> Array:
            if isinstance(setting, Expression):
                return Evaluation([setting], Moments(None))(values)[0]
            return values[setting] if isinstance(setting, str) else setting

        return {name: value_of(setting) for name, setting in self._settings.items()}

    def _require_counts(self) -> None:
        self._require(self._values >= 0, "counts cannot be negative (make a correction missing to skip it)")

    def _require(self, fine: np.ndarray, rule: str, values: np.ndarray | None = None) -> None:
        if not np.all(fine):
            first = int(np.argmin(fine))
            value = np.ravel(self._values if values is None else values)[first]
            when = spelt(self.observed.index[first])
            raise InputError(f"{self._where}: {rule}, but at {when} the value is {value:g}.")


refusing_priors(Target, _ROLE, _names_an_output)


class Poisson(Target):
    """Counts with the output as their mean. They may be fractional."""

    _is_count = True

    def __init__(self, output: str, observed: Observed, *, name: str | None = None, weight: float = 1.0) -> None:
        super().__init__(output, observed, name=name, weight=weight)
        self._require_counts()

    def _log_density(self, count: Array, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return densities.poisson(count, expected)

    def _variance(self, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return jnp.maximum(expected, _LEAST_VARIANCE)

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        return _counts(np.maximum(expected, 0), rng)


class NegativeBinomial(Target):
    """Counts with the output as their mean, and variance mean + mean² / `dispersion`. They may be fractional."""

    _is_count = True

    def __init__(
        self, output: str, observed: Observed, *, dispersion: Setting, name: str | None = None, weight: float = 1.0
    ) -> None:
        super().__init__(output, observed, name=name, weight=weight)
        self._require_counts()
        self._add_setting("dispersion", dispersion)

    def _log_density(self, count: Array, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return densities.negative_binomial(count, expected, settings["dispersion"])

    def _variance(self, expected: jax.Array, /, **settings: Array) -> jax.Array:
        mean = jnp.maximum(expected, _LEAST_VARIANCE)
        return mean + mean**2 / settings["dispersion"]

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        size = np.minimum(self._settings_at(parameters)["dispersion"], _LARGEST_MEAN)
        return _counts(rng.gamma(size, np.maximum(expected, 0) / size), rng)


class Binomial(Target):
    """Numbers of successes among `trials`, with the output as the probability."""

    _is_count = True

    def __init__(
        self, output: str, observed: Observed, *, trials: Setting, name: str | None = None, weight: float = 1.0
    ) -> None:
        super().__init__(output, observed, name=name, weight=weight)
        self._add_setting("trials", trials)
        self._require(self._values % 1 == 0, "observations are whole numbers of successes, not shares")
        self._require((self._values >= 0) & (self._values <= self.trials), "successes must lie between 0 and trials")

    @property
    def trials(self) -> Any:
        return self._settings["trials"]

    def _add_setting(self, name: str, setting: Setting) -> None:
        self._settings[name] = self._positive(name, setting)
        self._require(self.trials % 1 == 0, "trials must be whole numbers", self.trials)

    def _log_density(self, successes: Array, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return densities.binomial(successes, expected, settings["trials"])

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self.trials.astype(int), np.clip(expected, 0, 1))


class Normal(Target):
    """Values that scatter around the output with standard deviation `sd`."""

    def __init__(
        self, output: str, observed: Observed, *, sd: Setting, name: str | None = None, weight: float = 1.0
    ) -> None:
        super().__init__(output, observed, name=name, weight=weight)
        self._add_setting("sd", sd)

    def _log_density(self, observed: Array, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(observed, expected, settings["sd"])

    def _variance(self, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return settings["sd"] ** 2

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        return rng.normal(expected, self._settings_at(parameters)["sd"])


class TruncatedNormal(Normal):
    """A normal around the output, cut to the range from `low` to `high`."""

    def __init__(
        self,
        output: str,
        observed: Observed,
        *,
        sd: Setting,
        low: float = 0.0,
        high: float = np.inf,
        name: str | None = None,
        weight: float = 1.0,
    ) -> None:
        super().__init__(output, observed, sd=sd, name=name, weight=weight)
        if not low < high:
            raise InputError(f"{self._where}: low ({low}) must be less than high ({high}).")
        self._require((self._values >= low) & (self._values <= high), f"observations must lie in [{low}, {high}]")
        self.low, self.high = low, high

    def _log_density(self, observed: Array, expected: jax.Array, /, **settings: Array) -> jax.Array:
        return densities.truncated_normal(observed, expected, settings["sd"], self.low, self.high)

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        from scipy.stats import truncnorm

        sd = self._settings_at(parameters)["sd"]
        quantiles = rng.random(expected.shape)
        return truncnorm.ppf(quantiles, (self.low - expected) / sd, (self.high - expected) / sd, expected, sd)


class CustomTarget(Target):
    """Observations with a density of your own.

    `log_density(observed, expected, parameters)` is a JAX function that gives one value for each observation.
    `simulate(expected, parameters, rng)` is a NumPy function; without it, predictive checks show no simulated data.
    """

    def __init__(
        self,
        output: str,
        observed: Observed,
        *,
        log_density: Callable[..., jax.Array],
        simulate: Callable[..., np.ndarray] | None = None,
        name: str | None = None,
        weight: float = 1.0,
    ) -> None:
        super().__init__(output, observed, name=name, weight=weight)
        self._density, self._simulate = log_density, simulate

    def _own_density(self, observed: Any, expected: jax.Array, parameters: Mapping[str, Any]) -> jax.Array:
        return self._density(*copied((observed, expected, dict(parameters))))

    def _log_densities(self, expected: jax.Array, parameters: Mapping[str, Any]) -> jax.Array:
        found = jnp.asarray(self._own_density(self._values, expected, parameters))
        if found.shape not in ((), expected.shape):
            raise InputError(
                f"{self._where}: log_density gave shape {found.shape}. It must give one value for each of the "
                f"{len(expected)} observations, or their sum."
            )
        return found

    def simulate(self, expected: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator) -> np.ndarray:
        if self._simulate is None:
            return np.full(expected.shape, np.nan)
        return self._simulate(*copied((expected, dict(parameters))), rng)


def _counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(np.minimum(mean, _LARGEST_MEAN))
