"""The command line. Commands import what they need when they run, so that the help does not wait for JAX."""

from collections.abc import Sequence

from covid_school._cli.commands import app
from covid_school._terminal import use_plain_substitutes


def main(arguments: Sequence[str] | None = None) -> None:
    use_plain_substitutes()
    app(arguments, prog_name="covid-school")
