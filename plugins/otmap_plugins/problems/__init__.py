"""Built-in problems."""

from otmap import Component

COMPONENTS = [
    Component("problem", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("square", "square:Square", "Rippled density to uniform, on a square"),
        ("ellipse", "ellipse:Ellipse", "Ellipse to sheared ellipse; can be conditional"),
        ("half-discs", "half_discs:HalfDiscs", "Two half discs to one disc; can be conditional"),
        ("four-corners", "four_corners:FourCorners", "Four bumps to one; no known map"),
        ("csir", "csir:CSIR", "Prior to posterior for an epidemic with d compartments"),
        ("color", "color:Color", "The colours of two photographs"),
        ("gaussian", "gaussian:Gaussian", "Two Gaussians in any dimension"),
        ("ridges", "ridges:Ridges", "Folds and clusters in any dimension, with a known map"),
        ("populations", "populations:Populations", "Clusters that differ in share, or are missing"),
        ("w2bench", "w2bench:W2Bench", "The Wasserstein-2 benchmark; needs its checkpoints"),
        ("pnorm", "costs:PNorm", "Folds and clusters, with a known map under the cost pnorm"),
        ("elastic", "costs:Elastic", "Changes in few columns, under the cost elastic"),
        ("periodic", "costs:Periodic", "Waves on a torus, under the cost periodic"),
        ("sphere", "costs:Sphere", "Directions that split between poles, under the cost sphere"),
        ("branching", "branching:Branching", "A cloud that splits, with a known entropic plan"),
        ("files", "files:Files", "Your own two tables, measured on held-out rows"),
    ]
]
