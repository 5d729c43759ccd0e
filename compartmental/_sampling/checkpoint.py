"""A sampler's state on disk, so that a killed calibration goes on where it stopped."""

import hashlib
import io
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from compartmental._base.errors import InputError
from compartmental._base.files import atomic_path
from compartmental._sampling.density import State

FORMAT_VERSION = 2
_LEAST_SECONDS_APART = 1.0
_LARGEST_SHARE_OF_TIME = 0.02
_COUNT_OF_MEMBERS = slice(-12, -10)  # in the record that ends a zip archive


class Checkpoint:
    """One file in `folder`. Other calibrations' files are left alone.

    A calibration is known by a `description`, which must match exactly, and by a `probe` of computed numbers. Another
    kind of processor rounds those differently, so they need only be close.
    """

    def __init__(self, folder: str | os.PathLike[str], description: object, probe: np.ndarray) -> None:
        self._key, self._probe, self._due = _digest(repr(description).encode()), probe, 0.0
        self.path = Path(folder) / f"checkpoint-{self._key}{_digest(probe.tobytes())}.npz"
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"checkpoint must be a folder that can be written: {folder} ({error.strerror}).") from None

    def others(self) -> list[Path]:
        return sorted(path for path in self.path.parent.glob("checkpoint-*.npz") if path != self.path)

    def read(self, fits: Callable[[State], bool]) -> State | None:
        """A file whose probe is only close is taken over if its state `fits` the density too."""
        if self.path.exists():
            return _read(self.path)[1]
        for path in self.others():
            if path.name.startswith(f"checkpoint-{self._key}"):
                _, state, probe = _read(path)
                is_close = probe.shape == self._probe.shape and np.allclose(probe, self._probe, 1e-7, 1e-12, True)
                if is_close and fits(state):
                    self.path = path
                    return state
        return None

    def of_format_1(self) -> Iterator[tuple[Path, State]]:
        """Their names say nothing that can be worked out again, so any that can be read may be this calibration's."""
        for path in self.others():
            with suppress(InputError):
                version, state, _ = _read(path)
                if version == 1:
                    yield path, state

    def write(self, state: State) -> None:
        began = time.monotonic()
        with atomic_path(self.path) as temporary:
            np.savez(temporary, allow_pickle=False, format_version=FORMAT_VERSION, probe=self._probe, **state)
        # A process killed while writing leaves its temporary file behind.
        for leftover in self.path.parent.glob(f".{self.path.stem}.*.partial.npz"):
            leftover.unlink(missing_ok=True)
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS_APART, (ended - began) / _LARGEST_SHARE_OF_TIME)

    def write_if_due(self, state: State) -> None:
        if time.monotonic() >= self._due:
            self.write(state)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def _arrays(content: bytes) -> State:
    """`np.load` would not do: it misses a lost array, and skips the checksum of one whose stated shape has shrunk."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    if len(members) != int.from_bytes(content[_COUNT_OF_MEMBERS], "little"):
        raise zipfile.BadZipFile("some arrays are missing")
    return {name: np.lib.format.read_array(io.BytesIO(each), allow_pickle=False) for name, each in members.items()}


def _read(path: Path) -> tuple[int, State, np.ndarray]:
    """The format's version, the state and the probe."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
    try:
        state = _arrays(content)
        version = int(state.pop("format_version"))
    except Exception:  # zipfile and NumPy raise a dozen kinds, by where the damage lies
        raise InputError(f"The checkpoint {path} is damaged. Delete it to start again.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {path} has format version {version}, and this version of compartmental reads up to "
            f"{FORMAT_VERSION}. Upgrade compartmental, or delete the file to start again."
        )
    return version, state, state.pop("probe", np.zeros(0))
