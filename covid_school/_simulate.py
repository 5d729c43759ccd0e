"""Both scenarios at one set of parameters."""

import difflib
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import compartmental as cm
from covid_school._data import Inputs
from covid_school._drivers import student_weeks_missed
from covid_school._model import OUTPUTS
from covid_school._problem import build_problem
from covid_school._scenarios import run_both
from covid_school._settings import Settings
from covid_school._settings_file import read_text
from covid_school._settings_keys import AMOUNT, NUMBER, POSITIVE, SHARE, shown

_RULES = {
    **dict.fromkeys(["contact_rate", "ifr_multiplier", "school_multiplier"], AMOUNT),
    **dict.fromkeys(["dispersion", "active_period", "walk_sd"], POSITIVE),
    "partial_opening": SHARE,
}
_CHOICES = ("method", "analysis")
_KEYS = ("parameters", *_CHOICES, "country", "log_terms", "student_weeks_missed")  # the last three only describe


@dataclass(frozen=True)
class ParameterFile:
    """`method` and `analysis` are those that the file says it is for."""

    parameters: dict[str, Any]
    method: str | None = None
    analysis: str | None = None


def read_parameters(file: Path) -> ParameterFile:
    text = read_text(file, "parameters file")
    try:
        content = json.loads(text, parse_int=float, object_pairs_hook=lambda pairs: _as_object(file, pairs))
    except (ValueError, RecursionError) as error:
        raise cm.InputError(f"{file} is not JSON: {error}.") from None
    whole = content if isinstance(content, dict) and "parameters" in content else {"parameters": content}
    if not isinstance(whole["parameters"], dict):
        raise cm.InputError(f'{file} must hold an object of parameters, such as {{"contact_rate": 0.04, ...}}.')
    for name, value in whole["parameters"].items():
        rule = _RULES.get(name, NUMBER)
        for each in value if isinstance(value, list) else [value]:
            if not rule.allows(each):
                raise cm.InputError(f"{file}: {name!r} has {shown(each)} where it needs {rule.text}.")
    _check_other_keys(file, whole)
    stated = {key: str(whole[key]) for key in _CHOICES if key in whole}
    return ParameterFile(whole["parameters"], **stated)


def _as_object(file: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if overruled := [key for key, value in pairs if value is not content[key] and value != content[key]]:
        warnings.warn(f"{file} has {shown(overruled[0])} twice. The last value is used.", stacklevel=1)
    return content


def _check_other_keys(file: Path, whole: Mapping[str, Any]) -> None:
    """A misspelt choice would run another analysis than was meant. Other keys may be the user's own remarks."""
    unknown = [key for key in whole if key not in _KEYS]
    unset = [choice for choice in _CHOICES if choice not in whole]
    for key in unknown:
        if meant := difflib.get_close_matches(key.lower(), unset, n=1, cutoff=0.8):
            raise cm.InputError(f"{file} has the key {key!r}. Did you mean {meant[0]!r}? Correct it, or remove it.")
    if unknown:
        warnings.warn(f'{file}: the keys {shown(unknown)} lie outside "parameters", and are ignored.', stacklevel=1)


def simulate(inputs: Inputs, settings: Settings, given: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The daily series, and the log terms with student-weeks missed. Parameters that are fixed may be left out."""
    problem = build_problem(inputs, settings)
    parameters = _complete(problem, given, f"The {settings.method} method for {inputs.name}")
    try:
        table = series(inputs, settings, parameters)
    except cm.SolveError as error:
        raise cm.InputError(f"{error} Check the parameters, or raise --steps-per-day.") from None
    terms = {name: float(term) for name, term in problem.log_terms(parameters).items()}
    return table, {
        "log_terms": {name: term if np.isfinite(term) else None for name, term in terms.items()},
        "student_weeks_missed": student_weeks_missed(inputs, float(parameters["partial_opening"])),
    }


def series(inputs: Inputs, settings: Settings, parameters: Mapping[str, Any]) -> pd.DataFrame:
    return run_both(inputs, settings, parameters, OUTPUTS).to_pandas().rename_axis(["scenario", "date"])


def _complete(problem: cm.Problem, given: Mapping[str, Any], owner: str) -> dict[str, Any]:
    shapes = problem.parameters | {name: value.shape for name, value in problem.fixed.items()}
    for name, value in given.items():
        if name not in shapes:
            raise cm.InputError(f"No parameter {name!r}. {cm.suggest(name, shapes)}")
        if np.shape(value) != shapes[name]:
            raise cm.InputError(f"{owner} needs {_size(shapes[name])} as {name}, not {_size(np.shape(value))}.")
    if missing := [f"{name} ({_size(shape)})" for name, shape in problem.parameters.items() if name not in given]:
        raise cm.InputError(f"{owner} also needs {', '.join(missing)}.")
    return problem.fixed | dict(given)


def _size(shape: tuple[int, ...]) -> str:
    return f"a list of {shape[0]}" if shape else "one number"
