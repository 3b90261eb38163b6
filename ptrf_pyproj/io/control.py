"""The control points of a site calibration, from a table, a layer or a file of either."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.files import PathLike, is_path, on_disk
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import to_xyz
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.geodesy.planes import Plane, is_mislabelled, is_site
from ptrf_pyproj.io import fields, layers
from ptrf_pyproj.io.content import load
from ptrf_pyproj.io.formats import known
from ptrf_pyproj.io.inputs import for_fit
from ptrf_pyproj.io.kinds import warn_of_unused
from ptrf_pyproj.io.points import frame_grid, point_coordinates
from ptrf_pyproj.io.reading import read_solution
from ptrf_pyproj.io.tables.cells import read_grid
from ptrf_pyproj.io.tables.plane import plane_table, warn_of_open_unit, with_levels
from ptrf_pyproj.io.tables.stations import error_blocks, identify
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.columns import Columns, role_in
from ptrf_pyproj.stations.covariance import block_sigmas
from ptrf_pyproj.stations.solution import Solution


@dataclass(frozen=True)
class Control:
    """Points as x, y, z of their `plane`, with NaN for no height.

    `sigmas` are in metres along the plane's east-west and north-south axes and up, or NaN.
    `states_unit` says whether the unit is more than an assumption.
    """

    labels: pd.DataFrame
    coordinates: FloatArray
    sigmas: FloatArray
    plane: Plane
    states_unit: bool
    notes: tuple[str, ...] = ()

    @property
    def metres(self) -> FloatArray:
        plane = self.plane
        return (self.coordinates * [plane.unit, plane.unit, plane.height_unit])[:, plane.order]


ControlLike: TypeAlias = pd.DataFrame | Solution | PathLike


def read_control(
    points: ControlLike | Control,
    *,
    crs: registry.CrsLike | None = None,
    expected: Plane | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    layer: str | None = None,
) -> Control:
    """`crs` overrides what the points state, and `expected` holds where they state nothing."""
    if isinstance(points, Control):
        return points
    given, mapping = None if crs is None else registry.as_crs(crs), columns or {}
    if not is_path(points):
        return _in_memory(points, "the points", given, expected, mapping)
    with on_disk(points) as path:
        if layers.is_layer(path):
            warn_of_unused(path.name, known.LAYER, ["encoding"] if encoding else [])
            return _in_memory(layers.read_layer(path, layer), path.name, given, expected, mapping)
        if known.format_of(content := load(path, encoding), bool(columns)) is known.TABLE:
            return _of_table(read_grid(content, mapping, layer), given, expected)
        stations = read_solution(path, crs=crs, columns=columns, encoding=encoding, layer=layer)
        return _in_memory(stations, path.name, None, expected, {})


def _in_memory(
    points: Any, source: str, crs: CRS | None, expected: Plane | None, mapping: Columns
) -> Control:
    if isinstance(points, pd.DataFrame) and not isinstance(points, GeoDataFrame):
        return _of_table(frame_grid(_with_ids(points), source, mapping), crs, expected)
    points = for_fit(points).stations
    grid = frame_grid(_with_ids(table.attributes(points)), source, mapping)
    grid = replace(grid, lines=list(range(1, len(points) + 1)))
    coordinates = point_coordinates(points, grid)
    stated = crs or _believed_crs(points, source)
    plane = _layer_plane(stated, expected)
    grid = with_levels(grid)
    role = next((role for role in ("height", "z") if role in grid.roles), None)
    if role and (flat := np.isnan(coordinates[:, 2])).any():
        heights = grid.numbers(role, default=plane.height_unit) / plane.height_unit
        coordinates[flat, 2] = heights[flat]
    if plane.crs and np.isfinite(coordinates[:, 2]).any():
        warn_of_open_unit(plane.crs)
    sigmas = _sigmas(grid, coordinates, plane, geocentric=bool(plane.crs) and "sz" in grid.roles)
    return Control(_labels(grid), coordinates, sigmas, plane, bool(stated or expected))


def _with_ids(points: pd.DataFrame) -> pd.DataFrame:
    """An index that is more than a count identifies the rows."""
    counts = points.index.name is None and pd.api.types.is_integer_dtype(points.index)
    return points if counts or "id" in points else points.assign(id=table.ids_of(points))


def _believed_crs(points: GeoDataFrame, source: str) -> CRS | None:
    if points.crs and is_mislabelled(points):
        warn(f"{source}: the coordinates aren't degrees, so the CRS {points.crs.name} is ignored.")
        return None
    return points.crs


def _layer_plane(crs: CRS | None, expected: Plane | None) -> Plane:
    if crs is None or (is_site(crs) and expected and not expected.crs):
        return expected or Plane()
    unit = crs.axis_info[0].unit_conversion_factor
    return Plane(None, unit, unit) if is_site(crs) else Plane.of(crs)


def _of_table(grid: Grid, crs: CRS | None, expected: Plane | None) -> Control:
    found = plane_table(grid, crs, expected)
    grid, plane = found.grid, found.plane
    beside_xyz = bool(plane.crs) and bool({"x", "lon", "copy of x"} & {*found.roles, *found.others})
    sigmas = _sigmas(grid, found.coordinates, plane, beside_xyz and "sz" in grid.roles)
    stated = bool(plane.crs or expected or grid.roles[found.roles[0]].unit)
    labels = _labels(grid)
    notes = tuple(note for note in grid.notes if "no heights" not in note)
    return Control(labels, found.coordinates, sigmas, plane, stated, notes)


def _labels(grid: Grid) -> pd.DataFrame:
    texts = {name: grid.texts(name) for name in table.LABELS if name in grid.roles}
    labels = pd.DataFrame(texts, range(len(grid.lines)), dtype=object)
    numbered = identify(labels, grid)
    fields.require_lines(labels["id"].notna().to_numpy(), grid.source, grid.lines, "no id.")
    if len(twice := labels["id"][labels["id"].duplicated()]):
        raise PtrfError(f"{grid.source}: the id {listing(twice)} is on several rows. Keep one.")
    labels = labels.dropna(axis=1, how="all")
    if numbered:
        labels.attrs["numbered"] = len(labels)
    return labels


def _sigmas(grid: Grid, coordinates: FloatArray, plane: Plane, geocentric: bool) -> FloatArray:
    """sx, sy and sz are along the plane's own axes, unless they are `geocentric`."""
    if geocentric and plane.crs:
        axes = enu_axes(to_xyz(np.nan_to_num(coordinates), plane.crs))
        if (blocks := error_blocks(grid, axes)) is not None:
            return block_sigmas(axes @ blocks @ axes.mT)
    sigmas = np.full(coordinates.shape, np.nan)
    x_is_north = "northing" in grid.roles and role_in(grid.roles["northing"]) == "x"
    lettered = ["sy", "sx"] if x_is_north else ["sx", "sy"]
    pair = next((p for p in (["se", "sn"], lettered) if grid.has(p)), None)
    if "sigma" in grid.roles:
        sigmas[:] = grid.sigmas(["sigma"])
    if pair:
        sigmas[:, :2] = grid.sigmas(pair)
    if upward := [role for role in ("su", "sz") if role in grid.roles][:1]:
        sigmas[:, 2:] = grid.sigmas(upward)
    return sigmas
