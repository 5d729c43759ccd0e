"""Months and quarters written as labels."""

import pandas as pd
import pytest

from compartmental import InputError
from compartmental.tables import AmbiguousFileError, Dialect, read_series


@pytest.fixture
def read(tmp_path):
    def series(header, *rows, **options):
        """The dates are in the header's last column. The counts are 1,001, 1,002 and so on."""
        lines = [f"{header},cases", *(f'{row},"1,{number:03}"' for number, row in enumerate(rows, 1))]
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_series(tmp_path / "t.csv", "cases", **{"date_column": header.split(",")[-1], **options})

    return series


@pytest.mark.parametrize("period", [None, "quarter"])
@pytest.mark.parametrize(
    "lines",
    [
        ("date", "2022 Q1", "2021 Q4"),
        ("date", "2022-Q1", "2021-q4"),
        ("date", "Q1 2022", "Quarter 4 2021"),
        ("date", "2022Q1", "2021Q4"),
        ("Quarter", "2022-1", "2021-04"),
        ("Year,Period", "2022,Q1", "2021,Q4"),
        ("Year,Quarter", "2022,1", "2021.0,4.0"),
        ("Financial year,Calendar quarter", "2021/22,2022 Q1", "2021/22,2021 Q4"),
    ],
)
def test_quarters_are_periods(read, lines, period):
    assert list(read(*lines, period=period).items()) == [(pd.Period("2021Q4"), 1002), (pd.Period("2022Q1"), 1001)]


@pytest.mark.parametrize(
    ("lines", "period"),
    [
        (("date", "2022-03", "2021-12"), "month"),
        (("Month", "2022-03", "2021-12"), None),
        (("Month", "03/2022", "202112"), None),
        (("date", "Mar 2022", "December 2021"), None),
        (("date", "2022 MAR", "2021M12"), "month"),
        (("Year,Month", "2022,3", "2021,12"), None),
        (("Year,Month", "2022,March", "2021,Dec"), "month"),
        (("Fiscal year,Month", "2022,Mar 2022", "2022,Dec 2021"), None),
        (("Year,Month,Day", "2022,3,1", "2021,12,1"), "month"),
        (("Month", "2022-03-01", "1 Dec 2021"), "month"),
    ],
)
def test_months_are_periods(read, lines, period):
    assert list(read(*lines, period=period).items()) == [(pd.Period("2021-12"), 1002), (pd.Period("2022-03"), 1001)]


@pytest.mark.parametrize(
    "lines",
    [
        ("Quarter", "2021/22 Q1"),
        ("Quarter", "Q1 2021-22"),
        ("Quarter", "2021\u20132022 Q1"),
        ("Quarter", "FY2021 Q1"),
        ("Quarter", "2021 Q1", "2021/22 Q1"),
        ("Year,Quarter", "2021/22,Q1"),
        ("Year,Month", "2011-12,Jan"),
        ("Fiscal quarter", "2021 Q1"),
        ("Financial year,Quarter", "2021,1"),
        ("Cases by financial year\nYear,Quarter", "2021,Q1"),
    ],
)
def test_a_financial_year_is_refused(read, lines):
    with pytest.raises(InputError, match=r"in a financial year.*first and last day"):
        read(*lines, period=None)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (("Quarter", "2021 Q5"), {}, "not a quarter"),
        (("Quarter", "2021 Q1", "Unknown"), {}, "row 3.*not a quarter"),
        (("Quarter", "2021 Q1", ""), {}, "row 3.*empty cell is not a quarter"),
        (("Year,Quarter", "2021,Q1", ",Q2"), {}, "row 3.*has no year"),
        (("Quarter", "1"), {}, "has no year"),
        (("Month", "2021-12", "2021-13"), {}, "row 3.*not a month"),
        (("Month", "Mar-21"), {"period": "month"}, "may be a day"),
        (("Month", "Jan-01", "Jan-02", "Jan-03"), {}, "do not go month by month"),
        (("date", *pd.date_range("2023", "2023-12-31").strftime("%b-%d")), {"period": "month"}, "month by month"),
        (("Month", "Mar-31", "Apr-30", "May-31"), {}, "do not go month by month"),
        (("Month", "Jan-01", "Feb-01", "Mar-01"), {}, "first of its month"),
        (("Year,Month", "2023,Jan-15", "2023,Feb-15"), {}, "years disagrees"),
        (("date", "Jan-23", "Feb-23"), {}, 'give period="month"'),
        (("date", "01/02/2023", "03/04/2023"), {"period": "month"}, "no other date shows which"),
        (("date", "01/02/2023", "01/03/2023"), {"period": "quarter"}, "no other date shows which"),
        (("date", "2021-03"), {}, "may be a month or a week"),
        (("Quarter", "2021 Q1"), {"period": "month"}, "has quarters"),
        (("Year,Month", "2021,1"), {"period": "quarter"}, "has months"),
        (("ISO week", "2021-03"), {"period": "month"}, "has weeks"),
        (("Year,Quarter", "2021,Q1"), {"date_column": ("Year", "Quarter")}, "give only their column"),
    ],
)
def test_a_label_that_cannot_be_placed_is_refused(read, lines, options, message):
    with pytest.raises(InputError, match=message):
        read(*lines, **options)


def test_a_doubtful_number_is_met_with_the_argument_that_settles_it(read):
    with pytest.raises(AmbiguousFileError, match=r"`dialect=Dialect\(decimal=...\)`"):
        read("date", "2021-03-01")
    assert read("date", "2021-03-01", dialect=Dialect(decimal=".")).item() == 1001


@pytest.mark.parametrize(("heading", "period"), [("Month", None), ("date", "month")])
@pytest.mark.parametrize(("first", "form"), [("2022-11", "%b-%y"), ("2022-11", "%b %y"), ("1999-11", "%B-%y")])
def test_months_as_a_spreadsheet_shows_them(read, heading, period, first, form):
    months = pd.period_range(first, periods=16, freq="M").delete(5)
    assert read(heading, *months.strftime(form), period=period).index.equals(months)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("period", ["month", "quarter", "year"])
def test_the_period_settles_the_order_of_day_and_month(read, period, form):
    periods = pd.period_range("2023-02", periods=3, freq=period[0].upper())
    days = periods.start_time + pd.Timedelta(days=1)
    assert read("date", *days.strftime(form), period=period).index.equals(periods)
