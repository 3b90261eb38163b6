"""From a solved adjustment to the tables and transformations that users see."""

from dataclasses import replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.combination.adjustment import Adjustment, Network
from ptrf_pyproj.combination.inputs import TIES, Inputs
from ptrf_pyproj.combination.unknowns import Unknowns
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.helmert.family import Transformations
from ptrf_pyproj.helmert.model import Model
from ptrf_pyproj.helmert.transformation import Helmert
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.residuals import OUTLIER, wrms

# What describes one solution's estimate, and so doesn't carry over to the combined one.
_OWN = [*table.NUMBERS, "soln", "point", "flag"]


def station_table(
    inputs: Inputs, unknowns: Unknowns, solved: Adjustment, frame: CRS
) -> GeoDataFrame:
    """A row for each point (or segment), with the first value that any solution gives a column."""
    count, velocities = len(unknowns.segments), unknowns.velocities
    parts, names = [], np.full(count, "", dtype=object)
    for member, seen, active in zip(inputs.members, unknowns.seen, solved.active, strict=False):
        own = table.attributes(member.stations).drop(columns=["id", *_OWN], errors="ignore")
        parts.append(own.set_axis(seen).dropna(axis=1, how="all"))
        names[np.unique(seen[active])] += f";{member.name}"
    columns = pd.concat(parts).groupby(level=0).first().reindex(range(count))
    columns["id"] = unknowns.segments["id"]
    columns["epoch"] = inputs.epoch
    variances = solved.factored.station_variances().reshape(-1, 3) * solved.test.variance_factor
    sigmas = np.sqrt(variances.clip(0))
    columns[table.SIGMAS] = sigmas[:count]
    if velocities is not None:
        columns[table.VELOCITIES] = solved.vectors[velocities]
        columns[table.VELOCITY_SIGMAS] = sigmas[velocities]
        columns[table.SPAN] = unknowns.segments[table.SPAN]
    columns["solutions"] = [text[1:] for text in names]
    return table.build_stations(columns, solved.vectors[:count], frame)


def residual_tables(
    inputs: Inputs,
    unknowns: Unknowns,
    solved: Adjustment,
    left_at: list[FloatArray],
    stations: GeoDataFrame,
) -> tuple[GeoDataFrame, GeoDataFrame]:
    """The records that were used, and those rejected or left out, at their combined places."""
    names = [*(member.name for member in inputs.members), TIES]
    rows = [*unknowns.seen, unknowns.tied[:, 0]][: len(solved.residuals)]
    yardstick = solved.test.yardstick
    every = pd.concat([local.to_table(yardstick) for local in solved.residuals], ignore_index=True)
    labels = stations[[name for name in ("id", "name", "site") if name in stations]]
    places, used = np.concatenate(rows), np.concatenate(solved.active)
    every = pd.concat([labels.iloc[places].reset_index(drop=True), every], axis=1)
    every.insert(0, "solution", np.repeat(names[: len(rows)], [len(r) for r in rows]))
    if ends := list(inputs.ties.ends[:, 1]):
        every.insert(2, "to", [None] * (len(every) - len(ends)) + ends)
    every = GeoDataFrame(every, geometry=stations.geometry.array[places])
    rejected = every[~used].assign(normalized=np.concatenate(left_at)[~used], reason=OUTLIER)
    omitted = [
        table.build_stations(table.attributes(part), table.xyz_of(part), stations.crs)
        for part in inputs.left_out
    ]
    rejected = pd.concat([rejected, *omitted], ignore_index=True) if omitted else rejected
    return every[used].reset_index(drop=True), rejected.reset_index(drop=True)


def statistics_table(network: Network, solved: Adjustment) -> pd.DataFrame:
    """For each solution and for the ties: counts, WRMS (m) and the variance factor."""
    rows = {}
    for k, group in enumerate(network.groups):
        used = solved.active[k]
        counts = {"used": int(used.sum()), "rejected": int((~used).sum())}
        scatter = wrms(solved.residuals[k].to_table(1.0)[used]).add_prefix("wrms_")
        rows[group.name] = {**counts, **scatter, "variance_factor": solved.factors[k]}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("solution")


def transformations(
    inputs: Inputs, network: Network, solved: Adjustment, statistics: pd.DataFrame, frame: CRS
) -> Transformations:
    cofactor = linalg.sandwich(np.linalg.inv(network.centred), solved.factored.parameter_cofactor())
    covariance = linalg.as_covariance(cofactor) * solved.test.variance_factor
    held = np.isfinite(network.constraints.held)
    covariance[held] = covariance[:, held] = 0
    helmerts = {}
    for member, columns in zip(inputs.members, solved.factored.reduced.columns, strict=False):
        model = Model(tuple(solved.parameters[columns]), member.epoch)
        helmerts[member.name] = Helmert(
            model,
            covariance[columns, columns],
            frame,
            member.stations.crs,
            accuracy=float(np.linalg.norm(statistics.filter(like="wrms").loc[member.name])),
            area=table.area_around(member.values[:, :3]),
        )
    return Transformations(helmerts, covariance, frame)


def cleaned(inputs: Inputs, solved: Adjustment) -> Inputs:
    """The inputs without the rejected records, and with their variance factors applied."""
    members = tuple(
        member if factor == 1 else replace(member, covariance=member.covariance * factor)
        for member, factor in zip(inputs.members, solved.factors, strict=False)
    )
    return replace(inputs, members=members, left_out=(), notes=()).masked(solved.active)
