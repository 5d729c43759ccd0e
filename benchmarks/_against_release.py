"""The school model now and at the released commit, on one core."""

from benchmarks._measure import Row, agreement, in_turns, row_of
from benchmarks._peer import PROJECT, Peer, release
from benchmarks._version_side import BATCH

_WORK = {
    "log posterior": ("France, log posterior, per run in a batch", BATCH),
    "gradient": ("France, with the gradient, per run in a batch", BATCH),
    "labelled run": ("One labelled `run` of France", 1),
}


def france(data: str) -> tuple[list[Row], list[str]]:
    rows, agreed = [], []
    with Peer("_version_side.py", PROJECT) as ours, Peer("_version_side.py", release()) as theirs:
        answers, expected = (side.ask("build", data=data) for side in (ours, theirs))
        for work, (name, runs) in _WORK.items():
            agreed.append(agreement(work, answers[work], expected[work], 1e-8))
            timers = (lambda count, s=side, w=work: s.ask("time", work=w, repeats=count) for side in (ours, theirs))
            rows.append(row_of(name, *in_turns(*timers), runs=runs, their_runs=runs))
    return rows, agreed


def fit(country: str, data: str) -> tuple[list[Row], list[str]]:
    """Each version is held to its own standard of convergence."""
    fits = []
    for files in (PROJECT, release()):
        with Peer("_version_side.py", files) as side:
            fits.append(side.ask("fit", country=country, data=data))
    ours, theirs = fits
    gap = abs(ours["mean"] - theirs["mean"]) / ours["sd"]
    if not (ours["converged"] and theirs["converged"] and gap < 0.3):
        raise SystemExit(f"{country}: the fits did not both converge to one answer: {fits}.")
    costs = f"{ours['gradients']:,} and {theirs['gradients']:,} gradients"
    note = f"{country}: {gap:.2f} sd in the contact rate, after {costs}"
    return [row_of(f"CPU time to a converged {country}", [ours["seconds"]], [theirs["seconds"]])], [note]
