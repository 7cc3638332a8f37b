"""A balancer: weight each point by the ratio of the two samples' densities around it."""

import numpy as np
from scipy.spatial import KDTree

from otmap import Balance, Balancer, BalanceSettings, TwoSamples


class Overlap(Balancer):
    """For samples whose populations differ in share, and have moved less than their own width."""

    def __init__(self, neighbours: int = 50) -> None:
        self.neighbours = neighbours

    def balance(self, samples: TwoSamples, settings: BalanceSettings) -> Balance:
        pooled, n = np.vstack([samples.source, samples.target]), len(samples.source)
        near = KDTree(pooled).query(pooled, min(self.neighbours, len(pooled)))[1]
        mass = np.concatenate([samples.source_weights, samples.target_weights])[near]
        p, q = (mass * (near < n)).sum(1), (mass * (near >= n)).sum(1)
        shared = np.minimum(p, q)
        return Balance(shared[:n] / p[:n], shared[n:] / q[n:])
