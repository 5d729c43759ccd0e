"""Records, settings and parameters that are damaged; folders that cannot be written; pipes that lack characters."""

import errno
import io
import json
import shutil
import sys
from pathlib import Path

import pytest

from compartmental import InputError
from covid_school._cli import commands, main
from covid_school._folder import read_record
from covid_school._settings_file import read_settings
from covid_school._simulate import read_parameters
from covid_school._terminal import print_path, say

RUN = Path(__file__).parents[1] / "stored" / "1" / "run"
RECORD = json.loads((RUN / "run.json").read_bytes())


def saved(path, content):
    path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
    return path


def test_a_run_without_versions_is_shown_as_of_an_unknown_one(cli, tmp_path):
    copy = shutil.copytree(RUN, tmp_path / "run")
    saved(copy / "run.json", {key: value for key, value in RECORD.items() if key != "versions"})
    said = cli("run", "--quick", "--settings", RUN / "settings.toml", "--out", copy).stderr
    assert "An unknown version made" in said
    assert "lowered COVID-19 deaths by 35%" in said


@pytest.mark.parametrize("change", [{"converged": "no"}, {"effects": {}}, {"population": 0}, {"min_ess": float("nan")}])
def test_a_damaged_record_is_refused_by_its_key(tmp_path, change):
    with pytest.raises(InputError, match=f"damaged.*{next(iter(change))}"):
        read_record(saved(tmp_path / "run.json", RECORD | change))


@pytest.mark.parametrize("value", ["9" * 400, "9" * 5000, "0x" + "f" * 5000, "{" + "a." * 500 + "a = 1}"], ids=len)
def test_a_huge_setting_gets_a_short_refusal(tmp_path, value):
    with pytest.raises(InputError) as caught:
        read_settings(saved(tmp_path / "s.toml", f"enrolment = {value}"))
    assert len(str(caught.value)) < len(str(tmp_path)) + 350


def test_keys_beside_the_parameters_are_not_passed_over(tmp_path):
    path, whole = tmp_path / "p.json", {"parameters": {"contact_rate": 0.04}}
    with pytest.raises(InputError, match="Did you mean 'analysis'"):
        read_parameters(saved(path, whole | {"analyses": "no_google_mobility"}))
    with pytest.warns(UserWarning, match="dispersion.*ignored"):
        assert read_parameters(saved(path, whole | {"dispersion": 5})).parameters == whole["parameters"]
    with pytest.warns(UserWarning, match="twice"):
        assert read_parameters(saved(path, '{"dispersion": 5, "dispersion": 9}')).parameters == {"dispersion": 9}


@pytest.mark.parametrize("command", ["run", "inputs example", "simulate example --parameters p.json", "study"])
@pytest.mark.parametrize("out", ["p.json/out", "x" * 300 + "/out", "full/out"], ids=["file", "long", "full"])
def test_an_out_that_cannot_be_written_is_refused_before_the_work(refusal, tmp_path, monkeypatch, command, out):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "_load", None)
    monkeypatch.setattr(Path, "write_bytes", fill if out == "full/out" else Path.write_bytes)
    saved(tmp_path / "p.json", {})
    assert out.partition("/")[0] in refusal(*command.split(), "--data", "absent", "--out", out)
    assert [each.name for each in tmp_path.iterdir()] == ["p.json"]


def test_a_failed_write_is_one_short_message(refusal, tmp_path, monkeypatch):
    def fail(path, _):
        raise PermissionError(errno.EACCES, "Close it and try again.", str(path))

    monkeypatch.setattr("covid_school._folder.write_file", fail)
    out = tmp_path / "s.toml"
    assert refusal("settings", "--out", out) == f"Error: cannot use {out}: Close it and try again.\n"


def test_a_windows_pipe_gets_readable_text_and_a_true_path(monkeypatch):
    out, error = (io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n") for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", error)
    monkeypatch.setattr("covid_school._cli.app", lambda *_, **__: None)
    main([])
    say("\N{MINUS SIGN}19% in Łódź, Türkiye or 東, R ≥ 1")
    print_path(Path("東京"))
    assert error.buffer.getvalue().decode("cp1252") == "-19% in Lódz, Türkiye or ?, R >= 1\n"
    assert out.buffer.getvalue().decode() == "東京\n"
