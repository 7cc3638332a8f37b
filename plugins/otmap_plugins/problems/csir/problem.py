"""The CSIR problem, and its cache of posterior samples."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.stats import wasserstein_distance

from otmap import OtmapError, Problem, TransportMap
from otmap.errors import require
from otmap.io import atomic_output
from otmap.toolkit import cache_folder
from otmap_plugins.problems.csir.model import OBSERVATIONS, PRIOR_TOP, TRUE_RATES, infected, misfit
from otmap_plugins.problems.csir.smc import sample_posterior

_REFERENCE_DRAWS = 12_000
# Seeds drawn for training lie below this, so the reference is always a run of its own.
_REFERENCE_SEED = 2**31
#: Raise this whenever the model or the sampler changes what a seed gives.
_CACHE_VERSION = 1


class CSIR(Problem):
    """The uniform prior on 2 d rates, and their posterior given 6 noisy counts a compartment.

    `seed` picks the noise. Each call of `sample_target` is a separate run of the sampler, and is
    cached in `$OTMAP_CACHE` (by default `~/.cache/otmap`).
    """

    samples = 40_000

    def __init__(self, d: int = 1, seed: int = 0) -> None:
        require(1 <= d <= 4, f"d must be from 1 to 4, not {d}.")
        require(seed >= 0, f"seed must be 0 or more, not {seed}.")
        self.d, self.seed, self.dim = d, seed, 2 * d

    def observations(self) -> np.ndarray:
        noise = np.random.default_rng(self.seed).normal(size=(self.d, OBSERVATIONS))
        return infected(np.tile(TRUE_RATES, (1, self.d)))[0] + noise

    def sample_source(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return rng.uniform(0, PRIOR_TOP, (n, self.dim))

    def sample_target(
        self, n: int, rng: np.random.Generator, condition: float | None = None
    ) -> np.ndarray:
        return self._cached(n, int(rng.integers(_REFERENCE_SEED)))

    def run_sampler(self, n: int, seed: int) -> np.ndarray:
        """Posterior draws from a fresh run, without the cache."""
        observed, rng = self.observations(), np.random.default_rng(seed)
        return sample_posterior(lambda rates: misfit(rates, observed), self.dim, PRIOR_TOP, n, rng)

    def reference(self) -> np.ndarray:
        """Posterior draws from a run that no training sees."""
        return self._cached(_REFERENCE_DRAWS, _REFERENCE_SEED)

    def metrics(self, transport: TransportMap, rng: np.random.Generator) -> dict[str, float]:
        mapped = transport(self.sample_source(2 * _REFERENCE_DRAWS, rng))
        return {"worst_marginal_w1": worst_marginal(mapped, self.reference())}

    def draw(self, figure: Any, transport: TransportMap, rng: np.random.Generator) -> None:
        mapped, reference = transport(self.sample_source(50_000, rng)), self.reference()
        figure.set_size_inches(max(5.0, 2.6 * self.d), 4)
        axes = figure.subplots(2, self.d, squeeze=False).T.ravel()
        for column, axis in enumerate(axes):
            low, high = np.quantile(reference[:, column], [0.001, 0.995])
            edges = np.linspace(low, high, 50)
            axis.hist(reference[:, column], edges, density=True, color="0.8", label="posterior")
            axis.hist(mapped[:, column], edges, density=True, histtype="step", label="mapped prior")
            axis.set(xlabel=f"{('beta', 'zeta')[column % 2]} {column // 2 + 1}", yticks=[])
        axes[0].legend(frameon=False, fontsize=8)

    def paper_settings(self) -> Mapping[str, Any]:
        arch = "resnet[width=128,depth=3,block_depth=2,activation=prelu]"
        return {"arch": arch, "samples": 40_000, "steps": 500, "n_gamma": 10, "n_kappa": 8}

    def _cached(self, n: int, seed: int) -> np.ndarray:
        path = cache_folder() / f"csir-v{_CACHE_VERSION}-{self.d}-{self.seed}-{n}-{seed}.npy"
        with suppress(OSError, ValueError, EOFError):
            if (stored := np.load(path)).shape == (n, self.dim):
                return stored
        draws = self.run_sampler(n, seed)
        with suppress(OSError, OtmapError):  # without a writable cache it is only slower
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_output(path) as temporary:
                np.save(temporary, draws)
        return draws


def worst_marginal(points: np.ndarray, reference: np.ndarray) -> float:
    """The largest 1-D W1 distance of a column, in the reference's standard deviations."""
    columns = zip(points.T, reference.T, strict=True)
    return float(max(wasserstein_distance(own, other) / other.std() for own, other in columns))
