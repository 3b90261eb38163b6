"""Taking the velocities and errors of stations along with their points."""

from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import to_xyz
from ptrf_pyproj.geodesy.design import enu_axes, from_local
from ptrf_pyproj.geodesy.frames import height_unit
from ptrf_pyproj.layers.change import Moved, Points
from ptrf_pyproj.layers.timing import Timing
from ptrf_pyproj.stations import covariance, table, terms

_HORIZONTAL = table.LOCAL_VELOCITIES[:2]


def own_velocities(layer: Any) -> tuple[FloatArray, bool] | None:
    """A layer's velocities, (n, 3), with NaN for none; and whether they are east, north and up."""
    options = (table.VELOCITIES, table.LOCAL_VELOCITIES, _HORIZONTAL)
    if not (names := next(filter(None, (spelt(layer, each) for each in options)), None)):
        return None
    values = table.numbers_of(layer, names)
    known = np.isfinite(values)
    table.require_rows(known.all(axis=1) | ~known.any(axis=1), layer, "a velocity is missing")
    if table.look_like_millimetres(values):
        raise PtrfError(f"{listing(names)} look like mm/yr. Give them in m/yr.")
    return np.pad(values, ((0, 0), (0, 3 - len(names)))), names[0].lower() == "ve"


def other_spellings(layer: Any) -> dict[str, str]:
    """Each column of velocities or errors that is not in lower case → its usual name."""
    groups = (
        table.VELOCITIES,
        table.SIGMAS,
        table.CORRELATIONS,
        table.VELOCITY_SIGMAS,
        table.RATE_CORRELATIONS,
    )
    found = [(spelt(layer, names), names) for names in groups]
    found.append((spelt_local(layer, table.LOCAL_SIGMAS), table.LOCAL_SIGMAS))
    found.append((spelt_local(layer, table.LOCAL_VELOCITY_SIGMAS), table.LOCAL_VELOCITY_SIGMAS))
    pairs = (pair for own, usual in found for pair in zip(own, usual, strict=False))
    return {own: usual for own, usual in pairs if own != usual}


def with_geocentric_velocities(layer: GeoDataFrame) -> GeoDataFrame:
    """Points with vx, vy, vz, if they have only ve, vn, vu or another case."""
    if "vx" in layer or not (own := own_velocities(layer)):
        return layer
    values = from_local(table.xyz_of(layer), own[0]) if own[1] else own[0]
    return layer.assign(**dict(zip(table.VELOCITIES, values.T, strict=True)))


def is_stations(layer: Any) -> bool:
    """Whether a layer has velocities or sigmas that must follow its points."""
    groups = (table.VELOCITIES, table.SIGMAS, _HORIZONTAL, table.LOCAL_SIGMAS[:2])
    return any(spelt(layer, names) for names in groups)


def spelt(layer: Any, names: list[str]) -> list[str]:
    """These columns as the layer spells them, in any case; none unless it has them all."""
    own = {str(name).lower(): name for name in getattr(layer, "columns", ())}
    own |= {name: name for name in names if name in getattr(layer, "columns", ())}
    return [own[name] for name in names] if own.keys() >= set(names) else []


def spelt_local(layer: Any, names: list[str]) -> list[str]:
    """As `spelt`, for east, north and up, of which the last may be lacking."""
    return spelt(layer, names) or spelt(layer, names[:2])


def station_points(layer: GeoDataFrame, crs: CRS, timing: Timing, height: float) -> Points:
    """The rows whose geometry is one point."""
    geometry = np.asarray(layer.geometry.array)
    rows = np.flatnonzero(table.is_one_point(geometry))
    coordinates = shapely.get_coordinates(geometry[rows], include_z=True)
    xyz = to_xyz(np.nan_to_num(coordinates, nan=height / height_unit(crs)), crs)
    return Points(xyz, crs, rows, timing, stations=True)


def carry(result: GeoDataFrame, points: Points, moved: Moved) -> FloatArray:
    """Turn the velocities and errors of a layer being built; return each row's matrix.

    A row that isn't one point has no rate, so it loses its velocity if the others get one.
    """
    matrix = np.tile(np.eye(3), (len(result), 1, 1))
    matrix[points.rows] = moved.matrix
    rates = np.full((len(result), 3), np.nan if moved.rates.any() else 0.0)
    rates[points.rows] = moved.rates
    for names, added in (
        (spelt(result, table.VELOCITIES), rates),
        (spelt(result, table.POST_SEISMIC), 0),
    ):
        if names and not _too_fast(result, names):
            result[names] = np.einsum("nij,nj->ni", matrix, table.numbers_of(result, names)) + added
    local = spelt_local(result, table.LOCAL_VELOCITIES)
    if local and not _too_fast(result, local):
        old, new = (np.full((len(result), len(local), 3), np.nan) for _ in range(2))
        old[points.rows], new[points.rows] = (
            enu_axes(p.xyz)[:, : len(local)] for p in (points, moved)
        )
        velocities = matrix @ old.mT @ table.numbers_of(result, local)[:, :, None]
        result[local] = (new @ (velocities + rates[:, :, None]))[:, :, 0]
    # Below this, no sigma or amplitude changes by a ten-thousandth.
    if not (abs(matrix - np.eye(3)) > 1e-4).any():
        return matrix
    terms.turn(result, matrix)
    both = np.zeros((len(result), 6, 6))
    both[:, :3, :3] = both[:, 3:, 3:] = matrix
    covariance.store_blocks(result, both @ covariance.station_blocks(result) @ both.mT)
    return matrix


def _too_fast(layer: GeoDataFrame, names: list[str]) -> bool:
    """Whether velocities are plainly not in metres a year, and so are best left alone."""
    if fast := names[0][0] in "vV" and table.look_like_millimetres(table.numbers_of(layer, names)):
        warn(f"{listing(names)} look like mm/yr, and stay in the old frame. Give them in m/yr.")
    return bool(fast)
