"""The two kinds of datum, and the constraints that they put on an adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS
from scipy import sparse
from scipy.linalg import block_diag

from ptrf_pyproj import registry
from ptrf_pyproj.combination.inputs import Inputs, directory
from ptrf_pyproj.combination.unknowns import Unknowns
from ptrf_pyproj.errors import PtrfError, listing, prefixed, require_choice, require_positive, warn
from ptrf_pyproj.geodesy import frames, linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray
from ptrf_pyproj.geodesy.design import centred_design
from ptrf_pyproj.helmert.transformation import Helmert
from ptrf_pyproj.io.reading import as_solution
from ptrf_pyproj.stations.epochs import choose_segments, settle
from ptrf_pyproj.stations.matching import as_ids, locate, match
from ptrf_pyproj.stations.solution import Solution

PARTS = {"origin": (0, 1, 2), "scale": (3,), "orientation": (4, 5, 6)}


def _as_parts(parts: str | Sequence[str]) -> tuple[str, ...]:
    names = (parts,) if isinstance(parts, str) else tuple(parts)
    for name in names:
        require_choice("datum part", name, PARTS)
    return names


@dataclass(frozen=True)
class FixedDatum:
    """Hold one solution's parameters, frame → solution, at those of `helmert` (by default zero).

    `parts` says which of origin, scale and orientation come from this solution.
    """

    name: str
    helmert: Helmert | None = None
    parts: str | Sequence[str] = tuple(PARTS)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", _as_parts(self.parts))
        if self.helmert is not None and not isinstance(self.helmert, Helmert):
            raise PtrfError("FixedDatum takes a Helmert: see Helmert.from_parameters.")


@dataclass(frozen=True, eq=False)
class MinimumConstraints:
    """Make the unweighted fit to a `reference` zero, over `stations` (by default all common ones).

    `stations` is a list of ids, a table or a `Selection`. `parts` says which of origin, scale
    and orientation come from the reference. `sigma` (m) is the error given to the datum itself:
    it moves nothing, and keeps the result's covariance invertible.
    """

    reference: Any
    stations: Any = None
    parts: str | Sequence[str] = tuple(PARTS)
    sigma: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", _as_parts(self.parts))
        require_positive("sigma", self.sigma)


Datum = FixedDatum | MinimumConstraints


@dataclass(frozen=True)
class Reference:
    """`MinimumConstraints` resolved: the reference's `values` (n, 3 or 6) for the points `keys`."""

    keys: np.ndarray
    values: FloatArray
    crs: CRS
    datum: MinimumConstraints

    @property
    def parts(self) -> Sequence[str]:
        return self.datum.parts


Resolved = FixedDatum | Reference


@dataclass(frozen=True)
class Constraints:
    """on_vectors·(u − anchors) + on_parameters·(θ − held) = targets, with these `variances`.

    θ is in centred form. `held` is in SI, and NaN for a parameter that isn't held.
    """

    on_vectors: linalg.Matrix
    on_parameters: FloatArray
    targets: FloatArray
    held: FloatArray
    variances: FloatArray


def as_datums(datum: Any, names: Sequence[str]) -> list[Datum]:
    """One datum or several, which together give origin, scale and orientation once each."""
    listed = list(datum) if isinstance(datum, list | tuple) else [datum]
    datums = [FixedDatum(each) if isinstance(each, str) else each for each in listed]
    for each in datums:
        if not isinstance(each, FixedDatum | MinimumConstraints):
            raise PtrfError(f"Unknown datum {each!r}. Give FixedDatum or MinimumConstraints.")
        if isinstance(each, FixedDatum) and each.name not in names:
            raise PtrfError(f"Unknown datum {each.name!r}: the solutions are {listing(names, 30)}.")
    for part in PARTS:
        if (count := sum(list(each.parts).count(part) for each in datums)) != 1:
            raise PtrfError(f"The datum must define the {part} once, not {count} times.")
    return datums


def resolve(
    datum: Datum, inputs: Inputs, velocities: bool, allow_mismatch: bool, notes: list[str]
) -> Resolved:
    """Check a datum against the inputs, and bring a reference to their epoch and points."""
    if isinstance(datum, FixedDatum):
        member = next(member for member in inputs.members if member.name == datum.name)
        if velocities and not member.has_velocities:
            raise PtrfError(
                f"{datum.name} has no velocities, so fixing it leaves the datum's rates undefined. "
                "Fix a solution that has them, or use MinimumConstraints."
            )
        return datum
    reference = _chosen(as_solution(datum.reference), datum.stations)
    reference = settle(reference, inputs.epoch, "reference", None, allow_mismatch)
    with prefixed("reference"):
        values = reference.values(6 if velocities else 3)
    points = directory(inputs.members)
    sets = {"solutions": points, "reference": reference.stations}
    found = match(sets, [points[list("xyz")].to_numpy(), values[:, :3]])
    partner = pd.Index(found.keys[0]).get_indexer(found.keys[1])
    notes += found.notes
    if datum.stations is not None and (partner < 0).any():
        warn(
            f"Datum stations that are in no solution: {listing(found.keys[1][partner < 0])}.", notes
        )
    keys = points["id"].to_numpy(object)[found.rows[0][partner[partner >= 0]]]
    return Reference(keys, values[found.rows[1][partner >= 0]], reference.stations.crs, datum)


def _chosen(reference: Solution, stations: Any) -> Solution:
    bare = Solution(reference.stations)  # the constraints are unweighted
    if stations is None:
        return bare
    found = locate(reference.stations, as_ids(stations))
    if unknown := [name for name, rows in found.items() if not rows]:
        raise PtrfError(f"Unknown datum station {listing(unknown)}: it is not in the reference.")
    return bare.take(np.unique([row for rows in found.values() for row in rows]).astype(np.intp))


def datum_frame(datums: Sequence[Resolved], inputs: Inputs, name: str | None) -> CRS:
    """The frame that the datum realizes, if it is one that has a CRS already; else a new one."""
    stations: dict[str, GeoDataFrame] = {member.name: member.stations for member in inputs.members}
    first = datums[0]
    known: CRS | None
    if isinstance(first, Reference):
        like, known = first.crs, first.crs
    else:
        like = stations[first.name].crs
        moved = first.helmert is not None and any(first.helmert.model.values)
        known = first.helmert.source_crs if first.helmert and moved else like
    if name is None and known is not None and len(datums) == 1 and not frames.is_unnamed(known):
        return registry.geographic(known)
    return frames.own_frame(name or "Combined frame", like)


def build_constraints(
    datums: Sequence[Resolved], inputs: Inputs, unknowns: Unknowns, centre: FloatArray
) -> Constraints:
    """Seven constraints, or fourteen in a stack."""
    sizes = [14 if member.has_velocities else 7 for member in inputs.members]
    offsets = dict(zip((m.name for m in inputs.members), np.cumsum([0, *sizes]), strict=False))
    copies = 1 if unknowns.velocities is None else 2
    on_parameters, held = np.zeros((7 * copies, sum(sizes))), np.full(sum(sizes), np.nan)
    on_vectors, targets, variances = [], np.zeros(7 * copies), np.zeros(7 * copies)
    row = 0
    for datum in datums:
        chosen = np.array(sorted(i for part in datum.parts for i in PARTS[part]), dtype=np.intp)
        # An orthonormal basis of the centred combinations that these parameters are.
        basis = np.linalg.qr(np.linalg.inv(centre)[chosen].T)[0].T
        rows = slice(row, row := row + copies * len(chosen))
        if isinstance(datum, FixedDatum):
            start = offsets[datum.name]
            on_parameters[rows, start : start + 7 * copies] = block_diag(*[basis] * copies)
            columns = np.concatenate([chosen + 7 * copy for copy in range(copies)])
            held[start + columns] = _held_values(datum, inputs.epoch, copies)[columns]
            on_vectors.append(sparse.csr_array((copies * len(chosen), 3 * unknowns.count)))
        else:
            matrix, targets[rows] = _reference_rows(datum, basis, unknowns, inputs.epoch, centre)
            on_vectors.append(matrix)
            variances[rows] = datum.datum.sigma**2
    return Constraints(sparse.vstack(on_vectors, "csr"), on_parameters, targets, held, variances)


def _held_values(datum: FixedDatum, epoch: float | None, copies: int) -> FloatArray:
    if datum.helmert is None:
        return np.zeros(7 * copies)
    if datum.helmert.has_rates and epoch is None:
        raise PtrfError("The datum's parameters change with time: give epoch=.")
    model = datum.helmert.about(None).to_convention("position_vector").model
    return np.concatenate([model.values_at(epoch), model.rates])[: 7 * copies]


def _reference_rows(
    reference: Reference,
    basis: FloatArray,
    unknowns: Unknowns,
    epoch: float | None,
    centre: FloatArray,
) -> tuple[linalg.Matrix, FloatArray]:
    """The rows that fit seven parameters to u, and what they give for the reference."""
    current = choose_segments(unknowns.segments, epoch or np.nan)
    place = pd.Index(unknowns.segments["id"].iloc[current]).get_indexer(reference.keys)
    segments: IntArray = current[place[place >= 0]]
    values = reference.values[place >= 0]
    design = centred_design(unknowns.anchors[segments], centre).reshape(-1, 7)
    strengths = np.linalg.eigvalsh(design.T @ design)
    if len(segments) < 3 or strengths[0] < 1e-12 * strengths[-1]:
        raise PtrfError(
            f"Minimum constraints need three common points that aren't collinear; the reference "
            f"shares {len(segments)} with the solutions."
        )
    fit = sparse.csr_array(basis @ np.linalg.solve(design.T @ design, design.T))
    every = sparse.eye_array(3 * unknowns.count, format="csr")
    vectors = (
        [segments] if unknowns.velocities is None else [segments, unknowns.velocities[segments]]
    )
    matrix = sparse.vstack([fit @ every[linalg.expand(rows)] for rows in vectors], "csr")
    offsets = [fit @ (values[:, :3] - unknowns.anchors[segments]).ravel()]
    offsets += [] if unknowns.velocities is None else [fit @ values[:, 3:].ravel()]
    return matrix, np.concatenate(offsets)
