"""Places outside the study, their names, and what is assumed for them."""

import csv
import re
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from compartmental import InputError
from covid_school._data import OwnFiles, load_inputs
from covid_school._data.places import find_place

REGIONS = """country_region,sub_region_1,iso_3166_2_code,date,work,other
United States,,,2020-03-01,0.1,1
United States,Georgia,US-GA,2020-03-01,0.2,1
Namibia,,,2020-03-01,0.3,1
"""


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("kor", "KOR"),
        ("Korea, South", "KOR"),
        ("TURKEY", "TUR"),
        ("cote d\u2019ivoire", "CIV"),
        ("NA", "NAM"),
        ("Niger", "NER"),
    ],
)
def test_a_country_is_found_by_any_of_its_names(name, code):
    assert find_place(name).code == code


@given(
    st.text(max_size=100) | st.sampled_from(["../../etc/passwd", "C:\\x", "nul", "/tmp/x", "a\x00b", "東京", "x" * 100])
)
def test_a_name_cannot_steer_a_path(name):
    assume(any(each.isascii() and each.isalnum() for each in name) or name == "東京")
    code = find_place(name).code
    assert re.fullmatch("[A-Za-z0-9][a-zA-Z0-9-]{0,69}", code)
    assert code != "nul"


def test_a_code_that_is_a_small_word_names_its_country_and_no_blank_cell():
    andorra = find_place("AND")
    assert (andorra.name, andorra.is_called("")) == ("Andorra", False)


def test_names_in_other_scripts_keep_their_own_codes():
    assert find_place("東京").code != find_place("大阪").code


def test_missing_optional_inputs_are_assumed_aloud(load, notes):
    inputs = load()
    assert (inputs.vaccination.max(), inputs.survey, inputs.enrolment) == (0, None, None)
    assert inputs.mobility.eq(1).all(axis=None)
    assert {note.topic for note in inputs.notes if note.urgent} == {"vaccination", "mobility", "emergence"}
    assert set(inputs.checksums) == {"deaths.csv", "schools.csv", "population.csv", "matrix.csv"}


def test_given_facts_replace_the_assumed_ones(load, notes):
    inputs = load(options={"emergence": {"delta": None, "omicron": "2022-01-05"}, "enrolment": 5000})
    assert (inputs.emergence, inputs.enrolment) == ({"omicron": pd.Timestamp("2022-01-05")}, 5000)
    assert "median of the study" not in notes(inputs)


def test_an_urgent_note_is_also_a_warning(load, written):
    files = replace(written(load()), vaccination=None)
    with pytest.warns(UserWarning, match="nobody is vaccinated"):
        load_inputs("Utopia", files=files)


def test_a_region_borrows_rows_only_when_told_to(load, notes):
    with pytest.raises(InputError, match=r"no rows for Utopia.*--listed-as"):
        load(mobility=[REGIONS])
    for names, work in ((["US-GA", "USA"], 0.2), (["Erewhon", "USA"], 0.1)):
        inputs = load(mobility=[REGIONS], listed_as=names)
        assert inputs.mobility["work"].item() == work
        assert "has no rows for Utopia, so its rows for" in notes(inputs)


def test_borrowing_a_larger_places_deaths_is_warned_of(load, notes):
    inputs = load(deaths="country,date,deaths\nFrance,2020-03-01,1\n", listed_as="FRA")
    assert "URGENT deaths.csv has no rows for Utopia, so its rows for France" in notes(inputs)


def test_a_state_is_not_taken_for_the_country_of_its_name(load):
    with pytest.raises(InputError, match="no rows for Jersey"):
        load("Jersey", mobility=[REGIONS.replace("Georgia", "Jersey")])


def test_users_text_stays_text_in_written_files(load, written, tmp_path):
    surveys = "start,end,n,prevalence,scope\n2020-05-01,2020-05-02,9,0.1,=cmd|x\n"
    files = written(replace(load(surveys=surveys), synthetic=True))
    cells = [
        cell
        for path in (tmp_path / "out").iterdir()
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    ]
    assert "'=cmd|x" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    again = load_inputs("Utopia", files=files)
    assert (again.survey.scope, again.synthetic) == ("=cmd|x", True)


def test_a_misspelt_place_of_contact_is_refused():
    with pytest.raises(InputError, match="Did you mean 'school'"):
        OwnFiles(contacts={"schol": "x.csv"})
