"""The commands."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covid_school._cli import options
from covid_school._cli.options import FileOptions, with_file_options
from covid_school._terminal import print_path, say, warn, working

if TYPE_CHECKING:
    from covid_school._job import Job

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    help="Estimate what school closures did to COVID-19 infections, deaths and hospital pressure.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@contextmanager
def _plain_messages() -> Iterator[None]:
    from compartmental import InputError, SolveError

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(message)
            yield
    except KeyboardInterrupt:
        say("Interrupted. The same command goes on from what was saved.")
        raise typer.Exit(INTERRUPTED) from None
    except (InputError, SolveError) as error:
        say(f"Error: {error}")
        raise typer.Exit(BAD_INPUT) from None
    except OSError as error:
        file, cause = error.filename2 or error.filename, str(error.strerror or error).rstrip(".")
        say(f"Error: cannot use {file}: {cause}." if file else f"Error: {cause}.")
        raise typer.Exit(BAD_INPUT) from None


def _load(
    country: str, files: FileOptions, data: Path | None, file: Path | None, method: str | None, analysis: str | None
) -> "Job":
    from covid_school import _example as example
    from covid_school._job import is_example, load_job
    from covid_school._settings_file import read_settings

    own = files.parsed()
    settings = read_settings(file, method, analysis, example.shortened if is_example(country, own) else replace)
    with working("Reading the data"):
        job = load_job(country, settings, data, own)
    if job.inputs.synthetic:
        say("The data are synthetic, and describe no real place.")
    return job


@app.command()
@with_file_options
@_plain_messages()
def run(
    country: Annotated[
        str | None, typer.Argument(metavar="[COUNTRY]", help="An ISO code or a name. Default: the synthetic example.")
    ] = None,
    *,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/COUNTRY-METHOD-ANALYSIS.")] = None,
    data: options.Data = None,
    method: options.Method = None,
    analysis: options.Analysis = None,
    settings: options.SettingsFile = None,
    sampler: options.Sampler = "hamiltonian",
    quick: options.Quick = False,
    budget: options.Budget = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    files: FileOptions,
) -> None:
    """Fit a place, compare it with schools kept open, and print the report's path. An interrupted run resumes."""
    from compartmental import InputError
    from covid_school import _example as example
    from covid_school import _folder as folders
    from covid_school import _run
    from covid_school._job import Sampling

    if country is None and files != FileOptions():
        raise InputError("Name the place that your files are for, as in: covid-school run FRA --deaths FILE")
    sampling = Sampling(sampler=sampler, quick=quick, seed=seed, budget=budget)
    if out and not (out / folders.RECORD).exists():  # finished results can be shown from a read-only folder
        folders.require_writable(out, folders.FILES)
    job = _load(example.CODE if country is None else country, files, data, settings, method, analysis)
    folder = out or Path("results", f"{job.inputs.code}-{job.settings.method}-{job.settings.analysis}")
    print_path(_run.run(replace(job, sampling=sampling), folder, overwrite))


@app.command("what-if")
@with_file_options
@_plain_messages()
def what_if(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a finished run.")],
    *,
    schools: Annotated[Path, typer.Option(metavar="FILE", help="Your timeline: dates, and the status from each on.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")],
    keep_breaks: Annotated[
        bool | None, typer.Option(help="Keep history's academic breaks. Default: only if the timeline has none.")
    ] = None,
    history: Annotated[Path | None, typer.Option(metavar="FILE", help="The run's own --schools file.")] = None,
    data: options.Data = None,
    overwrite: options.Overwrite = False,
    files: FileOptions,
) -> None:
    """Compare history with your own timeline of school statuses, without fitting again, and print the report's path."""
    from covid_school import _what_if
    from covid_school._data.own_files import PATHS
    from covid_school._finished import load_run, timeline_for

    _what_if.require_room(out, schools, overwrite)
    given = replace(files, schools=history).parsed()
    with working("Reading the run and its data"):
        finished = load_run(run, data, **{name: getattr(given, name) for name in PATHS if given.paths(name)})
    timeline = timeline_for(finished, schools, keep_breaks, given)
    print_path(_what_if.what_if(finished, timeline, out))


@app.command()
@with_file_options
@_plain_messages()
def simulate(
    country: options.Country,
    *,
    parameters: Annotated[Path, typer.Option(metavar="FILE.json", help="An object of parameters by name.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="For the daily series of both scenarios.")],
    steps_per_day: Annotated[
        int | None, typer.Option(min=1, max=64, metavar="N", help="Default: 1, or as --settings says.")
    ] = None,
    data: options.Data = None,
    method: options.Method = None,
    analysis: options.Analysis = None,
    settings: options.SettingsFile = None,
    files: FileOptions,
) -> None:
    """Run both scenarios at given parameters, and print the log terms and student-weeks missed as JSON."""
    from compartmental import InputError
    from compartmental.tables import write_csv
    from covid_school import _simulate
    from covid_school._data.own_files import PATHS
    from covid_school._folder import require_writable

    given, own = _simulate.read_parameters(parameters), files.parsed()
    tables = [Path(path).expanduser() for option in PATHS for path in own.paths(option)]
    if out.is_dir() or out.resolve() in [path.resolve() for path in (parameters, settings, *tables) if path]:
        raise InputError(f"--out {out} is a folder or one of the inputs. Name a new CSV file.")
    require_writable(out.parent, [out.name])
    job = _load(country, files, data, settings, method or given.method, analysis or given.analysis)
    chosen = replace(job.settings, steps_per_day=steps_per_day or job.settings.steps_per_day)
    table, summary = _simulate.simulate(job.inputs, chosen, given.parameters)
    write_csv(table, out)
    say(f"Wrote {out}: {job.inputs.name}, {chosen.method} method, {chosen.analysis} analysis.")
    typer.echo(json.dumps(summary))


@app.command()
@with_file_options
@_plain_messages()
def inputs(
    country: options.Country,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the tables.")],
    data: options.Data = None,
    method: options.Method = None,
    analysis: options.Analysis = None,
    settings: options.SettingsFile = None,
    overwrite: options.Overwrite = False,
    files: FileOptions,
) -> None:
    """Write a place's cleaned inputs as plain tables, which the options for your own files read back."""
    from covid_school._data import write_inputs
    from covid_school._folder import add_files, captured, require_writable

    require_writable(out, ["deaths.csv"])
    place = _load(country, files, data, settings, method, analysis).inputs
    add_files(out, captured(lambda scratch: write_inputs(place, scratch)), overwrite)
    say(f"Wrote the inputs of {place.name} to {out}. notes.csv lists the rules applied and the weak spots.")


@app.command()
@_plain_messages()
def study(
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")],
    countries: Annotated[str | None, typer.Option(metavar="FRA,KEN", help="Default: all 74.")] = None,
    analyses: Annotated[str | None, typer.Option(metavar="main,...", help="Default: all three.")] = None,
    data: options.Data = None,
    method: options.Method = None,
    settings: options.SettingsFile = None,
    sampler: options.Sampler = "hamiltonian",
    quick: options.Quick = False,
    budget: options.Budget = None,
    seed: options.Seed = 0,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A running dask scheduler.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local workers. Default: what cores and memory allow.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results of other options, data or versions.")
    ] = False,
) -> None:
    """Run many countries and analyses, and print the path of a report over all. A second call does what is missing."""
    from covid_school._folder import REPORT, require_writable
    from covid_school._job import Sampling
    from covid_school._settings_file import read_settings
    from covid_school._study import Cluster, Study, choose_analyses, choose_countries

    require_writable(out, [REPORT])
    cluster = Cluster(scheduler, workers)
    whole = Study(
        out, read_settings(settings, method), Sampling(sampler=sampler, quick=quick, seed=seed, budget=budget), data
    )
    failed = whole.run(choose_countries(countries), choose_analyses(analyses), cluster, overwrite)
    print_path(whole.report)
    raise typer.Exit(SOME_FAILED if failed else 0)


@app.command("settings")
@_plain_messages()
def write_settings(
    *,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Default: standard output.")] = None,
    method: options.Method = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented file of every constant and prior, to edit and pass as --settings."""
    from covid_school._folder import add_files, require_writable
    from covid_school._settings_file import read_settings, settings_text

    text = settings_text(read_settings(None, method))
    if out is None:
        typer.echo(text, nl=False)
    else:
        require_writable(out.parent, [out.name])
        add_files(out.parent, {out.name: text.encode()}, overwrite)
        say(f"Wrote {out}. Edit it, and pass it as --settings.")
