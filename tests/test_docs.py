import doctest
import inspect
import re
import subprocess
import sys

import pytest
from helpers import ROOT

import iifit
from iifit.cli.check import argument_texts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "docs" / "api.md"],
    ids=lambda p: p.name,
)
def test_the_code_runs(page, tmp_path):
    """The other pages run when the site is built."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.S))
    (tmp_path / "page.py").write_text(code, "utf-8")
    ran = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0 and ran.stdout, ran.stderr[-3000:]
    assert "ConvergenceWarning" not in ran.stderr


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def is_broken(link, folder):
    name, _, anchor = link.partition("#")
    target = folder / name
    return not target.exists() or bool(anchor and anchor not in anchors_of(target))


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)]+)", page.read_text("utf-8"))
    links = [page.name + link if link.startswith("#") else link for link in links]
    assert [link for link in links if is_broken(link, page.parent)] == []


def test_the_code_names_pages_that_exist():
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "iifit").rglob("*.py"))
    links = set(re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", source))
    assert links and [link for link in links if is_broken(link, ROOT)] == []
    assert is_broken("docs/methods.md#no-such-heading", ROOT)


@pytest.mark.parametrize("module", [iifit, iifit.forecast, iifit.checks, iifit.plots])
def test_every_public_name_loads_and_is_in_the_api(module):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = " ".join(re.findall(rf"^::: {module.__name__} (.+)$", page, re.M)).split()
    public = {name for name in module.__all__ if getattr(module, name) is not None}
    if module is iifit:
        public -= {"checks", "forecast", "plots", *iifit.forecast.__all__}
    assert set(listed) == public


def public_callables():
    for module in (iifit, iifit.forecast, iifit.checks, iifit.plots):
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.isclass(found) and not issubclass(found, Exception):
                yield name, found
                for key in dir(found):
                    member = getattr(found, key)
                    ours = getattr(member, "__module__", "") or ""
                    if key[0] != "_" and inspect.isroutine(member) and ours.startswith("iifit"):
                        yield f"{name}.{key}", member
            elif inspect.isfunction(found):
                yield name, found


def undocumented(function):
    names = set(inspect.signature(function).parameters) - {"self"}
    return sorted(names - set(argument_texts(function))) + ["all"] * (not function.__doc__)


def test_every_argument_of_every_public_name_is_documented():
    def careless(mass, x):
        """Args:
        mass: in M☉.
        """

    assert "x" in undocumented(careless)
    assert {name: left for name, own in public_callables() if (left := undocumented(own))} == {}


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(own, id=name)
        for name, own in dict(public_callables()).items()
        if ">>>" in (own.__doc__ or "")
    ],
)
def test_the_docstrings_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(example.__doc__, {"iifit": iifit}, "example", "", 0)
    assert doctest.DocTestRunner().run(test).failed == 0
