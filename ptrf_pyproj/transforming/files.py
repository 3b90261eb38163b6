"""`transform_file`: which way a file takes."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ptrf_pyproj.calibration.result import SiteCalibration
from ptrf_pyproj.display import Progress, no_progress
from ptrf_pyproj.errors import PtrfError, warning_once
from ptrf_pyproj.files import PathLike, on_disk, staged_file
from ptrf_pyproj.io import clouds, layers, rasters
from ptrf_pyproj.io.formats.known import LAYER, TABLE
from ptrf_pyproj.io.kinds import file_format
from ptrf_pyproj.io.writing import TABLES, extension
from ptrf_pyproj.motion.naming import files_of
from ptrf_pyproj.registry import CrsLike
from ptrf_pyproj.transforming import calibrated, point_clouds, routes
from ptrf_pyproj.transforming.job import How, Job, new_job

_OF_TABLES = {"columns", "encoding", "height"}  # the reading options that work in batches


def transform_file(
    helmert: How,
    source: PathLike,
    destination: PathLike,
    *,
    crs: CrsLike | None = None,
    layer: str | None = None,
    batch_size: int = layers.BATCH,
    progress: Progress = no_progress,
    inputs: Iterable[PathLike] = (),
    reading: dict[str, Any] | None = None,
    coordinates: str = "both",
    on_operation: Callable[[str], None] | None = None,
    **options: Any,
) -> int:
    """Transform a vector file, a station file or a point cloud, and return the number of rows.

    Parameters
    ----------
    helmert
        A transformation or a calibration; or two frames, for the published operation of each
        point's place; or None, with `to_epoch`, to stay in the source's frame.
    crs, layer, reading
        The source's CRS, its layer or sheet, and other options of `read_solution`.
    batch_size
        Vector files, point clouds and plain text tables go so many rows at a time.
    coordinates
        A table gets its "own" kind of coordinates, "geocentric" ones, or "both".
    on_operation
        Called with the code, name, area and accuracy of each published operation that is used.
    options
        Those of `Helmert.apply`; `velocity` as for ``gdf.ptrf.to_crs``.
    """
    inputs = [source, *inputs, *files_of(options.get("velocity"))]
    with on_disk(source) as path, warning_once():
        job = new_job(
            helmert,
            path,
            Path(destination),
            crs=crs,
            layer=layer,
            batch_size=batch_size,
            progress=progress,
            reading=reading,
            coordinates=coordinates,
            on_operation=on_operation,
            **options,
        )
        route = _route(job)
        with staged_file(destination, inputs) as scratch:
            route(job, scratch)
    return sum(job.counts)


def _route(job: Job) -> Callable[[Job, Path], None]:
    if rasters.is_raster(job.source):
        raise PtrfError(
            f"{job.source.name} is a raster, which gdalwarp transforms. The command ptrf "
            "transform prints how."
        )
    if clouds.is_cloud(job.source):
        return point_clouds.cloud_to_cloud
    ending = extension(job.destination)
    kind = file_format(job.source, job.reading.get("encoding"), "columns" in job.reading)
    streams = set(job.reading) <= _OF_TABLES
    if kind is LAYER and ending in layers.LAYER_FORMATS and streams:
        return routes.layer_to_layer
    if isinstance(job.transformation, SiteCalibration):
        return functools.partial(calibrated.with_table, kind=kind)
    if kind is TABLE and ending in TABLES and streams:
        return routes.table_to_table
    if kind is TABLE and ending in layers.LAYER_FORMATS and streams:
        return routes.table_to_layer
    return functools.partial(routes.whole, kind=kind)
