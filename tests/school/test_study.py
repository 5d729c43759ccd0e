import importlib.util
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import dask
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

from covid_school._data import OwnFiles
from covid_school._folder import checkpoint_folder, write_file
from covid_school._job import Sampling, load_job
from covid_school._settings_file import read_settings
from covid_school._study import cluster as clusters
from covid_school._study.cluster import Cluster, outcomes
from tests.test_stored import RUN as STORED_RUN


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


class Rig:
    """A real scheduler and two worker processes, which see neither the data nor the results."""

    def __init__(self, desk, address):
        self.desk, self.address = desk, address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--no-nanny"]
        command += ["--nthreads", "1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--memory-limit", "0"]
        command += ["--preload", Path(__file__).with_name("stand_in_fit.py")]
        environment = os.environ | {"DESK": str(desk), "COVID_SCHOOL_DATA": "absent"}
        self.workers = [subprocess.Popen(command, cwd=desk, env=environment, stderr=subprocess.DEVNULL) for _ in "ab"]

    def starts(self, code):
        """The process of each worker that has begun this country."""
        return [int(path.name.split(".")[2]) for path in self.desk.glob(f"began.{code}.*")]


@pytest.fixture(scope="module")
def rig(small_run, tmp_path_factory):
    desk = tmp_path_factory.mktemp("desk")
    shutil.copytree(small_run, desk / "template")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet) as cluster:
        rig = Rig(desk, cluster.scheduler_address)
        try:
            with Client(cluster, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=180)
            yield rig
        finally:
            for worker in rig.workers:
                worker.kill()
                worker.wait()


@pytest.fixture
def study(rig, shared, tmp_path, monkeypatch):
    """The arguments of a study whose paths are relative, and so mean nothing to a worker."""
    monkeypatch.chdir(tmp_path)
    try:
        (tmp_path / "data").symlink_to(shared / "study" / "inputs", target_is_directory=True)
    except OSError:  # on Windows, links take a privilege
        shutil.copytree(shared / "study" / "inputs", tmp_path / "data")
    common = ["study", "--data", "data", "--scheduler", rig.address, "--out", "out"]
    return lambda countries, analyses="main": [*common, "--countries", countries, "--analyses", analyses]


def checkpoint_of(code):
    return b"".join(path.read_bytes() for path in Path("out", code).glob("main/unfinished/*/steps-2/checkpoint-0.npz"))


def test_a_study_survives_a_killed_worker_and_a_killed_client(cli, rig, study):
    arguments = study("FRA,KEN,JPN")
    for code in ("KEN", "JPN"):
        (rig.desk / f"hold.{code}").touch()
    with subprocess.Popen([sys.executable, "-m", "covid_school", *arguments], stderr=subprocess.DEVNULL) as client:
        try:
            wait_for(lambda: Path("out/FRA/main/run.json").exists() and rig.starts("KEN") and rig.starts("JPN"))
            wait_for(lambda: checkpoint_of("JPN") == b"x")
            psutil.Process(rig.starts("JPN")[0]).kill()
            (rig.desk / "hold.KEN").unlink()
            wait_for(lambda: Path("out/KEN/main/run.json").exists() and checkpoint_of("JPN") == b"xx")
        finally:
            client.kill()
    (rig.desk / "hold.JPN").unlink()
    assert "2 of 3 results are there already; 1 to do" in cli(*arguments).stderr
    assert [len(rig.starts(code)) for code in ("FRA", "KEN")] == [1, 1]
    assert json.loads(Path("out/JPN/main/run.json").read_text())["earlier_starts"] >= 1
    assert not list(Path("out").rglob("unfinished"))
    deaths = pd.read_csv("out/effects.csv").query("outcome == 'deaths'").set_index("country")["q50"]
    millions = {"FRA": 65, "JPN": 126, "KEN": 54}  # the stand-in's effect is the population
    assert (-1000 * deaths).to_dict() == pytest.approx(millions, abs=1)


def test_a_checkpoint_in_the_folder_reaches_a_worker(cli, study):
    job = load_job("ITA", read_settings(None), Path("data"), OwnFiles())
    write_file(checkpoint_folder(Path("out/ITA/main"), job) / "steps-2" / "checkpoint-0.npz", b"xxx")
    cli(*study("ITA"))
    assert json.loads(Path("out/ITA/main/run.json").read_text())["earlier_starts"] == 3


def test_a_failure_is_reported_with_its_cause_while_the_others_go_on_and_is_tried_again(cli, rig, study):
    (rig.desk / "fail.BRA").touch()
    result = cli(*study("BRA,peru"), status=1)
    assert f"Failed: BRA main: ArithmeticError: <no> luck with {Path('out/BRA/main/unfinished')}" in result.stderr
    assert set(pd.read_csv("out/effects.csv")["country"]) == {"PER"}
    page = Path(result.stdout.strip()).read_text(encoding="utf-8")
    assert "ArithmeticError: &lt;no&gt; luck" in page
    assert page.index("Not converged: 1 of 1") < page.index("<h1>")

    (rig.desk / "fail.BRA").unlink()
    cli(*study("BRA", "main,no_google_mobility"))
    assert len(rig.starts("PER")) == 1
    assert json.loads(Path("out/study.json").read_text())["failures"] == []
    page = Path("out/report.html").read_text(encoding="utf-8")
    addresses = {each for each in re.findall(r'(?:src|href)="([^"]*)', page) if not each.startswith(("#", "data:"))}
    assert addresses == {path.relative_to("out").as_posix() for path in Path("out").glob("*/*/report.html")}
    assert len(addresses) == 3
    assert page.index("Poor fit: 2 of 3") < page.index("<h1>")
    assert "<code>active_period</code> at 3 (1 of 2)." in page


def test_a_study_does_not_mix_or_replace_results_unasked(cli, refusal, study):
    cli(*study("ARG,ZAF"))
    assert "other settings" in refusal(*study("DEU"), "--method", "published")
    assert "seed 0, not 1" in refusal(*study("ARG"), "--seed", 1)
    assert "ZAF/main was run with other settings" in cli(*study("ARG"), "--method", "published", "--overwrite").stderr
    assert set(pd.read_csv("out/effects.csv")["country"]) == {"ARG"}


def test_a_run_is_among_the_failures_or_the_results_and_never_both(cli, shared, tmp_path, monkeypatch):
    stored = {path.name: path.read_bytes() for path in STORED_RUN.iterdir()}

    def succeed(client, jobs, checkpoints):
        for job in jobs:
            yield job, stored | {"run.json": json.dumps(json.loads(stored["run.json"]) | job.identity()).encode()}

    def fail(client, jobs, checkpoints):
        return [(job, "No luck.") for job in jobs]

    def succeed_until_ctrl_c(*arguments):
        yield from succeed(*arguments)
        raise KeyboardInterrupt

    def call(ending, country, *options, status=0):
        monkeypatch.setattr("covid_school._study.study.outcomes", ending)
        common = "study", "--data", shared / "study" / "inputs", "--analyses", "main", "--out", tmp_path
        cli(*common, "--countries", country, *options, status=status)
        failures = json.loads((tmp_path / "study.json").read_text())["failures"]
        return set(pd.read_csv(tmp_path / "effects.csv")["country"]), {each["country"] for each in failures}

    monkeypatch.setattr(Cluster, "client", lambda *_: nullcontext())
    call(succeed, "KEN", "--quick")
    call(fail, "KEN", "--overwrite", status=1)
    assert call(succeed, "FRA") == ({"FRA"}, {"KEN"})
    call(succeed_until_ctrl_c, "KEN", "--overwrite", status=130)
    assert call(succeed, "FRA") == ({"FRA", "KEN"}, set())


def test_a_local_worker_has_one_thread_listens_on_loopback_and_gives_the_results_of_a_run(
    small_run, small_settings, tmp_path
):
    job = replace(load_job("example", read_settings(small_settings), None, OwnFiles()), sampling=Sampling(quick=True))

    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = (each for one in processes if one.status() != "zombie" for each in one.net_connections())
        return {each.laddr for each in sockets if each.status == "LISTEN"}

    before = listening()
    with Cluster(workers=1).client(jobs=1) as client:
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        assert list(client.nthreads().values()) == [1]
        for name in ("COMPARTMENTAL_THREADS", "PJRT_NPROC", "OPENBLAS_NUM_THREADS"):
            assert list(client.run(os.getenv, name).values()) == ["1"]
        ((_, files),) = outcomes(client, [job], [tmp_path])
    for name in ("effects.csv", "trajectories.csv", "run.json"):
        assert files[name] == (small_run / name).read_bytes()


@pytest.mark.parametrize("is_local", [False, True])
def test_a_study_says_when_its_workers_have_all_gone(monkeypatch, is_local, tmp_path):
    """It waits for a scheduler's new workers, but gives up on local ones."""
    said, quiet = [], {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, scheduler_kwargs=quiet, **options) as cluster,
        Client(cluster if is_local else cluster.scheduler_address, set_as_default=False) as client,
    ):

        def leave(seconds):
            if not said:
                cluster.scale(0)
            time.sleep(seconds)

        def hear(message):
            said.append(message)
            if not is_local:
                cluster.scale(1)

        # No worker can take this job, so it waits until it is cancelled.
        gate = client.submit(str, resources={"never": 1})
        monkeypatch.setattr(client, "submit", lambda *_, **__: gate)
        monkeypatch.setattr(clusters, "time", SimpleNamespace(sleep=leave, monotonic=time.monotonic))
        monkeypatch.setattr(clusters, "_QUIET_SECONDS", 0.1)
        monkeypatch.setattr(clusters, "_LOCAL_PATIENCE_SECONDS", 0.2)
        monkeypatch.setattr(clusters, "warn", hear)
        monkeypatch.setattr(clusters, "say", lambda message: (said.append(message), gate.cancel()))
        ((_, outcome),) = outcomes(client, [SimpleNamespace(key=str)], [tmp_path])
    assert said[0].startswith("All the workers have gone, with 1 to do")
    if is_local:
        assert outcome == "All the local workers have gone, and none came back."
    else:
        assert ("dask worker tcp://127.0.0.1" in said[0], said[1:]) == (
            True,
            ["A worker has joined, and the jobs go on."],
        )
        assert "cancelled" in outcome


def test_a_missing_scheduler_is_bad_input(refusal, shared, tmp_path):
    arguments = "study", "--countries", "FRA", "--data", shared / "study" / "inputs", "--out", tmp_path
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        silent.bind(("127.0.0.1", 0))
        assert "No dask scheduler answers" in refusal(*arguments, "--scheduler", "{}:{}".format(*silent.getsockname()))


def test_a_missing_extra_gives_the_line_to_install_it(refusal, tmp_path, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "distributed" else find(name, *rest)
    )
    assert "pip install 'compartmental[cluster]'" in refusal("study", "--out", tmp_path)
