"""Built-in correctors."""

from otmap import Component
from otmap.errors import install_hint

COMPONENTS = [
    Component("corrector", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("auto", "auto:Auto", "mixture, and then pairwise where held-out cells show a gain"),
        ("mixture", "mixture:MixtureCorrector", "One mixture model that all batches share"),
        ("pairwise", "pairwise:Pairwise", "mixture, and then a transport map for each batch"),
        ("combat", "combat:ComBat", "A gain and an offset for each column (Johnson et al., 2007)"),
    ]
] + [
    Component(
        "corrector",
        "harmony",
        f"{__name__}.harmony:Harmony",
        "Soft clusters with a shift for each batch (Korsunsky et al., 2019)",
        ("harmonypy",),
        install_hint("harmony"),
    )
]
