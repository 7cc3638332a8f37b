import numpy as np
import pandas as pd
import pytest

import otmap


def table(rng, n=4000, **conditions):
    return pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(**conditions)


def treated(rng, dose, **conditions):
    """Shifted by the dose in a, and stretched by 1 + dose in b."""
    frame = table(rng, len(dose), **conditions)
    return frame.assign(a=frame.a + dose, b=frame.b * (1 + dose))


@pytest.mark.parametrize("levels", [3, 9, None])
def test_a_numeric_condition_holds_at_unseen_values(levels, rng):
    dose = rng.choice(np.linspace(0, 2, levels), 30_000) if levels else rng.uniform(0, 2, 30_000)
    target = treated(rng, dose).assign(dose=dose)
    transport = otmap.fit(
        table(rng, 9000),
        target,
        "gaussian",
        condition="dose",
        inverse=True,
        diagnose=False,
        validate=False,
    )
    points, doses = np.ones((2, 2)), [0.6, 1.4]
    mapped = transport(points, condition=doses)
    np.testing.assert_allclose(mapped, [[1.6, 1.6], [2.4, 2.4]], atol=0.12)
    np.testing.assert_allclose(transport.inverse(mapped, condition=doses), points)
    with pytest.warns(otmap.OtmapWarning, match="outside the trained range"):
        transport(points, condition=2.5)


def test_categories_and_numbers_mix_and_survive_saving(rng, tmp_path):
    drug, dose = rng.choice(["x", "=y"], 20_000), rng.choice([0.0, 1.0], 20_000)
    target = table(rng, 20_000, drug=drug, dose=dose)
    target["a"] += dose + 3 * (drug == "x")
    otmap.fit(table(rng), target, "gaussian", condition=["drug", "dose"]).save(tmp_path / "m")
    transport = otmap.load(tmp_path / "m")
    frame = pd.DataFrame({"dose": [0.5, 0], "a": 0.0, "b": 0.0, "drug": ["x", "=y"]})
    np.testing.assert_allclose(transport(frame)["a"], [3.5, 0], atol=0.1)
    np.testing.assert_allclose(transport([0.0, 0.0], condition=("x", 1)), [4, 0], atol=0.1)
    assert len(transport.diagnosis.by_condition) == 4
    with pytest.raises(otmap.DataError, match="not trained on drug = 'z'"):
        transport(frame.assign(drug="z"))
    with pytest.raises(otmap.DataError, match="Give a value of drug, dose"):
        transport(np.zeros((1, 2)))


def test_a_condition_on_one_side_only_is_named(rng):
    source, target = table(rng, 99, drug="x"), table(rng, 100, drug=["x", "y"] * 50)
    with pytest.raises(otmap.DataError, match="source has 0 rows with drug = y"):
        otmap.fit(source, target, "gaussian", condition="drug")


@pytest.mark.parametrize("objective", ["dpot", "semidual"])
def test_networks_learn_what_the_gaussian_map_cannot(objective, rng):
    sign = rng.choice([-1.0, 1.0], 12_000)
    y = sign * np.exp(0.5 * sign * rng.normal(size=12_000))
    x, fresh = rng.normal(size=12_000), np.linspace(-1.5, 1.5, 50)

    def error(name):
        transport = otmap.fit(
            x,
            y,
            name,
            target_condition=sign,
            steps=120,
            batch_size=256,
            diagnose=False,
            validate=False,
        )
        return max(
            np.abs(transport(fresh, s) - s * np.exp(0.5 * s * fresh)).mean() for s in (-1, 1)
        )

    assert error(objective) < error("gaussian") / 2
