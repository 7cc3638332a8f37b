import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import otmap
from otmap.evaluation.distances import energy_distance


def test_run_reports_baselines_and_leaves_its_files(command):
    result = command(
        "run", "dpot", "--samples", 2000, "--steps", 6, "--track-gap", "--out", "o", "--json"
    )
    metrics = json.loads(result.out)
    assert metrics["baselines"]["identity"]["rel_l2"] == pytest.approx(0.0294, abs=3e-4)
    assert metrics == json.loads(Path("o/metrics.json").read_text())
    assert {"epsilon", "rel_l2"} <= set(pd.read_csv("o/history.csv"))
    assert otmap.load("o/map.otmap").info["solver"] == "auction"
    for picture in ("picture", "gap"):
        assert np.asarray(Image.open(f"o/{picture}.png")).std() > 5


def test_run_prints_where_the_time_went(command):
    result = command("run", "dpot", "--preset", "paper", "--steps", 2, "--samples", 500)
    for words in ("identity (baseline)", "gaussian (baseline)", "activation=prelu", "Time:"):
        assert words in result.out


def test_sample_fit_apply_evaluate_and_info_with_a_condition(command):
    command("sample", "ellipse[conditional=true]", "--out", ".", "-n", 8000)
    files = "source.csv", "target.csv"
    options = "--objective", "gaussian", "--condition", "kappa", "--inverse"
    fitted = command("fit", *files, "-o", "m.otmap", *options, "--picture", "fit.png")
    assert "Verdict: Good" in fitted.out
    command("apply", "m.otmap", "source.csv", "-o", "there.csv")
    command("apply", "m.otmap", "there.csv", "-o", "back.csv", "--inverse")
    pd.testing.assert_frame_equal(pd.read_csv("back.csv"), pd.read_csv("source.csv"), atol=1e-5)
    diagnosis = json.loads(command("evaluate", "m.otmap", *files, "-o", "e.png", "--json").out)
    assert diagnosis["energy_distance"] < diagnosis["identity"] / 10
    assert "Condition kappa: -0.5 to 0.5" in command("info", "m.otmap").out
    assert Image.open("fit.png").size == Image.open("e.png").size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit good.csv wide.csv -o out", "3"),
        ("fit nan.csv good.csv -o out", "nan.csv"),
        ("fit empty.csv good.csv -o out", "empty"),
        ("fit single.csv good.csv -o out", "single.csv"),
        ("fit good.csv good.csv -o out --solver emdd", "Did you mean 'emd'"),
        ("fit good.csv wide.csv -o good.csv", "is the input"),
        ("apply cut.otmap good.csv -o out.csv", "truncated"),
        ("apply good.otmap wide.csv -o out.csv", "3"),
        ("apply good.otmap good.csv -o out.csv --inverse", "inverse"),
        ("info good.csv", "not an otmap map"),
        ("run dpto --out out", "Did you mean 'dpot'"),
        ("run w2l --arch resnet --out out", "convex"),
        ("list things", "Unknown kind"),
        pytest.param(
            "run dpot --device cuda --out out",
            "--device cpu",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_bad_input_gives_one_message_and_no_output(command, clouds, arguments, message):
    x, y = clouds
    np.savetxt("good.csv", x, delimiter=",")
    np.savetxt("wide.csv", np.column_stack([x, x[:, 0] ** 2]), delimiter=",")
    np.savetxt("nan.csv", np.vstack([x, [np.nan, 1]]), delimiter=",")
    np.savetxt("single.csv", x[:1], delimiter=",")
    Path("empty.csv").touch()
    otmap.fit(x, y, "gaussian", diagnose=False, validate=False).save("good.otmap")
    Path("cut.otmap").write_bytes(Path("good.otmap").read_bytes()[:-20])
    before = set(Path().iterdir())
    result = command(*arguments.split())
    assert (result.code, result.out) == (2, "")
    assert result.err.count("Error:") == 1
    assert message in result.err.splitlines()[-1]
    assert set(Path().iterdir()) == before


def test_list_shows_every_kind(command):
    listed = json.loads(command("list", "--json").out)
    assert list(listed) == [
        *("objectives", "maps", "solvers", "problems"),
        *("balancers", "correctors", "metrics", "costs"),
    ]
    assert "lam=None" in command("list", "objectives", "--options").out


def test_a_cytometry_batch_is_corrected_in_a_new_process(command, data_folder, rng):
    held_out = []
    for day in (1, 2):
        cells = np.loadtxt(data_folder / f"cytof/Person1Day{day}_baseline.csv", delimiter=",")
        train, test = np.split(rng.permutation(np.log1p(cells)), [int(0.7 * len(cells))])
        np.savetxt(f"day{day}.csv", train, delimiter=",")
        held_out.append(test)
    np.savetxt("new.csv", held_out[0], delimiter=",")
    command("fit", "day1.csv", "day2.csv", "-o", "m.otmap", "--objective", "dpot", "--steps", 60)
    apply = [sys.executable, "-m", "otmap", "apply", "m.otmap", "new.csv", "-o", "corrected.csv"]
    subprocess.run(apply, check=True, capture_output=True)
    corrected = np.loadtxt("corrected.csv", delimiter=",")
    assert energy_distance(held_out[0], held_out[1]) > 2
    assert energy_distance(corrected, held_out[1]) < 0.06


def test_a_name_that_the_terminal_lacks_is_still_printed(command, clouds, monkeypatch):
    otmap.fit(*clouds, "gaussian", columns=["IFNγ", "CD4"]).save("a.otmap")
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert command("info", "a.otmap").code == 0
    terminal.seek(0)
    assert "IFN\\u03b3, CD4" in terminal.read()
