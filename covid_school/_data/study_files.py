"""Where the study's files are: in a folder that the user names, or in a cache of checked downloads."""

import functools
import os
import sys
import time
from importlib import resources
from pathlib import Path

from compartmental import InputError

STUDY_URL = (
    "https://raw.githubusercontent.com/monash-emu/covid19_school_closures_data/"
    "6991b730268a84b076907ca2b4d0f451a6721df1/data/inputs/"
)
_TIMEOUT_SECONDS = 30
_PAUSES = (1, 3, 9)  # seconds before each further try
_LONGEST_PAUSE = 60  # that a server may ask for
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_LAYOUT = "a folder laid out like data/inputs/ of github.com/monash-emu/covid19_school_closures_data"


@functools.cache
def published_checksums() -> dict[str, str]:
    """The SHA-256 of each of the study's files, by its path in the study's folder."""
    lines = resources.files(__package__).joinpath("study.sha256").read_text(encoding="ascii").splitlines()
    return {name: checksum for checksum, name in map(str.split, lines)}


def locate(name: str, data: str | os.PathLike[str] | None) -> Path:
    """The study's file `name`: under `data`, else under $COVID_SCHOOL_DATA, else downloaded."""
    folder = data or os.environ.get("COVID_SCHOOL_DATA")
    if not folder:
        return download(name, published_checksums()[name], STUDY_URL, _cache())
    path = Path(folder).expanduser() / name
    if not path.is_file():
        fault = f"has no {name}" if Path(folder).expanduser().is_dir() else "does not exist"
        raise InputError(f"The data folder {folder} {fault}. --data and COVID_SCHOOL_DATA name {_LAYOUT}.")
    return path


def download(name: str, checksum: str, url: str, cache: Path) -> Path:
    """The cached copy of `url` + `name`. It is fetched if absent or damaged, and kept only if it has `checksum`."""
    import pooch

    remedy = f"To work without the download, pass --data DIR or set COVID_SCHOOL_DATA, naming {_LAYOUT}."
    pauses = list(_PAUSES)
    while True:
        try:
            return Path(pooch.retrieve(url + name, f"sha256:{checksum}", fname=name, path=cache, downloader=_fetch))
        except (OSError, ValueError) as error:
            cause = _cause(error, cache)
            if not pauses or not _may_pass(error):
                raise InputError(f"Could not download {url}{name}: {cause}. {remedy}") from None
            pause = max(pauses.pop(0), _pause_asked_for(error))
        print(f"Downloading {name} failed: {cause}. Trying again in {pause} s.", file=sys.stderr)
        time.sleep(pause)


def _cache() -> Path:
    import pooch

    return Path(os.environ.get("COVID_SCHOOL_CACHE") or pooch.os_cache("covid-school"))


def _fetch(url: str, destination: str, _: object) -> None:
    import requests
    from rich.console import Console
    from rich.progress import DownloadColumn, Progress

    progress = Progress(*Progress.get_default_columns(), DownloadColumn(), console=Console(file=sys.stderr))
    with requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        response.raise_for_status()
        # The stated length of a compressed transfer is not that of the file.
        size = None if "content-encoding" in response.headers else int(response.headers.get("content-length", 0))
        with progress, open(destination, "wb") as file:
            task = progress.add_task(f"Downloading {url.rpartition('/')[2]}", total=size or None)
            for block in response.iter_content(1 << 16):
                progress.advance(task, file.write(block))
            progress.update(task, total=file.tell())


def _may_pass(error: Exception) -> bool:
    """Whether another try could succeed. A missing file, a bad certificate or a full disk will not mend."""
    import requests

    if isinstance(error, requests.HTTPError):
        return error.response is not None and error.response.status_code in _PASSING_STATUSES
    if isinstance(error, requests.exceptions.SSLError):
        return "CERTIFICATE_VERIFY_FAILED" not in str(error)
    broken = requests.ConnectionError | requests.Timeout | requests.exceptions.ChunkedEncodingError
    return isinstance(error, broken) or _is_mismatch(error)


def _is_mismatch(error: Exception) -> bool:
    """pooch says so with a ValueError. Some of requests' errors are ValueErrors too, but all are OSErrors."""
    return not isinstance(error, OSError)


def _pause_asked_for(error: Exception) -> int:
    response = getattr(error, "response", None)
    seconds = "" if response is None else response.headers.get("retry-after", "")
    return int(min(float(seconds), _LONGEST_PAUSE)) if seconds.isdecimal() else 0


def _cause(error: Exception, cache: Path) -> str:
    import requests

    if _is_mismatch(error):
        return "what came does not match its checksum, so it was discarded"
    if not isinstance(error, requests.RequestException):
        return f"it cannot be stored in {cache} ({error}). Set COVID_SCHOOL_CACHE to another folder"
    if isinstance(error, requests.exceptions.SSLError):
        return f"the secure connection failed ({error})"
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "the transfer was cut off"
    if isinstance(error, requests.ConnectionError | requests.Timeout):
        return "the server could not be reached, or stopped answering"
    return str(error)
