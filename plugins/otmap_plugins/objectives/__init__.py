"""Built-in objectives."""

from otmap import Component

COMPONENTS = [
    Component("objective", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("auto", "auto:Auto", "Tries what suits the data; keeps the best on held-out points"),
        ("dpot", "dpot:DPOT", "W2 distance to the target plus lambda times the cost of moving"),
        ("deepparticle", "deepparticle:DeepParticle", "W2 distance alone: dpot with lambda 0"),
        ("gaussian", "gaussian:Gaussian", "The linear map between two Gaussians, in closed form"),
        ("quantile", "quantile:Quantile", "Quantile mapping of each column on its own"),
        ("semidual", "semidual:SemiDual", "Semi-dual problem with an amortised, refined conjugate"),
        ("enot", "enot:ENOT", "Dual problem with expectile regularisation"),
        ("maximin", "maximin:MaxiMin", "Max-min game between the map and a critic"),
        ("monge-gap", "monge_gap:MongeGap", "Debiased W2 distance plus the Monge gap"),
        ("entropic", "entropic:Entropic", "The out-of-sample Sinkhorn map"),
        ("flow-matching", "flow_matching:FlowMatching", "A velocity field, from large plans"),
        ("bridge", "bridge:Bridge", "The entropic plan, with draws for each point"),
        ("w2l", "w2l:W2L", "Two convex potentials tied by a cycle penalty"),
    ]
]
