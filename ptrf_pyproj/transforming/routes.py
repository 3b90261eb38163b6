"""The ways from a table, a layer or a station file to another."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.calibration.result import SiteCalibration
from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.io import layers, points
from ptrf_pyproj.io.formats.known import LAYER, Format
from ptrf_pyproj.io.kinds import warn_of_unused
from ptrf_pyproj.io.layer_copy import copy_of
from ptrf_pyproj.io.layer_writer import Plan, write_batches
from ptrf_pyproj.io.reading import read_solution
from ptrf_pyproj.io.tables.rewriting import rewritten, stations_as_batch
from ptrf_pyproj.io.tables.writer import write_tables, xyz_table
from ptrf_pyproj.io.writing import TABLES, extension, warn_of_losses, write_scratch
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.columns import is_epoch_heading, recognise
from ptrf_pyproj.transforming.job import Job


def layer_to_layer(job: Job, scratch: Path) -> None:
    warn_of_unused(job.source.name, LAYER, job.reading.keys() & {"columns", "encoding"})
    info, plan, batches = copy_of(job.source, job.layer, scratch.suffix.lower(), job.batch_size)
    if not isinstance(job.transformation, SiteCalibration):
        _warn_of_other_velocities(job.source.name, info.schema.names)
    moved = (job.apply(_labelled(batch, job), info.count) for batch in batches)
    write_batches(_alike(moved, job), scratch, replace(plan, existing=job.destination))


def _warn_of_other_velocities(source: str, names: list[str]) -> None:
    roles = recognise(names, {})
    found = [
        c.heading
        for role in (*table.VELOCITIES, *table.LOCAL_VELOCITIES)
        for c in roles.get(role, [])
    ]
    if other := [
        name for name in found if name.lower() not in (*table.VELOCITIES, *table.LOCAL_VELOCITIES)
    ]:
        warn(
            f"{source}: the velocities {listing(other)} stay in the old frame. They would be "
            "transformed as vx, vy, vz or ve, vn, vu, in metres a year."
        )


def _labelled(batch: GeoDataFrame, job: Job) -> GeoDataFrame:
    """The user's CRS on the geometry, and on any further one that had the same."""
    old, new = batch.crs, job.source_crs(batch.crs)
    for name in table.geometry_columns(batch) if new is not old else ():
        if batch[name].crs == old:
            batch[name] = batch[name].set_crs(new, allow_override=True)
    return batch


def _alike(batches: Iterator[GeoDataFrame], job: Job) -> Iterator[GeoDataFrame]:
    """The same columns in every batch: correlations may appear in only some."""
    names: list[str] = []
    for batch in batches:
        if not names:
            extra = table.CORRELATIONS if job.options.get("add_uncertainty") else []
            names = list(dict.fromkeys([*batch.columns, *extra]))
        yield batch.reindex(columns=names)


def table_to_layer(job: Job, scratch: Path) -> None:
    def moved() -> Iterator[GeoDataFrame]:
        for batch in job.batches():
            crs = batch.layout.own.crs
            stations = table.in_crs(batch.points, crs) if crs.is_projected else batch.points
            epoch, dates = job.epoch_for(batch), batch.grid.roles.get("epoch")
            if job.relabels(epoch) and dates and not is_epoch_heading(dates):
                stations[dates.heading] = batch.grid.peek("epoch")
            yield job.apply(stations, epoch=epoch)

    plan = Plan(existing=job.destination)
    write_batches(_alike(moved(), job), scratch, plan)


def table_to_table(job: Job, scratch: Path) -> None:
    wishes = job.wishes(job.target_crs)

    def tables() -> Iterator[pd.DataFrame]:
        for batch in job.batches():
            epoch = job.epoch_for(batch)
            # Sigmas that stand beside the geocentric ones are written anew from those.
            spare = (batch.grid.roles.get(role) for role in (*table.LOCAL_SIGMAS, "sigma"))
            rows = batch.points.drop(columns=[c.heading for c in spare if c], errors="ignore")
            moved = job.apply(rows, epoch=epoch, **_table_target(job, rows))
            yield rewritten(batch, moved, replace(wishes, new_epoch=job.relabels(epoch)))

    write_tables(tables(), scratch)


def _table_target(job: Job, points: GeoDataFrame) -> dict[str, CRS]:
    """Any target in degrees, with its kind of heights. A 2D one keeps those above a geoid."""
    crs, above_geoid = job.target_crs, table.crs_of(points).is_compound
    if crs is None:
        if above_geoid and job.coordinates == "geocentric":
            raise PtrfError("coordinates='geocentric' needs ellipsoidal heights: give target_crs=.")
        return {}
    degrees = frames.with_vertical(registry.geographic(crs), frames.vertical(crs))
    return {"target_crs": degrees.to_2d() if above_geoid and len(crs.axis_info) == 2 else degrees}


def whole(job: Job, scratch: Path, kind: Format) -> None:
    """Station files, whose covariance or segments need all rows at once; and layers to tables."""
    solution = read_solution(job.source, crs=job.crs, layer=job.layer, **job.reading)
    ending, crs = extension(scratch), job.target_crs
    if ending in layers.LAYER_FORMATS:
        write_scratch(job.apply(solution), scratch, job.destination)
        return
    if crs:
        frames.require_ellipsoidal_heights(crs)
    moved = job.apply(solution, **({"target_crs": registry.geographic(crs)} if crs else {}))
    if crs is None and kind is LAYER and job.coordinates != "geocentric":
        own = job.crs or next(iter(layers.layer_info(job.source, job.layer).crss.values()))
        crs = registry.in_frame(registry.as_crs(own), moved.stations.crs)
    if ending not in TABLES and job.target_crs and job.target_crs.is_projected:
        warn(f"{scratch.name} holds geocentric X, Y, Z, so only the frame of target_crs= is used.")
    if ending not in TABLES or crs is None:
        write_scratch(moved, scratch, job.destination)
        return
    warn_of_losses(moved, scratch)
    grid = points.frame_grid(xyz_table(moved.stations), scratch.name, {})
    batch = stations_as_batch(moved.stations, grid)
    write_tables(
        [rewritten(batch, moved.stations, replace(job.wishes(crs), new_errors=False))], scratch
    )
