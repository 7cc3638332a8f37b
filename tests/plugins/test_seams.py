"""Balancers, correctors and metrics from outside take the built-in ones' places."""

import tempfile

import numpy as np
import pandas as pd
import pytest

import otmap
from otmap.errors import PluginError
from otmap.testing import ConformanceError, check
from otmap.testing.clusters import clusters


class Constant(otmap.Balancer):
    def __init__(self, weight=1.0):
        self.weight = weight

    def balance(self, samples, settings):
        sides = samples.source, samples.target
        return otmap.Balance(*(np.full(len(side), self.weight) for side in sides))


class Scales(otmap.Corrector):
    """Centres each batch, on the reference if there is one, and multiplies it by `gain`."""

    def __init__(self, gain=1.0):
        self.gain = gain

    def correct(self, experiment):
        means = {name: experiment.points(name).mean(0) for name in experiment.batches}
        goal = means.pop(experiment.reference, 0)
        maps = {n: otmap.Affine.of(self.gain, goal - self.gain * m) for n, m in means.items()}
        return otmap.Correction(maps)


class Idle(otmap.Corrector):
    def correct(self, experiment):
        return otmap.Correction({name: otmap.Affine(experiment.dim) for name in experiment.batches})


class Says(otmap.Metric):
    def __init__(self, answer):
        self.answer = answer

    def measure(self, evidence):
        return self.answer()


@pytest.mark.parametrize(
    ("kind", "component", "caught_by"),
    [
        ("balancer", Constant(), "evens_out_the_shares"),
        ("balancer", Constant(0.1), "keeps_most_of_equal_samples"),
        ("corrector", Idle(), "joins_the_batches"),
        ("corrector", Scales(0.1), "changes the clusters' shapes"),
        ("metric", Says(lambda: otmap.Measurement(np.nan)), "not finite"),
        ("metric", Says(lambda: otmap.Measurement(np.random.rand())), "second call differs"),
        ("metric", Says(lambda: otmap.Measurement(0, otmap.Flag("a", "B."))), "flags the true map"),
    ],
)
def test_wrong_components_are_caught(kind, component, caught_by):
    with pytest.raises(ConformanceError, match=caught_by):
        check(kind, component)


def test_the_labels_balancer_gives_the_ratio_of_the_shares(rng, tmp_path):
    (x, own), (y, other) = clusters([600, 300, 300], rng), clusters([200, 600], rng, shift=1)
    options = {"source_labels": own, "target_labels": other, "balancer": "labels"}
    otmap.fit(x, y, "gaussian", **options).save(tmp_path / "map")
    transport, (new, kinds) = otmap.load(tmp_path / "map"), clusters([200] * 3, rng)
    assert np.abs(transport.shared_mass(new) - np.array([0.5, 1, 0])[kinds]).mean() < 0.02
    assert np.abs(transport(new) - new - 1).mean() < 0.25
    with pytest.raises(otmap.DataError, match="needs a label for every point"):
        otmap.evaluate(transport, x, y)


def test_a_balancer_that_does_nothing_is_not_called_good(rng):
    (x, _), (y, _) = clusters([1500, 500], rng), clusters([500, 1500], rng)
    assert "mixing" in otmap.fit(x, y, "quantile", balancer=Constant()).diagnosis.flags


@pytest.mark.parametrize(("weight", "message"), [(np.nan, "from 0 to 1"), (0.0, "no mass")])
def test_unusable_weights_name_their_cause(weight, message, clouds):
    with pytest.raises(otmap.OtmapError, match=message):
        otmap.fit(*clouds, "gaussian", balancer=Constant(weight))


@pytest.mark.filterwarnings("ignore:The batch")
@pytest.mark.parametrize("reference", [None, "0"])
@pytest.mark.parametrize(
    ("corrector", "good"), [(Scales(), True), (Idle(), False), (Scales(1e-3), False)]
)
def test_a_correctors_verdict_is_otmaps_own(corrector, good, reference, rng):
    day = np.arange(3000) % 3
    cells = rng.normal(size=(3000, 3)) + day[:, None]
    maps = otmap.correct(cells, day, reference, corrector=corrector, return_map=True)[1]
    assert maps["2"].diagnosis.passed == good


@pytest.mark.filterwarnings("ignore:The batch")
def test_a_correctors_map_acts_on_the_transformed_scale_within_the_bounds(rng):
    day = np.arange(2000) % 2
    counts = np.expm1((rng.normal(1, 1, (2000, 2)) + day[:, None]).clip(0))
    moved = otmap.correct(counts, day, 0, corrector=Scales(), transform="log1p", scale="standard")
    logs = np.log1p(counts)
    expected = (logs[1::2] - logs[1::2].mean(0) + logs[::2].mean(0)).clip(0)
    np.testing.assert_allclose(np.log1p(moved[1::2]), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The batch")
@pytest.mark.parametrize(
    ("gain", "offset", "words"),
    [([0.1, 1], [5, 0], "10% of its spread"), ([1, 4], [0, 0], "400%"), (1, [0, -1], "one value")],
)
def test_harm_that_all_batches_share_is_not_called_good(gain, offset, words, rng):
    class Harms(otmap.Corrector):
        def correct(self, experiment):
            return otmap.Correction(
                dict.fromkeys(experiment.batches, otmap.Affine.of(gain, offset))
            )

    cells, day = rng.exponential(size=(2000, 2)), np.arange(2000) % 2
    maps = otmap.correct(cells, day, corrector=Harms(), return_map=True)[1]
    assert all(words in maps[name].diagnosis.verdict for name in "01")


def test_a_balancer_that_keeps_too_little_is_not_called_good(clouds):
    assert otmap.fit(*clouds, "gaussian", balancer=Constant(0.2)).diagnosis.flags == ["unshared"]


def test_a_corrector_that_forgets_a_batch_is_told(rng):
    class Forgets(otmap.Corrector):
        def correct(self, experiment):
            return otmap.Correction({})

    with pytest.raises(PluginError, match="no map for the batch '0'"):
        otmap.correct(rng.normal(size=(100, 2)), np.arange(100) % 2, corrector=Forgets())


def test_a_correction_in_one_process_touches_no_file(rng, monkeypatch):
    monkeypatch.setattr(tempfile, "mkdtemp", lambda *_: pytest.fail("made a folder"))
    monkeypatch.setattr("pickle.dumps", lambda *_: pytest.fail("serialised the cells"))
    frame = pd.DataFrame({"a": rng.normal(size=800) + np.arange(800) % 2, "batch": [0, 1] * 400})
    corrected = otmap.correct(frame, objective="gaussian", workers=1)
    assert np.ptp(corrected.groupby("batch").a.mean()) < 0.2


def test_a_metric_that_fails_costs_no_fit_and_is_not_called_good(clouds):
    diagnosis = otmap.fit(*clouds, "gaussian", metrics=Says(lambda: 1 / 0)).diagnosis
    assert diagnosis.flags == ["unmeasured"] and "ZeroDivisionError" in diagnosis.verdict


def test_a_standard_metric_takes_other_options(rng):
    x, y = rng.normal(size=(2, 2000, 8))
    assert "spread" not in otmap.evaluate(lambda p: 1.05 * p, x, y).flags
    strict = otmap.evaluate(lambda p: 1.05 * p, x, y, metrics="spread[tolerance=0.01]")
    assert "spread" in strict.flags and strict.verdict.count("too wide") == 1
    lax = otmap.evaluate(lambda p: 1.2 * p, x, y, metrics=["spread[tolerance=0.5]"])
    assert "spread" not in lax.flags
    assert lax.metrics == {"spread[tolerance=0.5]": pytest.approx(1.2, abs=0.03)}
