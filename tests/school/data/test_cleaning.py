"""Each cleaning rule, on small made-up files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from compartmental import InputError
from covid_school._data import load_inputs

GOOGLE = ["retail_and_recreation", "grocery_and_pharmacy", "transit_stations", "workplaces"]
SURVEY = "start,end,sample_size,prevalence,scope,risk_of_bias\n"


def dated(step="D", start="2020-03-01", **columns):
    frame = pd.DataFrame(columns)
    return frame.assign(date=pd.date_range(start, periods=len(frame), freq=step))


def google(rows, start="2020-03-01"):
    return dated(start=start, **pd.DataFrame(rows, columns=GOOGLE).add_suffix("_percent_change_from_baseline"))


@pytest.mark.parametrize(
    "deaths",
    [
        dated("7D", "2020-03-07", deaths=[7, 21, 0, 14]),
        dated(new_deaths=np.kron([7, 21, 0, 14], [0, 0, 0, 0, 0, 0, 1])),
        dated("7D", "2020-02-29", cumulative_deaths=[0, 7, 28, 28, 42]),
        dated(total_deaths=np.repeat([1, 3, 0, 2], 7).cumsum()),
    ],
)
def test_weekly_and_cumulative_deaths_give_the_same_days(load, deaths):
    assert load(deaths=deaths).deaths["2020-03-01":].tolist() == np.repeat([1, 3, 0, 2], 7).tolist()


def test_rows_that_turn_weekly_are_spread_from_there(load):
    rows = pd.concat([dated(deaths=[5, 1] * 5), dated("7D", "2020-03-17", deaths=[14, 7])])
    assert load(deaths=rows).deaths.tolist() == [5, 1] * 5 + [2] * 7 + [1] * 7


def test_an_unnamed_running_total_is_recognised_or_asked_about(load, notes):
    long = load(deaths=dated(deaths=np.arange(200) * 3))
    assert long.deaths.iloc[1:].eq(3).all()
    assert "URGENT deaths.csv: the deaths hardly ever fall" in notes(long)
    with pytest.raises(InputError, match="Set --deaths-are to new or cumulative"):
        load(deaths=dated(deaths=range(20)))
    assert load(deaths=dated(deaths=range(20)), deaths_are="new").deaths.tolist() == list(range(20))


def test_a_first_total_from_mid_epidemic_is_not_one_days_deaths(load, notes):
    inputs = load(deaths=dated(total_deaths=[900, 905, 907]))
    assert inputs.deaths.tolist() == [5, 2]
    assert "first total, 900" in notes(inputs)


def test_negative_counts_and_repeated_dates_are_cleaned_and_noted(load, notes):
    inputs = load(deaths="date,deaths\n2020-03-02,-4\n2020-03-01,9\n2020-03-03,1\n2020-03-01,5\n2020-03-03,\n")
    assert inputs.deaths.tolist() == [5, 0, 1]
    assert "corrections on 2020-03-02 are set to 0, which leaves 4 more" in notes(inputs)
    assert "more than one row for 2 days (2020-03-01, 2020-03-03), with different values" in notes(inputs)


def test_a_gap_is_unknown_and_a_single_absent_day_is_stepped_over(load, notes):
    inputs = load(deaths=dated(deaths=[7] * 40).drop([10, 20, 21]))
    unfitted = inputs.smoothed_deaths()["2020-03-07":].isna()
    assert list(unfitted.index[unfitted]) == list(pd.date_range("2020-03-21", "2020-03-28"))
    assert inputs.smoothed_deaths().dropna().eq(7).all()
    assert "no row for 2020-03-11" in notes(inputs)
    assert "no row for 2 days (2020-03-21, 2020-03-22)" in notes(inputs)


def test_absent_sundays_do_not_inflate_the_mean(load):
    rows = dated(deaths=[7] * 70)
    with pytest.raises(InputError, match="no seven days in a row"):
        load(deaths=rows[rows["date"].dt.day_of_week < 6]).first_death_day()


@settings(max_examples=12)
@given(
    counts=st.lists(st.tuples(st.sampled_from([0, 1, 1, 1, 2, 7]), st.integers(-20, 200)), min_size=30, max_size=40),
    heading=st.sampled_from(["new_deaths", "total_deaths"]),
)
def test_any_messy_series_is_cleaned_once_and_for_all(load, written, counts, heading):
    steps, values = np.array(counts).T
    rows = pd.DataFrame({"date": pd.Timestamp("2020-03-01") + pd.to_timedelta(steps.cumsum(), "D"), heading: values})
    vaccination = dated(coverage_percent=np.abs(values) * 0.7)
    inputs = load(deaths=rows.drop_duplicates("date"), deaths_are="cumulative", vaccination=vaccination)
    assert inputs.deaths.min() >= 0
    assert (np.diff(np.log1p(-inputs.vaccination)) <= 0).all()
    again = load_inputs("Utopia", files=written(inputs), end="2025-12-31")
    assert again.deaths.equals(inputs.deaths)
    assert again.vaccination.equals(inputs.vaccination)


@pytest.mark.parametrize(
    "column",
    [
        {"coverage": [0.1, None, 0.5, 0.4, 1.2]},
        {"coverage": [10, None, 50, 40, 120]},
        {"coverage": ["10%", "", "50%", "40%", "120%"]},
        {"Coverage (%)": [10, None, 50, 40, 120]},
        {"people_fully_vaccinated": [170_000, None, 850_000, 680_000, 2_040_000]},
    ],
)
def test_coverage_never_falls_and_stays_below_one(load, notes, column):
    inputs = load(vaccination=dated(**column))
    assert inputs.vaccination.tolist() == [0.1, 0.5, 0.5, 0.99]
    assert "reaches 120.0%" in notes(inputs)
    assert "by up to 10 percentage points" in notes(inputs)


def test_a_blank_in_mobility_is_filled_from_its_own_series(load, notes):
    inputs = load(mobility=[google([[-30, 0, -60, None], [-30, 0, None, -50], [-30, 0, 0, 20]])])
    np.testing.assert_allclose(inputs.mobility, [[0.5, 0.7], [0.5, 0.8], [1.2, 0.9]])
    np.testing.assert_allclose(inputs.smoothed_mobility()["other"], [0.7, 0.75, 0.8])
    assert "blank on 2 days" in notes(inputs)


def test_weekly_mobility_is_smoothed_over_days_not_weeks(load):
    inputs = load(mobility=[dated("7D", work=[1, 0.3, 0.3], other=[1, 1, 1])])
    assert inputs.smoothed_mobility()["work"][["2020-03-08", "2020-03-15"]].tolist() == pytest.approx([0.6, 0.3])


def test_the_later_mobility_file_wins(load, notes):
    inputs = load(mobility=[google([[0] * 4] * 2), google([[-50] * 4] * 2, "2020-03-02")])
    assert inputs.mobility["work"].tolist() == [1, 0.5, 0.5]
    assert "overlap on 2020-03-02" in notes(inputs)


def test_statuses_are_carried_forward_and_start_open(load):
    inputs = load(schools="Date,Status\n16/03/2020,CLOSED\n30/03/2020,Partially open\n06/04/2020,Academic break\n")
    assert inputs.schools[["2020-03-15", "2020-03-29", "2020-04-05"]].tolist() == ["open", "closed", "partial"]
    assert (inputs.weeks_closed, inputs.weeks_partial) == (2, 1)


def test_the_last_status_counts_to_the_end_as_the_model_holds_it(load):
    inputs = load(schools="Date,Status\n2020-03-16,closed\n2025-12-18,Partially open\n")
    assert inputs.weeks_partial == 2


def test_populations_come_to_five_year_groups(load):
    single = load(population=pd.DataFrame({"age": [*range(91), "Total"], "population": [1000] * 91 + [91_000]}))
    assert single.population.tolist() == [5000] * 18 + [1000, 0, 0]
    wide = load(population="age,people\n0-19,40000\n20-69,50000\n70+,700\n")
    assert wide.population[[0, 15, 20, 70, 75]].tolist() == [10_000, 10_000, 5000, 700, 0]


def test_the_best_survey_is_chosen_by_the_stated_order(load, notes):
    rows = [
        "2021-09-01,2021-09-30,9000,0.8,National,Low",
        "2020-05-01,2020-05-30,8000,0.2,Local,Low",
        "2020-05-01,2020-05-30,7000,0.3,National,High",
        "2020-05-01,2020-05-30,500,0.1,National,Moderate",
        "2020-05-01,2020-05-30,600,0.05,National,Moderate",
    ]
    inputs = load(surveys=SURVEY + "\n".join(rows), vaccination=dated(start="2021-06-01", coverage=[0, 0.5]))
    assert inputs.survey.prevalence == 0.05
    assert "has 5 surveys, and that of row 6" in notes(inputs)


def test_subgroups_of_a_survey_are_passed_over(load):
    header = "country,sampling_start_date,sampling_end_date,denominator_value,serum_pos_prevalence,subgroup_var\n"
    rows = "Utopia,1/5/2020,2/5/2020,900,0.3,Age\nUtopia,1/5/2020,2/5/2020,800,0.1,Primary Estimate\n"
    survey = load(surveys=header + rows + "Erewhon,1/5/2020,20/5/2020,999,0.9,Primary Estimate\n").survey
    assert (survey.prevalence, survey.end) == (0.1, pd.Timestamp("2020-05-02"))


def test_a_borrowed_matrix_is_adapted_by_age_shares(load):
    young = "age,people\n0-14,60000\n15-24,20000\n25-49,50000\n50-69,20000\n70+,20000\n"
    inputs = load(contact_country="Erewhon", contact_population=young)
    np.testing.assert_allclose(inputs.contacts["home"][0], [3 * 3 / 6, 2, 5, 4 * 4 / 2, 3 * 3 / 2])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"deaths": "date,deaths\n01/02/2020,1\n02/02/2020,1\n"}, "deaths.csv, row 2.*Set --date-order to dmy or mdy"),
        ({"deaths": "date,deaths\n2020-03-01,1.234\n"}, "Set --decimal"),
        ({"deaths": "date,deaths\n2002-03-01,1\n"}, "row 2.*before 2019"),
        ({"deaths": "date,deaths\n,1\n"}, "row 2.*not a date"),
        ({"deaths": "date,deaths\n"}, "header but no rows"),
        ({"deaths": "date,deaths\n2020-03-01,\n"}, "no numbers of deaths"),
        ({"deaths": pd.concat([dated(deaths=[1] * 9), dated(deaths=[2] * 9)])}, "row 11.*Keep one place"),
        ({"deaths": dated("MS", deaths=[9, 3, 5])}, "daily or weekly"),
        ({"deaths": dated(deaths=[90_000, 5])}, "not cases or running totals"),
        ({"vaccination": dated(coverage=[0.1, 0.2, 30, 0.4])}, "row 4.*not a coverage"),
        ({"vaccination": dated(fully_vaccinated=[0.1, 0.2])}, "too small for people"),
        ({"mobility": [dated(work=[-40], other=[-20])]}, "row 2.*not a multiplier"),
        ({"mobility": [google([[0, 0, 0, None]])]}, "no values for workplaces"),
        ({"schools": dated(status=["open", "shut"])}, "row 3.*'shut' is not a school status"),
        ({"population": "age,people\n0,5000\n5,5000\n"}, "to at least 70"),
        ({"population": "age,people\n0,0.7\n70,0.3\n"}, "not shares or thousands"),
        ({"population": "age,people\n0,5000\n0,5000\n70,9\n"}, "row 3.*both sexes together"),
        ({"population": "year,age,people\n1990,0,5000\n1990,70,900\n"}, "nearest year is 1990"),
        ({"surveys": SURVEY + "2020-05-01,2020-05-30,500,4.9,,\n"}, "row 2.*not a fraction"),
        ({"surveys": SURVEY + "2020-05-30,2020-05-01,500,0.1,,\n"}, "before the survey's start"),
        ({"home": ",0-19,20+\n0-19,1,2\n20+,3,4\n"}, "Set --participant to rows or columns"),
        ({"home": "1,2\n3,4\n", "participant": "rows"}, "Set --contact-ages"),
        ({"participant": "up"}, "--participant is 'up'"),
    ],
)
def test_bad_input_names_the_cause_and_the_remedy(load, files, message):
    with pytest.raises(InputError, match=message):
        load(**files)
