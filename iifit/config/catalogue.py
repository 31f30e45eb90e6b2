"""The scenarios that ship with iifit."""

import tomllib
from importlib.resources import files
from pathlib import Path

from iifit.errors import InputError, suggest


def _paths() -> dict[str, Path]:
    # The wheel has them inside the package, and a checkout beside it.
    package = Path(str(files("iifit")))
    folder = package / "mocks" if (package / "mocks").is_dir() else package.parent / "mocks"
    found = {path.stem: path for path in folder.glob("*.toml")}
    return dict(
        sorted((found | {p.parent.name: p for p in folder.glob("*/analysis.toml")}).items())
    )


def ready_scenarios() -> dict[str, str]:
    """Titles by name."""
    return {
        name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in _paths().items()
    }


def locate(config: str | Path) -> Path:
    """A file, or else the ready scenario of that name."""
    path = Path(config)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    ready = _paths()
    if path.name not in ready:
        raise InputError(
            f"'{config}' is neither a file nor a ready scenario; {suggest(path.name, ready)}"
        )
    return ready[path.name]
