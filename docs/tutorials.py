"""Runs a page's Python as a notebook, so that the site shows its output and offers the file."""

import hashlib
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from iifit.store.identity import library_digest

KEPT = Path(__file__).parents[1] / ".tutorial_cache"
CODE = re.compile(r"```python\n(.*?)```\n", re.DOTALL)


def executed(markdown):
    """The notebook of a page. An error or a fit that has not converged stops the build."""
    digest = hashlib.sha256((library_digest() + markdown).encode()).hexdigest()
    path = KEPT / f"{digest}.ipynb"
    if path.exists():
        return nbformat.read(path, as_version=4)
    cells = []
    for index, text in enumerate(CODE.split(markdown)):
        make = nbformat.v4.new_code_cell if index % 2 else nbformat.v4.new_markdown_cell
        cells.append(make(text.strip()))
    book = nbformat.v4.new_notebook(cells=cells)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(book, resources={"metadata": {"path": folder}}).execute()

    for cell in code_cells(book):
        if any("ConvergenceWarning" in output.get("text", "") for output in cell.outputs):
            raise RuntimeError(f"this fit has not converged:\n{cell.source}")
        # Progress bars and warnings name files of the machine that built the site.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    KEPT.mkdir(exist_ok=True)
    nbformat.write(book, path)
    return book


def code_cells(book):
    return [cell for cell in book.cells if cell.cell_type == "code"]


def with_outputs(markdown, book):
    """A block of "text" in the page is output that was kept, since it takes minutes to make."""
    cells = iter(code_cells(book))
    markdown = CODE.sub(lambda block: block[0] + _shown(next(cells).outputs), markdown)
    return markdown.replace("```text\n", "``` { .text .output .no-copy }\n")


def _shown(outputs):
    text = "".join(output.get("text", "") for output in outputs).rstrip()
    parts = [f"\n```text\n{text}\n```\n"] if text else []
    for output in outputs:
        if image := output.get("data", {}).get("image/png"):
            address = f"data:image/png;base64,{image.strip()}"
            parts.append(f"\n![The figure that this code draws]({address})\n")
    return "".join(parts)
