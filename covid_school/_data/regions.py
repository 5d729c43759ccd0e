"""Telling regions from countries. Georgia is both, and CA is Canada as well as California."""

import functools
from collections import Counter
from collections.abc import Collection

from covid_school._data.places import Place, find_place, known_country, place_key

# Johns Hopkins lists these as provinces of the country that governs them.
_TERRITORIES = {
    "AUS": "CCK CXR NFK",
    "CHN": "HKG MAC",
    "DNK": "FRO GRL",
    "FIN": "ALA",
    "FRA": "BLM GLP GUF MAF MTQ MYT NCL PYF REU SPM WLF",
    "GBR": "AIA BMU CYM FLK GGY GIB IMN JEY MSR PCN SHN TCA VGB",
    "NLD": "ABW BES CUW SXM",
    "NZL": "COK NIU TKL",
    "USA": "ASM GUM MNP PRI VIR",
}
_COMMON_WORDS = ("north", "south", "east", "west", "cent")  # regions of any country may be called so
_FEWEST_TELLING = 2


def is_territory_of(place: Place, country: str) -> bool:
    governing = known_country(country)
    return governing is not None and place.code in _TERRITORIES.get(governing.code, "").split()


def are_countries(names: Collection[str]) -> bool:
    """Whether most of the names are countries'. Bare numbers show nothing."""
    countries = [name for name in names if not name.isdecimal() and known_country(name)]
    return len(countries) > len(names) / 2


def owners(names: Collection[str]) -> set[str]:
    """The codes of the countries that have most of these names among their regions."""
    votes = Counter(code for name in names for code in _owners_by_region().get(place_key(name), ()))
    return {code for code, count in votes.items() if count > len(names) / 2}


def namesake_owner(place: Place, names: Collection[str]) -> Place | None:
    """The country whose regions these are, if one of them is called like `place`."""
    namesakes = [name for name in names if place.is_called(name)]
    codes = owners(namesakes) & owners(names)
    if not codes:
        return None
    return place if place.code in codes else find_place(min(codes))


def foreign_owner(place: Place, names: Collection[str]) -> Place | None:
    """Another country whose regions these plainly are."""
    telling = [name for name in names if len(name) > 3 and not name.lower().startswith(_COMMON_WORDS)]
    codes = owners(telling)
    if len(telling) < _FEWEST_TELLING or not codes or place.code in codes:
        return None
    return find_place(min(codes))


@functools.cache
def _owners_by_region() -> dict[str, set[str]]:
    import pycountry

    by_key: dict[str, set[str]] = {}
    for region in pycountry.subdivisions:
        country, _, short_code = region.code.partition("-")
        names = [region.name, region.code, *([short_code] if short_code.isalpha() else [])]
        for name in names:
            by_key.setdefault(place_key(name), set()).add(find_place(country).code)
    return by_key
