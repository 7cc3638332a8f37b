"""The user's own two tables as a problem."""

import hashlib

import numpy as np

from otmap import SampleProblem
from otmap.errors import require
from otmap.io import Selection, read_pair


class Files(SampleProblem):
    """`source` and `target` are tables, which are read as `otmap fit` reads them.

    `columns` and `ignore` are lists as for that command, in quotes. With a `cofactor`, methods are
    trained and measured on arcsinh(value / cofactor).
    """

    def __init__(
        self,
        source: str,
        target: str,
        columns: str | None = None,
        ignore: str | None = None,
        cofactor: float | None = None,
        held_out: float = 0.2,
        split: int = 0,
    ) -> None:
        require(cofactor is None or cofactor > 0, f"cofactor must be positive, not {cofactor}.")
        selection = Selection([columns] if columns else None, [ignore] if ignore else ())
        read = read_pair(source, target, selection=selection)
        x, y = (
            side if cofactor is None else np.arcsinh(side / cofactor) for side in (read.x, read.y)
        )
        self._digest = hashlib.sha256(read.x.tobytes() + read.y.tobytes()).hexdigest()
        super().__init__(x, y, held_out, split)

    def data_digest(self) -> str:
        return self._digest
