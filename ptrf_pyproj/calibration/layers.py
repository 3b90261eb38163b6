"""A layer on its way into or out of a calibration's planes.

The heights of a 3D or a compound CRS are of a known kind, and are converted to another. Those of
a 2D CRS are taken to be of the kind that the other side has.
"""

from collections.abc import Callable
from typing import TypeVar, cast

from geopandas import GeoDataFrame, GeoSeries
from geopandas.array import GeometryArray
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.planes import Plane, is_mislabelled, is_site
from ptrf_pyproj.helmert.published import SameFrame
from ptrf_pyproj.layers.apply import other_geometry, with_geometry
from ptrf_pyproj.layers.geometry import map_vertices
from ptrf_pyproj.layers.station_columns import spelt
from ptrf_pyproj.stations.table import crs_of

Layer = TypeVar("Layer", GeoDataFrame, GeoSeries)

_ALONG_AXES = (["se", "sn"], ["sx", "sy"], ["ve", "vn"], ["vx", "vy"])


def into_plane(layer: Layer, plane: Plane) -> Layer:
    """The layer as x, y, z of the plane, which its CRS must allow."""
    crs = layer.crs
    if crs is None or crs == plane.crs or (plane.crs is None and is_mislabelled(layer)):
        return layer
    if plane.crs and not is_site(crs):
        if crs.is_compound and not (plane.crs.is_compound or plane.ellipsoidal):
            kept = in_same_frame(layer, plane.crs)
            return _with_heights_in(kept, plane.crs, frames.height_unit(crs) / plane.height_unit)
        return in_same_frame(layer, plane.crs.to_3d() if plane.ellipsoidal else plane.crs)
    if not is_site(crs) or plane.crs:
        raise PtrfError(
            f"The data are in {crs.name}, but the calibration starts in the {plane.name}. Did you "
            "mean its inverse? If that CRS is wrong, give check_frames=False."
        )
    if abs(crs.axis_info[0].unit_conversion_factor / plane.unit - 1) > 1e-5:
        raise PtrfError(
            f"The unit of {crs.name}, {crs.axis_info[0].unit_name}, is not that of the "
            "calibration's site. If that CRS is wrong, give check_frames=False."
        )
    return layer


def out_of_plane(layer: Layer, plane: Plane, target: CRS) -> Layer:
    """A layer that is in the plane's CRS, in another."""
    if plane.crs is None:
        raise PtrfError("target_crs= has no use where the result is in a grid without a CRS.")
    if plane.ellipsoidal:
        layer = layer.set_crs(plane.crs.to_3d(), allow_override=True)
    elif target.is_compound and len(plane.crs.axis_info) == 2:
        layer = _with_heights_in(layer, plane.crs, 1 / frames.height_unit(target))
    return in_same_frame(layer, target)


def _with_heights_in(layer: Layer, crs: CRS, factor: float) -> Layer:
    return with_geometry(
        layer, map_vertices(layer.geometry, lambda xyz, _: xyz * [1, 1, factor], crs)
    )


def in_same_frame(layer: Layer, crs: CRS, notes: list[str] | None = None) -> Layer:
    """The layer in another CRS, which may not be a change of frame."""
    own, heights = crs_of(layer), frames.vertical(crs)
    if not registry.aligned(own, crs):
        first, second = (registry.frame_name(each) for each in (own, crs))
        raise PtrfError(
            f"A calibration changes no frame, but {first} and {second} are two. Transform "
            "between them in a step of its own."
        )
    differ = heights != frames.vertical(own) and layer.geometry.has_z.any()
    if differ and heights and len(own.axis_info) == 2:
        warn(f"The heights in {own.name} are taken to be those of {heights.name}.", notes)
        layer = layer.set_crs(frames.with_vertical(own, heights), allow_override=True)
    moved = SameFrame().apply(layer, target_crs=crs)
    if differ and len(own.axis_info) == len(crs.axis_info) == 3:
        kind = heights.name if heights else "the ellipsoid"
        warn(f"The heights in {own.name} are converted to those of {kind}.", notes)
    return moved


def with_each_geometry(layer: Layer, run: Callable[[GeoSeries], GeoSeries]) -> Layer:
    """A copy with `run` applied to its geometry, and to any further one in the same CRS."""
    if isinstance(layer, GeoSeries):
        return run(layer)
    result = with_geometry(layer, cast(GeometryArray, run(layer.geometry).array))
    for name, shapes in other_geometry(layer, lambda crs: crs == layer.crs):
        result[name] = run(shapes).array
    return result


def warn_of_unmoved(layer: GeoDataFrame | GeoSeries) -> None:
    """Name the columns that would have to turn with the points."""
    if isinstance(layer, GeoSeries):
        return
    names: list[str] = []
    for pair in filter(None, (spelt(layer, each) for each in _ALONG_AXES)):
        alike = pair[0][0] in "sS" and layer[pair[0]].equals(layer[pair[1]])
        names += [] if alike else pair
    if names:
        warn(f"The columns {listing(names)} are not turned, and stay along the old axes.")
