import ast
from graphlib import CycleError, TopologicalSorter

import pytest
from helpers import ROOT

LAYERS = [
    "physics",
    "targets",
    "render",
    "data",
    "model",
    "observing",
    "forecast",
    "store",
    "results",
    "inference",
    "population",
    "analysis",
    "plots",
    "checks",
    "report",
    "config",
    "cli",
]
LENSING = {"physics", "targets", "render", "data", "model", "observing", "forecast"}
# These see only a likelihood over standard normal variables.
SAMPLERS = "ensembles importance mixture modes nested proposal sampler settings target"


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "iifit" and len(parts) > 1 and parts[1] in LAYERS:
                    yield parts[1]


def forbidden(layer, source):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    return set(imported_layers(source)) - allowed


def test_the_scan_sees_every_form_of_import_that_points_the_wrong_way():
    source = "import iifit.cli.fit\nfrom iifit import checks\nif 1:\n from iifit.data import text"
    assert forbidden("model", source) == {"cli", "checks"}
    assert forbidden("render", source) == {"cli", "checks", "data"}
    assert not forbidden("cli", source)


def test_every_package_has_a_place():
    packages = {path.parent.name for path in (ROOT / "iifit").glob("*/__init__.py")}
    assert packages - {"compat"} == set(LAYERS)  # each layer calls it for its own older files


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    for path in (ROOT / "iifit" / layer).rglob("*.py"):
        assert not forbidden(layer, path.read_text("utf-8")), path


@pytest.mark.parametrize("name", [*SAMPLERS.split(), "smc/tempering", "smc/pooling"])
def test_a_sampler_knows_nothing_of_lensing(name):
    source = (ROOT / "iifit" / "inference" / f"{name}.py").read_text("utf-8")
    assert not LENSING & set(imported_layers(source))


def test_no_two_classes_have_one_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "iifit").rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []


def import_graph():
    """Every import of one module by another, including those inside functions."""
    graph = {}
    for path in (ROOT / "iifit").rglob("*.py"):
        if path.name != "__init__.py":
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            graph[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return graph


def test_no_modules_import_each_other():
    graph = import_graph()
    TopologicalSorter(graph).prepare()
    graph["iifit.targets.catalogue"].add("iifit.targets.quasar")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()
