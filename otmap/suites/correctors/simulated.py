"""A seeded family of experiments whose cells' places without any batch effect are known."""

import numpy as np

from otmap.suites.correctors.cells import LabelledCells


def simulated(seed: int) -> LabelledCells:
    """Cell types of about unit spread in each column. docs/suites.md lists what is drawn."""
    rng = np.random.default_rng([seed, 26])

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    dim, kinds, count = round(log_uniform(3, 50)), rng.integers(2, 11), rng.integers(2, 9)
    separation, effect = log_uniform(3, 16), log_uniform(0.2, 2) * (rng.random() > 0.2)
    continuum, rare, missing, outliers = rng.random(4) < [0.35, 0.4, 0.4, 0.25]
    centres = rng.normal(size=(kinds, dim)) * separation / (2 * dim) ** 0.5
    shapes = np.eye(dim) + rng.normal(size=(kinds, dim, dim)) * 0.3 / dim**0.5
    shapes *= np.exp(rng.normal(0, 0.2, (kinds, 1, dim)))
    usual, typical, tails = (
        rng.dirichlet(np.full(kinds, 3.0)),
        log_uniform(150, 5000),
        log_uniform(6, 60),
    )
    if rare:
        usual[-1] = 0.01

    parts = []
    for batch in range(count):
        odd = batch > 0 and rng.random() < 0.25
        size = round(log_uniform(5, 50_000) if odd else typical * log_uniform(0.5, 2))
        shares = usual * np.exp(rng.normal(0, 0.5, kinds))
        if missing:
            shares[rng.permutation(kinds)[: rng.integers(kinds // 3 + 1)]] = 0
        own = rng.choice(kinds, size, p=shares / shares.sum())
        noise = rng.normal(size=(size, dim)) * np.sqrt(
            (tails - 2) / rng.chisquare(tails, (size, 1))
        )
        cells = centres[own]
        for kind in range(kinds):
            cells[own == kind] += noise[own == kind] @ shapes[kind]
        if continuum:  # the first type matures into the second
            cells += np.outer((own == 0) * rng.random(size), centres[1] - centres[0])
        measured = _with_effect(cells, effect, separation, rng)
        stray = outliers & (rng.random(size) < 0.01)
        measured[stray] += rng.normal(size=(stray.sum(), dim)) * log_uniform(5, 200)
        cells[stray] = np.nan
        parts.append((measured, np.full(size, batch), own, cells))
    points, batches, types, clean = map(np.concatenate, zip(*parts, strict=True))
    settings = {"dim": dim, "types": int(kinds), "separation": separation, "effect": effect}
    return LabelledCells(points, batches, types.astype(str), clean, settings)


def _with_effect(
    cells: np.ndarray, effect: float, separation: float, rng: np.random.Generator
) -> np.ndarray:
    """An offset and a gain for each column, and a smooth field that moves each type its own way."""
    dim, waves = cells.shape[1], 8
    phases = cells @ rng.normal(size=(dim, waves)) / (separation**2 + 2 * dim) ** 0.5
    field = np.cos(phases + rng.uniform(0, 2 * np.pi, waves)) @ rng.normal(size=(waves, dim))
    local = rng.uniform(0, 0.5) * (2 / waves) ** 0.5 * field
    return cells * np.exp(rng.normal(0, 0.1, dim) * effect) + effect * (
        rng.normal(size=dim) + local
    )
