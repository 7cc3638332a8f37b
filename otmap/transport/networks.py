"""How a file names a network or a cost, and the component that such a name stands for."""

from typing import Any

from otmap.errors import PluginError, SpecError
from otmap.interfaces.configurable import Configurable
from otmap.interfaces.cost import DEFAULT_COST, Cost
from otmap.interfaces.cost_map import bare, network_dim, under_cost
from otmap.interfaces.map import Map
from otmap.registry import Kind, Spec, catalog, create, describe


def network_entry(network: Map | None) -> dict[str, Any] | None:
    return None if network is None else _entry("map", "network", bare(network))


def cost_entry(cost: Cost) -> dict[str, Any]:
    return _entry("cost", "cost", cost)


def stored_network(
    entry: dict[str, Any], dim: int, condition_dim: int, cost: Cost = DEFAULT_COST
) -> Map:
    return under_cost(_stored("map", entry, network_dim(cost, dim), condition_dim), cost, dim)


def stored_cost(entry: dict[str, Any] | None) -> Cost:
    """Earlier releases knew only the default, and name none."""
    return DEFAULT_COST if entry is None else _stored("cost", entry)


def _entry(kind: Kind, noun: str, component: Configurable) -> dict[str, Any]:
    # Defaults are written out, so that a later change of them cannot alter a stored map.
    spec = describe(component, with_defaults=True)
    if spec.name not in [each.name for each in catalog().components(kind)]:
        raise PluginError(
            f"The {noun} {spec.name} is not registered, so its file could not be loaded again. "
            "Register it as a plugin first (docs/plugins.md)."
        )
    if not all(isinstance(value, int | float | str | None) for value in spec.options.values()):
        raise PluginError(f"The options of '{spec.name}' must be numbers, text, booleans or None.")
    return {"name": spec.name, "options": spec.options}


def _stored(kind: Kind, entry: dict[str, Any], *shape: int) -> Any:
    try:
        catalog().get(kind, entry["name"])
    except SpecError:
        raise PluginError(
            f"This file needs the {kind} '{entry['name']}', which is not installed. "
            "Install the plugin that provides it."
        ) from None
    return create(kind, Spec(entry["name"], entry["options"]), *shape)
