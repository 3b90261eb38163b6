"""When a layer's coordinates hold."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from ptrf_pyproj.errors import PtrfError, warn
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.dates import EpochLike, as_epoch
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.epochs import NEAR_EPOCH

# One epoch, one for each row, or the name of a column.
EpochsLike = EpochLike | Sequence[EpochLike] | np.ndarray | pd.Series
Epochs = float | FloatArray | None

# The key of a layer's `attrs` for the epoch that a GeoPackage or GeoParquet file gives its CRS.
COORDINATE_EPOCH = "coordinate_epoch"


@dataclass(frozen=True, eq=False)
class Timing:
    """The user's `epoch`, or else the layer's epoch column, or else its coordinate epoch.

    The user's is a date, one for each row, or a column's name.
    """

    layer: Any  # a GeoDataFrame or a GeoSeries
    epoch: Any = None
    reason: str = "This transformation changes with time"

    def epochs(self, required: bool = True) -> Epochs:
        """The epoch of every row, or one for all."""
        if self.epoch is not None:
            return self._given
        if not required:
            with contextlib.suppress(PtrfError):
                return self._own
            return None
        if self._own is None:
            raise PtrfError(
                f"{self.reason}, so it needs the epoch of the coordinates: give epoch= as a "
                "decimal year or a column's name."
            )
        return self._own

    @property
    def _column(self) -> str | None:
        columns = getattr(self.layer, "columns", ())
        alike = (name for name in columns if str(name).lower() == "epoch")
        return "epoch" if "epoch" in columns else next(alike, None)

    def _of_column(self, name: str) -> float | FloatArray:
        epochs = table.epochs_of(self.layer, name)
        placed = ~(self.layer.geometry.isna() | self.layer.geometry.is_empty).to_numpy()
        if (stated := self.layer.attrs.get(COORDINATE_EPOCH)) is not None:
            epochs = np.where(np.isnan(epochs), stated, epochs)
        table.require_rows(np.isfinite(epochs) | ~placed, self.layer, f"no {name}")
        return float(epochs[0]) if len(epochs) and (epochs == epochs[0]).all() else epochs

    @functools.cached_property
    def _given(self) -> float | FloatArray:
        if np.ndim(self.epoch):
            if len(self.epoch) != len(self.layer):
                raise PtrfError(f"{len(self.epoch)} epochs were given for {len(self.layer)} rows.")
            return np.array([as_epoch(value) for value in self.epoch])
        if isinstance(self.epoch, str) and self.epoch in getattr(self.layer, "columns", ()):
            return self._of_column(self.epoch)
        return as_epoch(self.epoch)

    @functools.cached_property
    def _own(self) -> Epochs:
        stated = self.layer.attrs.get(COORDINATE_EPOCH)
        if self._column is None:
            return stated
        epochs = self._of_column(self._column)
        if stated is not None and np.any(abs(epochs - stated) > NEAR_EPOCH):
            warn(f"The layer's epoch column is used, not its coordinate epoch, {stated:g}.")
        return epochs

    def label_moved(self, result: GeoDataFrame | GeoSeries, epoch: float) -> None:
        """Say on a result being built that its coordinates now hold at `epoch`."""
        result.attrs[COORDINATE_EPOCH] = epoch
        if isinstance(result, GeoDataFrame) and (
            not self._column or self._dates(self._column) is not None
        ):
            result[self._column or "epoch"] = epoch

    def label(self, result: GeoDataFrame | GeoSeries) -> None:
        """Where the user's epoch overrides the layer's own, put it on a result being built."""
        if self.epoch is None:
            return
        given, overridden = self._given, []
        if (stated := self.layer.attrs.get(COORDINATE_EPOCH)) is not None:
            result.attrs[COORDINATE_EPOCH] = None if np.ndim(given) else given
            if np.any(abs(given - stated) > NEAR_EPOCH):
                overridden.append(f"coordinate epoch, {stated:g}")
        if (
            isinstance(result, GeoDataFrame)
            and self._column
            and (own := self._dates(self._column)) is not None
        ):
            if not (isinstance(self.epoch, str) and self.epoch == self._column):
                result[self._column] = given
            if (abs(own - given) > NEAR_EPOCH).any():
                overridden.append("epoch column")
        if overridden:
            warn(
                f"epoch= overrides the layer's {' and '.join(overridden)}. The result is labelled "
                "with the epoch given, but the points aren't moved in time."
            )

    def _dates(self, column: str) -> FloatArray | None:
        """None for a column that holds something else, such as geological epochs."""
        with contextlib.suppress(PtrfError):
            return table.epochs_of(self.layer, column)
        return None
