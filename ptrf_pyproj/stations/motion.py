"""Where a station is at a date, and with what errors: the one model of motion.

    X(t) = X₀ + V·(t − t₀) + P(t)

in the segment that holds t. P is whatever isn't linear: post-seismic models, and the `terms` in
a station's own columns. A position remembers how much of each it includes.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import BoolArray, FloatArray
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.stations import covariance, table, terms
from ptrf_pyproj.stations.postseismic import PostSeismic
from ptrf_pyproj.stations.solution import Solution


@runtime_checkable
class Velocities(Protocol):
    """A velocity model, as `motion` builds them."""

    def fits(self, crs: CRS) -> int:
        """3 in its own frame; 2 in one that it is linked to, 1 by assumption; otherwise 0."""

    def velocities(self, xyz: FloatArray, crs: CRS) -> FloatArray:
        """Geocentric metres a year in that frame, (n, 3)."""

    def errors(self, xyz: FloatArray) -> FloatArray:
        """Their covariances, (n, 3, 3)."""


def require_model(model: object) -> None:
    """Below `motion`, a plate's name or a path can't be turned into a model."""
    if model is not None and not isinstance(model, Velocities):
        raise PtrfError("velocity= takes a PlateModel or a VelocityField here.")


def with_velocities(solution: Solution, model: Velocities | None) -> Solution:
    """The stations, with the model's velocity for each that has an epoch but no velocity."""
    stations = solution.stations
    if model is None:
        return solution
    require_model(model)
    lacking = ~moving_rows(stations)
    table.require_rows(
        ~lacking | np.isfinite(table.epochs_of(stations)), stations, "velocity= needs its epoch"
    )
    if not lacking.any():
        return solution
    xyz, filled = table.xyz_of(stations)[lacking], stations.copy()
    values, sigmas = (
        table.numbers_of(stations, n) for n in (table.VELOCITIES, table.VELOCITY_SIGMAS)
    )
    values[lacking] = model.velocities(xyz, table.crs_of(stations))
    filled[table.VELOCITIES] = values
    if lacking.all() or np.isfinite(sigmas[~lacking]).all():
        errors, axes = model.errors(xyz), enu_axes(xyz)
        local = stations.reindex(columns=table.LOCAL_VELOCITY_SIGMAS).to_numpy(float, copy=True)
        sigmas[lacking] = covariance.block_sigmas(errors)
        local[lacking] = covariance.block_sigmas(axes @ errors @ axes.mT)
        filled[table.VELOCITY_SIGMAS + table.LOCAL_VELOCITY_SIGMAS] = np.hstack([sigmas, local])
    note = f"The velocities of {lacking.sum()} stations are those of the model."
    return replace(solution, stations=filled, notes=(*solution.notes, note))


def moving_rows(stations: pd.DataFrame) -> BoolArray:
    """Which rows have a velocity, and the epoch that it counts from."""
    velocities = table.numbers_of(stations, table.VELOCITIES)
    moving = np.asarray(np.isfinite(velocities).all(axis=1))
    table.require_rows(moving | np.isnan(velocities).all(axis=1), stations, "a velocity is missing")
    dated = np.isfinite(table.epochs_of(stations))
    table.require_rows(~moving | dated, stations, "it has a velocity but no epoch")
    return moving


def included(stations: pd.DataFrame, xyz: FloatArray, psd: PostSeismic | None) -> FloatArray:
    """P(t₀), (n, 3): what each position holds besides its linear part.

    A row with a velocity is linear, unless it remembers otherwise. One without is where the
    station really was, so the models say what it holds.
    """
    remembered = np.nan_to_num(table.numbers_of(stations, table.POST_SEISMIC))
    if psd is None or (moving := moving_rows(stations)).all():
        return remembered
    modelled = psd.displacements(stations, xyz, table.epochs_of(stations))
    return np.where(moving[:, None], remembered, np.nan_to_num(modelled))


def warn_if_mixed(sets: Mapping[str, pd.DataFrame], notes: list[str]) -> None:
    """Say when sets that are compared at one epoch don't all hold their post-seismic motion."""
    holding = {
        name
        for rows in sets.values()
        if "psd_x" in rows
        for name in table.ids_of(rows)[
            np.nan_to_num(table.numbers_of(rows, table.POST_SEISMIC)).any(axis=1)
        ]
    }
    linear = [
        label
        for label, rows in sets.items()
        if holding and "psd_x" not in rows and holding & set(table.ids_of(rows)[moving_rows(rows)])
    ]
    if linear:
        warn(
            f"The positions of {listing(linear)} are linear, while others include post-seismic "
            "motion. Move all with the same psd=.",
            notes,
        )


def carried(
    solution: Solution, dates: FloatArray, psd: PostSeismic | None = None, linear: bool = False
) -> Solution:
    """Each row at its date, along its own segment, with its errors. One without a velocity stays.

    P comes from `psd`. Without models it stays as it was, or is taken off if `linear`.
    """
    stations = solution.stations
    moving, xyz = moving_rows(stations), table.xyz_of(stations)
    elapsed = np.where(moving, dates - table.epochs_of(stations), 0)
    before = included(stations, xyz, None)
    after = np.zeros_like(xyz) if linear else before
    if psd is not None and moving.any():
        after = psd.displacements(stations, xyz, dates)
    if terms.DECAY in stations:  # a station with a decay of its own takes no model
        after = after * (table.texts_of(stations, terms.DECAY) == "")[:, None]
    after = np.where(moving[:, None], after, before)
    shift = np.nan_to_num(table.numbers_of(stations, table.VELOCITIES)) * elapsed[:, None]
    shift += after - before
    if has_terms := terms.has_terms(stations):
        own = np.where(
            moving[:, None],
            terms.displacements(stations, dates) * (not linear),
            terms.included(stations),
        )
        shift += own - terms.included(stations)
    moved = table.moved_to(stations, xyz + shift) if shift.any() else stations.copy()
    moved["epoch"] = dates
    if has_terms:
        moved[terms.INCLUDED] = own
    if (psd is not None and moving.any()) or "psd_x" in stations:
        moved[table.POST_SEISMIC] = after
    if not elapsed.any():
        return replace(solution, stations=moved)
    _grow_local_sigmas(moved, xyz, elapsed)
    return with_grown_errors(solution, moved, elapsed)


def _grow_local_sigmas(moved: GeoDataFrame, xyz: FloatArray, elapsed: FloatArray) -> None:
    """Any se, sn and su that stand beside the geocentric sigmas, before those have grown."""
    if "se" in moved and "sn" in moved and "sx" in moved:
        before, jacobians = covariance.station_blocks(moved), transition(elapsed)
        growth = (jacobians @ before @ jacobians.mT - before)[:, :3, :3]
        names = [name for name in table.LOCAL_SIGMAS if name in moved]
        moved[names] = covariance.grown_local(table.numbers_of(moved, names), xyz, growth)


def transition(elapsed: FloatArray) -> FloatArray:
    """∂(X, V)/∂(X₀, V), (n, 6, 6)."""
    return np.eye(6) + np.multiply.outer(elapsed, np.eye(6, k=3))


def with_grown_errors(solution: Solution, moved: GeoDataFrame, elapsed: FloatArray) -> Solution:
    """C' = J·C·Jᵀ, on the whole matrix if there is one, and on each row's block of the table."""
    jacobians = transition(elapsed)
    if solution.covariance is not None and solution.width == 6:
        jacobian = linalg.block_diagonal(jacobians)
        jacobian.eliminate_zeros()
        return solution.with_covariance(moved, linalg.sandwich(jacobian, solution.covariance))
    if table.sigmas_of(moved) is None:
        return replace(solution, stations=moved)
    before = covariance.station_blocks(moved)
    after = jacobians @ before @ jacobians.mT
    covariance.store_blocks(moved, after)
    if solution.covariance is None:
        return replace(solution, stations=moved)
    growth = linalg.block_diagonal((after - before)[:, :3, :3])
    total = solution.covariance + growth
    return solution.with_covariance(moved, total.tocsr() if linalg.is_sparse(total) else total)
