"""How well a correction mixed the batches and kept the cell types."""

import numpy as np
import torch

from otmap.suites.correctors.cells import LabelledCells

_MIXING_NEIGHBOURS, _TYPE_NEIGHBOURS, _LEAST_CELLS = 20, 15, 40


def _neighbours(points: np.ndarray, among: np.ndarray | None, count: int) -> np.ndarray:
    """The rows of each point's nearest in `among`, or else among the other points."""
    others = torch.from_numpy(points if among is None else among)
    skip = int(among is None)
    found = [
        torch.cdist(part, others).topk(min(count + skip, len(others)), largest=False).indices
        for part in torch.from_numpy(points).split(1024)
    ]
    return torch.cat(found).numpy()[:, skip:]


def mixing(points: np.ndarray, batches: np.ndarray, types: np.ndarray) -> float:
    """Within each type, the share of neighbours from other batches, over that of perfect mixing."""
    figures, sizes = [], []
    for kind in np.unique(types):
        own = batches[types == kind]
        shares = np.unique(own, return_counts=True)[1] / len(own)
        if len(own) >= _LEAST_CELLS and len(shares) > 1:
            near = own[_neighbours(points[types == kind], None, _MIXING_NEIGHBOURS)]
            figures.append((near != own[:, None]).mean() / (1 - shares @ shares))
            sizes.append(len(own))
    return float(np.average(figures, weights=sizes)) if sizes else np.nan


def accuracy(points: np.ndarray, batches: np.ndarray, types: np.ndarray) -> float:
    """The share of cells whose type wins the vote of their neighbours in the other batches."""
    codes, right = np.unique(types, return_inverse=True)[1], []
    for batch in np.unique(batches):
        own, theirs = batches == batch, codes[batches != batch]
        own &= np.bincount(theirs, minlength=codes.max() + 1)[codes] >= _TYPE_NEIGHBOURS
        if own.any():
            votes = theirs[_neighbours(points[own], points[batches != batch], _TYPE_NEIGHBOURS)]
            tally = np.eye(codes.max() + 1, dtype=np.int8)[votes].sum(1)
            right.append(tally.argmax(1) == codes[own])
    return float(np.concatenate(right).mean()) if right else np.nan


def purity(points: np.ndarray, types: np.ndarray) -> float:
    """The share of each cell's neighbours that are of its type."""
    return float((types[_neighbours(points, None, _TYPE_NEIGHBOURS)] == types[:, None]).mean())


def error(points: np.ndarray, cells: LabelledCells) -> float:
    """The root mean square distance to the clean places, in units of a type's spread.

    No corrector can know the effect that all batches have in common, so the best common gain and
    offset of each column are free. Batches count alike, but for those of under some hundred cells.
    """
    assert cells.clean is not None
    kept = np.isfinite(cells.clean[:, 0])
    sizes = np.bincount(cells.batches)[cells.batches[kept]]
    weights = 1 / (sizes + 300) / (1 / (sizes + 300)).sum()
    found, clean = (each[kept] - weights @ each[kept] for each in (points, cells.clean))
    gain = np.sqrt(weights @ clean**2 / (weights @ found**2 + 1e-300))
    return float(np.sqrt((weights @ np.square(gain * found - clean)).mean()))
