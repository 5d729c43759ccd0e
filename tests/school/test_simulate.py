import functools
import json
from dataclasses import replace

import pandas as pd
import pytest

from covid_school._data import OwnFiles
from covid_school._example import make_example, shortened
from covid_school._job import load_job
from covid_school._settings import settings_for
from covid_school._simulate import series
from tests.school.test_problem import CASES


def worst_error(table, file):
    """The largest gap from the reference, as a share of the peak of its series in its scenario."""
    expected = pd.read_csv(file, parse_dates=["date"], index_col=["scenario", "date"])
    assert list(table.columns) == list(expected.columns)
    assert table.index.tolist() == expected.index.tolist()
    assert not table.isna().any(axis=None)
    gaps = (table - expected.to_numpy()).abs()
    return (gaps.groupby("scenario").max() / expected.groupby("scenario").max()).max(axis=None)


@functools.cache
def inputs_of(shared, country, method):
    return load_job(country, settings_for(method), shared / "study" / "inputs", OwnFiles()).inputs


@pytest.mark.parametrize("name", CASES)
def test_simulate_matches_the_reference(cli, shared, tmp_path, name):
    file = shared / "study" / "reference" / f"{name}.json"
    case, out = json.loads(file.read_text()), tmp_path / "out.csv"
    steps = 4 if name == CASES[0] else 1
    result = cli(
        *("simulate", case["country"].lower(), "--data", shared / "study" / "inputs", "--parameters", file),
        *("--method", case["method"], "--analysis", case["analysis"], "--out", out),
        *(("--steps-per-day", steps) if steps > 1 else ()),
    )
    assert json.loads(result.stdout) == {
        "log_terms": pytest.approx(case["log_terms"], rel=3e-3, abs=3e-3),
        "student_weeks_missed": pytest.approx(case["student_weeks_missed"]),
    }
    table = pd.read_csv(out, parse_dates=["date"], index_col=["scenario", "date"])
    assert worst_error(table, file.with_suffix(".csv")) < (1e-4 if steps > 1 else 3e-3)

    settings = replace(settings_for(case["method"], case["analysis"]), steps_per_day=5 - steps)
    fixed = {"active_period": 4.5, "seed_shift": [0, 0, 0]}
    table = series(inputs_of(shared, case["country"], case["method"]), settings, fixed | case["parameters"])
    assert worst_error(table, file.with_suffix(".csv")) < (3e-3 if steps > 1 else 1e-4)


@pytest.fixture(scope="module")
def truth():
    return make_example(shortened(settings_for()))[1].parameters


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"contact_rat": 0.04}, "Did you mean 'contact_rate'"),
        ({"dispersion": None}, "also needs dispersion"),
        ({"walk_steps": [0, 0]}, "needs a list of 9 as walk_steps, not a list of 2"),
        ({"partial_opening": 20}, "from 0 to 1"),
        ({"contact_rate": "0.04"}, "where it needs a number"),
        ({"contact_rate": float("nan")}, "where it needs a number"),
        ({"active_period": 0.2}, "--steps-per-day"),
    ],
)
def test_bad_parameters_are_named_and_nothing_is_written(refusal, tmp_path, truth, change, message):
    file = tmp_path / "parameters.json"
    file.write_text(json.dumps({name: value for name, value in (truth | change).items() if value is not None}))
    assert message in refusal("simulate", "example", "--parameters", file, "--out", tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


def test_the_output_never_replaces_an_input(refusal, tmp_path):
    file = tmp_path / "parameters.json"
    file.write_text("{}")
    assert "one of the inputs" in refusal("simulate", "example", "--parameters", file, "--out", file)


@pytest.mark.parametrize("option", ["--deaths=~/mine.csv", "--contacts=home=~/mine.csv"])
def test_the_output_never_replaces_an_input_named_with_a_tilde(refusal, tmp_path, monkeypatch, option):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (file := tmp_path / "parameters.json").write_text("{}")
    arguments = "simulate", "Utopia", option, "--parameters", file, "--out", tmp_path / "mine.csv"
    assert "one of the inputs" in refusal(*arguments)
