"""`otmap.describe_columns`: what each column is taken for, and why."""

from os import PathLike
from typing import Any

import pandas as pd

from otmap.interfaces.foreign import as_pandas
from otmap.io.columns.roles import find_roles, general_role, without_batch_effect
from otmap.io.formats.detect import open_table
from otmap.io.formats.frame import FrameTable
from otmap.io.tables.options import ReadOptions
from otmap.metadata.column import MEASUREMENT


def describe_columns(data: Any, options: ReadOptions | None = None) -> pd.DataFrame:
    """Which columns of a table `fit` and `correct` take unless they are told otherwise.

    Args:
        data: A file's path, a data frame of any library, an xarray object or AnnData.
        options: How to read a file.

    Returns:
        A row for each column, by name: its `role` (measurement, coordinate, time, label or
            identifier), its `units`, whether it is `taken` by `fit` and `corrected` by `correct`,
            and the `reason` if it is not.

    Examples:
        >>> import otmap, pandas as pd
        >>> cells = pd.DataFrame({"cell_id": [7, 3], "CD3": [0.5, 1.5]})
        >>> otmap.describe_columns(cells).role.to_dict()
        {'cell_id': 'identifier', 'CD3': 'measurement'}
    """
    if isinstance(data, str | PathLike):
        table = open_table(data, options)
    else:
        frame = as_pandas(data)
        frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
        table = FrameTable(frame, "the table")
    rows, columns = [], range(len(table.names))
    uncorrected = without_batch_effect(table, columns)
    for j, role in find_roles(table, columns).items():
        taken, units = role.name == MEASUREMENT, table.units.get(j, "")
        reason = uncorrected.get(j, "") if taken else role.name
        rows.append((general_role(role.name), units, taken, not reason, reason))
    names = pd.Index(table.names, name="name")
    return pd.DataFrame(rows, names, ["role", "units", "taken", "corrected", "reason"])
