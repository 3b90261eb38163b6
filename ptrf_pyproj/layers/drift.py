"""A change of epoch, joined to a change of frame in one pass over a layer's vertices."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError, quietly, warn
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import BoolArray, FloatArray
from ptrf_pyproj.geodesy.dates import EpochLike, as_epoch
from ptrf_pyproj.geodesy.design import from_local
from ptrf_pyproj.layers import error_columns, station_columns
from ptrf_pyproj.layers.change import Change, Moved, Points
from ptrf_pyproj.layers.timing import Timing
from ptrf_pyproj.stations import motion, segments, table, terms
from ptrf_pyproj.stations.motion import Velocities
from ptrf_pyproj.stations.solution import Solution

CHOICES = (
    "Give them vx, vy, vz or ve, vn, vu in m/yr; or give velocity= a plate, a velocity grid, "
    "stations with velocities, or plate polygons."
)


@dataclass(frozen=True)
class Drift:
    """Where in time a layer is to go, and the model for points without velocities."""

    to_epoch: float
    model: Velocities | None


def as_drift(to_epoch: EpochLike | None, velocity: Velocities | None) -> Drift | None:
    """The user's two options, checked."""
    motion.require_model(velocity)
    if to_epoch is None and velocity is not None:
        raise PtrfError("velocity= moves the points to an epoch: give to_epoch= too.")
    return None if to_epoch is None else Drift(as_epoch(to_epoch), velocity)


@dataclass(frozen=True, eq=False)
class InTime:
    """A change of frame, with the move in time made before it or after it.

    Where the frames' link changes with time, both orders give the same. The move is made on the
    side that the model fits best, and that leaves a time-specific link at its own epoch.
    """

    change: Change
    drift: Drift
    layer: Any
    crss: tuple[CRS, CRS]

    @functools.cached_property
    def _own(self) -> tuple[FloatArray, bool] | None:
        return station_columns.own_velocities(self.layer)

    @functools.cached_property
    def _fits(self) -> list[int]:
        return [self.drift.model.fits(crs) if self.drift.model else 0 for crs in self.crss]

    def _retimed(self, points: Points) -> Points:
        return replace(points, timing=Timing(self.layer, self.drift.to_epoch))

    def _holds(self, points: Points) -> bool:
        try:
            with quietly():
                self.change.move(replace(points.take(np.arange(1)), stations=False))
        except PtrfError:
            return False
        return True

    def move(self, points: Points) -> Moved:
        elapsed = np.reshape(self.drift.to_epoch - np.asarray(points.epochs()), (-1, 1))
        if not (len(points.xyz) and elapsed.any()):
            return self.change.move(points)
        own, later = self._own_velocities(points), self._retimed(points)
        first = (own is not None and np.isfinite(own).all()) or self._fits[0] >= self._fits[1]
        if self._holds(later) and (first or not self._holds(points)):
            velocities = self._completed(own, points.xyz, elapsed, self.crss[0])
            return self.change.move(replace(later, xyz=points.xyz + velocities * elapsed))
        moved = self.change.move(points)
        if own is not None:
            turned = self.change.move(replace(points, stations=True))
            own = np.einsum("...ij,...j->...i", turned.matrix, own) + turned.rates
        velocities = self._completed(own, moved.xyz, elapsed, self.crss[1])
        return replace(moved, xyz=moved.xyz + velocities * elapsed)

    def _own_velocities(self, points: Points) -> FloatArray | None:
        if self._own is None:
            return None
        values, are_local = self._own[0][points.rows], self._own[1]
        return from_local(points.xyz, values) if are_local else values

    def _completed(
        self, own: FloatArray | None, xyz: FloatArray, elapsed: FloatArray, crs: CRS
    ) -> FloatArray:
        """Every point's velocity: its own, or else the model's."""
        model = self.drift.model
        if own is None and model and elapsed.all():
            return model.velocities(xyz, crs)
        velocities = np.full(xyz.shape, np.nan) if own is None else own.copy()
        if (lacking := np.isnan(velocities[:, 0]) & (elapsed[:, 0] != 0)).any():
            if model is None:
                raise PtrfError(f"to_epoch= needs velocities, which some points lack. {CHOICES}")
            velocities[lacking] = model.velocities(xyz[lacking], crs)
        return np.nan_to_num(velocities)

    def _model_errors(self, points: Points, rows: BoolArray) -> FloatArray:
        """The covariances of the model's velocities at these rows, and zero at the others."""
        blocks = np.zeros((len(rows), 3, 3))
        if self.drift.model and (modelled := rows[points.rows]).any():
            blocks[points.rows[modelled]] = self.drift.model.errors(points.xyz[modelled])
        return blocks

    def _velocity_errors(
        self, stations: GeoDataFrame, points: Points, own: BoolArray, elapsed: FloatArray
    ) -> tuple[FloatArray, FloatArray | None]:
        """The covariances of the model's velocities; and of the rows' own, if they state any."""
        blocks = error_columns.local_errors(stations, points, table.LOCAL_VELOCITY_SIGMAS)
        if "svx" in stations:
            sigmas = np.nan_to_num(table.numbers_of(stations, table.VELOCITY_SIGMAS))
            apart = sigmas[:, :, None] ** 2 * np.eye(3)
            local = blocks is not None and blocks.any(axis=(1, 2), keepdims=True)
            blocks = apart if blocks is None else np.where(local, blocks, apart)
        modelled = self._model_errors(points, ~own & (elapsed != 0))
        return modelled, None if blocks is None else blocks * own[:, None, None]

    def with_errors(self, moved: Solution, points: Points) -> Solution:
        """Moved stations, with the errors that their velocities build up on the way."""
        stations, elapsed = moved.stations, np.zeros(len(moved.stations))
        elapsed[points.rows] = self.drift.to_epoch - np.asarray(points.epochs())
        own = np.isfinite(self._own[0][:, 0]) if self._own else np.zeros(len(stations), bool)
        _comment(stations, self.drift.to_epoch, elapsed != 0)
        local = station_columns.spelt_local(stations, table.LOCAL_SIGMAS)
        if not (local or set(table.SIGMAS) <= set(stations.columns)):
            return moved
        modelled, stated = self._velocity_errors(stations, points, own, elapsed)
        lacking = own & stations.filter(["svx", "sve"]).isna().all(axis=1).to_numpy()
        if abs(elapsed[lacking]).max(initial=0) > 1:
            which = "The" if stated is None else "Some"
            warn(f"{which} velocities have no sigmas, so those of the positions haven't grown.")
        growth = modelled * elapsed[:, None, None] ** 2
        if stated is None:
            return _plus_everywhere(moved, points, growth)
        error_columns.make_room_for_growth(stations, points)
        if not error_columns.is_geocentric(stations):
            own_growth, shared = _own_growth(stations, points, stated, elapsed)
            moved = _plus_everywhere(moved, points, growth + own_growth)
            error_columns.store_rate_covariances(moved.stations, points, shared)
            return moved
        if local:
            both = growth + _own_growth(stations, points, stated, elapsed)[0]
            error_columns.add_local_errors(stations, points, both, table.LOCAL_SIGMAS)
        moved = _with_columns(moved, table.CORRELATIONS + table.RATE_CORRELATIONS)
        if elapsed.any():
            moved = motion.with_grown_errors(moved, moved.stations.copy(), elapsed * own)
        return _plus(moved, growth)


def _with_columns(moved: Solution, names: list[str]) -> Solution:
    """With these correlations, so that every batch and partition gets the same columns."""
    lacking = {name: 0.0 for name in names if name not in moved.stations}
    return replace(moved, stations=moved.stations.assign(**lacking))


def _plus_everywhere(moved: Solution, points: Points, growth: FloatArray) -> Solution:
    """With these covariances added to the local sigmas, and to any geocentric ones."""
    error_columns.add_local_errors(moved.stations, points, growth, table.LOCAL_SIGMAS)
    if "sx" not in moved.stations:
        return moved
    return _plus(_with_columns(moved, table.CORRELATIONS), growth)


def _own_growth(
    stations: GeoDataFrame, points: Points, errors: FloatArray, elapsed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """What velocities with these covariances add to the positions', and the new `rate_covariances`.

    A position that is correlated with its velocity has come some years along it already.
    """
    variances = error_columns.geocentric_sigmas(stations, points)[1] ** 2
    shared = error_columns.rate_covariances(stations, points)
    before = shared / np.where(variances > 0, variances, np.inf)
    after = before + (elapsed * errors.any(axis=(1, 2)))[:, None]
    squares = after[:, :, None] * after[:, None, :] - before[:, :, None] * before[:, None, :]
    return squares * errors, after * variances


def _plus(moved: Solution, blocks: FloatArray) -> Solution:
    """With these covariances added to those of the positions."""
    if not blocks.any():
        return moved
    padded = np.pad(blocks, ((0, 0), (0, 3), (0, 3)))
    if moved.covariance is not None:
        added = linalg.block_diagonal(padded[:, : moved.width, : moved.width])
        return moved.with_covariance(moved.stations, moved.covariance + added)
    stations = moved.stations.copy()
    error_columns.add_errors(stations, padded)
    return replace(moved, stations=stations)


def _comment(stations: pd.DataFrame, epoch: float, moves: BoolArray) -> None:
    if terms.has_terms(stations) and moves.any():
        warn("The stations' seasons and decay are not applied. at_epoch applies them.")
    if np.nan_to_num(table.numbers_of(stations, table.POST_SEISMIC))[moves].any():
        warn("Post-seismic displacements stay as they were. at_epoch moves stations with psd=.")
    if (
        set(table.SPAN) & set(stations.columns)
        and (segments.years_outside(stations, epoch) > 0).any()
    ):
        warn(
            f"Each row moves along its own segment, though {epoch:.3f} is outside the span of "
            "some. at_epoch, or the command convert, chooses each station's segment."
        )
