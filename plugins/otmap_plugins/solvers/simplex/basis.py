"""A tree as a plan in the making."""

import numpy as np

from otmap_plugins.solvers.geometry import middle
from otmap_plugins.solvers.masses import Entries, Masses
from otmap_plugins.solvers.simplex.tree import plant, refresh


class Basis:
    """Each source starts at its choice, and the sinks' misfits go through the root."""

    def __init__(
        self, masses: Masses, choices: np.ndarray, costs: np.ndarray, prices: np.ndarray
    ) -> None:
        self._sources, sinks = len(masses.a), len(masses.b)
        self._root, surplus = self._sources + sinks, -masses.b
        np.add.at(surplus, choices, masses.a)
        self.tree = plant(
            np.concatenate([self._sources + choices, np.full(sinks + 1, self._root)]),
            np.concatenate([masses.a, surplus - (surplus < 0), [0]]),
            np.concatenate([costs, prices, [0.0]]),
        )
        refresh(self.tree)

    @property
    def values(self) -> np.ndarray:
        return self.tree.own[: self._sources]

    @property
    def prices(self) -> np.ndarray:
        return self.tree.own[self._sources : -1]

    def _at_root(self) -> np.ndarray:
        return self._sources + (self.tree.parent[self._sources : -1] == self._root).nonzero()[0]

    def unplaced(self) -> int:
        """The mass that still goes through the root."""
        return int(np.maximum(self.tree.flow[self._at_root()], 0).sum())

    def press(self, amounts: np.ndarray) -> None:
        """Raise prices of sinks with a surplus by their amounts, and lower them for a deficit."""
        nodes = self._at_root()
        own = amounts[nodes - self._sources]
        self.tree.step[nodes] += np.where(self.tree.flow[nodes] >= 0, own, -own)
        refresh(self.tree)

    def centre(self) -> None:
        """Bring the usual price to 0, where rounding is least."""
        self.tree.step[self._at_root()] -= middle(self.prices)
        refresh(self.tree)

    def plan(self) -> tuple[Entries, np.ndarray]:
        """The entries with mass, and their costs."""
        parent, flow = self.tree.parent[:-1], self.tree.flow[:-1]
        mass = np.maximum(flow, ~flow)
        nodes = ((parent != self._root) & (mass > 0)).nonzero()[0]
        ends, step = (nodes, parent[nodes]), self.tree.step[nodes]
        entries = Entries(np.minimum(*ends), np.maximum(*ends) - self._sources, mass[nodes])
        return entries, np.where(nodes < self._sources, step, -step)
