"""A site calibration on its way from or to a table."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import shapely
from geopandas import GeoDataFrame

from ptrf_pyproj.calibration.result import SiteCalibration
from ptrf_pyproj.errors import PtrfError, listing
from ptrf_pyproj.geodesy.planes import Plane
from ptrf_pyproj.io import layers
from ptrf_pyproj.io.formats.known import LAYER, TABLE, Format
from ptrf_pyproj.io.kinds import warn_of_unused
from ptrf_pyproj.io.layer_writer import Plan, write_batches
from ptrf_pyproj.io.points import frame_grid, point_coordinates
from ptrf_pyproj.io.tables.batches import table_grids
from ptrf_pyproj.io.tables.plane import PlaneTable, plane_table, site_table
from ptrf_pyproj.io.tables.writer import write_tables
from ptrf_pyproj.io.writing import TABLES
from ptrf_pyproj.stations.columns import POSITIONS, recognise
from ptrf_pyproj.stations.table import attributes, crs_of
from ptrf_pyproj.transforming.job import Job


def with_table(job: Job, scratch: Path, kind: Format) -> None:
    """From a table to a table or a layer, or from a layer of points to a table."""
    ending, calibration = scratch.suffix.lower(), job.transformation
    assert isinstance(calibration, SiteCalibration)
    if kind not in (TABLE, LAYER) or ending not in (*TABLES, *layers.LAYER_FORMATS):
        raise PtrfError("A calibration is for tables, layers and point clouds, not station files.")
    idle = [f"{name}=" for name in job.reading.keys() - {"columns", "encoding"}]
    if idle := idle + ["coordinates="] * (job.coordinates == "geocentric"):
        raise PtrfError(f"A calibration has no use for {listing(sorted(idle))}.")
    batches = _of_table(job, calibration) if kind is TABLE else _of_layer(job)
    moved = ((rows, job.apply(points)) for rows, points in batches)
    if ending not in TABLES:
        write_batches((points for _, points in moved), scratch, Plan(existing=job.destination))
        return

    def rewritten(rows: PlaneTable, points: GeoDataFrame) -> pd.DataFrame:
        plane = Plane.of(crs_of(points)) if calibration.target.crs else calibration.target
        coordinates = shapely.get_coordinates(points.geometry, include_z=True)
        return rows.rewritten(coordinates, plane, ending == ".xlsx")

    write_tables((rewritten(*each) for each in moved), scratch)


def _of_table(job: Job, calibration: SiteCalibration) -> Iterator[tuple[PlaneTable, GeoDataFrame]]:
    columns, encoding = job.reading.get("columns", {}), job.reading.get("encoding")
    unlabelled = not (job.options.get("check_frames", True) or calibration.source.crs)
    for grid in table_grids(job.source, job.batch_size, columns, encoding, job.layer):
        source = calibration.source
        rows = site_table(grid, source) if unlabelled else plane_table(grid, job.crs, source)
        yield rows, rows.points()


def _of_layer(job: Job) -> Iterator[tuple[PlaneTable, GeoDataFrame]]:
    """Each batch as a table, with room for its coordinates after its attributes."""
    warn_of_unused(job.source.name, LAYER, job.reading)
    info = layers.layer_info(job.source, job.layer)
    raised = None
    for points in layers.read_batches(info, job.batch_size):
        own = attributes(points)
        found = recognise(list(own.columns), {})
        clashes = [column.heading for role in POSITIONS for column in found.get(role, [])]
        own = own.rename(columns={name: f"original {name}" for name in clashes})
        raised = points.geometry.has_z.any() if raised is None else raised
        roles = ("easting", "northing", "height")[: 2 + bool(raised)]
        grid = frame_grid(own.assign(**dict.fromkeys(roles, 0.0)), job.source.name, {})
        rows = PlaneTable(grid, Plane(), point_coordinates(points, grid), roles)
        crs = job.source_crs(points.crs)
        yield rows, points.set_crs(crs, allow_override=True) if crs else points
