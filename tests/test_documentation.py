"""The examples in the README and the docs run as written: every python block, and every `qpfit` line of a sh block."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import qpfit
from qpfit import fit
from qpfit.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").glob("*.md") if page.name != "api.md")]
FITS = {}


def fit_once(source, *arguments, **options):
    """Many pages begin with the same fit to a file in data/."""
    if not all(str(part).startswith("data/") for part in (source if isinstance(source, list) else [source])):
        return fit(source, *arguments, **options)
    if (call := repr((source, arguments, sorted((options | {"progress": None}).items())))) not in FITS:
        FITS[call] = fit(source, *arguments, **options)
    return FITS[call]


@pytest.fixture
def quick_examples(tmp_path, monkeypatch, blank_figure, batch_in_process, short_chain, rough_intervals):
    """A folder like a clone's. The examples are asked only to run, so their bands and intervals may be rough."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(vars(qpfit), "fit", fit_once)
    monkeypatch.setattr("qpfit.cli.commands.DEFAULT_BANDS", 10)
    monkeypatch.setattr("qpfit.fitting.posterior.peaks.ROUGH_STEPS", 1)
    monkeypatch.setattr("qpfit.fitting.posterior.peaks.POLISHED", 1)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, run, quick_examples):
    text, names = page.read_text(encoding="utf-8"), {}
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / link if link else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (link, anchor)
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, names)
        for line in block.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("qpfit "):
                status, _, err = run(*shlex.split(line, comments=True)[1:])
                assert status == 0, f"{line}\n{err}"
    pyplot.close("all")


def public_objects():
    owners = {"": qpfit, "profiles.": qpfit.profiles, "analytic.": qpfit.analytic}
    named = {f"{prefix}{name}": getattr(owner, name) for prefix, owner in owners.items() for name in owner.__all__}
    return {name: thing for name, thing in named.items() if callable(thing) and name != "PointMass"}


def test_the_reference_has_everything_public():
    reference = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs" / "reference").iterdir())
    assert [name for name in public_objects() if not re.search(rf":: qpfit\.{name}\b", reference)] == []
    assert f"version: {qpfit.__version__}" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
def test_every_public_name_has_an_example_that_runs(quick_examples):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.DOTALL)[1], names)
    things = public_objects() | {"fit": fit}
    for name, owner in list(things.items()):
        members = [member for member in dir(owner) if member[0] != "_"] if isinstance(owner, type) else []
        members = [member for member in members if member in ("beta", "g")] if name == "Anisotropy" else members
        found = {f"{name}.{member}": getattr(owner, member) for member in members if not hasattr(ValueError, member)}
        things |= {key: value for key, value in found.items() if callable(value) or hasattr(value, "__get__")}
    runner = doctest.DocTestRunner()
    for text, name in {thing.__doc__: name for name, thing in things.items()}.items():
        example = doctest.DocTestParser().get_doctest(text or "", dict(names), name, None, 0)
        assert example.examples and not runner.run(example).failed, name
    pyplot.close("all")


def test_every_flag_that_a_message_or_page_names_exists(run):
    commands = ("fit", "batch", "sample", "profile", "critical-radius")
    flag = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]+")
    known = set(flag.findall(build_parser().format_help()))
    for command in commands:
        known |= set(flag.findall(run(command, "--help")[1]))
    for path in [*PAGES, *(ROOT / "qpfit").rglob("*.py")]:
        assert set(flag.findall(path.read_text(encoding="utf-8"))) <= known, path.name
