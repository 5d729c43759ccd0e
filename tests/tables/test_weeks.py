"""Numbered weeks, against the standard library and MMWR's own rule; and columns under other headings."""

import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from compartmental import InputError
from compartmental.tables import AmbiguousFileError, Dialect, MissingColumnError, read_series, read_table


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "t.csv"

    return save


def first_days(path, column, **dialect):
    return read_table(path, [column], dialect=Dialect(**dialect)).periods(column)["first"].tolist()


def test_iso_weeks_are_those_of_the_standard_library(saved):
    mondays = pd.date_range("1999-12-27", "2030-01-07", freq="7D")
    labels = ["{}-W{:02}".format(*datetime.date.isocalendar(day)[:2]) for day in mondays]
    assert first_days(saved("when", *labels), "when") == list(mondays)


@pytest.mark.parametrize("kind", ["epi", "mmwr"])
def test_each_kind_of_week_takes_its_own_year(saved, kind):
    path = saved(f"iso_year,iso_week,{kind}_year,{kind}_week", "2020,53,2021,1")  # both hold Sunday 3 January 2021
    assert first_days(path, "iso_week") == [pd.Timestamp("2020-12-28")]
    assert first_days(path, f"{kind}_week") == [pd.Timestamp("2021-01-03")]


def test_an_mmwr_week_belongs_to_the_year_of_its_wednesday(saved):
    wednesdays = pd.date_range("1999-12-29", "2030-01-09", freq="7D")
    rows = [f"{day.year},{(day.day_of_year - 1) // 7 + 1}" for day in wednesdays]
    assert first_days(saved("MMWR year,week", *rows), "week") == list(wednesdays - pd.Timedelta(days=3))


@pytest.mark.parametrize(
    ("heading", "cell", "stated", "day"),
    [
        ("date", "2020W15", None, 6),
        ("Woche", "KW 15/2020", None, 6),
        ("year_week", "2020-15", None, 6),
        ("iso_week", "202015", "mmwr", 6),
        ("episode_week", "2020-15", "mmwr", 5),
        ("isolation_week", "2020-15", "mmwr", 5),
        ("pertussis_onset_week", "2020-15", "mmwr", 5),
        ("advisory week", "2020-15", "mmwr", 5),
        ("date picked", "2020-W15", None, 6),
        ("report_ecdc_week", "2020-15", None, 6),
        ("DateCDCWeek", "2020-15", None, 5),
        ("ecdc_week", "2020-15", None, 6),
        ("cdc_week", "2020-15", None, 5),
        ("epiweek", "202015", None, 5),
        ("epiweek", "202015", "iso", 6),
        ("mmwr_week", "2020-W15", None, 5),
        ("datum", "202015", "iso", 6),
    ],
)
def test_the_heading_then_the_user_then_custom_tell_the_kind_of_week(saved, heading, cell, stated, day):
    assert first_days(saved(heading, cell), heading, weeks=stated) == [pd.Timestamp(2020, 4, day)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["week", "2021-W53"], "row 2.*2021 has no ISO week 53"),
        (["week", "2021-W00"], "no ISO week 0"),
        (["week", "14"], "has no year"),
        (["week", "2020-W14", "2020-04-12"], "row 3.*not a week"),
        (["month", "2020-03", "2020-04"], "not a date"),
    ],
)
def test_a_week_that_cannot_be_placed_is_refused(saved, lines, message):
    with pytest.raises(InputError, match=message):
        first_days(saved(*lines), lines[0])


def test_a_series_of_weeks_has_periods(saved):
    path = saved("year,week,cases", "2020,53,7", "2021,1,9")
    with pytest.raises(AmbiguousFileError, match=r"`dialect=Dialect\(weeks=...\)` with iso or mmwr"):
        read_series(path, "cases", date_column="week")
    cases = read_series(path, "cases", date_column="week", dialect=Dialect(weeks="iso"))
    weeks = pd.interval_range(pd.Timestamp("2020-12-28"), periods=2, freq="7D", closed="left")
    assert cases.to_dict() == dict(zip(weeks, [7, 9], strict=True))
    with pytest.raises(InputError, match="not a month"):
        read_series(path, "cases", date_column="week", period="month", dialect=Dialect(weeks="iso"))


def test_a_stated_heading_wins_and_no_longer_means_itself(saved):
    path = saved("jour,cases,deaths,zone", "2020-04-01,50,2,a", "2020-04-01,70,3,b")
    dialect = Dialect(columns={"date": ["Tag", "jour"], "cases": "deaths", "area": "zone"})
    assert read_series(path, "cases", where={"area": "b"}, dialect=dialect).tolist() == [3]
    assert read_table(path, ["date"], dialect=dialect).find("deaths") is None
    with pytest.raises(InputError, match="cannot stand for"):
        Dialect(columns={"cases": "deaths", "deaths": "cases"})


def test_a_missing_column_is_of_the_layout_that_was_likely_meant(saved):
    layouts = ["date", "deaths"], ["province", "country", "lat", "long"]
    for header, lacking in (("province,country,date", "deaths"), ("province,country,lat", "long")):
        with pytest.raises(MissingColumnError) as caught:
            read_table(saved(header), *layouts)
        assert caught.value.column == lacking


def test_a_line_list_does_not_shrink_in_silence(saved):
    with pytest.warns(UserWarning, match="add up to 1 without them, and to 3 with them"):
        read_series(saved("date,cases", *["2020-04-01,1"] * 3), "cases")


def test_spaces_in_a_date_do_not_count(saved):
    assert first_days(saved("date", f"14{' ' * 20_000}March 2020"), "date") == [pd.Timestamp("2020-03-14")]


@pytest.mark.parametrize("odd", [[["a"], ["b"]], [{"x": 1}, {"x": 2}], pa.array([2**31 - 1] * 2, pa.date32())])
def test_an_odd_parquet_column_matters_only_if_it_is_used(tmp_path, odd):
    pq.write_table(pa.table({"date": ["2020-03-01", "2020-03-02"], "cases": [3, 4], "x": odd}), tmp_path / "t")
    assert read_series(tmp_path / "t", "cases").tolist() == [3, 4]
    with pytest.raises(InputError, match="column 'x'"):
        read_series(tmp_path / "t", "x")
    with pytest.raises(InputError, match="no rows for"):
        read_series(tmp_path / "t", "cases", where={"x": "a"})
