"""The options that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from covid_school._data import OwnFiles


def _option(metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel=panel)


def _own(text: str, metavar: str = "FILE") -> Any:
    return _option(metavar, text, panel="Your own files, in place of the study's")


def _reading(metavar: str, text: str) -> Any:
    return _option(metavar, text, panel="What a file leaves open")


Country = Annotated[
    str, typer.Argument(metavar="COUNTRY", help="An ISO code or a name, in any case; 'example' is the synthetic one.")
]
Data = Annotated[
    Path | None, _option("DIR", "A copy of the study's inputs. Default: $COVID_SCHOOL_DATA, or else a download.")
]
Method = Annotated[str | None, _option("NAME", "appendix (the default) or published.")]
Analysis = Annotated[str | None, _option("NAME", "main (the default), no_google_mobility or increased_hh_contacts.")]
SettingsFile = Annotated[Path | None, _option("FILE", "Constants and priors, as `covid-school settings` writes them.")]
Sampler = Annotated[str, _option("NAME", "hamiltonian (the default), adaptive-metropolis or nuts.")]
Budget = Annotated[
    int | None, typer.Option(min=1000, help="Evaluations that the sampler may use. Raise it if a run ends unconverged.")
]
Quick = Annotated[bool, typer.Option("--quick", help="A lower standard on a smaller budget: enough for medians.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="The same seed gives the same draws.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    deaths: Annotated[Path | None, _own("OWID, WHO, ECDC, Johns Hopkins, or dates and deaths.")] = None
    vaccination: Annotated[Path | None, _own("Our World in Data, or dates and coverage.")] = None
    mobility: Annotated[list[Path] | None, _own("Google's reports, or date, work and other. Repeatable.")] = None
    schools: Annotated[Path | None, _own("UNESCO, OxCGRT, or dates and statuses.")] = None
    population: Annotated[Path | None, _own("UN World Population Prospects, or ages and people.")] = None
    surveys: Annotated[Path | None, _own("SeroTracker, or a plain table.")] = None
    contacts: Annotated[list[str] | None, _own("For home, school, work or other. Repeatable.", "PLACE=FILE")] = None
    facts: Annotated[Path | None, _own("Emergence days and school totals, as `inputs` writes them.")] = None
    listed_as: Annotated[list[str] | None, _reading("NAME", "Another name to find the place by. Repeatable.")] = None
    column: Annotated[list[str] | None, _reading("NAME=HEADING", "A column's heading: date=jour. Repeatable.")] = None
    where: Annotated[list[str] | None, _reading("HEADING=VALUE", "The rows to use. Repeatable.")] = None
    add_up: Annotated[list[str] | None, _reading("HEADING", "A column of groups that add up. Repeatable.")] = None
    deaths_are: Annotated[str | None, _reading("KIND", "new, cumulative, or individual for one to a row.")] = None
    participant: Annotated[str | None, _reading("AXIS", "rows or columns, in a square contact matrix.")] = None
    contact_ages: Annotated[str | None, _reading("0,5,...", "The lower ages of a matrix without labels.")] = None
    contact_setting: Annotated[str | None, _reading("NAME", "overall, urban or rural, in Prem 2021.")] = None
    contact_country: Annotated[str | None, _reading("NAME", "The country whose matrices you borrow.")] = None
    contact_population: Annotated[Path | None, _reading("FILE", "That country's population.")] = None
    date_order: Annotated[str | None, _reading("ORDER", "dmy, mdy or ymd.")] = None
    weeks: Annotated[str | None, _reading("KIND", "iso (from Monday) or mmwr (from Sunday).")] = None
    decimal: Annotated[str | None, _reading("MARK", "A point or a comma.")] = None
    encoding: Annotated[str | None, _reading("NAME", "A code page, such as cp1251.")] = None

    def parsed(self) -> "OwnFiles":
        from compartmental import InputError
        from covid_school._data import OwnFiles

        contacts = {}
        for pair in self.contacts or ():
            place, _, file = pair.partition("=")
            if not file or place.lower() in contacts:
                raise InputError(f"--contacts takes PLACE=FILE, such as home=home.csv, once a place; not {pair!r}.")
            contacts[place.lower()] = Path(file).expanduser()  # no shell expands a tilde after "="
        ages = None
        if self.contact_ages is not None:
            if not re.fullmatch(r"\d{1,3}([, ]+\d{1,3})*", self.contact_ages.strip()):
                raise InputError(f"--contact-ages takes whole ages, such as 0,15,65, not {self.contact_ages!r}.")
            ages = [int(age) for age in re.findall(r"\d+", self.contact_ages)]
        given: dict[str, Any] = {**asdict(self), "contacts": contacts, "contact_ages": ages}
        return OwnFiles(**given)


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each of `FileOptions` in place of the command's parameter `files`, unless the command has its own."""
    own = inspect.signature(command).parameters
    shared = {name: each for name, each in inspect.signature(FileOptions).parameters.items() if name not in own}
    kept = [each for each in own.values() if each.name != "files"]

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        files = FileOptions(**{name: values.pop(name) for name in shared})
        command(**values, files=files)

    parameters = [*kept, *shared.values()]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded
