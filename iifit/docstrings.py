"""Reading the arguments out of a docstring, for the command line's help."""

import inspect
import re


def argument_texts(documented: object) -> dict[str, str]:
    """What the "Args:" section says of each argument, by name."""
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(documented) or "", re.MULTILINE)
    entries = re.findall(
        r"^    \**(\w+): (.*(?:\n {5,}.*)*)", section[1] if section else "", re.MULTILINE
    )
    return {name: " ".join(text.split()) for name, text in entries}
