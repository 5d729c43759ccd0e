"""The benchmark's models in summer2's API. It runs with summer2 or our layer, and answers on standard output."""

import importlib.util
import itertools
import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

IS_OURS = importlib.util.find_spec("summer2") is None
if IS_OURS:
    from compartmental.summer2 import CompartmentalModel, StrainStratification, Stratification
    from compartmental.summer2.functions.time import get_piecewise_function, get_sigmoidal_interpolation_function
    from compartmental.summer2.parameters import DerivedOutput, Function, Parameter
else:
    from summer2 import CompartmentalModel, StrainStratification, Stratification
    from summer2.functions.time import get_piecewise_function, get_sigmoidal_interpolation_function
    from summer2.parameters import DerivedOutput, Function, Parameter

Data = dict[str, Any]


def sir(data: Data) -> CompartmentalModel:
    model = CompartmentalModel((0, data["days"]), ["S", "I", "R"], ["I"])
    model.set_initial_population({"S": 999_000.0, "I": 1000.0})
    model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "I")
    model.add_transition_flow("recovery", Parameter("gamma"), "I", "R")
    for name, matrix in data["mixing"].items():
        strata = Stratification(name, [str(each) for each in range(len(matrix))], ["S", "I", "R"])
        strata.set_mixing_matrix(np.array(matrix))
        model.stratify_with(strata)
    if data["strains"]:
        labels = [str(each) for each in range(len(data["strains"]))]
        strains = StrainStratification("strain", labels, ["S", "I", "R"])
        strains.set_flow_adjustments("infection", dict(zip(labels, data["strains"], strict=True)))
        model.stratify_with(strains)
    model.request_output_for_compartments("answer", ["I"])
    return model


def script(data: Data) -> CompartmentalModel:
    """An SEIR model with a fall in contacts."""
    model = CompartmentalModel((0, 250), ["S", "E", "I", "R"], ["I"], timestep=0.1)
    model.set_initial_population({"S": 999_000.0, "I": 1000.0})
    contacts = get_sigmoidal_interpolation_function(np.array([40.0, 60.0]), np.array([1.0, 0.7]))
    model.add_infection_frequency_flow("infection", Parameter("beta") * contacts, "S", "E")
    model.add_transition_flow("onset", 0.25, "E", "I")
    model.add_transition_flow("recovery", Parameter("gamma"), "I", "R")
    model.request_output_for_flow("answer", "onset")
    return model


def france(data: Data) -> CompartmentalModel:
    """The published method, with the one output that costs most."""
    latent, active = [f"E{stage}" for stage in range(1, 5)], [f"I{stage}" for stage in range(1, 5)]
    chain = [*latent, *active, "R"]
    everybody, ages, strains = ["S", *chain], data["ages"], data["strains"]
    model = CompartmentalModel((0, data["days"]), everybody, [*latent[2:], *active])
    model.set_initial_population({"S": sum(data["susceptible"])})
    levels = Function(lambda steps: jnp.exp(jnp.cumsum(jnp.append(0.0, steps))), [Parameter("walk_steps")])
    walk = get_sigmoidal_interpolation_function(np.array(data["walk_knots"]), levels)
    model.add_infection_frequency_flow("infection", Parameter("contact_rate") * walk * walk, "S", "E1")
    for source, destination in itertools.pairwise(chain):
        model.add_transition_flow(f"from_{source}", 4.0 if source in latent else 4 / 4.5, source, destination)

    age = Stratification("age", ages, everybody)
    age.set_population_split({a: n / sum(data["susceptible"]) for a, n in zip(ages, data["susceptible"], strict=True)})
    age.set_mixing_matrix(_mixing(data))
    age.set_flow_adjustments("infection", dict(zip(ages, data["susceptibility"], strict=True)))
    for name in latent[2:]:
        age.add_infectiousness_adjustments(name, dict.fromkeys(ages, 0.5))
    model.stratify_with(age)
    vaccination = Stratification("vaccination", ["no", "yes"], everybody)
    vaccination.set_population_split({"no": 1.0, "yes": 0.0})
    model.stratify_with(vaccination)
    strain = StrainStratification("strain", list(strains), chain)
    for status, effect in (("no", 0.0), ("yes", 0.7)):
        risks = {name: s["transmissibility"] * (1 - effect * (1 - s["vaccine_escape"])) for name, s in strains.items()}
        strain.set_flow_adjustments("infection", risks, source_strata={"vaccination": status})
    for name in latent:
        strain.set_flow_adjustments(f"from_{name}", {name: 1 / s["incubation_days"] for name, s in strains.items()})
    model.stratify_with(strain)
    _add_reinfection(model, data, Parameter("contact_rate") * walk * walk)
    for band in ages:
        rate = get_piecewise_function(np.array(data["vaccination_days"]), np.array(data["vaccination_rates"][band]))
        for name in everybody:
            ends = ({"age": band, "vaccination": status} for status in ("no", "yes"))
            model.add_transition_flow("vaccination", rate, name, name, *ends)
    for name, s in strains.items():
        window = np.array([data["emergence"][name], data["emergence"][name] + s["seeding_days"]])
        rate = get_piecewise_function(window, np.array([0.0, data["seeds"] / s["seeding_days"], 0.0]))
        model.add_importation_flow("seeding", rate, "E3", split_imports=True, dest_strata={"strain": name})
    _request_deaths(model, data)
    return model


def _mixing(data: Data) -> Function:
    is_open, is_partial = np.array(data["school_open"]), np.array(data["school_partial"])
    attendance = Function(lambda partial: (is_open + is_partial * partial) ** 2, [Parameter("partial_opening")])
    school = get_sigmoidal_interpolation_function(np.array(data["school_days"]), attendance)
    work, other = (
        get_sigmoidal_interpolation_function(np.array(data["mobility_days"]), np.array(data[place]) ** 2)
        for place in ("work", "other")
    )
    c = {place: np.array(matrix) for place, matrix in data["contacts"].items()}
    return Function(
        lambda s, w, o: c["home"] + s * c["school"] + w * c["work"] + o * c["other"],
        [Parameter("school_multiplier") * school, work, other],
    )


def _add_reinfection(model: CompartmentalModel, data: Data, contact_rate: Any) -> None:
    for band, susceptibility in zip(data["ages"], data["susceptibility"], strict=True):
        for status, effect in (("no", 0.0), ("yes", 0.7)):
            for earlier, had in data["strains"].items():
                for (new, s), protection in zip(data["strains"].items(), had["protection"], strict=True):
                    risk = susceptibility * s["transmissibility"] * (1 - effect * (1 - s["vaccine_escape"]))
                    ends = ({"age": band, "vaccination": status, "strain": name} for name in (earlier, new))
                    if protection < 1:
                        rate = contact_rate * (risk * (1 - protection))
                        model.add_infection_frequency_flow("reinfection", rate, "R", "E1", *ends)


def _request_deaths(model: CompartmentalModel, data: Data) -> None:
    cases, risks = [], []
    for band, fatality in zip(data["ages"], data["fatality"], strict=True):
        for status, left in (("no", 1.0), ("yes", 0.1)):
            for name, s in data["strains"].items():
                strata = {"age": band, "vaccination": status, "strain": name}
                model.request_output_for_flow(f"{band}{status}{name}", "from_E4", strata, save_results=False)
                cases.append(DerivedOutput(f"{band}{status}{name}"))
                risks.append(fatality * left * s["relative_death"])
    weights = np.trim_zeros(np.array(data["death_delay"]), "b")

    def deaths(multiplier: Any, *series: Any) -> Any:
        return multiplier * jnp.convolve(np.array(risks) @ jnp.stack(series), weights)[: data["days"] + 1]

    model.request_function_output("answer", Function(deaths, [Parameter("ifr_multiplier"), *cases]))


class Side:
    def build(self, model: str, data: Data, parameters: Data, solver: str, full: bool = False) -> Data:
        """The first result, and the seconds that it took."""
        started = time.perf_counter()
        values = {name: jnp.asarray(value, dtype=float) for name, value in parameters.items()}
        built = {"sir": sir, "script": script, "france": france}[model](data)
        function = built.get_runner(values, include_full_outputs=full, solver=solver).function
        function = jax.jit(function) if IS_OURS else function  # summer2's is compiled already
        self._run = lambda: jax.block_until_ready(function(parameters=values))
        answer = self._run()["derived_outputs"]["answer"]
        return {"answer": np.asarray(answer).tolist(), "seconds": time.perf_counter() - started}

    def time(self, repeats: int) -> float:
        started = time.perf_counter()
        for _ in range(repeats):
            self._run()
        return (time.perf_counter() - started) / repeats


if __name__ == "__main__":
    side = Side()
    for line in sys.stdin:
        request, arguments = json.loads(line)
        print(json.dumps(getattr(side, request)(**arguments)), flush=True)
