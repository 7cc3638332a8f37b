"""Built-in maps."""

from otmap import Component

COMPONENTS = [
    Component("map", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("mlp", "mlp:MLP", "Multilayer perceptron, as a displacement or a gradient"),
        ("modified-mlp", "modified_mlp:ModifiedMLP", "Perceptron that blends two encodings"),
        ("resnet", "resnet:ResNet", "Residual network, as a displacement or a gradient"),
        ("icnn", "icnn:ICNN", "Gradient of an input-convex network (DenseICNN)"),
        ("flow", "flow:Flow", "The flow of a velocity field, with its own inverse and path"),
        (
            "gaussian-mixture",
            "gaussian_mixture:GaussianMixturePlan",
            "A mixture of targets for each point: what bridge uses",
        ),
        ("entropic", "entropic:EntropicMap", "Softmax over stored points: what entropic uses"),
        ("quantile", "quantile:QuantileMap", "A rising line for each column: what quantile uses"),
        (
            "local-affine",
            "local_affine:LocalAffine",
            "Blended gains and offsets: what mixture uses",
        ),
        ("nearest", "nearest:Nearest", "The move of the nearest stored point: what harmony uses"),
    ]
] + [
    Component("map", "identity", "otmap.interfaces.map:Identity", "No network: what gaussian uses"),
    Component(
        "map", "affine", "otmap.interfaces.map:Affine", "A gain and an offset, for correctors"
    ),
]
