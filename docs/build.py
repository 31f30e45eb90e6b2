"""Writes the site's pages, from those here that also read well in the repository.

Zensical has no hooks, so this runs before it. It runs the tutorials, lists the API, and copies
every file of the repository that a page links to.
"""

import importlib
import re
import shutil
from pathlib import Path

import nbformat
import tutorials

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "site-pages"  # the docs_dir of mkdocs.yml
OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")
API = re.compile(r"^::: (\S+) (.+)$", re.MULTILINE)
EXECUTED = ("index", "tutorial-", "extending")


def write_page(source):
    markdown = source.read_text("utf-8")
    if source.name.startswith(EXECUTED):
        book = tutorials.executed(markdown)
        nbformat.write(book, PAGES / f"{source.stem}.ipynb")
        markdown = tutorials.with_outputs(markdown, book)
        markdown += f"\n\n[Download this page as a notebook]({source.stem}.ipynb).\n"
    for target in OUTSIDE.findall(markdown):
        copy = PAGES / "files" / target
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / target, copy)
    markdown = OUTSIDE.sub(r"](files/\1)", markdown)
    (PAGES / source.name).write_text(API.sub(api_entries, markdown), "utf-8")


def api_entries(match):
    """One entry for each name that a line lists."""
    module = importlib.import_module(match[1])
    names = match[2].split()
    return "\n\n".join(f"::: {getattr(module, name).__module__}.{name}" for name in names)


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    PAGES.mkdir()
    shutil.copy(ROOT / "docs" / "site.css", PAGES)
    for source in sorted(ROOT.glob("docs/*.md")):
        write_page(source)
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](../")
    (PAGES / "files" / "CHANGELOG.md").write_text(changes, "utf-8")


if __name__ == "__main__":
    main()
