"""Built-in metrics. A fit's diagnosis uses the first eight, and a correction's the last seven."""

from otmap import Component

COMPONENTS = [
    Component("metric", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("energy", "match:Energy", "Energy distance from the mapped points to the target"),
        ("spread", "match:Spread", "Spread of the mapped points, over the target's"),
        ("marginals", "match:Marginals", "Each column's distribution, bounds and spikes"),
        ("within-bins", "conditions:WithinBins", "Misfit along a continuous condition"),
        ("optimality", "optimality:Optimality", "Monge gap and twist: 0 for an optimal map"),
        ("mixing", "populations:Mixing", "Share of the source that lands in other populations"),
        ("shared-mass", "populations:SharedMass", "Share of the source that has a counterpart"),
        ("label-agreement", "populations:LabelAgreement", "Share of points among their own label"),
        (
            "common-ground",
            "batches:CommonGround",
            "Share of points in clusters that both sides have",
        ),
        ("local-match", "batches:LocalMatch", "Energy distance within clusters, over their radius"),
        ("structure", "batches:Structure", "Share of distances that the map doubles or halves"),
        ("distortion", "experiment:Distortion", "Columns whose spread or ties were changed"),
        ("overcorrection", "experiment:Overcorrection", "Rise in the populations' misalignment"),
        ("islands", "experiment:Islands", "Groups of batches that mix only among themselves"),
    ]
]
