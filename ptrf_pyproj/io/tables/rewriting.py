"""A table as it went in, with new values where a change of frame alters them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import listing, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.io.records import XYZ
from ptrf_pyproj.io.tables import positions, sexagesimal
from ptrf_pyproj.io.tables.batches import Batch
from ptrf_pyproj.io.tables.positions import Coordinates
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import columns, covariance, table
from ptrf_pyproj.stations.columns import COPY, Column

COORDINATES = ("both", "own", "geocentric")
_HEADINGS = {
    "geocentric": ("x", "y", "z"),
    "geographic": ("lon", "lat", "height"),
    "projected": ("easting", "northing", "height"),
}
# What values are rounded to, in metres and radians.
_RESOLUTION = {
    "geocentric": [1e-8] * 3,
    "geographic": [2e-14, 2e-14, 1e-7],
    "projected": [1e-7] * 3,
}

# A column's place, which may lie between two others → its heading and cells.
Cells = dict[float, tuple[str, Any]]


@dataclass(frozen=True)
class Wishes:
    """How a table is to come back. Without a `crs`, its kinds of coordinates stay."""

    crs: CRS | None = None
    coordinates: str = "both"
    new_epoch: bool = False
    new_errors: bool = False
    typed: bool = False  # whether numbers must be numbers, as in a workbook
    moved_in_time: bool = False


def rewritten(batch: Batch, moved: GeoDataFrame, wishes: Wishes) -> pd.DataFrame:
    """The batch's own columns in their order, then `id`, `x`, `y`, `z` and `frame` if free."""
    grid, xyz = batch.grid, table.nominal_xyz(moved)
    if table.crs_of(moved).is_compound:  # geoid heights give no X, Y, Z
        wishes = replace(wishes, coordinates="own")
    cells: Cells = {i: (h, grid.plain(i, wishes.typed)) for i, h in enumerate(grid.headings)}
    shown = _write_positions(cells, batch, xyz, table.crs_of(moved), wishes)
    _write_station_values(cells, batch, moved, xyz, wishes)
    frame = registry.frame_label(moved.crs)
    labels = {"frame": frame, "crs": axes_label(shown, frame)}
    for role, label in labels.items():
        if role in grid.roles and (role == "frame" or grid.roles[role].position in grid.used):
            twins = [i for i, h in enumerate(grid.headings) if h.lower() == role]
            for place in {grid.roles[role].position, *twins}:
                cells[place] = grid.headings[place], label or frame
    taken = {heading for heading, _ in cells.values()}
    following: dict[str, Any] = {"id": table.ids_of(moved)}
    if wishes.coordinates != "own" and not taken & set(XYZ):
        following |= dict(zip(XYZ, xyz.round(8).T, strict=True))
    following["frame"] = frame
    if labels["crs"] and ("crs" not in grid.roles or grid.roles["crs"].position not in grid.used):
        following["crs"] = labels["crs"]
    ordered = [cells[place] for place in sorted(cells)]
    ordered += [(name, values) for name, values in following.items() if name not in taken]
    result = pd.DataFrame(dict(enumerate(values for _, values in ordered)), range(len(xyz)))
    return result.set_axis([heading for heading, _ in ordered], axis=1)


def _write_positions(
    cells: Cells, batch: Batch, xyz: FloatArray, frame: CRS, wishes: Wishes
) -> list[CRS]:
    """Every kind of coordinates that stays, and the wanted one in place of the table's own."""
    grid, layout = batch.grid, batch.layout
    if layout.ignored:
        names = listing(grid.roles[role].heading for role in layout.ignored)
        warn(f"{grid.source}: the columns {names} are not transformed, and stay as they are.")
    wanted = frames.geocentric(frame) if wishes.coordinates == "geocentric" else wishes.crs
    kinds = list(layout.kinds)
    if wanted and wanted.is_geocentric:
        kinds = [each for each in kinds if each.kind == "geocentric"] or [layout.own]
    if wishes.coordinates == "own" and any(each.roles != COPY for each in kinds):
        alone = layout.own in kinds and layout.own.kind != "geocentric"
        kinds = [k for k in kinds if k.roles != COPY and not (alone and k.kind == "geocentric")]
    for role in (role for each in layout.kinds if each not in kinds for role in each.roles):
        cells.pop(grid.roles[role].position, None)
    lacking = wanted and positions.kind_of(wanted) not in [each.kind for each in kinds]
    shown = []
    for each in kinds:
        crs = registry.in_frame(each.crs, frame)
        if wanted and (positions.kind_of(wanted) == each.kind or (lacking and each == layout.own)):
            crs = frames.horizontal(wanted)
        crs = frames.with_vertical(crs, frames.vertical(frame))
        _write_kind(cells, grid, each, crs, xyz)
        shown.append(crs)
    return shown


def _write_kind(cells: Cells, grid: Grid, old: Coordinates, crs: CRS, xyz: FloatArray) -> None:
    kind, places = positions.kind_of(crs), [grid.roles[role] for role in old.roles]
    # X and Y would be read the other way round where the two CRSs name their axes differently.
    lettered = kind == "projected" and columns.role_in(places[0]) in ("x", "y")
    if kind != old.kind or (lettered and frames.x_is_north(crs) != frames.x_is_north(old.crs)):
        places = _renamed(cells, grid, old, kind)
    if len(places) == 3 and not places[2].unit and frames.leaves_height_unit_open(crs):
        warn(f"{crs.name} states no unit for heights: {places[2].heading} is written in metres.")
    values, sizes = positions.from_geocentric(xyz, crs).T, positions.unit_sizes(places, crs)
    for axis, (column, size) in enumerate(zip(places, sizes, strict=True)):
        new = rounded(values[axis] / size, _RESOLUTION[kind][axis] / size)
        if kind == old.kind == "geographic" and axis < 2:
            before = grid.numbers(old.roles[axis], columns.ANGLES, size)
            turn = 2 * np.pi * np.round((before - values[axis]) / (2 * np.pi))  # as in 0 to 360°
            new = rounded((values[axis] + turn) / size, _RESOLUTION[kind][axis] / size)
            new = sexagesimal.like(grid.cells[int(column.position)], values[axis] + turn, new, axis)
        misnamed = axis == 2 and crs.is_compound and columns.is_ellipsoidal(column)
        heading = f"height [{column.unit}]" if column.unit else "height"
        cells[column.position] = heading if misnamed else column.heading, new


def _renamed(cells: Cells, grid: Grid, old: Coordinates, kind: str) -> list[Column]:
    """The columns for another kind of coordinates, in the places of the old ones."""
    own, headings = [grid.roles[role] for role in old.roles], _HEADINGS[kind]
    places: list[Any] = [column.position for column in own]
    if kind == "geocentric":
        places = sorted([*places, max(places) + 0.5][:3])
    renamed = [Column(place, heading) for place, heading in zip(places, headings, strict=False)]
    if "geocentric" not in (kind, old.kind) and own[2:] and columns.role_in(own[2]) == "height":
        renamed[2] = own[2]
    # Another column that would be read as one of the new ones.
    for role in headings:
        column = grid.roles.get(role)
        if column and column not in own and column.position in cells:
            cells[column.position] = f"original {column.heading}", cells[column.position][1]
    return renamed


def rounded(values: FloatArray, resolution: float) -> FloatArray:
    return values.round(int(np.ceil(-np.log10(resolution) - 1e-9))) + 0.0


def _write_station_values(
    cells: Cells, batch: Batch, moved: GeoDataFrame, xyz: FloatArray, wishes: Wishes
) -> None:
    """Velocities, errors and the epoch, where they changed, in the table's own axes and units."""
    grid, before = batch.grid, batch.points
    # On the same axes, so that only the transformation can make them differ.
    old, new = (_station_values(stations, xyz) for stations in (before, moved))
    for names, values in new.items():
        same = names in old and np.allclose(old[names], values, 1e-6, 1e-11, equal_nan=True)
        if not same and set(names) <= set(grid.roles):
            for role, column in zip(names, values.T, strict=True):
                own = grid.roles[role]
                size = columns.UNITS[own.unit] if own.unit else 1.0
                cells[own.position] = own.heading, rounded(column / size, 1e-10 / size)
    for names in map(tuple, _added_errors(set(grid.roles), wishes)):
        for role, column in zip(names, new.get(names, np.zeros_like(xyz)).T, strict=True):
            if role not in grid.roles:
                cells[max(cells) + 1] = role, rounded(column, 1e-10)
    if wishes.new_epoch and "epoch" in moved:
        place, heading = max(cells) + 1, "epoch"
        if (dates := grid.roles.get("epoch")) and columns.is_epoch_heading(dates):
            place, heading = dates.position, dates.heading
        cells[place] = heading, moved["epoch"].to_numpy()


def _added_errors(roles: set[str], wishes: Wishes) -> list[list[str]]:
    """The columns of errors that a table must have afterwards."""
    changed = (wishes.moved_in_time or wishes.new_errors) and roles & {"sx", "se", "sigma"}
    with_rates = changed and roles & {"svx", "sve"}
    # Sigmas on the axes of the velocities' sigmas hold all that builds up. Others don't.
    alike = ("sx" in roles and "sve" not in roles) or ("se" in roles and "svx" not in roles)
    geocentric = (with_rates and not alike) or (wishes.new_errors and not roles & {"se", "sigma"})
    added = [table.SIGMAS, table.CORRELATIONS] if geocentric else []
    return [*added, table.RATE_CORRELATIONS] if with_rates else added


def _station_values(stations: GeoDataFrame, xyz: FloatArray) -> dict[tuple[str, ...], FloatArray]:
    """Whatever a table may hold besides positions, in SI units."""
    axes, found = enu_axes(xyz), {}
    for names in (
        table.VELOCITIES,
        table.POST_SEISMIC,
        table.VELOCITY_SIGMAS,
        table.RATE_CORRELATIONS,
    ):
        if names[0] in stations:
            found[tuple(names)] = table.numbers_of(stations, names)
    if (velocities := found.get(tuple(table.VELOCITIES))) is not None:
        found[tuple(table.LOCAL_VELOCITIES)] = np.einsum("nij,nj->ni", axes, velocities)
    if set(table.LOCAL_VELOCITY_SIGMAS) <= set(stations.columns):
        names = table.LOCAL_VELOCITY_SIGMAS
        found[tuple(names)] = table.numbers_of(stations, names)
    if (blocks := covariance.position_blocks(stations)) is not None:
        found[tuple(table.SIGMAS)] = sigmas = covariance.block_sigmas(blocks)
        found[tuple(table.CORRELATIONS)] = covariance.block_correlations(blocks)
        found[tuple(table.LOCAL_SIGMAS)] = covariance.block_sigmas(axes @ blocks @ axes.mT)
        found["sigma",] = np.sqrt((sigmas**2).mean(axis=1, keepdims=True))
    return found


def axes_label(shown: list[CRS], frame: str) -> str | None:
    """What the column `crs` must say, if the frame alone wouldn't give the coordinates back."""
    crs = max(shown, key=lambda each: (each.is_projected, each.is_geographic))
    if crs.is_geocentric:
        return None
    if crs.is_compound:
        return frames.crs_text(crs)
    implied = registry.known_frame(frame) or frames.own_frame(frame)
    alike = crs.ellipsoid == implied.ellipsoid and crs.prime_meridian == implied.prime_meridian
    if crs.is_geographic and alike and crs.axis_info[0].unit_name == "degree":
        return None
    if code := crs.to_json_dict().get("id"):
        return f"{code['authority']}:{code['code']}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the datum is lost, which the column `frame` has
        words = [word.lstrip("+") for word in crs.to_proj4().split()]
    return " ".join(word for word in words if word not in ("no_defs", "type=crs"))


def stations_as_batch(stations: GeoDataFrame, grid: Grid) -> Batch:
    """Stations with the grid of their geocentric table, to be given other coordinates."""
    layout = positions.Layout(
        grid.roles, (Coordinates(frames.geocentric(stations.crs), tuple(XYZ)),)
    )
    return Batch(replace(grid, used=set()), layout, stations)
