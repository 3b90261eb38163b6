"""What a change of coordinates must offer to be applied to a layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from pyproj import CRS

from ptrf_pyproj.geodesy.areas import places_of
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray
from ptrf_pyproj.layers.timing import Epochs, Timing


@dataclass(frozen=True)
class Points:
    """Geocentric metres, (n, 3), each from one of the `rows` of a layer.

    `stations` asks a change for what velocities and errors need too.
    """

    xyz: FloatArray
    crs: CRS
    rows: IntArray
    timing: Timing
    stations: bool = False

    def places(self) -> FloatArray:
        """Longitudes from Greenwich and latitudes, in degrees."""
        return places_of(self.xyz, self.crs)

    def epochs(self, required: bool = True) -> Epochs:
        """One epoch for all, or one for each. None only if they aren't known, nor required."""
        epochs = self.timing.epochs(required)
        return epochs[self.rows] if isinstance(epochs, np.ndarray) else epochs

    def take(self, chosen: IntArray) -> "Points":
        return replace(self, xyz=self.xyz[chosen], rows=self.rows[chosen])


@dataclass(frozen=True)
class Moved:
    """The new positions, and the published `operations` that gave them.

    A velocity becomes `matrix`·v + `rates`, with one matrix for all points or one for each.
    """

    xyz: FloatArray
    matrix: FloatArray
    rates: FloatArray
    operations: tuple[str, ...] = ()


def unturned(xyz: FloatArray, operations: tuple[str, ...] = ()) -> Moved:
    """New positions, by a change that leaves velocities and errors alone."""
    return Moved(xyz, np.eye(3), np.zeros(3), operations)


class Change(Protocol):
    """Anything that gives points new geocentric coordinates."""

    def move(self, points: Points) -> Moved: ...


@dataclass(frozen=True)
class InTurn:
    """Several changes, each with the frame that it starts in."""

    changes: Sequence[tuple[CRS, Change]]

    def move(self, points: Points) -> Moved:
        total = unturned(points.xyz)
        for frame, change in self.changes:
            step = change.move(replace(points, xyz=total.xyz, crs=frame))
            rates = np.einsum("...ij,...j->...i", step.matrix, total.rates) + step.rates
            used = total.operations + step.operations
            total = Moved(step.xyz, step.matrix @ total.matrix, rates, used)
        return total
