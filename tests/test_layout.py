"""docs/api.md lists the public names. import-linter holds the floors: see pyproject.toml."""

import re
import tomllib
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
PUBLIC = set(re.findall(r"^\| \[?`(otmap[\w.]+)`", (ROOT / "docs/api.md").read_text("utf-8"), re.M))


def test_the_page_lists_exactly_the_public_names():
    modules = {name.rpartition(".")[0] for name in PUBLIC}
    assert "otmap" in modules
    exported = {f"{module}.{name}" for module in modules for name in import_module(module).__all__}
    assert exported == PUBLIC
    for module, _, name in (name.rpartition(".") for name in PUBLIC):
        getattr(import_module(module), name)


def test_the_reference_has_every_public_object():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)
    assert {name.rpartition(".")[2] for name in PUBLIC} <= {n.rpartition(".")[2] for n in listed}


def test_the_example_plugin_imports_only_public_names():
    text = "".join(path.read_text() for path in (ROOT / "plugins" / "example").rglob("*.py"))
    lines = re.findall(r"^from (otmap[\w.]*) import (.*)", text, re.M)
    names = {f"{module}.{name}" for module, listed in lines for name in listed.split(", ")}
    assert {"otmap.Balancer", "otmap.Corrector", "otmap.Metric"} <= names <= PUBLIC


def test_the_lowest_versions_that_are_tested_are_those_that_are_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    for_users = re.search(r"\[(.*)\]", extras["all"][0])[1].split(",")
    needed = [*project["dependencies"], *(each for name in for_users for each in extras[name])]
    declared = {re.sub(r"\[.*\]|,<.*", "", each).replace(">=", "==") for each in needed}
    assert declared == set(
        re.findall(r"^\w.*", (ROOT / "constraints-lowest.txt").read_text(), re.M)
    )
