"""Reading a seroprevalence survey: SeroTracker, or a plain table."""

from typing import Any

import pandas as pd

from compartmental.tables import Table, name_key, read_table
from covid_school._data.inputs import DAY_ZERO, RISKS_OF_BIAS, Survey
from covid_school._data.own_files import FilePath
from covid_school._data.reader import Reader
from covid_school._data.search import COUNTRY

_START = ("start", "start_date", "sampling_start_date")
_END = ("end", "end_date", "sampling_end_date")
_SIZE = ("sample_size", "denominator_value", "n")
_FRACTION = ("prevalence", "seroprevalence", "serum_pos_prevalence", "Serum positive prevalence")
_PERCENT = ("prevalence_percent", "seroprevalence_percent")
_RISK = ("risk_of_bias", "overall_risk_of_bias", "Overall risk of bias (JBI)")
_SCOPE = ("scope", "estimate_grade", "Grade of estimate scope")
_RECODED_RISKS = {"2": "low", "1": "moderate", "0": "high"}  # in the study's copy of SeroTracker
_SCOPES = ["national", "regional", "local"]
_GENERAL = "household|blood donor|residual sera|general|^$"
MOST_VACCINATED = 0.05  # beyond this, antibodies from vaccination distort a survey


def read_survey(reader: Reader, path: FilePath, vaccination: pd.Series, end: pd.Timestamp) -> Survey | None:
    """The place's best survey within the run, if the file has any."""
    # All rows are read, since one row alone may not show the order of day and month.
    table = read_table(path, (_START, _END, _SIZE, _FRACTION + _PERCENT), dialect=reader.dialect("surveys"))
    reader.record(path)
    table = _primary_estimates(_place_rows(reader, reader.picked("surveys", table)))
    rows = _surveys(table)
    usable = rows.dropna(subset=["start", "end", "sample_size", "prevalence"])
    usable = usable[(usable["start"] + (usable["end"] - usable["start"]) / 2).dt.floor("D").between(DAY_ZERO, end)]
    if len(usable) < len(rows):
        reader.note(
            "survey",
            f"{table.source}: surveys that lie outside the run, or lack a date, a sample size or a prevalence, are "
            f"left out ({len(rows) - len(usable)} of {len(rows)}).",
            urgent=usable.empty,
        )
    if usable.empty:
        return None
    best = min(usable.itertuples(), key=lambda row: _rank(row, vaccination))
    if len(usable) > 1:
        reader.note(
            "survey",
            f"{table.source} has {len(usable)} surveys, and that of row {best.Index} is used. The order of choice is: "
            "the general population, before vaccination, the widest area, the least risk of bias, the largest sample.",
        )
    if not best.is_general:
        reader.note("survey", f"The survey is not of the general population, but of {best.group!r}.", urgent=True)
    if best.risk not in RISKS_OF_BIAS:
        reader.note("survey", "The survey's risk of bias is not given, and is taken to be high.")
    age_min, age_max = (None if pd.isna(age) else float(age) for age in (best.age_min, best.age_max))
    risk = best.risk if best.risk in RISKS_OF_BIAS else "high"
    size, prevalence = round(best.sample_size), round(float(best.prevalence), 12)
    return Survey(best.start, best.end, age_min, age_max, size, prevalence, risk, best.scope or "unknown")


def _place_rows(reader: Reader, table: Table) -> Table:
    """SeroTracker files a regional survey under its country as well as under its state and city."""
    names = pd.DataFrame({column: table.text(column) for column in (*COUNTRY, "state", "city") if table.find(column)})
    if not (names != "").any(axis=None):
        return table
    for place in reader.candidates():
        columns = names.columns.intersection(COUNTRY) if place.is_country else names.columns
        if (found := names[columns].map(place.is_called).any(axis=1)).any():
            if place is not reader.place:
                reader.note("survey", f"{table.source} has no survey for {reader.place.name}; {place.name}'s is used.")
            return table.where(found)
    if reader.files.surveys:
        reader.note("survey", f"{table.source} has no rows for {reader.place.name}. See --listed-as.", urgent=True)
    return table.where([False] * len(table))


def _primary_estimates(table: Table) -> Table:
    """SeroTracker repeats the same people in subgroups and adjusted estimates."""
    if table.find("dashboard_primary_estimate"):
        flags = table.text("dashboard_primary_estimate").map(name_key)
        if (is_primary := flags.isin(["true", "1", "yes", "checked"])).any():
            return table.where(is_primary)
    if table.find("subgroup_var"):
        return table.where(table.text("subgroup_var").map(name_key) == "primaryestimate")
    return table


def _surveys(table: Table) -> pd.DataFrame:
    start, end, size, share = (table.find(*names) or "" for names in (_START, _END, _SIZE, _PERCENT + _FRACTION))
    rows = pd.DataFrame({"start": table.dates(start), "end": table.dates(end)})
    rows["sample_size"] = table.numbers(size, unit="count")
    is_percent = share == table.find(*_PERCENT)
    rows["prevalence"] = table.numbers(share, unit="percent") / 100 if is_percent else table.numbers(share)
    for age, other_name in (("age_min", "Age minimum"), ("age_max", "Age maximum")):
        rows[age] = table.numbers(column) if (column := table.find(age, other_name)) else float("nan")
        table.refuse(rows[age] < 0, column or age, "is not an age. Correct it, or empty the cell.")
    for name, headings in (("risk", _RISK), ("scope", _SCOPE), ("group", ("population_group",))):
        rows[name] = table.text(column).str.lower() if (column := table.find(*headings)) else ""
    recoded = {} if table.find("risk_of_bias") else _RECODED_RISKS
    rows["risk"] = rows["risk"].map(lambda risk: recoded.get(risk.removesuffix(".0"), name_key(risk)))
    rows["is_general"] = rows["group"].astype(str).str.contains(_GENERAL)

    table.refuse(rows["end"] < rows["start"], end, "is before the survey's start. Correct the dates.")
    table.refuse(rows["sample_size"] < 1, size, "is not a number of people tested. Correct it.")
    fault = "is not a fraction from 0 to 1. Write 4.9% as 0.049, or add --column prevalence_percent=HEADING."
    table.refuse((rows["prevalence"] < 0) | (rows["prevalence"] > 1), share, fault)
    is_inverted = rows["age_max"] <= rows["age_min"].fillna(0)
    table.refuse(is_inverted, table.find("age_max", "Age maximum") or "", "is not above the lowest age. Correct it.")
    is_unknown = ~rows["risk"].isin([*RISKS_OF_BIAS, "", "unclear", "missing"])
    table.refuse(is_unknown, table.find(*_RISK) or "", "is not a risk of bias. Write low, moderate or high.")
    return rows


def vaccinated_by(vaccination: pd.Series, day: pd.Timestamp) -> float:
    """The last coverage reported up to a day."""
    return float(max(vaccination[:day], default=0.0))


def _rank(row: Any, vaccination: pd.Series) -> tuple[float, ...]:
    return (
        not row.is_general,
        vaccinated_by(vaccination, row.end) > MOST_VACCINATED,
        [*_SCOPES, row.scope].index(row.scope),
        [*RISKS_OF_BIAS, row.risk].index(row.risk),
        -row.sample_size,
    )
