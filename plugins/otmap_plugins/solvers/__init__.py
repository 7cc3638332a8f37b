"""Built-in solvers."""

from otmap import Component
from otmap.errors import install_hint

COMPONENTS = (
    [
        Component("solver", name, f"{__name__}.{name}:{target}", summary)
        for name, target, summary in [
            ("auction", "Auction", "Exact, certified and fast"),
            ("emd", "NetworkSimplex", "Exact: POT's network simplex"),
            ("sinkhorn", "Sinkhorn", "Entropic, on the tensors' device"),
        ]
    ]
    + [
        Component("solver", name, f"{__name__}.accelerated:{name.upper()}", summary)
        for name, summary in [
            ("am", "Entropic, by accelerated alternating minimisation"),
            ("apdamd", "Entropic, by accelerated mirror descent"),
        ]
    ]
    + [
        Component(
            "solver", name, f"{__name__}.{name}:{target}", summary, (name,), install_hint(name)
        )
        for name, target, summary in [
            ("geomloss", "GeomLoss", "Entropic, started by GeomLoss"),
            ("ott", "Ott", "Entropic, by OTT-JAX"),
        ]
    ]
)
