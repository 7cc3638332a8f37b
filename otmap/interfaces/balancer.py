"""The interface of balancers, which find the mass that two samples have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from otmap.interfaces.configurable import Configurable


@dataclass(frozen=True)
class TwoSamples:
    """The source and the target under one condition, on the scale on which they are compared.

    Attributes:
        source: The source's points, one a row.
        target: The target's points.
        source_weights: The user's weights of the source's points, which sum to 1.
        target_weights: Those of the target's points.
        source_labels: Each source point's label, as a place in `label_names`, or -1 for none.
        target_labels: Each target point's label.
        label_names: The names of the labels. It is empty if the user gave none.
    """

    source: np.ndarray
    target: np.ndarray
    source_weights: np.ndarray
    target_weights: np.ndarray
    source_labels: np.ndarray
    target_labels: np.ndarray
    label_names: Sequence[str] = ()


@dataclass(frozen=True)
class BalanceSettings:
    """What a balancer may know of the fit.

    Attributes:
        seed: The seed of any random numbers.
        resolution: The user's `resolution`. Above 1, finer populations should be told apart.
        thorough: False where a quick, rough answer will do.
        conditions: How many pairs of samples the fit has. The balancer is called for each.
    """

    seed: int = 0
    resolution: float = 1.0
    thorough: bool = True
    conditions: int = 1


@dataclass(frozen=True)
class Population:
    """One row of the table of populations that `fit` prints.

    Attributes:
        label: Its name, if the user's labels give it one.
        source: Its share of the source.
        target: Its share of the target.
        counterpart: Whether both samples have enough of it to learn a map from.
    """

    label: str | None
    source: float
    target: float
    counterpart: bool


@dataclass(frozen=True)
class Mixture:
    """A Gaussian mixture of one sample, by which a saved map finds the shared mass of new points.

    It lives in the coordinates z = (x - centre) @ basis, in which the log density of component k
    is `log_peaks[k] - (z - means[k]) @ precisions[k] @ (z - means[k]) / 2`.

    Attributes:
        centre: Shape (D,).
        basis: Shape (D, d). It should give the sample about unit variance.
        means: Shape (K, d).
        precisions: The inverse covariances, of shape (K, d, d).
        log_peaks: Each component's log density at its mean, plus the logarithm of its share.
        shared: The fraction of each component's mass that has a counterpart.
        matched: The fraction of each component's points that training saw, whatever their weights.
        fringe: The log densities at which a point starts to be unlike the sample, and is wholly so.
    """

    #: Coordinates are clipped to this many standard deviations.
    REACH: ClassVar[float] = 15.0

    centre: np.ndarray
    basis: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    log_peaks: np.ndarray
    shared: np.ndarray
    matched: np.ndarray
    fringe: np.ndarray

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The log density of each component at each point, of shape (n, K)."""
        z = ((points - self.centre) @ self.basis).clip(-self.REACH, self.REACH)
        pairs = zip(self.means, self.precisions, strict=True)
        squares = [((z - mean) @ precision * (z - mean)).sum(1) for mean, precision in pairs]
        return self.log_peaks - np.column_stack(squares) / 2

    def memberships(self, points: np.ndarray) -> np.ndarray:
        """The probability that each point belongs to each component, of shape (n, K)."""
        return softmax(self.log_densities(points), axis=1)


@dataclass(frozen=True)
class Balance:
    """What a balancer found. Only the weights are required.

    Attributes:
        source_weights: For each source point, the fraction of its mass that has a counterpart,
            from 0 to 1. It multiplies the user's own weight. Points with 0 are not trained on.
        target_weights: The same for each target point.
        strata: The number of each source point's and each target point's population, if there are
            several. Held-out scores are then averaged within populations, which steadies them.
        populations: The populations, to show to the user.
    """

    source_weights: np.ndarray
    target_weights: np.ndarray
    strata: tuple[np.ndarray, np.ndarray] | None = None
    populations: Sequence[Population] = ()

    def mixture(self, side: int, points: np.ndarray) -> Mixture | None:
        """Optional: the mixture of the source's `points` (`side` 0) or the target's (1).

        Without one, a new point gets the mean weight of the sample's points around it.
        """
        return None


class Balancer(Configurable, ABC):
    """Weights two samples so that they hold their populations in the same shares.

    An unbalanced fit trains its map on the weighted samples. Implement `balance`. Options are the
    keyword arguments of the constructor.

    Examples:
        >>> import numpy as np, otmap
        >>> class InRange(otmap.Balancer):
        ...     def balance(self, samples, settings):
        ...         inside = samples.source[:, 0] < samples.target[:, 0].max() + 2
        ...         return otmap.Balance(inside * 1.0, np.ones(len(samples.target)))
        >>> x, y = np.random.default_rng(0).normal(size=(2, 400, 2))
        >>> x[:100] += 20
        >>> T = otmap.fit(x, y, "gaussian", balancer=InRange())
        >>> T.unshared([[0, 0], [20, 20]]).tolist()
        [False, True]
    """

    _kind = "balancer"

    @abstractmethod
    def balance(self, samples: TwoSamples, settings: BalanceSettings) -> Balance:
        """Find the weights. Change neither the samples nor the balancer itself."""
