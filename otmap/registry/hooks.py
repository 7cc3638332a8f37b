"""The hook through which every plugin, built-in or not, offers its components."""

from collections.abc import Iterable

import pluggy

from otmap.registry.component import Component

PROJECT = "otmap"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""The decorator that marks a plugin's `otmap_components` function."""


@hookspec
def otmap_components() -> Iterable[Component]:  # type: ignore[empty-body]
    """Return or yield the plugin's registrations. Import nothing heavy here."""
