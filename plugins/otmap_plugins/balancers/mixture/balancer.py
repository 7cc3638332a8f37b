"""The population model as a balancer."""

from dataclasses import dataclass, field

import numpy as np

from otmap import Balance, Balancer, BalanceSettings, Mixture, Population, TwoSamples
from otmap_plugins.balancers.mixture.discovery import REPEATS, fit_populations
from otmap_plugins.balancers.mixture.gaussians import products
from otmap_plugins.balancers.mixture.model import LEAST_OVERLAP, Classifier, PopulationModel

#: The number of points whose densities locate the edge of the sample.
_FRINGE_ROWS = 4096


@dataclass(frozen=True)
class _Mixture(Mixture):
    classifier: Classifier

    def memberships(self, points: np.ndarray) -> np.ndarray:
        return np.vstack([each for _, each in self.classifier.component_memberships(points)])


@dataclass(frozen=True)
class MixtureBalance(Balance):
    model: PopulationModel = field(kw_only=True)

    def mixture(self, side: int, points: np.ndarray) -> Mixture:
        classifier = self.model.classifiers[side]
        view, components = classifier.view, classifier.components
        some = points[np.random.default_rng(0).permutation(len(points))[:_FRINGE_ROWS]]
        densities = components.left_out_log_density(products(view(some)))
        rare, usual = np.quantile(densities, [0.001, 0.5])
        return _Mixture(
            centre=view.centre,
            basis=view.basis,
            means=components.means,
            precisions=components.precisions,
            log_peaks=np.log(components.shares) + components.log_peaks,
            shared=classifier.belongs @ self.model.shared(side),
            matched=classifier.belongs @ self.model.has_counterpart,
            fringe=rare - np.array([0.5, 1.0]) * (usual - rare + 1),
            classifier=classifier,
        )


class MixtureBalancer(Balancer):
    """Fits one Gaussian mixture to both samples, and weights each population to its smaller share.

    A population is a set of components that a dip in density, or a label, sets apart.
    """

    def balance(self, samples: TwoSamples, settings: BalanceSettings) -> MixtureBalance:
        repeats = (
            np.clip(2 * REPEATS // settings.conditions, 1, REPEATS) if settings.thorough else 1
        )
        model = fit_populations(samples, settings.seed, settings.resolution, int(repeats))
        weights = [model.weights(side) for side in (0, 1)]
        if min(map(np.count_nonzero, weights)) < 2:
            weights = [np.ones(len(each)) for each in weights]
        source, target = (side.argmax(1) for side in model.memberships)
        populations = [
            Population(
                model.names[k] if k < len(model.names) else None,
                float(model.shares[0, k]),
                float(model.shares[1, k]),
                bool(model.has_counterpart[k]),
            )
            for k in (-model.shares.sum(0)).argsort()
        ]
        return MixtureBalance(
            weights[0],
            weights[1],
            (source, target) if len(populations) > 1 and model.corresponds else None,
            populations,
            "alike" if model.alike else "similar" if model.overlap >= LEAST_OVERLAP else "unlike",
            model=model,
        )
