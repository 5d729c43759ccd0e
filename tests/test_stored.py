"""What a release stored must open in every later one.

`stored/1` was written by 0.1, from the synthetic example, and `stored/2` by 0.2, whose fits and checkpoints have
format 2. Never make them again: add a folder for a new version, and keep these tests passing for the old ones.
"""

import json
import shutil
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy.stats import norm
from typer.testing import CliRunner

import compartmental as cm
from covid_school._cli.commands import app
from covid_school._data import OwnFiles, load_inputs
from covid_school._job import Sampling, load_job
from covid_school._problem import build_problem
from covid_school._settings_file import read_settings
from covid_school._study.cluster import Cluster
from covid_school._study.study import Study

STORED = Path(__file__).with_name("stored") / "1"
RUN = STORED / "run"
SAMPLERS = STORED.with_name("1-samplers")  # checkpoints of `small_hierarchy`, each cut short
RECORD = json.loads((RUN / "run.json").read_text(encoding="utf-8"))
SECOND = STORED.with_name("2")  # its checkpoints are of `small_hierarchy` too
each_run = pytest.mark.parametrize("run", [RUN, SECOND / "run"], ids=["0.1", "0.2"])


@each_run
def test_a_stored_fit_opens_with_its_draws_and_verdict(run):
    fit, record = cm.Fit.load(run / "posterior.nc"), json.loads((run / "run.json").read_bytes())
    assert fit.converged == record["converged"]
    assert (fit.max_rhat, fit.min_ess) == pytest.approx((record["max_rhat"], record["min_ess"]), rel=1e-2)
    assert [mode.searches for mode in fit.modes] == [mode["searches"] for mode in record["modes"]]
    outside = arviz.from_netcdf(run / "posterior.nc").posterior["contact_rate"]
    np.testing.assert_array_equal(fit.draws()["contact_rate"], np.ravel(outside))


@each_run
def test_stored_settings_open_whole(run):
    settings = read_settings(run / "settings.toml")
    assert (settings.end, settings.priors.active_period, settings.priors.seed_shift) == ("2020-07-31", 5.5, -5)


@each_run
def test_a_stored_run_is_recognised_as_finished_and_left_as_it_is(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    arguments = ["run", "--quick", "--settings", str(run / "settings.toml"), "--out", str(copy)]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (0, f"{copy / 'report.html'}\n")
    assert all((copy / file.name).read_bytes() == file.read_bytes() for file in run.iterdir())


def test_a_stored_study_is_summarised_again_without_fitting(tmp_path):
    pytest.importorskip("distributed")
    folder = tmp_path / "study"
    # A study holds only real countries, so the example stands in for one.
    shutil.copytree(RUN, folder / "FRA" / "main")
    (folder / "FRA" / "main" / "run.json").write_text(json.dumps(RECORD | {"country": "FRA"}), encoding="utf-8")
    shutil.copy(STORED / "study.json", folder)
    study = Study(folder, read_settings(RUN / "settings.toml"), Sampling(quick=True), None)
    assert study.run([], [], Cluster(), overwrite=False) == 0
    expected = pd.read_csv(RUN / "effects.csv").assign(country="FRA")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "effects.csv"), expected)


def test_stored_inputs_read_back():
    folder = STORED / "inputs"
    names = ("deaths", "vaccination", "schools", "population", "facts")
    contacts = {place: folder / f"contacts_{place}.csv" for place in ("home", "school", "work", "other")}
    files = OwnFiles(
        **{name: folder / f"{name}.csv" for name in names}, mobility=[folder / "mobility.csv"], contacts=contacts
    )
    inputs = load_inputs("Stored", files=files, end="2020-07-31")
    assert inputs.synthetic
    assert inputs.population.sum() == pytest.approx(RECORD["population"])
    assert inputs.deaths.sum() == pd.read_csv(folder / "deaths.csv")["deaths"].sum()


def test_a_stored_fit_keeps_its_verdict_and_its_standard_when_saved_again(tmp_path):
    cm.Fit.load(RUN / "posterior.nc").save(tmp_path / "again.nc")
    again = cm.Fit.load(tmp_path / "again.nc")
    assert again.converged == RECORD["converged"] is True
    assert again.max_rhat > 1.01
    assert "earlier standard" in repr(again)


def resumed_from(folder, problem, tmp_path, capsys, **options):
    copy = shutil.copytree(folder, tmp_path / "checkpoints")
    fit = cm.calibrate(problem, checkpoint=copy, **options)
    assert "has format 1 and is left as it is" in capsys.readouterr().err
    assert all((copy / file.name).read_bytes() == file.read_bytes() for file in folder.iterdir())
    return fit


def resumed_from_format_2(problem, tmp_path, capsys, **options):
    fit = cm.calibrate(problem, checkpoint=shutil.copytree(SECOND / "checkpoints", tmp_path / "second"), **options)
    assert "Resuming from" in capsys.readouterr().err
    return fit


def test_a_stored_checkpoint_of_the_example_resumes_to_the_stored_posterior(tmp_path, capsys):
    job = load_job("example", read_settings(RUN / "settings.toml"), None, OwnFiles())
    fit = resumed_from(STORED / "checkpoint", build_problem(job.inputs, job.settings), tmp_path, capsys, quick=True)
    ours, stored = fit.summary(), cm.Fit.load(RUN / "posterior.nc").summary()
    assert fit.converged
    assert (abs(ours["q50"] - stored["q50"]) < 4 * np.hypot(ours["q50_error"], stored["q50_error"])).all()


def small_hierarchy(seen=(0.5, -0.4, 0.9)):
    priors = {"spread": dist.HalfNormal(1), "effects": lambda spread: dist.Normal(0, spread).expand([3])}
    return cm.Problem(
        priors=priors, log_likelihood=lambda p: dist.Normal(p["effects"], 0.2).log_prob(np.array(seen)).sum()
    )


def test_a_stored_search_of_a_hierarchy_is_taken_into_the_new_coordinates(tmp_path, capsys):
    fit = resumed_from(SAMPLERS, small_hierarchy(), tmp_path, capsys, quick=True)
    assert (fit.converged, fit.searches) == (True, 20)
    cm.calibrate(small_hierarchy((0.5, -0.4, 1)), checkpoint=tmp_path / "checkpoints", quick=True)
    assert "Starting afresh" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Not converged")
def test_stored_metropolis_chains_end_with_the_draws_of_an_unbroken_run(tmp_path, capsys):
    problem, sampler = small_hierarchy(), cm.AdaptiveMetropolis(chains=2, iterations=1200)
    unbroken = cm.calibrate(problem, sampler=sampler, progress=False)
    first = resumed_from(SAMPLERS, problem, tmp_path, capsys, sampler=sampler)
    second = resumed_from_format_2(problem, tmp_path, capsys, sampler=sampler)
    for fit in (first, second):
        np.testing.assert_allclose(fit.posterior["effects"], unbroken.posterior["effects"], atol=1e-8)


def test_stored_hamiltonian_chains_go_on_to_the_exact_posterior(tmp_path, capsys):
    fit = resumed_from_format_2(small_hierarchy(), tmp_path, capsys, quick=True)
    spread = np.linspace(0, 6, 60_001)
    density = norm.pdf(spread) * norm.pdf(np.c_[[0.5, -0.4, 0.9]], scale=np.hypot(spread, 0.2)).prod(axis=0)
    median = np.interp(0.5, density.cumsum() / density.sum(), spread)
    found = fit.summary().loc["spread"]
    assert fit.converged
    assert found["q50"] == pytest.approx(median, abs=4 * found["q50_error"])
