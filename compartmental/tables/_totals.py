"""A row of totals above or below a series. It is no observation, but it shows whether rows are missing."""

import math
import re

from compartmental._base.errors import warn
from compartmental.tables._cells import is_blank, name_key
from compartmental.tables._numbers import readings
from compartmental.tables._table import Table

_TOTAL = re.compile(
    r"(grand)?total(e|es|ages|population)?|all(e|ages?|agegroups|sex|sexes|genders|persons|regions|areas|states)?"
    r"|both(sexes)?|persons|overall|national|nationwide|(ins)?gesamt|tous(ages)?|ensemble|todos|ambos(sexos)?"
)


def means_total(label: str) -> bool:
    """Whether a label stands for all the others together, as "Total", "All ages" and "Insgesamt" do."""
    return bool(_TOTAL.fullmatch(name_key(label)))


def split_totals(table: Table, date_columns: list[str]) -> tuple[Table, Table]:
    """The rows of data, and any first or last row that is labelled as a total and has no date."""
    dates = [table.text(column) for column in date_columns]

    def is_total(row: int, neighbour: int) -> bool:
        if not all(is_blank(texts[row]) or means_total(texts[row]) for texts in dates):
            return False
        # A label that the next row has too, such as "All ages", names the series.
        pairs = zip(table._row_text(row), table._row_text(neighbour), strict=True)
        return any(means_total(text) and text != beside for text, beside in pairs)

    rows = table.rows
    edges = [(rows[0], rows[1]), (rows[-1], rows[-2])] if len(rows) > 1 else []
    totals = {row for row, neighbour in edges if is_total(row, neighbour)}
    return table.where(row not in totals for row in rows), table.where(row in totals for row in rows)


def check_totals(totals: Table, column: str, found: float) -> None:
    """Warn of a total that is not the sum `found`, whichever its decimal mark. A percentage is no sum."""
    for row, text in zip(totals.rows, totals.text(column), strict=True):
        stated = [] if text.endswith("%") else list(readings(text).values())
        if stated and not any(math.isclose(each, found) for each in stated):
            warn(
                f"{totals.locate(row, column)}: the total is {text}, but the rows that were read add up to "
                f"{found:.12g}. If it is meant as their sum, check for missing rows and blank cells.",
                UserWarning,
            )
