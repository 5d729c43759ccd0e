"""Writing files so that a crash never leaves half of one."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# On Windows a file that is open cannot be replaced. A virus scanner soon lets go of it.
_WAITS = (0.02, 0.1, 0.4)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` only if the block succeeds.

    A failure to write is an `OSError` that names `path`. If another program holds that open, the new content is kept
    beside it.
    """
    final, mark = Path(path), uuid.uuid4().hex[:8]
    # The suffix stays, because some writers choose their format by it.
    temporary = final.with_name(f".{final.stem}.{mark}.partial{final.suffix}")
    try:
        with _naming(final, temporary):
            final.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            _replace(final, temporary, spare=final.with_name(f"{final.stem}.new-{mark}{final.suffix}"))
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _naming(final: Path, temporary: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(temporary):
            raise  # it names another file, such as a folder in the way
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, cause, str(final)) from error


def _replace(final: Path, temporary: Path, spare: Path) -> None:
    for wait in (0, *_WAITS):
        time.sleep(wait)
        try:
            temporary.replace(final)
            return
        except PermissionError as error:
            if final.is_dir():
                raise
            number = error.errno
    temporary.replace(spare)
    advice = f"It is read-only, or open in a program such as Excel. Close it and try again. The new one is {spare.name}"
    raise PermissionError(number, advice, str(final))
