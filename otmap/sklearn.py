"""A scikit-learn transformer that moves samples onto a reference distribution."""

from typing import Any, Self

import numpy as np

from otmap.errors import DataError, MissingExtraError, install_hint
from otmap.training.fit import fit

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise MissingExtraError(
        f"otmap.sklearn needs scikit-learn: {install_hint('sklearn')}"
    ) from error

__all__ = ["OTMapTransformer"]

_FLOATS = [np.float64, np.float32]


class OTMapTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Learns the optimal map from `X` to a target sample.

    The target is `Xt` in `fit`, or else `target`, or else a table passed as `y`, or else the
    standard normal distribution. Labels in `y` are ignored, as by any transformer. In a pipeline,
    the target must be in the space that the earlier steps produce. `value_transform` is the
    `transform` of `otmap.fit`, `random_state` its `seed`, and the rest are as there.

    After fitting, `map_` is the `TransportMap`.
    """

    def __init__(
        self,
        target: Any = None,
        *,
        objective: Any = "auto",
        solver: Any = None,
        arch: Any = None,
        inverse: bool = True,
        value_transform: str | None = None,
        scale: str | None = None,
        steps: int | None = None,
        time: float | None = None,
        device: str = "auto",
        random_state: Any = 0,
        unbalanced: bool = False,
        bounds: Any = "auto",
    ) -> None:
        self.target = target
        self.objective = objective
        self.solver = solver
        self.arch = arch
        self.inverse = inverse
        self.value_transform = value_transform
        self.scale = scale
        self.steps = steps
        self.time = time
        self.device = device
        self.random_state = random_state
        self.unbalanced = unbalanced
        self.bounds = bounds

    def fit(self, X: Any, y: Any = None, Xt: Any = None) -> Self:
        source = validate_data(self, X, dtype=_FLOATS, ensure_min_samples=2)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.map_ = fit(
            source,
            self._target(source, y, Xt, int(seed)),
            self.objective,
            self.solver,
            self.arch,
            int(seed),
            inverse=self.inverse,
            transform=self.value_transform,
            scale=self.scale,
            steps=self.steps,
            time=self.time,
            device=self.device,
            unbalanced=self.unbalanced,
            bounds=self.bounds,
            columns=getattr(self, "feature_names_in_", None),
        )
        if self.map_.info["interrupted"]:
            raise KeyboardInterrupt  # a search over many fits must stop too
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.map_(validate_data(self, X, dtype=_FLOATS, reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.map_.inverse(self._in_fitted_order(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = self.time is not None
        return tags

    def _target(self, source: np.ndarray, y: Any, given: Any, seed: int) -> np.ndarray:
        table = np.asarray(y).ndim == 2 and np.asarray(y).shape[1] == source.shape[1] > 1
        for choice in (given, self.target, y if table else None):
            if choice is not None:
                return self._in_fitted_order(choice)
        return np.random.default_rng([seed, 5]).normal(size=source.shape)

    def _in_fitted_order(self, table: Any) -> np.ndarray:
        if hasattr(self, "feature_names_in_") and hasattr(table, "columns"):
            if missing := [name for name in self.feature_names_in_ if name not in table.columns]:
                raise DataError(f"The table lacks the columns {', '.join(missing)}, which X has.")
            table = table[list(self.feature_names_in_)]
        return check_array(table, dtype=_FLOATS)
