import re

import pytest

import compartmental as cm
from compartmental import tables
from docs.examples import DOCS, PAGES, examples_of, run

NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")


def assert_alike(printed, shown):
    """Another processor gives other draws, so a number may differ by a tenth, and by two in its last decimal."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for now, then in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        last_decimal = 10.0 ** -len(then[1]) if then[1] else 0
        assert abs(float(now[0]) - float(then[0])) <= 0.1 * abs(float(then[0])) + 2 * last_decimal, printed


@pytest.mark.parametrize("page", [page for page in PAGES if examples_of(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_and_print_what_it_shows(page):
    for example, printed in run(page):
        if example["printed"] is not None:
            assert_alike(printed, example["printed"])


def test_every_page_is_listed_in_the_readme_and_the_index():
    readme, index = (page.read_text(encoding="utf-8") for page in (PAGES[0], DOCS / "index.md"))
    pages = [page for page in DOCS.glob("*.md") if page.name != "index.md"]
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme] == []
    assert [page.name for page in pages if f"\n{page.stem}\n" not in index] == []


def test_every_picture_is_shown():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [picture.name for picture in (DOCS / "images").iterdir() if f"images/{picture.name})" not in manual] == []


def test_every_error_warning_and_status_has_its_remedy():
    page = (DOCS / "troubleshooting.md").read_text(encoding="utf-8")
    classes = [name for name in (*cm.__all__, *tables.__all__) if name.endswith(("Error", "Warning"))]
    assert [name for name in (*classes, *cm.Status.__members__) if f"`{name}`" not in page] == []


def test_the_changelog_and_the_citation_have_this_version():
    assert re.findall(r"^## (.*)", (DOCS / "changelog.md").read_text(encoding="utf-8"), re.M)[0] == cm.__version__
    assert f"\nversion: {cm.__version__}\n" in (DOCS.parent / "CITATION.cff").read_text(encoding="utf-8")
