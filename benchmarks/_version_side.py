"""The school model's work, for any version of this project on the path. It answers on standard output."""

import json
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import compartmental as cm
from benchmarks._cases import France
from covid_school import load_problem

BATCH = 64


class Side:
    def build(self, data: str) -> dict[str, Any]:
        """The answer of each piece of work."""
        case = France(data)
        batch, problem, simulator = case.batch(BATCH), case.problem(), case.simulator("native")
        many, slopes = (
            jax.jit(jax.vmap(f)) for f in (problem.log_posterior, jax.value_and_grad(problem.log_posterior))
        )
        self._work = {
            "log posterior": lambda: many(batch),
            "gradient": lambda: slopes(batch),
            "labelled run": lambda: simulator.run(case.values),
        }
        answers = {name: work() for name, work in self._work.items()}
        answers["labelled run"] = answers["labelled run"]["deaths"].values
        return {name: [np.ravel(leaf).tolist() for leaf in jax.tree.leaves(each)] for name, each in answers.items()}

    def time(self, work: str, repeats: int) -> float:
        started = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(self._work[work]())
        return (time.perf_counter() - started) / repeats

    def fit(self, country: str, data: str) -> dict[str, Any]:
        warnings.simplefilter("ignore")
        started = time.process_time()
        fit = cm.calibrate(load_problem(country, data=data), progress=False)
        seconds = time.process_time() - started
        draws = np.ravel(fit.posterior["contact_rate"])
        answer = {"mean": draws.mean(), "sd": draws.std()}
        return {"seconds": seconds, "converged": bool(fit.converged), "gradients": fit.evaluations, **answer}


if __name__ == "__main__":
    side = Side()
    for line in sys.stdin:
        request, arguments = json.loads(line)
        print(json.dumps(getattr(side, request)(**arguments)), flush=True)
