"""Where a correction's files go. None is put in place until all of them are written."""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otmap.errors import FileError, require
from otmap.io.output.atomic import PathLike, cannot_write, check_output
from otmap.io.output.folders import check_folder, spoken_of_as
from otmap.io.output.kinds import check_name
from otmap.io.output.ownership import recalled
from otmap.io.output.stores import is_store
from otmap.io.output.transaction import commit, complete

_WORK, _MARK, _JOURNAL = ".otmap-work", "otmap-work", "journal.json"


@dataclass(frozen=True)
class Outputs:
    #: A folder, or for one table with a column of batches, a file.
    corrected: Path
    map: Path | None = None
    report: Path | None = None
    overwrite_input: bool = False
    #: Inputs besides the tables: the sample sheet, and the earlier map that is being extended.
    sheet: Path | None = None
    known: Path | None = None


def check_side_outputs(
    saved_map: PathLike | None,
    report: PathLike | None,
    inputs: Sequence[PathLike | None],
    known: PathLike | None,
) -> None:
    """The new map may replace the `known` one, all of whose batches it holds."""
    if saved_map is not None:
        check_output(saved_map, inputs, kind="map")
    if report is not None:
        check_output(report, [*inputs, known], kind="report")
    _require_distinct([Path(path) for path in (saved_map, report) if path is not None])


def _require_distinct(paths: Sequence[Path]) -> None:
    require(len({path.resolve() for path in paths}) == len(paths), "Two outputs have one name.")


class Destination:
    """`paths` are the corrected copies of `inputs`. They wait in the folder `work`."""

    def __init__(self, outputs: Outputs, inputs: Sequence[Path]) -> None:
        self._outputs, self._inputs, out = outputs, inputs, outputs.corrected
        single = len(inputs) == 1 and bool(out.suffix) and (is_store(out) or not out.is_dir())
        self.paths = [out] if single else [out / path.name for path in inputs]
        self.work = out.with_name(f".{out.name}{_WORK}") if single else out / _WORK
        for path in filter(None, (outputs.map, outputs.report)):
            check_name(path)
        self._staged: dict[Path, Path] = {}
        check_output(out, inputs, outputs.overwrite_input) if single else check_folder(out)

    @contextmanager
    def opened(self, resume: bool) -> Iterator[None]:
        """The work folder outlasts a failure once it holds something to `resume` from."""
        out = self._outputs.corrected
        is_new, is_done = not out.exists(), False
        self._make_work_folder(resume)
        try:
            self._check()
            yield
            is_done = True
        finally:
            if is_done or not (any(self.work.glob("*.otmap")) or (self.work / _JOURNAL).exists()):
                shutil.rmtree(self.work, ignore_errors=True)
            if is_new and out.is_dir() and not any(out.iterdir()):
                out.rmdir()

    def _make_work_folder(self, resume: bool) -> None:
        try:
            if self.work.exists() and any(self.work.iterdir()):
                if not (self.work / _MARK).exists():
                    raise FileError(f"{self.work} holds other files. Move it away.")
                if not resume:
                    shutil.rmtree(self.work)
            self.work.mkdir(parents=True, exist_ok=True)
            (self.work / _MARK).touch()
        except OSError as error:
            raise cannot_write(self.work, error) from error

    def _check(self) -> None:
        """Refuse outputs that would destroy something. Their folder must exist by now."""
        outputs = self._outputs
        _require_distinct([*self.paths, *filter(None, (outputs.map, outputs.report))])
        for path in self.paths:
            check_output(path, [outputs.sheet, outputs.known])
            check_output(path, self._inputs, outputs.overwrite_input, "table")
        inputs = [*self._inputs, outputs.sheet]
        check_side_outputs(outputs.map, outputs.report, inputs, outputs.known)

    def finish_earlier_run(self, resume: bool, note: Callable[[str], None]) -> Any:
        """The record of a run that has replaced some inputs, which must not be corrected again."""
        if (journal := self.work / _JOURNAL).exists():
            if not resume:
                raise FileError(
                    f"An earlier run stopped while it was putting its files into "
                    f"{self._outputs.corrected}. Repeat that command with --resume to finish it."
                )
            record = complete(journal)
            shutil.rmtree(self.work, ignore_errors=True)
            return record
        if resume and (replaced := self._replaced_inputs()):
            runs = [(recalled(path) or {}).get("in_place") for path in replaced]
            if all(runs):
                note("The earlier run had finished, so nothing is left to do.")
                shutil.rmtree(self.work, ignore_errors=True)
                return runs[0]
            if any(runs):
                done = next(path for path, run in zip(replaced, runs, strict=True) if run)
                raise FileError(f"{done} is corrected already, and other inputs are not.")
        return None

    @contextmanager
    def staging(self, final: Path) -> Iterator[Path]:
        """Yield the place to write an output, alone in its folder and under its final name."""
        folder = self.work / hashlib.sha256(os.fsencode(final.absolute())).hexdigest()[:16]
        self._staged[final] = staged = folder / final.name
        try:
            folder.mkdir(exist_ok=True)
            with spoken_of_as(staged, final):
                yield staged
        except OSError as error:
            raise cannot_write(final, error) from error

    def commit(self, record: Any) -> None:
        named = [*filter(None, (self._outputs.map, self._outputs.report))]
        staged = {path: self._staged[path] for path in (*self.paths, *named)}
        commit(staged, self.work / _JOURNAL, record, named=named, inputs=self._replaced_inputs())

    def _replaced_inputs(self) -> list[Path]:
        inputs = {path.resolve() for path in self._inputs}
        return [p for p in self.paths if self._outputs.overwrite_input and p.resolve() in inputs]
