"""Bringing a set of stations to one epoch, with what the user must hear about it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ptrf_pyproj.errors import PtrfError, listing, prefixed, warn
from ptrf_pyproj.geodesy.dates import DAY
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.covariance import velocity_sigmas
from ptrf_pyproj.stations.motion import carried, moving_rows
from ptrf_pyproj.stations.postseismic import PostSeismic
from ptrf_pyproj.stations.segments import choose_segments, years_outside
from ptrf_pyproj.stations.solution import Solution
from ptrf_pyproj.stations.terms import has_terms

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
        if (ids == "").any():
            table.require_rows(ids != "", solution.stations.drop(columns="id"), "no id")
        if epoch is None:
            return solution.take(choose_segments(solution.stations, np.nan))
        if (
            psd is None
            and not has_terms(solution.stations)
            and (epochs == epoch).all()
            and pd.Index(ids).is_unique
        ):
            return solution
        return move(solution, epoch, psd, allow_mismatch, label)


def move(
    solution: Solution,
    epoch: float,
    psd: PostSeismic | None = None,
    allow_mismatch: bool = False,
    label: str = "",
) -> Solution:
    """A row for each station, at `epoch`: in the segment that holds then."""
    prefix, notes = f"{label}: " if label else "", list(solution.notes)
    solution = solution.take(choose_segments(solution.stations, epoch))
    stations, moving = solution.stations, moving_rows(solution.stations)
    messages = _check_unmoved(stations[~moving], epoch, allow_mismatch)
    messages += _check_spans(stations[moving], epoch)
    moves = moving & (table.epochs_of(stations) != epoch)
    if psd is None and np.nan_to_num(table.numbers_of(stations, table.POST_SEISMIC))[moves].any():
        messages.append("Post-seismic displacements stay as they were: pass psd= again.")
    for message in messages:
        notes.append(message)
        warn(prefix + message)
    if moves.any() and "sx" in stations and velocity_sigmas(stations) is None:
        notes.append("The velocities have no sigmas, so those of the positions haven't grown.")
        if abs(table.epochs_of(stations) - epoch)[moves].max() > 1:
            warn(f"{prefix}{notes[-1]} They are too small for epoch {epoch:.3f}.")
    return replace(carried(solution, np.full(len(stations), epoch), psd), notes=tuple(notes))


def _check_spans(stations: pd.DataFrame, epoch: float) -> list[str]:
    outside = years_outside(stations, epoch) > 0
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
                f"{text}. Give velocities, or a model of them such as velocity='plate:EURA'; or "
                "use the positions as they are with allow_epoch_mismatch=True."
            )
        messages.append(f"{text}; their positions are used as they are.")
    return messages
