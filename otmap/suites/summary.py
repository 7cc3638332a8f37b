"""The table for a paper: methods down, problems across, and the baselines below."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from otmap.suites.measures import Measure, factor, heading, with_spread
from otmap.suites.results import BASELINES

_BASELINE_NAMES = {"gaussian": "Gaussian map (baseline)", "identity": "identity (baseline)"}
_FLOOR = "noise floor"


@dataclass(frozen=True)
class Block:
    """One task. `texts` and `bold` have a row for each method, and then for each baseline."""

    task: str
    texts: pd.DataFrame
    bold: pd.DataFrame

    def rows(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        """Each method's name and entries. `bold` is a template for the best ones."""
        rows = []
        for method, texts in self.texts.iterrows():
            entries = zip(map(escape, texts), self.bold.loc[method], strict=True)
            rows.append([escape(str(method)), *(bold.format(t) if b else t for t, b in entries)])
        return rows


@dataclass(frozen=True)
class Summary:
    #: One under the other, with the same columns.
    blocks: list[Block]
    #: Sentences that belong under the table.
    notes: list[str]

    @property
    def header(self) -> list[str]:
        return ["method", *self.blocks[0].texts]

    @property
    def frame(self) -> pd.DataFrame:
        stacked = pd.concat({b.task: b.texts for b in self.blocks}, names=["task", "method"])
        return stacked if len(self.blocks) > 1 else stacked.droplevel("task")


def task_name(problem: str, task: str) -> str:
    return ", ".join(filter(None, (problem, task)))


def summarise(frame: pd.DataFrame, ranking: pd.DataFrame, best: Mapping[str, Any]) -> Summary:
    measures, by_key = list(ranking.metric.unique()), frame.set_index("cell")
    # In the order of the suite, not of the first problem's ranking.
    ranking = ranking.iloc[by_key.index.get_indexer(ranking.cell).argsort()]
    titles = ranking.problem + (": " + ranking.metric.map(heading) if len(measures) > 1 else "")
    blocks = []
    for task, own in ranking.groupby("task", sort=False):
        texts, bold = {}, {}
        for title, methods in own.groupby(titles, sort=False):
            name = methods.metric.iloc[0]
            measure = Measure(name, best.get(name, "lowest"))
            texts[title], bold[title] = _column(methods, by_key, measure)
        rows = [*own.method.unique(), *_BASELINE_NAMES.values()]
        rows += [_FLOOR] * any(_FLOOR in column for column in texts.values())
        table, marks = (pd.DataFrame(each, rows, titles.unique()) for each in (texts, bold))
        blocks.append(Block(str(task), table.where(table.notna(), "-"), marks.eq(True)))
    return Summary(blocks, _notes(ranking, measures))


def _column(
    methods: pd.DataFrame, by_key: pd.DataFrame, measure: Measure
) -> tuple[dict[str, str], pd.Series]:
    """Each row's text, and whether it is the best. One that failed on a seed cannot be."""
    figures = {row.method: (row.error, row.error_sd) for row in methods.itertuples()}
    seeds = by_key.loc[methods.cells.explode()].drop_duplicates("seed")
    for baseline in BASELINES:
        if (column := f"{baseline}_{measure.name}") in seeds:
            values = seeds[column].astype(float)
            figures[_BASELINE_NAMES[baseline]] = values.mean(), values.std()
    scale = factor(measure.name)
    texts = {name: with_spread(scale * mean, scale * sd) for name, (mean, sd) in figures.items()}
    for row in methods[methods.seeds < methods.tried].itertuples():
        texts[row.method] += f" ({row.seeds} of {row.tried} seeds)"
        del figures[row.method]
    scores = pd.Series({name: measure.badness(mean) for name, (mean, _) in figures.items()})
    if measure.name == "energy_distance":
        floor = by_key.noise_floor[methods.cells.explode()].median()
        texts[_FLOOR], scores = with_spread(floor, math.nan), scores.clip(lower=floor)
    return texts, scores <= scores.min() + 1e-9 * abs(scores.min())


def _notes(ranking: pd.DataFrame, measures: list[str]) -> list[str]:
    what = f"Each entry is the {heading(measures[0])}" if len(measures) == 1 else "Each entry is"
    seeds = f"{ranking.tried.max()} seed{'s' * int(ranking.tried.max() > 1)}"
    notes = [f"{what} as the mean ± standard deviation over {seeds}. The best is in bold."]
    if "energy_distance" in measures:
        notes.append(
            "An energy distance under the noise floor cannot be told from that of a perfect map, "
            "and may be negative. All such entries are in bold."
        )
    if tuned := sorted(set(re.findall(r"(?:^|, )(\w+)=", ", ".join(ranking.tuned)))):
        notes.append(f"Tuned for each entry: {', '.join(tuned)}. The ranking has the values.")
    work: dict[str, list[str]] = {}
    for method, own in ranking[ranking.steps > 0].groupby("method", sort=False):
        low, high = own.steps.min(), own.steps.max()
        steps = f"{high:,.0f}" if round(low) == round(high) else f"{low:,.0f} to {high:,.0f}"
        networks = " or ".join(dict.fromkeys(" or ".join(own.arch).split(" or ")))
        work.setdefault(f"{steps} steps in all on {networks}", []).append(str(method))
    return notes + [f"Trained for {what}: {'; '.join(names)}." for what, names in work.items()]
