"""Ties from the columns of a table."""

import numpy as np
import pandas as pd

from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.io import fields
from ptrf_pyproj.io.tables.stations import error_blocks
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import columns
from ptrf_pyproj.stations.ties import Survey, Ties


def holds_ties(grid: Grid) -> bool:
    """Whether the table has vectors rather than positions."""
    return bool({"dx", "de"} & set(grid.roles)) and not {"x", "lon", "easting"} & set(grid.roles)


def table_ties(grid: Grid) -> Ties:
    """Vectors from → to, in X, Y, Z or in east, north, up."""
    local = "dx" not in grid.roles and "de" in grid.roles
    names = columns.LOCAL_VECTOR if local else columns.VECTOR
    if not (grid.has(["from", "to"]) and grid.has(names)):
        raise PtrfError(f"{grid.source}: ties need the columns from, to, dx, dy, dz.")
    ends = pd.DataFrame({role: grid.texts(role) for role in ("from", "to")}, dtype=object)
    vectors, blocks = grid.required(names), error_blocks(grid, None)
    epochs = grid.epochs("epoch") if "epoch" in grid.roles else np.full(len(ends), np.nan)
    again = pd.concat(
        [ends, pd.DataFrame(vectors), pd.Series(epochs, name="t")], axis=1
    ).duplicated()
    for good, cause in (
        (ends.notna().all(axis=1), "a station's id is missing."),
        (ends["from"] != ends["to"], "the tie joins a point to itself."),
        (~again, "duplicate row: this tie would count twice."),
    ):
        fields.require_lines(np.asarray(good), grid.source, grid.lines, cause)
    local_sigmas = "sx" not in grid.roles and "se" in grid.roles
    surveys = tuple(
        Survey.from_vector(
            (start, end),
            vectors[i],
            None if blocks is None else blocks[i],
            epochs[i],
            local,
            local_sigmas,
        )
        for i, (start, end) in enumerate(ends.to_numpy())
    )
    return Ties(surveys, tuple(grid.notes))
