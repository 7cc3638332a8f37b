"""The user's own two tables as a problem."""

import hashlib
import warnings

from otmap import OtmapWarning, SampleProblem
from otmap.io import Selection, read_pair


class Files(SampleProblem):
    """`source` and `target` are tables, which are read as `otmap fit` reads them.

    `columns` and `ignore` are lists as for that command, in quotes.
    """

    def __init__(
        self,
        source: str,
        target: str,
        columns: str | None = None,
        ignore: str | None = None,
        transform: str | None = None,
        scale: str | None = None,
        held_out: float = 0.2,
        split: int = 0,
    ) -> None:
        selection = Selection([columns] if columns else None, [ignore] if ignore else ())
        read = read_pair(source, target, selection=selection)
        if len(read.notes) > 1:  # more than the list of the columns
            notes = " ".join(read.notes).replace("--columns", "the problem's option columns")
            warnings.warn(notes, OtmapWarning, stacklevel=2)
        self._digest = hashlib.sha256(read.x.tobytes() + read.y.tobytes()).hexdigest()
        super().__init__(read.x, read.y, held_out, split, transform, scale, read.columns)

    def data_digest(self) -> str:
        return self._digest
