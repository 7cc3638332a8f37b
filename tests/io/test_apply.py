"""The `apply` command, against the same map in memory."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import otmap
from otmap.cli import main

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["a", "b"])
Y = 2 * X.sample(frac=1, random_state=0).reset_index(drop=True) + 5
DOSE = pd.DataFrame({"dose": np.repeat([1.0, 2.0], 100)})


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    otmap.fit(X, Y, objective="gaussian", inverse=True).save(folder / "plain.otmap")
    treated = Y + 3 * DOSE.to_numpy()
    otmap.fit(X, treated, objective="gaussian", target_condition=DOSE).save(folder / "dose.otmap")
    return folder


@pytest.fixture
def apply(maps, tmp_path, capsys):
    def apply(name, frame, *flags, output="out.csv"):
        frame.to_csv(tmp_path / "in.csv", index=False)
        files = [maps / f"{name}.otmap", tmp_path / "in.csv", "-o", tmp_path / output]
        with pytest.raises(SystemExit) as stop:
            main(["apply", *map(str, files), *flags])
        printed = capsys.readouterr()
        if stop.value.code:
            assert stop.value.code == 2 and not (tmp_path / "out.csv").exists()
            return None, printed
        return pd.read_csv(tmp_path / output, dtype={"id": str}), printed

    return apply


@pytest.mark.parametrize("flags", [[], ["--inverse"], ["--t", "0.25"]])
def test_matches_the_map_in_memory(flags, apply, maps):
    transport = otmap.load(maps / "plain.otmap")
    frame = X[["b", "a"]].assign(id="007")
    result, _ = apply("plain", frame, *flags)
    t = 0.25 if "--t" in flags else 1
    expected = transport.inverse(X) if "--inverse" in flags else transport.interpolate(X, t)
    np.testing.assert_allclose(result[["a", "b"]], expected, atol=1e-12)
    assert list(result) == ["b", "a", "id"] and set(result.id) == {"007"}


def test_json_counts_unmapped_rows(apply):
    frame = X.assign(a=X.a.mask(X.index == 3))
    result, printed = apply("plain", frame, "--drop-missing", "--json")
    assert json.loads(printed.out)["unmapped"] == 1
    assert result.b[3] == pytest.approx(X.b[3])


@pytest.mark.parametrize(
    ("extra", "flags"),
    [
        ({"dose": 2}, []),
        ({"mg": 2}, ["--condition", "mg"]),
        ({"dose": 1}, ["--condition", "dose=2"]),
        ({}, ["--condition", "2"]),
    ],
)
def test_ways_to_give_a_condition(extra, flags, apply, maps):
    result, _ = apply("dose", X.assign(**extra), *flags)
    expected = otmap.load(maps / "dose.otmap")(X, condition=2.0)
    np.testing.assert_allclose(result[["a", "b"]], expected, atol=1e-5)


def test_each_warning_shows_once(apply, small_chunks):
    _, printed = apply("dose", (X + 100).assign(dose=9))
    assert printed.err.count("trained range") == 1
    assert printed.err.count("200 of 200 rows lie far outside") == 1


@pytest.mark.parametrize(
    ("name", "frame", "flags", "message"),
    [
        ("plain", X[["a"]], [], "no column 'b'"),
        ("plain", X, ["--condition", "1"], "no conditions"),
        ("dose", X, [], "--condition dose=VALUE"),
        ("dose", X, ["--condition", "high"], "'high'"),
    ],
)
def test_refusals(name, frame, flags, message, apply):
    result, printed = apply(name, frame, *flags)
    assert result is None and message in printed.err


def test_the_input_is_replaced_only_on_request(apply):
    assert "is the input" in apply("plain", X, output="in.csv")[1].err
    result, _ = apply("plain", X, "--overwrite-input", output="in.csv")
    assert result.a.mean() == pytest.approx(5, abs=0.5)


def test_the_file_layer_needs_no_torch():
    code = "import sys, otmap.io.reading.pair, otmap.io.mapping; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
