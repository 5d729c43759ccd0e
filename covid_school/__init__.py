"""What school closures did to COVID-19, country by country."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from covid_school._finished import Run, load_run
    from covid_school._problem import load_model, load_problem

__all__ = ["Run", "load_model", "load_problem", "load_run"]
_HOMES = {"Run": "_finished", "load_model": "_problem", "load_problem": "_problem", "load_run": "_finished"}


def __getattr__(name: str) -> Any:
    # JAX takes seconds to import, and the command line's help should not wait for it.
    if name in _HOMES:
        return getattr(importlib.import_module(f"covid_school.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'covid_school' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
