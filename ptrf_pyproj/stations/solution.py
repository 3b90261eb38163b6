"""Stations together with their full covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy import sparse

from ptrf_pyproj.display import Displayed, Summary
from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray
from ptrf_pyproj.registry import frame_name
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.covariance import position_blocks, velocity_blocks


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Displayed):
    """Stations with the covariance that a table can't hold.

    `covariance` is in metres and years, station by station in the order of the rows: X, Y, Z
    (3n × 3n), or X, Y, Z, VX, VY, VZ (6n × 6n). It is a NumPy array; a SciPy sparse array
    when it is large and mostly zeros; or None, when the sigma columns say all that is known.
    `notes` says what the reader assumed, and `statistics` is SINEX's block of that name.
    """

    stations: GeoDataFrame
    covariance: linalg.Matrix | None = None
    notes: tuple[str, ...] = ()
    source: str = ""
    format: str = ""
    statistics: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.stations, GeoDataFrame):
            raise PtrfError(f"Stations must be a GeoDataFrame, not {type(self.stations).__name__}.")
        if self.covariance is None:
            return
        convert = sparse.csr_array if sparse.issparse(self.covariance) else np.asarray
        object.__setattr__(self, "covariance", convert(self.covariance, dtype=np.float64))
        n, shape = len(self.stations), self.covariance.shape
        if shape not in ((3 * n, 3 * n), (6 * n, 6 * n)):
            raise PtrfError(
                f"The covariance of {n} stations must be {3 * n} or {6 * n} square, not {shape}."
            )
        # A product with one vector finds a missing value or a lopsided matrix at little cost.
        probe = np.cos(np.arange(shape[0]))
        if sparse.issparse(self.covariance):
            left, right = probe @ self.covariance, self.covariance @ probe
        else:  # not through NumPy's BLAS, whose idle threads would then slow SciPy's
            left, right = (np.einsum(f"ij,{k}", self.covariance, probe) for k in "ij")
        if not np.isfinite(left).all() or (self.covariance.diagonal() < 0).any():
            raise PtrfError("The covariance has a missing value or a negative variance.")
        if n and abs(left - right).max() > 1e-6 * abs(left).max():
            raise PtrfError("The covariance is not symmetric. Give both triangles.")
        sigmas = np.sqrt(self.covariance.diagonal()).reshape(n, self.width)
        names = [*table.SIGMAS, *table.VELOCITY_SIGMAS]
        absent = {
            name: s for name, s in zip(names, sigmas.T, strict=False) if name not in self.stations
        }
        if absent:
            object.__setattr__(self, "stations", self.stations.assign(**absent))

    @property
    def width(self) -> int:
        """Rows of the covariance for each station: 3, or 6 with velocities."""
        if self.covariance is None:
            return 6 if table.has_velocities(self.stations) else 3
        return int(self.covariance.shape[0] // max(len(self.stations), 1))

    def take(self, rows: IntArray) -> "Solution":
        """The stations at these row positions, with their part of the covariance."""
        covariance = self.covariance
        if covariance is not None:
            covariance = linalg.submatrix(covariance, linalg.expand(rows, self.width))
        return replace(self, stations=self.stations.iloc[rows], covariance=covariance)

    def values(self, width: int) -> FloatArray:
        """Positions (n, 3), or positions and velocities (n, 6)."""
        xyz = table.xyz_of(self.stations)
        if width == 3:
            return xyz
        velocities = table.numbers_of(self.stations, table.VELOCITIES)
        table.require_rows(np.isfinite(velocities).all(axis=1), self.stations, "it has no velocity")
        return np.hstack([xyz, velocities])

    def errors(self, width: int) -> linalg.Matrix | None:
        """The covariance of `values(width)`: sparse if it comes from columns; None if unknown."""
        n = len(self.stations)
        if self.covariance is not None and self.width >= width:
            rows = np.arange(n * self.width).reshape(n, -1)[:, :width]
            return linalg.submatrix(self.covariance, rows.ravel())
        positions = self.covariance
        if positions is None:
            blocks = position_blocks(self.stations)
            positions = None if blocks is None else linalg.block_diagonal(blocks)
        if width == 3 or positions is None:
            return positions
        velocities = velocity_blocks(self.stations)
        if velocities is None:
            raise PtrfError("Positions have sigmas but velocities don't: svx, svy, svz is missing.")
        first, second = (sparse.kron(sparse.eye_array(n), np.eye(6, 3, -k), "csr") for k in (0, 3))
        rates = linalg.sandwich(second, linalg.block_diagonal(velocities))
        return linalg.sandwich(first, positions) + rates

    def summary(self) -> Summary:
        stations = self.stations
        epochs = pd.Series(table.epochs_of(stations)).dropna().round(4)
        errors = "per-station sigmas" if "sx" in stations else "none"
        facts = {
            "format": self.format or "in memory",
            "frame": frame_name(stations.crs),
            "rows": len(stations),
            "stations": len(set(table.ids_of(stations))),
            "sites": len(set(table.sites_of(stations))),
            "epochs": sorted({float(epochs.min()), float(epochs.max())}) if len(epochs) else "none",
            "velocities": table.has_velocities(stations),
            "errors": errors if self.covariance is None else "full covariance",
            **{name.lower(): value for name, value in self.statistics.items()},
        }
        lines = tuple(f"{name}: {value}" for name, value in facts.items())
        return Summary(self.source or "Solution", lines, notes=self.notes, figures=facts)
