import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
import covid_school
from covid_school._data import OwnFiles
from covid_school._finished import timeline_for
from covid_school._job import load_job
from covid_school._model import build_model
from covid_school._settings_file import read_settings
from docs.examples import DOCS
from tests.school.test_command_line import own_file_options
from tests.test_stored import RUN as STORED_RUN
from tests.test_stored import STORED

HISTORY = pd.read_csv(STORED / "inputs" / "schools.csv", index_col="date", parse_dates=True)["status"]


def written(folder, *rows):
    (folder / "mine.csv").write_text("\n".join(["date,status", *rows]))
    return folder / "mine.csv"


def effects_in(folder):
    return pd.read_csv(folder / "effects.csv", index_col=["country", "analysis", "outcome"])


@pytest.fixture(scope="module")
def run(small_run):
    return covid_school.load_run(small_run)


def test_schools_kept_open_give_the_effects_of_a_run_that_the_first_release_stored(cli, tmp_path):
    HISTORY.replace(["closed", "partial"], "open").to_csv(tmp_path / "open.csv")
    out = tmp_path / "out"
    result = cli("what-if", STORED_RUN, "--schools", tmp_path / "open.csv", "--out", out)
    assert result.stdout == f"{out / 'report.html'}\n"
    pd.testing.assert_frame_equal(effects_in(out), effects_in(STORED_RUN), atol=1e-6, rtol=0)
    ours, stored = (pd.read_csv(each / "trajectories.csv", index_col=[0, 1, 2]) for each in (out, STORED_RUN))
    np.testing.assert_allclose(ours.loc["what_if"], stored.loc["schools_open"], rtol=2e-5, atol=1e-9)
    ours, stored = (json.loads(each.read_text()) for each in (out / "what-if.json", STORED_RUN / "run.json"))
    assert ours["student_weeks_missed"] == pytest.approx(stored["student_weeks_missed"])
    assert "compared with open.csv" in result.stderr
    page = (out / "report.html").read_text(encoding="utf-8")
    assert not [words for words in ("kept open", "Truth", "closures helped") if words in page]


def test_the_historical_timeline_gives_no_effect(cli, small_run, tmp_path):
    result = cli("what-if", small_run, "--schools", STORED / "inputs" / "schools.csv", "--out", tmp_path)
    assert (effects_in(tmp_path) == 0).all(axis=None)
    assert "the same as history on every day" in result.stderr
    assert "-0.0" not in (tmp_path / "effects.csv").read_text()
    assert " nan" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_effect_is_history_over_the_timeline_less_one(run, small_settings, tmp_path):
    job = load_job("example", read_settings(small_settings), None, OwnFiles())
    longer = job.inputs.schools.copy()
    longer["2020-04-13":"2020-05-31"] = "closed"
    with pytest.warns(UserWarning, match="academic breaks are kept"):
        comparison = run.what_if(written(tmp_path, "2020-04-13,closed", "2020-06-01,open"))
    models = run.model(), build_model(replace(job.inputs, schools=longer), job.settings)
    draw = {name: comparison.draws[name][7] for name in models[0].parameters}
    history, other = (model.run(draw, end="2020-07-31", solver=cm.RK4(1))["deaths"].sum() for model in models)
    assert history > other
    assert comparison.effects()["deaths"][0, 7] == pytest.approx(float(history / other - 1))


@pytest.mark.parametrize(
    ("rows", "keep_breaks", "april", "july", "words"),
    [
        (["2020-01-01,open"], None, "open", "break", "breaks are kept, on 26 days"),
        (["2020-01-01,open"], False, "open", "open", "replaces history's academic breaks"),
        (["2020-05-01,break", "2020-05-08,open"], None, "closed", "open", "replaces history's academic breaks"),
        (["2020-05-01,break", "2020-05-08,open"], True, "closed", "break", "breaks are kept"),
        (["2020-03-01,", "2020-05-01,open"], None, "closed", "break", "1 rows of mine.csv lack a status"),
        (["2020-05-01,closed"], None, "closed", "break", "closed, holds from 2020-05-01 to the run's end"),
    ],
)
def test_what_a_timeline_leaves_open_is_filled_in_aloud(run, tmp_path, rows, keep_breaks, april, july, words):
    with pytest.warns(UserWarning) as heard:
        timeline = timeline_for(run, written(tmp_path, *rows), keep_breaks, OwnFiles())
    assert timeline.statuses[["2020-04-01", "2020-07-20"]].tolist() == [april, july]
    assert any(words in str(each.message) for each in heard)


@pytest.mark.parametrize(
    ("row", "words"), [("2020-05-01,shut", "not a school status"), ("2021-01-01,open", "after the run's end")]
)
def test_a_wrong_timeline_is_refused(run, tmp_path, row, words):
    with pytest.raises(cm.InputError, match=words):
        run.what_if(written(tmp_path, row))


def test_no_results_are_replaced_unasked_and_a_runs_never(refusal, small_run, tmp_path):
    command = "what-if", small_run, "--schools", written(tmp_path, "2020-01-01,open"), "--out"
    assert "would be lost" in refusal(*command, small_run, "--overwrite")
    (tmp_path / "effects.csv").write_text("mine")
    assert "--overwrite" in refusal(*command, tmp_path)
    assert (tmp_path / "effects.csv").read_text() == "mine"


def test_a_folder_that_is_not_one_whole_run_is_refused(small_run, tmp_path):
    copy = shutil.copytree(small_run, tmp_path / "FRA" / "main")
    with pytest.raises(cm.InputError, match=r"one run of the study, such as .*FRA"):
        covid_school.load_run(tmp_path)
    shutil.copy(STORED_RUN / "posterior.nc", copy)
    with pytest.raises(cm.InputError, match="from another run"):
        covid_school.load_run(copy)
    settings = copy / "settings.toml"
    settings.write_text(settings.read_text().replace("home_increase = 0.2", "home_increase = 0.3"))
    with pytest.raises(cm.InputError, match=r"edited: the run had home_increase 0\.2, not 0\.3"):
        covid_school.load_run(copy)


def test_own_files_are_found_again_and_must_not_have_changed(cli, refusal, run, small_settings, tmp_path, monkeypatch):
    monkeypatch.setattr(cm, "calibrate", lambda problem, **_: replace(run.fit, problem=problem), raising=False)
    files = shutil.copytree(STORED / "inputs", tmp_path / "inputs")
    cli("run", "Île Noire", *own_file_options(files), "--settings", small_settings, "--out", tmp_path / "run")
    command = "what-if", tmp_path / "run", "--schools", written(tmp_path, "2020-01-01,open"), "--out", tmp_path / "out"
    monkeypatch.chdir(tmp_path)
    assert "your own deaths.csv, which is not in this folder. Say where it is with --deaths" in refusal(*command)
    monkeypatch.chdir(files)
    (files / "schools.csv").rename(tmp_path / "moved.csv")
    assert "--history" in refusal(*command)
    command += "--history", tmp_path / "moved.csv"
    cli(*command)
    pd.testing.assert_frame_equal(effects_in(tmp_path / "out"), effects_in(tmp_path / "run"), atol=1e-6, rtol=0)
    deaths = pd.read_csv("deaths.csv")
    deaths.loc[150, "deaths"] += 1
    deaths.to_csv("deaths.csv", index=False)
    assert "have changed since the run, so its draws do not apply: deaths.csv." in refusal(*command, "--overwrite")


def test_a_runs_models_go_with_the_frameworks_own_tools(run):
    scenarios = {name: run.model(name) for name in ("historical", "schools_open")}
    outcomes = {"deaths": lambda each: each["deaths"].sum("time")}
    comparison = cm.compare(scenarios, run.fit, outcomes=outcomes, baseline="schools_open", outputs="deaths")
    assert comparison.summary().iloc[0].to_dict() == pytest.approx(run.record["effects"]["deaths"], abs=1e-6)
    with pytest.raises(cm.InputError, match="schools_open"):
        run.model("school_open")


def test_the_manuals_masks_lower_a_runs_deaths(small_run, tmp_path, monkeypatch):
    page = (DOCS / "command-line.md").read_text(encoding="utf-8")
    example = page.rpartition("```python\n")[2].partition("```")[0]
    shutil.copytree(small_run, tmp_path / "results" / "demo")
    monkeypatch.chdir(tmp_path)
    exec(example, names := {"covid_school": covid_school})
    assert -1 < names["comparison"].summary().loc[("masks", "deaths"), "q97.5"] < 0


def test_a_countrys_model_has_its_people(shared):
    model = covid_school.load_model("Kenya", data=shared / "study" / "inputs").observe(people=cm.population())
    values = {name: np.full(shape, 0.0 if shape else 1.0) for name, shape in model.parameters.items()}
    assert model.run(values, end=1, outputs="people")["people"][0] == pytest.approx(52e6, rel=0.05)
