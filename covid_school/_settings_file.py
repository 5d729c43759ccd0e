"""The settings file: TOML whose keys replace those of a method."""

import codecs
import json
import textwrap
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from datetime import date
from functools import reduce
from pathlib import Path
from typing import Any

from compartmental import InputError, suggest
from covid_school._settings import Settings, settings_for
from covid_school._settings_keys import TABLES, shown

FORMAT_VERSION = 1
_MOST_BYTES = 1_000_000
_MOST_DOTS = 100  # on a line; tomllib takes quadratic time over a dotted key
_HEAD = f"""\
# Settings for covid-school. Pass this file as --settings FILE.
# Change what you need. A key that you delete takes the method's value.
format_version = {FORMAT_VERSION}"""


def settings_text(settings: Settings) -> str:
    """A commented file that reads back to these settings, apart from the analysis."""
    lines = [_HEAD]
    for path, (about, keys) in TABLES.items():
        values = reduce(dict.__getitem__, path, asdict(settings))
        if path:
            lines += ["", f"[{'.'.join(path)}]" + (f"  # {about}" if about else "")]
        for key, (rule, meaning) in keys.items():
            value = _toml(rule.none if values[key] is None else values[key])
            lines += [*([] if path else [""]), f"# {meaning}"]
            lines += textwrap.wrap(f"{key} = {value}", 118, subsequent_indent="    ")
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {each}" for key, each in value.items()) + " }"
    return json.dumps(value)


def read_settings(
    file: Path | None,
    method: str | None = None,
    analysis: str | None = None,
    adapt: Callable[[Settings], Settings] = replace,
) -> Settings:
    """The method's settings, changed by `adapt` and then by the file."""
    given = {} if file is None else _parse(file)
    stated = _checked(file, (), "method", given["method"]) if "method" in given else None
    settings = settings_for(method or stated or "appendix", analysis or "main")
    if stated not in (None, settings.method):
        raise InputError(
            f"{file} is for the {stated} method, but the {method} method was asked for. Leave out --method, or "
            f"start from the file that `covid-school settings --method {method}` writes."
        )
    settings = _changed(adapt(settings), given, file, ())
    stages = len(settings.latent_infectiousness) if settings.seed_compartment == "E" else settings.active_stages
    if settings.seed_stage > stages:
        raise InputError(
            f"{file}: seed_stage is {settings.seed_stage}, but {settings.seed_compartment} has {stages} stages."
        )
    return settings


def read_text(file: Path, what: str) -> str:
    """A small text file, as any editor saves it."""
    try:
        with file.open("rb") as opened:
            content = opened.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {file}: {error.strerror}.") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"{file} has over {_MOST_BYTES:,} bytes, which is too large for a {what}.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", "replace")


def _parse(file: Path) -> dict[str, Any]:
    text = read_text(file, "settings file")
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith("#") and line.count(".") > _MOST_DOTS:
            raise InputError(f"{file}, line {number} has over {_MOST_DOTS} dots, which no setting needs. Split it.")
    try:
        given = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{file} is not TOML: {error}. `covid-school settings` writes a file to start from.") from None
    except ValueError:
        raise InputError(f"{file} has a whole number of thousands of digits. Correct it.") from None
    version = given.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{file} has format_version {shown(version)}, and this covid-school reads version {FORMAT_VERSION}. "
            "Upgrade it, or start from the file that `covid-school settings` writes."
        )
    if "analysis" in given:
        raise InputError(f"{file}: the analysis is chosen on the command line. Remove the key, and pass --analysis.")
    return given


def _changed(current: Any, given: Mapping[str, Any], file: Path | None, path: tuple[str, ...]) -> Any:
    """`current`, a dataclass or a mapping, with the values of one table of the file."""
    keys = TABLES[path][1] if path in TABLES else {}
    tables = dict.fromkeys(each[len(path)] for each in TABLES if each[: len(path)] == path and each != path)
    changes = {}
    for key, value in given.items():
        name = ".".join((*path, key))
        if key in keys:
            changes[key] = _checked(file, path, key, value)
        elif key not in tables:
            owner = f"[{'.'.join(path)}]" if path else "The top of the file"
            advice = _home_of(key) or suggest(key, [*keys, *tables], owner)
            raise InputError(f"{file}: no setting {name!r}. {advice}")
        elif isinstance(value, dict):
            inner = current[key] if isinstance(current, Mapping) else getattr(current, key)
            changes[key] = _changed(inner, value, file, (*path, key))
        else:
            raise InputError(f"{file}: {name} must be a table, which starts with the line [{name}].")
    return {**current, **changes} if isinstance(current, Mapping) else replace(current, **changes)


def _home_of(key: str) -> str:
    homes = [
        f"under [{'.'.join(path)}]" if path else "above the first [table]"
        for path, (_, keys) in TABLES.items()
        if key in keys
    ]
    return f"{key} belongs {' or '.join(homes)}." if homes else ""


def _checked(file: Path | None, path: tuple[str, ...], key: str, value: Any) -> Any:
    rule, _ = TABLES[path][1][key]
    value = value.isoformat() if isinstance(value, date) else value
    if not rule.allows(value):
        raise InputError(f"{file}: {'.'.join((*path, key))} is {shown(value)}. It must be {rule.text}.")
    if value == rule.none:
        return None
    return tuple(value) if isinstance(value, list) else value
