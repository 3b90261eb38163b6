"""Moving stations to an epoch."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from scipy import sparse

from ptrf_pyproj.errors import PtrfError, listing, prefixed, warn
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray
from ptrf_pyproj.geodesy.dates import DAY
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.covariance import (
    block_sigmas,
    position_blocks,
    store_blocks,
    velocity_blocks,
)
from ptrf_pyproj.stations.postseismic import PostSeismic
from ptrf_pyproj.stations.solution import Solution

# The fastest plates move 0.3 mm a day. Without velocities, a gap up to the first limit is
# ignored, one up to the second gets a warning, and a longer one is an error.
SAME_EPOCH = 1.6 * DAY
NEAR_EPOCH = 7.5 * DAY


def common_epoch(solutions: Iterable[Solution]) -> float | None:
    """Where to compare sets: at the epoch of those that can't move, else at the first one's."""
    dated = [(s, t) for s in solutions if (t := typical_epoch(s.stations)) is not None]
    fixed = [t for s, t in dated if not table.has_velocities(s.stations)]
    if fixed:
        return sorted(fixed)[(len(fixed) - 1) // 2]
    return dated[0][1] if dated else None


def typical_epoch(stations: pd.DataFrame) -> float | None:
    """The median epoch of the rows, if they have any."""
    epochs = table.epochs_of(stations)
    known = np.sort(epochs[np.isfinite(epochs)])
    return float(known[len(known) // 2]) if len(known) else None


def settle(
    solution: Solution,
    epoch: float | None,
    label: str,
    psd: PostSeismic | None = None,
    allow_mismatch: bool = False,
) -> Solution:
    """A solver's input, with a row for each station at `epoch`. Errors carry its label."""
    with prefixed(label):
        epochs = table.epochs_of(solution.stations)
        ids = table.ids_of(solution.stations)
        table.require_rows(
            ids != "", solution.stations.drop(columns="id", errors="ignore"), "no id"
        )
        if epoch is None:
            return solution.take(choose_segments(solution.stations, np.nan))
        if psd is None and (epochs == epoch).all() and pd.Index(ids).is_unique:
            return solution
        return move(solution, epoch, psd, allow_mismatch, label)


def move(
    solution: Solution,
    epoch: float,
    psd: PostSeismic | None = None,
    allow_mismatch: bool = False,
    label: str = "",
) -> Solution:
    """A row for each station, at `epoch`: X + V·Δt from the segment valid then, plus any PSD."""
    prefix, notes = f"{label}: " if label else "", list(solution.notes)
    solution = solution.take(choose_segments(solution.stations, epoch))
    stations = solution.stations
    velocities = table.numbers_of(stations, table.VELOCITIES)
    moving = np.asarray(np.isfinite(velocities).all(axis=1))
    table.require_rows(moving | np.isnan(velocities).all(axis=1), stations, "a velocity is missing")
    elapsed = epoch - table.epochs_of(stations)
    table.require_rows(~moving | np.isfinite(elapsed), stations, "it has a velocity but no epoch")
    for message in (
        *_check_unmoved(stations[~moving], epoch, allow_mismatch),
        *_check_spans(stations[moving], epoch),
    ):
        notes.append(message)
        warn(prefix + message)

    elapsed = np.where(moving, elapsed, 0)
    xyz = table.xyz_of(stations)
    shift = np.nan_to_num(velocities) * elapsed[:, None]
    applied = np.nan_to_num(table.numbers_of(stations, table.POST_SEISMIC))
    if psd is not None:
        # A position without a velocity is where the station really was: it includes the PSD.
        wanted = psd.displacements(stations, xyz, np.full(len(xyz), epoch)) * moving[:, None]
        shift += wanted - applied
    elif (applied.any(axis=1) & (elapsed != 0)).any():
        notes.append("Post-seismic displacements stay as they were: pass psd= again.")
        warn(prefix + notes[-1])
    moved = table.moved_to(stations, xyz + shift) if shift.any() else stations.copy()
    moved["epoch"] = epoch
    if psd is not None:
        moved[table.POST_SEISMIC] = wanted
    covariance = _grow_errors(solution, moved, elapsed) if elapsed.any() else solution.covariance
    return replace(solution, stations=moved, covariance=covariance, notes=tuple(notes))


def choose_segments(stations: pd.DataFrame, epoch: float) -> IntArray:
    """For each id, the row whose span holds `epoch`, or else the nearest one."""
    ids = table.ids_of(stations)
    station = pd.factorize(ids)[0]
    if len(station) == 0 or station.max() + 1 == len(station):
        return np.arange(len(station))
    start, end = spans_of(stations)
    if np.isnan(epoch):
        twice = pd.Index(ids).duplicated()
        table.require_rows(~twice, stations, "the id is a duplicate, and no epoch picks a row")
    # Of overlapping spans the later one is the more specific.
    age = np.nan_to_num(abs(table.epochs_of(stations) - epoch))
    keys = pd.DataFrame({"id": station, "gap": _gap(start, end, epoch), "start": -start})
    ranked = keys.assign(end=end, age=age).sort_values([*keys, "end", "age"], kind="stable")
    best = ~ranked["id"].duplicated().to_numpy()
    tied = ranked.index[best & ranked.duplicated(keep=False).to_numpy()]
    if len(tied):
        raise PtrfError(
            f"Station {listing(ids[tied])}: duplicate rows, with no time span to choose by. "
            "Remove one, or give valid_from and valid_to, or discontinuities."
        )
    return ranked.index[best].to_numpy()


def spans_of(stations: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """Each row's valid_from and valid_to; an open end is infinite."""
    start, end = (table.epochs_of(stations, column) for column in table.SPAN)
    return np.where(np.isnan(start), -np.inf, start), np.where(np.isnan(end), np.inf, end)


def _gap(start: FloatArray, end: FloatArray, epoch: float) -> FloatArray:
    return np.maximum(np.maximum(start - epoch, epoch - end), 0)


def _check_spans(stations: pd.DataFrame, epoch: float) -> list[str]:
    outside = _gap(*spans_of(stations), epoch) > 0
    if not outside.any():
        return []
    return [
        f"Epoch {epoch:.3f} is outside every segment of {outside.sum()} stations "
        f"({listing(table.ids_of(stations)[outside], 5)}); the nearest segment is extrapolated."
    ]


def _check_unmoved(stations: pd.DataFrame, epoch: float, allow_mismatch: bool) -> list[str]:
    epochs = table.epochs_of(stations)
    messages = []
    if undated := np.isnan(epochs).sum():
        messages.append(f"{undated} stations have no epoch, and are taken to be at {epoch:.3f}.")
    gaps = np.nan_to_num(abs(epochs - epoch))
    if (late := gaps > SAME_EPOCH).any():
        text = (
            f"{late.sum()} stations ({listing(table.ids_of(stations)[late], 3)}) have no "
            f"velocities to move them from epoch {epochs[gaps.argmax()]:.3f} to {epoch:.3f}"
        )
        if gaps.max() > NEAR_EPOCH and not allow_mismatch:
            raise PtrfError(
                f"{text}. Give velocities, or use the positions as they are with "
                "allow_epoch_mismatch=True."
            )
        messages.append(f"{text}; their positions are used as they are.")
    return messages


def _grow_errors(
    solution: Solution, moved: GeoDataFrame, elapsed: FloatArray
) -> linalg.Matrix | None:
    """Update the sigmas of `moved`, and return the full covariance if there is one."""
    covariance = solution.covariance
    if covariance is not None and solution.width == 6:
        steps = np.kron(elapsed, [1, 1, 1, 0, 0, 0])[:-3]
        jacobian = sparse.eye_array(len(steps) + 3) + sparse.diags_array(steps, offsets=3)
        covariance = linalg.sandwich(jacobian.tocsr(), covariance)
    else:
        rates = velocity_blocks(moved)
        growth = np.zeros((len(moved), 3, 3)) if rates is None else rates
        growth = growth * elapsed[:, None, None] ** 2
        if covariance is None:
            if (blocks := position_blocks(moved)) is not None:
                store_blocks(moved, blocks + growth)
            return None
        covariance = covariance + linalg.block_diagonal(growth)
    moved[table.SIGMAS] = block_sigmas(linalg.diagonal_blocks(covariance, solution.width))[:, :3]
    return covariance
