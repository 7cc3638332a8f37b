"""Gather the evidence on a map from held-out points, and run metrics on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from otmap.errors import DataError
from otmap.evaluation.verdict import STANDARD_METRICS, Measurements, word_verdict
from otmap.interfaces.balancer import Balance, BalanceSettings
from otmap.interfaces.batch import Pair
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.interfaces.metric import Bin, Case, Evidence, Flag, Measurement, Metric, Remedies
from otmap.registry import create, describe
from otmap.registry.specs import split_list
from otmap.samples.balancing import two_samples
from otmap.samples.resampling import unweighted
from otmap.transport.diagnosis import Diagnosis

#: Points and their encoded condition in, points out.
Function = Callable[[Tensor, Tensor | None], Tensor]
MetricChoice = str | Metric | Sequence[str | Metric]

MIN_ROWS = 8
_MOST_ROWS = 4000


@dataclass(frozen=True)
class Background:
    """What is known besides the map and the points to test it on."""

    #: The map before its finishing steps, which is what can be optimal.
    unfinished: Function | None = None
    columns: Sequence[str] | None = None
    label_names: Sequence[str] = ()
    #: For each pair, the one that it was taken from, with the user's weights, and its balance.
    wholes: Sequence[Pair] = ()
    balances: Sequence[Balance] = ()
    #: The pairs are weighted to their shared mass.
    unbalanced: bool = False
    balance_settings: BalanceSettings = field(default_factory=BalanceSettings)
    remedies: Remedies = field(default_factory=Remedies)
    cost: Cost = DEFAULT_COST
    #: The map's outputs are draws, and `unfinished` gives their mean.
    drawn: bool = False


@dataclass(frozen=True)
class Examination:
    """The evidence on a map, with what the standard metrics make of it."""

    evidence: Evidence
    standard: Measurements

    @property
    def flags(self) -> list[Flag]:
        return [found.flag for found in self.standard.values() if found.flag is not None]

    def diagnosis(self, metrics: MetricChoice = ()) -> Diagnosis:
        """`metrics` run as well. One that has a standard metric's name runs in its place."""
        standard, further = dict(self.standard), {}
        for metric in create_metrics(metrics):
            if (found := measured(metric, self.evidence)) is not None:
                further[str(describe(metric))] = found
                if (name := describe(metric).name) in (*STANDARD_METRICS, *standard):
                    standard[name] = found
        return word_verdict(self.evidence, standard, further)


def create_metrics(choice: MetricChoice) -> list[Metric]:
    listed = choice if isinstance(choice, list | tuple) else [choice]
    specs = (split_list(each) if isinstance(each, str) else [each] for each in listed)
    return [create("metric", spec) for some in specs for spec in some]


def diagnose_pairs(
    function: Function,
    gaussians: Sequence[Function],
    pairs: Sequence[Pair],
    labels: Sequence[str],
    seed: int = 0,
) -> Diagnosis:
    """Diagnose `function` on pairs that it was not trained on, each beside its Gaussian map."""
    background = Background(balance_settings=BalanceSettings(seed, thorough=False))
    return examine(function, gaussians, pairs, labels, background).diagnosis()


def examine(
    function: Function,
    gaussians: Sequence[Function],
    pairs: Sequence[Pair],
    conditions: Sequence[str],
    background: Background,
) -> Examination:
    evidence = gather_evidence(function, gaussians, pairs, conditions, background)
    found = {name: create("metric", name).measure(evidence) for name in STANDARD_METRICS}
    return Examination(evidence, {name: each for name, each in found.items() if each is not None})


def gather_evidence(
    function: Function,
    gaussians: Sequence[Function],
    pairs: Sequence[Pair],
    conditions: Sequence[str],
    background: Background,
) -> Evidence:
    """`conditions` name the pairs. Those with too few points are left out."""
    rng, cases = np.random.default_rng(background.balance_settings.seed), []
    most, names = int(_MOST_ROWS / len(pairs) ** 0.5), background.label_names
    for k, pair in enumerate(pairs):
        x, y = (
            unweighted(*side, most, rng).numpy() for side in ((pair.x, pair.a), (pair.y, pair.b))
        )
        if min(len(x), len(y)) >= MIN_ROWS:
            move, whole = _under(function, pair), (background.wholes or pairs)[k]
            cases.append(
                Case(
                    condition=conditions[k],
                    source=x,
                    target=y,
                    mapped=move(x),
                    gaussian=_under(gaussians[k], pair)(x),
                    move=move,
                    move_unfinished=_under(background.unfinished or function, pair),
                    held_out=two_samples(pair, names),
                    whole=two_samples(whole, names),
                    balance=background.balances[k] if background.balances else None,
                    bin=_bin(function, whole, most) if whole.members else None,
                )
            )
    if not cases:
        raise DataError(f"A diagnosis needs at least {MIN_ROWS} points on each side.")
    settings, remedies = background.balance_settings, background.remedies
    return Evidence(
        cases,
        background.columns,
        background.unbalanced,
        settings,
        remedies,
        _rng=rng,
        cost=background.cost,
        drawn=background.drawn,
    )


def _under(function: Function, pair: Pair) -> Callable[[np.ndarray], np.ndarray]:
    @torch.no_grad()
    def move(points: np.ndarray) -> np.ndarray:
        given = torch.tensor(np.asarray(points, float))
        return function(given, pair.condition_rows(len(given))).numpy()

    return move


@torch.no_grad()
def _bin(function: Function, whole: Pair, most: int) -> Bin:
    rng = np.random.default_rng(0)
    # Thinning, unlike resampling, repeats no row.
    kept = (rng.random(len(w)) * w.max() <= w for w in (whole.a.numpy(), whole.b.numpy()))
    i, j = (np.sort(rng.permutation(np.flatnonzero(rows))[:most]) for rows in kept)
    at_x, at_y = (
        own[rows] if len(own) else rng.choice(np.vstack(whole.members), len(rows))
        for own, rows in zip(whole.members, (i, j), strict=True)
    )
    mapped = function(whole.x[i], torch.from_numpy(at_x))
    return Bin(mapped.numpy(), whole.y[j].numpy(), at_x, at_y)


def measured(metric: Metric, evidence: Evidence) -> Measurement | None:
    """A metric that fails must neither cost the user the fit, nor pass for a good result."""
    try:
        if isinstance(found := metric.measure(evidence), Measurement | None):
            return found
        cause = "it must return an otmap.Measurement or None"
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    finding = f"The metric '{describe(metric).name}' could not be measured ({cause})."
    return Measurement(float("nan"), Flag("unmeasured", finding))
