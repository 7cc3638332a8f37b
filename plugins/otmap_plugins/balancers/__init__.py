"""Built-in balancers."""

from otmap import Component

COMPONENTS = [
    Component("balancer", name, f"{__name__}.{target}", summary)
    for name, target, summary in [
        ("mixture", "mixture:MixtureBalancer", "Finds populations, and uses any labels"),
        ("labels", "labels:LabelBalancer", "Evens out the shares of labels that every point has"),
    ]
]
