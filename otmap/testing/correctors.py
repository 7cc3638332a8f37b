"""What every corrector must do, on batches of the same clusters that differ by a shift."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from otmap._runtime.host import quiet
from otmap.correction.objects import correct
from otmap.errors import OtmapWarning
from otmap.testing.runner import expect
from otmap.transport.storage import load

#: Around the origin, as principal components are, since some methods compare angles.
_CENTRES = 9 * (np.eye(3, 6) - np.eye(3, 6).mean(0))
_SHIFTS = {"a": 0.0, "b": 2.0, "c": -1.5}


def _batches(names: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    kinds = np.arange(360 * len(names)) % 3
    shifts = np.repeat([_SHIFTS[name] for name in names], 360)[:, None] * np.eye(6)[[0, 3]].sum(0)
    points = _CENTRES[kinds] + rng.normal(size=(len(kinds), 6)) + shifts
    return points, np.repeat(list(names), 360), kinds


def _correct(choice: Any, names: str, **options: Any) -> tuple[np.ndarray, Any]:
    points, batch, _ = _batches(names)
    if "known" not in options:
        options |= {"steps": 5}
    with quiet(OtmapWarning):
        return correct(points, batch, corrector=choice, return_map=True, workers=1, **options)


def _expect_joined(corrected: np.ndarray, names: str) -> None:
    _, batch, kinds = _batches(names)
    groups = [[corrected[(batch == name) & (kinds == k)] for k in range(3)] for name in names]
    centres, spreads = np.mean(groups, axis=2), np.std(groups, axis=2)
    apart = np.ptp(centres, axis=0).max()
    was = np.ptp([_SHIFTS[name] for name in names])
    expect(apart < was / 2, f"Clusters that were {was:g} apart are still {apart:.2g} apart.")
    layout = np.abs(centres - centres[:, :1] - (_CENTRES - _CENTRES[0])).max()
    expect(layout < 1 and np.abs(spreads - 1).max() < 0.4, "It changes the clusters' shapes.")


def joins_the_batches(choice: Any) -> None:
    _expect_joined(_correct(choice, "abc")[0], "abc")


def joins_them_to_a_reference(choice: Any) -> None:
    _expect_joined(_correct(choice, "ab", reference="b")[0], "ab")


def repeats_and_reloads(choice: Any) -> None:
    (first, maps), (second, _) = (_correct(choice, "ab", reference="a") for _ in range(2))
    expect(
        np.array_equal(first, second),
        "One seed gave two results. Draw random numbers from `experiment.settings.seed`.",
    )
    with tempfile.TemporaryDirectory() as folder:
        maps.save(path := Path(folder, "maps.otmap"))
        expect(np.allclose(load(path)(*_batches("ab")[:2]), first), "The saved maps differ.")


def adds_a_later_batch(choice: Any) -> None:
    _expect_joined(_correct(choice, "abc", known=_correct(choice, "ab")[1])[0], "abc")


CHECKS = [joins_the_batches, joins_them_to_a_reference, repeats_and_reloads, adds_a_later_batch]
