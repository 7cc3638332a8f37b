"""For scikit-learn: move samples onto a target, or adapt a model to one."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd

from otmap.errors import DataError, MissingExtraError, OtmapWarning, install_hint
from otmap.fitting.fit import fit
from otmap.interfaces.foreign import as_pandas

try:
    from sklearn.base import (
        BaseEstimator,
        MetaEstimatorMixin,
        OneToOneFeatureMixin,
        TransformerMixin,
        clone,
    )
    from sklearn.utils import check_random_state, get_tags
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise MissingExtraError(
        f"otmap.sklearn needs scikit-learn: {install_hint('sklearn')}"
    ) from error

__all__ = ["OTMapAdapter", "OTMapTransformer"]

_FLOATS = [np.float64, np.float32]


class OTMapTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Learns the optimal map from `X` to a target sample.

    The target is `Xt` in `fit`, or else `target`, or else a table passed as `y`, or else the
    standard normal distribution. Labels in `y` are ignored, as by any transformer. In a pipeline,
    the target must be in the space that the earlier steps produce. `value_transform` is the
    `transform` of `otmap.fit`, `random_state` its `seed`, and the rest are as there.

    In a pipeline it moves whatever is predicted on, the target too: see `OTMapAdapter`.
    After fitting, `map_` is the `TransportMap`.

    Examples:
        >>> import numpy as np, otmap.sklearn
        >>> X = np.random.default_rng(0).normal(size=(300, 2))
        >>> moved = otmap.sklearn.OTMapTransformer(X + 3, objective="gaussian").fit_transform(X)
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

    def fit(self, X: Any, y: Any = None, Xt: Any = None, source_labels: Any = None) -> Self:
        """Learn the map from `X`, whose populations are `source_labels`, to `Xt` (or `y`)."""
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
            source_labels=source_labels,
            bounds=self.bounds,
            columns=getattr(self, "feature_names_in_", None),
        )
        if self.map_.provenance.interrupted:
            raise KeyboardInterrupt  # a search over many fits must stop too
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Move the rows of `X` from the source to the target."""
        check_is_fitted(self)
        return self.map_(validate_data(self, X, dtype=_FLOATS, reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Move the rows of `X` from the target to the source."""
        check_is_fitted(self)
        return self.map_.inverse(self._in_fitted_order(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = self.time is not None
        return tags

    def _target(self, source: np.ndarray, y: Any, given: Any, seed: int) -> np.ndarray:
        table = np.asarray(y).ndim == 2 and np.asarray(y).shape[1] == source.shape[1] > 1
        if table and given is None and self.target is None:
            warnings.warn(
                "y is as wide as X, so it is taken as the target. If it is, pass it as Xt. If it "
                "holds labels, give the target as target=... or Xt=....",
                OtmapWarning,
                stacklevel=3,
            )
        for choice in (given, self.target, y if table else None):
            if choice is not None:
                return self._in_fitted_order(choice)
        return np.random.default_rng([seed, 5]).normal(size=source.shape)

    def _in_fitted_order(self, table: Any) -> np.ndarray:
        table = as_pandas(table)
        if hasattr(self, "feature_names_in_") and hasattr(table, "columns"):
            if missing := [name for name in self.feature_names_in_ if name not in table.columns]:
                raise DataError(f"The table lacks the columns {', '.join(missing)}, which X has.")
            table = table[list(self.feature_names_in_)]
        return check_array(table, dtype=_FLOATS)


def _estimator_has(name: str) -> Any:
    return available_if(lambda self: hasattr(getattr(self, "estimator_", self.estimator), name))


class OTMapAdapter(MetaEstimatorMixin, BaseEstimator):
    """Domain adaptation: trains `estimator` on the moved source, to predict on the target as it is.

    The unlabelled target is `Xt` in `fit`, or else `target`. `transformer` is the
    `OTMapTransformer` that moves the source. By default it is unbalanced, so that classes may
    differ in share. After fitting, `estimator_` and `transformer_` are the fitted copies.

    Examples:
        >>> import numpy as np, otmap.sklearn, sklearn.linear_model as linear
        >>> X = np.random.default_rng(0).normal(size=(300, 2))
        >>> move = otmap.sklearn.OTMapTransformer(X + 3, objective="gaussian")
        >>> model = otmap.sklearn.OTMapAdapter(linear.Ridge(), transformer=move).fit(X, X[:, 0])
    """

    def __init__(
        self, estimator: Any, target: Any = None, *, transformer: OTMapTransformer | None = None
    ) -> None:
        self.estimator = estimator
        self.target = target
        self.transformer = transformer

    def fit(self, X: Any, y: Any, Xt: Any = None, **fit_params: Any) -> Self:
        """Move `X` onto the target `Xt`, and fit the estimator to it and `y` with `fit_params`."""
        given = (
            OTMapTransformer(unbalanced=True, inverse=False)
            if self.transformer is None
            else self.transformer
        )
        target = next((each for each in (Xt, self.target, given.target) if each is not None), None)
        if target is None:
            raise DataError("Give the unlabelled target, as target=... or as fit(X, y, Xt=...).")
        validate_data(self, X, skip_check_array=True)
        self.transformer_ = clone(given).fit(X, Xt=target)
        self.estimator_ = clone(self.estimator).fit(
            self.transformer_.map_(self._table(X)), y, **fit_params
        )
        return self

    @property
    def classes_(self) -> np.ndarray:
        return self.estimator_.classes_

    def predict(self, X: Any) -> np.ndarray:
        """The estimator's predictions for the target rows `X`."""
        return self._fitted().predict(self._table(X))

    @_estimator_has("predict_proba")
    def predict_proba(self, X: Any) -> np.ndarray:
        """The estimator's class probabilities for the target rows `X`."""
        return self._fitted().predict_proba(self._table(X))

    @_estimator_has("decision_function")
    def decision_function(self, X: Any) -> np.ndarray:
        """The estimator's decision values for the target rows `X`."""
        return self._fitted().decision_function(self._table(X))

    def score(self, X: Any, y: Any, **score_params: Any) -> float:
        """The estimator's score on the target rows `X` with labels `y`, given `score_params`."""
        return self._fitted().score(self._table(X), y, **score_params)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        for name in ("estimator_type", "classifier_tags", "regressor_tags", "target_tags"):
            setattr(tags, name, getattr(inner, name))
        return tags

    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.estimator_

    def _table(self, X: Any) -> Any:
        """With the source's columns, in its order and under its names."""
        values = self.transformer_._in_fitted_order(X)
        names = getattr(self, "feature_names_in_", None)
        return values if names is None else pd.DataFrame(values, columns=names)
