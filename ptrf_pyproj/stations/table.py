"""Stations as a plain GeoDataFrame: building one, and reading its columns as arrays."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
import shapely
from geopandas import GeoDataFrame
from geopandas.array import GeometryArray
from numpy.typing import ArrayLike
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, listing, require_positive
from ptrf_pyproj.geodesy import areas, frames
from ptrf_pyproj.geodesy.arrays import BoolArray, FloatArray, as_floats
from ptrf_pyproj.geodesy.conversions import from_xyz, near_surface, to_xyz, why_off_surface
from ptrf_pyproj.geodesy.dates import as_epoch
from ptrf_pyproj.geodesy.linalg import components

SIGMAS = ["sx", "sy", "sz"]
LOCAL_SIGMAS = ["se", "sn", "su"]  # in tables and layers; stations have only sx, sy, sz
CORRELATIONS = ["rxy", "rxz", "ryz"]
VELOCITIES = ["vx", "vy", "vz"]
LOCAL_VELOCITIES = ["ve", "vn", "vu"]  # in tables and layers; stations have only vx, vy, vz
LOCAL_VELOCITY_SIGMAS = ["sve", "svn", "svu"]  # kept beside svx, svy, svz, which say less
VELOCITY_SIGMAS = ["svx", "svy", "svz"]
RATE_CORRELATIONS = ["rxvx", "ryvy", "rzvz"]  # of each coordinate with its own velocity
POST_SEISMIC = ["psd_x", "psd_y", "psd_z"]
LABELS = ["id", "domes", "code", "name", "site", "technique"]
SPAN = ["valid_from", "valid_to"]
NUMBERS = ["epoch", *SIGMAS, *CORRELATIONS, *VELOCITIES, *VELOCITY_SIGMAS, *RATE_CORRELATIONS]
NUMBERS += [*SPAN, *POST_SEISMIC]

UNFLAGGED = "unflagged"  # true for a row that its file only carried along, and didn't estimate

FASTEST = 1.0  # m/yr; plates move 0.25 at most

DOMES = re.compile(r"(?!00000|99999)\d{5}[MS]\d{3}")


def stations_from_xyz(
    ids: Iterable[Any],
    xyz: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    crs: registry.CrsLike | None = None,
    epoch: Any = None,
) -> GeoDataFrame:
    """Stations from geocentric coordinates, as longitude, latitude and height.

    `xyz` is (n, 3), in metres. `sigma` is (n, 3) too, or one value for all, or one for each
    station. `crs` names the frame; without it the frame is unnamed, never WGS 84.

    >>> stations = stations_from_xyz(["A"], [[6378237.0, 0, 0]], sigma=0.01, crs="ITRF2020")
    >>> stations.crs.name, round(stations.geometry[0].z, 6)
    ('ITRF2020', 100.0)
    """
    columns = pd.DataFrame({"id": [str(name) for name in ids]}, dtype=object)
    points = as_floats(xyz, "xyz")
    if points.shape != (len(columns), 3):
        raise PtrfError(f"xyz must have shape ({len(columns)}, 3), not {points.shape}.")
    _require_on_surface(points, columns)
    columns["domes"] = [name if DOMES.fullmatch(name) else None for name in columns["id"]]
    if epoch is not None:
        columns["epoch"] = as_epoch(epoch) if np.ndim(epoch) == 0 else [as_epoch(t) for t in epoch]
    if sigma is not None:
        sigmas = as_floats(sigma, "sigma")
        if sigmas.shape not in ((), (3,), (len(points),), (len(points), 1), points.shape):
            raise PtrfError(f"sigma must have shape {points.shape}, not {sigmas.shape}.")
        each = sigmas[:, None] if sigmas.ndim == 1 and len(sigmas) != 3 else sigmas
        columns[SIGMAS] = np.broadcast_to(each, points.shape)
        require_rows(np.isfinite(columns[SIGMAS]).all(axis=1), columns, "a sigma is missing")
        sigmas_of(columns)
    frame = frames.own_frame(frames.UNNAMED) if crs is None else registry.as_crs(crs)
    return build_stations(columns, points, frame)


def build_stations(columns: pd.DataFrame, xyz: FloatArray, frame: CRS) -> GeoDataFrame:
    """Stations in the frame's geographic CRS, with sites, and the known columns first."""
    columns = columns.assign(site=sites_of(columns))
    known = [name for name in LABELS + NUMBERS if name in columns]
    shown = [name for name in known if name == "id" or columns[name].notna().any()]
    columns = columns[shown + [name for name in columns if name not in known]].infer_objects()
    crs = registry.geographic(frame)
    return GeoDataFrame(columns, geometry=shapely.points(from_xyz(xyz, crs)), crs=crs)


def attributes(stations: GeoDataFrame) -> pd.DataFrame:
    """The columns without the geometry."""
    return pd.DataFrame(stations.drop(columns=stations.geometry.name))


def geometry_columns(layer: GeoDataFrame) -> list[Any]:
    """The names of all columns of shapes, the active one among them."""
    return [name for name, dtype in layer.dtypes.items() if dtype.name == "geometry"]


def moved_to(stations: GeoDataFrame, xyz: FloatArray) -> GeoDataFrame:
    """A copy with new positions, in the same CRS."""
    moved = stations.copy()
    points = shapely.points(from_xyz(xyz, crs_of(stations)))
    moved[stations.geometry.name] = GeoDataFrame(geometry=points, crs=stations.crs).geometry.array
    return moved


def in_crs(stations: GeoDataFrame, crs: CRS) -> GeoDataFrame:
    """A copy in another CRS of the same frame, with its heights taken as they are."""
    points = shapely.points(from_xyz(nominal_xyz(stations), crs))
    return stations.set_geometry(GeometryArray(np.asarray(points), crs=crs), crs=crs)


def crs_of(layer: Any) -> CRS:
    """The CRS of a layer, which must have one."""
    if getattr(layer, "crs", None) is None:
        raise PtrfError("The layer has no CRS. Say which it is in, with set_crs.")
    return registry.as_crs(layer.crs)


def xyz_of(stations: GeoDataFrame) -> FloatArray:
    """Geocentric metres, (n, 3), in the stations' own frame."""
    frames.require_ellipsoidal_heights(crs_of(stations))
    return nominal_xyz(stations)


def nominal_xyz(stations: GeoDataFrame) -> FloatArray:
    """`xyz_of`, with any geoid heights taken for ellipsoidal ones."""
    crs, points = crs_of(stations), np.asarray(stations.geometry.array)
    is_point = (shapely.get_type_id(points) == 0) & ~shapely.is_empty(points)
    require_rows(is_point, stations, "the position is missing or is not a point")
    require_rows(shapely.has_z(points), stations, "the point has no height (see force_3d)")
    xyz = to_xyz(shapely.get_coordinates(points, include_z=True), crs)
    _require_on_surface(xyz, stations)
    return np.ascontiguousarray(xyz)


def is_one_point(shapes: np.ndarray) -> BoolArray:
    """Which shapes are a point, or a multipoint of one."""
    return np.isin(shapely.get_type_id(shapes), (0, 4)) & (shapely.get_num_coordinates(shapes) == 1)


def _require_on_surface(xyz: FloatArray, stations: pd.DataFrame) -> None:
    if not (near := near_surface(xyz)).all():
        first = int(near.argmin())
        raise PtrfError(f"Station {ids_of(stations)[first]}: {why_off_surface(xyz[first])}")


def require_rows(good: BoolArray | np.bool_, stations: pd.DataFrame, cause: str) -> None:
    """Name the stations for which a condition fails."""
    if not np.all(good):
        raise PtrfError(f"Station {listing(ids_of(stations)[~np.asarray(good)])}: {cause}.")


def texts_of(stations: pd.DataFrame, column: str) -> np.ndarray:
    """A column as an array of str, empty where the value or the column is missing."""
    if column not in stations:
        return np.full(len(stations), "", dtype=object)
    values = stations[column].to_numpy(dtype=object, na_value="")
    if pd.api.types.infer_dtype(values) == "string":
        return values
    return np.array([str(value) for value in values], dtype=object)


def ids_of(stations: pd.DataFrame) -> np.ndarray:
    """The ids as text. A table without an `id` column is identified by its index."""
    if "id" in stations:
        return texts_of(stations, "id")
    return np.array([str(label) for label in stations.index], dtype=object)


def domes_of(stations: pd.DataFrame) -> np.ndarray:
    """DOMES numbers, from their column or from the ids; empty where there is none."""
    pairs = zip(texts_of(stations, "domes"), ids_of(stations), strict=True)
    return np.array(
        [given or (name if DOMES.fullmatch(name) else "") for given, name in pairs], dtype=object
    )


def sites_of(stations: pd.DataFrame) -> np.ndarray:
    """The `site` column; failing that, the DOMES site number; failing that, the id."""
    sites = texts_of(stations, "site")
    if (sites != "").all():
        return sites
    defaults = zip(sites, domes_of(stations), ids_of(stations), strict=True)
    return np.array([site or domes[:5] or name for site, domes, name in defaults], dtype=object)


def numbers_of(stations: pd.DataFrame, columns: Sequence[str]) -> FloatArray:
    """Columns that belong together, (n, k); NaN where they are missing."""
    present = [name for name in columns if name in stations]
    if not present:
        return np.full((len(stations), len(columns)), np.nan)
    if len(present) < len(columns):
        absent = listing(name for name in columns if name not in present)
        raise PtrfError(f"The stations have {listing(present)} but {absent} is missing.")
    try:
        values = np.column_stack([stations[c].to_numpy(float, na_value=np.nan) for c in columns])
    except (TypeError, ValueError) as error:
        raise PtrfError(f"Column {listing(columns)} must hold numbers: {error}.") from error
    require_rows(~np.isinf(values).any(axis=1), stations, f"{listing(columns)} is infinite")
    return values


def epochs_of(stations: pd.DataFrame, column: str = "epoch") -> FloatArray:
    """A column of decimal years or dates, as decimal years; NaN where it is missing."""
    if column not in stations:
        return np.full(len(stations), np.nan)
    if pd.api.types.is_numeric_dtype(stations[column]):
        epochs = numbers_of(stations, [column])[:, 0]
        require_rows(~(abs(epochs - 2000) > 200), stations, f"{column} is not a decimal year")
        return epochs
    codes, values = pd.factorize(stations[column])
    return np.array([*(as_epoch(value) for value in values), np.nan])[codes]


def sigmas_of(stations: pd.DataFrame, columns: Sequence[str] = SIGMAS) -> FloatArray | None:
    """Sigmas, (n, 3), or None if the stations have none at all."""
    sigmas = numbers_of(stations, columns)
    if np.isnan(sigmas).all():
        return None
    require_rows(~np.isnan(sigmas).any(axis=1), stations, f"a sigma is missing ({columns[0]}...)")
    require_rows((sigmas >= 0).all(axis=1), stations, f"a sigma is negative ({columns[0]}...)")
    return sigmas


def has_velocities(stations: pd.DataFrame) -> bool:
    """Whether any station has a velocity."""
    return bool(np.isfinite(numbers_of(stations, VELOCITIES)).any())


def look_like_millimetres(velocities: FloatArray) -> bool:
    """Whether half of the known velocities, (n, k), are too fast to be metres a year."""
    known = abs(velocities[np.isfinite(velocities).all(axis=1)])
    return bool(len(known) and (known.max(axis=1) > FASTEST).mean() >= 0.5)


def unflagged_rows(stations: pd.DataFrame) -> BoolArray:
    """Which rows stay out of fits. A trip through a table may have made the column text."""
    return np.isin(texts_of(stations, UNFLAGGED), ["True", "TRUE", "true", "1", "1.0"])


def group_sites(stations: GeoDataFrame, distance: float) -> GeoDataFrame:
    """A copy in which points chained within `distance` metres share the first one's site."""
    require_positive("distance", distance)
    pairs = scipy.spatial.KDTree(xyz_of(stations)).query_pairs(distance, output_type="ndarray")
    labels = components(len(stations), pairs[:, 0], pairs[:, 1])
    first = np.unique(labels, return_index=True)[1]
    return stations.assign(site=ids_of(stations)[first[labels]])


def lon_lat(xyz: FloatArray) -> FloatArray:
    """Longitudes from Greenwich and latitudes, (n, 2), in degrees, for maps and extents."""
    return from_xyz(xyz, frames.own_frame(frames.UNNAMED))[:, :2].copy()


def area_around(xyz: FloatArray) -> areas.Area:
    """The area in which a fit on these points holds."""
    return areas.with_margin(areas.extent(lon_lat(xyz)))


def station_list(stations: GeoDataFrame) -> pd.DataFrame:
    """The stations as people read them: names, place and error."""
    shown = pd.DataFrame({"id": ids_of(stations)})
    for name in ("code", "name", "site"):
        if name in stations:
            shown[name] = texts_of(stations, name)
    shown[["lon [°]", "lat [°]"]] = lon_lat(xyz_of(stations))
    if (sigmas := sigmas_of(stations)) is not None:
        shown["error [mm]"] = np.linalg.norm(sigmas, axis=1) * 1000
    return shown
