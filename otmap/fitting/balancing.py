"""The second stage: find the samples' populations, and weight them if the fit is unbalanced."""

from collections.abc import Sequence
from dataclasses import dataclass

from otmap.interfaces.balancer import Balance, BalanceSettings
from otmap.interfaces.batch import Pair
from otmap.samples.balancing import find_balances, shared_mass, stratified
from otmap.samples.dataset import Dataset
from otmap.samples.detrending import detrended
from otmap.training.settings import Settings


@dataclass(frozen=True)
class Balanced:
    data: Dataset
    #: What to train on: the data's pairs, detrended, and only their shared mass if unbalanced.
    pairs: list[Pair]
    #: One for each pair, or none if the balancer had no work to do.
    balances: Sequence[Balance]
    settings: BalanceSettings


def balance(data: Dataset, settings: Settings) -> Balanced:
    """A balanced fit keeps its weights, and uses the populations to steady its held-out scores."""
    own = BalanceSettings(settings.seed, settings.resolution, settings.unbalanced, len(data.pairs))
    # Points can be shifted only in a flat space, and scores must stay those of their rows.
    shifts = settings.detrend and data.coordinates.cost.flat and data.wide is None
    pairs = [*map(detrended, data.pairs)] if shifts else data.pairs
    if not (settings.unbalanced or settings.validate or settings.compares):
        return Balanced(data, pairs, (), own)
    balances = find_balances(settings.balancer, data.pairs, data.label_names, own)
    treat = shared_mass if settings.unbalanced else stratified
    return Balanced(data, list(map(treat, pairs, balances)), balances, own)
