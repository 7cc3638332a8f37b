"""Load plugins one at a time, so that a broken or clashing one spoils nothing else."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import EntryPoint, entry_points

import pluggy

from otmap._runtime.host import printing_to
from otmap.errors import PluginError, SpecError, did_you_mean
from otmap.registry import hooks
from otmap.registry.component import KINDS, Component, Kind


@dataclass
class PluginReport:
    """What one plugin contributed, and what went wrong with it.

    Attributes:
        name: The plugin's name.
        distribution: The installed package that it comes from, if any.
        version: That package's version.
        components: The components that were accepted.
        problems: A message for each failure or clash of names.
    """

    name: str
    distribution: str = ""
    version: str = ""
    components: list[Component] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


class Catalog:
    """The components of all loaded plugins. The first to claim a name keeps it.

    Examples:
        >>> from otmap.registry import Catalog
        >>> Catalog().components()
        []
    """

    def __init__(self) -> None:
        self.plugins: list[PluginReport] = []
        self._components: dict[tuple[Kind, str], tuple[Component, PluginReport]] = {}

    def register(self, plugin: object, name: str) -> PluginReport:
        """Add a `plugin` that is not installed, under `name`: any object with the hook."""
        return self._add(PluginReport(name), lambda: plugin)

    def register_entry_point(self, entry: EntryPoint) -> PluginReport:
        """Add the installed plugin that `entry` points to."""
        report = PluginReport(entry.name)
        if entry.dist is not None:
            report.distribution, report.version = entry.dist.name, entry.dist.version
        return self._add(report, entry.load)

    def components(self, kind: Kind | None = None) -> list[Component]:
        """The registrations of one `kind`, or all of them, in order of kind, then name."""
        found = [c for c, _ in self._components.values() if kind in (None, c.kind)]
        return sorted(found, key=lambda c: (KINDS.index(c.kind), c.name))

    def get(self, kind: Kind, name: str) -> Component:
        """The registration of that `kind` and `name`, or an error that suggests the nearest."""
        if (kind, name) in self._components:
            return self._components[kind, name][0]
        hint = did_you_mean(name, (c.name for c in self.components(kind)))
        if any(plugin.problems for plugin in self.plugins):
            hint += " A plugin did not load fully: see `otmap plugins`."
        raise SpecError(f"Unknown {kind} '{name}'. {hint}")

    def _add(self, report: PluginReport, load: Callable[[], object]) -> PluginReport:
        self.plugins.append(report)
        try:
            # A plugin that prints must not corrupt `--json` output.
            with printing_to(sys.stderr):
                offered = _offered_by(load())
        except (Exception, SystemExit) as error:
            report.problems.append(f"failed to load: {type(error).__name__}: {error}")
            return report
        for component in offered:
            _, owner = self._components.setdefault(
                (component.kind, component.name), (component, report)
            )
            if self.get(component.kind, component.name) is component:
                report.components.append(component)
            else:
                report.problems.append(
                    f"{component.kind} '{component.name}' is ignored: it clashes with the one "
                    f"from {owner.distribution or owner.name}"
                )
        return report


def _offered_by(plugin: object) -> list[Component]:
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    manager.register(plugin)
    manager.check_pending()
    if not manager.hook.otmap_components.get_hookimpls():
        raise PluginError("it has no function otmap_components marked with @otmap.hookimpl")
    offered = [component for result in manager.hook.otmap_components() for component in result]
    if not all(isinstance(component, Component) for component in offered):
        raise PluginError("otmap_components must give otmap.Component objects")
    return offered


def _precedence(entry: EntryPoint) -> tuple[bool, str, str]:
    distribution = entry.dist.name if entry.dist else ""
    return distribution != hooks.PROJECT, distribution, entry.name


@cache
def catalog() -> Catalog:
    """The catalog of installed plugins, read once a process.

    Examples:
        >>> from otmap.registry import catalog
        >>> names = [component.name for component in catalog().components("solver")]
    """
    installed = Catalog()
    # pluggy's own loader stops at the first failure and skips repeated names.
    for entry in sorted(entry_points(group=hooks.PROJECT), key=_precedence):
        installed.register_entry_point(entry)
    return installed
