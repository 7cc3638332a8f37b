"""One file for each cell, written whole as soon as the cell ends."""

import json
from pathlib import Path

from otmap.errors import FileError
from otmap.io.output.atomic import atomic_output, check_output
from otmap.suites.cell import AXES, Cell, Record


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / "cells"

    def create(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(
                f"Cannot make the folder {self._folder}: {error.strerror}. Choose another --out."
            ) from error
        check_output(self._folder / "cell.json")

    def finished(self, cell: Cell) -> Record | None:
        """The stored result. A failed, damaged or stale cell has none, and so runs again."""
        try:
            record = json.loads(self._path(cell).read_bytes())
        except (OSError, ValueError):
            return None
        is_whole = isinstance(record, dict) and {"metrics", "environment"} <= record.keys()
        return record if is_whole and (not cell.picture or "picture" in record) else None

    def everything(self) -> list[tuple[Cell, Record]]:
        """Each stored cell with its latest record, whatever code made it."""
        latest: dict[str, tuple[Cell, Record]] = {}
        for path in sorted(self._folder.glob("*.json"), key=lambda path: path.stat().st_mtime):
            try:
                record = json.loads(path.read_bytes())
                terms = dict(record["cell"])
                axes = {name: terms.pop(name) for name in AXES}
            except (OSError, ValueError, TypeError, KeyError) as error:
                raise FileError(f"{path} is not a cell's record. Move it away.") from error
            cell = Cell(**axes, terms=terms, stored_key=path.stem)
            latest[json.dumps(record["cell"], sort_keys=True)] = cell, record
        if not latest:
            raise FileError(f"{self._folder.parent} holds no results of otmap compare.")
        return sorted(latest.values(), key=lambda entry: str(entry[0]))

    def save(self, cell: Cell, record: Record) -> None:
        with atomic_output(self._path(cell)) as temporary:
            temporary.write_text(json.dumps({"cell": cell.arguments()} | record))

    def _path(self, cell: Cell) -> Path:
        return self._folder / f"{cell.key}.json"
