"""Errors as table columns and as a matrix: the one way from each to the other.

A table holds the sigmas, the correlations among X, Y and Z, and that of each coordinate with its
own velocity. Any sve, svn, svu give those among the velocities. Rows that print one velocity are
correlated through it.
"""

import numpy as np
import pandas as pd
import scipy
import shapely
from geopandas import GeoDataFrame

from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray
from ptrf_pyproj.geodesy.conversions import to_xyz
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.geodesy.linalg import Matrix
from ptrf_pyproj.stations import table

_PAIRS = ((0, 0, 1), (1, 2, 2))
_AXES, _RATES = np.arange(3), np.arange(3, 6)
_FLATTEST = 1e-4  # the least ratio of two local sigmas; a zero would leave no inverse


def position_blocks(stations: pd.DataFrame) -> FloatArray | None:
    """Covariances, (n, 3, 3), from the sigmas and any correlations; None without sigmas."""
    sigmas = table.sigmas_of(stations)
    if sigmas is None:
        return None
    pairs = _correlations(stations, table.CORRELATIONS)
    return correlation_blocks(pairs) * sigmas[:, :, None] * sigmas[:, None, :]


def _correlations(stations: pd.DataFrame, names: list[str]) -> FloatArray:
    values = np.nan_to_num(table.numbers_of(stations, names))
    table.require_rows((abs(values) <= 1).all(axis=1), stations, "a correlation is beyond ±1")
    return values


def correlation_blocks(pairs: FloatArray) -> FloatArray:
    """Correlation matrices, (n, 3, 3), from rxy, rxz and ryz."""
    blocks = np.tile(np.eye(3), (len(pairs), 1, 1))
    blocks[:, _PAIRS[0], _PAIRS[1]] = blocks[:, _PAIRS[1], _PAIRS[0]] = pairs
    return blocks


def velocity_sigmas(stations: pd.DataFrame) -> FloatArray | None:
    """The velocities' sigmas, (n, 3); zero for a station that has no velocity."""
    moving = ~np.isnan(table.numbers_of(stations, table.VELOCITIES)).all(axis=1)
    known = table.sigmas_of(
        stations if moving.all() else stations.loc[np.asarray(moving)], table.VELOCITY_SIGMAS
    )
    if known is None:
        return None
    sigmas = np.zeros((len(stations), 3))
    sigmas[moving] = known
    return sigmas


def station_blocks(stations: pd.DataFrame) -> FloatArray:
    """Covariances of position and velocity, (n, 6, 6); zero where the table has no sigmas."""
    blocks = np.zeros((len(stations), 6, 6))
    if (positions := position_blocks(stations)) is not None:
        blocks[:, :3, :3] = positions
    if (rates := velocity_sigmas(stations)) is not None:
        among, across = _rate_correlations(stations, correlation_blocks(block_correlations(blocks)))
        blocks[:, 3:, 3:] = among * rates[:, :, None] * rates[:, None, :]
        blocks[:, :3, 3:] = across * block_sigmas(blocks)[:, :3, None] * rates[:, None, :]
        blocks[:, 3:, :3] = blocks[:, :3, 3:].mT
    return blocks


def _rate_correlations(
    stations: pd.DataFrame, positions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The correlations among a station's velocities, and of its coordinates with them.

    A coordinate's error is a share of its velocity's, and one of its own. Where the positions'
    correlations rule that out, the velocities' are incomplete, and follow from the positions'.
    """
    own, among = _correlations(stations, table.RATE_CORRELATIONS), _local_correlations(stations)
    across, both = own[:, :, None] * among, own[:, :, None] * own[:, None, :]
    rows = np.flatnonzero(own.any(axis=1))
    rows = rows[np.linalg.eigvalsh((positions - both * among)[rows])[:, 0] < 0]
    among[rows] = (both * positions + (1 - both) * np.eye(3))[rows]
    across[rows] = (positions * own[:, None, :])[rows]
    return among, across


def _local_correlations(stations: pd.DataFrame) -> FloatArray:
    """Those among VX, VY and VZ that sve, svn and svu imply; none without these."""
    found, names = np.tile(np.eye(3), (len(stations), 1, 1)), table.LOCAL_VELOCITY_SIGMAS
    if isinstance(stations, GeoDataFrame) and set(names) <= set(stations.columns):
        sigmas, shapes = table.numbers_of(stations, names), np.asarray(stations.geometry.array)
        rows = table.is_one_point(shapes) & np.isfinite(sigmas).all(axis=1)
        places = np.nan_to_num(shapely.get_coordinates(shapes[rows], include_z=True))
        sigmas = np.maximum(sigmas, _FLATTEST * sigmas.max(axis=1, keepdims=True))[rows]
        blocks = local_blocks(to_xyz(places, table.crs_of(stations)), sigmas)
        found[rows] = correlation_blocks(block_correlations(blocks))
    return found


def best_variances(stations: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """Of each position at the date when it is best known, and of each velocity; zero if unknown."""
    variances = block_sigmas(station_blocks(stations)) ** 2
    left = 1 - _correlations(stations, table.RATE_CORRELATIONS) ** 2
    return variances[:, :3] * left, variances[:, 3:]


def table_covariance(stations: pd.DataFrame, estimates: IntArray) -> Matrix:
    """The sparse 6n × 6n covariance. Rows with the same label in `estimates` share a velocity.

    A velocity has three independent errors z. A row's velocity is off by a matrix times z, and its
    position by another and an error of its own.
    """
    blocks = station_blocks(stations)
    if len(np.unique(estimates)) == len(estimates):
        return linalg.block_diagonal(blocks)
    rates = block_sigmas(blocks)[:, 3:]
    loadings = blocks[:, :, 3:] / np.where(rates > 0, rates, 1)[:, None, :]
    if (pairs := block_correlations(blocks[:, 3:, 3:])).any():
        sizes, axes = np.linalg.eigh(correlation_blocks(pairs))
        loadings = loadings @ (axes / np.sqrt(sizes.clip(1e-12))[:, None, :]) @ axes.mT
    layout = (loadings, estimates, np.arange(len(blocks) + 1))
    shared = scipy.sparse.bsr_array(layout, shape=(6 * len(blocks), 3 * len(blocks))).tocsr()
    return linalg.block_diagonal(blocks - loadings @ loadings.mT) + shared @ shared.T


def block_sigmas(blocks: FloatArray) -> FloatArray:
    """The square roots of each block's diagonal."""
    return np.sqrt(np.maximum(np.diagonal(blocks, axis1=1, axis2=2), 0))


def block_correlations(blocks: FloatArray, pairs: tuple[object, object] = _PAIRS) -> FloatArray:
    """rxy, rxz and ryz of each block, or those of other `pairs`; zero beside a zero sigma."""
    sigmas, (first, second) = block_sigmas(blocks), map(np.array, pairs)
    scale = sigmas[:, first] * sigmas[:, second]
    return np.clip(blocks[:, first, second] / np.where(scale > 0, scale, 1), -1, 1)


def store_blocks(stations: pd.DataFrame, blocks: FloatArray, across_axes: bool = True) -> None:
    """Set the errors of a table being built from 3×3 or 6×6 blocks.

    Correlations are added where they matter; those among X, Y and Z only with `across_axes`.
    """
    sigmas = block_sigmas(blocks)
    if sigmas[:, :3].any() or "sx" in stations:
        stations[table.SIGMAS] = sigmas[:, :3]
    correlations = block_correlations(blocks)
    if "rxy" in stations or (across_axes and (abs(correlations) > 0.01).any()):
        stations[table.CORRELATIONS] = correlations
    if blocks.shape[1] == 3 or not sigmas[:, 3:].any():
        return
    still = np.isnan(table.numbers_of(stations, table.VELOCITIES)) & ~sigmas[:, 3:].any(
        axis=1, keepdims=True
    )
    stations[table.VELOCITY_SIGMAS] = np.where(still, np.nan, sigmas[:, 3:])
    correlations = block_correlations(blocks, (_AXES, _RATES))
    if "rxvx" in stations or (abs(correlations) > 1e-9).any():
        stations[table.RATE_CORRELATIONS] = correlations


def local_blocks(xyz: FloatArray, sigmas: FloatArray) -> FloatArray:
    """Geocentric covariances, (n, 3, 3), from sigmas in east, north and up."""
    scaled = enu_axes(xyz) * sigmas[:, :, None]
    return scaled.mT @ scaled


def grown_local(sigmas: FloatArray, xyz: FloatArray, growth: FloatArray) -> FloatArray:
    """Sigmas in east, north and any up, with geocentric covariances added."""
    axes = enu_axes(xyz)[:, : sigmas.shape[1]]
    return np.sqrt((sigmas**2 + ((axes @ growth) * axes).sum(axis=2)).clip(0))
