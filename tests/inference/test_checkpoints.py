import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from numpyro import distributions as dist

import compartmental as cm
from compartmental._sampling.density import Density

SAMPLERS = {"hamiltonian": cm.Hamiltonian(chains=8, searches=40), "metropolis": cm.AdaptiveMetropolis(iterations=1600)}
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def problem_with(observed, prior_sd=3.0):
    return cm.Problem(
        priors={"x": dist.Normal(0, prior_sd).expand([2])}, log_likelihood=lambda p: -((p["x"].sum() - observed) ** 2)
    )


@pytest.fixture(scope="module")
def problem():
    return problem_with(1.0)


@pytest.fixture
def batches(monkeypatch):
    """Counts the batches evaluated, and presses Ctrl-C at number `stop`."""
    counter = {"count": 0, "stop": None}
    evaluate = Density._in_batches

    def counted(*arguments):
        counter["count"] += 1
        if counter["count"] == counter["stop"]:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(Density, "_in_batches", counted)
    return counter


def assert_same(fit, other):
    xr.testing.assert_identical(fit.posterior, other.posterior)
    assert fit.diagnostics() == other.diagnostics()


@each_sampler
def test_the_seed_decides_the_draws(problem, sampler):
    first, again, other = (cm.calibrate(problem, sampler=sampler, seed=seed, progress=False) for seed in (1, 1, 2))
    assert_same(first, again)
    assert not np.isin(first.posterior["x"], other.posterior["x"]).any()


@each_sampler
@pytest.mark.parametrize("share", [0.02, 0.4, 0.95])
def test_an_interrupted_run_resumes_to_the_draws_of_an_unbroken_one(problem, sampler, share, batches, tmp_path):
    unbroken = cm.calibrate(problem, sampler=sampler, progress=False)
    whole = batches["count"]
    batches.update(count=0, stop=int(share * whole))
    with pytest.raises(KeyboardInterrupt):
        cm.calibrate(problem, sampler=sampler, checkpoint=tmp_path, progress=False)
    batches.update(count=0, stop=None)
    assert_same(cm.calibrate(problem, sampler=sampler, checkpoint=tmp_path, progress=False), unbroken)
    assert batches["count"] < (1.35 - share) * whole


def test_a_finished_run_is_returned_without_sampling_or_rewriting(problem, batches, tmp_path):
    first = cm.calibrate(problem, quick=True, checkpoint=tmp_path, progress=False)
    (path,) = tmp_path.iterdir()
    written = path.stat().st_mtime_ns
    batches["count"] = 0
    assert_same(cm.calibrate(problem, quick=True, checkpoint=tmp_path, progress=False), first)
    assert batches["count"] == 1  # the probe
    assert path.stat().st_mtime_ns == written


@pytest.mark.parametrize("change", ["data", "prior", "seed", "sampler"])
def test_changed_data_or_settings_start_afresh_and_keep_the_old_checkpoint(problem, change, tmp_path, capsys):
    cm.calibrate(problem, quick=True, checkpoint=tmp_path, progress=False)
    (old,) = tmp_path.iterdir()
    content = old.read_bytes()
    changed = {"data": problem_with(1.0001), "prior": problem_with(1.0, prior_sd=3.1)}.get(change, problem)
    options = {"seed": {"seed": 1}, "sampler": {"sampler": cm.Hamiltonian(chains=8, searches=9)}}.get(change, {})
    fit = cm.calibrate(changed, quick=True, checkpoint=tmp_path, **options)
    assert "Starting afresh" in capsys.readouterr().err
    assert_same(fit, cm.calibrate(changed, quick=True, progress=False, **options))
    assert old.read_bytes() == content


def test_a_damaged_or_newer_checkpoint_is_refused_and_kept(problem, tmp_path):
    cm.calibrate(problem, quick=True, checkpoint=tmp_path, progress=False)
    (path,) = tmp_path.iterdir()
    with np.load(path) as stored:
        newer = dict(stored, format_version=99)
    np.savez(path, **newer)
    with pytest.raises(cm.InputError, match="format version 99"):
        cm.calibrate(problem, quick=True, checkpoint=tmp_path, progress=False)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(cm.InputError, match="damaged"):
        cm.calibrate(problem, quick=True, checkpoint=tmp_path, progress=False)
    assert path.stat().st_size == 500


@each_sampler
def test_a_checkpoint_resumes_where_the_density_is_rounded_differently(problem, sampler, batches, tmp_path, capsys):
    batches["stop"] = 150
    with pytest.raises(KeyboardInterrupt):
        cm.calibrate(problem_with(1 + 1e-14), sampler=sampler, checkpoint=tmp_path, progress=False)
    cm.calibrate(problem, sampler=sampler, checkpoint=tmp_path)
    assert "Resuming" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 1


def test_a_small_change_beside_a_huge_term_is_no_rounding(tmp_path, capsys):
    def with_sd(sd):
        def log_likelihood(p):
            return -1e12 * p["x"][0] ** 2 + dist.Normal(0, sd).log_prob(p["x"][1])

        return cm.Problem(priors={"x": dist.Normal(0, 1).expand([2])}, log_likelihood=log_likelihood)

    for sd in (1.0, 1.1):
        cm.calibrate(with_sd(sd), quick=True, checkpoint=tmp_path)
    assert "Starting afresh" in capsys.readouterr().err


SCRIPT = """
import os, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import compartmental as cm
from tests.inference.test_checkpoints import problem_with
cm.calibrate(problem_with(1.0), sampler=cm.Hamiltonian(chains=8, searches=8, ess=4000), checkpoint=sys.argv[1])
"""


def test_a_process_killed_on_one_core_resumes_to_the_draws_of_an_unbroken_run(problem, tmp_path, request, capsys):
    process = subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path], cwd=request.config.rootpath)
    try:
        while process.poll() is None and not any(tmp_path.glob("checkpoint-*.npz")):
            time.sleep(0.01)
    finally:
        process.kill()
    assert process.wait() != 0
    sampler = cm.Hamiltonian(chains=8, searches=8, ess=4000)
    resumed = cm.calibrate(problem, sampler=sampler, checkpoint=tmp_path)
    assert "Resuming" in capsys.readouterr().err
    assert_same(resumed, cm.calibrate(problem, sampler=sampler, progress=False))
    assert len(list(tmp_path.iterdir())) == 1
