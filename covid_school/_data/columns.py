"""What the user says about the columns of their files: --column, --where and --add-up."""

from collections.abc import Sequence
from dataclasses import dataclass

from compartmental import InputError, suggest
from compartmental.tables import Table, name_key

GOOGLE_SERIES = ("workplaces", "retail_and_recreation", "grocery_and_pharmacy", "transit_stations")
GOOGLE_COLUMNS = tuple(f"{series}_percent_change_from_baseline" for series in GOOGLE_SERIES)
_PLACE = ("country", "region")
_DATED = ("date", "week", "week_starting", "year", "month", "day", *_PLACE)
_SURVEY = ("start", "end", "sample_size", "prevalence", "prevalence_percent", "age_min", "age_max", "risk_of_bias")
# What --column can name in each input.
NAMES = {
    "deaths": ("deaths", "new_deaths", "cumulative_deaths", *_DATED),
    "vaccination": ("coverage", "coverage_percent", "people_fully_vaccinated", *_DATED),
    "mobility": ("work", "other", *_DATED, *GOOGLE_COLUMNS),
    "schools": ("status", "school_closing", "school_flag", *_DATED),
    "population": ("age", "people", "thousands", "year", *_PLACE),
    "surveys": (*_SURVEY, "scope", "country"),
    "contacts": ("age_group_from", "age_group_to", "contacts"),
}
_FORMS = {"--column": "NAME=HEADING, such as date=jour", "--where": "HEADING=VALUE, such as sex=all"}


@dataclass(frozen=True)
class Hint:
    """One use of one of these options."""

    flag: str
    text: str  # as typed
    topics: tuple[str, ...]  # the inputs that it is for
    heading: str
    value: str = ""  # the name that --column gives, or the cell that --where asks for

    def heading_in(self, table: Table) -> str | None:
        return next((each for each in table.columns if name_key(each) == name_key(self.heading)), None)

    def picks(self, cell: str) -> bool:
        """Signs count, since 65 is not 65+ or <65."""
        return name_key(cell) == name_key(self.value) and _signs(cell) == _signs(self.value)


def parse_hints(column: Sequence[str], where: Sequence[str], add_up: Sequence[str]) -> list[Hint]:
    given = {"--column": column, "--where": where, "--add-up": add_up}
    return [_hint(flag, text) for flag, texts in given.items() for text in texts]


def _hint(flag: str, text: str) -> Hint:
    topic, _, rest = text.partition(":")
    topics, rest = ((topic,), rest) if topic in NAMES else (tuple(NAMES), text)
    if flag == "--add-up":
        return Hint(flag, text, topics, rest)
    left, equals, right = rest.partition("=")
    heading = left if flag == "--where" else right
    if not equals or not name_key(heading):
        raise InputError(f"{flag} takes {_FORMS[flag]}; not {text!r}.")
    if flag == "--where":
        return Hint(flag, text, topics, heading, right)
    having = tuple(each for each in topics if name_key(left) in map(name_key, NAMES[each]))
    if not having:
        known = dict.fromkeys(name for each in topics for name in NAMES[each])
        raise InputError(f"--column takes {_FORMS[flag]}, and has no name {left!r}. {suggest(left, known, 'It')}")
    return Hint(flag, text, having, heading, left)


def _signs(text: str) -> list[str]:
    return [each for each in text if each in "+<>"]
