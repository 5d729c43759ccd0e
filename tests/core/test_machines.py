"""Machines unlike the developers': a GPU, another XLA, forks, and folders or files that cannot be written."""

import errno
import multiprocessing
import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import compartmental as cm
from compartmental._base.arviz import import_arviz
from compartmental._engines.native import entry, machine, xla
from tests.core.small import decay

RATES = np.array([0.1, 0.2, 0.3])


def assert_gradients_are_right():
    simulator = decay(cm.Parameter("rate"), initial=100).compile(end=5, solver=cm.RK4(0.01))
    slope = jax.grad(lambda rate: simulator.solve({"rate": rate}).outputs["A"][-1])
    assert simulator.engine == "native"
    assert np.asarray(jax.jit(jax.vmap(slope))(RATES)) == pytest.approx(-500 * np.exp(-5 * RATES), rel=1e-8)


@pytest.fixture
def unregistered(monkeypatch):
    """As in a new process."""
    monkeypatch.setattr(machine, "_COMPILED", {})
    xla._is_frame_known.cache_clear()
    yield
    xla._is_frame_known.cache_clear()


def test_xla_calls_kernels_itself_here():
    assert xla._is_frame_known()


def test_the_native_engine_runs_beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(xla, "_directly", None)  # a GPU has no handler for it
    assert decay(0.1).run(end=5).engine == "native"
    assert_gradients_are_right()


@pytest.mark.parametrize(("name", "value"), [("_version", lambda: (9, 0)), ("_FRAME_ARGUMENT_COUNT", 0)])
def test_an_unknown_version_or_layout_of_xlas_calls_gives_a_warning_and_the_same_numbers(
    name, value, unregistered, monkeypatch
):
    monkeypatch.setattr(entry, name, value)
    with pytest.warns(RuntimeWarning, match="cannot call the native engine directly"):
        assert_gradients_are_right()


def left_after_a_run(rate):
    return float(decay(rate, initial=100).run(end=5)["A"][-1])


def left_after_a_run_on_jax(rate):
    return float(decay(rate, initial=100).run(end=5, engine="jax")["A"][-1])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_forked_pool_runs_models_and_is_told_that_it_cannot_use_jax():
    jax.jit(lambda x: x + 1)(1.0)
    with warnings.catch_warnings(action="ignore"), multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map_async(left_after_a_run, RATES).get(120) == pytest.approx(100 * np.exp(-5 * RATES))
        with pytest.raises(RuntimeError, match=r"get_context..spawn"):
            pool.apply_async(left_after_a_run_on_jax, [0.1]).get(120)


def test_arviz_imports_where_its_folder_cannot_be_made(tmp_path, monkeypatch):
    """This stands in for version 0.23."""
    (tmp_path / "home").touch()
    (tmp_path / "arviz.py").write_text("import os, platformdirs\nos.makedirs(platformdirs.user_cache_dir() + '/arviz')")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda: str(tmp_path / "home"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "arviz", None)  # which is undone afterwards
    del sys.modules["arviz"]
    assert Path(import_arviz().__file__).parent == tmp_path


def test_a_file_that_is_held_open_stays_and_so_does_the_new_one(tmp_path, monkeypatch):
    path, replace = tmp_path / "effects.csv", Path.replace
    path.write_text("old")

    def as_on_windows(source, target):
        if target == path:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        return replace(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", as_on_windows)
    with path.open(), pytest.raises(PermissionError, match="Close it") as caught, cm.atomic_path(path) as temporary:
        temporary.write_text("new")
    (spare,) = set(tmp_path.iterdir()) - {path}
    assert (path.read_text(), spare.read_text()) == ("old", "new")
    assert caught.value.filename == str(path) and spare.name in str(caught.value)


def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path):
    with pytest.raises(OSError, match=r"fit\.nc") as caught, cm.atomic_path(tmp_path / "fit.nc") as temporary:
        temporary.touch()
        raise OSError(errno.ENOSPC, "unable to write")
    assert caught.value.strerror == os.strerror(errno.ENOSPC) and not list(tmp_path.iterdir())
