"""Telling an unlisted jump from scattered outliers."""

import numpy as np
import pandas as pd

from ptrf_pyproj.combination.adjustment import Adjustment, Network
from ptrf_pyproj.combination.inputs import Inputs
from ptrf_pyproj.errors import listing, warn
from ptrf_pyproj.geodesy.arrays import FloatArray


def warn_of_jumps(inputs: Inputs, network: Network, solved: Adjustment, notes: list[str]) -> None:
    """Name the stations that lost a longer run of observations than chance would give."""
    series = np.array([not member.has_velocities for member in inputs.members] + [False])
    single = series[network.members]
    if solved.active[single].all():
        return
    own = [member for member in inputs.members if not member.has_velocities]
    rows = pd.DataFrame(np.concatenate([local.values[:, :3] for local in solved.residuals])[single])
    rows["id"] = np.concatenate([member.keys for member in own])
    rows["date"] = np.concatenate([member.dates for member in own])
    rows["lost"] = ~solved.active[single]
    # Were losses independent, at the rate of a typical station, this run would have odds of 1 %.
    rate = max(rows.groupby("id")["lost"].mean().median(), 1e-3)
    shortest = max(np.ceil(np.log(0.01 / len(rows)) / np.log(min(rate, 0.5))), 3)
    rows = rows.sort_values(["id", "date"], kind="stable")
    starts = (rows["lost"] != rows["lost"].shift()) | (rows["id"] != rows["id"].shift())
    runs = rows["lost"].groupby(starts.cumsum()).transform("sum")
    found = [
        f"{name} (near {_step_date(one['date'].to_numpy(), one[[0, 1, 2]].to_numpy()):.2f}; "
        f"{one['lost'].sum()} of {len(one)} rejected)"
        for name, one in rows[rows["id"].isin(rows["id"][runs >= shortest])].groupby("id")
    ]
    if found:
        warn(
            f"Probable jump: a long run of observations was rejected at {listing(found)}. The "
            "velocity there is not to be trusted; list the jump in discontinuities=.",
            notes,
        )


def _step_date(dates: FloatArray, residuals: FloatArray) -> float:
    """Where a step, beside a straight line, explains the most."""
    line = np.linalg.qr(np.column_stack([np.ones(len(dates)), dates - dates.mean()]))[0]
    left = residuals - line @ (line.T @ residuals)
    sizes = np.arange(1, len(dates)) - (line.cumsum(axis=0)[:-1] ** 2).sum(axis=1)
    best = int(((left.cumsum(axis=0)[:-1] ** 2).sum(axis=1) / np.maximum(sizes, 1e-9)).argmax())
    return float(dates[best : best + 2].mean())
