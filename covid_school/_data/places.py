"""Places, and the many names under which files list them."""

import functools
import hashlib
import re
import unicodedata
from dataclasses import dataclass
from pathlib import PurePosixPath

from compartmental import InputError
from compartmental.tables import name_key
from covid_school._data.study_files import published_checksums

# Names in the publishers' files that ISO 3166 does not have.
_ALIASES = {
    "BES": ("Bonaire, Saint Eustatius and Saba",),
    "BRN": ("Brunei",),
    "CIV": ("Ivory Coast",),
    "COD": ("Congo (Kinshasa)", "Congo (DRC)", "DR Congo"),
    "COG": ("Congo (Brazzaville)",),
    "CPV": ("Cape Verde",),
    "FSM": ("Micronesia (Fed. States of)",),
    "GBR": ("UK", "United Kingdom of Great Britain"),
    "HKG": ("Hong Kong SAR, China",),
    "KOR": ("Rep. of Korea",),
    "LAO": ("Lao PDR",),
    "MAC": ("China, Macao SAR",),
    "MKD": ("TFYR of Macedonia", "Macedonia"),
    "MMR": ("Burma", "Myanmar (Burma)"),
    "PRK": ("Dem. People's Republic of Korea", "Korea, North"),
    "PSE": ("Palestine", "West Bank and Gaza", "Palestinian territories"),
    "RUS": ("Russia",),
    "SWZ": ("Swaziland",),
    "TLS": ("East Timor", "Timor"),
    "TUR": ("Turkey",),
    "TWN": ("China, Taiwan Province of China",),
    "VAT": ("Holy See", "Vatican"),
}
_SMALL_WORDS = {"the", "of", "and"}
_SHEET_NAME_LENGTH = 31  # where Excel cuts names off
_LONGEST_NAME = 100
_LONGEST_SLUG = 60
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")  # Windows allows no such file


@dataclass(frozen=True)
class Place:
    code: str  # ISO3, or a slug
    name: str
    is_country: bool
    keys: frozenset[str]

    def is_called(self, name: str) -> bool:
        return place_key(name) in self.keys


def find_place(name: str) -> Place:
    """The country with this code or name, or else a place of the user's own."""
    name = "".join(each for each in " ".join(name.split()) if each.isprintable())
    if not place_key(name) or len(name) > _LONGEST_NAME:
        raise InputError(f"A place needs a name of 1 to {_LONGEST_NAME} characters, with a letter or a digit in it.")
    return known_country(name) or Place(_slug(name), name, False, frozenset({place_key(name)}))


def known_country(name: str) -> Place | None:
    return _countries().get(place_key(name))


def study_countries() -> dict[str, str]:
    """The names of the study's 74 countries, by ISO3 code."""
    codes = sorted({PurePosixPath(name).parent.name for name in published_checksums() if "conmat" in name})
    return {code: _countries()[place_key(code)].name for code in codes}


@functools.lru_cache(maxsize=1 << 15)
def place_key(name: str) -> str:
    """A name without its footnote mark, word order and small words: "Korea, Republic of" is "Republic of Korea"."""
    words = [key for word in re.split(r"[\s,()_-]+", re.sub(r"\[\d+\]$", "", name)) if (key := name_key(word))]
    large = [word for word in words if word not in _SMALL_WORDS]
    return " ".join(sorted(large or words))  # Andorra's code is AND


@functools.cache
def _countries() -> dict[str, Place]:
    import pycountry

    by_key: dict[str, Place] = {}
    for country in pycountry.countries:
        fields = dict(country)
        names = [fields[each] for each in ("common_name", "name", "official_name") if each in fields]
        names += _ALIASES.get(country.alpha_3, ())
        codes = [country.alpha_3, country.alpha_2, country.numeric, country.numeric.lstrip("0")]
        keys = frozenset(map(place_key, codes + names + [name[:_SHEET_NAME_LENGTH] for name in names]))
        by_key |= dict.fromkeys(keys, Place(country.alpha_3, names[0], True, keys))
    return by_key


def _slug(name: str) -> str:
    """Lower-case ASCII letters, digits and hyphens. A digest keeps names apart when letters had to be left out."""
    letters = "".join(each for each in unicodedata.normalize("NFKD", name).lower() if not unicodedata.combining(each))
    slug = "-".join(re.findall(r"[a-z0-9]+", letters))
    if slug and len(slug) <= _LONGEST_SLUG and name_key(name).isascii() and not _DEVICES.fullmatch(slug):
        return slug
    return f"{slug[:_LONGEST_SLUG] or 'place'}-{hashlib.sha256(name_key(name).encode()).hexdigest()[:8]}"
