"""Adding the errors of a transformation's parameters to those of the stations that it moved."""

from typing import Any

import numpy as np

from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.design import with_rates
from ptrf_pyproj.helmert.model import Model
from ptrf_pyproj.layers import station_columns
from ptrf_pyproj.layers.apply import layer_of
from ptrf_pyproj.layers.change import Points
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.solution import Solution


def with_parameter_errors(result: Any, points: Points, model: Model, covariance: FloatArray) -> Any:
    """A layer or `Solution` being built from these points, with J·C·Jᵀ added to its errors."""
    layer, design = layer_of(result), model.jacobian(points.xyz)
    rows = np.full((len(layer), 6, len(covariance)), np.nan)
    if model.has_rates and model.epoch and (epochs := points.epochs()) is not None:
        rows[points.rows] = with_rates(design, epochs - model.epoch)
    else:
        rows[points.rows] = np.pad(design, ((0, 0), (0, 3), (0, 0)))
    blocks = rows @ covariance @ rows.mT
    own = station_columns.local_errors(layer, points, table.LOCAL_SIGMAS)
    station_columns.add_local_errors(layer, points, blocks[:, :3, :3])
    if own is not None and "sx" not in layer:
        blocks[:, :3, :3] += own
    station_columns.add_errors(layer, blocks)
    if not isinstance(result, Solution) or result.covariance is None:
        return result
    added = linalg.sandwich(rows[:, : result.width].reshape(-1, len(covariance)), covariance)
    return result.with_covariance(result.stations, result.covariance + added)
