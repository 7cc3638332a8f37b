import numpy as np
import pandas as pd
import pytest

CENTRES = np.array([[0, 0, 0], [9, 0, 2], [9, 9, -2], [18, 9, 8], [18, 18, 0]])


@pytest.fixture
def cells(rng):
    """Cells of some types, with their true places in the columns a, b and c, plus `shift`."""

    def cells(counts, shift=0.0, gain=1.0, **others):
        kinds = rng.permutation(np.repeat(np.arange(len(counts)), counts))
        points = (CENTRES[kinds] + rng.normal(size=(len(kinds), 3))) * gain + shift
        return pd.DataFrame(points, columns=list("abc")).assign(cell_type=kinds, **others)

    return cells


@pytest.fixture
def write_fcs(tmp_path):
    flowio = pytest.importorskip("flowio")

    def write_fcs(name, events, channels, markers=None, **keywords):
        with (tmp_path / name).open("wb") as file:
            flowio.create_fcs(file, np.ravel(events).tolist(), channels, markers, keywords)
        return name

    return write_fcs


@pytest.fixture
def read_fcs():
    return lambda path: pytest.importorskip("flowio").FlowData(path).as_array()
