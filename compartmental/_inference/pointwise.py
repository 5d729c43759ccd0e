"""What ArviZ needs to compare and check models: each observation, with its log likelihood and simulated values."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from compartmental._base.compiling import compiled_roughly
from compartmental._inference.observed_model import ObservedModel
from compartmental._inference.predictive import predict
from compartmental._observation.targets import Target

Groups = dict[str, xr.Dataset]

GROUPS = ("log_likelihood", "observed_data", "posterior_predictive")
_TOGETHER = "all_targets"
_DRAWS_AT_ONCE = 2048  # their whole runs are in memory together


def pointwise_groups(model: ObservedModel, draws: Mapping[str, np.ndarray], chains: int) -> Groups:
    """With a variable for each target that has such values. The draws are all of a fit's, in order."""
    count = len(next(iter(draws.values())))
    firsts = range(0, count, _DRAWS_AT_ONCE)
    parts = [
        _of_draws(model, {name: each[first:][:_DRAWS_AT_ONCE] for name, each in draws.items()}, first)
        for first in firsts
    ]
    groups = {name: xr.Dataset() for name in GROUPS}
    for name, binding in model.bindings.items():
        log_terms, simulated = (np.concatenate([part[name][kind] for part in parts]) for kind in range(2))
        observed = _labelled(binding.target)
        if binding.target._is_count and not (observed % 1).any() and not (simulated % 1).any():
            observed, simulated = observed.astype(int), simulated.astype(int)  # ArviZ plots by their type
        groups["observed_data"][observed.name] = observed
        if log_terms.ndim == 2:
            groups["log_likelihood"][observed.name] = _by_draw(log_terms, observed, chains)
        if np.isfinite(simulated).any():
            groups["posterior_predictive"][observed.name] = _by_draw(simulated, observed, chains)
    return {name: group for name, group in groups.items() if group}


def _of_draws(model: ObservedModel, draws: Mapping[str, np.ndarray], seed: int) -> dict[str, tuple[Any, Any]]:
    """Each target's weighted log densities and simulated data, with a row for each draw."""
    check, rows, found = predict(model, draws, seed), range(len(next(iter(draws.values())))), {}
    for name, binding in model.bindings.items():
        expected, simulated = (
            each[name].reindex(columns=rows).to_numpy().T for each in (check.expected, check.simulated)
        )
        log_densities = compiled_roughly(jax.vmap(binding.target._log_densities))(expected, dict(draws))
        found[name] = (binding.target.weight * np.asarray(log_densities), simulated)
    return found


def variable_of(target: str) -> str:
    return target.replace("/", "_")  # netCDF keeps that for its groups


def _labelled(target: Target) -> xr.DataArray:
    name, index = variable_of(target.name), target.observed.index
    coordinates: dict[str, Any] = {f"{name}_dim_0": np.arange(len(index))}
    for level, title in enumerate(["time", *index.names[1:]]):
        labels = index.get_level_values(level)
        is_plain = pd.api.types.is_numeric_dtype(labels) or pd.api.types.is_datetime64_dtype(labels)
        values = labels.to_numpy() if is_plain else np.array(list(map(str, labels)))
        coordinates[variable_of(f"{name}_{title or f'stratum_{level}'}")] = (f"{name}_dim_0", values)
    return xr.DataArray(target.observed.to_numpy(), coordinates, f"{name}_dim_0", name)


def _by_draw(values: np.ndarray, observed: xr.DataArray, chains: int) -> xr.DataArray:
    values = values.reshape(chains, -1, observed.size)
    array = xr.DataArray(values, observed.coords, ("chain", "draw", *observed.dims))
    return array.assign_coords(chain=np.arange(chains), draw=np.arange(values.shape[1]))


def joined(groups: Groups) -> Groups:
    """With one log likelihood for all targets, since ArviZ compares models by only one."""
    apart = groups.get("log_likelihood", xr.Dataset())
    if len(apart) < 2:
        return groups
    values = np.concatenate([each.to_numpy() for each in apart.values()], axis=-1)
    owners = np.repeat(list(apart), [each.shape[-1] for each in apart.values()])
    axis = f"{_TOGETHER}_dim_0"
    labels = xr.DataArray(owners, {axis: np.arange(len(owners)), "target": (axis, owners)}, axis)
    return groups | {"log_likelihood": xr.Dataset({_TOGETHER: _by_draw(values, labels, len(values))})}


def parted(groups: Groups) -> Groups:
    """The inverse of `joined`."""
    if "target" not in groups.get("log_likelihood", xr.Dataset()).coords:
        return groups
    whole, observed = groups["log_likelihood"][_TOGETHER], groups["observed_data"]
    values, owners = whole.to_numpy(), whole["target"].to_numpy()
    apart = {name: _by_draw(values[..., owners == name], observed[name], len(values)) for name in dict.fromkeys(owners)}
    return groups | {"log_likelihood": xr.Dataset({str(name): each for name, each in apart.items()})}


def only(groups: Groups, variables: Sequence[str]) -> Groups:
    kept = {name: group[[each for each in variables if each in group]] for name, group in groups.items()}
    return {name: group for name, group in kept.items() if group}
