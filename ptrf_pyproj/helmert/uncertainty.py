"""Adding the errors of a transformation's parameters to those of the stations that it moved."""

from typing import Any

import numpy as np
from geopandas import GeoDataFrame

from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.design import with_rates
from ptrf_pyproj.helmert.model import Model
from ptrf_pyproj.layers import error_columns
from ptrf_pyproj.layers.apply import layer_of
from ptrf_pyproj.layers.change import Points
from ptrf_pyproj.stations.solution import Solution


def with_parameter_errors(result: Any, points: Points, model: Model, covariance: FloatArray) -> Any:
    """A layer or `Solution` being built from these points, with J·C·Jᵀ added to its errors."""
    layer, design = layer_of(result), model.jacobian(points.xyz)
    rows = np.full((len(layer), 6, len(covariance)), np.nan)
    if model.has_rates and model.epoch and (epochs := points.epochs()) is not None:
        rows[points.rows] = with_rates(design, epochs - model.epoch)
    else:
        rows[points.rows] = np.pad(design, ((0, 0), (0, 3), (0, 0)))
    _add_to_columns(layer, points, rows @ covariance @ rows.mT, model.has_rates)
    if not isinstance(result, Solution) or result.covariance is None:
        return result
    added = linalg.sandwich(rows[:, : result.width].reshape(-1, len(covariance)), covariance)
    return result.with_covariance(result.stations, result.covariance + added)


def _add_to_columns(layer: GeoDataFrame, points: Points, blocks: FloatArray, rates: bool) -> None:
    """Geocentric sigmas that are new start from the layer's own in east, north and up."""
    error_columns.warn_of_other_sigmas(layer)
    shared = None
    if not error_columns.is_geocentric(layer) and ("rxvx" in layer or (rates and "sve" in layer)):
        shared = error_columns.rate_covariances(layer, points)
        if "sve" in layer:  # which grows below
            shared = shared + np.nan_to_num(np.diagonal(blocks, 3, 1, 2))
    for (stated, local), part in zip(error_columns.KINDS, (slice(3), slice(3, 6)), strict=True):
        own = None if stated[0] in layer else error_columns.local_errors(layer, points, local)
        error_columns.add_local_errors(layer, points, blocks[:, part, part], local)
        if own is not None:
            blocks[:, part, part] += own
    error_columns.add_errors(layer, blocks)
    if shared is not None:
        error_columns.store_rate_covariances(layer, points, shared)
