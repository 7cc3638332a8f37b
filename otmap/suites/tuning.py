"""Choose each method's options on seeds and points that are apart from the reported ones."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from otmap.suites.cell import Cell, Record
from otmap.suites.measures import Measure
from otmap.suites.suite import Suite

_FIRST_SEED = 1000


def trials_of(cell: Cell, suite: Suite) -> list[list[Cell]]:
    """For each combination of values, its cell on each tuning seed. Every method gets as many."""
    if cell.skip or not cell.tuned:
        return []
    unreported = (seed for seed in itertools.count(_FIRST_SEED) if seed not in suite.seed)
    seeds = list(itertools.islice(unreported, suite.tuning_seeds))
    terms = {name: value for name, value in cell.terms.items() if name != "curve"}
    terms["tuning"] = True
    combinations = {str(own): own for own in (_only(each, cell) for each in suite.trials())}
    return [
        [replace(cell, seed=seed, terms=terms | values, picture=False) for seed in seeds]
        for values in combinations.values()
    ]


def _only(values: Mapping[str, object], cell: Cell) -> dict[str, object]:
    return {name: value for name, value in values.items() if name in cell.tuned}


def with_best_values(
    cell: Cell, trials: Sequence[Sequence[Cell]], records: Mapping[str, Record], measure: str | None
) -> Cell | None:
    """The cell to report, or None while some of its trials have not been run."""
    if not trials:
        return cell
    if any(records[trial.key]["status"] == "missing" for own in trials for trial in own):
        return None

    def badness(own: Sequence[Cell]) -> float:
        values = [
            Measure.badness_of(records[trial.key].get("metrics", {}), measure) for trial in own
        ]
        return float(np.nan_to_num(np.mean(values), nan=np.inf, posinf=np.inf))

    return replace(cell, terms=cell.terms | _only(min(trials, key=badness)[0].terms, cell))
