"""Reading a run.json or study.json, which may be damaged or edited."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from compartmental import InputError
from covid_school._data import OwnFiles, study_countries
from covid_school._data.own_files import REPEATABLE
from covid_school._scenarios import OUTCOMES, QUANTILES
from covid_school._settings import ANALYSES
from covid_school._settings_keys import NUMBER, POSITIVE, SWITCH, Rule, whole

FORMAT_VERSION = 1
RECORD, STUDY_RECORD = "run.json", "study.json"

# A shape is a rule for one value, a dict of the keys that must be there, or a list with the shape of its items.
# A key that ends in a question mark may be absent or null.
_TEXT = Rule("text", lambda value: isinstance(value, str))
_ANYTHING = Rule("anything", lambda value: True)
_QUANTILES = dict.fromkeys(QUANTILES, NUMBER)
_EFFECTS = dict.fromkeys(OUTCOMES, _QUANTILES)
_ANALYSIS = Rule("an analysis", lambda value: value in ANALYSES)
_TEXTS = Rule("texts by name", lambda value: isinstance(value, dict) and _fits(list(value.values()), [_TEXT]))
_BOUNDS = Rule("numbers by name", lambda value: isinstance(value, dict) and _fits(list(value.values()), [NUMBER]))
_COUNT = Rule("a whole number", lambda value: type(value) is int and value >= 0)
_OWN_FILES = {
    **{f"{each.name}?": _TEXT for each in fields(OwnFiles)},
    **{f"{name}?": [_TEXT] for name in REPEATABLE},
    "contacts?": _TEXTS,
    "contact_ages?": [_COUNT],
}
_RUN = {
    **dict.fromkeys(["country", "name", "sampler", "inputs_digest"], _TEXT),
    **dict.fromkeys(["evaluations", "seed", "budget?"], _COUNT),
    "own_files": _OWN_FILES,
    "input_checksums": _TEXTS,
    "at_bounds": _BOUNDS,
    "steps_per_day?": {"fit": whole(1, 64)},
    "fit?": {
        "deaths": dict.fromkeys(["observations", "inside_50", "inside_95", "error"], NUMBER),
        "survey?": dict.fromkeys(["observed", "q2.5", "q97.5"], NUMBER),
    },
    **dict.fromkeys(["synthetic", "converged", "quick"], SWITCH),
    "settings": {"analysis": _ANALYSIS},
    "effects": Rule("quantiles", lambda value: _fits(value, _EFFECTS) and len(value) == len(_EFFECTS)),
    "deaths_averted": _QUANTILES,
    "student_weeks_missed": Rule("quantiles", lambda value: value is None or _fits(value, _QUANTILES)),
    "population": POSITIVE,
    "max_rhat": Rule("a number", lambda value: value is None or NUMBER.allows(value)),
    "min_ess": NUMBER,
    "warnings": [_TEXT],
    "truth": _ANYTHING,
}
_COUNTRY = Rule("a country of the study", lambda value: isinstance(value, str) and value in study_countries())
_STUDY = {"failures": [{"country": _COUNTRY, "analysis": _ANALYSIS, "cause": _TEXT}]}


def read_record(path: Path, remedy: str = "Move it, or choose another --out.") -> dict[str, Any] | None:
    """The content of a run.json or study.json, if there is one. It has all that is read from it later."""
    try:
        record = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError):
        raise _damaged(path, "it is not JSON", remedy) from None
    if not _fits(record, {"format_version": NUMBER}):
        raise _damaged(path, "it has no format_version", remedy)
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {record['format_version']}, and this covid-school reads up to "
            f"{FORMAT_VERSION}. Upgrade it, or choose another --out."
        )
    if fault := next(_faults(record, _RUN if path.name == RECORD else _STUDY, ""), None):
        raise _damaged(path, fault, remedy)
    return record


def version_of(record: Mapping[str, Any]) -> str | None:
    """The version that made the results, if the record says."""
    return record["versions"]["compartmental"] if _fits(record, {"versions": {"compartmental": _TEXT}}) else None


def _fits(value: Any, shape: Any) -> bool:
    return not any(_faults(value, shape, ""))


def _faults(value: Any, shape: Any, name: str) -> Iterator[str]:
    if isinstance(shape, Rule):
        if not shape.allows(value):
            yield f"{name} is not {shape.text}"
    elif not isinstance(value, type(shape)):
        yield f"{name} is not {'a list' if isinstance(shape, list) else 'an object'}"
    elif isinstance(shape, list):
        for item in value:
            yield from _faults(item, shape[0], f"an item of {name}")
    else:
        for marked, inner in shape.items():
            key = marked.removesuffix("?")
            if marked.endswith("?") and value.get(key) is None:
                continue
            if key in value:
                yield from _faults(value[key], inner, repr(key))
            else:
                yield f"it lacks {key!r}"


def _damaged(path: Path, fault: str, remedy: str) -> InputError:
    return InputError(f"{path} is damaged, or is not from covid-school: {fault}. {remedy}")
