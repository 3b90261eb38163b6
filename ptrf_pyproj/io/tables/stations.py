"""Stations from the columns of a table or a layer."""

from dataclasses import replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.io import fields
from ptrf_pyproj.io.records import assemble, check_values, station_ids
from ptrf_pyproj.io.tables import positions
from ptrf_pyproj.io.tables.layout import find_layout
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import columns, table
from ptrf_pyproj.stations.covariance import block_correlations, block_sigmas, correlation_blocks

_ONE_PLACE = 2.0  # m


def grid_stations(
    grid: Grid, crs: CRS | None, stem: str, height: float | None, as_points: bool = False
) -> GeoDataFrame:
    """The stations of a table whose columns hold their positions."""
    layout = find_layout(grid, crs, frames.own_frame(stem))
    grid = replace(grid, roles=layout.roles)
    return table_stations(
        grid, positions.read_positions(grid, layout, height), layout.own.crs, as_points
    )


def table_stations(
    grid: Grid, xyz: FloatArray, frame: CRS, as_points: bool = False
) -> GeoDataFrame:
    """Stations at these positions, with the table's known columns and the user's own.

    Mere points may share an id or lack one, and keep an epoch that isn't one as text.
    """
    texts = [name for name in (*table.LABELS, "soln") if name in grid.roles]
    known = pd.DataFrame({name: grid.texts(name) for name in texts}, range(len(xyz)), dtype=object)
    numbered = identify(known, grid)
    for name in ("epoch", *table.SPAN):
        if name in grid.roles:
            try:
                known[name] = grid.epochs(name)
            except PtrfError:
                if not as_points:
                    raise
                known[name] = grid.texts(name)
    axes = enu_axes(np.nan_to_num(xyz).clip(-1e9, 1e9))  # bad positions are named below
    if (blocks := error_blocks(grid, axes)) is not None:
        known[table.SIGMAS] = block_sigmas(blocks)
        if (correlations := block_correlations(blocks)).any():
            known[table.CORRELATIONS] = correlations
    _add_velocities(known, grid, axes)
    for names in (table.RATE_CORRELATIONS, table.POST_SEISMIC):
        if grid.has(names):
            known[names] = np.column_stack([grid.numbers(name) for name in names])
    own = {f"{n}_" if n in known else n: values for n, values in grid.others().items()}
    known = known.assign(**own)
    if as_points:
        check_values(grid.source, known, xyz, grid.lines)
        stations = table.build_stations(known, xyz, frame)
        # Every batch has a column for each role, though it may be empty in this one.
        roles = [n for n in table.LABELS + table.NUMBERS if n in grid.roles and n not in stations]
        stations = stations.assign(**{n: None if n in table.LABELS else np.nan for n in roles})
    else:
        _require_network(grid, xyz, numbered)
        stations = assemble(grid.source, known, xyz, grid.lines, frame)
    if numbered:
        stations.attrs["numbered"] = len(stations)
    return stations


def _require_network(grid: Grid, xyz: FloatArray, numbered: bool) -> None:
    """Rows without ids of their own, all at one place, are one station's time series."""
    if (numbered or grid.guessed) and len(xyz) > 2 and np.ptp(xyz, axis=0).max() < _ONE_PLACE:
        raise PtrfError(
            f"{grid.source}: all rows are within {_ONE_PLACE:g} m of each other, so this looks "
            "like one station's time series, not a network. If not, give them a column id."
        )


def identify(known: pd.DataFrame, grid: Grid) -> bool:
    """Fill in `id` and `domes`. True if the rows had to be numbered."""
    domes = [fields.valid_domes(text) for text in table.texts_of(known, "domes")]
    label = next((name for name in ("code", "name", "site") if name in known), None)
    numbered = "id" not in known and label is None and not any(domes)
    if numbered:
        known["id"] = [str(number) for number in range(1, len(known) + 1)]
        grid.notes.append("There are no ids: the rows are numbered, and match others by order.")
    elif "id" not in known:
        known["id"] = station_ids(domes, list(table.texts_of(known, label or "code")))
    known["domes"] = [
        name or None for name in table.domes_of(known.assign(domes=np.array(domes, object)))
    ]
    return numbered


def error_blocks(grid: Grid, axes: FloatArray | None) -> FloatArray | None:
    """Covariances, (n, 3, 3), from sigmas in X, Y, Z, in east, north, up, or for all axes."""
    local = False
    if grid.has(table.SIGMAS):
        sigmas = grid.sigmas(table.SIGMAS)
    elif local := grid.has(table.LOCAL_SIGMAS):
        sigmas = grid.sigmas(table.LOCAL_SIGMAS)
    elif "sigma" in grid.roles:
        sigmas = np.repeat(grid.sigmas(["sigma"]), 3, axis=1)
    else:
        return None
    if np.isnan(sigmas).all():
        return None
    fields.require_lines(
        np.isfinite(sigmas).all(axis=1), grid.source, grid.lines, "a sigma is missing."
    )
    blocks = np.eye(3)
    if not local and grid.has(table.CORRELATIONS):
        pairs = np.nan_to_num(np.column_stack([grid.numbers(name) for name in table.CORRELATIONS]))
        blocks = correlation_blocks(pairs)
        cause = "the correlations are not positive definite."
        fields.require_lines(
            np.linalg.eigvalsh(blocks)[:, 0] > -1e-9, grid.source, grid.lines, cause
        )
    blocks = blocks * (sigmas[:, :, None] * sigmas[:, None, :])
    return axes.mT @ blocks @ axes if local and axes is not None else blocks


def _add_velocities(known: pd.DataFrame, grid: Grid, axes: FloatArray) -> None:
    local = not grid.has(table.VELOCITIES)
    names = table.LOCAL_VELOCITIES if local else table.VELOCITIES
    if not grid.has(names):
        return
    # "vx [mm]" can only mean millimetres a year.
    units = columns.SPEEDS | columns.LENGTHS
    velocities = np.column_stack([grid.numbers(name, units) for name in names])
    speeds = np.nan_to_num(abs(velocities)).max(axis=1)
    if not grid.roles[names[0]].unit and table.look_like_millimetres(velocities):
        cause = "velocities above 1 m/yr look like mm/yr. State the unit, as in 'vx [mm/yr]'."
        fields.require_lines(speeds <= table.FASTEST, grid.source, grid.lines, cause)
    known[table.VELOCITIES] = np.einsum("nij,ni->nj", axes, velocities) if local else velocities
    if grid.has(table.LOCAL_VELOCITY_SIGMAS):
        known[table.LOCAL_VELOCITY_SIGMAS] = sigmas = grid.sigmas(
            table.LOCAL_VELOCITY_SIGMAS, units
        )
        known[table.VELOCITY_SIGMAS] = np.sqrt(np.einsum("nij,ni->nj", axes**2, sigmas**2))
    if grid.has(table.VELOCITY_SIGMAS):
        known[table.VELOCITY_SIGMAS] = grid.sigmas(table.VELOCITY_SIGMAS, units)
