"""From one frame to another by whatever is published for each place."""

import functools
from dataclasses import dataclass
from typing import Any

from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.dates import EpochLike
from ptrf_pyproj.helmert.changes import ByPlace, as_change
from ptrf_pyproj.layers import apply
from ptrf_pyproj.layers.change import Change, InTurn
from ptrf_pyproj.layers.drift import as_drift
from ptrf_pyproj.layers.timing import Timing
from ptrf_pyproj.stations.motion import Velocities
from ptrf_pyproj.stations.table import crs_of


class SameFrame:
    """No change of frame, whichever the data are in: for a change of epoch alone."""

    source_crs = None

    def apply(self, gdf: Any, **options: Any) -> Any:
        frame = registry.geographic(crs_of(apply.layer_of(gdf)))
        return BetweenFrames(frame, frame).apply(gdf, **options)


@dataclass(frozen=True)
class BetweenFrames:
    """Two frames, or CRSs that are bound to frames. It applies as a `Helmert` does."""

    source_crs: CRS
    target_crs: CRS

    def apply(
        self,
        gdf: Any,
        *,
        epoch: Any = None,
        target_crs: registry.CrsLike | None = None,
        height: float = 0.0,
        add_uncertainty: bool = False,
        check_frames: bool = True,
        to_epoch: EpochLike | None = None,
        velocity: Velocities | None = None,
    ) -> Any:
        """See `Helmert.apply`. A projected or bound target is the default `target_crs`."""
        if add_uncertainty:
            raise PtrfError(
                "add_uncertainty needs parameters with errors, which published ones lack."
            )
        layer = apply.layer_of(gdf)
        source = crs_of(layer)
        if target_crs is None and not self.names_target_crs:
            target = registry.in_frame(source, self.target_crs)
        else:
            target = self.target_crs if target_crs is None else registry.as_crs(target_crs)
        if check_frames:
            apply.require_frame(source, self.source_crs, "source", self.target_crs)
            apply.require_frame(target, self.target_crs, "target", self.source_crs)
        return apply.apply_change(
            gdf,
            self._change,
            (source, target),
            Timing(layer, epoch),
            height,
            as_drift(to_epoch, velocity),
        )

    @property
    def names_target_crs(self) -> bool:
        """Whether the target says more than which frame it is."""
        return (
            self.target_crs.is_projected or self.target_crs.is_bound or self.target_crs.is_compound
        )

    @functools.cached_property
    def _change(self) -> Change:
        """Out of the source's binding, from frame to frame, and into the target's binding."""
        start, end = self.source_crs, self.target_crs
        if frames.same_frame(start, end) and not (start.is_bound and end.is_bound):
            return InTurn([])
        before, after = [], []
        if start.is_bound:
            operation, start = registry.binding(start)
            before.append((self.source_crs, as_change(operation)))
        if end.is_bound:
            operation, end = registry.binding(end)
            after.append((end, as_change(operation.inverse())))
        middle = [] if frames.same_frame(start, end) else [(start, ByPlace(start, end))]
        return InTurn([*before, *middle, *after])
