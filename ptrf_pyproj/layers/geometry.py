"""Moving the vertices of any geometry."""

from collections.abc import Callable

import numpy as np
import shapely
from geopandas import GeoSeries
from geopandas.array import GeometryArray
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.arrays import BoolArray, FloatArray, IntArray
from ptrf_pyproj.geodesy.conversions import from_xyz, near_surface, to_xyz, why_off_surface
from ptrf_pyproj.layers.change import Change, Points
from ptrf_pyproj.layers.heights import move_with_geoid
from ptrf_pyproj.layers.timing import Timing


def move_geometry(
    shapes: GeoSeries, change: Change, crss: tuple[CRS, CRS], timing: Timing, height: float
) -> tuple[GeometryArray, tuple[str, ...]]:
    """The changed geometry, and the published operations used. 2D geometry is taken at `height`."""
    operations: list[str] = []

    def move(coordinates: FloatArray, owner: IntArray) -> FloatArray:
        flat = np.isnan(coordinates[:, 2])
        _check_heights(crss, flat)
        coordinates[flat, 2] = height / frames.height_unit(crss[0])
        points = Points(to_xyz(coordinates, crss[0]), crss[0], owner, timing)
        _check_points(points, change, shapes)
        if any(crs.is_compound for crs in crss) and not flat.all():
            changed, moved = move_with_geoid(change, points, crss[1])
        else:
            changed = change.move(points)
            moved = from_xyz(changed.xyz, crss[1])
        _require_finite(moved, shapes, owner, crss[1])
        if crss[0].is_geographic and crss[1].is_geographic:
            _keep_side_of_antimeridian(coordinates, moved, owner, crss)
        operations.extend(changed.operations)
        return moved

    return map_vertices(shapes, move, crss[1]), tuple(operations)


def map_vertices(
    shapes: GeoSeries, move: Callable[[FloatArray, IntArray], FloatArray], crs: CRS | None
) -> GeometryArray:
    """The geometry with new vertices, (n, 3), from the old ones and their rows.

    A vertex without Z comes with NaN, and stays without.
    """
    geometry = _without_measures(np.asarray(shapes.array))
    coordinates, owner = shapely.get_coordinates(geometry, include_z=True, return_index=True)
    flat = np.isnan(coordinates[:, 2])
    moved = move(coordinates, owner)
    if flat.any():
        moved[flat, 2] = np.nan
    if len(moved) == len(geometry) and not flat.any() and not shapely.get_type_id(geometry).any():
        return GeometryArray(np.asarray(shapely.points(moved)), crs)  # faster than editing
    return GeometryArray(shapely.set_coordinates(geometry.copy(), moved), crs)


def _check_points(points: Points, change: Change, shapes: GeoSeries) -> None:
    xyz = points.xyz
    if not np.isfinite(xyz).all():
        # A fault in the call comes before one in the data.
        change.move(points.take(points.rows[:0]))
        _require_finite(xyz, shapes, points.rows, points.crs)
    if (
        points.crs.is_geocentric
        and len(xyz)
        and not near_surface(xyz).any()
        and abs(xyz).max() < 1e6
    ):
        raise PtrfError(f"The CRS is geocentric, but {why_off_surface(xyz[0])}")


def _without_measures(geometry: np.ndarray) -> np.ndarray:
    """Shapely can't set the coordinates of measured geometry, and force_3d zeroes its Z."""
    if shapely.geos_version < (3, 12, 0) or not (measured := shapely.has_m(geometry)).any():
        return geometry
    warn("The geometry's M values are lost: only X, Y and Z are kept.")
    plain, raised = geometry.copy(), measured & shapely.has_z(geometry)
    plain[measured & ~raised] = shapely.force_2d(geometry[measured & ~raised])
    plain[raised] = shapely.from_wkb(shapely.to_wkb(geometry[raised], output_dimension=3))
    return plain


def _require_finite(points: FloatArray, shapes: GeoSeries, owner: IntArray, crs: CRS) -> None:
    """PROJ marks a failed point as infinite."""
    if not np.isfinite(points).all():
        rows = shapes.index[owner[~np.isfinite(points).all(axis=1)]]
        raise PtrfError(
            f"Row {listing(rows)}: the coordinates are missing, or outside what {crs.name} can "
            "hold. Check the CRS and the order of x and y."
        )


def _check_heights(crss: tuple[CRS, CRS], flat: BoolArray) -> None:
    if flat.any() and any(crs.is_geocentric for crs in crss):
        raise PtrfError("2D geometry can't be geocentric. Give it heights first.")
    if flat.all():
        return
    if vague := next(filter(frames.leaves_height_unit_open, crss), None):
        warn(
            f"{vague.name} states no unit for Z, which is taken to be in metres. For feet, give "
            "it a vertical CRS, as in EPSG:2263+6360."
        )


def _keep_side_of_antimeridian(
    before: FloatArray, after: FloatArray, owner: IntArray, crss: tuple[CRS, CRS]
) -> None:
    """Leave each vertex of a line or ring in its turn of longitude, so that none is torn."""
    shared = owner[1:] == owner[:-1]
    if not shared.any():
        return
    vertices = np.append(shared, False) | np.insert(shared, 0, False)
    old_unit, new_unit = (crs.axis_info[0].unit_conversion_factor for crs in crss)
    jump = before[vertices, 0] * old_unit - after[vertices, 0] * new_unit
    after[vertices, 0] += np.round(jump / (2 * np.pi)) * (2 * np.pi / new_unit)
