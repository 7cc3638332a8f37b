"""The two samples of a fit, from two files or from two groups of one file."""

from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from otmap.errors import DataError, require
from otmap.io.columns.categories import Groups, Labels, typed_condition
from otmap.io.columns.choice import Match, locate, match_columns
from otmap.io.columns.lookup import Names, resolve, split_lists
from otmap.io.formats.detect import open_table
from otmap.io.output.atomic import PathLike
from otmap.io.reading.side import Side
from otmap.io.tables.options import ReadOptions, Selection
from otmap.io.tables.table import listed, no_value
from otmap.metadata.units import MapUnits


@dataclass
class FileSamples:
    """The two samples that `read_pair` read.

    Attributes:
        x: The source's points, one a row.
        y: The target's points.
        columns: The names of their columns, if they have any.
        source_weights: The source's weights, if a column was chosen for them.
        target_weights: The target's weights.
        source_condition: The source's conditions, if columns were chosen for them.
        target_condition: The target's conditions.
        notes: Remarks for the user.
        reading: How the files were read, for a map to store.
        source_labels: The source's labels, if a column was chosen for them.
        target_labels: The target's labels.
        instrument: The kind of cytometer that wrote the source, if one did.
        units: The source's and the target's units of each column, if their files state any.
    """

    x: np.ndarray
    y: np.ndarray
    columns: list[str] | None
    source_weights: np.ndarray | None = None
    target_weights: np.ndarray | None = None
    source_condition: pd.DataFrame | None = None
    target_condition: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)
    source_labels: np.ndarray | None = None
    target_labels: np.ndarray | None = None
    instrument: str = ""
    units: MapUnits = field(default_factory=MapUnits)


@dataclass(frozen=True)
class Fitted:
    """What `read_pair` needs to find the columns of an existing map.

    Attributes:
        columns: The map's `columns`.
        dim: The map's `dim`.
        reading: The `FileSamples.reading` that it stored.
    """

    columns: list[str] | None
    dim: int
    reading: dict[str, Any] | None = None


def read_pair(
    source: PathLike,
    target: PathLike | None = None,
    options: ReadOptions | None = None,
    selection: Selection | None = None,
    seed: int = 0,
    fitted: Fitted | None = None,
) -> FileSamples:
    """Read two samples with matching columns.

    Args:
        source: The source's file, or the one file that `selection.group` splits.
        target: The target's file.
        options: How to read the files.
        selection: Which columns and rows to take.
        seed: The seed for subsampling rows.
        fitted: An existing map, whose columns to take.

    Examples:
        >>> import numpy as np, otmap.io
        >>> np.save("x.npy", np.random.default_rng(0).normal(size=(50, 2)))
        >>> samples = otmap.io.read_pair("x.npy", "x.npy")
    """
    options, selection = options or ReadOptions(), selection or Selection()
    require(
        (target is None) != (selection.group is None),
        "Give two files, or one file with --group COLUMN --from VALUE [--to VALUE].",
    )
    paths = [path for path in (source, target) if path is not None]
    each = _options_for_each(paths, options)
    tables = [Names(open_table(path, own)) for path, own in zip(paths, each, strict=True)]
    weights = _single(selection.weights, tables, "--weights")
    groups = _single(selection.group, tables, "--group")
    condition_names, conditions = _find_conditions(tables, selection)
    labels = _single(selection.labels, tables, "--labels")
    reserved = [set(chain(*own)) for own in zip(weights, groups, conditions, labels, strict=True)]
    if fitted is None or selection.columns:
        match = match_columns(tables, selection, reserved)
    else:
        match = _match_fitted(tables, fitted, reserved)

    sides = []
    for k, group, rng in zip(
        (0, -1),
        (selection.from_group, selection.to_group or "the other rows"),
        np.random.default_rng(abs(seed)).spawn(2),
        strict=True,
    ):
        table = tables[k].table
        title = f"{table.path} ({group})" if selection.group else str(table.path)
        sides.append(Side(title, table, match.columns[k], weights[k], conditions[k], labels[k]))
        sides[-1].start(selection, rng, match.texts[k])
    if selection.group:
        _collect_groups(sides, Groups(tables[0].table, groups[0][0]), selection)
    else:
        for side in sides:
            for chunk in side.table.chunks():
                side.add(chunk, np.ones(len(chunk.rows), bool))
            side.finish()

    notes = [*dict.fromkeys(note for names in tables for note in names.table.notes), *match.notes]
    units = MapUnits(*(_units(side) for side in sides))
    for j, change in units.changes([""] * len(sides[0].columns)).items():
        if change.is_real:
            column = sides[0].table.label(sides[0].columns[j])
            notes.append(f"The map takes {column} in {change.old!r}, and gives {change.new!r}.")
    if {"month", "season"} & {*condition_names} and tables[0].dates_for("dayofyear") is not None:
        notes.append("The map will jump between months. --condition dayofyear makes it smooth.")
    if _is_shared_control(sides[0], sides[1], groups[0]):
        sides[0].conditions, sides[0].labels = [], []
    elif _is_shared_control(sides[1], sides[0], []):
        sides[1].conditions, sides[1].labels = [], []
    for side, role in zip(sides, ("control", "reference"), strict=True):
        if condition_names and not side.conditions:
            notes.append(f"{side.title} is the shared {role} for every condition.")
    for side in sides:
        side.check()
        notes += side.notes
        if selection.weights and not side.weight_columns:
            notes.append(f"{side.title} has no column of weights: its rows count equally.")
        if selection.labels and not side.population_columns:
            notes.append(f"{side.title} has no column of labels: its populations are inferred.")
    reading = {k: v for k, v in each[0].stored().items() if each[-1].stored()[k] == v}
    if match.columns[0] != list(range(width := len(tables[0].table.names))):
        reading["layout"] = {"width": width, "positions": match.columns[0]}
    if any(markers := [tables[0].marker(j) for j in match.columns[0]]):
        reading["markers"] = markers
    if not options.compensate:
        reading["compensate"] = False
    if selection.group:
        values = {"from": selection.from_group, "to": selection.to_group}
        reading["group"] = {"column": tables[0].of(groups[0][0]), **values}
    x, y = sides
    frames = _condition_frames(sides, condition_names)
    return FileSamples(
        x.points(),
        y.points(),
        match.names,
        x.weights(),
        y.weights(),
        *frames,
        notes,
        reading,
        x.populations,
        y.populations,
        tables[0].table.instrument,
        units,
    )


def _options_for_each(paths: list[PathLike], options: ReadOptions) -> list[ReadOptions]:
    """One file given twice may hold both samples: `--sheet A,B` or `--key x,y`."""
    if len(paths) == 2 and str(paths[0]) == str(paths[1]):
        for name, value in options.stored().items():
            if value.count(",") == 1:
                return [replace(options, **{name: part.strip()}) for part in value.split(",")]
    return [options] * len(paths)


def _single(name: str | None, tables: list[Names], flag: str) -> list[list[int]]:
    found = resolve([] if name is None else [name], tables, flag)
    require(all(len(columns) <= 1 for columns in found), f"{flag} takes exactly one column.")
    return found


def _find_conditions(
    tables: list[Names], selection: Selection
) -> tuple[list[str], list[list[int]]]:
    """The conditions' names, and their columns in each table. One side may have none."""
    items = split_lists(selection.condition, tables)
    dated = {item: [names.dates_for(item) for names in tables] for item in items}
    cycles = {item: columns for item, columns in dated.items() if set(columns) != {None}}
    found = resolve([item for item in items if item not in cycles], tables, "--condition")
    owner = 0 if len(found[0]) > len(found[-1]) else -1
    names = [tables[owner].of(j) for j in found[owner]]
    for k, table in enumerate(tables):
        if k == 0 and not table.table.named and tables[-1].table.named:
            continue
        if table.table.named and tables[owner].table.named and found[k]:
            columns = [table.one(name) for name in names]
            if None in columns:
                raise table.unknown(names[columns.index(None)], "for --condition")
            found[k] = [j for j in columns if j is not None]
    for k, table in enumerate(tables):
        if len(found[k]) != len(names) and found[k]:
            raise table.unknown(listed(names), "for --condition")
    for cycle, columns in cycles.items():
        for table, own, column in zip(tables, found, columns, strict=True):
            if (column := table.one(cycle) if column is None else column) is None:
                raise table.unknown(cycle, "or dates for --condition")
            own.append(column)
    return [*names, *cycles], found


def _match_fitted(tables: list[Names], fitted: Fitted, reserved: list[set[int]]) -> Match:
    layout, markers = ((fitted.reading or {}).get(name) for name in ("layout", "markers"))
    found = [
        locate(names, fitted.columns, fitted.dim, taken, layout, markers)
        for names, taken in zip(tables, reserved, strict=True)
    ]
    notes = [note for _, own in found for note in own]
    return Match([columns for columns, _ in found], fitted.columns, notes, [[] for _ in tables])


def _collect_groups(sides: list[Side], groups: Groups, selection: Selection) -> None:
    table, values = groups.table, (selection.from_group, selection.to_group)
    for chunk in table.chunks():
        labels = groups.read(chunk)
        source = groups.members(labels, values[0] or "")
        if values[1] is not None:
            target = groups.members(labels, values[1])
        else:
            blank = (labels == "") & ~source
            if blank.any() and not selection.drop_missing:
                place = table.place(chunk.rows[blank.argmax()], groups.column)
                raise DataError(f"{place}: {no_value('')}")
            sides[1].dropped += int(blank.sum())
            target = ~source & ~blank
        sides[0].add(chunk, source)
        sides[1].add(chunk, target)
    for side, value in zip(sides, values, strict=True):
        if not side.reservoir.seen and not side.dropped:
            raise groups.absent(value)
        side.finish()
    sides[0].notes += groups.notes()


def _is_shared_control(source: Side, target: Side, group: list[int]) -> bool:
    """Whether one side's conditions only say 'untreated', and so pair with none of the other's."""
    if not source.conditions or not len(source.rows):
        return False
    if set(group) & set(source.conditions):
        return True
    constant = all((labels == labels[0]).all() for labels in source.labels)
    return constant and any(
        (theirs != ours[0]).any() for ours, theirs in zip(source.labels, target.labels, strict=True)
    )


def _condition_frames(
    sides: list[Side], names: list[str]
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    having = [side for side in sides if side.conditions]
    frames: list[dict[str, np.ndarray]] = [{} for _ in having]
    for k, name in enumerate(names):
        labels = [Labels(s.table, s.conditions[k], s.rows, s.labels[k]) for s in having]
        for frame, values in zip(frames, typed_condition(labels), strict=True):
            frame[name] = values
    source, target = (pd.DataFrame(frames.pop(0)) if side.conditions else None for side in sides)
    return source, target


def _units(side: Side) -> tuple[str, ...]:
    found = tuple(side.table.units.get(j, "") for j in side.columns)
    return found if any(found) else ()


#: Its released name.
Pair = FileSamples
