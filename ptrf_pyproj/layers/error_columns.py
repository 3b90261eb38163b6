"""The sigmas of a layer being built, along X, Y, Z or along east, north and up."""

import numpy as np
from geopandas import GeoDataFrame

from ptrf_pyproj.errors import listing, warn
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.layers.change import Points
from ptrf_pyproj.layers.station_columns import spelt_local
from ptrf_pyproj.stations import columns, covariance, table

# The sigmas of positions, then of velocities: each geocentric, and local.
KINDS = (
    (table.SIGMAS, table.LOCAL_SIGMAS),
    (table.VELOCITY_SIGMAS, table.LOCAL_VELOCITY_SIGMAS),
)


def add_errors(result: GeoDataFrame, blocks: FloatArray) -> None:
    """Add 6×6 covariances to the geocentric sigmas."""
    moving = np.isfinite(table.numbers_of(result, table.VELOCITIES))
    kept = np.hstack([np.ones((len(result), 3)), moving])
    added = blocks * kept[:, :, None] * kept[:, None, :]
    covariance.store_blocks(result, covariance.station_blocks(result) + added)


def add_local_errors(
    result: GeoDataFrame, points: Points, blocks: FloatArray, usual: list[str]
) -> None:
    """Add geocentric 3×3 covariances to these sigmas in east, north and up, if they are there."""
    if names := spelt_local(result, usual):
        sigmas, rows = table.numbers_of(result, names), points.rows
        sigmas[rows] = covariance.grown_local(sigmas[rows], points.xyz, blocks[rows])
        result[names] = sigmas


def local_errors(layer: GeoDataFrame, points: Points, usual: list[str]) -> FloatArray | None:
    """The covariances, (n, 3, 3), that these sigmas in east, north and up give."""
    if not (names := spelt_local(layer, usual)):
        return None
    blocks, sigmas = np.zeros((len(layer), 3, 3)), np.zeros((len(layer), 3))
    sigmas[:, : len(names)] = np.nan_to_num(table.numbers_of(layer, names))
    blocks[points.rows] = covariance.local_blocks(points.xyz, sigmas[points.rows])
    return blocks


def geocentric_sigmas(layer: GeoDataFrame, points: Points) -> list[FloatArray]:
    """Of the positions and of the velocities, (n, 3) each: stated, implied, or else zero."""
    found = []
    for stated, local in KINDS:
        blocks = None if stated[0] in layer else local_errors(layer, points, local)
        own = table.numbers_of(layer, stated) if blocks is None else covariance.block_sigmas(blocks)
        found.append(np.nan_to_num(own))
    return found


def make_room_for_growth(result: GeoDataFrame, points: Points) -> None:
    """Add geocentric sigmas where the local ones can't hold what the velocities' would build up."""
    own, rates = (len(spelt_local(result, local)) for _, local in KINDS)
    if "sx" in result or (0 < rates <= own and "svx" not in result):
        return
    if (blocks := local_errors(result, points, table.LOCAL_SIGMAS)) is not None:
        result[table.SIGMAS] = covariance.block_sigmas(blocks)
        result[table.CORRELATIONS] = covariance.block_correlations(blocks)


def with_geocentric_sigmas(layer: GeoDataFrame) -> GeoDataFrame:
    """A copy of points, with the geocentric sigmas that any local ones imply."""
    result = layer.copy()
    for stated, local in KINDS:
        if stated[0] not in layer and (names := spelt_local(layer, local)):
            sigmas = np.pad(table.numbers_of(layer, names), ((0, 0), (0, 3 - len(names))))
            blocks = covariance.local_blocks(table.xyz_of(layer), sigmas)
            result[stated] = covariance.block_sigmas(blocks)
            if stated == table.SIGMAS:
                result[table.CORRELATIONS] = covariance.block_correlations(blocks)
    return result


def is_geocentric(layer: GeoDataFrame) -> bool:
    """Whether the columns are those of stations, for which `covariance` keeps the correlations."""
    return {"sx", "vx", "svx"} <= set(layer.columns)


def rate_covariances(layer: GeoDataFrame, points: Points) -> FloatArray:
    """Of each geocentric coordinate with its own velocity, (n, 3)."""
    correlations = np.nan_to_num(table.numbers_of(layer, table.RATE_CORRELATIONS))
    return np.asarray(correlations * np.multiply(*geocentric_sigmas(layer, points)))


def store_rate_covariances(result: GeoDataFrame, points: Points, shared: FloatArray) -> None:
    """Keep them as rxvx, ryvy and rzvz, with which two moves in time are as one."""
    scale = np.multiply(*geocentric_sigmas(result, points))
    result[table.RATE_CORRELATIONS] = (shared / np.where(scale > 0, scale, np.inf)).clip(-1, 1)


def warn_of_other_sigmas(layer: object) -> None:
    """Name the sigmas that a table's reader would know, but that are left alone on a layer."""
    roles = columns.recognise([str(name) for name in getattr(layer, "columns", ())], {})
    groups = [["sigma"], *(names for xyz, enu in KINDS for names in (xyz, enu, enu[:2]))]
    found = (c for group in groups if set(group) <= set(roles) for r in group for c in roles[r])
    usual = [name for xyz, enu in KINDS for name in xyz + enu]
    if other := list(dict.fromkeys(c.heading for c in found if c.heading.lower() not in usual)):
        warn(
            f"The sigmas {listing(other)} stay as they are, and are left out of any others. They "
            "would count as sx, sy, sz or se, sn, su in metres, and svx or sve and so on in m/yr."
        )
