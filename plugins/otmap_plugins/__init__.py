"""otmap's built-in components. They register exactly as a third party's do."""

from otmap import Component, hookimpl
from otmap_plugins import balancers, correctors, costs, maps, metrics, objectives, problems, solvers


@hookimpl
def otmap_components() -> list[Component]:
    kinds = objectives, maps, solvers, problems, balancers, correctors, metrics, costs
    return [component for kind in kinds for component in kind.COMPONENTS]
