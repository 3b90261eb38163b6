"""`combine`: from named solutions to one frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyproj import CRS

from ptrf_pyproj.combination import tables
from ptrf_pyproj.combination.adjustment import Network, adjust
from ptrf_pyproj.combination.connectivity import require_connected
from ptrf_pyproj.combination.datum import (
    FixedDatum,
    Resolved,
    as_datums,
    build_constraints,
    datum_frame,
    resolve,
)
from ptrf_pyproj.combination.groups import build_groups, tightened
from ptrf_pyproj.combination.inputs import TIES, Inputs, prepare
from ptrf_pyproj.combination.result import Combination, State
from ptrf_pyproj.combination.unknowns import EQUAL_VELOCITIES, Motion, arrange
from ptrf_pyproj.display import Progress, no_progress
from ptrf_pyproj.errors import PtrfError, require_choice, require_positive, warn
from ptrf_pyproj.geodesy.dates import as_epoch
from ptrf_pyproj.geodesy.design import centring
from ptrf_pyproj.io.reading import StationsLike, as_solution, read_discontinuities, read_ties
from ptrf_pyproj.stations.epochs import common_epoch
from ptrf_pyproj.stations.ties import Ties


def combine(
    solutions: Mapping[str, StationsLike],
    *,
    datum: Any,
    ties: Any = None,
    epoch: Any = None,
    velocities: bool = False,
    reject: float | None = None,
    variance_factors: bool = False,
    unconstrain: bool = False,
    discontinuities: Any = None,
    equal_velocities: str = "segments",
    psd: Any = None,
    allow_epoch_mismatch: bool = False,
    name: str | None = None,
    progress: Progress = no_progress,
) -> Combination:
    """Adjust all solutions and ties at once, for coordinates and each solution's parameters.

    Parameters
    ----------
    datum
        `FixedDatum` or `MinimumConstraints`; or a list of them, each with its own `parts`.
    ties
        Anything that `read_ties` takes. Ties to points that no solution has are skipped.
    epoch
        Of the result. By default, that of the solutions without velocities, or else that of
        the fixed or first solution.
    velocities
        Estimate velocities too. Each solution then stays at its own epoch, and has 14
        parameters if it has velocities.
    reject
        Leave out stations and ties whose normalized residual exceeds this.
    variance_factors
        Estimate a factor for each solution's covariance.
    unconstrain
        Remove the a priori constraints of solutions that are given as SINEX paths.
    discontinuities, equal_velocities
        With `velocities`: where positions or velocities jump; and whether one velocity serves
        the "segments" of a point, a whole "site", or "none" but one segment.
    psd
        Post-seismic models, for all solutions or by name.
    name
        Of the combined frame. By default it is the frame of the datum, where that has one.
    progress
        Called with a stage's name, the steps done, and their total or None.

    Examples
    --------
    >>> solutions = {"a": "data/simulated_a.ssc", "b": "data/simulated_b.snx"}
    >>> frame = combine(solutions, datum=FixedDatum("a"), reject=3.5)
    >>> round(frame.between("a", "b").parameters()["tz"])
    -61
    """
    _check_options(solutions, velocities, discontinuities, equal_velocities)
    require_positive("reject", reject)
    datums = as_datums(datum, list(solutions))
    loaded = {}
    for number, (label, stations) in enumerate(solutions.items()):
        progress("Reading", number, len(solutions))
        loaded[label] = as_solution(stations, unconstrain)
    fixed = [loaded[each.name] for each in datums if isinstance(each, FixedDatum)]
    epoch = common_epoch([*fixed, *loaded.values()]) if epoch is None else as_epoch(epoch)
    surveys = Ties() if ties is None else read_ties(ties)
    inputs = prepare(loaded, surveys, epoch, velocities, psd, allow_epoch_mismatch)
    breaks = None if discontinuities is None else read_discontinuities(discontinuities)
    motion = Motion(breaks, equal_velocities) if velocities else None
    notes: list[str] = []
    resolved = [resolve(each, inputs, velocities, allow_epoch_mismatch, notes) for each in datums]
    if variance_factors and len(loaded) < 3:
        warn(
            "Two solutions see only the sum of their variances: the factors aren't separable.",
            notes,
        )
    frame = datum_frame(resolved, inputs, name)
    return solve_frame(inputs, resolved, motion, frame, reject, variance_factors, progress, notes)


def _check_options(solutions: Any, velocities: bool, discontinuities: Any, equal: str) -> None:
    named = isinstance(solutions, Mapping) and all(isinstance(name, str) for name in solutions)
    if not named or not solutions:
        raise PtrfError("solutions must map names to stations, as in {'a': first, 'b': second}.")
    if TIES in solutions or any(";" in name for name in solutions):
        raise PtrfError(f"A solution can't be called {TIES!r}, or have a semicolon in its name.")
    require_choice("equal_velocities", equal, EQUAL_VELOCITIES)
    if not velocities and (discontinuities is not None or equal != "segments"):
        raise PtrfError("discontinuities= and equal_velocities= need velocities=True.")


def solve_frame(
    inputs: Inputs,
    datums: list[Resolved],
    motion: Motion | None,
    frame: CRS,
    reject: float | None = None,
    variance_factors: bool = False,
    progress: Progress = no_progress,
    notes: list[str] | None = None,
) -> Combination:
    """The combination of prepared inputs."""
    inputs, unknowns = arrange(inputs, motion)
    notes = [*inputs.notes, *(notes or [])]
    groups, centre = build_groups(inputs, unknowns), centring(unknowns.anchors)
    constraints = build_constraints(datums, inputs, unknowns, centre)
    require_connected(groups, unknowns, constraints, centre)
    anchors = np.zeros((unknowns.count, 3))
    anchors[: len(unknowns.anchors)] = unknowns.anchors
    groups = [tightened(group, centre) for group in groups]
    network = Network(groups, constraints, centre, anchors, inputs.weighted)
    solved, left_at = adjust(network, reject, variance_factors, progress, notes)
    solved.test.warn_if_gross(notes)

    stations = tables.station_table(inputs, unknowns, solved, frame)
    statistics = tables.statistics_table(network, solved)
    return Combination(
        stations,
        tables.transformations(inputs, network, solved, statistics, frame),
        *tables.residual_tables(inputs, unknowns, solved, left_at, stations),
        statistics,
        solved.test,
        tuple(notes),
        State(inputs, datums, motion, unknowns, solved),
    )
