"""One call of `transform_file`."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.calibration.result import SiteCalibration
from ptrf_pyproj.display import Progress, no_progress
from ptrf_pyproj.errors import PtrfError, listing, require_choice, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.helmert.changes import SEVERAL_OPERATIONS
from ptrf_pyproj.helmert.published import BetweenFrames, SameFrame
from ptrf_pyproj.helmert.transformation import Helmert
from ptrf_pyproj.io.content import stem_of
from ptrf_pyproj.io.tables import positions
from ptrf_pyproj.io.tables.batches import Batch, table_batches, table_grids
from ptrf_pyproj.io.tables.rewriting import COORDINATES, Wishes
from ptrf_pyproj.io.writing import TABLES, extension
from ptrf_pyproj.layers.apply import OPERATIONS, layer_of
from ptrf_pyproj.motion.naming import NoModel, as_model
from ptrf_pyproj.registry import CrsLike

How = Helmert | SiteCalibration | tuple[CrsLike, CrsLike] | None
_OF_CALIBRATIONS = {"target_crs", "check_frames"}
Transformation = Helmert | BetweenFrames | SameFrame | SiteCalibration


@dataclass(frozen=True)
class Job:
    """One call's arguments, with the rows and the operations so far."""

    transformation: Transformation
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

    def source_crs(self, stated: CRS | None) -> CRS | None:
        """The user's CRS, else the file's, else a projected one that was given as the frame."""
        start = self.transformation.source_crs
        crs = self.crs or stated or (start if start and start.is_projected else None)
        if crs is None and not isinstance(self.transformation, SiteCalibration):
            raise PtrfError(f"{self.source.name} has no CRS. Give crs=.")
        if crs:
            self.advise_on_target(crs)
        return crs

    def apply(
        self, data: Any, total: int | None = None, count: int | None = None, /, **changed: Any
    ) -> Any:
        """`count` is the rows that `data` stands for, if not its own, of the `total`."""
        moved = self.transformation.apply(data, **{**self.options, **changed})
        used = layer_of(moved).attrs.get(OPERATIONS, [])
        new = [label for label in used if label not in self.operations]
        if new and self.operations:
            warn(SEVERAL_OPERATIONS)
        for label in new:
            self.operations.append(label)
            if self.on_operation:
                self.on_operation(label)
        self.counts.append(len(layer_of(moved)) if count is None else count)
        self.progress("Transforming", sum(self.counts), total)
        return moved

    def refuse_reading(self, what: str, but: str = "") -> None:
        """For a file that is neither a table nor a layer."""
        given = [*self.reading, *["layer"] * bool(self.layer)]
        if idle := [f"{name}=" for name in given if name != but]:
            raise PtrfError(f"{what} has no use for {listing(idle)}.")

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
        typed, moved = extension(self.destination) == ".xlsx", self.options.get("to_epoch")
        return Wishes(crs, self.coordinates, False, errors, typed, moved is not None)


def new_job(
    helmert: How,
    source: Path,
    destination: Path,
    *,
    crs: CrsLike | None,
    layer: str | None,
    batch_size: int,
    progress: Progress = no_progress,
    reading: dict[str, Any] | None,
    coordinates: str,
    on_operation: Callable[[str], None] | None,
    **options: Any,
) -> Job:
    """The arguments of `transform_file`, checked."""
    transformation = _transformation(helmert, options)
    if isinstance(helmert, SiteCalibration):
        options = {name: options[name] for name in options.keys() & _OF_CALIBRATIONS}
    elif options.get("velocity") is not None or options.get("to_epoch") is not None:
        options["velocity"] = as_model(options.get("velocity")) or NoModel()
    require_choice("choice of coordinates", coordinates, COORDINATES)
    if coordinates != "both" and destination.suffix.lower() not in TABLES:
        raise PtrfError(f"coordinates= is for tables, not for {destination.name}.")
    if batch_size < 1:
        raise PtrfError(f"batch_size must be at least 1, not {batch_size}.")
    given = {name: value for name, value in (reading or {}).items() if value not in (None, {})}
    return Job(
        transformation,
        source,
        destination,
        None if crs is None else registry.as_crs(crs),
        layer,
        batch_size,
        {name: value for name, value in given.items() if value is not False or name == "height"},
        coordinates,
        options,
        progress,
        on_operation,
        _as_code(helmert[1]) if isinstance(helmert, tuple | list) else None,
    )


def _transformation(helmert: How, options: Mapping[str, Any]) -> Transformation:
    """What applies, once the options are known to suit it."""
    if isinstance(helmert, SiteCalibration):
        given = {name for name, value in options.items() if not _is_default(value)}
        if idle := [f"{name}=" for name in sorted(given - _OF_CALIBRATIONS)]:
            raise PtrfError(
                f"A calibration has no use for {listing(idle)}. Change the frame or the epoch in "
                "a step of its own."
            )
    if isinstance(helmert, tuple | list):
        return BetweenFrames(*map(registry.as_crs, helmert))
    if helmert is None and options.get("to_epoch") is None:
        raise PtrfError("Give a transformation, two frames, or to_epoch=.")
    return SameFrame() if helmert is None else helmert


def _as_code(crs: CrsLike) -> str | None:
    found = re.fullmatch(r"(?i)(?:EPSG:)?(\d+)", str(crs))
    return f"EPSG:{found[1]}" if found else None


def _is_default(value: object) -> bool:
    return value is None or (isinstance(value, int | float) and not value)
