"""The study's own files."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

from compartmental import InputError
from covid_school._data import OwnFiles, load_inputs, study_countries
from covid_school._data.facts import MEDIAN_EMERGENCE
from covid_school._data.places import find_place
from covid_school._drivers import random_walk
from covid_school._scenarios import compile_scenario
from covid_school._settings import ANALYSES, METHODS, settings_for


@pytest.fixture(scope="module")
def data(shared):
    return shared / "study/inputs"


@pytest.fixture(scope="module")
def study(data):
    return {code: load_inputs(code, data=data) for code in study_countries()}


def test_the_countries_are_those_with_matrices(data):
    assert set(study_countries()) == {folder.name for folder in (data / "social-mixing/conmat_outputs").iterdir()}


def test_countries_simulate(study, one_in=13):
    for at, (country, inputs) in enumerate(list(study.items())[::one_in]):
        settings = settings_for(list(METHODS)[at % 2], ANALYSES[at % 3])
        parameters = {"contact_rate": 0.04, "ifr_multiplier": 1, "school_multiplier": 1, "partial_opening": 0.2}
        parameters |= {"active_period": 5, "seed_shift": [0, 0, 0]}
        parameters["walk_steps"] = np.zeros(len(random_walk(inputs, settings).knots) - 1)
        run = compile_scenario(inputs, settings, "historical", ["deaths", "ever_infected"]).run(parameters)
        assert (run["deaths"] >= -1e-9).all(), country
        assert 0 < run["ever_infected"].max() <= 1, country


def test_no_cleaning_rule_changes_the_studys_data(study, data):
    owid = (
        pd.read_parquet(data / "owid.parquet").astype({"date": "datetime64[us]"}).set_index("date").groupby("iso_code")
    )
    google = pd.read_parquet(data / "mobility/mobility.parquet").groupby("iso3")
    unesco = pd.read_parquet(data / "school-closure/school_closure.parquet").groupby("country_id")
    people = pd.read_parquet(data / "population.parquet").query("year == 2020").groupby("iso3")
    backlogs = {"CHL": ["2022-03-22"], "ECU": ["2020-09-07", "2021-07-21"]}
    words = {
        "open": "Fully open",
        "partial": "Partially open",
        "closed": "Closed due to COVID-19",
        "break": "Academic break",
    }
    for code, inputs in study.items():
        deaths = owid.get_group(code)["new_deaths"].drop(pd.to_datetime(backlogs.get(code, [])))
        deaths = deaths["2021-05-15" if code == "VNM" else "2020-01-03" : "2022-12-31"]
        pd.testing.assert_series_equal(inputs.deaths["2020-01-03":], deaths, check_names=False, check_freq=False)
        coverage = owid.get_group(code)["people_fully_vaccinated_per_hundred"].dropna() / 100
        assert inputs.vaccination.to_dict() == pytest.approx(coverage.to_dict())
        rows = google.get_group(code)
        other = (rows["retail_and_recreation"] + rows["grocery_and_pharmacy"] + rows["transit_stations"]) / 3
        np.testing.assert_allclose(inputs.mobility, np.column_stack([rows["workplaces"], other]))
        rows = unesco.get_group(code)
        assert inputs.schools.map(words).tolist() == rows["status"].tolist()
        totals = rows.iloc[0][
            ["enrolment_(pre-primary_to_upper_secondary)", "weeks_fully_closed", "weeks_partially_open"]
        ]
        assert [inputs.enrolment, inputs.weeks_closed, inputs.weeks_partial] == totals.tolist()
        np.testing.assert_allclose(inputs.population, people.get_group(code)["population"])
        assert not [note for note in inputs.notes if note.urgent]


def test_emergence_follows_the_sequencing_rule(study, data):
    weeks = pd.read_csv(data / "gisaid-voc/gisaid_variants_statistics_prepared.csv")
    names = json.loads((data / "gisaid-voc/gisaid_name_map.json").read_text())
    for variant, earliest in (("Delta", "2020-10-01"), ("Omicron", "2021-11-01")):
        count = weeks[f"{variant} Count"]
        found = weeks[(weeks.Date >= earliest) & (weeks.Total > 10) & (count > 1) & (count / weeks.Total >= 0.01)]
        first = pd.to_datetime(found.groupby("Country").Date.min()[[names[code] for code in study]])
        assert [inputs.emergence[variant.lower()] for inputs in study.values()] == first.tolist()
        assert MEDIAN_EMERGENCE[variant.lower()] == first.median()


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("on the same day as Omicron", {"BOL", "MMR", "SAU"}),
        ("gap of 46 days", {"GEO", "SRB"}),
        ("Omicron emerges on 2022-12", {"URY"}),
        ("is 4.0%. That part is never given", {"SAU"}),
        ("backlog of", {"CHL", "ECU"}),
    ],
)
def test_weak_spots_are_found(study, notes, text, codes):
    assert {code for code, inputs in study.items() if text in notes(inputs)} == codes


def test_series_that_end_early_are_noted(study, notes):
    assert all("stay closed until 2022-12-31" in notes(study[code]) for code in ("HND", "PHL"))
    assert all("stay on a break" in notes(study[code]) for code in ("CAN", "JPN", "KEN"))
    assert {code for code, each in study.items() if "Mobility ends on 2022-10-15" not in notes(each)} == {"UKR", "VNM"}


def test_smoothed_deaths_give_the_reference_log_term_across_a_backlog(study, shared):
    case = json.loads((shared / "study/reference/published_CHL_main_a.json").read_text())
    run = pd.read_csv(shared / "study/reference/published_CHL_main_a.csv", parse_dates=["date"], index_col="date")
    seen = study["CHL"].smoothed_deaths()[study["CHL"].first_death_day() :].dropna()[::14]
    mean, size = (
        run.query("scenario == 'historical'")["deaths"].rolling(7).mean()[seen.index],
        case["parameters"]["dispersion"],
    )
    terms = gammaln(seen + size) - gammaln(size) - gammaln(seen + 1)
    terms += size * np.log(size / (size + mean)) + seen * np.log(mean / (size + mean))
    assert terms.mean() == pytest.approx(case["log_terms"]["deaths"], rel=1e-5)


def test_each_method_has_its_own_survey(study, data, monkeypatch):
    monkeypatch.setenv("COVID_SCHOOL_DATA", str(data))
    published = load_inputs("belGIUM", surveys_from="published").survey
    assert (study["BEL"].survey.sample_size, study["BEL"].survey.midpoint) == (3242, pd.Timestamp("2020-05-21"))
    assert (published.sample_size, published.risk_of_bias, published.age_max) == (2966, "low", 101)
    assert study["THA"].survey is None


@pytest.mark.parametrize("code", ["CHL", "VNM", "KAZ"])
def test_written_inputs_read_back_the_same_under_any_name(study, written, tmp_path, code):
    inputs = study[code]
    again = load_inputs("Utopia", data=tmp_path / "absent", files=written(inputs))
    for name in ("deaths", "vaccination", "schools", "mobility", "population"):
        assert getattr(again, name).equals(getattr(inputs, name)), name
    for name in ("survey", "emergence", "enrolment", "weeks_closed", "weeks_partial", "synthetic"):
        assert getattr(again, name) == getattr(inputs, name), name
    np.testing.assert_equal(again.contacts, inputs.contacts)


def test_own_statuses_keep_the_studys_totals_only_while_they_fit(study, data, written):
    files = OwnFiles(schools=written(study["CHL"]).schools)
    same = load_inputs("CHL", data=data, files=files)
    files.schools.write_text(files.schools.read_text().replace("partial", "open"))
    edited = load_inputs("CHL", data=data, files=files)
    assert (same.weeks_partial, edited.weeks_partial, edited.enrolment) == (55, 0, study["CHL"].enrolment)


def test_options_for_own_files_leave_the_studys_alone_and_an_idle_loan_is_warned_of(data):
    with pytest.warns(UserWarning, match="The study's matrices for France are used"):
        inputs = load_inputs("FRA", data=data, files=OwnFiles(contact_country="KEN", encoding="utf-16"))
    home = pd.read_csv(data / "social-mixing/conmat_outputs/FRA/home.csv")
    assert inputs.contacts["home"].sum() == pytest.approx(home["contacts"].sum())


def test_france_from_raw_google_and_un_files_agrees_with_the_study(study, data, shared):
    mobility = [shared / f"formats/google/{year}_FR_Region_Mobility_Report.csv" for year in (2022, 2020, 2021)]
    population = shared / "formats/wpp/WPP2019_POP_F07_1_no-title-rows_FRA_NAM.xlsx"
    raw = load_inputs("FRA", data=data, files=OwnFiles(mobility=mobility, population=population))
    pd.testing.assert_frame_equal(raw.mobility, study["FRA"].mobility, atol=1e-12, rtol=0)
    # The two copies of this revision differ in their last digit, which counts single people.
    pd.testing.assert_series_equal(raw.population, study["FRA"].population, atol=2, rtol=0)


def test_no_name_in_unescos_or_the_uns_files_finds_another_country(data):
    for file, column in (("school-closure/school_closure.parquet", "country_id"), ("population.parquet", "iso3")):
        code_of = pd.read_parquet(data / file).dropna(subset=column).groupby("country")[column].first()
        found = {name: place.code for name in code_of.index if (place := find_place(name)).is_country}
        assert found == code_of[list(found)].to_dict()
        assert set(found.values()) >= set(study_countries())


def test_a_wrong_country_or_folder_gets_a_clear_error(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'France'"):
        load_inputs("Frnace", data=tmp_path)
    with pytest.raises(InputError, match=r"'Namibia' is not one of the study's 74.*--deaths.*--contacts home=FILE"):
        load_inputs("NAM", data=tmp_path)
    with pytest.raises(InputError, match=r"has no population.parquet. --data"):
        load_inputs("FRA", data=tmp_path)
