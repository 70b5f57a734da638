"""The manual's links lead somewhere, and the README's examples run."""

import re
from pathlib import Path

import pytest

from sifrk_mpi import run

CHECKOUT = Path(__file__).parents[1]
README = CHECKOUT / "README.md"
PAGES = sorted((CHECKOUT / "docs").glob("*.md"))


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_to_a_file_and_a_heading():
    for page in (README, *PAGES):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in prose(README)] == []


@pytest.mark.parametrize("case", re.findall(r"(?s)```toml\n(.*?)```", README.read_text()))
def test_the_readmes_cases_run(case, tmp_path):
    (tmp_path / "case.toml").write_text(case)
    small = {"grid.points": [8, 8, 8], "time.end": 1}
    assert run(tmp_path / "case.toml", tmp_path / "out", set=small).summary["status"] == "finished"
