"""Built-in correctors."""

from otmap import Component

COMPONENTS = [
    Component(
        "corrector",
        "pairwise",
        f"{__name__}.pairwise.corrector:Pairwise",
        "An unbalanced transport map from each batch to the reference or the barycenter",
    )
]
