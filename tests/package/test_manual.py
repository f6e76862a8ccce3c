"""The manual's code runs, page by page, and its links lead somewhere.

A block whose first line is a comment that names a file is written to that file.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot
from support.shared import ROOT, shared

import hlcore
from hlcore.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC_FILES = ("platcov.csv", "ke2022_sarscov2.xlsx")
TESTED_ELSEWHERE = ("hlcore reproduce", "--scheduler")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for name in filter(text.__contains__, PUBLIC_FILES):
        shutil.copy(shared(f"files/{name}"), tmp_path)
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.S | re.M):
        if named := re.match(r"# (\S+\.(toml|csv))\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                if line.startswith("hlcore ") and not any(
                    part in line for part in TESTED_ELSEWHERE
                ):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    pyplot.close("all")
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / link).exists(), link


def test_the_manual_lists_every_public_name_and_every_page():
    api, contents = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "index.md")
    )
    assert [name for name in hlcore.__all__ if not re.search(rf"`{name}\b", api)] == []
    assert [page.name for page in PAGES[1:] if page.name not in contents] == ["index.md"]


def test_every_file_that_states_the_version_agrees():
    for name in ("CITATION.cff", "r/DESCRIPTION"):
        if (ROOT / name).exists():  # an sdist has no R package
            text = (ROOT / name).read_text(encoding="utf-8")
            assert f"\nversion: {hlcore.__version__}\n" in text.lower()
