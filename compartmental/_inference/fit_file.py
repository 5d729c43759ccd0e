"""A fit's netCDF file: ArviZ's groups, with the rest of the fit as JSON in an attribute of the posterior."""

import json
import os
from dataclasses import asdict
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from compartmental._base.errors import InputError
from compartmental._base.files import atomic_path
from compartmental._engines.solvers import RK4, Adaptive, Euler, Stiff
from compartmental._inference.mode import Mode
from compartmental._inference.pointwise import GROUPS, Groups

FORMAT_VERSION = 2
_SOLVERS = {solver.__name__: solver for solver in (RK4, Euler, Adaptive, Stiff)}


def write(path: str | os.PathLike[str], groups: Groups, record: dict[str, Any]) -> None:
    record = record | {"modes": [asdict(mode) for mode in record["modes"]]}
    if options := record["run_options"]:
        solver, kind = options["solver"], type(options["solver"]).__name__
        # A stochastic solver can hold expressions, so it is only described.
        record["run_options"] = options | {"solver": [kind, asdict(solver)] if kind in _SOLVERS else str(solver)}
    attributes = {"format_version": FORMAT_VERSION, "compartmental_fit": json.dumps(record, default=np.generic.item)}
    tree = xr.DataTree.from_dict(groups | {"posterior": groups["posterior"].assign_attrs(attributes)})
    packed = {"zlib": True, "complevel": 1, "shuffle": True}
    encoding = {f"/{name}": dict.fromkeys(groups[name], packed) for name in GROUPS if name in groups}
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read(path: str | os.PathLike[str]) -> tuple[Groups, dict[str, Any]]:
    """What `write` was given."""
    try:
        with h5netcdf.File(path) as file:
            names = ["posterior", "sample_stats", *(name for name in GROUPS if name in file.groups)]
        groups = {name: xr.load_dataset(path, group=name, engine="h5netcdf").drop_encoding() for name in names}
        version = int(groups["posterior"].attrs["format_version"])
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path} is not a file that Fit.save wrote: {error}") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this version of compartmental reads up to "
            f"{FORMAT_VERSION}. Upgrade compartmental, or open the draws with arviz.from_netcdf."
        )
    record = json.loads(groups["posterior"].attrs["compartmental_fit"])
    record["modes"] = tuple(Mode(**mode) for mode in record["modes"])
    record["model_warnings"] = tuple(record["model_warnings"])
    if (options := record.get("run_options")) and not isinstance(options["solver"], str):
        kind, settings = options["solver"]
        options["solver"] = _SOLVERS[kind](**settings)
    return groups | {"posterior": groups["posterior"].drop_attrs()}, record
