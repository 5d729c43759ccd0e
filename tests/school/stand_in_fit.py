"""Preloaded by the tests' dask workers: a quick fit that a test can hold, watch and make fail through a folder."""

import json
import os
import time
from pathlib import Path

from covid_school import _run
from covid_school._folder import write_file
from covid_school._study import relay

DESK = Path(os.environ["DESK"])


def produce(job, checkpoints):
    """Its checkpoint has a mark for each time that the job has begun."""
    code, checkpoint = job.inputs.code, checkpoints / "steps-2" / "checkpoint-0.npz"
    marks = checkpoint.read_bytes() if checkpoint.exists() else b""
    write_file(checkpoint, marks + b"x")
    (DESK / f"began.{code}.{os.getpid()}.{time.monotonic_ns()}").touch()
    while (DESK / f"hold.{code}").exists():
        time.sleep(0.02)
    if (DESK / f"fail.{code}").exists():
        raise ArithmeticError(f"<no> luck with {checkpoint}")
    files = {path.name: path.read_bytes() for path in (DESK / "template").iterdir()}
    record = json.loads(files["run.json"]) | job.identity() | {"name": job.inputs.name, "converged": code != "PER"}
    record["earlier_starts"] = len(marks)
    if code == "BRA":
        record["fit"]["deaths"]["inside_95"], record["at_bounds"] = 0.4, {"active_period": 3}
    record["effects"]["deaths"]["q50"] = -job.inputs.population.sum() / 1e9
    return files | {"run.json": json.dumps(record).encode()}


_run.produce, relay._SECONDS_APART = produce, 0.05
