"""Transforming one file into another."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.display import Progress, no_progress
from ptrf_pyproj.errors import PtrfError, listing, require_choice, warn, warning_once
from ptrf_pyproj.files import PathLike, on_disk, staged_file
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.helmert.changes import SEVERAL_OPERATIONS
from ptrf_pyproj.helmert.published import BetweenFrames, SameFrame
from ptrf_pyproj.helmert.transformation import Helmert
from ptrf_pyproj.io import layers, points
from ptrf_pyproj.io.content import stem_of
from ptrf_pyproj.io.formats.known import LAYER, TABLE, Format
from ptrf_pyproj.io.kinds import file_format, warn_of_unused
from ptrf_pyproj.io.layer_copy import copy_of
from ptrf_pyproj.io.layer_writer import Plan, write_batches
from ptrf_pyproj.io.reading import read_solution
from ptrf_pyproj.io.tables import positions
from ptrf_pyproj.io.tables.batches import Batch, table_batches, table_grids
from ptrf_pyproj.io.tables.columns import is_epoch_heading, recognise
from ptrf_pyproj.io.tables.rewriting import COORDINATES, Wishes, rewritten, stations_as_batch
from ptrf_pyproj.io.tables.writer import write_tables, xyz_table
from ptrf_pyproj.io.writing import TABLES, extension, warn_of_losses, write_scratch
from ptrf_pyproj.layers.apply import OPERATIONS, layer_of
from ptrf_pyproj.motion.naming import NoModel, as_model, files_of
from ptrf_pyproj.registry import CrsLike
from ptrf_pyproj.stations import table

_OF_TABLES = {"columns", "encoding", "height"}  # the reading options that work in batches


def transform_file(
    helmert: Helmert | tuple[CrsLike, CrsLike] | None,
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
    """Transform a vector or station file, and return the number of rows.

    Parameters
    ----------
    helmert
        A transformation; or two frames, for the published operation of each point's place; or
        None, with `to_epoch`, to stay in the source's frame.
    crs, layer, reading
        The source's CRS, its layer or sheet, and other options of `read_solution`.
    batch_size
        Vector files and plain text tables go so many rows at a time.
    coordinates
        A table gets its "own" kind of coordinates, "geocentric" ones, or "both".
    on_operation
        Called with the code, name, area and accuracy of each published operation that is used.
    options
        Those of `Helmert.apply`; `velocity` as for ``gdf.ptrf.to_crs``.
    """
    velocity = options.get("velocity")
    inputs = [*inputs, *files_of(velocity)]
    if velocity is not None or options.get("to_epoch") is not None:
        options["velocity"] = as_model(velocity) or NoModel()
    ending = extension(destination)
    require_choice("choice of coordinates", coordinates, COORDINATES)
    if coordinates != "both" and ending not in TABLES:
        raise PtrfError(f"coordinates= is for tables, not for {Path(destination).name}.")
    if batch_size < 1:
        raise PtrfError(f"batch_size must be at least 1, not {batch_size}.")
    reading = {name: value for name, value in (reading or {}).items() if value not in (None, {})}
    reading = {
        name: value for name, value in reading.items() if value is not False or name == "height"
    }
    with on_disk(source) as path, warning_once():
        job = _Job(
            _transformation(helmert, options),
            path,
            Path(destination),
            None if crs is None else registry.as_crs(crs),
            layer,
            batch_size,
            reading,
            coordinates,
            options,
            progress,
            on_operation,
            None if helmert is None or isinstance(helmert, Helmert) else _as_code(helmert[1]),
        )
        kind, streams = (
            file_format(path, reading.get("encoding"), "columns" in reading),
            set(reading) <= _OF_TABLES,
        )
        with staged_file(destination, [source, *inputs]) as scratch:
            if kind is LAYER and ending in layers.LAYER_FORMATS and streams:
                _layer_to_layer(job, scratch)
            elif kind is TABLE and ending in TABLES and streams:
                _table_to_table(job, scratch)
            elif kind is TABLE and ending in layers.LAYER_FORMATS and streams:
                _table_to_layer(job, scratch)
            else:
                _whole(job, scratch, kind)
    return sum(job.counts)


def _transformation(
    helmert: Helmert | tuple[CrsLike, CrsLike] | None, options: Mapping[str, Any]
) -> Helmert | BetweenFrames | SameFrame:
    if helmert is not None:
        return (
            helmert
            if isinstance(helmert, Helmert)
            else BetweenFrames(*map(registry.as_crs, helmert))
        )
    if options.get("to_epoch") is None:
        raise PtrfError("Give a transformation, two frames, or to_epoch=.")
    return SameFrame()


def _as_code(crs: CrsLike) -> str | None:
    found = re.fullmatch(r"(?i)(?:EPSG:)?(\d+)", str(crs))
    return f"EPSG:{found[1]}" if found else None


@dataclass(frozen=True)
class _Job:
    """One call's arguments, with the rows and the operations so far."""

    transformation: Helmert | BetweenFrames | SameFrame
    source: Path
    destination: Path
    crs: CRS | None
    layer: str | None
    batch_size: int
    reading: Mapping[str, Any]
    coordinates: str
    options: Mapping[str, Any]
    progress: Progress
    on_operation: Callable[[str], None] | None
    target_code: str | None
    counts: list[int] = field(default_factory=list)
    operations: list[str] = field(default_factory=list)

    @functools.cached_property
    def target_crs(self) -> CRS | None:
        """The CRS that the user asks for, if any."""
        if (given := self.options.get("target_crs")) is not None:
            return registry.as_crs(given)
        between = self.transformation
        if isinstance(between, BetweenFrames) and between.names_target_crs:
            return between.target_crs
        return None

    @property
    def projected_source(self) -> CRS | None:
        """A projected CRS that was given as the source frame, for data that state none."""
        start = self.transformation.source_crs
        return start if start and start.is_projected else None

    def apply(self, data: Any, total: int | None = None, /, **changed: Any) -> Any:
        moved = self.transformation.apply(data, **{**self.options, **changed})
        used = layer_of(moved).attrs.get(OPERATIONS, [])
        new = [label for label in used if label not in self.operations]
        if new and self.operations:
            warn(SEVERAL_OPERATIONS)
        for label in new:
            self.operations.append(label)
            if self.on_operation:
                self.on_operation(label)
        self.counts.append(len(layer_of(moved)))
        self.progress("Transforming", sum(self.counts), total)
        return moved

    def batches(self) -> Iterator[Batch]:
        """The rows of a table."""
        columns, encoding = self.reading.get("columns", {}), self.reading.get("encoding")
        grids = table_grids(self.source, self.batch_size, columns, encoding, self.layer)
        stated = self.transformation.source_crs
        fallback = stated or frames.own_frame(stem_of(self.source))
        for batch in table_batches(grids, self.crs, fallback, self.reading.get("height")):
            if self.crs is None:
                self._check_assumed_frame(batch, stated)
            self.advise_on_target(batch.layout.own.crs)
            yield batch

    def _check_assumed_frame(self, batch: Batch, stated: CRS | None) -> None:
        """Degrees mean nothing without their ellipsoid."""
        first, name = batch.layout.kinds[0], self.source.name
        labels = {"frame", "crs"} & batch.grid.roles.keys()
        labelled = any(any(batch.grid.peek(role)) for role in labels)
        if stated and not labelled:
            frame = registry.frame_name(stated)
            warn(f"{name} states no frame, and is taken to be in the source frame, {frame}.")
        elif first.kind == "geographic" and frames.is_own(first.crs) and "crs" not in labels:
            if stated and not frames.same_ellipsoid(first.crs, stated):
                raise PtrfError(
                    f"{name} is in {first.crs.name}, whose ellipsoid isn't known, and the "
                    f"transformation starts in {registry.frame_name(stated)}. Give crs=."
                )
            warn(f"{name} names no known frame, so its degrees are taken on GRS80. Give crs=.")

    def advise_on_target(self, crs: CRS) -> None:
        """A code in place of the target frame looks like a wish for that very CRS."""
        if self.target_code and self.target_crs is None and crs.is_projected:
            warn(
                f"{self.target_code} gives only the frame: the output keeps the input's "
                "projection. For that CRS itself, give it as target_crs= too."
            )

    def epoch_for(self, batch: Batch) -> Any:
        """The user's epoch, under the name that its column has among the points."""
        epoch, column = self.options.get("epoch"), batch.grid.roles.get("epoch")
        return "epoch" if column and isinstance(epoch, str) and epoch == column.heading else epoch

    def relabels(self, epoch: Any) -> bool:
        """Whether the output's epoch may differ from that of the input's own column."""
        overrides = epoch is not None and not (isinstance(epoch, str) and epoch == "epoch")
        return overrides or self.options.get("to_epoch") is not None

    def wishes(self, crs: CRS | None) -> Wishes:
        if self.coordinates == "geocentric" and crs and positions.kind_of(crs) == "projected":
            raise PtrfError(f"coordinates='geocentric' leaves no place for {crs.name}.")
        errors = bool(self.options.get("add_uncertainty"))
        return Wishes(crs, self.coordinates, False, errors, extension(self.destination) == ".xlsx")


def _layer_to_layer(job: _Job, scratch: Path) -> None:
    warn_of_unused(job.source.name, LAYER, job.reading.keys() & {"columns", "encoding"})
    info, plan, batches = copy_of(job.source, job.layer, scratch.suffix.lower(), job.batch_size)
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


def _labelled(batch: GeoDataFrame, job: _Job) -> GeoDataFrame:
    """The user's CRS on the geometry, and on any further one that had the same."""
    old, new = batch.crs, job.crs or (None if batch.crs else job.projected_source)
    if new is None and old is None:
        raise PtrfError(f"{job.source.name} has no CRS. Give crs=.")
    for name in batch.columns[[dtype.name == "geometry" for dtype in batch.dtypes]] if new else ():
        if batch[name].crs == old:
            batch[name] = batch[name].set_crs(new, allow_override=True)
    job.advise_on_target(batch.crs)
    return batch


def _alike(batches: Iterator[GeoDataFrame], job: _Job) -> Iterator[GeoDataFrame]:
    """The same columns in every batch: correlations may appear in only some."""
    names: list[str] = []
    for batch in batches:
        if not names:
            extra = table.CORRELATIONS if job.options.get("add_uncertainty") else []
            names = list(dict.fromkeys([*batch.columns, *extra]))
        yield batch.reindex(columns=names)


def _table_to_layer(job: _Job, scratch: Path) -> None:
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


def _table_to_table(job: _Job, scratch: Path) -> None:
    wishes = job.wishes(job.target_crs)
    if wishes.crs:
        frames.require_ellipsoidal_heights(wishes.crs)
    frame = {} if wishes.crs is None else {"target_crs": registry.geographic(wishes.crs)}

    def tables() -> Iterator[pd.DataFrame]:
        for batch in job.batches():
            epoch = job.epoch_for(batch)
            moved = job.apply(batch.points, epoch=epoch, **frame)
            yield rewritten(batch, moved, replace(wishes, new_epoch=job.relabels(epoch)))

    write_tables(tables(), scratch)


def _whole(job: _Job, scratch: Path, kind: Format) -> None:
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
