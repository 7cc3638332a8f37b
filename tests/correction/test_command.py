import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from otmap.correction import jobs

QUICK = "--objective", "gaussian", "--workers", 1
ABC = list("abc")


@pytest.fixture
def files(cells, command):
    names = ["one.csv", "two.csv", "three.csv"]
    for k, name in enumerate(names):
        cells([300 + 200 * k, 400], k).round(4).to_csv(name, index=False)
    return names


def centre(path):
    return pd.read_csv(path).groupby("cell_type")[ABC].mean().to_numpy()


def test_one_batch_a_file_then_new_files_and_a_later_batch(files, cells, command):
    done = command(
        "correct", *files, "--reference", "one.csv", "-o", "out", "--save-map", "m", *QUICK
    )
    assert done.code == 0, done.err
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(files)
    assert Path("out/one.csv").read_bytes() == Path("one.csv").read_bytes()
    assert np.abs(centre("out/three.csv") - centre("one.csv")).max() < 0.2

    cells([300, 300], 2).to_csv("more.csv", index=False)
    assert "--batch: one, three, two" in command("apply", "m", "more.csv", "-o", "new.csv").err
    assert command("apply", "m", "more.csv", "-o", "new.csv", "--batch", "three").code == 0
    assert np.abs(centre("new.csv") - centre("one.csv")).max() < 0.3

    cells([300, 600], -2).to_csv("late.csv", index=False)
    assert command("correct", "late.csv", "--map", "m", "--save-map", "m", "-o", "out").code == 0
    assert np.abs(centre("out/late.csv") - centre("one.csv")).max() < 0.3
    assert command("apply", "m", "two.csv", "-o", "again.csv").code == 0
    assert Path("again.csv").read_bytes() == Path("out/two.csv").read_bytes()
    assert "late" in command("info", "m").out


def test_one_table_keeps_its_reference_rows_to_the_byte(cells, command):
    frame = pd.concat([cells([400, 400], 0, plate=1), cells([200, 500], 2, plate=2)])
    frame.to_csv("all.csv", index=False, float_format="%.3f", sep=";", decimal=",")
    done = command(
        "correct", "all.csv", "--batch", "plate", "--reference", 1, "-o", "o.csv", "--json", *QUICK
    )
    assert [row["passed"] for row in json.loads(done.out)["batches"]] == [True, True]
    before, after = (Path(name).read_text().splitlines() for name in ("all.csv", "o.csv"))
    assert after[:801] == before[:801] and after[801] != before[801]
    assert sorted(path.name for path in Path().iterdir()) == ["all.csv", "o.csv"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sheet_learns_on_controls_and_corrects_every_file(encoding, cells, command):
    Path("data").mkdir()
    for name, shift in {"c1": 0, "c2": 2, "s2": [2, 3, 2]}.items():
        cells([500, 500], shift).to_csv(f"data/{name}.csv", index=False)
    sheet = (
        "My plates\r\n\r\nFile;Batch;Control\r\nc1.csv;1;yes\r\nc2.csv;2;x\r\n s2.csv ;2;\r\n;;\r\n"
    )
    Path("data/samples.csv").write_bytes(sheet.encode(encoding))
    assert (
        command(
            "correct", "--samples", "data/samples.csv", "--reference", 1, "-o", "out", *QUICK
        ).code
        == 0
    )
    np.testing.assert_allclose(
        centre("out/s2.csv") - centre("out/c1.csv"), [[0, 1, 0]] * 2, atol=0.25
    )


def test_an_h5ad_gets_a_new_key_and_a_grouped_map_moves_its_group_alone(cells, command):
    anndata = pytest.importorskip("anndata")
    frame = pd.concat([cells([400], 3, batch="A"), cells([400], 0, batch="B")], ignore_index=True)
    points = frame[ABC].to_numpy()
    anndata.AnnData(points, frame[["batch"]].rename(index=str), obsm={"X_pca": points}).write_h5ad(
        "a.h5ad"
    )
    for more, place, key in (((), "layers", "otmap"), (("--obsm", "X_pca"), "obsm", "X_pca_otmap")):
        assert (
            command("correct", "a.h5ad", "--batch", "batch", "-o", "o.h5ad", *more, *QUICK).code
            == 0
        )
        result = anndata.read_h5ad("o.h5ad")
        np.testing.assert_array_equal([result.X, result.obsm["X_pca"]], [points, points])
        np.testing.assert_allclose(
            getattr(result, place)[key].reshape(2, 400, 3).mean(1), 1.5, atol=0.2
        )

    group = "--obsm", "X_pca", "--group", "batch", "--from", "A", "--to", "B"
    command("fit", "a.h5ad", *group, "-o", "m", "--objective", "gaussian")
    assert "Left 400 rows" in command("apply", "m", "a.h5ad", "-o", "o.h5ad").out
    moved = anndata.read_h5ad("o.h5ad").obsm["X_pca"]
    np.testing.assert_array_equal(moved[400:], points[400:])
    np.testing.assert_allclose(moved[:400].mean(0), points[400:].mean(0), atol=1e-6)


def test_many_batches_are_fitted_to_one_reference_as_conditions(cells, command):
    pd.concat([cells([400], 2, batch="A"), cells([400], -2, batch="B")]).to_csv(
        "x.csv", index=False
    )
    cells([400]).to_csv("y.csv", index=False)
    assert (
        command(
            "fit", "x.csv", "y.csv", "--condition", "batch", "-o", "m", "--objective", "gaussian"
        ).code
        == 0
    )
    command("apply", "m", "x.csv", "-o", "o.csv")
    assert pd.read_csv("o.csv").groupby("batch")[ABC].mean().abs().to_numpy().max() < 0.2


def test_a_population_that_a_balanced_fit_lacked_is_counted_and_not_thrown(cells, command):
    cells([500, 500]).to_csv("x.csv", index=False)
    cells([500, 500], gain=1.8).to_csv("y.csv", index=False)
    (new := cells([485, 485, 0, 0, 30])).to_csv("new.csv", index=False)
    command("fit", "x.csv", "y.csv", "-o", "m", "--objective", "semidual", "--steps", 5)
    assert (
        json.loads(command("apply", "m", "new.csv", "-o", "o.csv", "--json").out)["unshared"] == 30
    )
    moves = np.linalg.norm(pd.read_csv("o.csv")[ABC] - new[ABC], axis=1)
    assert moves[new.cell_type == 4].max() < moves[new.cell_type < 4].max()


def test_a_bad_file_is_named_before_any_training(files, command, monkeypatch):
    monkeypatch.setattr(jobs, "fit_batch", lambda *job: pytest.fail("trained"))
    Path("two.csv").write_text(Path("two.csv").read_text() + "1.5,oops,2.5,1\n")
    done = command("correct", *files, "-o", "out", *QUICK)
    assert done.code == 2 and "two.csv, line 902" in done.err
    assert not Path("out").exists()


def test_outputs_never_replace_the_inputs_unasked(files, command):
    assert "would be lost" in command("correct", *files, "-o", ".", *QUICK).err


def test_a_resumed_run_repeats_no_finished_batch(files, command, monkeypatch):
    arguments = "correct", *files, "--json", *QUICK
    whole = json.loads(command(*arguments, "-o", "whole").out)["fitted"]
    fit, done = jobs.fit_batch, []

    def killed(*job):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(fit(*job))
        return done[-1]

    monkeypatch.setattr(jobs, "fit_batch", killed)
    assert command(*arguments, "-o", "out").code == 130
    monkeypatch.setattr(jobs, "fit_batch", fit)
    resumed = json.loads(command(*arguments, "-o", "out", "--resume").out)
    assert (resumed["reused"], resumed["fitted"]) == (2, whole - 2)
    assert [Path("out", name).read_bytes() for name in files] == [
        Path("whole", name).read_bytes() for name in files
    ]


@pytest.mark.slow
def test_processes_and_dask_give_the_serial_output(files, command):
    distributed = pytest.importorskip("distributed")
    arguments = "correct", *files, "--reference", "one", "--objective", "semidual", "--steps", 3
    command(*arguments, "-o", "serial", "--workers", 1)
    command(*arguments, "-o", "parallel", "--workers", 2)
    local = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "processes": False,
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        command(*arguments, "-o", "dask", "--scheduler", cluster.scheduler_address)
    outputs = [
        [Path(folder, name).read_bytes() for name in files]
        for folder in ("serial", "parallel", "dask")
    ]
    assert outputs[0] == outputs[1] == outputs[2]


def test_the_report_is_whole_and_users_text_stays_text(cells, command):
    frame = pd.concat(
        [cells([400, 400], 0, batch="<script>$x^"), cells([200, 500], 2, batch="=B&B")]
    )
    frame["cell_type"] = frame.cell_type.map({0: "<b>T", 1: "B"})
    frame.rename(columns={"a": "$\\bad{$"}).to_csv("all.csv", index=False)
    options = "--batch", "batch", "--labels", "cell_type", "--report", "r.html"
    assert command("correct", "all.csv", "-o", "o.csv", *options, *QUICK).code == 0
    page = Path("r.html").read_text("utf-8")
    assert page.count("<script>") == 1 and "<b>" not in page
    assert "&lt;script&gt;$x^" in page and "&lt;b&gt;T" in page and "label agreement after" in page
    assert page.count('src="data:image/png') == page.count("src=") == 4


def test_a_sheet_is_read_in_a_given_encoding(tmp_path):
    from otmap.correction.sheet import from_sheet

    (sheet := tmp_path / "sheet.csv").write_text("file,batch\nщи.fcs,шлифы", "cp1251")
    (entry,) = from_sheet(sheet, "cp1251")
    assert (entry.path.name, entry.batch) == ("щи.fcs", "шлифы")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["1.250,5", "31,5", "2.000"], ["1250.5", "31.5", "2000"]),
        (["1\u00a0250,5", "0,125", "1,125"], ["1250.5", "0.125", "1.125"]),
        (["1,250.5", "2,000", "007"], ["1250.5", "2000", "007"]),
        (["1.1", "1.10", "1 200"], ["1.1", "1.10", "1200"]),
        (["1,5", "2.5", "1,250"], ["1.5", "2.5", "1,250"]),
        (["1,250", "900", "1.5 mg"], ["1,250", "900", "1.5 mg"]),
    ],
)
def test_a_sheets_numbers_are_read_like_a_tables(typed, meant, tmp_path):
    from otmap.correction.sheet import from_sheet

    lines = [f"{k}.fcs;a;{dose}" for k, dose in enumerate(typed)]
    (sheet := tmp_path / "sheet.csv").write_text("\n".join(["file;batch;dose", *lines]), "utf-8")
    assert [entry.about["dose"] for entry in from_sheet(sheet)] == meant


def test_a_sheet_names_the_full_rows_that_it_takes_for_comments(tmp_path):
    from otmap.correction.sheet import from_sheet

    lines = [
        "sample,file,batch,control",
        "# day 1",
        "#1,a.fcs,1,1.0",
        "P2,b.fcs,1,1.0",
        "P3,c.fcs,1,0.0",
    ]
    (sheet := tmp_path / "sheet.csv").write_text("\n".join(lines))
    entries = from_sheet(sheet, note=(notes := []).append)
    assert [(entry.path.name, entry.control) for entry in entries] == [
        ("b.fcs", True),
        ("c.fcs", False),
    ]
    assert len(notes) == 1 and "line 3: left out" in notes[0]
