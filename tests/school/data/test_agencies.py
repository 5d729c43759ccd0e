"""Made-up files in the layouts that agencies publish. Each total is worked out by hand, or by plain pandas."""

import itertools

import pandas as pd
import pytest

from compartmental import InputError
from covid_school._data import OwnFiles
from covid_school._data.deaths import read_deaths
from covid_school._data.mobility import read_mobility
from covid_school._data.places import find_place
from covid_school._data.population import read_population
from covid_school._data.reader import Reader
from covid_school._data.schools import read_schools
from covid_school._data.vaccination import read_vaccination

WAVE = [2, 7, 3, 9, 4, 5]  # 30 in all, from 2020-04-13
TOTALS = list(itertools.accumulate(WAVE))


def table(header, groups, values=WAVE):
    """A row for each day and group. `groups` has each one's cells, and what its values are multiplied by."""
    rows = (f"2020-04-{day},{cells},{n * k}\n" for day, n in enumerate(values, 13) for cells, k in groups.items())
    return f"{header}\n{''.join(rows)}"


def daily(header, values, step=1):
    dates = pd.date_range("2020-04-04", periods=len(values), freq=f"{step}D")
    return f"{header}\n" + "".join(f"{date:%Y-%m-%d},{value}\n" for date, value in zip(dates, values, strict=True))


@pytest.fixture
def read(tmp_path):
    """What a reader makes of a text, and its warnings."""

    def read(text, place="FRA", using=read_deaths, **options):
        path = tmp_path / "given.csv"
        path.write_text(text, encoding="utf-8")
        reader = Reader(find_place(place), OwnFiles(deaths=path, **options))
        result = using(reader, path)
        return result, "\n".join(note.text for note in reader.notes if note.urgent)

    return read


@pytest.mark.parametrize(
    ("header", "groups", "options", "times"),
    [
        ("date,age_group,deaths", {"0-39": 1, "40-69": 2, "70+": 3}, {}, 6),
        ("date,sex,deaths", {"M": 1, "F": 1}, {}, 2),
        ("date,sex,deaths", {"M": 2, "F": 1, "T": 3}, {}, 3),
        ("date,age,deaths", {"0-64": 1, "65+": 4, "85+": 2, "All Ages": 5}, {}, 5),
        ("date,age,deaths", {"0-64": 1, "65+": 4, "85+": 2}, {"where": ["age=0-64", "age=65+"]}, 5),
        ("date,age,deaths", {"0-64": 3, "65+": 4, "NA": 1}, {}, 8),
        ("date,age,sex,deaths", {"0-64,": 1, "65+,": 4, ",M": 3, ",F": 2}, {}, 5),
        ("date,age,sex,deaths", {"0-64,all": 1, "65+,all": 4, "all,M": 3, "all,F": 2}, {}, 5),
        ("date,region,deaths", {"North": 1, "South": 3}, {}, 4),
        ("date,region,deaths", {"North": 1, "South": 3, "TOTAL": 5}, {}, 5),
        ("date,region,deaths", {"North": 1, "South": 3, "France": 4}, {}, 4),
        ("date,region,deaths", {"North": 1, "South": 3, "": 4}, {}, 4),
        ("date,region,deaths", {"Spain": 1, "Italy": 3, "France": 2}, {}, 2),
        ("date,country,region,deaths", {"France,North": 2, "France,South": 4, "France,": 1, "Spain,": 9}, {}, 7),
        ("date,country,region,deaths", {"France,North": 2, "France,": 7}, {}, 7),
        ("date,county,state,deaths", {"A,Texas": 1, "B,Texas": 3, "A,Ohio": 9}, {"place": "Texas"}, 4),
        ("date,areaName,deaths", {"London": 1, "Wales": 3}, {"place": "London"}, 1),
        ("date,state,deaths", {"Georgia": 2, "Texas": 3}, {"place": "Georgia, USA", "listed_as": "Georgia"}, 2),
        ("date,state,deaths", {"Georgia": 2, "Texas": 3, "United States": 9}, {"place": "USA"}, 9),
        ("date,state,deaths", {"México": 2, "Jalisco": 5}, {"place": "MEX"}, 7),
        ("date,state,deaths", {"Georgia": 2}, {"place": "GEO", "column": "country=state"}, 2),
        ("date,province,country,deaths", {"Reunion,France": 2, ",France": 5}, {"place": "REU"}, 2),
        ("date,region,deaths", {"A": 1, "B": 3}, {"place": "Utopia", "add_up": "region"}, 4),
        ("date,dep,deaths", {"A": 1, "B": 3}, {"add_up": "dep"}, 4),
        ("date,sexe,deaths", {"0": 3, "1": 2, "2": 1}, {"where": "sexe=0"}, 3),
        ("date,indicator,value", {"cases": 90, "deaths": 2}, {}, 2),
        ("jour,new_deaths,dc", {"99": 2}, {"column": ["deaths:date=jour", "deaths=dc"]}, 2),
    ],
)
def test_rows_count_everyone_once(read, header, groups, options, times):
    deaths, _ = read(table(header, groups), **options)
    assert deaths.to_dict() == {pd.Timestamp(2020, 4, day): n * times for day, n in enumerate(WAVE, 13)}


@pytest.mark.parametrize(
    ("header", "groups", "place", "message"),
    [
        ("date,age,deaths", {"0-64": 1, "65+": 4, "85+": 2}, "FRA", r"'65\+' and '85\+', which overlap"),
        ("date,sexe,deaths", {"0": 3, "1": 2, "2": 1}, "FRA", "rows '0' that equal the sum"),
        ("date,canton,deaths", {"ZH": 20, "BE": 10, "X": 30, "XL": 31}, "CHE", "equal the sum"),
        ("date,region,deaths", {"A": 1, "B": 3, "Total": 2}, "FRA", "smaller than those of 'B'"),
        ("date,region,deaths", {"A": 1, "B": 3, "East total": 3}, "FRA", "subtotals"),
        ("date,areaType,areaName,deaths", {"nation,Wales": 9, "region,London": 3}, "GBR", "second kind of area"),
        ("date,cause,deaths", {"flu": 1, "covid": 1}, "FRA", "another 'cause'.*--where cause=.*--add-up cause"),
        ("date,indicator,weekly_count", {"cases": 1}, "FRA", "no rows whose 'indicator' is deaths"),
        ("date,state,deaths", {"Georgia": 2, "Alabama": 1, "Texas": 1}, "GEO", "'state' seems to list regions"),
        ("date,state,deaths", {"Georgia": 1}, "GEO", "'state' seems to list regions"),
        ("date,state,deaths", {"AL": 1, "GA": 2, "CA": 1}, "CAN", "'state' seems to list regions"),
        ("date,location,deaths", {"Georgia": 1, "Texas": 1}, "GEO", "'location' seems to list regions"),
        ("date,state,code,deaths", {"Georgia,GA": 1, "Texas,TX": 1}, "GAB", "'state' seems to list regions"),
        ("date,state,deaths", {"Ohio": 1, "Texas": 1}, "FRA", "as of United States"),
        ("date,county,deaths", {"Lebanon": 1, "Erie": 5, "York": 3}, "LBN", "not the country Lebanon"),
        ("date,province,country,deaths", {"Georgia,US": 1}, "GEO", "no rows for Georgia"),
        ("date,province,country,deaths", {"Luxembourg,Belgium": 1}, "LUX", "no rows for Luxembourg"),
        ("date,province,country,deaths", {"Punjab,India": 1, "Punjab,Pakistan": 1}, "Punjab", "second country"),
        ("date,province,deaths", {"Ontario": 1, "Quebec": 1}, "Ontaro", "Did you mean 'Ontario'"),
        ("date,region,deaths", {"Spain": 1, "Italy": 3}, "FRA", "no rows for France"),
        ("date,province,country,n", {"Ontario,Canada": 1}, "CAN", "no column 'deaths'"),
    ],
)
def test_rows_that_may_not_add_up_are_refused_for_the_real_cause(read, header, groups, place, message):
    with pytest.raises(InputError, match=message):
        read(table(header, groups), place)


def test_running_totals_by_region_are_held_over_a_missing_row(read):
    rows = table("date,region,total_deaths", {"A": 1, "B": 3}, TOTALS).replace("2020-04-15,B,36\n", "")
    deaths, warned = read(rows)
    assert deaths.tolist() == [8, 28, 3, 9 + 36, 16, 20]
    assert "2 regions (A, B) are added up" in warned


def test_a_file_without_zeros_has_no_deaths_on_its_absent_days(read):
    deaths, _ = read("date,sex,deaths\n2020-04-01,M,2\n2020-04-01,F,1\n2020-04-04,M,5\n")
    assert deaths.tolist() == [3, 0, 0, 5]


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("id,date,deaths", "{id},{date},1", {}),
        ("date,deaths", "{date},1", {}),
        ("date_of_death,sex,age", "{date},F,8{id}", {}),
        ("death_id,province,country,date_death_report,source", "{id},{province},Canada,{date},x", {}),
        ("when,outcome", "{date},fatal\n{date},well", {"column": "date=when", "where": "outcome=Fatal"}),
    ],
)
def test_a_line_list_is_counted_by_day(read, header, row, options):
    people = zip([1, 1, 1, 4, 4, 5], ["Ontario", "Quebec", "", "Quebec", "Quebec", "Ontario"], strict=True)
    rows = [row.format(id=id, date=f"2020-04-0{day}", province=at) for id, (day, at) in enumerate(people)]
    options = options | {"deaths_are": "individual"} if options else {}
    assert read("\n".join([header, *rows]), "CAN", **options)[0].tolist() == [3, 0, 0, 2, 1]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("week,new_deaths\n2020-W53,70\n2021-W01,140\n", "2020-12-28"),
        ("MMWR Year,MMWR Week,deaths\n2020,53,70\n2021,1,140\n", "2020-12-27"),
        ("epiweek,deaths\n202053,70\n202101,140\n", "2020-12-27"),
        ("week_starting,deaths\n2020-12-28,70\n2021-01-04,140\n", "2020-12-28"),
        ("week,End Week,deaths\n53,2021-01-02,70\n54,2021-01-09,140\n", "2020-12-27"),
        ("dateRep,year_week,deaths_weekly\n04/01/2021,2020-53,70\n11/01/2021,2021-01,140\n", "2020-12-28"),
        (
            "country,indicator,weekly_count,year_week,cumulative_count\nFrance,cases,9,2020-53,9\n"
            "France,deaths,70,2020-53,70\nFrance,deaths,140,2021-01,210\nItaly,deaths,1,2021-01,1\n",
            "2020-12-28",
        ),
    ],
)
def test_weeks_are_spread_over_their_own_days(read, text, first):
    deaths, warned = read(text)
    assert deaths.to_dict() == dict(zip(pd.date_range(first, periods=14), [10] * 7 + [20] * 7, strict=True))
    assert not warned


def test_ecdcs_daily_file_is_dated_by_day_month_and_year(read):
    header = "dateRep,day,month,year,cases,deaths,countriesAndTerritories,geoId\n"
    rows = "02/04/2020,2,4,2020,50,7,United_Kingdom,UK\n01/04/2020,1,4,2020,50,9,United_Kingdom,UK\n"
    deaths, _ = read(header + rows + "01/04/2020,1,4,2020,50,1,Greece,EL\n", "GBR")
    assert deaths.to_dict() == {pd.Timestamp("2020-04-01"): 9, pd.Timestamp("2020-04-02"): 7}


def test_deaths_of_all_causes_are_not_differenced(read):
    weeks = [f"{1000 + week},{60_000 + 500 * (week % 2)}" for week in range(20)]
    both = daily("date,COVID-19 Deaths,Total Deaths", weeks, step=7)
    assert read(both, deaths_are="new")[0].sum() == pytest.approx(20_190)
    with pytest.raises(InputError, match="may be running totals"):
        read(both)
    with pytest.raises(InputError, match="'Total Deaths' falls 9 times in 20 dates"):
        read(both.replace("COVID-19", "Flu"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (daily("date,weekly_deaths", WAVE), "less than a week apart"),
        ("Province/State,Country/Region,4/13/20,4/14/20,4/15/20\n,France,9,1,3\n", "keep falling"),
        ("year,week,deaths\n2020,14,7\n", r"Monday \(ISO\) or on Sunday"),
    ],
)
def test_a_heading_that_the_values_belie_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "total", "warning"),
    [
        (daily("date,total_deaths", [900, 905, 907]), 7, "first total, 900"),
        (daily("date,deaths", WAVE) + "2020-04-05,1\n", 24, "left out hold 7 of 31"),
        (daily("date,deaths", WAVE) + daily("date,deaths", WAVE), 30, "left out hold 30 of 60"),
        (daily("date,deaths", [50, -3, 50]), 100, "3 more deaths"),
        (daily("date,new_deaths", range(12)), 66, "seldom falls"),
        (daily("date,deaths", [1] * 9 + [2] * 9), 27, "hardly ever fall"),
        (daily("date,daily_deaths", [7, 21, 14], step=7), 42, "a week apart"),
        (daily("date,new_deaths,total_deaths", ["5,5", "1,50", "3,90"]), 9, "ends at 90"),
        (table("date,sex,deaths", {"male": 1}), 30, "has only male"),
        (table("date,country,province,deaths", {"France,Corse": 1}), 30, "has only Corse"),
        (table("date,sex,deaths", {"m": 1, "f": 1}).replace("f,9", "f,"), 51, "lacks 1 of 12 counts"),
        (table("date,sex,deaths", {"m": 1, "all": 2}).replace("2020-04-16,all,18\n", ""), 42, "have no total"),
        ("death_id,date\n1,2020-04-01\n2,\n", 1, "1 of 2 deaths have no date"),
    ],
)
def test_a_total_that_may_be_far_off_is_warned_of(read, text, total, warning):
    deaths, warned = read(text)
    assert deaths.sum() == pytest.approx(total)
    assert warning in warned


def test_a_total_at_the_foot_is_left_out(read):
    assert read(daily("date,deaths", WAVE) + "Total,30\n")[0].tolist() == WAVE


def test_oxcgrt_gives_the_national_status_in_force(read):
    header = "CountryName,CountryCode,RegionName,RegionCode,Jurisdiction,Date,C1M_School closing,C1M_Flag\n"
    rows = [
        f"United States,USA,{where},2020021{day},{policy}\n"
        for day, national in enumerate(["0,", "1.00,1", "2,1", "3,0", "3,1"])
        for where, policy in ((",,NAT_TOTAL", national), (",,NAT_GOV", "0,"), ("Georgia,US_GA,STATE_TOTAL", "3,1"))
    ]
    text = header + "".join(rows)
    (statuses, _), warned = read(text, "USA", read_schools)
    assert statuses.tolist() == ["open", "open", "partial", "partial", "closed"]
    assert "does not mark holidays" in warned
    assert set(read(text, "Georgia, USA", read_schools, listed_as="US_GA")[0][0]) == {"closed"}
    with pytest.raises(InputError, match="no rows for Georgia"):
        read(text, "GEO", read_schools)


def test_a_weeks_status_starts_with_it_and_its_mobility_lies_in_its_middle(read):
    (statuses, _), _ = read("week,status\n2020-W06,open\n2020-W12,closed\n", using=read_schools)
    assert statuses.eq("closed").idxmax() == pd.Timestamp("2020-03-16")
    mobility, _ = read("week,work,other\n2020-W12,0.5,1\n", using=lambda reader, path: read_mobility(reader, [path]))
    assert list(mobility.index) == [pd.Timestamp("2020-03-19")]


def test_people_add_up_by_sex_and_region(read):
    cells = itertools.product(["A", "B"], {"m": 1, "f": 2, "total": 3}.items(), {"0-69": 1400, "70+": 100}.items())
    rows = "".join(f"{region},{sex},{age},{share * people}\n" for region, (sex, share), (age, people) in cells)
    people, _ = read("region,sex,age,population\n" + rows, using=read_population)
    assert (people[0], people[70], people.sum()) == (600, 600, 9000)


def test_people_vaccinated_add_up_and_must_be_running_totals(read):
    def coverage(values):
        rows = table("date,age,people_fully_vaccinated", {"0-59": 100, "60+": 300}, values)
        return read(rows, using=lambda reader, path: read_vaccination(reader, path, 40_000))[0]

    assert coverage(TOTALS).tolist() == [total / 100 for total in TOTALS]
    with pytest.raises(InputError, match="keeps falling"):
        coverage(WAVE * 2)


def test_every_input_can_have_its_own_headings(load):
    inputs = load(
        deaths="Tag,Tote\n2020-03-01,4\n2020-03-02,9\n",
        schools="Beginn,Lage\n2020-02-01,closed\n",
        population="Alter,Anzahl\n0-69,14000\n70+,100\n",
        vaccination="Tag,percent,Quote\n2021-03-01,90,0.25\n",
        surveys="von,bis,n,Anteil\n2020-05-01,2020-05-09,90,4\n",
        home="von,mit,Zahl\n0-69,0-69,14\n0-69,70+,1\n70+,0-69,14\n70+,70+,2\n",
        column=[
            *("date=Tag", "cumulative_deaths=Tote", "schools:date=Beginn", "status=Lage", "age=Alter", "people=Anzahl"),
            *("coverage=Quote", "start=von", "end=bis", "prevalence_percent=Anteil"),
            *("age_group_from=von", "age_group_to=mit", "contacts=Zahl"),
        ],
    )
    assert (inputs.deaths.tolist(), inputs.schools.item(), inputs.population.sum()) == ([4, 5], "closed", 14_100)
    assert (inputs.vaccination.item(), inputs.survey.prevalence, inputs.contacts["home"][4, 4]) == (0.25, 0.04, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "deaths=Toet"}, "--column deaths=Toet applies to none of your files"),
        ({"column": "dtae=Tag"}, "Did you mean 'date'"),
        ({"where": "sex"}, "HEADING=VALUE"),
        ({"where": "status=clsoed"}, "Did you mean 'closed'"),
        ({"deaths": "Tag,deaths\n2020-03-01,1\n"}, "no column 'date'.*--column date=HEADING"),
        ({"deaths": "province,country,Tag\nA,Utopia,2020-03-01\n"}, "neither a column 'date'.*--column date="),
    ],
)
def test_a_slip_in_naming_columns_is_refused(load, options, message):
    with pytest.raises(InputError, match=message):
        load(**options)


def test_italys_real_file_by_region_needs_no_editing(shared):
    path = shared / "published" / "italy" / "dpc-covid19-ita-regioni.csv"
    rows = pd.read_csv(path)
    names = ["cumulative_deaths=deceduti", "region=denominazione_regione"]
    for place, own in (("ITA", rows), ("Veneto", rows.query("denominazione_regione == 'Veneto'"))):
        deaths = read_deaths(Reader(find_place(place), OwnFiles(column=names)), path)
        assert deaths.cumsum().tolist() == own.groupby("data")["deceduti"].sum().tolist()


def test_a_column_of_deaths_that_is_blank_is_not_a_list_of_nobody(read):
    with pytest.raises(InputError, match="no numbers of deaths"):
        read("date,age_group,deaths\n2020-04-13,0-64,\n2020-04-13,65+,\n")
