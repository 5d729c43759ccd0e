"""One analysis of one place: everything that decides its results, with no path in it."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

import compartmental as cm
from compartmental import InputError, suggest
from covid_school import _example as example
from covid_school._data import Inputs, OwnFiles, load_inputs
from covid_school._settings import STRAINS, Settings

SAMPLERS = ("hamiltonian", "adaptive-metropolis", "nuts")
_CHAINS = 8  # as in the sampler of that name


@dataclass(frozen=True, kw_only=True)
class Sampling:
    sampler: str = SAMPLERS[0]
    quick: bool = False
    seed: int = 0
    budget: int | None = None  # in evaluations; None leaves the sampler's own

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise InputError(f"No sampler {self.sampler!r}. {suggest(self.sampler, SAMPLERS, '--sampler')}")
        if self.budget is not None and self.quick:
            raise InputError("--quick has a small budget of its own. Give either it or --budget.")
        if self.budget is not None and self.sampler == "nuts":
            raise InputError("The sampler nuts has no --budget. It takes up to 10,000 draws in each chain.")

    def options(self) -> dict[str, Any]:
        """For `calibrate`."""
        sampler: Any = self.sampler
        if self.budget is not None and self.sampler == "hamiltonian":
            sampler = cm.Hamiltonian(chains=_CHAINS, budget=self.budget)
        elif self.budget is not None:
            sampler = cm.AdaptiveMetropolis(iterations=self.budget // cm.AdaptiveMetropolis().chains)
        return {"sampler": sampler, "quick": self.quick, "seed": self.seed}


@dataclass(frozen=True)
class Job:
    inputs: Inputs
    settings: Settings
    sampling: Sampling = field(default_factory=Sampling)
    truth: example.Truth | None = None
    own_files: Mapping[str, Any] = field(default_factory=dict)  # the options given, with bare file names

    def identity(self) -> dict[str, Any]:
        """Two jobs give the same results if these are equal. They are as JSON reads them back."""
        described = {"country": self.inputs.code, "settings": asdict(self.settings), **asdict(self.sampling)}
        return json.loads(json.dumps(described)) | {"inputs_digest": _digest(self.inputs)}

    def key(self) -> str:
        # 5 and 5.0 are the same setting.
        identity = json.loads(json.dumps(self.identity()), parse_int=float) | {"seed": self.sampling.seed}
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def is_example(country: str, files: OwnFiles) -> bool:
    return country.strip().lower() == example.CODE and files == OwnFiles()


def load_job(country: str, settings: Settings, data: str | os.PathLike[str] | None, files: OwnFiles) -> Job:
    if is_example(country, files):
        inputs, truth = example.make_example(settings)
        return Job(inputs, settings, truth=truth)
    chosen = {name: day for name in STRAINS[1:] if (day := settings.strains[name].emergence)}
    inputs = load_inputs(
        country,
        data=data,
        surveys_from=settings.surveys_from,
        files=files,
        end=settings.end,
        emergence={name: None if day == "never" else pd.Timestamp(day) for name, day in chosen.items()},
        enrolment=settings.enrolment,
    )
    given = {name: value for name, value in asdict(files).items() if value}
    return Job(inputs, settings, own_files=json.loads(json.dumps(given, default=lambda path: path.name)))


def _digest(inputs: Inputs) -> str:
    """Of the cleaned data, so that the name and spelling of a file do not count, while the way it was read does."""
    parts = {
        each.name: getattr(inputs, each.name) for each in fields(inputs) if each.name not in ("notes", "checksums")
    }
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_as_text).encode()).hexdigest()


def _as_text(value: object) -> str:
    # The last digits of a computed value can differ between machines.
    table = pd.DataFrame(value) if isinstance(value, np.ndarray | pd.Series) else value
    return table.to_csv(float_format="%.10g", lineterminator="\n") if isinstance(table, pd.DataFrame) else str(value)
