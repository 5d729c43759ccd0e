"""Which of a file's rows are a place's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from compartmental import InputError
from compartmental.tables import Table, name_key
from covid_school._data import regions
from covid_school._data.places import Place, find_place, known_country

_COUNTRY_NAMES = ("country_name", "country", "location", "place", "entity", "country_region", "countriesAndTerritories")
_WPP_NAME = "Region, subregion, country or area"
_COUNTRY_CODES = ("iso_code", "iso3", "iso", "code", "country_id", "country_code", "country_region_code", "geoId")
_WPP_CODES = ("iso3_code", "iso3_alpha_code", "location_code", "locid")
COUNTRY = (*_COUNTRY_NAMES, _WPP_NAME, *_COUNTRY_CODES, *_WPP_CODES, "alpha_3_code", "countryterritoryCode")
_EITHER = ("location", "place", "entity", "code", "location_code")  # these may hold regions as well
REGION = ("sub_region_2", "metro_area", "sub_region_1", "province_state", "province", "state", "region")  # small first
# These name the place only in a file of counts that has none of the above.
OTHER_REGION = (
    *("city", "municipality", "county", "admin2", "district", "health_region", "department", "canton", "prefecture"),
    *("area_name", "state_name", "province_name", "region_name", "location_name"),
)
_REGION_CODES = ("iso_3166_2_code", "place_id", "region_code")
WHO_REGIONS = {"AFRO", "AMRO", "EMRO", "EURO", "SEARO", "WPRO"}  # WHO's "Region" lies above the country, not within it
KEYS = (*COUNTRY, *REGION, *OTHER_REGION, *_REGION_CODES)
_MOST_NAMES_KEPT = 50_000

Cells = Mapping[str, str]


class Match(Enum):
    """How a row names a place."""

    WHOLE = auto()  # in a column of countries, with no region beside it
    AS_REGION = auto()
    PART = auto()  # the row is for one of the place's regions
    STRAY_REGION = auto()  # the row has another region, and does not say of which country
    UNNAMED = auto()


Rank = tuple[Place, Match]


@dataclass(frozen=True)
class Found:
    table: Table
    place: Place  # the place itself, or one that stands in for it
    doubt: str | None = None


class Search:
    """Ranks rows by how well their names fit the place, or else the names that it is `listed_as`.

    With `keeps_parts`, rows for the place's regions are kept too, since counts can be added up.
    """

    def __init__(self, place: Place, listed_as: Sequence[str], keys: Sequence[str], *, keeps_parts: bool) -> None:
        self.place, self.keys, self.keeps_parts = place, keys, keeps_parts
        self.seen: dict[str, None] = {}
        self._candidates = [place, *map(find_place, listed_as)]
        self._spelt = set(map(name_key, listed_as))
        self._has_countries = False
        self._region_key = "region"
        named = (Match.WHOLE, Match.AS_REGION, Match.PART)
        self._best_first = [(each, match) for each in self._candidates for match in named]
        self._best_first += [(place, Match.STRAY_REGION), (place, Match.UNNAMED)]

    def rank(self, cells: Cells) -> Rank | None:
        region = self._region(cells)
        countries = _countries(cells, beside_region=bool(region))
        if not countries and not region:
            return self.place, Match.UNNAMED
        self._has_countries |= bool(countries)
        if len(self.seen) < _MOST_NAMES_KEPT:
            self.seen[(region + countries)[0]] = None
        for place in self._candidates:
            in_country = any(map(place.is_called, countries))
            if in_country and not region:
                return place, Match.WHOLE
            if any(place.is_called(name) and self._means(place, name, countries, cells) for name in region):
                return place, Match.AS_REGION
            if in_country and (self.keeps_parts or _is_jhu(cells)):
                return place, Match.PART
        return (self.place, Match.STRAY_REGION) if self.keeps_parts and not countries else None

    def best(self, table: Table, *, with_parts: bool) -> Found | None:
        """The rows of the best rank among those that were kept."""
        keys = [key for key in self.keys if table.find(key)]
        rows = list(zip(*(table.text(key) for key in keys), strict=True)) if keys else [()] * len(table)
        rank_of = {row: self.rank(dict(zip(keys, row, strict=True))) for row in dict.fromkeys(rows)}
        best = next((rank for rank in self._best_first if rank in rank_of.values()), None)
        if best is None:
            return None
        place, match = best
        matches = self._matches_to_use(table, place, match, keys, with_parts)
        if not matches:
            return None
        wanted = {(place, each) for each in matches}
        chosen = table.where(rank_of[row] in wanted for row in rows)
        if match is Match.AS_REGION:
            _refuse_several_countries(chosen, place)
        return Found(chosen, place, None if len(matches) > 1 else self._doubt(chosen, place, match))

    def _region(self, cells: Cells) -> list[str]:
        """The name of the row's smallest region, and its codes."""
        keys: Sequence[str] = REGION
        if any(key in cells for key in COUNTRY):
            keys = (*REGION, "region_name")  # OxCGRT's
        elif self.keeps_parts and not any(key in cells for key in REGION):
            keys = OTHER_REGION
        for key in keys:
            if cells.get(key) and cells[key] not in WHO_REGIONS:
                self._region_key = key
                return [cells[key], *(cells[code] for code in _REGION_CODES if cells.get(code))]
        return []

    def _means(self, place: Place, region: str, countries: list[str], cells: Cells) -> bool:
        """Whether a region that is called like the place may be that place."""
        if not place.is_country or name_key(region) in self._spelt:
            return True
        if not countries:
            return True  # until the file's other names are known
        if any(map(place.is_called, countries)):
            return _is_jhu(cells) and place.code not in regions.owners([region])
        return any(regions.is_territory_of(place, country) for country in countries)

    def _matches_to_use(self, table: Table, place: Place, match: Match, keys: list[str], adds: bool) -> set[Match]:
        if match is Match.UNNAMED:
            return set() if self.seen else {match}
        if match is Match.STRAY_REGION and (self._has_countries or not adds):
            return set()
        if match is Match.PART and not adds and not _is_jhu(dict.fromkeys(keys, "")):
            return set()
        if self._is_spelt(place) and match is Match.AS_REGION:
            return {match}
        if not self._has_countries:
            return self._among_regions(table, place, match, adds)
        if match is Match.WHOLE and all(key in _EITHER for key in keys if key in COUNTRY):
            self._refuse_list_of_regions(table, place, keys[0])
        return {Match.WHOLE, Match.AS_REGION, Match.PART} if adds else {match}

    def _among_regions(self, table: Table, place: Place, match: Match, adds: bool) -> set[Match]:
        """In a file that names regions, but no country."""
        named: set[Match] = {match} if match is Match.AS_REGION else set()
        every_row = {Match.AS_REGION, Match.STRAY_REGION, Match.UNNAMED}
        if not place.is_country:
            is_only_a_label = len(self.seen) == 1 and self._region_key in OTHER_REGION
            return every_row if is_only_a_label else named
        owner = regions.namesake_owner(place, self.seen)
        if owner and not (owner == place and adds and len(self.seen) > 1):
            raise _not_the_country(table, self._region_key, place, owner)
        if not adds or place != self.place or (named and len(self.seen) > 1 and regions.are_countries(self.seen)):
            return named
        if not named and regions.are_countries(self.seen) and place.code not in regions.owners(self.seen):
            return set()
        if not named and (owner := regions.foreign_owner(place, self.seen)):
            raise _not_the_country(table, self._region_key, place, owner)
        return every_row

    def _refuse_list_of_regions(self, table: Table, place: Place, key: str) -> None:
        """A column called `location` may list states. Some name in it that is no country's has to show so."""
        others = [name for name in self.seen if not known_country(name)]
        if not place.is_country or not others or self._is_spelt(place):
            return
        owner = regions.namesake_owner(place, self.seen)
        if owner and owner.code in regions.owners(others):
            raise _not_the_country(table, key, place, owner)

    def _is_spelt(self, place: Place) -> bool:
        """Whether the user gave the very name that the file has."""
        return any(place.is_called(name) and name_key(name) in self._spelt for name in self.seen)

    def _doubt(self, table: Table, place: Place, match: Match) -> str | None:
        column = table.find(self._region_key)
        if match is Match.PART and table.text(column or "").nunique() == 1:
            return (
                f"{table.source} has only one region of {place.name}, in column {column!r}. It is used for the whole."
            )
        is_country_as_region = match is Match.AS_REGION and place.is_country and not self._has_countries
        if is_country_as_region and not self._is_spelt(place) and not regions.are_countries(self.seen):
            return f"{table.source} lists {place.name} among regions, in column {column!r}. It is taken as the country."
        return None


def _countries(cells: Cells, *, beside_region: bool) -> list[str]:
    names = {key: cells[key] for key in COUNTRY if cells.get(key)}
    code = names.get("code", "")
    if beside_region and not (len(code) == 3 and code.isalpha()):
        names.pop("code", None)  # it is the region's
    return list(names.values())


def _is_jhu(cells: Cells) -> bool:
    """Johns Hopkins lists territories as provinces, and some countries only by province."""
    return "province_state" in cells or "province" in cells


def _not_the_country(table: Table, key: str, place: Place, owner: Place) -> InputError:
    column = table.find(key)
    return InputError(
        f"{table.source} has no rows for the country {place.name}: its column {column!r} seems to list regions, "
        f'as of {owner.name}. To model a region, give it a name that is no country\'s, as in "Georgia, USA" '
        f"--listed-as Georgia. If the column does list countries, add --column country={column}."
    )


def _refuse_several_countries(table: Table, place: Place) -> None:
    if column := table.find("country", "country_name", "country_region"):
        countries = table.text(column)
        fault = f"is a second country with a region {place.name}. Pick one with --where {column}=NAME."
        table.refuse(countries != countries.iloc[0], column, fault)
