"""What is too large is refused before the work, and what is merely large is worked out in little memory."""

import tracemalloc

import numpy as np
import pytest

import compartmental as cm
from compartmental._compile import evaluate, jumps
from compartmental._declare.expressions import Moments
from compartmental._declare.history import convolve
from tests.core.small import arrivals, decay

SHIFT = cm.Parameter("shift", default=0.25)
TOO_LARGE = {
    "100,000,000 stages": lambda: cm.Compartment("E", stages=10**8),
    "100,000,000 strata": lambda: cm.Stratification("age", range(10**8)),
    "values in parameter 'p'": lambda: cm.Parameter("p", shape=(10**5, 10**5)),
    "5,000,001 times in linear": lambda: cm.linear(np.zeros(5_000_001), np.zeros(5_000_001)),
    "events or reviews": lambda: decay(0).add(cm.Event("e", "A", "B", share=0.1, at=0, every=1e-9)).run(end=9),
    "terms in a delay": lambda: convolve(np.ones(2_000_000), np.ones(1_000_000)),
    "2,001 interventions on 'leaving'": lambda: decay(0.1).intervene(
        *(cm.Intervention(f"cut {each}", reduction=0.1, flows="leaving") for each in range(2_001))
    ),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_too_large_is_refused(message):
    with pytest.raises(cm.ModelError, match=f"{message}.* is past the limit"):
        TOO_LARGE[message]()


@pytest.mark.parametrize("shift", [0.25, SHIFT], ids=["fixed", "moving"])
def test_overlapping_pulses_deliver_their_amounts(shift):
    starts, times = np.linspace(0, 9, 100), np.arange(21)
    model = arrivals(sum(cm.pulse(start + shift, 10) for start in starts))
    expected = np.clip(times[:, None] - starts - 0.25, 0, 10).sum(axis=1)
    assert model.run(end=20)["A"].values == pytest.approx(expected, rel=1e-9)


def test_too_many_moving_pulses_are_refused(monkeypatch):
    monkeypatch.setattr(jumps, "MOST_MOVING_JUMPS", 10)
    with pytest.raises(cm.ModelError, match=r"flow 'arrival': 11 pulses.*one piecewise"):
        arrivals(sum(cm.pulse(start + SHIFT, 10) for start in range(20))).run(end=20)


def test_a_long_sum_holds_few_series_at_once_and_is_refused_if_it_would_take_too_long():
    formula, times = sum(cm.time * each for each in range(200)), np.ones(10_000)
    tracemalloc.start()
    (total,) = evaluate.Evaluation([formula], Moments(times))({})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (total == 199 * 100).all()
    assert peak < 20 * times.nbytes
    with pytest.raises(cm.ModelError, match="values of time functions is past the limit"):
        evaluate.Evaluation([formula], Moments(np.broadcast_to(0.0, 10**7)))
