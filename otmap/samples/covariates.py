"""Covariates: what is known of the cells, as numbers, and how to compare like with like."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self
from unicodedata import normalize

import numpy as np
import pandas as pd
from scipy.special import expit

from otmap._runtime.limits import check_limit
from otmap.errors import DataError
from otmap.io.tables.table import listed, quoted

#: Numbers with no more different values than this are codes for categories.
_MOST_CODES = 4
_MOST_COLUMNS = 40
#: A covariate with less of its variance within the batches cannot be told from them.
_LEAST_WITHIN = 1e-6
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Design:
    """How covariates, given as text with a column for each, become columns of numbers."""

    names: list[str] = field(default_factory=list)
    #: For each, either its "categories", or its "centre" and "spread".
    terms: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, names: Sequence[str], values: np.ndarray) -> Self:
        terms: list[dict[str, Any]] = []
        for name, column in zip(names, values.T, strict=True):
            codes, distinct = pd.factorize(column, sort=True)
            # One mistyped age must not turn all the ages into categories.
            if np.isfinite(_numbers(distinct)).sum() > _MOST_CODES:
                numbers = _checked_numbers(name, distinct)[codes]
                terms.append({"centre": numbers.mean().item(), "spread": numbers.std().item() or 1})
            else:
                terms.append({"categories": distinct.tolist()})
        design = cls(list(names), terms)
        cure = "Is one an identifier?"
        check_limit("Categories of the covariates", design.width, _MOST_COLUMNS, cure)
        return design

    @property
    def width(self) -> int:
        return len(self._owners)

    @property
    def _owners(self) -> np.ndarray:
        widths = [len(term.get("categories", [0])) for term in self.terms]
        return np.repeat(np.arange(len(widths)), widths)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Two categories lie as far apart as two standard deviations of a number."""
        parts = [np.zeros((len(values), 0))]
        for name, term, column in zip(self.names, self.terms, values.T, strict=True):
            if "categories" in term:
                parts.append(2**0.5 * (column[:, None] == np.array(term["categories"])))
                continue
            codes, distinct = pd.factorize(column)
            numbers = _checked_numbers(name, distinct)
            parts.append((numbers[codes, None] - term["centre"]) / term["spread"])
        return np.hstack(parts)

    def lookalikes(self) -> Iterator[tuple[str, list[str]]]:
        """Each covariate's categories that may be one, or two like `Aa` and `AA`, 1.1 and 1.10."""
        for name, term in zip(self.names, self.terms, strict=True):
            spelt = defaultdict(list)
            categories = term.get("categories", [])
            for category, number in zip(categories, _numbers(categories), strict=True):
                plain = normalize("NFKC", category).casefold().rstrip(".")
                spelt[number if np.isfinite(number) else plain].append(category)
            yield from ((name, alike) for alike in spelt.values() if len(alike) > 1)

    def check_unconfounded(self, batches: Sequence[np.ndarray]) -> None:
        """Refuse encoded covariates of which some combination varies only between the batches."""
        pooled = np.vstack(batches)
        within = np.vstack([each - each.mean(0) for each in batches])
        alone = [[k] for k in range(len(self.names))]
        for chosen in [*alone, list(range(len(self.names)))]:
            columns = np.isin(self._owners, chosen)
            ranks = [
                (np.linalg.eigvalsh(each.T @ each / len(each)) > _LEAST_WITHIN).sum()
                for each in (within[:, columns], (pooled - pooled.mean(0))[:, columns])
            ]
            if ranks[0] < ranks[1]:
                names = listed([repr(self.names[k]) for k in chosen])
                raise DataError(
                    f"The batches are confounded with {names}: no batch spans some of the "
                    "differences in it, so those cannot be told from the batch effect. Leave it "
                    "out of the covariates, which removes them, or learn on controls that every "
                    "batch has."
                )


def _numbers(text: np.ndarray) -> np.ndarray:
    return pd.to_numeric(pd.Series(text, dtype=object), errors="coerce").to_numpy(float)


def _checked_numbers(name: str, text: np.ndarray) -> np.ndarray:
    if not np.isfinite(numbers := _numbers(text)).all():
        odd = quoted(str(text[np.isfinite(numbers).argmin()]))
        raise DataError(
            f"The covariate '{name}' must be a number, not {odd}, since it has other numbers. "
            "Correct that value, or write them all as words if they are categories."
        )
    return numbers


def overlap_weights(own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights, up to 1, that give two samples' covariates the same means (Li et al., 2018).

    A row's weight follows its chance of being on the other side, by logistic regression.
    """
    pooled = np.vstack([own, other])
    terms = np.column_stack([np.ones(len(pooled)), pooled - pooled.mean(0)])
    is_own, slopes = np.arange(len(terms)) < len(own), np.zeros(terms.shape[1])
    for _ in range(_NEWTON_STEPS):
        chance = expit(terms @ slopes)
        curvature = terms.T * (chance * (1 - chance)) @ terms + 0.1 * np.eye(len(slopes))
        slopes += np.linalg.solve(curvature, terms.T @ (is_own - chance) - 0.1 * slopes)
    weights = np.abs(is_own - expit(terms @ slopes))
    return weights[is_own] / weights[is_own].max(), weights[~is_own] / weights[~is_own].max()


def comparable_rows(own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows of `own` and `other` that leave the two with the same mean covariates.

    Examples:
        >>> import numpy as np, otmap.toolkit
        >>> ages = np.linspace([-2.0], [1], 900), np.linspace([-1.0], [2], 900)
        >>> young, old = otmap.toolkit.comparable_rows(*ages)
        >>> bool(abs(ages[0][young].mean() - ages[1][old].mean()) < 0.2)
        True
    """
    if not own.shape[1]:
        return np.ones(len(own), bool), np.ones(len(other), bool)
    rng, (a, b) = np.random.default_rng(0), overlap_weights(own, other)
    return rng.random(len(a)) < a, rng.random(len(b)) < b
