import pytest

from otmap.io import ReadOptions, Selection, map_file, read_pair


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read():
    """Read one file as both samples."""

    def read(path, options=None, **selection):
        return read_pair(path, path, ReadOptions(**options or {}), Selection(**selection))

    return read


@pytest.fixture
def shift(read):
    """Add a number to a file's measurements, and return the new file."""

    def shift(path, suffix=None, by=0.5, options=None, **selection):
        pair = read(path, options, **selection)
        output = path.with_name("shifted" + (suffix or "".join(path.suffixes)))
        map_file(
            path,
            output,
            lambda points, _: points + by,
            columns=pair.columns,
            dim=pair.x.shape[1],
            reading=pair.reading,
            options=ReadOptions(**options or {}),
            drop_missing=selection.get("drop_missing", False),
        )
        return output

    return shift


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("otmap.io.formats.delimited.BLOCK_BYTES", 256)
    monkeypatch.setattr("otmap.io.tables.table.CHUNK_CELLS", 40)
    monkeypatch.setattr("otmap.io.formats.parquet.CHUNK_CELLS", 40)
