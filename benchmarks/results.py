"""Puts finished runs into the manual's tables: `python -m benchmarks.results FOLDER ...`, of runs or studies.

Each run replaces the rows of its country, method and analysis. The others stay, so a study can come in parts.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import pandas as pd

import compartmental as cm
from compartmental.tables import write_csv
from covid_school._report import misfit

DOCS = Path(__file__).parents[1] / "docs"
KEYS = ["method", "analysis", "country"]
_PARAMETERS = ("active_period", "ifr_multiplier", "school_multiplier", "partial_opening")


def keys_of(record: dict[str, Any]) -> dict[str, str]:
    return {"country": record["country"], **{name: record["settings"][name] for name in ("method", "analysis")}}


def effects_of(record: dict[str, Any]) -> list[dict[str, Any]]:
    quantiles, errors = pd.DataFrame(record["effects"]), pd.DataFrame(record["effect_errors"], dtype=float)
    return [
        {
            **keys_of(record),
            "outcome": outcome,
            **quantiles[outcome].round(4),
            "converged": record["converged"],
            **errors[outcome].round(5).add_suffix("_error"),
        }
        for outcome in quantiles
    ]


def warns_that(opening: str, record: dict[str, Any]) -> bool:
    return any(warning.startswith(opening) for warning in record["warnings"])


def fit_of(record: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The verdicts on a fit, and the medians that explain its effects."""
    draws = pd.DataFrame(cm.Fit.load(folder / "posterior.nc").draws(), columns=_PARAMETERS)
    trajectories = pd.read_csv(folder / "trajectories.csv")
    infected = trajectories.query("output == 'ever_infected'").groupby("scenario")["q50"].last()
    return {
        **keys_of(record),
        "converged": record["converged"],
        "max_rhat": round(record["max_rhat"], 3),
        **{name: int(record[name]) for name in ("min_ess", "min_tail_ess", "evaluations")},
        "steps_per_day": record["steps_per_day"]["fit"],
        "deaths_inside_95": round(record["fit"]["deaths"]["inside_95"], 3),
        "poor_fit": bool(misfit(record)),
        "at_bounds": "; ".join(f"{name} at {bound:g}" for name, bound in record["at_bounds"].items()),
        "rival_modes": warns_that("Rival modes change the answer", record),
        "lone_search": warns_that("Only 1 of", record),
        **draws.median().round(3),
        **infected.round(3).add_prefix("ever_infected_"),
    }


def update(path: Path, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    if path.exists():
        old = pd.read_csv(path)
        is_replaced = old.set_index(KEYS).index.isin(table.set_index(KEYS).index)
        table = pd.concat([old[~is_replaced], table])
    write_csv(table.sort_values(KEYS, kind="stable").reset_index(drop=True), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    paths = [path for folder in parser.parse_args().folders for path in folder.rglob("run.json")]
    records = {path.parent: json.loads(path.read_bytes()) for path in paths}
    update(DOCS / "effects.csv", [row for record in records.values() for row in effects_of(record)])
    update(DOCS / "fits.csv", [fit_of(record, folder) for folder, record in records.items()])


if __name__ == "__main__":
    main()
