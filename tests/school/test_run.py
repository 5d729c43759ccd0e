import json
import re
import shutil
import subprocess
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import compartmental as cm
from compartmental._inference.fit import Mode
from covid_school import _step
from covid_school._data import OwnFiles
from covid_school._fitting import fit_place
from covid_school._job import load_job
from covid_school._model import build_model
from covid_school._report import answer, misfit
from covid_school._settings_file import read_settings
from tests.school.test_command_line import own_file_options

FILES = {"report.html", "effects.csv", "trajectories.csv", "posterior.nc", "run.json", "settings.toml"}
OUTPUTS = ["incidence", "deaths", "hospital_occupancy"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def copy(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "copy")


@pytest.fixture
def same_draws(small_run, monkeypatch):
    """Stands in for the sampler with the small run's fit, changed as asked."""

    def use(**changes):
        fit = replace(cm.Fit.load(small_run / "posterior.nc"), **changes)
        monkeypatch.setattr(cm, "calibrate", lambda problem, **_: replace(fit, problem=problem), raising=False)

    return use


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_run_writes_the_files_of_the_interface(small_run, small_settings):
    import arviz

    assert set(contents(small_run)) == FILES
    record = json.loads((small_run / "run.json").read_text(encoding="utf-8"))
    posterior = arviz.from_netcdf(small_run / "posterior.nc")
    assert record["max_rhat"] == pytest.approx(max(float(each.max()) for each in arviz.rhat(posterior).values()))
    assert record["min_ess"] >= 100
    stated = {key: record[key] for key in ("format_version", "converged", "engine", "seed", "synthetic")}
    assert stated == {"format_version": 1, "converged": True, "engine": "native", "seed": 0, "synthetic": True}
    assert {"compartmental", "jax"} <= set(record["versions"])
    assert read_settings(small_run / "settings.toml") == read_settings(small_settings)
    assert not any(small_run.parent.name.encode() in content for content in contents(small_run).values())


def test_effects_and_trajectories_are_quantiles_over_paired_runs(small_run, small_settings):
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    draws = cm.Fit.load(small_run / "posterior.nc").draws(1000)
    runs = {}
    for scenario in ("historical", "schools_open"):
        model = build_model(job.inputs, job.settings, scenario)
        used = {name: draws[name] for name in model.parameters}
        runs[scenario] = model.run_many(used, end=job.settings.end, solver=cm.RK4(1), outputs=OUTPUTS)
    effects = pd.read_csv(small_run / "effects.csv", index_col="outcome")
    assert list(effects) == ["country", "analysis", "q2.5", "q25", "q50", "q75", "q97.5"]
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    for outcome, output, total in zip(effects.index, OUTPUTS, (np.sum, np.sum, np.max), strict=True):
        closed, opened = (total(run[output].to_numpy(), axis=1) for run in runs.values())
        assert effects.loc[outcome].iloc[2:].tolist() == pytest.approx(
            np.quantile(closed / opened - 1, levels), abs=1e-6
        )
    table = pd.read_csv(small_run / "trajectories.csv").query("scenario == 'schools_open' and output == 'deaths'")
    expected = np.quantile(runs["schools_open"]["deaths"], levels, axis=0).T
    np.testing.assert_allclose(table.iloc[:, 3:], expected, rtol=1e-5)


def test_the_intervals_cover_the_true_parameters_and_effects(small_run):
    record, posterior = (
        json.loads((small_run / "run.json").read_text(encoding="utf-8")),
        cm.Fit.load(small_run / "posterior.nc").posterior,
    )
    for name, draws in posterior.items():
        low, high = draws.quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
        assert np.all((low < record["truth"]["parameters"][name]) & (record["truth"]["parameters"][name] < high)), name
    for outcome, effect in record["effects"].items():
        assert effect["q2.5"] < record["truth"]["effects"][outcome] < effect["q97.5"]


def test_the_same_command_on_a_finished_folder_only_gives_the_report(cli, copy, small_settings):
    before = {path: path.stat().st_mtime_ns for path in copy.iterdir()}
    assert cli("run", "--quick", "--settings", small_settings, "--out", copy).stdout == f"{copy / 'report.html'}\n"
    assert {path: path.stat().st_mtime_ns for path in copy.iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "named"),
    [(["--quick", "--seed", 1], "seed 0, not 1"), ([], "quick"), (["--quick", "--method", "published"], "method")],
)
def test_finished_results_are_not_replaced_unasked(refusal, copy, small_run, small_settings, flags, named):
    message = refusal("run", *flags, "--settings", small_settings, "--out", copy)
    assert named in message
    assert "--overwrite" in message
    assert contents(copy) == contents(small_run)


def test_other_files_and_newer_formats_are_left_alone(refusal, copy, small_settings):
    command = "run", "--quick", "--settings", small_settings, "--out", copy
    (copy / "run.json").write_text('{"format_version": 2}')
    assert "format version 2" in refusal(*command)
    (copy / "run.json").write_text("{")
    assert "damaged" in refusal(*command)
    (copy / "run.json").unlink()
    assert "not from a run" in refusal(*command)


def test_any_change_of_data_or_settings_has_its_own_checkpoints(small_settings):
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    deaths = job.inputs.deaths.copy()
    deaths.iloc[100] += 1
    changed = [
        replace(job, inputs=replace(job.inputs, deaths=deaths)),
        replace(job, inputs=replace(job.inputs, contacts={**job.inputs.contacts, "home": np.eye(5)})),
        replace(job, settings=replace(job.settings, vaccination_cap=0.7)),
        replace(job, sampling=replace(job.sampling, seed=1)),
    ]
    assert len({each.key() for each in (job, *changed)}) == 5
    assert replace(job, inputs=replace(job.inputs, checksums={"renamed.csv": "0"})).key() == job.key()


def test_a_killed_run_resumes_to_the_draws_of_an_unbroken_one(cli, small_run, small_settings, tmp_path):
    arguments = ["run", "--quick", "--settings", small_settings, "--out", tmp_path]
    with subprocess.Popen([sys.executable, "-m", "covid_school", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("unfinished/*/checkpoint-*.npz")):
            time.sleep(0.02)
        process.kill()
    assert not (tmp_path / "run.json").exists()
    assert "Resuming" in cli(*arguments).stderr
    draws = [xr.load_dataset(folder / "posterior.nc", group="posterior") for folder in (tmp_path, small_run)]
    xr.testing.assert_equal(*draws)
    assert set(contents(tmp_path)) == FILES


def test_ctrl_c_keeps_the_old_results_even_with_overwrite(cli, copy, small_run, small_settings, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(cm, "calibrate", interrupt, raising=False)
    result = cli("run", "--settings", small_settings, "--out", copy, "--overwrite", status=130)
    assert "The same command goes on" in result.stderr
    assert contents(copy) == contents(small_run)


def test_an_unconverged_run_exits_0_and_says_so_everywhere(cli, copy, small_run, small_settings, same_draws):
    fit = cm.Fit.load(small_run / "posterior.nc")
    best = fit.modes[0].parameters
    modes = Mode(best, 0.0, 1.0, 0.6, 3), Mode(best | {"contact_rate": 0.08}, -0.4, 0.0, 0.4, 2)
    same_draws(required_ess=10**6, modes=modes, failed_solves=17, at_bounds={"contact_rate": 0.1})
    result = cli("run", "--settings", small_settings, "--out", copy, "--overwrite")
    assert "NOT CONVERGED" in result.stderr
    assert json.loads((copy / "run.json").read_text(encoding="utf-8"))["converged"] is False
    page = (copy / "report.html").read_text(encoding="utf-8")
    assert page.index("Not converged") < page.index("<h1>")
    for diagnostic in ("2, which change the answer", f"3 of {fit.searches}", "<td>17 of", "contact_rate</code> at 0.1"):
        assert diagnostic in page
    assert "Not converged" not in (small_run / "report.html").read_text(encoding="utf-8")


def test_the_share_of_deaths_inside_their_intervals_is_that_of_the_negative_binomial(small_run, small_settings):
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    model, observed = build_model(job.inputs, job.settings), job.inputs.smoothed_deaths()["2020-03-17"::7].round()
    draws = cm.Fit.load(small_run / "posterior.nc").draws(500, model=model)
    runs = model.run_many(draws, end=job.settings.end, solver=cm.RK4(1), outputs="deaths_smoothed")
    means = runs["deaths_smoothed"].sel(time=observed.index.to_numpy()).to_numpy()
    noise, observed = stats.nbinom(20, 20 / (20 + means)), observed.to_numpy()
    below, up_to = noise.cdf(observed - 1).mean(axis=0), noise.cdf(observed).mean(axis=0)
    stated = json.loads((small_run / "run.json").read_text(encoding="utf-8"))["fit"]["deaths"]
    assert stated["observations"] == len(observed)
    for name, tail in (("inside_50", 0.25), ("inside_95", 0.025)):
        margin = 3 * np.sqrt(tail * (1 - tail) / 500)  # of a quantile of 500 simulated values
        surely, perhaps = (np.mean((up_to > edge) & (below < 1 - edge)) for edge in (tail + margin, tail - margin))
        assert surely - 1e-6 <= stated[name] <= perhaps + 1e-6
    assert stated["error"] == pytest.approx(abs(observed - np.median(means, axis=0)).sum() / observed.sum(), abs=1e-6)


def test_a_model_that_does_not_fit_says_so_before_its_answer(cli, small_run, small_settings, same_draws, tmp_path):
    posterior = cm.Fit.load(small_run / "posterior.nc").posterior
    same_draws(posterior=posterior.assign(contact_rate=0.8 * posterior["contact_rate"]))
    assert "POOR FIT" in cli("run", "--settings", small_settings, "--out", tmp_path).stderr
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Poor fit") < page.index("<h1>")
    assert "Poor fit" not in (small_run / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("observed", "words"), [(0.15, ""), (0.25, "found 25.0%, outside"), (0.05, "10.0% to 20.0%")])
def test_a_survey_outside_its_interval_is_a_poor_fit(observed, words):
    said = misfit(
        {
            "fit": {
                "deaths": {"inside_95": 0.95, "error": 0.2},
                "survey": {"observed": observed, "q2.5": 0.1, "q97.5": 0.2},
            }
        }
    )
    assert (words in said, bool(said)) == (True, bool(words))


def test_noise_that_covers_everything_does_not_make_a_good_fit():
    assert "91% of the deaths" in misfit({"fit": {"deaths": {"inside_95": 1.0, "error": 0.91}}})


def test_a_step_is_halved_until_it_agrees_with_an_adaptive_solver(small_settings, same_draws, monkeypatch):
    monkeypatch.setattr(_step, "_TOLERANCE", 2e-5)
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    same_draws()
    fitted, model = fit_place(job, None, progress=False), build_model(job.inputs, job.settings)

    def deaths(solver):
        options = {"end": job.settings.end, "outputs": "deaths_smoothed", "solver": solver}
        return model.run_many(fitted.fit.draws(8, model=model), **options)["deaths_smoothed"].to_numpy()

    exact, steps = deaths(cm.Adaptive()), fitted.steps_per_day
    chosen, longer = (abs(deaths(cm.RK4(step)) - exact).max() / exact.max() for step in (1 / steps, 2 / steps))
    assert chosen < 2e-5 < longer
    assert steps > 1 and fitted.problem.simulator.solver == cm.RK4(1 / steps)


def test_a_step_that_the_search_shows_to_be_too_long_costs_no_whole_fit(small_settings, same_draws, monkeypatch):
    same_draws()
    calibrate, finished = cm.calibrate, []

    def warning_of_long_steps(problem, **options):
        if problem.simulator.solver.step > 0.3:
            warnings.warn("too long", cm.StepWarning, stacklevel=1)
        finished.append(problem.simulator.solver.step)
        return calibrate(problem, **options)

    monkeypatch.setattr(cm, "calibrate", warning_of_long_steps)
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    assert (fit_place(job, None, progress=False).steps_per_day, finished) == (4, [0.25])


@pytest.mark.parametrize(("days", "steps"), [(2.1, 2), (2.3, 1)])
def test_a_step_that_may_have_cut_off_the_posterior_is_halved(small_run, small_settings, same_draws, days, steps):
    """A step of a day takes rates up to 2, and so four stages in two days."""
    same_draws(fixed=cm.Fit.load(small_run / "posterior.nc").fixed | {"active_period": days})
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    assert fit_place(job, None, progress=False).steps_per_day == steps


def test_the_report_is_self_contained_and_gives_the_stored_effects_and_the_truth(small_run):
    page, record = (
        (small_run / "report.html").read_text(encoding="utf-8"),
        json.loads((small_run / "run.json").read_text()),
    )
    assert {address[:5] for address in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:", "#conv"}
    assert page.index("Synthetic data") < page.index("<h1>")
    for outcome, effect in record["effects"].items():
        assert f'"big">{effect["q50"]:+.0%}'.replace("-", "\N{MINUS SIGN}") in page
        assert f"Truth: {record['truth']['effects'][outcome]:+.0%}".replace("-", "\N{MINUS SIGN}") in page
    assert record["deaths_averted"]["q50"] > 0 > record["effects"]["deaths"]["q50"]


def test_a_places_name_stays_text_and_cannot_steer_the_folder(cli, small_settings, same_draws, tmp_path, monkeypatch):
    same_draws()
    cli("inputs", "example", "--settings", small_settings, "--out", tmp_path / "inputs")
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    result = cli("run", "=../../<b>Ville</b>", *own_file_options(tmp_path / "inputs"), "--settings", small_settings)
    folder = tmp_path / "work" / "results" / "b-ville-b-appendix-main"
    assert result.stdout == f"{folder / 'report.html'}\n"
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Ville" in page
    assert "<b>Ville" not in page
    assert set(pd.read_csv(folder / "effects.csv")["country"]) == {"b-ville-b"}
    record = (folder / "run.json").read_text(encoding="utf-8")
    assert json.loads(record)["own_files"]["deaths"] == "deaths.csv"
    assert "deaths.csv" in json.loads(record)["input_checksums"]
    assert tmp_path.name not in record


@pytest.mark.parametrize(
    ("low", "median", "high", "words"),
    [
        (-0.5, -0.31, -0.1, "lowered COVID-19 deaths by 31% (95% interval 10% to 50%)"),
        (0.002, 0.07, 0.2, "raised COVID-19 deaths by 7% (95% interval 0.2% to 20%)"),
        (-0.3, -0.03, 0.1, "changed COVID-19 deaths by -3% (95% interval -30% to +10%, which includes no effect)"),
    ],
)
def test_the_answer_claims_a_direction_only_if_the_interval_does(low, median, high, words):
    effect = {"q2.5": low, "q50": median, "q97.5": high}
    effects = {"deaths": effect, "peak_hospital_occupancy": effect}
    sentence = answer({"name": "Peru", "synthetic": False, "effects": effects})
    assert words in sentence.replace("\N{MINUS SIGN}", "-")
