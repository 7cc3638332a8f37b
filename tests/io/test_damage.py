"""Damaged files give a result or a clear error, and leave nothing behind."""

import gzip
import os
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import otmap
import otmap.registry
from otmap.color import Picture, read_image, write_image
from otmap.errors import OtmapError
from tests.io.fcs_files import DATA_AT, fcs_bytes

ROUNDS = int(os.environ.get("OTMAP_DAMAGE_ROUNDS", 40))
POINTS = np.random.default_rng(0).normal(size=(12, 3)).round(4)
FRAME = pd.DataFrame(POINTS, columns=["x", "y", "z"]).assign(note=["a, b", 'é"'] * 6)
PACKED_FCS = fcs_bytes(
    bytes(range(44)), [10, 12], 16, "I", {"$BEGINDATA": 600}, header=(600, 643, 0, 0)
)
PIECES = [
    b",",
    b";",
    b"\t",
    b" ",
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"#",
    b".",
    b"-",
    b"e9",
    b"NA",
    b"/",
    b"99999999",
]


def write_fcs(path):
    with path.open("wb") as file:
        pytest.importorskip("flowio").create_fcs(file, POINTS.ravel(), ["x", "y", "z"])


def write_xlsx(path):
    pytest.importorskip("openpyxl")
    FRAME.to_excel(path)


WRITERS = {
    "named.csv": FRAME.to_csv,
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "bare.txt": lambda path: np.savetxt(path, POINTS, "%.4f"),
    "lone.csv": lambda path: np.savetxt(path, POINTS[:3, 0], "%.2f"),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode(), mtime=0)),
    "a.npy": lambda path: np.save(path, POINTS),
    "a.npz": lambda path: np.savez_compressed(path, x=POINTS, labels=np.arange(12)),
    "a.parquet": FRAME.to_parquet,
    "a.xlsx": write_xlsx,
    "a.fcs": write_fcs,
    "packed.fcs": lambda path: path.write_bytes(PACKED_FCS[:600] + PACKED_FCS[DATA_AT:]),
    "greek.npy": lambda path: np.save(path, np.rec.fromarrays(POINTS.T, names="α,β,γ")),
}


def damage(data, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        new, lost = [
            (b"", len(data)),
            (b"", rng.integers(1, 20)),
            (rng.bytes(1), 1),
            (rng.bytes(1), 1),
            (PIECES[rng.integers(len(PIECES))], rng.integers(2)),
            (PIECES[rng.integers(len(PIECES))], rng.integers(2)),
        ][rng.integers(6)]
        data = data[:at] + new + data[at + lost :]
    return data


@pytest.fixture
def bounded_memory():
    """A declared size must not be believed: these files hold a few kilobytes."""
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.filterwarnings("ignore:Stored array in format 3")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_only_clear_errors(name, tmp_path, read, shift, request):
    WRITERS[name](path := tmp_path / name)
    if name.endswith((".fcs", ".npy", ".npz")):
        request.getfixturevalue("bounded_memory")
    original, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    for _ in range(ROUNDS):
        path.write_bytes(damage(original, rng))
        try:
            assert np.isfinite(read(path).x).all()
            shift(path).unlink()
        except OtmapError as error:
            assert name in str(error) and "\n" not in str(error)
            refused += 1
        assert list(tmp_path.iterdir()) == [path]
    assert refused


def test_a_declared_header_length_is_not_believed(tmp_path, read, bounded_memory):
    (path := tmp_path / "a.npy").write_bytes(b"\x93NUMPY\x02\x00\xff\xff\xff\x7f{'descr'")
    with pytest.raises(OtmapError, match="shorter than it says"):
        read(path)


def test_a_truncated_anndata_file(tmp_path, read):
    pytest.importorskip("anndata").AnnData(POINTS).write_h5ad(path := tmp_path / "a.h5ad")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(OtmapError, match="cut short"):
        read(path)


def test_a_spoilt_cell_never_costs_a_row_or_a_column(save, read):
    rng = np.random.default_rng(0)
    for _ in range(2 * ROUNDS):
        cells = POINTS.astype(str).astype(object)
        i, j = rng.integers(12) * rng.integers(2), rng.integers(3)
        at = rng.integers(len(cells[i, j]) + 1)
        cells[i, j] = cells[i, j][:at] + rng.choice(list('x?;,"/#%')) + cells[i, j][at:]
        rows = [["x", "y", "z"]] * rng.integers(2) + cells.tolist()
        try:
            pair = read(save("".join(",".join(row) + "\n" for row in rows)))
        except OtmapError:
            continue
        assert np.array_equal(pair.x, POINTS), f"{cells[i, j]!r} in row {i}: {pair.notes}"


def refusals(attempt, original):
    """How many damaged copies were refused. Any other error fails the test."""
    rng, refused = np.random.default_rng(2), 0
    for _ in range(ROUNDS):
        try:
            attempt(damage(original, rng))
        except OtmapError:
            refused += 1
    return refused


def test_a_damaged_sheet_in_a_sound_workbook(tmp_path, shift):
    write_xlsx(path := tmp_path / "a.xlsx")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def attempt(sheet):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (parts | {"xl/worksheets/sheet1.xml": sheet}).items():
                archive.writestr(name, content)
        shift(path)

    assert refusals(attempt, parts["xl/worksheets/sheet1.xml"])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_damaged_picture_of_sixteen_bits(name, tmp_path, save):
    write_image(tmp_path / name, Picture(np.arange(60, dtype="u2").reshape(4, 5, 3)))
    assert refusals(lambda data: read_image(save(data, name)), (tmp_path / name).read_bytes())


def test_a_damaged_map(tmp_path, save):
    otmap.fit(POINTS, 2 * POINTS, "gaussian").save(path := tmp_path / "a.otmap")
    assert refusals(lambda data: otmap.load(save(data, "b.otmap")), path.read_bytes())


def test_a_damaged_spec():
    def attempt(text):
        otmap.registry.create("objective", text.decode("latin-1"))

    assert refusals(attempt, b"dpot[lam=0.1,debias=true,n_gamma=3]")
