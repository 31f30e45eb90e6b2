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
    [p for p in PAGES if p.name.startswith(("README", "api", "extending"))],
    ids=lambda p: p.name,
)
def test_the_code_runs(page, tmp_path):
    """The tutorials run when the site is built."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.S))
    (tmp_path / "page.py").write_text(code, "utf-8")
    # A process of its own, since a page may register samplers and nuisances.
    ran = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0 and ran.stdout, ran.stderr[-3000:]
    assert "ConvergenceWarning" not in ran.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: iifit (.+)$", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.M
    )
    submodules = {"checks", "forecast", "plots"}
    elsewhere = set(iifit.forecast.__all__) | submodules
    assert set(" ".join(listed).split()) == set(iifit.__all__) - elsewhere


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
