"""Other batch corrections. Each takes a list of batches and returns them corrected.

A benchmark reports whichever of a peer's settings does best on its own test.
"""

from functools import partial

import numpy as np


def _stacked(batches):
    import pandas as pd

    names = np.repeat([f"b{k}" for k in range(len(batches))], [len(each) for each in batches])
    return np.vstack(batches), pd.DataFrame({"batch": names}, index=map(str, range(len(names))))


def split(points, batches):
    return np.split(np.asarray(points, float), np.cumsum([len(each) for each in batches])[:-1])


def harmony(batches, theta):
    """It works with angles, so it gets standardised columns, as it would from a PCA."""
    from harmonypy import run_harmony

    points, cells = _stacked(batches)
    mean, spread = points.mean(0), points.std(0)
    moved = run_harmony((points - mean) / spread, cells, "batch", theta=theta, verbose=False).Z_corr
    return split((moved if len(moved) == len(points) else moved.T) * spread + mean, batches)


def cycombine(batches, side, norm_method):
    import anndata
    from cycombinepy import batch_correct

    points, cells = _stacked(batches)
    data = anndata.AnnData(points, cells)
    batch_correct(data, xdim=side, ydim=side, norm_method=norm_method, out_layer="corrected")
    return split(data.layers["corrected"], batches)


HARMONY = [partial(harmony, theta=theta) for theta in (0.0, 0.5, 2.0)]
CYCOMBINE = [
    partial(cycombine, side=side, norm_method=method)
    for side, method in ((8, "scale"), (3, "scale"), (8, "rank"), (3, "rank"))
]
