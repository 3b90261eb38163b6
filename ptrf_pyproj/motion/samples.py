"""Stations as samples of a velocity field."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.io.inputs import StationsLike, for_fit
from ptrf_pyproj.layers.station_columns import own_velocities, spelt, spelt_local
from ptrf_pyproj.motion.model import point_xyz
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.epochs import typical_epoch
from ptrf_pyproj.stations.residuals import ENU
from ptrf_pyproj.stations.segments import spans_of


@dataclass(frozen=True)
class Samples:
    """One velocity for each station, in east, north and up. `sigmas` are zero where unknown."""

    ids: np.ndarray
    xyz: FloatArray
    values: FloatArray
    sigmas: FloatArray
    crs: CRS
    epoch: float | None
    notes: tuple[str, ...]

    def located(self, residuals: FloatArray, **columns: np.ndarray) -> GeoDataFrame:
        """The stations with their velocities, and residuals as `east`, `north` and `up`."""
        rows = pd.DataFrame({"id": self.ids})
        rows[table.LOCAL_VELOCITIES] = self.values
        rows[ENU[: residuals.shape[1]]] = residuals
        return table.build_stations(rows.assign(**columns), self.xyz, self.crs).drop(columns="site")


def samples_of(stations: StationsLike, least: int) -> Samples:
    """Of a station's segments, the latest counts."""
    solution = for_fit(stations)
    rows, notes = solution.stations, [note for note in solution.notes if "no sigmas" not in note]
    values, are_local = own_velocities(rows) or (np.full((len(rows), 3), np.nan), False)
    order = np.argsort(spans_of(rows)[0], kind="stable")
    order = order[np.isfinite(values[order, 0])]
    chosen = np.sort(order[~pd.Index(table.ids_of(rows)[order]).duplicated(keep="last")])
    if len(chosen) < least:
        raise PtrfError(
            f"This needs at least {least} stations with velocities, vx, vy, vz or ve, vn, vu; "
            f"there are {len(chosen)}."
        )
    if len(chosen) < len(order):
        notes.append("Of a station's segments, the latest gives its velocity.")
    if are_local and not spelt(rows, ["vu"]):
        notes.append("There are no vertical velocities: they are taken as zero.")
    rows, values = rows.iloc[chosen], values[chosen]
    axes = enu_axes(xyz := point_xyz(rows))
    local = values if are_local else np.einsum("nij,nj->ni", axes, values)
    frame, sigmas = registry.geographic(rows.crs), _sigmas(rows, axes, notes)
    return Samples(table.ids_of(rows), xyz, local, sigmas, frame, typical_epoch(rows), tuple(notes))


def _sigmas(rows: GeoDataFrame, axes: FloatArray, notes: list[str]) -> FloatArray:
    if names := spelt_local(rows, table.LOCAL_VELOCITY_SIGMAS):
        sigmas = np.pad(table.numbers_of(rows, names), ((0, 0), (0, 3 - len(names))))
    else:
        variances = table.numbers_of(rows, table.VELOCITY_SIGMAS) ** 2
        sigmas = np.sqrt(np.einsum("nij,nj->ni", axes**2, variances))
    if not (known := sigmas[:, :2].min(axis=1) > 0).any():
        notes.append("The velocities have no sigmas: their weights are equal.")
        return np.zeros_like(sigmas)
    if not known.all():
        notes.append(f"{(~known).sum()} velocities have no sigmas, and get the others' median.")
    return np.nan_to_num(np.where(known[:, None], sigmas, np.median(sigmas[known], axis=0)))


def per_year(rows: GeoDataFrame) -> pd.DataFrame:
    """`Samples.located` as people read it."""
    shown = table.attributes(rows)
    speeds = [name for name in (*table.LOCAL_VELOCITIES, *ENU) if name in shown]
    shown[speeds] *= 1000
    return shown.rename(columns={name: f"{name} [mm/yr]" for name in speeds})
