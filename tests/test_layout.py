"""The core's imports flow one way, lazy and typing-only ones included; docs/api.md is complete."""

import ast
import re
import tomllib
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLOORS = [
    "_version _lazy _moved errors limits cache cores host foreign progress devices"
    " kernels workers randomness registry drawing interfaces coupling",
    "io",
    "samples",
    "transport",
    "evaluation",
    "training",
    "applying correction color runs suites testing sklearn toolkit",
    "__init__",
    "cli __main__",
]
FLOOR = {part: number for number, parts in enumerate(FLOORS) for part in parts.split()}


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


CORE = {module_of(path): path for path in (ROOT / "otmap").rglob("*.py")}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def home(name):
    """The core's file that holds a dotted name."""
    found = [each for each in (name, f"{name}.__init__") if each in CORE]
    return found[0] if found else home(name.rpartition(".")[0])


GRAPH = {
    module: {home(name) for name in imported_names(path) if name.split(".")[0] == "otmap"}
    for module, path in CORE.items()
}
EDGES = [(user, used) for user, all_used in GRAPH.items() for used in all_used]


def test_no_floor_imports_from_above():
    floors = [(FLOOR[user.split(".")[1]], FLOOR[used.split(".")[1]]) for user, used in EDGES]
    assert [edge for edge, (own, other) in zip(EDGES, floors, strict=True) if other > own] == []
    assert any(other < own for own, other in floors)


@pytest.mark.parametrize("depth", [2, 3, 9], ids=["folders", "inner folders", "files"])
def test_there_is_no_import_circle(depth):
    graph = TopologicalSorter()
    for edge in EDGES:
        user, used = (".".join(module.split(".")[:depth]) for module in edge)
        if user != used:
            graph.add(user, used)
    assert len(list(graph.static_order())) > 10  # it raises, naming the circle


def test_the_core_never_imports_the_plugins():
    names = [name for path in CORE.values() for name in imported_names(path)]
    assert [name for name in names if name.startswith("otmap_plugins")] == []


PUBLIC = set(re.findall(r"^\| `(otmap[\w.]+)`", (ROOT / "docs/api.md").read_text("utf-8"), re.M))


def test_the_page_lists_exactly_the_public_names():
    modules = {name.rpartition(".")[0] for name in PUBLIC}
    assert "otmap" in modules
    exported = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    assert exported == PUBLIC
    for module, _, name in (name.rpartition(".") for name in PUBLIC):
        getattr(import_module(module), name)


def test_the_bundled_plugins_import_only_public_names():
    names = {name for path in (ROOT / "plugins").rglob("*.py") for name in imported_names(path)}
    ours = {name for name in names if name.startswith("otmap.")}
    assert ours
    assert ours - PUBLIC == set()


def test_the_lowest_versions_that_are_tested_are_those_that_are_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    for_users = re.search(r"\[(.*)\]", extras["all"][0])[1].split(",")
    needed = [*project["dependencies"], *(each for name in for_users for each in extras[name])]
    declared = {re.sub(r"\[.*\]", "", each).replace(">=", "==") for each in needed}
    assert declared == set(
        re.findall(r"^\w.*", (ROOT / "constraints-lowest.txt").read_text(), re.M)
    )
