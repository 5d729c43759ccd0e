"""Whether two studies that differ only in their seed agree: `python -m benchmarks.seeds ONE OTHER`.

It prints a Markdown row for each run that both hold. A gap is between the two values of one quantile of one effect, in
standard errors of that gap.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["Country", "Converged", "Effect on deaths", "Largest gap", "Typical gap"]


def row(one: dict[str, Any], other: dict[str, Any]) -> list[str]:
    difference = pd.DataFrame(one["effects"]) - pd.DataFrame(other["effects"])
    error = np.hypot(pd.DataFrame(one["effect_errors"]), pd.DataFrame(other["effect_errors"]))
    gaps = (difference / error).abs().to_numpy()
    return [
        one["name"],
        f"{one['converged'] + other['converged']} of 2",
        " and ".join(f"{each['effects']['deaths']['q50']:+.1%}" for each in (one, other)),
        f"{gaps.max():.1f}",
        f"{np.sqrt(np.mean(gaps**2)):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("one", type=Path)
    parser.add_argument("other", type=Path)
    arguments = parser.parse_args()
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for path in sorted(arguments.one.glob("*/*/run.json")):
        twin = arguments.other / path.relative_to(arguments.one)
        if twin.exists():
            print("|", " | ".join(row(json.loads(path.read_bytes()), json.loads(twin.read_bytes()))), "|")


if __name__ == "__main__":
    main()
