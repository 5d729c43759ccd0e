"""A long run of the tests' fuzzing, and how each parser's time grows with a file's size.

python -m benchmarks.fuzz [--count 2000] [--seed 1] [NAME ...]
python -m benchmarks.fuzz --growth [NAME ...]
"""

import argparse
import gc
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

from compartmental import InputError
from tests.fuzzing import CELL, crashes, mutate_json, mutate_text, targets

RUNS = (" ", "1", "1,", "a.", "[", "'", "\N{COMBINING ACUTE ACCENT}\N{COMBINING DOT BELOW}", "\n")
SIZES = (8_000, 64_000)  # characters added; the larger still fits in a cell
MOST_GROWTH = 24  # linear time grows 8 times, and quadratic 64
NOTICEABLE_SECONDS = 0.05


def swollen(sample, size):
    """The sample with a long run inside a few of its cells, and with many more rows."""
    text = sample.decode()
    cells = list(CELL.finditer(text))
    for cell in dict.fromkeys([cells[0], *cells[-3:]]):
        for run in RUNS:
            at = cell.start() + 1
            yield f"{run!r} in {cell[0]!r}", text[:at] + run * (size // len(run)) + text[at:]
    last = text.splitlines(keepends=True)[-1]
    yield "more rows", text + last * (size // len(last))
    yield "more different rows", text + "".join(f"{number}{last}" for number in range(size // len(last)))


def seconds(target, path, text):
    path.write_text(text, encoding="utf-8")
    began = time.process_time()
    with suppress(InputError):
        target.read(path)
    return time.process_time() - began


def too_slow(name, folder):
    """The ways of growing a file under which its time grows faster than its size."""
    target, found, slowest = targets()[name], {}, 0.0
    if target.mutate not in (mutate_text, mutate_json):
        return found
    for sample in target.samples:
        for (how, small), (_, large) in zip(*(swollen(sample, size) for size in SIZES), strict=True):
            before, after = (seconds(target, folder / target.file, text) for text in (small, large))
            slowest = max(slowest, after)
            if after > max(NOTICEABLE_SECONDS, MOST_GROWTH * before):
                found[how] = f"{before:.3f} s, then {after:.3f} s"
    print(f"{name}: at most {slowest:.2f} s")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(targets()))
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    targets()
    gc.freeze()  # one sweep over all that is imported takes longer than any parser
    faults = 0
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names:
            began, folder = time.process_time(), Path(scratch)
            found = too_slow(name, folder) if options.growth else crashes(name, folder, options.count, options.seed)
            print(f"{name}: {len(found)} faults, in {time.process_time() - began:.1f} s", flush=True)
            for fault, example in found.items():
                print(f"    {fault}: {example!r:.400}")
            faults += len(found)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
