"""The examples in the README and the docs run as written: every python block, and every `qpfit` line of a sh block."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import qpfit
from qpfit.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, run, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / link if link else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (link, anchor)
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, names)
        for line in block.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("qpfit "):
                status, _, err = run(*shlex.split(line, comments=True)[1:])
                assert status == 0, f"{line}\n{err}"
    pyplot.close("all")


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = [
        name
        for owner in (qpfit, qpfit.Model, qpfit.FitResult, qpfit.profiles)
        for name in getattr(owner, "__all__", dir(owner))
    ]
    assert [name for name in public if not name.startswith("_") and name not in reference] == []
    assert f"version: {qpfit.__version__}" in (ROOT / "CITATION.cff").read_text()


def test_every_flag_that_a_message_or_page_names_exists(run):
    commands = ("fit", "batch", "sample", "profile", "critical-radius")
    flag = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]+")
    known = set(flag.findall(build_parser().format_help()))
    for command in commands:
        known |= set(flag.findall(run(command, "--help")[1]))
    for path in [*PAGES, *(ROOT / "qpfit").rglob("*.py")]:
        assert set(flag.findall(path.read_text(encoding="utf-8"))) <= known, path.name
