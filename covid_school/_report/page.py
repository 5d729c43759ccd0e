"""Filling a template. Every value is escaped, so the user's text stays text."""

import math
from collections.abc import Sequence
from typing import Any

import jinja2

from covid_school._report import wording

_LONGEST_SCALE = 1.0  # one wild interval should not squeeze all the others

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("covid_school._report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(percent=wording.percent, amount=wording.amount, direction=wording.direction)
_TEMPLATES.filters.update(misfit=wording.misfit, share="{:.0%}".format, fine_share="{:.1%}".format)
_TEMPLATES.globals.update(outcome_names=wording.OUTCOME_NAMES, analysis_names=wording.ANALYSIS_NAMES)


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)


def scale_of(effects: Sequence[wording.Quantiles]) -> tuple[float, float]:
    """The ends of an axis for the bars of these effects."""
    low, high = min([-0.1, *(each["q2.5"] for each in effects)]), max([0.1, *(each["q97.5"] for each in effects)])
    return math.floor(10 * low) / 10, min(math.ceil(10 * high) / 10, _LONGEST_SCALE)
