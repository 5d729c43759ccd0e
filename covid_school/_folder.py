"""The folder that holds one job's results. Its run.json is written last, and marks it as finished."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from compartmental import InputError, __version__, atomic_path
from covid_school._job import Job
from covid_school._record import FORMAT_VERSION, RECORD, read_record, version_of

REPORT = "report.html"
FILES = (REPORT, "effects.csv", "trajectories.csv", "posterior.nc", "settings.toml", RECORD)
UNFINISHED = "unfinished"


def require_writable(folder: Path, names: Sequence[str] = ()) -> None:
    """Refuse, before any work, a folder that could not take files of these names. Nothing is left behind."""
    remedy = "Choose another --out."
    folder = Path(os.path.realpath(folder))
    existing = next((each for each in (folder, *folder.parents) if os.path.lexists(each)), folder)
    if os.path.isfile(existing):
        raise InputError(f"Cannot write to {folder}: {existing} is a file. {remedy}")
    # Permissions do not tell: a drive may be read-only or full, and a name may be one that it does not allow.
    trial = existing / f".trial-{uuid.uuid4().hex[:8]}"
    try:
        trial.mkdir()
        (trial / folder.relative_to(existing)).mkdir(parents=True, exist_ok=True)
        for name in names:
            (trial / name).write_bytes(b"trial")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. {remedy}") from None
    finally:
        shutil.rmtree(trial, ignore_errors=True)
    if in_the_way := [name for name in names if (folder / name).is_dir()]:
        raise InputError(f"Cannot write {folder / in_the_way[0]}: it is a folder. {remedy}")


def record_bytes(record: Mapping[str, Any]) -> bytes:
    return (json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2, allow_nan=False) + "\n").encode()


def write_file(path: Path, content: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def add_files(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> None:
    for name, content in files.items():
        if not overwrite and (folder / name).exists() and (folder / name).read_bytes() != content:
            raise InputError(f"{folder / name} exists with other content. Choose another --out, or pass --overwrite.")
    for name, content in files.items():
        write_file(folder / name, content)


def captured(write: Callable[[Path], object]) -> dict[str, bytes]:
    """The files that `write` puts in a folder."""
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        return {path.name: path.read_bytes() for path in sorted(Path(scratch).iterdir())}


def differences(old: Any, new: Mapping[str, Any]) -> Iterator[str]:
    """The keys of `new` that `old` has otherwise, in words. A key that `old` lacks counts as None."""
    for key, value in new.items():
        before = old.get(key) if isinstance(old, Mapping) else None
        if isinstance(value, Mapping) and isinstance(before, Mapping):
            yield from differences(before, value)
        elif before != value:
            yield "other data" if key == "inputs_digest" else f"{key} {json.dumps(before)}, not {json.dumps(value)}"


def is_finished(folder: Path, job: Job) -> bool:
    """Whether all of this job's results are there. It is an error if storing them would replace anything else."""
    remedy = "Choose another --out, or pass --overwrite to replace them."
    record = read_record(folder / RECORD)
    present = [name for name in FILES if (folder / name).exists()]
    if record is None:
        if present and not (folder / UNFINISHED).is_dir():
            raise InputError(f"{folder} has files that are not from a run: {', '.join(present)}. {remedy}")
        return False
    if changed := list(differences(record, job.identity())):
        raise InputError(f"{folder} holds the results of another run ({'; '.join(changed[:3])}). {remedy}")
    return len(present) == len(FILES)


def is_outdated(record: Mapping[str, Any]) -> bool:
    """Whether another version made the results. They stay until the user asks for new ones."""
    return version_of(record) != __version__


def checkpoint_folder(folder: Path, job: Job) -> Path:
    return folder / UNFINISHED / job.key()


def store(folder: Path, job: Job, files: Mapping[str, bytes]) -> None:
    """A kill at any moment leaves a folder that the same command completes."""
    checkpoints = checkpoint_folder(folder, job)
    checkpoints.mkdir(parents=True, exist_ok=True)
    (folder / RECORD).unlink(missing_ok=True)
    for name in FILES:
        write_file(folder / name, files[name])
    shutil.rmtree(checkpoints)
    with suppress(OSError):  # other jobs' checkpoints stay
        checkpoints.parent.rmdir()
