import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import otmap
from otmap.errors import MissingExtraError, PluginError, SpecError
from otmap.registry import Catalog, Component, Spec, create, describe

ROOT = Path(__file__).parents[2]
scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False)
values = scalars | st.text("ab 1.,=[]/", max_size=6)


@given(st.dictionaries(st.text("abc_", min_size=1), values | st.lists(scalars, min_size=1)))
def test_a_spec_survives_printing(options):
    assert Spec.parse(str(Spec("name", options))) == Spec("name", options)


def test_a_grid_expands_to_its_product():
    specs = Spec.parse("dpot[lam=[0.1, 0.3], n_gamma=5]").expand()
    assert list(map(str, specs)) == ["dpot[lam=0.1,n_gamma=5]", "dpot[lam=0.3,n_gamma=5]"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("dpto", "Did you mean 'dpot'"),
        ("dpot[lamb=1]", "Did you mean 'lam'"),
        ("dpot[lam=big]", "must be a finite number"),
        ("dpot[lam=nan]", "must be a finite number"),
        ("dpot[lam=2]", "from 0 to 1"),
        ("dpot[n_gamma=1.5]", "whole number"),
        ("dpot[n_gamma=0]", "1 or more"),
        ("dpot[lam=[0,1]]", "grid"),
        ("dpot[lam", "Cannot read"),
        ("dpot[lam=1,lam=0]", "twice"),
    ],
)
def test_a_wrong_spec_names_its_fault(spec, message):
    with pytest.raises(SpecError, match=message):
        create("objective", spec)


def test_an_instance_is_described_by_the_spec_that_rebuilds_it():
    network = create("map", "resnet[width=8,form=gradient]", 3, 0)
    assert str(describe(network)) == "resnet[width=8,form=gradient]"


def plugin(*components):
    return SimpleNamespace(otmap_components=otmap.hookimpl(lambda: components))


def test_a_clash_or_a_misspelt_hook_is_reported_and_spoils_nothing():
    catalog = Catalog()
    catalog.register(plugin(Component("map", "a", "first:A")), "first")
    typo = catalog.register(SimpleNamespace(otmap_component=otmap.hookimpl(lambda: [])), "typo")
    late = catalog.register(plugin(Component("map", "a", "b:A"), Component("map", "b", "b:B")), "b")
    assert "otmap_component" in typo.problems[0]
    assert "clashes" in late.problems[0]
    assert [component.target for component in catalog.components()] == ["first:A", "b:B"]


def test_a_component_that_cannot_load_says_why():
    with pytest.raises(MissingExtraError, match="pip install absent_library"):
        Component("map", "a", "a:A", requires=("absent_library",)).load()
    with pytest.raises(PluginError, match="subclass of otmap"):
        Component("map", "a", "pathlib:Path").load()


@pytest.mark.parametrize("arguments", [["list"], ["--help"], ["fit", "--help"]])
def test_listing_imports_no_heavy_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "otmap", *arguments]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in finished.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "ot", "numba", "jax", "pandas", "numpy", "scipy", "matplotlib"}
