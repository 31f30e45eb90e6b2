"""Builds the site from pages that also read well in the repository."""

import importlib
import re
import sys
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "docs"))
tutorials = importlib.import_module("tutorials")

OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")
EXECUTED = ("index", "tutorial-")


def on_files(files, config):
    """Add each tutorial's notebook, and every file of the repository that a page links to."""
    pages = {page.stem: page.read_text("utf-8") for page in ROOT.glob("docs/*.md")}
    for target in sorted({target for text in pages.values() for target in OUTSIDE.findall(text)}):
        if not target.endswith(".md"):
            files.append(File.generated(config, f"files/{target}", abs_src_path=str(ROOT / target)))
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](../")
    files.append(File.generated(config, "files/CHANGELOG.md", content=changes))
    for name, text in sorted(pages.items()):
        if name.startswith(EXECUTED):
            content = nbformat.writes(tutorials.executed(text))
            files.append(File.generated(config, f"{name}.ipynb", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.name == "CHANGELOG":
        return markdown
    if page.file.name.startswith(EXECUTED):
        markdown = tutorials.with_outputs(markdown, tutorials.executed(markdown))
        markdown += f"\n\n[Download this page as a notebook]({page.file.name}.ipynb).\n"
    markdown = OUTSIDE.sub(r"](files/\1)", markdown)
    return re.sub(r"^::: (\S+)(?: (.+))?$", _entries, markdown, flags=re.MULTILINE)


def _entries(match):
    """One entry for each name that is listed, or else for each that the module exports."""
    module = importlib.import_module(match[1])
    names = match[2].split() if match[2] else module.__all__
    return "\n\n".join(f"::: {getattr(module, name).__module__}.{name}" for name in names)
