"""Other programs to measure against, each installed apart and run in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import venv
from pathlib import Path
from typing import Any, Self

PROJECT = Path(__file__).resolve().parents[1]
RELEASE = "04580c7"
# At its fastest, summer2 needs an old JAX.
_SUMMER2 = ("summerepi2==1.3.5", "jax==0.4.24", "jaxlib==0.4.24", "numpy<2", "scipy<1.13", "pandas<2.3")


def python_with(name: str, *requirements: str) -> str:
    """The interpreter in $NAME_PYTHON, or else that of an environment which is built on first use."""
    if given := os.environ.get(f"{name.upper()}_PYTHON"):
        return given
    home = PROJECT / f".venv-{name}"
    python, ready = home / ("Scripts" if os.name == "nt" else "bin") / "python", home / "ready"
    if not ready.exists():
        print(f"Installing {name} in its own environment...", file=sys.stderr)
        venv.create(home, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        ready.touch()
    return str(python)


def peer_python() -> str:
    if sys.version_info >= (3, 13) and "SUMMER2_PYTHON" not in os.environ:
        sys.exit("summer2 needs Python 3.12 or older. Run this there, or set SUMMER2_PYTHON.")
    return python_with("summer2", *_SUMMER2)


def release() -> Path:
    """The released commit's files, which are unpacked on first use. They run with this environment's libraries."""
    home = PROJECT / f".venv-{RELEASE}"
    if not (home / "ready").exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=PROJECT, check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(home, filter="data")
        (home / "ready").touch()
    return home


class Peer:
    """A process that waits while others run, so that they take turns.

    It runs a script with summer2; or, given `files`, with that version of this project; or with another `python`.
    """

    def __init__(self, script: str = "_peer_side.py", files: Path | None = None, python: str | None = None) -> None:
        python = python or (peer_python() if files is None else sys.executable)
        self._command = [python, str(Path(__file__).with_name(script))]
        self._environment = {**os.environ, "PYTHONPATH": str(files or "")}

    def __enter__(self) -> Self:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(self._command, **pipes, env=self._environment, text=True)
        return self

    def ask(self, request: str, **arguments: Any) -> Any:
        message = json.dumps([request, arguments], default=lambda array: array.tolist())
        print(message, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        if not answer:
            raise RuntimeError(f"the other process stopped during '{request}'.")
        return json.loads(answer)

    def __exit__(self, *error: object) -> None:
        self._process.stdin.close()
        self._process.wait()
