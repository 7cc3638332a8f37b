import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from otmap.sklearn import OTMapTransformer


@pytest.mark.filterwarnings("ignore::otmap.OtmapWarning")
@parametrize_with_checks([OTMapTransformer(objective="gaussian")])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_frames_go_there_and_back_by_name(clouds):
    x, y = (pd.DataFrame(points, columns=["a", "b"]) for points in clouds)
    transformer = OTMapTransformer(y[["b", "a"]], objective="semidual", steps=10)
    fitted = pickle.loads(pickle.dumps(clone(transformer).set_output(transform="pandas").fit(x)))
    mapped = fitted.transform(x)
    pd.testing.assert_series_equal(mapped.std(), y.std(), rtol=0.15)
    assert np.abs(fitted.inverse_transform(mapped) - x.to_numpy()).mean() < 0.1


def test_in_a_pipeline_labels_are_not_the_target(clouds):
    x, y = clouds
    pipeline = make_pipeline(OTMapTransformer(objective="gaussian"), LogisticRegression())
    pipeline.fit(x, x[:, 0] > 0, otmaptransformer__Xt=y)
    assert pipeline.score(x, x[:, 0] > 0) > 0.95
    np.testing.assert_allclose(pipeline[0].transform(x).mean(0), y.mean(0))


def test_an_adapted_classifier_predicts_on_the_target_as_it_is(rng):
    from sklearn.linear_model import LogisticRegression

    from otmap.sklearn import OTMapAdapter

    y, yt = rng.random(900) < 0.5, rng.random(900) < 0.25
    X, Xt = (rng.normal(size=(900, 2)) + np.outer(labels, [6, 0]) for labels in (y, yt))
    Xt += [2.8, 1]
    moving = OTMapTransformer(objective="gaussian", unbalanced=True)
    adapted = OTMapAdapter(LogisticRegression(), Xt, transformer=moving).fit(X, y)
    assert LogisticRegression().fit(X, y).score(Xt, yt) < 0.8
    assert adapted.score(Xt, yt) > 0.98
    np.testing.assert_array_equal(
        adapted.classes_[adapted.predict_proba(Xt).argmax(1)], adapted.predict(Xt)
    )


def test_labels_as_wide_as_the_table_do_not_silently_become_the_target(rng):
    with pytest.warns(UserWarning, match="taken as the target"):
        OTMapTransformer(objective="gaussian").fit(
            rng.normal(size=(50, 3)), np.eye(3)[np.arange(50) % 3]
        )
