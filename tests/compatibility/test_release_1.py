"""What commit fbe8844 promised. It wrote everything in release_1/: never write that again."""

import json
import runpy
import shutil
import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import otmap
from otmap.testing import check
from otmap.transport.tensor_file import read_tensors, write_tensors

RELEASE = Path(__file__).parent / "release_1"
NOW = runpy.run_path(str(RELEASE.with_name("surface.py")))
SURFACE = json.loads((RELEASE / "surface.json").read_text())
FLAGS, COMPONENTS = SURFACE.pop("flags"), SURFACE.pop("components")
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        (["x", "n=1", "new=2", "*k=0"], True),
        (["x", "new=2", "n=1", "*k=0"], False),
        (["x", "n=2", "*k=0"], False),
        (["x", "n=1"], False),
        (["x", "n=1", "*k=0", "*needed"], False),
    ],
)
def test_a_changed_signature_is_seen(now, fits):
    assert NOW["accepts"](now, ["x", "n=1", "*k=0"]) == fits


def test_every_name_is_where_it_was_and_takes_what_it_took():
    assert NOW["broken_names"](SURFACE) == []


def test_a_moved_module_is_the_same_object_under_both_names():
    import otmap.io.table

    assert otmap.io.table is import_module("otmap.io.tables.table")


@pytest.mark.parametrize(("kind", "then"), [("flags", FLAGS), ("components", COMPONENTS)])
def test_every_flag_component_and_option_remains(kind, then):
    now = NOW[kind]()
    assert [(name, each) for name in then for each in then[name] if each not in now[name]] == []
    assert then.keys() <= now.keys()


def test_the_example_plugin_still_conforms(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("otmap_example")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.syspath_prepend(RELEASE)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    try:
        for component in import_module("otmap_example").otmap_components():
            loaded = component.load()
            assert RELEASE in Path(sys.modules[loaded.__module__].__file__).parents
            check(component.kind, loaded if component.kind == "map" else loaded())
    finally:
        for name in [name for name in sys.modules if name.startswith("otmap_example")]:
            del sys.modules[name]


def test_a_map_from_the_command_gives_the_file_that_it_gave(command):
    assert (
        command("apply", RELEASE / "counts.otmap", RELEASE / "counts.csv", "-o", "o.csv").code == 0
    )
    expected = pd.read_csv(RELEASE / "counts-mapped.csv")
    pd.testing.assert_frame_equal(pd.read_csv("o.csv"), expected, rtol=1e-4, atol=1e-6)
    assert "Verdict: Use with care" in command("info", RELEASE / "counts.otmap").out


def test_a_map_that_transported_a_label_still_does():
    mapped = otmap.load(RELEASE / "frame.otmap")(pd.read_csv(RELEASE / "counts.csv"))
    pd.testing.assert_frame_equal(mapped, pd.DataFrame(EXPECTED["frame"]))


@pytest.fixture
def samples():
    with np.load(RELEASE / "samples.npz") as stored:
        return stored["x"], stored["y"]


def test_a_checkpoint_resumes_to_the_map_that_the_release_made(samples, tmp_path):
    path = shutil.copy(RELEASE / "dpot.checkpoint", tmp_path)
    with warnings.catch_warnings(action="error", category=otmap.OtmapWarning):
        resumed = otmap.fit(*samples, checkpoint=path, resume=True, **EXPECTED["dpot"]["options"])
    stored = read_tensors(RELEASE / "dpot.checkpoint", "checkpoint")[1]["stages"]["dpot"]
    assert resumed.info["refitted"] and stored["step"] < 60
    np.testing.assert_allclose(resumed(samples[0][:5]), EXPECTED["dpot"]["unbroken"], atol=0.02)


@pytest.mark.parametrize("name", ["dpot", "auto"])
def test_a_checkpoint_that_cannot_be_resumed_yields_its_best_map(name, samples, tmp_path):
    tensors, header = read_tensors(RELEASE / f"{name}.checkpoint", "checkpoint")
    write_tensors(path := tmp_path / "c", tensors, header | {"fingerprint": "of other recipes"})
    options = EXPECTED[name]["options"] | {"checkpoint": path, "resume": True}
    with pytest.warns(otmap.OtmapWarning, match="cannot be resumed exactly"):
        best = otmap.fit(*samples, **options)
    assert best.info["steps"] in [stage["step"] for stage in header["stages"].values()]
    assert best.diagnosis.energy_distance < 0.95 * best.diagnosis.gaussian
    assert path.exists()
    x = samples[0]
    with pytest.raises(otmap.OtmapError, match="other data or settings"):
        otmap.fit(x, np.sign(x[::-1]) + 0.1 * x, **options)


def test_a_suite_folder_opens_whole_and_survives_a_new_run(command):
    folder = Path(shutil.copytree(RELEASE / "suite", "suite"))
    then = pd.read_csv(folder / "results.csv", keep_default_na=False).set_index("cell")
    now = otmap.load_comparison(folder).frame.set_index("cell").loc[then.index, then.columns]
    pd.testing.assert_frame_equal(now.fillna({"trained_solver": ""}), then, check_dtype=False)
    assert "9.55 ± 1.4 %" in command("compare", "--stored", "--out", folder).out

    otmap.compare(objective="gaussian", samples=64, eval_points=64, pictures=False, out=folder)
    assert set(then.index) < set(otmap.load_comparison(folder).frame.cell)
