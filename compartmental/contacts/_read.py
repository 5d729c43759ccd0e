"""Reading a contact matrix, long or square."""

import os
from collections.abc import Callable, Hashable, Sequence

import pandas as pd

from compartmental._base.errors import InputError
from compartmental.contacts._ages import lower_ages
from compartmental.contacts._long import read_long
from compartmental.contacts._matrices import labelled
from compartmental.contacts._square import read_square
from compartmental.tables import Dialect, MissingColumnError, name_key


def read_contacts(
    path: str | os.PathLike[str],
    *,
    participant: str | None = None,
    ages: Sequence[Hashable] | None = None,
    country: str | Callable[[str], bool] | None = None,
    place: str | None = None,
    setting: str | None = None,
    dialect: Dialect | None = None,
) -> pd.DataFrame:
    """A matrix of conmat, socialmixr or Prem et al., with the participant in rows, labelled by lower ages.

    `participant` ("rows" or "columns") and `ages` say what a square file does not show; what it does show wins.
    `country` is a name, or a test of names, for a file that holds several. `place` (home, school, work, other, all)
    and `setting` (overall, urban, rural) pick from Prem's long file.
    """
    if participant not in (None, "rows", "columns"):
        raise InputError(f"The participant's axis is {participant!r}. It must be 'rows' or 'columns'.")
    is_country = (lambda name: name_key(name) == name_key(country)) if isinstance(country, str) else country
    try:
        matrix = read_long(path, is_country, place, setting, dialect)
    except MissingColumnError:
        matrix = read_square(path, participant, None if ages is None else lower_ages(ages), is_country, dialect)
    matrix = matrix.sort_index().sort_index(axis="columns")
    return labelled(matrix.to_numpy(dtype=float), list(matrix.index))
