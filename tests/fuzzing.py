"""Seeded mutations of made-up files, for each parser that we wrote. Only a result or an InputError may come out."""

import gzip
import io
import json
import random
import re
import traceback
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from compartmental import InputError
from compartmental._sampling import checkpoint
from compartmental.contacts import read_contacts
from compartmental.tables import read_series, read_table
from covid_school import _folder as folders
from covid_school._data import OwnFiles
from covid_school._data.deaths import read_deaths
from covid_school._data.facts import read_facts
from covid_school._data.mobility import read_mobility
from covid_school._data.places import find_place
from covid_school._data.population import read_population
from covid_school._data.reader import Reader
from covid_school._data.schools import read_schools
from covid_school._data.surveys import read_survey
from covid_school._data.vaccination import read_vaccination
from covid_school._report import answer
from covid_school._run import effects_table
from covid_school._settings import Settings
from covid_school._settings_file import read_settings, settings_text
from covid_school._simulate import read_parameters

STORED = Path(__file__).with_name("stored") / "1"
ODD_CELLS = [
    *("", " ", "NA", "-", "0", "1", "-1", "1.5", "1,5", "1e308", "-1e308", "1e999", "9" * 30, "9" * 400, "9" * 5000),
    *("0x" + "f" * 5000, "nan", "inf", "45%", "<5", "²", "٣", "\x00", "\N{REPLACEMENT CHARACTER}", '"', "#", "=1"),
    *("Total", "all", "France", "Georgia", "date", "week", "deaths", "age", "year", "state", "country", "0-4", "85+"),
    *("2020-W53", "2021-W53", "2020-W00", "202015", "0001-01-01", "2199-12-31", "2019-01-01", "13/01/20", "43904"),
    *("[]", "{}", "[[1]]", "null", "true", '"x"', "[" * 2000, "1979-05-27T07:32:00Z", "07:32:00"),
]
ODD_VALUES = [None, True, 0, -1, 1e308, 10**400, float("nan"), "", "x", [], [None], {}, {"x": 1}]
CELL = re.compile(r"[^,;\t\n=:\[\]{}<>]+")


def mutate_bytes(content, chance):
    at, other = sorted(chance.randrange(len(content) + 1) for _ in range(2))
    flipped = bytes(each ^ (1 << chance.randrange(8)) for each in content[at : at + 1])
    rest = chance.choice([flipped + content[at + 1 :]] * 4 + [b"", content[other:], chance.randbytes(3) + content[at:]])
    return content[:at] + rest


def mutate_text(content, chance):
    text = content.decode("utf-8", "replace")
    lines, cells = text.splitlines(keepends=True), list(CELL.finditer(text))
    kind = chance.randrange(10)
    if kind == 0 or not cells:
        return mutate_bytes(content, chance)
    if kind < 3:
        at = chance.randrange(len(lines))
        lines[at : at + chance.choice([1, 1, 99])] = chance.choices(lines, k=chance.randrange(3))
        return "".join(lines).encode()
    cell = chance.choice(cells)
    new = chance.choice(ODD_CELLS) if chance.random() < 0.7 else chance.choice(cells)[0]
    if kind == 3:
        return text.replace(cell[0], new, 50).encode()
    if kind == 4:  # a whole column
        at = chance.randrange(lines[0].count(",") + 1)
        rows = [line.rstrip("\n").split(",") for line in lines[1:]]
        return (lines[0] + "".join(",".join([*row[:at], new, *row[at + 1 :]]) + "\n" for row in rows)).encode()
    return (text[: cell.start()] + new + text[cell.end() :]).encode()


def mutate_json(content, chance):
    """One value is changed or removed, at any depth."""
    try:
        whole = holder = json.loads(content)
    except (ValueError, RecursionError):
        return content
    while isinstance(holder, dict | list) and holder and chance.random() < 0.9:
        key = chance.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if isinstance(holder[key], dict | list) and chance.random() < 0.6:
            holder = holder[key]
            continue
        holder[key] = chance.choice(ODD_VALUES)
        if chance.random() < 0.3:
            del holder[key]
        return json.dumps(whole).encode()
    return mutate_text(content, chance)


def mutate_workbook(content, chance):
    """Mostly the XML inside, which the archive's checksums would otherwise shield."""
    if chance.random() < 0.3:
        return mutate_bytes(content, chance)
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(changed, "w") as new:
        victim = chance.choice([name for name in old.namelist() if "theme" not in name] + ["xl/worksheets/sheet1.xml"])
        for name in old.namelist():
            xml = old.read(name)
            if name == victim:
                value = chance.choice(list(re.finditer(rb'(?<==")[^"]*|(?<=>)[^<]+', xml)))
                xml = xml[: value.start()] + chance.choice(ODD_CELLS).encode() + xml[value.end() :]
            new.writestr(name, xml)
    return changed.getvalue()


@dataclass(frozen=True)
class Target:
    read: Callable[[Path], object]
    samples: list[bytes]
    mutate: Callable[[bytes, random.Random], bytes] = mutate_text
    most_mutations: int = 3
    file: str = "given"


def crashes(name, folder, count, seed=0):
    """Where each other kind of exception arose, with the first content that caused it."""
    target, chance, found = targets()[name], random.Random(f"{name} {seed}"), {}
    path = folder / target.file
    for _ in range(count):
        content = chance.choice(target.samples)
        for _ in range(chance.randint(1, target.most_mutations)):
            content = target.mutate(content, chance)
        path.write_bytes(content)
        try:
            with warnings.catch_warnings(), suppress(InputError):
                warnings.simplefilter("ignore")
                target.read(path)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [each for each in frames if "site-packages" not in each.filename][-1]
            found.setdefault(f"{type(error).__name__} at {Path(ours.filename).name}:{ours.lineno}", content)
    return found


def csv(header, *rows):
    """A row with {day} in it stands for one on each of six days."""
    lines = [row.format(day=day, n=day * day % 7) for row in rows for day in (range(13, 19) if "{" in row else [0])]
    return "\n".join([header, *lines, ""]).encode()


def workbook():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["date", "area", "cases"], [pd.Timestamp("2020-03-14"), "North", 3], ["2020-03-15", "North", 0.5]):
        book.active.append(row)
    book.active["C2"].number_format = book.active["C3"].number_format = "0%"
    book.save(saved)
    return saved.getvalue()


def parquet():
    dates = pd.date_range("2020-03-14", periods=2)
    return pd.DataFrame({"date": dates, "area": "North", "cases": [3, 4], "x": [[1], [2]]}).to_parquet()


def stored_state():
    saved = io.BytesIO()
    np.savez(saved, format_version=2, probe=np.ones(2), counts=np.arange(2), draws=np.arange(1200.0).reshape(-1, 2))
    return saved.getvalue()


def series(path):
    return read_series(path, "cases", where={"area": "north"})


def every_column(path):
    table = read_table(path, ["date"], ["week"])
    for column in table.columns[:5]:
        for read in (table.text, table.numbers, table.periods):
            with suppress(InputError):
                read(column)


def whole_checkpoint(path):
    """Damage that goes unnoticed must have changed nothing."""
    _, state, probe = checkpoint._read(path)
    assert (probe.tolist(), state["counts"].tolist()) == ([1, 1], [0, 1])
    assert np.array_equal(state["draws"], np.arange(1200.0).reshape(-1, 2))


def run_record(path):
    record = folders.read_record(path)
    return folders.is_outdated(record), answer(record), effects_table(record)


def study_record(path):
    return {(each["country"], each["analysis"]): each["cause"] for each in folders.read_record(path)["failures"]}


def for_france(read, *more):
    return lambda path: read(Reader(find_place("FRA"), OwnFiles()), path, *more)


def deaths(path):
    assert not (for_france(read_deaths)(path) < 0).any()


@cache
def targets():
    cases = csv("date,area,cases", "2020-03-{day},North,{n}", "2020-03-{day},South,1")
    dates = [
        csv("date,x", "{day}/03/2020,1.234", '"March {day}th, 2020 10:00 pm","1,5"'),
        csv("week,year", "{day},2020"),
        csv("week,mmwr_week,day,month,year", "2020-W{day},2020{day},{day},3,2020"),
    ]
    matrices = [
        b"1,2\n3,4\n",
        b",0-14,15+\n0-14,1,2\n15+,3,4\n",
        b"X1;X2\n1,5;2\n3;4\n",
        csv("age_group_from,age_group_to,contacts", "0-14,0-14,1", "0-14,15+,2", "15+,0-14,3", "15+,15+,4"),
    ]
    tolls = [
        csv("country,date,new_deaths,total_deaths", "France,2020-03-{day},1,{day}", "Spain,2020-03-{day},{n},"),
        csv("date,state,sex,deaths", *(f"2020-03-{{day}},{each},{{n}}" for each in ("A,m", "A,f", "B,", "B,all"))),
        csv("id,date,age,deaths", "1{day},2020-03-{day},80,1", "2{day},2020-03-{day},70,1"),
        csv("country,indicator,weekly_count,year_week", "France,deaths,{n},2020-{day}", "France,cases,9,2020-{day}"),
        csv("Province/State,Country/Region,Lat,3/13/20,3/14/20,3/15/20", "A,France,1,0,2,5", "B,France,1,1,1,2"),
        csv("date,region,total_deaths", "2020-03-{day},A,{day}", "2020-03-{day},B,1{day}"),
    ]
    people = [
        csv("year,sex,age,people", *(f"2020,{sex},{age},9000" for sex in "mf" for age in ("0-19", "20-69", "70+"))),
        csv("Location,Time,AgeGrpStart,AgeGrpSpan,PopTotal", "France,2020,0,70,50.5", "France,2020,70,-1,9"),
        csv("country,0-4,5-14,15-19,20-69,70+", "France,900,900,900,900,900"),
    ]
    shares = [
        csv("date,coverage", "2021-03-{day},0.{day}"),
        csv("date,age,people_fully_vaccinated", "2021-03-{day},0-59,{day}000", "2021-03-{day},60+,{day}00"),
    ]
    statuses = [
        csv("Date,Status,weeks_closed", "2020-03-{day},closed,1"),
        csv("CountryCode,RegionName,Date,C1_School closing,C1_Flag", "FRA,,202003{day},3,1"),
    ]
    moves = [csv("date,work,other", "2020-03-{day},0.{n},1"), csv("week,work,other", "2020-W{day},0.{n},1")]
    survey = csv("country,start,end,n,prevalence,age_min,age_max,scope", "France,2020-05-01,2020-05-{day},90,0.1,5,80,")
    nobody = pd.Series([0.0], pd.to_datetime(["2020-01-01"]))
    parameters = {"method": "published", "parameters": {"contact_rate": 0.04, "seed_shift": [0, 1], "dispersion": 20}}
    study = {"format_version": 1, "settings": {}, "failures": [{"country": "FRA", "analysis": "main", "cause": "x"}]}
    return {
        "text": Target(series, [cases, cases.replace(b",", b";")]),
        "encoded": Target(series, [gzip.compress(cases, mtime=0), cases.decode().encode("utf-16")], mutate_bytes),
        "workbook": Target(series, [workbook()], mutate_workbook, most_mutations=1),
        "parquet": Target(series, [parquet()], mutate_bytes),
        "dates": Target(every_column, dates),
        "contacts": Target(lambda path: read_contacts(path, participant="rows", ages=[0, 15]), matrices),
        "deaths": Target(deaths, tolls),
        "population": Target(for_france(read_population), people),
        "vaccination": Target(for_france(read_vaccination, 1e5), shares),
        "schools": Target(for_france(read_schools), statuses),
        "mobility": Target(for_france(lambda reader, path: read_mobility(reader, [path])), moves),
        "surveys": Target(for_france(read_survey, nobody, pd.Timestamp("2022-12-31")), [survey]),
        "facts": Target(for_france(read_facts), [csv("delta,omicron,enrolment", "2021-05-02,,9000")]),
        "settings": Target(read_settings, [re.sub("(?m)^#.*\n", "", settings_text(Settings())).encode()]),
        "parameters": Target(read_parameters, [json.dumps(parameters).encode()], mutate_json),
        "run record": Target(run_record, [(STORED / "run" / "run.json").read_bytes()], mutate_json, file="run.json"),
        "study record": Target(study_record, [json.dumps(study).encode()], mutate_json, file="study.json"),
        "checkpoint": Target(whole_checkpoint, [stored_state()], mutate_bytes, most_mutations=1),
    }
