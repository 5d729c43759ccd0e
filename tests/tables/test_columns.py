"""Dates, numbers and text: what is read, and what is asked."""

import openpyxl
import pandas as pd
import pytest

from compartmental import InputError
from compartmental.tables import AmbiguousFileError, Dialect, read_series, read_table


@pytest.fixture
def column(tmp_path):
    def read(*cells, delimiter=",", encoding="utf-8", dialect=None):
        lines = [f"key{delimiter}x", *(f'k{delimiter}"{cell}"' for cell in cells)]
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding=encoding)
        return read_table(tmp_path / "t.csv", ["x"], dialect=dialect)

    return read


@pytest.mark.parametrize(
    "cell",
    [
        "2020-3-14",
        "14/3/20",
        "3/14/2020",
        "14. 3. 2020",
        "14mar2020",
        "March 14th, 2020",
        "2020-Mar-14",
        "43904",
        "2020年3月14日",
    ],
)
def test_usual_spellings_of_a_date_agree(column, cell):
    assert column(cell).dates("x").tolist() == [pd.Timestamp("2020-03-14")]


def test_one_late_day_settles_the_order_for_the_whole_column(column):
    assert column("01/02/2020", "13/02/2020").dates("x").iloc[0] == pd.Timestamp("2020-02-01")
    assert column("01/02/2020", "01/13/2020").dates("x").iloc[0] == pd.Timestamp("2020-01-02")


def test_an_open_order_is_asked_for(column):
    with pytest.raises(
        AmbiguousFileError, match=r"t.csv, row 3, column 'x'.*01 February 2020 or 02 January.*date_order"
    ):
        column("01/01/2020", "01/02/2020").dates("x")
    assert column("01/02/2020", dialect=Dialect(date_order="mdy")).dates("x").iloc[0] == pd.Timestamp("2020-01-02")


def test_two_digit_years_in_front_are_not_taken_for_days(column):
    with pytest.raises(AmbiguousFileError, match="dmy or ymd"):
        column("20-03-14", "20-03-15", "20-03-16").dates("x")


def test_a_stated_order_holds_though_another_would_put_the_dates_closer(column):
    months = pd.date_range("2020-01-01", "2021-12-01", freq="MS")
    table = column(*months.strftime("%y-%m-%d"), dialect=Dialect(date_order="ymd"))
    assert table.dates("x").tolist() == list(months)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2020", "01/14/2020"], "row 3.*another order"),
        (["2020-02-30"], "row 2.*not a date"),
        (["17"], "not a date"),
        (["2020-11-03", "2020-12-03", "13/03/2020"], "swapped their day and month"),
    ],
)
def test_dates_that_cannot_be_trusted_are_refused(column, cells, message):
    with pytest.raises(InputError, match=message):
        column(*cells).dates("x")


@pytest.mark.parametrize(
    ("cells", "delimiter", "unit", "expected"),
    [
        (["1,234", "5,5"], ",", None, [1.234, 5.5]),
        (["1,234", "1,234,567"], ";", None, [1234, 1234567]),
        (["1.234"], ",", None, [1.234]),
        (["1,234"], ";", None, [1.234]),
        (["1,234"], ",", "count", [1234]),
        (["1.234"], ";", "count", [1234]),
        (["  3 471", "1'000", "12,34,567", "\u22125", "1E3"], ",", None, [3471, 1000, 1234567, -5, 1000]),
        (["45%", "0"], ",", None, [0.45, 0]),
        (["45%", "46"], ",", "percent", [45, 46]),
    ],
)
def test_numbers_follow_one_mark(column, cells, delimiter, unit, expected):
    assert column(*cells, delimiter=delimiter).numbers("x", unit=unit).tolist() == expected


@pytest.mark.parametrize(
    ("cell", "delimiter", "unit"), [("1,234", ",", None), ("1.234", ",", "count"), ("1,234", "\t", "count")]
)
def test_an_open_decimal_mark_is_asked_for(column, cell, delimiter, unit):
    with pytest.raises(AmbiguousFileError, match=r"row 2.*may be.*decimal"):
        column(cell, delimiter=delimiter).numbers("x", unit=unit)


@pytest.mark.parametrize("cell", ["inf", "1e999", "#DIV/0!", "about 5", "<5", "1_000", "2,5", "45%"])
def test_a_cell_that_is_no_such_number_is_named(column, cell):
    with pytest.raises(InputError, match=r"t.csv, row \d, column 'x'"):
        column("1.5", cell).numbers("x")


def test_a_percent_format_in_a_workbook_keeps_its_meaning(tmp_path):
    workbook = openpyxl.Workbook()
    for value in ("x", 0.455):
        workbook.active.append([value])
    workbook.active["A2"].number_format = "0.0%"
    workbook.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", ["x"])
    assert (table.numbers("x").item(), table.numbers("x", unit="percent").item()) == (0.455, 45.5)


def test_namibia_is_not_missing(column):
    assert column("NA").text("x").tolist() == ["NA"]


def test_another_script_in_a_code_page_is_asked_for(column):
    with pytest.raises(AmbiguousFileError, match=r"row 2.*encoding"):
        column("Москва", encoding="cp1251").text("x")
    for saved_as in ("cp1251", "utf-8"):
        assert column("Москва", encoding=saved_as, dialect=Dialect(encoding="cp1251")).text("x").item() == "Москва"


@pytest.mark.parametrize(
    "option", [{"date_order": "dym"}, {"decimal": ";"}, {"encoding": "klingon"}, {"encoding": "zip"}]
)
def test_a_wrong_dialect_is_refused(option):
    with pytest.raises(InputError):
        Dialect(**option)


def test_a_series_is_sorted_and_free_of_blanks(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("Date,Area,Cases\n2020-01-03,North,3\n2020-01-01,north,1\n2020-01-02,North,\n2020-01-01,South,9\n")
    series = read_series(path, "cases", where={"area": "NORTH"})
    assert series.to_dict() == {pd.Timestamp("2020-01-01"): 1, pd.Timestamp("2020-01-03"): 3}
    assert series.index.is_monotonic_increasing
    with pytest.raises(InputError, match=r"row 5.*another value.*where"):
        read_series(path, "cases")
    with pytest.raises(InputError, match="Did you mean 'South'"):
        read_series(path, "cases", where={"area": "Suoth"})
    with pytest.raises(InputError, match="one value for 'area'"):
        read_series(path, "cases", where={"area": ["North", "South"]})


@pytest.mark.parametrize(("age", "cases"), [("<65", 1), ("65 +", 2), ("1-4", 3), (14, 4), ("5_9", 5)])
def test_a_series_tells_apart_groups_with_the_same_digits(tmp_path, age, cases):
    rows = [f"2020-01-0{day},{group},{day}" for day, group in enumerate(["<65", "65+", "1-4", "14", "5-9"], 1)]
    (tmp_path / "t.csv").write_text("\n".join(["date,age,cases", *rows]))
    assert read_series(tmp_path / "t.csv", "cases", where={"age": age}).tolist() == [cases]


def test_a_group_that_only_looks_like_the_one_wanted_is_warned_of(tmp_path):
    (tmp_path / "t.csv").write_text("date,area,age,cases\n2020-01-01,North,<65,7\n2020-01-01,South,65+,2\n")
    with pytest.warns(UserWarning, match="row 2.*'<65' is taken for '65\\+'"):
        read_series(tmp_path / "t.csv", "cases", where={"area": "North", "age": "65+"})


@pytest.mark.parametrize(("when", "period"), [("2020-01-06", "week starting"), ("2020-W02", None), ("2020", "year")])
def test_thousands_in_counts_are_not_taken_for_fractions(tmp_path, when, period):
    def read(delimiter, cell):
        (tmp_path / "t.csv").write_text(f'date{delimiter}cases\n{when}{delimiter}"{cell}"\n')
        return read_series(tmp_path / "t.csv", "cases", period=period).item()

    assert read(",", "1,204") == read(";", "1.204") == 1204
    assert read(",", "1.25") == 1.25
    for delimiter, cell in [("\t", "1.204"), (";", "1,204")]:
        with pytest.raises(AmbiguousFileError, match="decimal"):
            read(delimiter, cell)


def test_dates_under_another_heading_are_met_with_the_keyword(tmp_path):
    (tmp_path / "t.csv").write_text("week_start,cases\n2020-01-06,3\n")
    with pytest.raises(ValueError, match="give it as `date_column`"):
        read_series(tmp_path / "t.csv", "cases")


def test_bare_years_become_intervals_of_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("year,cases\n2012,5\n2010,3\n2011,\n,\n")
    series = read_series(tmp_path / "t.csv", "cases", date_column="year", period="year")
    assert [(each.left, each.right, count) for each, count in series.items()] == [(2010, 2011, 3), (2012, 2013, 5)]


@pytest.mark.parametrize(
    ("last", "period", "message"),
    [("Later", "year", "row 3.*'Later' is not a year"), ("2011", None, 'give period="year"')],
)
def test_a_fault_among_bare_years_is_named(tmp_path, last, period, message):
    (tmp_path / "t.csv").write_text(f"year,cases\n2010,3\n{last},3\n")
    with pytest.raises(InputError, match=message):
        read_series(tmp_path / "t.csv", "cases", date_column="year", period=period)


@pytest.fixture
def weekly(tmp_path):
    def read(*rows, header="No.,Week ending,Age,Cases"):
        (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
        return read_series(tmp_path / "t.csv", "cases", period="week ending")

    return read


WEEKS = ("10,10/03/2024,All,600", "11,17/03/2024,All,604")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("total", [",Total,,1204", 'Grand total:,,All,"1,204"', ",TOTAL,,1.204", ",Total,,n/a"])
def test_a_first_or_last_row_of_totals_is_left_out(weekly, total):
    assert weekly(*WEEKS, total).tolist() == weekly(total, *WEEKS).tolist() == [600, 604]


def test_a_total_that_is_not_the_sum_is_warned_of(weekly):
    with pytest.warns(UserWarning, match="row 4.*total is 1205.*add up to 1204"):
        assert weekly(*WEEKS, ",Total,,1205").tolist() == [600, 604]


@pytest.mark.parametrize("rows", [(WEEKS[0], ",Total,,600", WEEKS[1]), (*WEEKS, "12,,All,1204"), (",Total,,0",)])
def test_a_row_that_is_not_plainly_the_total_is_refused(weekly, rows):
    with pytest.raises(InputError, match="date"):
        weekly(*rows)


def test_a_column_headed_as_the_period_holds_the_dates_unless_one_is_headed_date(weekly):
    assert weekly(*WEEKS).index[0].left == pd.Timestamp("2024-03-04")
    both = weekly("2024-03-10,2024-03-17,5", header="Week ending,Date,Cases")
    assert both.index[0].left == pd.Timestamp("2024-03-11")
    with pytest.raises(InputError, match=r"no column 'date' \(or week ending\).*`date_column`"):
        weekly(*WEEKS, header="No.,Week starting,Age,Cases")
