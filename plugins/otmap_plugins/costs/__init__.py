"""Built-in costs."""

from otmap import Component

COMPONENTS = [
    Component("cost", "sqeuclidean", "otmap.interfaces.cost:SquaredEuclidean", "|x - y|^2 / 2")
] + [
    Component("cost", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("pnorm", "flat:PNorm", "The sum of |x_k - y_k|^p / p"),
        ("elastic", "flat:Elastic", "|x - y|^2 / 2 + l1 |x - y|_1, under which few columns move"),
        ("periodic", "curved:Periodic", "Half the squared distance on a torus, for angles"),
        ("sphere", "curved:Sphere", "Half the squared angle between directions"),
    ]
]
