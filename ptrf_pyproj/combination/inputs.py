"""The solutions and ties of a combination, checked and keyed by point."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy import sparse

from ptrf_pyproj.errors import PtrfError, listing, prefixed, warn
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import BoolArray, FloatArray, IntArray
from ptrf_pyproj.geodesy.dates import julian_years
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.io.reading import read_psd
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.epochs import settle, typical_epoch
from ptrf_pyproj.stations.matching import FAR_APART, locate, match
from ptrf_pyproj.stations.postseismic import PostSeismic
from ptrf_pyproj.stations.solution import Solution
from ptrf_pyproj.stations.ties import Ties

TIES = "ties"


@dataclass(frozen=True)
class Member:
    """One solution: `values` (n, 3 or 6) for the points `keys`, `elapsed` years from the epoch."""

    name: str
    stations: GeoDataFrame
    keys: np.ndarray
    values: FloatArray
    covariance: linalg.Matrix
    elapsed: FloatArray
    epoch: float | None

    @property
    def has_velocities(self) -> bool:
        return self.values.shape[1] == 6

    def take(self, rows: IntArray) -> "Member":
        covariance = linalg.submatrix(self.covariance, linalg.expand(rows, self.values.shape[1]))
        parts = (self.stations.iloc[rows], self.keys[rows], self.values[rows], covariance)
        return Member(self.name, *parts, self.elapsed[rows], self.epoch)


@dataclass(frozen=True)
class TieVectors:
    """Vectors (n, 3) between the points `ends` (n, 2), at their own `epochs`."""

    ends: np.ndarray
    values: FloatArray
    covariance: linalg.Matrix
    epochs: FloatArray

    def take(self, rows: IntArray) -> "TieVectors":
        covariance = linalg.submatrix(self.covariance, linalg.expand(rows))
        return TieVectors(self.ends[rows], self.values[rows], covariance, self.epochs[rows])


@dataclass(frozen=True)
class Inputs:
    """Everything that is observed. `left_out` has the rows that can't be used, with a reason."""

    members: tuple[Member, ...]
    ties: TieVectors
    epoch: float | None
    weighted: bool
    left_out: tuple[GeoDataFrame, ...]
    notes: tuple[str, ...]

    def masked(self, masks: list[BoolArray]) -> "Inputs":
        """Only these rows of each member and, if there is one more mask, of the ties."""
        rows = [np.flatnonzero(mask) for mask in masks]
        members = tuple(member.take(r) for member, r in zip(self.members, rows, strict=False))
        ties = self.ties.take(rows[-1]) if len(rows) > len(members) else self.ties
        return replace(self, members=members, ties=ties)

    def only(self, keys: Any) -> "Inputs":
        """Only these points, and the ties among them."""
        tied = pd.Index(self.ties.ends.ravel()).isin(keys).reshape(-1, 2).all(axis=1)
        return self.masked([*(pd.Index(member.keys).isin(keys) for member in self.members), tied])


def left_out(name: str, stations: GeoDataFrame, reason: str) -> GeoDataFrame:
    """Rows of a solution as they are listed among the rejected."""
    columns = {"solution": name, "id": table.ids_of(stations), "reason": reason}
    return GeoDataFrame(columns, geometry=stations.geometry.array)


def prepare(
    solutions: Mapping[str, Solution],
    ties: Ties,
    epoch: float | None,
    velocities: bool,
    psd: Any,
    allow_mismatch: bool,
) -> Inputs:
    """Bring the solutions to the epoch (or keep their own, in a stack), and match their points."""
    models = _models_by_name(psd, list(solutions))
    if not velocities:
        solutions = {
            name: settle(solution, epoch, name, models[name], allow_mismatch)
            for name, solution in solutions.items()
        }
    notes = [f"{name}: {note}" for name, s in solutions.items() for note in s.notes]
    members = [_member(name, s, epoch, velocities, models[name]) for name, s in solutions.items()]
    found = match({m.name: m.stations for m in members}, [m.values[:, :3] for m in members])
    notes += [*found.notes, *(f"{TIES}: {note}" for note in ties.notes)]
    omitted = tuple(
        left_out(member.name, member.stations.iloc[rows], FAR_APART)
        for member, rows in zip(members, found.far_apart, strict=True)
        if len(rows)
    )
    members, variance = _with_weights(members, notes)
    members = [
        replace(member.take(rows), keys=keys)
        for member, rows, keys in zip(members, found.rows, found.keys, strict=True)
    ]
    vectors = _tie_vectors(ties, members, epoch, variance, notes)
    if velocities and (shared := next(filter(None, models.values()), None)):
        vectors = _without_post_seismic(vectors, members, shared)
    return Inputs(tuple(members), vectors, epoch, variance is not None, omitted, tuple(notes))


def _models_by_name(psd: Any, names: list[str]) -> dict[str, PostSeismic | None]:
    if not isinstance(psd, Mapping):
        return dict.fromkeys(names, None if psd is None else read_psd(psd))
    if unknown := set(psd) - set(names):
        raise PtrfError(f"psd=: unknown solution {listing(sorted(unknown))}.")
    return {name: read_psd(psd[name]) if name in psd else None for name in names}


def _member(
    name: str, solution: Solution, epoch: float | None, stack: bool, psd: PostSeismic | None
) -> Member:
    stations = solution.stations
    with prefixed(name):
        if not len(stations):
            raise PtrfError("it has no stations.")
        width = 6 if stack and table.has_velocities(stations) else 3
        values, covariance = solution.values(width), solution.errors(width)
        if covariance is not None:
            positive = (covariance.diagonal() > 0).reshape(-1, width).all(axis=1)
            table.require_rows(
                positive, stations, "a sigma is zero, which would be infinite weight"
            )
        elapsed = np.zeros(len(stations))
        if stack:
            elapsed = _elapsed(solution, epoch)
            values[:, :3] -= _post_seismic(stations, values[:, :3], width, psd)
    own_epoch = typical_epoch(stations) if stack and width == 3 else epoch
    return Member(name, stations, table.ids_of(stations), values, covariance, elapsed, own_epoch)


def _elapsed(solution: Solution, epoch: float | None) -> FloatArray:
    epochs = table.epochs_of(solution.stations)
    table.require_rows(np.isfinite(epochs), solution.stations, "velocities=True needs its epoch")
    segments = pd.DataFrame({"id": table.ids_of(solution.stations), "epoch": epochs})
    segments = segments.assign(**{n: table.epochs_of(solution.stations, n) for n in table.SPAN})
    table.require_rows(~segments.duplicated().to_numpy(), solution.stations, "duplicate rows")
    if solution.format == "SINEX":  # its epochs are dates, and its year has 365.25 days
        return julian_years(epochs) - julian_years(np.array([epoch]))
    return epochs - (epoch or 0.0)


def _post_seismic(
    stations: GeoDataFrame, xyz: FloatArray, width: int, psd: PostSeismic | None
) -> FloatArray:
    """What to take from positions to leave their linear part."""
    if width == 6:  # linear already, unless a model was applied on reading
        return np.nan_to_num(table.numbers_of(stations, table.POST_SEISMIC))
    return psd.displacements(stations, xyz, table.epochs_of(stations)) if psd else np.zeros(3)


def _with_weights(members: list[Member], notes: list[str]) -> tuple[list[Member], float | None]:
    """Give solutions without sigmas the typical variance of the others, if there are others."""
    known = [
        m.covariance.diagonal().reshape(m.values.shape) for m in members if m.covariance is not None
    ]
    variance = float(np.median(np.concatenate([v[:, :3] for v in known]))) if known else None
    bare = [member.name for member in members if member.covariance is None]
    if variance is None:
        notes.append("No solution has sigmas: weights are equal, and σ₀ is in metres.")
    elif bare:
        typical = f"{np.sqrt(variance) * 1000:.3g} mm"
        warn(f"{listing(bare)} has no sigmas, and gets the others' median, {typical}.", notes)
    return [
        replace(m, covariance=sparse.eye_array(m.values.size, format="csr") * (variance or 1.0))
        if m.covariance is None
        else m
        for m in members
    ], variance


def directory(members: list[Member] | tuple[Member, ...]) -> pd.DataFrame:
    """Each point once, under its key, with its DOMES number, code and rough position."""
    keys = np.concatenate([member.keys for member in members])
    first = ~pd.Index(keys).duplicated()
    columns = {
        name: np.concatenate([table.texts_of(member.stations, name) for member in members])[first]
        for name in ("domes", "code")
    }
    xyz = np.concatenate([member.values[:, :3] for member in members])[first]
    return pd.DataFrame({"id": keys[first], **columns, **dict(zip("xyz", xyz.T, strict=True))})


def _tie_vectors(
    ties: Ties, members: list[Member], epoch: float | None, variance: float | None, notes: list[str]
) -> TieVectors:
    ends, values, blocks, epochs, skipped = [], [np.empty((0, 3))], [], [], 0
    points = directory(members) if ties.surveys else pd.DataFrame(columns=["id", *"xyz"])
    found = locate(points, {name for survey in ties.surveys for name in survey.ids})
    keys, axes = points["id"].to_numpy(object), enu_axes(points[list("xyz")].to_numpy(float))
    for survey in ties.surveys:
        known = {
            found[n][0]: i for i, n in reversed(list(enumerate(survey.ids))) if len(found[n]) == 1
        }
        rows = sorted(known, key=known.__getitem__)
        skipped += len(survey.ids) - max(len(rows), 1)
        if len(rows) > 1:
            vectors, covariance = survey.vectors(
                [known[r] for r in rows], axes[rows[0]], variance or 1.0
            )
            ends += [(keys[rows[0]], keys[row]) for row in rows[1:]]
            epochs += [survey.epoch if np.isfinite(survey.epoch) else epoch] * len(vectors)
            values.append(vectors)
            blocks.append(covariance if variance else np.eye(vectors.size))
    if skipped:
        unknown = listing(sorted(name for name, rows in found.items() if len(rows) != 1))
        warn(f"Skipped {skipped} ties to points that are in no solution: {unknown}.", notes)
    if variance and any(survey.covariance is None for survey in ties.surveys):
        warn(
            f"Ties without sigmas get the solutions' median, {variance**0.5 * 1000:.3g} mm.", notes
        )
    if ends and not variance:
        notes.append("The ties get the same weight as the stations.")
    covariance = sparse.csr_array(
        sparse.block_diag(list(map(sparse.coo_array, blocks))) if blocks else (0, 0)
    )
    pairs = np.array(ends, dtype=object).reshape(-1, 2)
    return TieVectors(pairs, np.vstack(values), covariance, np.array(epochs, dtype=float))


def _without_post_seismic(ties: TieVectors, members: list[Member], psd: PostSeismic) -> TieVectors:
    if not len(ties.values):
        return ties
    ends = directory(members).set_index("id", drop=False).loc[ties.ends.ravel()]
    shifts = psd.displacements(
        ends, ends[list("xyz")].to_numpy(), ties.epochs.repeat(2), quiet=True
    )
    return replace(ties, values=ties.values - (shifts[1::2] - shifts[::2]))
