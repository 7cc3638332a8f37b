"""What every balancer must do, on clusters that lie far apart and have labels."""

import copy
from typing import Any

import numpy as np

from otmap.fitting.fit import fit
from otmap.interfaces.balancer import BalanceSettings, TwoSamples
from otmap.registry import create
from otmap.testing.clusters import clusters
from otmap.testing.runner import expect


def _samples(own: list[int], other: list[int]) -> TwoSamples:
    rng = np.random.default_rng(0)
    (x, source_labels), (y, target_labels) = clusters(own, rng), clusters(other, rng, shift=0.3)
    a, b = (np.full(len(side), 1 / len(side)) for side in (x, y))
    return TwoSamples(x, y, a, b, source_labels, target_labels, list("ABC"))


def evens_out_the_shares(choice: Any) -> None:
    samples = _samples([600, 200, 200], [200, 500, 300])
    found = create("balancer", choice).balance(samples, BalanceSettings())
    own, other = (
        np.bincount(labels, weights) / weights.sum()
        for labels, weights in (
            (samples.source_labels, found.source_weights),
            (samples.target_labels, found.target_weights),
        )
    )
    apart = np.abs(own - other).max()
    expect(apart < 0.12, f"Shares that were 40 points apart are still {100 * apart:.0f} apart.")


def keeps_most_of_equal_samples(choice: Any) -> None:
    found = create("balancer", choice).balance(_samples([400, 400], [400, 400]), BalanceSettings())
    kept = min(found.source_weights.mean(), found.target_weights.mean())
    expect(kept > 0.7, f"Of two samples with the same shares, it keeps only {kept:.0%}.")


def repeats_and_changes_nothing(choice: Any) -> None:
    balancer, samples = create("balancer", choice), _samples([200, 100], [100, 200])
    before = copy.deepcopy(samples)
    first, second = (balancer.balance(samples, BalanceSettings(seed=1)) for _ in range(2))
    expect(
        all(map(np.array_equal, vars(before).values(), vars(samples).values())),
        "It changed its input.",
    )
    expect(
        np.array_equal(first.source_weights, second.source_weights),
        "One seed gave two results. Draw random numbers from `settings.seed`.",
    )


def finds_a_population_without_a_counterpart(choice: Any) -> None:
    samples = _samples([400, 400, 300], [500, 500])
    labels: Any = {"source_labels": samples.source_labels, "target_labels": samples.target_labels}
    transport = fit(samples.source, samples.target, "gaussian", balancer=choice, **labels)
    new, kinds = clusters([100, 100, 100], np.random.default_rng(1))
    right = (transport.unshared(new) == (kinds == 2)).mean()
    expect(
        right > 0.9,
        f"One cluster has no counterpart, but `unshared` is right for only {right:.0%} of points.",
    )


CHECKS = [
    evens_out_the_shares,
    keeps_most_of_equal_samples,
    repeats_and_changes_nothing,
    finds_a_population_without_a_counterpart,
]
