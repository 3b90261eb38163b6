"""What solvers and writers take: stations and ties in any of their forms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.files import PathLike, is_path, on_disk
from ptrf_pyproj.io import layers, points
from ptrf_pyproj.io.content import load
from ptrf_pyproj.io.formats import known
from ptrf_pyproj.io.reading import read_solution
from ptrf_pyproj.io.tables.cells import read_grid
from ptrf_pyproj.io.tables.ties import table_ties
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.columns import Columns
from ptrf_pyproj.stations.solution import Solution
from ptrf_pyproj.stations.ties import Survey, Ties

StationsLike: TypeAlias = GeoDataFrame | Solution | PathLike
_Survey: TypeAlias = Ties | pd.DataFrame | StationsLike
TiesLike: TypeAlias = _Survey | Sequence[_Survey]


def as_solution(stations: Any, unconstrain: bool = False) -> Solution:
    """A solver's input, from a GeoDataFrame, a `Solution`, a result with stations, or a path."""
    if is_path(stations):
        return read_solution(stations, unconstrain=unconstrain)
    if unconstrain:
        raise PtrfError("unconstrain needs paths. Otherwise use read_solution(unconstrain=True).")
    if isinstance(stations, Solution):
        return stations.current()
    if not isinstance(stations, pd.DataFrame):
        stations = getattr(stations, "stations", stations)
    if not isinstance(stations, GeoDataFrame):
        raise PtrfError(
            f"Stations must be a GeoDataFrame, a Solution or a path, not "
            f"{type(stations).__name__}. stations_from_xyz builds them from arrays."
        )
    return Solution(stations, notes=tuple(stations.attrs.get("notes", ())))


def for_fit(stations: Any, unconstrain: bool = False) -> Solution:
    """`as_solution`, without the rows that their file only carried along."""
    solution = as_solution(stations, unconstrain)
    if not (carried := table.unflagged_rows(solution.stations)).any():
        return solution
    note = (
        f"{carried.sum()} unflagged rows were not estimated, and are left out. To use them, "
        "read with unflagged=True."
    )
    kept = solution.take(np.flatnonzero(~carried))
    return replace(kept, notes=(*kept.notes, note))


def read_ties(
    ties: TiesLike, *, columns: Columns | None = None, encoding: str | None = None
) -> Ties:
    """Local ties from a table of vectors, a SINEX survey, a DataFrame, or a list of these.

    >>> len(read_ties("data/simulated_ties.csv").to_table())
    21
    """
    if isinstance(ties, Ties):
        return ties
    if isinstance(ties, list | tuple):
        parts = [read_ties(part, columns=columns, encoding=encoding) for part in ties]
        return Ties(sum((p.surveys for p in parts), ()), sum((p.notes for p in parts), ()))
    if isinstance(ties, pd.DataFrame) and not (isinstance(ties, GeoDataFrame) and "dx" not in ties):
        return table_ties(points.frame_grid(ties, "ties", columns or {})) if len(ties) else Ties()
    if not is_path(ties):
        return Ties((Survey.from_solution(for_fit(ties)),))
    with on_disk(ties) as path:
        if (
            not layers.is_layer(path)
            and known.format_of(content := load(path, encoding)) is known.TABLE
        ):
            return table_ties(read_grid(content, columns or {}))
        return Ties((Survey.from_solution(for_fit(path)),))
