"""Stations from a point layer, and tables that are already in memory."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, prefixed, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import to_xyz
from ptrf_pyproj.io import fields, layers
from ptrf_pyproj.io.layer_copy import with_index_columns, with_times
from ptrf_pyproj.io.tables.positions import table_heights
from ptrf_pyproj.io.tables.stations import table_stations
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import columns, table
from ptrf_pyproj.stations.solution import Solution


def frame_grid(frame: pd.DataFrame, source: str, mapping: columns.Columns) -> Grid:
    """A DataFrame as a grid, whose lines are its rows counted from 1."""
    headings = [str(name) for name in frame]
    with prefixed(source):
        roles = columns.find_roles(headings, mapping)
    cells = [
        column.astype(object).where(column.notna(), None).tolist() for _, column in frame.items()
    ]
    lines = list(range(1, len(frame) + 1))
    return Grid(source, "layer", headings, roles, cells, lines, [], typed=True)


def point_coordinates(points: GeoDataFrame, grid: Grid) -> FloatArray:
    """x, y, z of features that must each be one point, with NaN for no height."""
    shapes = np.asarray(points.geometry.array)
    cause = "the feature is missing or is not one point."
    fields.require_lines(table.is_one_point(shapes), grid.source, grid.lines, cause)
    return shapely.get_coordinates(shapes, include_z=True)


def read_points(
    path: Path,
    crs: CRS | None,
    layer: str | None,
    mapping: columns.Columns,
    height: float | None,
    as_points: bool = False,
) -> Solution:
    """Any point layer, whose attributes are a table's columns to `table_stations`."""
    info = layers.layer_info(path, layer)
    batches = with_times(info, layers.read_batches(info))
    points = pd.concat(with_index_columns(batch, info) for batch in batches)
    crs = crs or (registry.as_crs(points.crs) if points.crs else None)
    if crs is None or not len(points):
        raise PtrfError(f"{path.name} has " + ("no points." if crs else "no CRS. Give crs=."))
    frames.require_ellipsoidal_heights(crs)
    grid = frame_grid(table.attributes(points), path.name, mapping)
    coordinates = point_coordinates(points, grid)
    if (flat := np.isnan(coordinates[:, 2])).any():
        coordinates[flat, 2] = table_heights(grid, height, crs)[flat] / frames.height_unit(crs)
    stations = table_stations(grid, to_xyz(coordinates, crs), crs, as_points)
    if not flat.all() and frames.leaves_height_unit_open(crs):
        warn(f"{crs.name} states no unit for Z, which is taken to be in metres.", grid.notes)
    if info.epoch is not None:
        stations["epoch"] = np.nan_to_num(table.epochs_of(stations), nan=info.epoch)
    return Solution(stations, None, tuple(grid.notes), path.name, "layer")
