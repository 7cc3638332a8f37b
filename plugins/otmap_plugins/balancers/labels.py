"""Balance two samples by their labels alone."""

import numpy as np

from otmap import Balance, Balancer, BalanceSettings, DataError, Population, TwoSamples


class LabelBalancer(Balancer):
    """A label with the shares p and q gets the weights min(p, q) / p and min(p, q) / q."""

    def balance(self, samples: TwoSamples, settings: BalanceSettings) -> Balance:
        own, other = samples.source_labels, samples.target_labels
        if min(own.min(), other.min()) < 0:
            raise DataError(
                "The balancer 'labels' needs a label for every point of both samples. Give them "
                "with --labels, or use the balancer 'mixture', which can do without."
            )
        p = np.bincount(own, samples.source_weights, len(samples.label_names))
        q = np.bincount(other, samples.target_weights, len(samples.label_names))
        shared = np.minimum(p, q)
        populations = [
            Population(samples.label_names[k], float(p[k]), float(q[k]), bool(shared[k]))
            for k in np.argsort(-p - q)[: np.count_nonzero(p + q)]
        ]
        return Balance(shared[own] / p[own], shared[other] / q[other], (own, other), populations)
