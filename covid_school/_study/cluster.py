"""Doing jobs on dask workers, which need no disk in common with the client."""

import importlib.util
import logging
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from compartmental import InputError
from covid_school import _run
from covid_school._job import Job
from covid_school._study.relay import Collector, relayed_folder
from covid_school._terminal import say, warn

if TYPE_CHECKING:
    from distributed import Client, Future

_LOOPBACK = "127.0.0.1"
_BYTES_PER_WORKER = 2e9
_LOOK_SECONDS = 0.1
_QUIET_SECONDS = 5  # without workers, before saying so: dask takes a moment to restart one
_LOCAL_PATIENCE_SECONDS = 120
_ONE_THREAD = dict.fromkeys(
    ["COMPARTMENTAL_THREADS", "PJRT_NPROC", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"
)
_LOCAL_CONFIGURATION = {
    # Handing memory back at once makes every batch of solves fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}

Outcome = dict[str, bytes] | str  # the job's files, or why it failed


@dataclass(frozen=True)
class Cluster:
    """A running scheduler, or else local workers."""

    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if importlib.util.find_spec("distributed") is None:
            raise InputError("study needs dask.distributed. Install it with: pip install 'compartmental[cluster]'")
        if self.scheduler is not None and self.workers is not None:
            raise InputError("--workers sizes a local cluster, and --scheduler names a running one. Give only one.")

    @contextmanager
    def client(self, jobs: int) -> Iterator["Client"]:
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster
        from distributed.system import MEMORY_LIMIT

        with ExitStack() as stack:
            if self.scheduler is None:
                count = min(jobs, self.workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / _BYTES_PER_WORKER))))
                say(f"Starting {count} local worker{'s' * (count > 1)}.")
                stack.enter_context(dask.config.set(_LOCAL_CONFIGURATION))
                cluster = LocalCluster(
                    n_workers=count,
                    threads_per_worker=1,
                    env=_ONE_THREAD,
                    memory_limit=0,  # dask would pause a worker for ever over memory that it cannot spill
                    host=_LOOPBACK,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(cluster)
                client = Client(cluster, set_as_default=False)
            else:
                client = _connect(self.scheduler)
            yield stack.enter_context(client)


def outcomes(client: "Client", jobs: Sequence[Job], checkpoints: Sequence[Path]) -> Iterator[tuple[Job, Outcome]]:
    """Each job as it ends, with its `checkpoints` folder kept up to date until then.

    The scheduler gives the job of a worker that dies to another, which goes on from the latest checkpoint.
    """
    keys = [job.key() for job in jobs]  # each is a digest of all the job's data
    collector = Collector(client, dict(zip(keys, checkpoints, strict=True)))
    # A key that stands for the job lets a restarted client take over work that is still running.
    waiting = {
        client.submit(_work, job, str(folder), key=f"school-{key}", priority=-at): (job, key)
        for at, (job, key, folder) in enumerate(zip(jobs, keys, checkpoints, strict=True))
    }
    watch = _Watch(client)
    while waiting:
        collector.collect()
        for future in [each for each in waiting if each.done()]:
            job, key = waiting.pop(future)
            collector.forget(key)
            yield job, _outcome(future)
            future.release()
        if waiting and watch.is_hopeless(len(waiting)):
            yield from ((job, "All the local workers have gone, and none came back.") for job, _ in waiting.values())
            return
        time.sleep(_LOOK_SECONDS)


class _Watch:
    """Says when the last worker has gone, and when one is back. The jobs would otherwise wait in silence for ever."""

    def __init__(self, client: "Client") -> None:
        self._client, self._address, self._last_seen = client, client.scheduler.address, time.monotonic()
        self._has_said = not self._has_workers()  # as it was on connecting

    def is_hopeless(self, jobs: int) -> bool:
        """A scheduler of the user's may get new workers at any time, but nobody else can add to a local one."""
        is_local = self._client.cluster is not None
        if time.monotonic() - self._last_seen < _QUIET_SECONDS / 5:  # so as to ask the scheduler seldom
            return False
        if self._has_workers():
            if self._has_said:
                say("A worker has joined, and the jobs go on.")
            self._has_said, self._last_seen = False, time.monotonic()
        alone_for = time.monotonic() - self._last_seen
        if alone_for > _QUIET_SECONDS and not self._has_said:
            self._has_said = True
            remedy = "to restart" if is_local else f"to join: dask worker {self._address} --nthreads 1"
            warn(f"All the workers have gone, with {jobs} to do. Stored results are safe. Waiting for one {remedy}")
        return is_local and alone_for > _LOCAL_PATIENCE_SECONDS

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except Exception:  # the scheduler has gone too, so dask will cancel the jobs
            return False


def _connect(address: str) -> "Client":
    from distributed import Client

    try:
        if not address.strip():  # dask would start a cluster of its own
            raise ValueError("the address is empty")
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r}: {str(error).rstrip('.')}. "
            "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None
    if not client.nthreads():
        say(f"The scheduler has no workers yet. The jobs wait for one: dask worker {address} --nthreads 1")
    return client


def _work(job: Job, clients_folder: str) -> Outcome:
    with relayed_folder(job.key()) as checkpoints:
        try:
            return _run.produce(job, checkpoints)
        except Exception as error:  # text crosses to the client, where not every exception would
            return _cause(error).replace(str(checkpoints), clients_folder)
        finally:
            jax.clear_caches()  # no other job has this model, and a worker may do hundreds


def _outcome(future: "Future") -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return "Every worker that took it died, perhaps for lack of memory or at a time limit."
    except CancelledError:
        return "The scheduler has gone, or has cancelled it."
    except Exception as error:
        return _cause(error)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
