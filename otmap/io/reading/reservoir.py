"""A uniform sample of a stream of rows, in bounded memory."""

import numpy as np


class Reservoir:
    """Keeps the rows with the smallest random keys, in their original order."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self.size, self.rng = size, rng
        self.seen = 0
        self._parts: list[list[np.ndarray]] = []
        self._threshold = 1.0

    def add(self, *fields: np.ndarray) -> None:
        """Offer rows, given as arrays of one length."""
        keys = self.rng.random(len(fields[0]))
        self.seen += len(keys)
        kept = keys < self._threshold
        self._parts.append([field[kept] for field in (keys, *fields)])
        if sum(len(part[0]) for part in self._parts) > 1.25 * self.size:
            self._shrink()

    def take(self) -> list[np.ndarray]:
        self._shrink()
        parts, self._parts = self._parts, []
        return [np.concatenate(field) for field in zip(*parts, strict=True)][1:]

    def _shrink(self) -> None:
        keys = np.concatenate([part[0] for part in self._parts])
        if len(keys) > self.size:
            self._threshold = np.partition(keys, self.size)[self.size]
            for part in self._parts:
                kept = part[0] < self._threshold
                part[:] = [field[kept] for field in part]
