import inspect
import re
from functools import cached_property

import matplotlib
import pytest
from matplotlib import pyplot

import torch_plr
from tests.processes import ROOT
from tests.project.installed import find_snippets, run_snippets

matplotlib.use("agg")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
WITHOUT_SNIPPETS = {"CONTRIBUTING", "algorithms", "glossary", "index", "paper", "performance"}
WITHOUT_SNIPPETS |= {"reference", "simulations", "torch-versions"}
# tests/stacks runs these, which need the training frameworks.
WITH_FRAMEWORKS = {"training-stacks", "pretrained-models"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_are_found_on_the_pages_that_should_have_them(page):
    assert bool(find_snippets(page.read_text("utf-8"))) == (page.stem not in WITHOUT_SNIPPETS)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.stem not in WITHOUT_SNIPPETS | WITH_FRAMEWORKS],
    ids=lambda page: page.name,
)
def test_snippets_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, output = run_snippets(page)
    pyplot.close("all")
    for shown in re.findall(r"^```output\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert shown in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    unlisted = [page.name for page in PAGES[1:] if f"{page.name})" not in readme]
    assert unlisted == ["index.md"]  # That is the site's own list.


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.rst"))
    listed = re.findall(r"^\.\. auto(?:class|function):: (\w+)", pages, re.MULTILINE)
    assert {*torch_plr.__all__, *torch_plr.types.__all__} <= set(listed)


@pytest.mark.parametrize("name", torch_plr.__all__)
def test_every_argument_has_an_entry_and_every_name_an_example(name):
    public = getattr(torch_plr, name)
    text = inspect.getdoc(public)
    if public is not torch_plr.CPCResult:  # Users do not construct it.
        for argument in inspect.signature(public).parameters:
            assert re.search(rf"^    \**{argument}:", text, re.MULTILINE), argument
    assert "Example:" in text
    assert inspect.isclass(public) or "Returns:" in text or public is torch_plr.rebase


def test_no_property_has_a_colon_in_its_first_line():
    # The site would print what comes before it as the property's type.
    public = [getattr(each, name) for each in (torch_plr, torch_plr.types) for name in each.__all__]
    first_lines = [
        member.__doc__.splitlines()[0]
        for kind in filter(inspect.isclass, public)
        for name, member in vars(kind).items()
        if isinstance(member, property | cached_property) and member.__doc__ and name[0] != "_"
    ]
    assert first_lines
    assert [line for line in first_lines if ":" in line] == []
