"""Whether runs agree with the manual's effects: `python -m benchmarks.seeds FOLDER`, of a run or a study.

It prints a Markdown row for each run that the manual holds with its errors. A gap is between the two values of one
quantile of one effect, in standard errors of that gap.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.results import DOCS, KEYS, keys_of

COLUMNS = ["Country", "Converged", "Effect on deaths", "Largest gap", "Typical gap"]


def row(manual: pd.DataFrame, record: dict[str, Any]) -> list[str]:
    """The manual's rows are by outcome."""
    effects, errors = (pd.DataFrame(record[name], dtype=float).T for name in ("effects", "effect_errors"))
    difference = effects - manual[effects.columns]
    error = np.hypot(errors, manual[errors.columns + "_error"].set_axis(errors.columns, axis=1))
    gaps = (difference / error).abs().to_numpy()
    return [
        record["name"],
        f"{int(manual['converged'].all()) + record['converged']} of 2",
        " and ".join(f"{each.loc['deaths', 'q50']:+.1%}" for each in (manual, effects)),
        f"{gaps.max():.1f}",
        f"{np.sqrt(np.mean(gaps**2)):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    manual = pd.read_csv(DOCS / "effects.csv", index_col="outcome").dropna(subset="q50_error")
    by_run = dict(iter(manual.groupby(KEYS)))
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for path in sorted(parser.parse_args().folder.rglob("run.json")):
        record = json.loads(path.read_bytes())
        if (key := tuple(map(keys_of(record).get, KEYS))) in by_run:
            print("|", " | ".join(row(by_run[key], record)), "|")


if __name__ == "__main__":
    main()
