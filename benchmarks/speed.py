"""Speed and memory, beside summer2, other libraries and our own release: `python -m benchmarks.speed --data FOLDER`.

FOLDER holds the study's inputs. Each measurement runs in a new process, pinned to one core unless it says otherwise.
The `fits` take most of an hour.
"""

import argparse
import importlib.metadata
import os
import platform
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks._measure import Row, agreement, fresh, in_turns, median_ratio, row_of, timer
from benchmarks._peer import RELEASE, peer_python

_SIR_MODELS = {
    "SIR (3 compartments)": {},
    "SIR by 16 ages (48)": {"ages": 16},
    "16 ages x 20 places x 4 strains (3,840)": {"ages": 16, "places": 20, "strains": 4},
}
_JOB = {"places": 20, "days": 100, "batch": 8}


def _show(other: str, measured: list[tuple[list[Row], list[str]]]) -> None:
    print(f"| Work | Ours, ms | {other}, ms | Ratio |\n|---|---|---|---|")
    for work, ours, theirs, ratio in (row for rows, _ in measured for row in rows):
        print(f"| {work} | {ours * 1e3:.4g} | {theirs * 1e3:.4g} | {ratio:.2f}x |")
    print("\nLargest differences, as shares of the peak:", "; ".join(each for _, agreed in measured for each in agreed))


def peer(data: str) -> None:
    peer_python()
    sirs = [fresh("_against_peer.sir", *each) for each in _SIR_MODELS.items()]
    ours, theirs = map(list, zip(*(fresh("_against_peer.first_result", data) for _ in range(3)), strict=True))
    first = [row_of("France, from built inputs to the first result", ours, theirs)], []
    _show("summer2", [fresh("_against_peer.france", data), *sirs, fresh("_against_peer.script"), first])


def others(data: str) -> None:
    measured = [fresh(f"_against_others.{name}") for name in ("simulator", "century", "reproduction")]
    calls = [[fresh("_against_others.first_call", call) for call in ("rt", "run_many")] for _ in range(3)]
    measured.append(([row_of("The same, on a model's first call", *map(list, zip(*calls, strict=True)))], []))
    fits = [[fresh(f"_against_others.school_by_{side}", seed) for side in ("us", "nuts")] for seed in range(3)]
    (ours, our_means), (theirs, their_means) = (zip(*side, strict=True) for side in zip(*fits, strict=True))
    row = row_of("The boarding school, from nothing to 400 effective draws, against NUTS", list(ours), list(theirs))
    _show("The other", [*measured, ([row], [agreement("posterior means", our_means, their_means, 0.01)])])


def release(data: str) -> None:
    _show(f"Commit {RELEASE}", [fresh("_against_release.france", data)])


def fits(data: str) -> None:
    _show(f"Commit {RELEASE}", [fresh("_against_release.fit", country, data) for country in ("FRA", "KOR", "BOL")])


def cores(data: str) -> None:
    one, two = ([], [])
    for _ in range(3):
        one.append(fresh("_scaling.batch_seconds", data))
        two.append(fresh("_scaling.batch_seconds", data, cores=2))
    print(f"Two cores give {median_ratio(one, two):.2f} times the throughput of one, on 256 log posteriors of France.")


def scaling(data: str) -> None:
    seconds, megabytes = fresh("_scaling.job", *_JOB.values())
    print(f"From {_JOB} ({seconds * 1e3:.1f} ms, {megabytes:.0f} MB):")
    for name in _JOB:
        longer, larger = fresh("_scaling.job", *(size * (10 if each == name else 1) for each, size in _JOB.items()))
        print(
            f"  10 times the {name}: {longer / seconds:.1f} times the time, {larger / megabytes:.1f} times the memory"
        )
    for batch in (8, 1):
        for places in (20, 200, 2000):
            nanoseconds, megabytes = fresh("_scaling.per_compartment", places, batch)
            print(f"{batch} x {48 * places:,} compartments: {nanoseconds:.1f} ns each a day, in {megabytes:.2f} MB")


def memory(data: str) -> None:
    print(
        "{:,} compartments build and run for a year in {:.1f} s, with a peak of {:.0f} MB.".format(
            *fresh("_scaling.large_model")
        )
    )
    print(f"1,000 draws of France under both scenarios peak at {fresh('_scaling.both_scenarios', data):.0f} MB.")
    print(
        "A gradient over 36,500 steps adds {:.0f} MB; its stages would take {:.0f} MB.".format(
            *fresh("_scaling.long_gradient")
        )
    )


def start(data: str) -> None:
    commands = (["-c", "import jax"], ["-c", "import compartmental"], ["-m", "covid_school", "--help"])
    timers = (
        timer(lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True)) for c in commands
    )
    of_jax, of_ours, of_help = in_turns(*timers)
    print(f"Beside `import jax` ({statistics.median(of_jax):.2f} s), `import compartmental` takes ", end="")
    print(f"{median_ratio(of_ours, of_jax):.2f} times as long, and --help {median_ratio(of_help, of_jax):.2f}.")


def covid22(data: str) -> None:
    subprocess.run([sys.executable, "-m", "benchmarks.covid22"], cwd=Path(__file__).parents[1], check=True)


def main() -> None:
    parts = {part.__name__: part for part in (peer, others, release, fits, cores, scaling, memory, start, covid22)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, type=Path, help="the folder of the study's inputs")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--avx2", action="store_true", help="use 4 lanes and hold XLA to AVX2, on every side")
    arguments = parser.parse_args()
    if arguments.avx2:
        os.environ.update(COMPARTMENTAL_LANES="4", XLA_FLAGS="--xla_cpu_max_isa=AVX2")
    print(f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}, {platform.machine()}")
    for name in arguments.only:
        print(flush=True)
        parts[name](str(arguments.data.resolve()))


if __name__ == "__main__":
    main()
