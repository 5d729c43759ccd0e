"""Self-contained pages: one for a place, and one over a study."""

from covid_school._report.place import place_page
from covid_school._report.study import study_page
from covid_school._report.wording import answer, misfit

__all__ = ["answer", "misfit", "place_page", "study_page"]
