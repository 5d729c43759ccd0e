"""The two scenarios of a place, and the outcomes and quantiles by which they are compared."""

from collections.abc import Mapping, Sequence
from typing import Any

import compartmental as cm
from covid_school._data import Inputs
from covid_school._model import build_model
from covid_school._settings import SCENARIOS, Settings

HISTORICAL, SCHOOLS_OPEN = SCENARIOS
WHAT_IF = "what_if"
OUTCOMES = {
    "infections": lambda run: run["incidence"].sum("time"),
    "deaths": lambda run: run["deaths"].sum("time"),
    "peak_hospital_occupancy": lambda run: run["hospital_occupancy"].max("time"),
}
QUANTILES = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}


def compile_scenario(inputs: Inputs, settings: Settings, scenario: str, outputs: Sequence[str]) -> cm.Simulator:
    model = build_model(inputs, settings, scenario)
    return model.compile(end=settings.end, outputs=outputs, solver=cm.RK4(1 / settings.steps_per_day))


def run_both(inputs: Inputs, settings: Settings, parameters: Mapping[str, Any], outputs: Sequence[str]) -> cm.Result:
    """Parameters that neither scenario uses, such as the likelihood's, are passed over."""
    scenarios = {name: compile_scenario(inputs, settings, name, outputs) for name in SCENARIOS}
    used = scenarios[HISTORICAL].parameters
    return cm.run_scenarios(scenarios, {name: value for name, value in parameters.items() if name in used})
