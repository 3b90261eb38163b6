"""Applying a change to a whole layer: its geometry, its stations' columns and its labels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from geopandas import GeoDataFrame, GeoSeries
from geopandas.array import GeometryArray
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, warn
from ptrf_pyproj.geodesy import frames, linalg
from ptrf_pyproj.layers import error_columns, station_columns
from ptrf_pyproj.layers.change import Change
from ptrf_pyproj.layers.drift import Drift, InTime
from ptrf_pyproj.layers.geometry import move_geometry
from ptrf_pyproj.layers.heights import with_kept_heights
from ptrf_pyproj.layers.timing import Timing
from ptrf_pyproj.stations.solution import Solution
from ptrf_pyproj.stations.table import crs_of, geometry_columns

# The key of a result's `attrs` that names the published operations which were used.
OPERATIONS = "operations"


def layer_of(data: Any) -> Any:
    """The layer itself, or a `Solution`'s stations."""
    layer = data.stations if isinstance(data, Solution) else data
    if not isinstance(layer, GeoDataFrame | GeoSeries):
        raise PtrfError(f"apply takes a GeoDataFrame, not {type(data).__name__}. Read it first.")
    return layer


def by_partition(lazy: Any, run: Callable[[Any], Any]) -> Any:
    """A dask GeoDataFrame with `run` mapped over its partitions."""
    result = lazy.map_partitions(run, meta=run(lazy._meta))
    result.spatial_partitions = None
    return result


def in_usual_spelling(layer: Any, run: Callable[[Any], Any]) -> Any:
    """What `run` makes of a layer whose VX, SX and the like are renamed for the while."""
    names = station_columns.other_spellings(layer)
    return run(layer.rename(columns=names)).rename(columns={b: a for a, b in names.items()})


def apply_change(
    data: Any,
    change: Change,
    crss: tuple[CRS, CRS],
    timing: Timing,
    height: float,
    drift: Drift | None = None,
) -> Any:
    """A changed copy of a GeoDataFrame, a GeoSeries or a `Solution`, in the second CRS."""
    if station_columns.other_spellings(data):
        return in_usual_spelling(
            data, lambda usual: apply_change(usual, change, crss, timing, height, drift)
        )
    data = data.current() if isinstance(data, Solution) else data
    layer = layer_of(data)
    crss = _with_heights(layer.geometry, *crss)
    if drift:
        timing = replace(timing, reason="to_epoch= moves the layer in time")
        change = in_time = InTime(change, drift, layer, crss)
        error_columns.warn_of_other_sigmas(layer)
    shapes, operations = move_geometry(layer.geometry, change, crss, timing, height)
    result = with_geometry(layer, shapes)
    if isinstance(result, GeoDataFrame):
        operations += _move_other_geometry(result, change, crss, timing, height)
    if drift:
        timing.label_moved(result, drift.to_epoch)
    else:
        timing.label(result)
    result.attrs.pop(OPERATIONS, None)
    if operations:
        result.attrs[OPERATIONS] = list(dict.fromkeys(operations))
    if not station_columns.is_stations(layer):
        return replace(data, stations=result) if isinstance(data, Solution) else result
    points = station_columns.station_points(layer, crss[0], timing, height)
    matrices = station_columns.carry(result, points, change.move(points))
    if not isinstance(data, Solution):
        moved = Solution(result)
    elif data.covariance is None:
        moved = replace(data, stations=result)
    else:
        turn = linalg.block_diagonal(np.repeat(matrices, data.width // 3, axis=0))
        moved = data.with_covariance(result, linalg.sandwich(turn, data.covariance))
    moved = in_time.with_errors(moved, points) if drift else moved
    return moved if isinstance(data, Solution) else moved.stations


def with_geometry(layer: Any, shapes: GeometryArray) -> Any:
    """A copy of a GeoDataFrame or a GeoSeries, with these shapes and their CRS."""
    if isinstance(layer, GeoSeries):
        result = GeoSeries(shapes, index=layer.index, name=layer.name)
        result.attrs = dict(layer.attrs)
        return result
    result = layer.copy()
    result[layer.geometry.name] = shapes
    return result if shapes.crs else result.set_crs(None, allow_override=True)


def _with_heights(shapes: GeoSeries, source: CRS, target: CRS) -> tuple[CRS, CRS]:
    has_heights = source.is_compound and (shapes.has_z.any() or shapes.is_empty.all())
    return source, with_kept_heights(source, target) if has_heights else target


def other_geometry(
    layer: GeoDataFrame, follows: Callable[[CRS | None], bool]
) -> Iterator[tuple[str, GeoSeries]]:
    """The further geometry columns whose CRS lets them follow. A warning names the others."""
    for name in geometry_columns(layer):
        if name == layer.geometry.name:
            continue
        shapes = GeoSeries(layer[name])
        if follows(shapes.crs):
            yield name, shapes
        else:
            cause = f"is in {shapes.crs.name}" if shapes.crs else "has no CRS"
            warn(f"The geometry column {name} {cause}, and is left as it is.")


def _is_in(crs: CRS | None, frame: CRS) -> bool:
    return crs is not None and crs.geodetic_crs is not None and frames.same_frame(crs, frame)


def _move_other_geometry(
    result: GeoDataFrame, change: Change, crss: tuple[CRS, CRS], timing: Timing, height: float
) -> tuple[str, ...]:
    """Further geometry columns follow if they are in the same frame, each in its kind of CRS."""
    operations: tuple[str, ...] = ()
    for name, shapes in other_geometry(result, lambda crs: _is_in(crs, crss[0])):
        crs = crs_of(shapes)
        target = crss[1] if crs == crss[0] else registry.in_frame(crs, crss[1])
        ends = _with_heights(shapes, crs, target)
        result[name], used = move_geometry(shapes, change, ends, timing, height)
        operations += used
    return operations


def require_frame(crs: CRS, frame: CRS | None, role: str, opposite: CRS | None = None) -> None:
    """Refuse a CRS that is plainly not in `frame`; warn where that can't be told."""
    if frame is None or frames.is_unnamed(crs) or registry.aligned(crs, frame):
        return
    found, wanted = registry.frame_name(crs), registry.frame_name(frame)
    reversed_roles = opposite is not None and frames.same_frame(crs, opposite)
    if frames.is_own(crs) != frames.is_own(frame) and not reversed_roles:
        if found != wanted or not crs.is_bound:  # binding gives a datum of its own, named alike
            own = f"{found}, a frame known only by that name," if found == wanted else found
            message = f"{own} is taken to be the transformation's {role} frame, {wanted}."
            if not (crs.is_geocentric or frames.same_ellipsoid(crs, frame)):
                message += (
                    f" That has another ellipsoid: unless the data were read from X, Y, Z, the "
                    f"result is far off. Give them the CRS of {wanted}."
                )
            warn(message)
        return
    raise PtrfError(
        f"The CRS is in {found}, but the transformation's {role} frame is {wanted}. Correct the "
        "CRS, or override this with check_frames=False."
    )
