"""Builds the site from pages that also read well in the repository."""

import importlib
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")


def on_files(files, config):
    """Copy in every file of the repository that a page links to."""
    pages = (page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    for target in sorted({target for text in pages for target in OUTSIDE.findall(text)}):
        files.append(File.generated(config, f"files/{target}", abs_src_path=str(ROOT / target)))
    return files


def on_page_markdown(markdown, **_):
    markdown = OUTSIDE.sub(r"](files/\1)", markdown)
    return re.sub(r"^::: (\S+)$", _entries, markdown, flags=re.MULTILINE)


def _entries(match):
    """One entry for each name that a module exports, since it loads them lazily."""
    module, lines = importlib.import_module(match[1]), [f"## {match[1]}"]
    for name in module.__all__:
        if home := getattr(getattr(module, name), "__module__", None):
            lines.append(f"::: {home}.{name}")
    return "\n\n".join(lines)
