"""The manual's references are complete, and its links lead somewhere."""

import re

import pytest

from commonack import incidents
from commonack.errors import Drop
from commonack.files.channel_option import MODELS
from commonack.options.definitions import OPTIONS
from commonack.options.option import flag_name
from commonack_lab import theory
from commonack_lab.analysis.planning.plan import SchemePlan
from commonack_lab.results.summary import TrialSummary
from docs import generate
from tests.docs.pages import PAGES
from tests.support import ROOT


def test_the_tables_of_options_are_what_make_docs_writes():
    page = generate.PAGE.read_text("utf-8")
    assert page == generate.with_current_tables(page)
    # Only a fleet's table has `containers`, so it is listed as a key.
    page = page.replace("`containers = ", "`--containers ")
    assert [name for name in OPTIONS if f"\n| `{flag_name(name)}" not in page] == []


def test_the_list_of_incidents_is_complete():
    constants = {
        value
        for name, value in vars(incidents).items()
        if name.isupper() and not name.startswith("_") and name != "NAMES"
    }
    assert {*Drop, *constants} == set(incidents.NAMES)


NAMES_BY_PAGE = {
    "results": TrialSummary.__struct_fields__,
    "incidents": incidents.NAMES,
    "planning": SchemePlan.__struct_fields__,
    "channels": MODELS,
    "theory": theory.__all__,
}


@pytest.mark.parametrize("page", NAMES_BY_PAGE)
def test_a_reference_page_has_every_name_of_its_subject(page):
    text = (ROOT / f"docs/{page}.md").read_text()
    # A channel model is shown with its parameters, as in `erasure:0.1`.
    assert [name for name in NAMES_BY_PAGE[page] if not re.search(f"`{name}[`:(]", text)] == []


def test_only_one_page_names_tests_and_each_of_them_exists():
    [page] = [page for page in PAGES if re.search(r"`test_\w+`", page.read_text())]
    named = set(re.findall(r"`(test_\w+)`", page.read_text()))
    code = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 20
    assert named - set(re.findall(r"def (test_\w+)", code)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        text = "" if target.is_dir() else target.read_text(errors="replace")
        headings = [
            re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-")
            for h in re.findall(r"^#+ (.*)", text, re.MULTILINE)
        ]
        assert not anchor or anchor in headings, f"{path}#{anchor}"


def test_the_index_lists_every_page():
    listed = re.findall(r"^- \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text(), re.MULTILINE)
    unlisted = set(PAGES) - {(ROOT / "docs" / name).resolve() for name in listed}
    assert unlisted == {ROOT / "README.md", ROOT / "docs/index.md"}
