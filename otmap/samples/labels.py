"""Known populations: users' labels as numbers, carried along with a pair's points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from otmap._runtime.limits import MAX_CATEGORIES, check_limit
from otmap.errors import DataError
from otmap.interfaces.batch import Pair
from otmap.io.columns.categories import BLANKS
from otmap.io.tables.table import listed, tidy


@dataclass(frozen=True)
class MarkedPair(Pair):
    """For each side's points, the number of a label and that of a population; -1 for none."""

    labels: tuple[np.ndarray, ...] = ()
    strata: tuple[np.ndarray, ...] = ()
    #: In a fit on components, the numbers of the rows whose scores the points are.
    rows: tuple[np.ndarray, ...] = ()


def labels_of(pair: Pair) -> Sequence[np.ndarray]:
    return getattr(pair, "labels", ()) or [np.full(len(side), -1) for side in (pair.x, pair.y)]


def rows_of(pair: Pair) -> Sequence[np.ndarray]:
    assert isinstance(pair, MarkedPair)
    return pair.rows


def marked(pair: Pair, **marks: tuple[np.ndarray, ...]) -> MarkedPair:
    return MarkedPair(**(vars(pair) | marks))


def subset(pair: Pair, rows: Sequence[np.ndarray], factors: Sequence[Any] = (1, 1)) -> Pair:
    """Some rows of each side, with their weights times `factors`, and scaled to sum to 1."""
    a, b = ((w * f)[some] for w, f, some in zip((pair.a, pair.b), factors, rows, strict=True))
    marks: dict[str, Any] = {
        name: tuple(side[some] for side, some in zip(sides, rows, strict=True))
        for name in ("labels", "strata", "rows")
        if (sides := getattr(pair, name, ()))
    }
    return replace(
        pair, x=pair.x[rows[0]], y=pair.y[rows[1]], a=a / a.sum(), b=b / b.sum(), **marks
    )


def encode_labels(given: Sequence[Any], rows: Sequence[int]) -> tuple[list[np.ndarray], list[str]]:
    """Each side's labels as places among the names. None, NaN, blanks and -1 are no label."""
    sides = [
        spellings(values, count, side)
        for values, count, side in zip(given, rows, ("source", "target"), strict=True)
    ]
    own = [set(names) - {""} for _, names in sides]
    names = sorted(own[0] | own[1])
    if not names:
        raise DataError("No point has a label. Give some, or leave the labels out.")
    check_limit("Different labels", len(names), MAX_CATEGORIES, "Is the column an identifier?")
    if all(own) and not own[0] & own[1]:
        raise DataError(
            f"The source's labels ({listed(sorted(own[0]), 5)}) and the target's "
            f"({listed(sorted(own[1]), 5)}) have none in common. Spell them alike."
        )
    return [pd.Index(names).get_indexer(text)[codes] for codes, text in sides], names


def spellings(
    values: Any, rows: int, side: str, what: str = "labels"
) -> tuple[np.ndarray, list[str]]:
    """Codes into a list of spellings, whose last is that of no label."""
    if values is None:
        return np.full(rows, -1), [""]
    values = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
    array = np.asarray(values, object)
    if array.size != rows:
        raise DataError(f"The {side} has {rows} rows, but {array.size} {what}.")
    codes, distinct = pd.factorize(array.reshape(rows))
    names = [*map(_spelling, distinct), ""]
    return codes, ["" if (name, what) == ("-1", "labels") else name for name in names]


def batch_spellings(values: Any, rows: int, side: str) -> tuple[np.ndarray, list[str]]:
    """`spellings` of batches. With a column for each of several keys, a batch is a combination."""
    if np.ndim(values) < 2 or np.shape(values)[0] != rows:
        return spellings(values, rows, side, "batches")
    first, *others = (key for _, key in pd.DataFrame(values).items())
    codes, names = spellings(first, rows, side, "batches")
    for key in others:
        own, more = spellings(key, rows, side, "batches")
        codes, pairs = pd.factorize(codes % len(names) * len(more) + own % len(more))
        parts = [(names[pair // len(more)], more[pair % len(more)]) for pair in pairs]
        names = [*(" / ".join(each) if all(each) else "" for each in parts), ""]
    return codes, names


def _spelling(value: Any) -> str:
    """A column with a missing value turns 1 into 1.0, which must stay the same label."""
    text = tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
    whole, point, fraction = text.partition(".")
    if point and whole.lstrip("-").isdigit() and not fraction.strip("0"):
        text = whole
    return "" if text in BLANKS else text
