"""Timing, and running a measurement in a process of its own."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS = 9
_SECONDS_A_ROUND = 0.05

Timer = Callable[[int], float]  # the mean seconds of so many calls
Row = tuple[str, float, float, float]  # the work, our seconds, the other side's, and the median ratio


def timer(call: Callable[[], object]) -> Timer:
    def mean_seconds(repeats: int) -> float:
        started = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - started) / repeats

    return mean_seconds


def in_turns(*timers: Timer) -> list[list[float]]:
    """Warm up each, then time them in turn, so that a busy spell of the machine hits all alike."""
    repeats = [max(1, int(_SECONDS_A_ROUND / min(each(1) for _ in range(3)))) for each in timers]
    rounds = [[each(count) for each, count in zip(timers, repeats, strict=True)] for _ in range(ROUNDS)]
    return [list(seconds) for seconds in zip(*rounds, strict=True)]


def median_ratio(above: list[float], below: list[float]) -> float:
    return statistics.median(a / b for a, b in zip(above, below, strict=True))


def row_of(work: str, ours: list[float], theirs: list[float], runs: int = 1, their_runs: int = 1) -> Row:
    """From the seconds of each round, in which each side made so many runs."""
    ours, theirs = [each / runs for each in ours], [each / their_runs for each in theirs]
    return work, statistics.median(ours), statistics.median(theirs), median_ratio(theirs, ours)


def error_of(series: list[Any], exact: list[Any]) -> float:
    """The largest difference in any of some series, as a share of its peak."""
    pairs = zip(series, exact, strict=True)
    return float(np.max([np.abs(np.subtract(a, b)).max() / (np.abs(b).max() or 1) for a, b in pairs]))


def agreement(name: str, ours: list[Any], theirs: list[Any], tolerance: float) -> str:
    if not (difference := error_of(ours, theirs)) <= tolerance:
        raise SystemExit(f"{name}: the answers differ by {difference:.1e} of the peak, which is over {tolerance:.0e}.")
    return f"{name}: {difference:.0e}"


def use_cores(count: int) -> None:
    """Call it before JAX starts. Child processes inherit it."""
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("The benchmark pins itself to cores, which needs Linux.")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def fresh(function: str, *arguments: object, cores: int = 1) -> Any:
    """What `module.function(*arguments)` returns in a new process, in which nothing is cached."""
    module, name = function.split(".")
    code = (
        f"import json; from benchmarks._measure import use_cores; use_cores({cores}); "
        f"from benchmarks.{module} import {name}; print(json.dumps({name}(*{arguments!r})))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
