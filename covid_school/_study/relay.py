"""Checkpoints on their way between a worker and the study's folder. The scheduler holds the latest of each job."""

import tempfile
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from covid_school._folder import write_file

if TYPE_CHECKING:
    from distributed import Client

_SECONDS_APART = 5.0
_FILES, _EDITIONS = "covid-school checkpoints", "covid-school editions"


class Collector:
    """The client's side: it hands in the checkpoints of an earlier call, and stores newer ones as they come."""

    def __init__(self, client: "Client", folders: Mapping[str, Path]) -> None:
        """`folders` are by the jobs' keys."""
        self._client, self._folders, self._due = client, dict(folders), 0.0
        self._stored: dict[str, str | None] = {}
        held = client.get_metadata([_EDITIONS], {})
        for key, folder in folders.items():
            if not held.get(key) and (files := _read(folder)):  # a job that is still running has gone further
                self._stored[key] = _send(client, key, files)

    def collect(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_APART / 5
        for key, files in self._newer().items():
            _write(self._folders[key], files)

    def forget(self, key: str) -> None:
        del self._folders[key]
        with suppress(Exception):  # a scheduler that has gone holds nothing
            self._client.set_metadata([_EDITIONS, key], None)
            self._client.set_metadata([_FILES, key], {})

    def _newer(self) -> dict[str, dict[str, bytes]]:
        found = {}
        with suppress(Exception):  # if the scheduler has gone, dask cancels the jobs
            for key, edition in self._client.get_metadata([_EDITIONS], {}).items():
                if key in self._folders and edition != self._stored.get(key):
                    found[key], self._stored[key] = self._client.get_metadata([_FILES, key], {}), edition
        return found


@contextmanager
def relayed_folder(key: str) -> Iterator[Path]:
    """The worker's side: a folder that starts with the job's latest checkpoints, and whose changes are sent back."""
    from distributed import get_client, get_worker

    client, ended = get_client(), threading.Event()
    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as scratch:
        folder, sent = Path(scratch), client.get_metadata([_FILES, key], {})
        _write(folder, sent)

        def keep_sending(sent: Mapping[str, bytes]) -> None:
            while not ended.wait(_SECONDS_APART):
                with suppress(Exception):  # the fit must go on, and the next round tries again
                    if (files := _read(folder)) != sent:
                        _send(client, key, files)
                        sent = files

        sender = threading.Thread(target=keep_sending, args=[sent], daemon=True)
        sender.start()
        try:
            yield folder
        finally:
            ended.set()
            sender.join()


def _send(client: "Client", key: str, files: Mapping[str, bytes]) -> str:
    edition = uuid.uuid4().hex
    client.set_metadata([_FILES, key], files)
    client.set_metadata([_EDITIONS, key], edition)
    return edition


def _read(folder: Path) -> dict[str, bytes]:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("checkpoint-*.npz")}


def _write(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        write_file(folder / name, content)
