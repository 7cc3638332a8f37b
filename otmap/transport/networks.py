"""How a file names a network, and the network that such a name stands for."""

from typing import Any

from otmap.errors import PluginError, SpecError
from otmap.interfaces.map import Map
from otmap.registry import Spec, catalog, create, describe


def network_entry(network: Map | None) -> dict[str, Any] | None:
    if network is None:
        return None
    # Defaults are written out, so that a later change of them cannot alter a stored map.
    spec = describe(network, with_defaults=True)
    if spec.name not in [component.name for component in catalog().components("map")]:
        raise PluginError(
            f"The network {spec.name} is not registered, so its file could not be loaded again. "
            "Register it as a plugin first (docs/plugins.md)."
        )
    if not all(isinstance(value, int | float | str | None) for value in spec.options.values()):
        raise PluginError(f"The options of '{spec.name}' must be numbers, text, booleans or None.")
    return {"name": spec.name, "options": spec.options}


def stored_network(entry: dict[str, Any], dim: int, condition_dim: int) -> Map:
    try:
        catalog().get("map", entry["name"])
    except SpecError:
        raise PluginError(
            f"This file needs the map '{entry['name']}', which is not installed. "
            "Install the plugin that provides it."
        ) from None
    return create("map", Spec(entry["name"], entry["options"]), dim, condition_dim)
