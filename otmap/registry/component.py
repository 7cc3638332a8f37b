"""A registration: enough to list a component without importing it."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal

from otmap._runtime.host import imported
from otmap.errors import MissingExtraError, PluginError

Kind = Literal["objective", "map", "solver", "problem", "balancer", "corrector", "metric", "cost"]
"""The type of the name of a kind of component."""
INTERFACES: dict[Kind, str] = {
    "objective": "Objective",
    "map": "Map",
    "solver": "CouplingSolver",
    "problem": "Problem",
    "balancer": "Balancer",
    "corrector": "Corrector",
    "metric": "Metric",
    "cost": "Cost",
}
KINDS = tuple(INTERFACES)
"""The names of all the kinds of component."""


def implements(candidate: object, kind: Kind) -> bool:
    """Whether a class derives from the interface of that kind."""
    return isinstance(candidate, type) and getattr(candidate, "_kind", None) == kind


@dataclass(frozen=True)
class Component:
    """One named component that a plugin offers.

    Attributes:
        kind: One of `otmap.registry.KINDS`, such as "solver".
        name: The name that users choose it by.
        target: Its class, as `"module:Class"`, which is imported on first use.
        summary: One line for listings.
        requires: The modules that it needs beyond otmap's own.
        install: The command that installs them.

    Examples:
        >>> import otmap
        >>> component = otmap.Component("solver", "greedy", "my_plugin.solvers:Greedy")
    """

    kind: Kind
    name: str
    target: str
    summary: str = ""
    requires: tuple[str, ...] = ()
    install: str = ""

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise PluginError(f"kind {self.kind!r} is not one of {', '.join(KINDS)}")
        if not self.name or self.name != self.name.strip() or set(self.name) & set("[],\n"):
            raise PluginError(f"name {self.name!r} is empty or has brackets, commas or padding")
        if not isinstance(self.target, str) or self.target.count(":") != 1:
            raise PluginError(f"target {self.target!r} is not of the form 'module:Class'")
        if isinstance(self.requires, str):
            object.__setattr__(self, "requires", (self.requires,))

    def missing(self) -> str:
        """What to install before this component can be used; empty when it is ready."""
        absent = [name for name in self.requires if find_spec(name.split(".")[0]) is None]
        if not absent:
            return ""
        return f"needs {', '.join(absent)}: {self.install or 'pip install ' + ' '.join(absent)}"

    def load(self) -> Any:
        """Import the component's class and check that it implements its interface."""
        label = f"The {self.kind} '{self.name}'"
        if missing := self.missing():
            raise MissingExtraError(f"{label} {missing}")
        module, name = self.target.split(":")
        try:
            loaded = getattr(imported(module), name)
        except (Exception, SystemExit) as error:
            raise PluginError(
                f"{label} cannot be loaded from {self.target} ({type(error).__name__}: {error}). "
                "Repair or uninstall its plugin."
            ) from error
        if not implements(loaded, self.kind):
            raise PluginError(f"{label} must be a subclass of otmap.{INTERFACES[self.kind]}.")
        if unwritten := sorted(getattr(loaded, "__abstractmethods__", ())):
            raise PluginError(f"{label} must implement {', '.join(unwritten)}.")
        return loaded
