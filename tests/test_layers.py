import ast

import pytest
from helpers import ROOT

import iifit

LAYERS = [
    "physics",
    "forward",
    "data",
    "observing",
    "forecast",
    "inference",
    "checks",
    "report",
    "config",
    "cli",
]


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "iifit" and len(parts) > 1 and parts[1] in LAYERS:
                    yield parts[1]


def test_the_scan_sees_every_form_of_import():
    source = "import iifit.cli.fit\nfrom iifit import checks\nif 1:\n from iifit.data import text"
    assert set(imported_layers(source)) == {"cli", "checks", "data"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for path in (ROOT / "iifit" / layer).rglob("*.py"):
        assert set(imported_layers(path.read_text("utf-8"))) <= allowed, path


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (iifit, iifit.forecast, iifit.checks):
        for name in module.__all__:
            assert getattr(module, name) and name in manual, name
