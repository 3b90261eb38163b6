"""Helmert chains and published operations, as changes that a layer can take."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy import areas
from ptrf_pyproj.geodesy.conversions import join_steps
from ptrf_pyproj.helmert.chains import chain_affine, chain_rates
from ptrf_pyproj.helmert.model import Model, transform
from ptrf_pyproj.helmert.sources import published_chain
from ptrf_pyproj.layers.change import Change, Moved, Points, unturned

SEVERAL_OPERATIONS = (
    "The data span the areas of several published operations. Each vertex gets that of its own "
    "place, as in PROJ, so shapes are distorted where two areas meet."
)
_AT_ITS_EPOCH = 0.05  # years: EPSG gives these epochs to a tenth


@dataclass(frozen=True)
class Validity:
    """Where a transformation holds, and when, if it is time-specific."""

    name: str
    area: areas.Area | None
    epochs: tuple[float, ...] = ()

    def check(self, points: Points) -> None:
        if points.stations or not len(points.xyz):  # the same points were checked as geometry
            return
        regional = self.area not in (None, areas.WORLD)
        if self.area and regional and not areas.holds(self.area, points.places()).all():
            warn(
                f"Some of the data are outside the area of {self.name}, "
                f"{areas.describe(self.area)}. It may be far off there."
            )
        if not self.epochs:
            return
        epochs = points.epochs(required=False)
        holds = f"{self.name} holds only at epoch {listing(f'{t:g}' for t in self.epochs)}"
        if epochs is None:
            warn(f"{holds}, and the coordinates are taken to be at that epoch.")
        elif abs(np.subtract.outer(epochs, self.epochs)).max() > _AT_ITS_EPOCH:
            # A regional frame moves with its plate; global ones drift apart far more slowly.
            if regional:
                raise PtrfError(
                    f"{holds}, and the coordinates are at another. Move them to that epoch first."
                )
            warn(f"{holds}. The drift between the frames since then is not known, and is ignored.")


@dataclass(frozen=True)
class ByChain:
    """Helmert steps. `label` names them if they are published."""

    chain: Sequence[Model]
    validity: Validity
    label: str | None = None

    def move(self, points: Points) -> Moved:
        timed = any(step.has_rates for step in self.chain)
        epochs = points.epochs() if timed else None
        self.validity.check(points)
        affine = chain_affine(self.chain, epochs)
        rates = np.zeros(3)
        if points.stations and epochs is not None:
            rates = chain_rates(self.chain, points.xyz, epochs)
        labels = (self.label,) if self.label else ()
        return Moved(transform(affine, points.xyz), affine[0], rates, labels)


@dataclass(frozen=True)
class ByProj:
    """An operation that only PROJ can run, such as one through an installed grid."""

    operation: registry.Operation

    def move(self, points: Points) -> Moved:
        operation, count = self.operation, len(points.xyz)
        timed = any("+t_epoch" in step or "defmodel" in step for step in operation.steps)
        times = np.broadcast_to(np.array(points.epochs() if timed else np.inf), count)
        Validity(operation.name, operation.area, operation.epochs).check(points)
        columns = np.vstack([points.xyz.T, times])
        transformer = Transformer.from_pipeline(join_steps(list(operation.steps)))
        xyz = np.column_stack(transformer.transform(*(columns.tolist() if count == 1 else columns)))
        if not np.isfinite(xyz[:, :3]).all():
            raise PtrfError(f"Some of the data are outside the grid of {operation.name}.")
        return unturned(xyz[:, :3], (operation.label,))


@functools.lru_cache(maxsize=256)
def as_change(operation: registry.Operation) -> Change:
    """The change that a published operation makes."""
    if not operation.is_helmert:
        return ByProj(operation)
    validity = Validity(operation.name, operation.area, operation.epochs)
    return ByChain(published_chain(operation), validity, operation.label)


@dataclass(frozen=True)
class ByPlace:
    """For each point, the published operation of its place."""

    source: CRS
    target: CRS

    def move(self, points: Points) -> Moved:
        if not len(points.xyz):  # still refuse two frames without a link, or a missing epoch
            if registry.changes_with_time(self.source, self.target):
                points.epochs()
            return unturned(points.xyz)
        operations, chosen = registry.by_place(self.source, self.target, points.places())
        if len(operations) == 1:
            return as_change(operations[0]).move(points)
        warn(SEVERAL_OPERATIONS)
        xyz, rates = np.empty_like(points.xyz), np.zeros_like(points.xyz)
        matrix = np.empty((len(xyz), 3, 3)) if points.stations else np.eye(3)
        for number, operation in enumerate(operations):
            rows = np.flatnonzero(chosen == number)
            part = as_change(operation).move(points.take(rows))
            xyz[rows], rates[rows] = part.xyz, part.rates
            if points.stations:
                matrix[rows] = part.matrix
        return Moved(xyz, matrix, rates, tuple(operation.label for operation in operations))
