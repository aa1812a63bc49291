import re

import matplotlib
import pytest
from matplotlib import pyplot

import torch_plr
from tests.processes import ROOT
from tests.project.installed import find_snippets, run_snippets

matplotlib.use("agg")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
WITHOUT_SNIPPETS = {"CONTRIBUTING", "api", "inference", "paper", "performance", "torch-versions"}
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


def test_every_page_and_name_is_listed():
    readme, api = PAGES[0].read_text("utf-8"), (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []
    assert [name for name in torch_plr.__all__ if f"`{name}" not in api] == []
