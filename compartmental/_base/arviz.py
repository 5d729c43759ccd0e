"""Importing ArviZ, which is slow, and so is left until it is needed."""

import importlib
import tempfile
import warnings
from types import ModuleType


def import_arviz() -> ModuleType:
    """ArviZ 0.23 announces its successor, and notes the day in the home folder. It fails if it cannot write there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return importlib.import_module("arviz")
        except OSError:
            from unittest.mock import patch

            with tempfile.TemporaryDirectory() as folder, patch("platformdirs.user_cache_dir", return_value=folder):
                return importlib.import_module("arviz")
