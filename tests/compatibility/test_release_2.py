"""What commit 885fc02 promised. It wrote everything in release_2/: never write that again."""

import json
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import otmap

RELEASE = Path(__file__).parent / "release_2"
NOW = runpy.run_path(str(RELEASE.with_name("surface.py")))
SURFACE = json.loads((RELEASE / "surface.json").read_text())
FLAGS, COMPONENTS = SURFACE.pop("flags"), SURFACE.pop("components")
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.fixture
def samples():
    with np.load(RELEASE / "samples.npz") as stored:
        return stored["x"], stored["y"]


def test_every_documented_name_is_where_it_was_and_takes_what_it_took():
    assert NOW["broken_names"](SURFACE) == []


@pytest.mark.parametrize(("kind", "then"), [("flags", FLAGS), ("components", COMPONENTS)])
def test_every_flag_component_and_option_remains(kind, then):
    now = NOW[kind]()
    assert [(name, each) for name in then for each in then[name] if each not in now[name]] == []
    assert then.keys() <= now.keys()


@pytest.mark.parametrize("name", ["dpot", "undiagnosed", "unbalanced"])
def test_a_checkpoint_resumes_to_the_map_that_the_release_made(name, samples, tmp_path):
    path = shutil.copy(RELEASE / f"{name}.checkpoint", tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        resumed = otmap.fit(*samples, checkpoint=path, resume=True, **EXPECTED[name]["options"])
    # Another processor rounds the balancer's weights otherwise, and the fit then keeps what it has.
    if any("cannot be resumed exactly" in str(each.message) for each in caught):
        assert name == "unbalanced" and Path(path).exists()
        assert resumed.diagnosis.energy_distance < resumed.diagnosis.identity
    else:
        np.testing.assert_allclose(resumed(samples[0][:5]), EXPECTED[name]["unbroken"], atol=0.02)


def test_a_checkpoint_with_a_continuous_condition_goes_on_in_its_own_coordinates(samples, tmp_path):
    then, (x, y) = json.loads((RELEASE / "conditional.json").read_text()), samples
    c, d = np.arange(len(x)) / len(x), np.arange(len(y)) / len(y)
    path = shutil.copy(RELEASE / "conditional.checkpoint", tmp_path)
    options = {"source_condition": c, "target_condition": d, **then["options"]}
    resumed = otmap.fit(x, y + 30 * (d * d * d)[:, None], checkpoint=path, resume=True, **options)
    mapped = resumed(x[:5], np.linspace(0.02, 0.98, 5))
    np.testing.assert_allclose(mapped, then["unbroken"], atol=0.02)


def test_an_unbalanced_map_moves_as_it_did_and_is_judged_alike(samples):
    transport, then = otmap.load(RELEASE / "unbalanced.otmap"), EXPECTED["unbalanced.otmap"]
    np.testing.assert_allclose(transport(samples[0][:5]), then["mapped"], atol=1e-6)
    np.testing.assert_allclose(transport.shared_mass(samples[0][:5]), then["shared_mass"], 1e-5)
    assert transport.diagnosis.to_json() == then["diagnosis"] | {"metrics": {}}
    now = otmap.evaluate(transport, *samples)
    assert now.flags == then["evaluated"]["flags"]
    for name in ("energy_distance", "gaussian", "shared_mass"):
        assert getattr(now, name) == pytest.approx(then["evaluated"][name], abs=0.03)


@pytest.mark.filterwarnings("ignore:The batch")
def test_a_correction_applies_as_it_did_and_takes_a_later_batch(samples, command):
    assert command("apply", RELEASE / "days.otmap", RELEASE / "days.csv", "-o", "o.csv").code == 0
    expected = pd.read_csv(RELEASE / "days-corrected.csv")
    pd.testing.assert_frame_equal(pd.read_csv("o.csv"), expected, atol=1e-5)
    assert "'tue' has few cells" in command("info", RELEASE / "days.otmap").out
    late = pd.DataFrame(samples[1][150:300] + 1, columns=["a", "b"]).assign(day="wed")
    corrected = otmap.correct(late, "day", known=RELEASE / "days.otmap", workers=1)
    np.testing.assert_allclose(corrected[["a", "b"]].head(), EXPECTED["late"], atol=0.4)


def test_a_suite_folder_opens_whole():
    then = pd.read_csv(RELEASE / "suite/results.csv", keep_default_na=False).set_index("cell")
    now = otmap.load_comparison(RELEASE / "suite").frame.set_index("cell")
    now = now.loc[then.index, then.columns].fillna({"trained_solver": ""})
    pd.testing.assert_frame_equal(now, then, check_dtype=False)
