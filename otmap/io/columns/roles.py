"""Telling measurements from identifiers, labels and text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from otmap.errors import DataError
from otmap.io.tables.numbers import as_text, is_numeric_type, is_quantity, parse
from otmap.io.tables.table import Chunk, Table
from otmap.metadata.channels import CLOCK, CLOCK_NAMES, bookkeeping, idle_channels
from otmap.metadata.column import COORDINATE, IDENTIFIER, LABEL, MEASUREMENT, ROLES, TIME

TEXT, EMPTY, INDEX = "text", "empty", "index"
COUNTER, INDICATOR = "row counter", "only 0 and 1"
NOT_NUMBERS = "not numbers"
_SAMPLE_ROWS = 5_000
_SAMPLE_CELLS = 200_000
_FEW_VALUES = 30

# By the last word of the name, and only for whole numbers: 'cluster' but not 'cluster_size'.
_IDENTIFIERS = re.compile(
    "ids?|idx|index|u?uid|barcode|key|code|name|zip|unnamed|rownames?|serial|accession"
    "|(cell|sample|patient|subject|row|event|obs|object|user|record|track|image)(id|no|nr|num|number)"
)
_LABELS = re.compile(
    "labels?|clusters?|metacluster|batch|class|group|category|type|celltype|sample|patient|donor"
    "|subject|participant|replicate|rep|plate|well|condition|treatment|cohort|site|leiden|louvain"
    "|fold|split|sex|gender|gate|chr|chrom|chromosome|run|lane|experiment|species"
    "|date|day|week|month|year|timepoint|visit"
)
# A position is named by one word of each, as in 'Centroid X µm'.
_PLACES = {"centroid", "center", "centre", "position", "pos", "location", "coord", "coordinate"}
_AXES = {"x", "y", "z"}


@dataclass
class Role:
    name: str
    whole: bool = False  # holds whole numbers only
    distinct: int = 0
    count: int = 0  # of the numbers looked at

    @property
    def is_coarse(self) -> bool:
        return 0 < self.distinct <= min(_FEW_VALUES, self.count / 5)


def find_roles(table: Table, columns: Iterable[int]) -> dict[int, Role]:
    """What each column holds, judged by its name and its first few thousand values."""
    columns = list(columns)
    known = bookkeeping(table.names, with_time=bool(table.instrument)) | table.roles
    # Programs add their clusters to a cytometer's channels, so those values are looked at too.
    open_to_doubt = (None, MEASUREMENT) if table.instrument else (None,)
    samples = _sample(table, [j for j in columns if known.get(j) in open_to_doubt])
    roles = {j: _judge(table, j, samples[j]) if j in samples else Role("") for j in columns}
    for j in known.keys() & roles.keys():
        roles[j].name = known[j]
    if not any(role.name == MEASUREMENT and not role.whole for role in roles.values()):
        # Among counts, 0 and 1 are counts too, and so is a short run like 1, 2, 3, 4, 5.
        weak = [INDICATOR]
        counts = [role.distinct for role in roles.values() if role.name == COUNTER]
        if max(counts, default=0) < 10 or all(r.name != MEASUREMENT for r in roles.values()):
            weak.append(COUNTER)
        for role in roles.values():
            role.name = MEASUREMENT if role.name in weak else role.name
    return roles


def without_batch_effect(table: Table, free: Iterable[int]) -> dict[int, str]:
    """The measurements that `fit` may transport but `correct` leaves alone, and why."""
    free = [j for j in free if table.roles.get(j, MEASUREMENT) == MEASUREMENT]
    markers = table.markers or [""] * len(table.names)
    found = idle_channels(table.names, markers) if table.instrument else {}
    if places := {j: COORDINATE for j in free if _is_position(table.names[j])}:
        others = find_roles(table, (j for j in free if j not in places))
        found |= places if any(role.name == MEASUREMENT for role in others.values()) else {}
    return {j: found[j] for j in free if j in found}


def _is_position(name: str) -> bool:
    words = _words(name)
    return bool(_PLACES.intersection(words) and _AXES.intersection(words))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|#", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def general_role(reason: str) -> str:
    """One of the five roles, for any reason to leave a column alone."""
    general = {CLOCK: TIME, COUNTER: IDENTIFIER, INDEX: IDENTIFIER}
    return reason if reason in ROLES else general.get(reason, LABEL)


def count_fractions(table: Table, columns: list[int]) -> int:
    """Columns that start with a fraction, and so are measurements. It is quick to tell."""
    columns = [j for j in columns if table.roles.get(j, MEASUREMENT) == MEASUREMENT]
    first = next(table.chunks()).numbers(columns, table.style)[0][0] if columns else np.empty(0)
    return int((np.isfinite(first) & (first != first.round())).sum())


def _sample(table: Table, columns: list[int]) -> dict[int, list[pa.Array]]:
    """The first cells of each column, from its first chunk that holds anything."""
    samples: dict[int, list[pa.Array]] = {j: [] for j in columns}
    room = dict.fromkeys(columns, min(_SAMPLE_ROWS, 30 + _SAMPLE_CELLS // max(1, len(columns))))
    for chunk in table.chunks() if columns else ():
        for j in list(room):
            cells = chunk.cells(j)
            values, words = parse(cells, table.style)
            cells = cells.take(np.flatnonzero(words | ~np.isnan(values))[: room[j]])
            samples[j].append(cells)
            room[j] -= len(cells)
            if not room[j]:
                del room[j]
        if not room:
            break
    return samples


def _judge(table: Table, column: int, parts: list[pa.Array]) -> Role:
    cells = pa.concat_arrays(parts)
    if not len(cells):
        return Role(EMPTY)
    values, is_word = parse(cells, table.style)
    numbers = values[np.isfinite(values)]
    whole = bool(np.all(numbers == numbers.round()))
    distinct = len(np.unique(numbers))
    name = table.names[column] if table.named else None
    by_name = None if name is None else role_by_name(name, column)
    if by_name and (whole or (by_name == LABEL and distinct <= min(50, len(numbers) / 4))):
        return Role(by_name if len(numbers) else TEXT, whole)

    if is_word.any():
        words = as_text(cells).filter(is_word).to_pylist()
        quantities = sum(map(is_quantity, words[:200])) * len(words) / len(words[:200])
        # Mostly '<LOD' or the like is still a measurement, and its bad cells must be reported.
        censored = not whole and distinct >= len(set(words))
        dosage = not len(numbers) and len(set(words)) <= min(20, len(words) / 4)  # '0.5 uM'
        if by_name or dosage or not (censored or 2 * (len(numbers) + quantities) >= len(cells)):
            return Role(TEXT)
        return Role(MEASUREMENT, whole and not quantities, distinct)

    steps = np.diff(numbers)
    if name and CLOCK_NAMES.fullmatch(name) and len(steps) >= 9 and np.mean(steps >= 0) > 0.9:
        return Role(CLOCK)  # which restarts wherever two acquisitions were joined
    if not whole or not len(numbers):
        return Role(MEASUREMENT, False, distinct, len(numbers))
    if _is_code(cells):
        return Role(IDENTIFIER, True)
    counts_up = len(steps) >= 4 and np.all(steps == 1)
    if counts_up or (column == 0 and len(steps) >= 19 and np.all(steps > 0)):
        return Role(COUNTER, True, distinct)
    if distinct == len(numbers) and distinct**2 > 30 * (np.ptp(numbers) + 1):
        return Role(IDENTIFIER, True)  # so many counts in so small a range would repeat
    if table.named and len(numbers) >= 10 and np.isin(numbers, (0, 1)).all():
        return Role(INDICATOR, True)
    return Role(MEASUREMENT, True, distinct, len(numbers))


def check_still_text(table: Table, chunk: Chunk, columns: list[int]) -> None:
    """Refuse a column that began with words, such as 'n.d.', and goes on as a measurement."""
    for j in columns:
        values, _ = parse(chunk.cells(j)[-100:], table.style)
        fractions = np.isfinite(values) & (values != values.round())
        if len(np.unique(values[fractions])) > 50:
            raise DataError(
                f"{table.place(chunk.rows[-100:][fractions.argmax()], j)}: the column holds "
                "numbers here but words in its first rows. Empty those cells, or give --ignore."
            )


def role_by_name(name: str, column: int) -> str | None:
    words = [word for word in _words(name) if not word.isdigit()]
    if not words:
        return IDENTIFIER if not name or name.startswith("...") else None
    last, pair = words[-1], "".join(words[-2:])
    if words[0] in ("id", "unnamed") or last == "#" or words == ["index", "level"]:
        return IDENTIFIER
    if _IDENTIFIERS.fullmatch(last) or _IDENTIFIERS.fullmatch(pair):
        return IDENTIFIER
    if column == 0 and name.lower() in ("no", "no.", "nr", "row", "cell", "event", "obs"):
        return IDENTIFIER
    if last in ("no", "nr", "num", "number") and len(words) > 1:
        last = words[-2]
    return LABEL if _LABELS.fullmatch(last) and "per" not in words else None


def _is_code(cells: pa.Array) -> bool:
    """Whether whole numbers are written like 007 or a barcode. One stray zero is not enough."""
    if is_numeric_type(cells.type):
        return False
    text = as_text(cells)
    if pc.all(pc.match_substring_regex(text, "^[0-9]{15,}$")).as_py():
        return True
    padded = pc.sum(pc.match_substring_regex(text, "^0[0-9]+$")).as_py()
    one_width = len(pc.unique(pc.utf8_length(text))) == 1
    return bool(padded > 1 and (one_width or padded >= len(text) / 10))
