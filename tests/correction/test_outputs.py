"""Whatever goes wrong in a command, none of the user's files is lost."""

import subprocess
import sys
from pathlib import Path

import pytest

import otmap

QUICK = "--objective", "gaussian", "--workers", 1


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.fixture
def plate(cells, command):
    """Write a folder with a sheet, and a control and a sample of each of two batches."""

    def plate(folder, rows=100):
        Path(folder).mkdir()
        lines = ["file,batch,control"]
        for name, batch in (("c1", 1), ("c2", 2), ("s1", 1), ("s2", 2)):
            cells([rows, rows], 2 * batch).round(3).to_csv(f"{folder}/{name}.csv", index=False)
            lines.append(f"{folder}/{name}.csv,{batch},{name[0] == 'c'}")
        Path(f"{folder}.csv").write_text("\n".join(lines))
        return "correct", "--samples", f"{folder}.csv", "--reference", 1, *QUICK

    return plate


@pytest.mark.parametrize("stop_after", ["c2.csv", "s2.csv", "the end"])
def test_a_run_in_place_resumes_to_the_unbroken_output(stop_after, plate, command, monkeypatch):
    arguments, replace = plate("raw"), Path.replace
    assert command(*arguments, "-o", "unbroken").code == 0
    in_place = *arguments, "-o", "raw", "--overwrite-input"

    def interrupted(path, target):
        replace(path, target)
        if Path(target).absolute() == Path("raw", stop_after).resolve():
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        assert command(*in_place).code == (0 if stop_after == "the end" else 130)
    if stop_after != "the end":
        assert "--resume to finish" in command(*in_place).err
    assert command(*in_place, "--resume").code == 0
    assert contents("raw") == contents("unbroken")
    assert len(list(Path("raw").iterdir())) == 4


@pytest.mark.parametrize(
    "arguments",
    [
        "correct --report raw/c1.csv raw/c2.csv raw/s1.csv -o out",
        "correct --save-map raw/c1.csv raw/c2.csv raw/s1.csv -o out",
        "correct raw/s2.csv --map raw/m --report raw/m -o out",
        "correct --samples raw/c1.txt -o raw --overwrite-input --save-map raw/c1.txt",
        "fit -o raw/c1.csv raw/c2.csv raw/s1.csv",
        "apply raw/m --batch c2 -o out.csv --shared-mass raw/c1.csv raw/c2.csv",
        "color a.png b.png -o out.png --cube raw/c1.csv",
        "color a.png b.png -o out.png --save-map raw/c1.csv",
    ],
)
def test_an_output_replaces_no_file_of_another_kind(arguments, plate, command):
    plate("raw")
    command("correct", "raw/c1.csv", "raw/c2.csv", "-o", "first", "--save-map", "raw/m", *QUICK)
    Path("raw/c1.txt").write_text("file,batch\nc1.csv,1\nc2.csv,2")
    before, done = contents("raw"), command(*arguments.split())
    assert done.code == 2 and "would be lost" in done.err
    assert contents("raw") == before


def test_an_option_is_not_taken_for_a_forgotten_name(plate, command):
    done = command(*plate("raw"), "-o", "out", "--report", "--balanced")
    assert done.code == 2 and "name before that option" in done.err


def test_calls_in_python_replace_no_file_of_another_kind(cells, tmp_path):
    (table := tmp_path / "a.csv").write_text("a,b\n1,2\n")
    frame = cells([50, 50]).rename(columns={"cell_type": "batch"})
    for option in ("report", "save_map"):
        with pytest.raises(otmap.OtmapError, match="would be lost"):
            otmap.correct(frame, **{option: table})
    with pytest.raises(otmap.OtmapError, match="would be lost"):
        otmap.fit(frame, frame, "gaussian", checkpoint=table)
    assert table.read_text() == "a,b\n1,2\n"


@pytest.mark.parametrize("more", [(), ("--overwrite-input",)])
def test_an_output_never_replaces_the_sheet(more, plate, command):
    plate("raw")
    Path("res").mkdir()
    Path("res/c1.csv").write_text(sheet := Path("raw.csv").read_text())
    done = command("correct", "--samples", "res/c1.csv", "-o", "res", *more, *QUICK)
    assert done.code == 2 and "would be lost" in done.err
    assert contents("res") == {"c1.csv": sheet.encode()}


def test_other_files_in_the_output_folder_are_kept_and_earlier_outputs_are_not(plate, command):
    arguments = plate("plate1")
    plate("plate2")
    raw, done = contents("plate2"), command(*arguments, "-o", "plate2")
    assert done.code == 0 and "kept as plate2/s2.csv.orig" in done.err
    assert {name: contents("plate2")[f"{name}.orig"] for name in raw} == raw

    Path("plate2/s2.csv").write_text("edited by hand")
    assert command(*arguments, "-o", "plate2", "--balanced").err.count("kept as") == 1
    assert contents("plate2")["s2.csv.orig2"] == b"edited by hand"
    assert len(contents("plate2")) == 9


def test_a_folder_of_samples_keeps_the_users_own_source(command):
    Path("source.csv").write_text("mine")
    for seed in (0, 1):
        assert command("sample", "square", "-n", 10, "-o", ".", "--seed", seed).code == 0
    assert sorted(contents(".")) == ["source.csv", "source.csv.orig", "target.csv"]
    assert Path("source.csv.orig").read_text() == "mine"


FULL_DISK = """
import resource, sys
from otmap.cli import main
for limit in (1_000, 30_000, 300_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        main(sys.argv[1:])
    except SystemExit as stop:
        print(stop.code)
"""


def test_a_full_disk_gives_one_line_that_is_true(plate, cells):
    pytest.importorskip("resource")
    arguments = *plate("raw"), "-o", "raw", "--overwrite-input", "--save-map", "m"
    cells([5000, 5000]).to_csv("raw/s2.csv", index=False)
    before, command = contents("raw"), [sys.executable, "-B", "-c", FULL_DISK, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    errors = [line for line in done.stderr.splitlines() if line.startswith("Error")]
    assert done.stdout.split() == ["2"] * 3, done.stderr
    assert all("File too large. Nothing was changed" in line for line in errors)
    assert "raw/s2.csv" in errors[2]
    assert contents("raw") == before and not Path("m").exists()
