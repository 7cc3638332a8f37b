"""An otmap plugin with one component of each kind. This file imports nothing heavy."""

from otmap import Component, hookimpl


@hookimpl
def otmap_components() -> list[Component]:
    return [
        Component(
            "objective", "regression", f"{__name__}.regression:Regression", "Fits batch plans"
        ),
        Component("map", "gated", f"{__name__}.gated:Gated", "One gated hidden layer"),
        Component("solver", "arbcd", f"{__name__}.arbcd:ARBCD", "Random block coordinate descent"),
        Component("problem", "swell", f"{__name__}.swell:Swell", "A Gaussian with stretched tails"),
        Component("balancer", "overlap", f"{__name__}.overlap:Overlap", "Ratio of local densities"),
        Component(
            "corrector",
            "standardise",
            f"{__name__}.standardise:Standardise",
            "Equal means and spreads",
        ),
        Component(
            "metric",
            "correlation",
            f"{__name__}.correlation:Correlation",
            "Error in the correlations",
        ),
    ]
