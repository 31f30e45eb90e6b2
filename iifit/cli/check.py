"""`iifit check NAME`: a command for each registered check, made from its signature."""

import inspect
import re
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from iifit.cli.common import Config, Out, Output, Overwrite, Scheduler, Seed, Workers, load
from iifit.plugins import load_plugins

if TYPE_CHECKING:
    from iifit.checks.outcome import Registered


def _checks() -> dict[str, "Registered"]:
    from iifit.checks.outcome import CHECKS

    load_plugins()
    return CHECKS


class _Checks(TyperGroup):
    """Finds its commands only when it is used, so that `iifit --help` imports none of them."""

    def list_commands(self, _: Any) -> list[str]:
        return list(_checks())

    def get_command(self, _: Any, name: str) -> Any:
        if name not in _checks():
            return None
        own = typer.Typer(add_completion=False, rich_markup_mode=None)
        own.command(name)(_command(name, _checks()[name]))
        return typer.main.get_command(own)


app = typer.Typer(
    cls=_Checks,
    help="Test the Fisher forecast, or the samplers, on a scenario.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


def _command(name: str, check: "Registered") -> Callable[..., None]:
    taken = inspect.signature(check.function).parameters

    def command(config: Path, out: Path | None, overwrite: bool, **options: Any) -> None:
        from iifit.report.pages import check_page
        from iifit.store.runner import Runner

        scenario = load(config)
        output = Output(out, name, overwrite, f"{name}-tasks")
        given = {key: value for key, value in options.items() if value not in (None, [])}
        if "runner" in taken:
            where = {key: given.pop(key, None) for key in ("scheduler", "workers")}
            given["runner"] = Runner(folder=output.progress, progress=True, **where)
        given |= {"progress": True} if "progress" in taken else {}
        found = output.resume(lambda: check.function(scenario, **given))
        output.finish(found.summary(), lambda: check_page(found), scenario.title, found.verdict)

    options = [("config", Config, inspect.Parameter.empty), ("out", Out, None)]
    hints = typing.get_type_hints(check.function)
    texts = argument_texts(check.function)
    for key, parameter in list(taken.items())[1:]:
        flag = check.flags.get(key, key)
        kind = hints.get(key, type(parameter.default))
        default = parameter.default
        if key == "runner":
            options += [("scheduler", Scheduler, None), ("workers", Workers, None)]
        elif key == "seed":
            options.append((key, Seed, default))
        elif flag is not None and key != "progress":
            if typing.get_origin(kind) in (Sequence, list, tuple):
                kind = list[typing.get_args(kind)[0]] | None  # type: ignore[misc]
                default = None
            option = typer.Option(
                f"--{flag.replace('_', '-')}", help=texts.get(key, ""), show_default=False
            )
            options.append((key, Annotated[kind, option], default))
    options.append(("overwrite", Overwrite, False))  # type: ignore[arg-type]
    parameters = [
        inspect.Parameter(k, inspect.Parameter.KEYWORD_ONLY, annotation=a, default=d)
        for k, a, d in options
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {key: annotation for key, annotation, _ in options}
    command.__doc__ = (inspect.getdoc(check.function) or "").split("\n\n")[0]
    return command


def argument_texts(documented: object) -> dict[str, str]:
    """What the "Args:" section says of each argument, by name."""
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(documented) or "", re.MULTILINE)
    entries = re.findall(
        r"^    \**(\w+): (.*(?:\n {5,}.*)*)", section[1] if section else "", re.MULTILINE
    )
    return {name: " ".join(text.split()) for name, text in entries}
