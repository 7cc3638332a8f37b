"""Run a balancer on pairs of samples, and give the pairs the weights that it finds."""

from collections.abc import Sequence

import numpy as np
import torch

from otmap.errors import DataError, PluginError
from otmap.interfaces.balancer import Balance, Balancer, BalanceSettings, TwoSamples
from otmap.interfaces.batch import Pair
from otmap.registry import create, describe
from otmap.samples.labels import labels_of, marked, subset

DEFAULT_BALANCER = "mixture"


def two_samples(pair: Pair, label_names: Sequence[str] = ()) -> TwoSamples:
    """The pair as plugins see it."""
    x, y, a, b = (tensor.numpy() for tensor in (pair.x, pair.y, pair.a, pair.b))
    source_labels, target_labels = labels_of(pair)
    return TwoSamples(x, y, a, b, source_labels, target_labels, label_names)


def find_balances(
    choice: str | Balancer | None,
    pairs: Sequence[Pair],
    label_names: Sequence[str],
    settings: BalanceSettings,
) -> list[Balance]:
    """The balance of each pair, once it is known to keep to the interface."""
    balancer = create("balancer", choice or DEFAULT_BALANCER)
    balances = [balancer.balance(two_samples(pair, label_names), settings) for pair in pairs]
    for pair, balance in zip(pairs, balances, strict=True):
        if not (
            isinstance(balance, Balance)
            and _are_fractions(balance.source_weights, len(pair.x))
            and _are_fractions(balance.target_weights, len(pair.y))
        ):
            raise PluginError(
                f"The balancer '{describe(balancer).name}' must return an otmap.Balance with a "
                "weight from 0 to 1 for each point."
            )
    return balances


def _are_fractions(weights: np.ndarray, count: int) -> bool:
    values = np.asarray(weights)
    return values.shape == (count,) and bool(((values >= 0) & (values <= 1 + 1e-4)).all())


def stratified(pair: Pair, balance: Balance) -> Pair:
    """The pair with each point's population marked, if it has several."""
    return pair if balance.strata is None else marked(pair, strata=balance.strata)


def shared_mass(pair: Pair, balance: Balance) -> Pair:
    """The points that have a counterpart, weighted so that the sides have the same shares."""
    factors = [np.asarray(each, float) for each in (balance.source_weights, balance.target_weights)]
    if all((each == 1).all() for each in factors):
        return stratified(pair, balance)
    rows = [np.flatnonzero(each) for each in factors]
    if min(map(len, rows)) < 2:
        raise DataError(
            "The balancer found no mass that the two samples share. Choose another balancer, or "
            "move all the mass with --balanced (unbalanced=False)."
        )
    return subset(stratified(pair, balance), rows, [*map(torch.tensor, factors)])
