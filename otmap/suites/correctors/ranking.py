"""`otmap.compare(corrector=...)`: run correctors on labelled experiments, and rank them."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from otmap._runtime.host import quiet
from otmap.correction.objects import correct
from otmap.errors import OtmapError, OtmapWarning, SpecError, did_you_mean, require
from otmap.interfaces.corrector import Corrector
from otmap.io.output.folders import check_folder, output_folder
from otmap.registry import Spec, catalog, create, describe
from otmap.registry.specs import split_list
from otmap.samples.coordinates import Coordinates
from otmap.suites.correctors import measures
from otmap.suites.correctors.cells import LabelledCells, from_table
from otmap.suites.correctors.simulated import simulated
from otmap.suites.tables import to_csv

MEASURES = ("mixing", "accuracy", "purity", "error")
_NONE = "none"
_TABLE_OPTIONS = {"path": None, "batch": "batch", "labels": "cell_type", "obsm": None}
#: The measures that need neighbours are taken on so many cells.
_MEASURED_CELLS = 6000
#: An error below this, in units of a type's spread, is no harm.
_HARMLESS = 0.1


@dataclass(frozen=True)
class CorrectorComparison:
    """What `otmap.compare` returns for correctors.

    Attributes:
        frame: A row for each experiment, seed and corrector, with its measures and its verdict.

    Examples:
        >>> import otmap
        >>> sorted(otmap.compare(corrector="combat", seed=2).ranking.corrector)
        ['combat', 'none']
    """

    frame: pd.DataFrame

    @property
    def ranking(self) -> pd.DataFrame:
        """Means over the seeds. The best has the least error, or else the best other measures."""
        frame = self.frame.assign(failed=self.frame.status != "ok")
        figures = [*MEASURES, "worse", "good", "seconds", "failed"]
        means = frame.astype(dict.fromkeys(figures, float)).groupby(["experiment", "corrector"])
        means = means[figures].mean().reset_index()
        score = (-means.error).fillna(means[list(MEASURES[:3])].mean(axis=1))
        order = means.assign(score=-score).sort_values(["experiment", "failed", "score"]).index
        return means.loc[order].reset_index(drop=True)

    def __str__(self) -> str:
        return self.ranking.to_string(index=False, float_format="{:.3f}".format, na_rep="-")


def compare_correctors(
    out: str | PathLike[str] | None,
    note: Callable[[str], None],
    corrector: Any = "*",
    experiment: Any = "simulated",
    seed: Any = 0,
    **others: Any,
) -> CorrectorComparison:
    """One at a time, so that the seconds are comparable. No correction is always a row."""
    require(not others, f"Correctors are compared without {', '.join(others)}. Leave that out.")
    correctors, sources = _correctors(corrector), dict(map(_source, _listed(experiment)))
    seeds = list(seed) if isinstance(seed, list | tuple | range) else [seed]
    require(all(type(s) is int and s >= 0 for s in seeds), "Seeds are whole numbers from 0.")
    if out is not None:
        check_folder(Path(out))
    rows = []
    for count, (name, number) in enumerate(runs := list(itertools.product(sources, seeds)), 1):
        cells = sources[name](number)
        found = [
            {"experiment": name, "seed": number} | row for row in _runs(cells, correctors, number)
        ]
        rows += [row | cells.settings for row in found]
        note(f"[{count}/{len(runs)}] {name}, seed {number}")
    columns = ["experiment", "seed", "corrector", "status", *MEASURES, "worse", "good", "seconds"]
    frame = pd.DataFrame(rows)
    result = CorrectorComparison(frame.reindex(columns=list(dict.fromkeys([*columns, *frame]))))
    if out is not None:
        with output_folder(Path(out)) as staged:
            (staged / "correctors.csv").write_text(to_csv(result.frame), "utf-8")
            (staged / "correctors-ranking.csv").write_text(to_csv(result.ranking), "utf-8")
    return result


def _listed(choice: Any) -> list[Any]:
    several = choice if isinstance(choice, list | tuple) else [choice]
    return [
        part for each in several for part in (split_list(each) if isinstance(each, str) else [each])
    ]


def _correctors(choice: Any) -> dict[str, Corrector]:
    installed = [each.name for each in catalog().components("corrector") if not each.missing()]
    chosen = [part for each in _listed(choice) for part in (installed if each == "*" else [each])]
    made = [create("corrector", each) for each in chosen if each != _NONE]
    return {str(describe(each)): each for each in made}


def _source(choice: Any) -> tuple[str, Callable[[int], LabelledCells]]:
    """An experiment's name, and its cells for each seed."""
    if isinstance(choice, str) and choice == "simulated":
        return choice, simulated
    is_spec = isinstance(choice, str) and choice.startswith("table[")
    given = Spec.parse(choice).options if is_spec else {"path": choice}
    for key in given.keys() - _TABLE_OPTIONS.keys():
        raise SpecError(f"A table has no option '{key}'. {did_you_mean(key, _TABLE_OPTIONS)}")
    path, batch, labels, obsm = (_TABLE_OPTIONS | given).values()
    require(
        isinstance(path, str | PathLike),
        "An experiment is simulated, the path of a table, or table[path=...,batch=...,labels=...].",
    )
    cells = from_table(Path(str(path)), str(batch), str(labels), obsm)
    return str(choice), lambda seed: cells


def _runs(
    cells: LabelledCells, correctors: dict[str, Corrector], seed: int
) -> Iterator[dict[str, Any]]:
    untouched = None
    for name, corrector in correctors.items():
        start = time.perf_counter()
        try:
            with quiet(OtmapWarning):
                points, maps = correct(
                    cells.points,
                    cells.batches,
                    corrector=corrector,
                    seed=seed,
                    return_map=True,
                    progress=False,
                )
        except OtmapError as error:
            yield {"corrector": name, "status": "failed", "verdict": str(error)}
            continue
        seconds, transform = time.perf_counter() - start, maps.provenance.choices.transform
        untouched = untouched or _measured(cells.points, cells, transform)
        row = _measured(points, cells, transform)
        if cells.clean is not None:
            row["worse"] = row["error"] > max(untouched["error"], _HARMLESS)
        row |= {"good": maps.passed, "seconds": seconds, "verdict": maps.verdict}
        yield {"corrector": name, "status": "ok"} | row
    yield {"corrector": _NONE, "status": "ok"} | (untouched or _measured(cells.points, cells, None))


def _measured(points: np.ndarray, cells: LabelledCells, transform: str | None) -> dict[str, Any]:
    """On the scale that the correction used."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(cells.types != ""))[:_MEASURED_CELLS]
    some = Coordinates(points.shape[1], transform).transformed(torch.tensor(points[rows])).numpy()
    batches, types = cells.batches[rows], cells.types[rows]
    found = {
        "mixing": measures.mixing(some, batches, types),
        "accuracy": measures.accuracy(some, batches, types),
        "purity": measures.purity(some, types),
    }
    if cells.clean is not None:
        moves = (points - cells.points)[np.isfinite(cells.clean[:, 0])]
        found |= {"error": measures.error(points, cells), "moved": np.sqrt(np.mean(moves**2))}
    return found
