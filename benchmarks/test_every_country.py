"""All of the study's countries, of which the tests simulate a few: `pytest benchmarks`."""

from covid_school._data import load_inputs, study_countries
from tests.conftest import SHARED
from tests.school.data import test_study as study


def test_every_country_simulates():
    inputs = {code: load_inputs(code, data=SHARED / "study" / "inputs") for code in study_countries()}
    study.test_countries_simulate(inputs, one_in=1)
