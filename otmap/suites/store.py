"""A record and a map for each cell, written whole as soon as the cell ends."""

import json
from pathlib import Path

from otmap.errors import FileError
from otmap.io.output.atomic import atomic_output, check_output
from otmap.suites.cell import AXES, Cell, Record
from otmap.transport.storage import Contents, load
from otmap.transport.tensor_file import write_tensors
from otmap.transport.transport_map import TransportMap


class Store:
    """Without a `folder` it holds no results, and keeps the maps in memory."""

    def __init__(self, folder: Path | None) -> None:
        self._on_disk, self._folder = folder is not None, Path(folder or "", "cells")
        self._maps: dict[str, Contents] = {}

    def create(self) -> None:
        if not self._on_disk:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(
                f"Cannot make the folder {self._folder}: {error.strerror}. Choose another --out."
            ) from error
        check_output(self._folder / "cell.json")

    def finished(self, cell: Cell) -> Record | None:
        """The stored result. A failed, damaged or stale cell has none, and so runs again."""
        if not self._on_disk:
            return None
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
            cell = Cell(
                **axes, terms=terms, stored_key=path.stem, tuned=tuple(record.get("tuned", ()))
            )
            # A later tuning may have chosen other values for the same cell.
            chosen = () if "tuning" in terms else cell.tuned
            identity = (
                cell.arguments() | dict.fromkeys(chosen, "tuned") | {"curve": None, "metrics": None}
            )
            latest[json.dumps(identity, sort_keys=True)] = cell, record
        if not latest:
            raise FileError(f"{self._folder.parent} holds no results of otmap compare.")
        return sorted(latest.values(), key=lambda entry: str(entry[0]))

    def save(self, cell: Cell, record: Record) -> None:
        record = {"cell": cell.arguments(), "tuned": cell.tuned, **record}
        contents: Contents | None = record.pop("map", None)
        if contents is not None and not self._on_disk:
            self._maps[cell.key] = contents
        elif contents is not None:
            write_tensors(
                self._path(cell).with_suffix(".otmap"), contents.tensors(), contents.header
            )
        if self._on_disk:
            with atomic_output(self._path(cell)) as temporary:
                temporary.write_text(json.dumps(record))

    def map(self, key: str) -> TransportMap | None:
        if key in self._maps:
            return self._maps[key].restored(key)
        path = self._folder / f"{key}.otmap"
        return load(path) if self._on_disk and path.exists() else None

    def _path(self, cell: Cell) -> Path:
        return self._folder / f"{cell.key}.json"
