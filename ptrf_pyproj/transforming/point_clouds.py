"""A point cloud on its way through a transformation."""

from pathlib import Path

import numpy as np
import shapely
from geopandas import GeoSeries
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError, warn
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.io import clouds, las_crs
from ptrf_pyproj.transforming.job import Job


def cloud_to_cloud(job: Job, scratch: Path) -> None:
    """LAS or LAZ, a chunk at a time."""
    if scratch.suffix.lower() not in clouds.ENDINGS:
        raise PtrfError(f"{job.source.name} is a point cloud. Write it as .las or .laz.")
    job.refuse_reading("A point cloud")
    with clouds.opened(job.source) as cloud:
        crs = job.source_crs(None if job.crs else las_crs.stated(cloud.header, job.source.name))

        def move(coordinates: FloatArray) -> tuple[FloatArray, CRS | None]:
            # As one line, since a shape for each point would cost more than the transformation.
            line = np.vstack([coordinates, coordinates[:1]])
            shapes = GeoSeries([shapely.LineString(line)], [job.source.name], crs)
            moved = job.apply(shapes, cloud.header.point_count, len(coordinates))
            return shapely.get_coordinates(moved, include_z=True)[:-1], moved.crs

        clouds.rewrite(cloud, job.source.name, crs, move, scratch, job.batch_size)
    if (epoch := job.options.get("to_epoch")) is not None:
        warn(f"{scratch.name} is at epoch {epoch}, which LAS has no place to say.")
