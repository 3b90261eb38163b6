"""Tables of plane coordinates, which may have no CRS and no heights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import from_xyz
from ptrf_pyproj.geodesy.planes import Plane
from ptrf_pyproj.io.tables import positions
from ptrf_pyproj.io.tables.layout import find_layout, table_crs
from ptrf_pyproj.io.tables.rewriting import Cells, axes_label, rounded
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import columns

_LEVELS = ("rl", "level", "reducedlevel", "orthoheight", "orthometricheight", "ortho")


@dataclass(frozen=True)
class PlaneTable:
    """A table's `coordinates`, (n, 3), as x, y, z of its `plane`; z is NaN for no height.

    `roles` are those of the columns that they came from, and `others` those of any other copies.
    """

    grid: Grid
    plane: Plane
    coordinates: FloatArray
    roles: tuple[str, ...]
    others: tuple[str, ...] = ()

    def points(self) -> GeoDataFrame:
        """With all columns that aren't coordinates."""
        used = {self.grid.roles[role].position for role in (*self.roles, *self._stale)}
        own = pd.DataFrame(replace(self.grid, used=used).others(), range(len(self.coordinates)))
        if (ids := self.grid.roles.get("id")) and ids.heading in own:
            own[ids.heading] = self.grid.peek("id")
        return GeoDataFrame(own, geometry=points_at(self.coordinates), crs=self.plane.crs)

    @property
    def _stale(self) -> list[str]:
        return [*self.others, *(role for role in ("frame", "crs") if role in self.grid.roles)]

    def rewritten(self, coordinates: FloatArray, target: Plane, typed: bool) -> pd.DataFrame:
        """The table with new x, y, z in place of its own, and with their CRS if they have one."""
        grid = self.grid
        cells: Cells = {i: (h, grid.plain(i, typed)) for i, h in enumerate(grid.headings)}
        for role in self._stale:
            cells.pop(grid.roles[role].position, None)
        values = coordinates[:, target.order].T
        sizes = (target.unit, target.unit, target.height_unit)
        names = _headings(target)
        for role, name, column, size in zip(self.roles, names, values, sizes, strict=False):
            old = grid.roles[role]
            keeps = columns.role_in(old) == name.lower() or (
                role == "height" and (old.unit or not target.lettered)
            )
            ratio = size / columns.UNITS[old.unit] if keeps and old.unit else 1.0
            step = 1e-12 if name in ("lon", "lat") else 1e-7
            heading = old.heading if keeps else name
            if name == "height" and target.crs and frames.leaves_height_unit_open(target.crs):
                heading += "" if keeps and old.unit else " [m]"
            cells[old.position] = heading, rounded(column * ratio, step)
        ordered = [cells[place] for place in sorted(cells)]
        if target.crs:
            frame = registry.frame_label(target.crs)
            labels = {"frame": frame, "crs": axes_label([target.crs], frame)}
            ordered += [(name, label) for name, label in labels.items() if label]
        result = pd.DataFrame(dict(enumerate(v for _, v in ordered)), range(len(coordinates)))
        return result.set_axis([heading for heading, _ in ordered], axis=1)


def _headings(plane: Plane) -> tuple[str, str, str]:
    if plane.crs and plane.crs.is_geocentric:
        raise PtrfError("A calibrated table has plane or geographic coordinates, not X, Y, Z.")
    if plane.crs and plane.crs.is_geographic:
        return "lon", "lat", "height"
    return ("X", "Y", "Z") if plane.lettered else ("easting", "northing", "height")


def points_at(coordinates: FloatArray) -> np.ndarray:
    """Points, which are 2D where z is NaN."""
    points, flat = (
        np.asarray(shapely.points(np.nan_to_num(coordinates))),
        np.isnan(coordinates[:, 2]),
    )
    points[flat] = shapely.points(coordinates[flat, :2])
    return points


def plane_table(grid: Grid, given: CRS | None, expected: Plane | None) -> PlaneTable:
    """The table in the user's CRS, else in the one that it states, else in the `expected` plane.

    With none of these, a heading's unit is that of the plane.
    """
    grid = with_levels(grid)
    crs = given or stated_crs(grid, expected.crs if expected else None)
    if crs is None:
        return site_table(grid, expected)
    heading = (
        columns.split_heading(grid.roles["height"].heading)[0] if "height" in grid.roles else ""
    )
    if heading.startswith(("ell", "hell", "hae")) and not (given and given.is_compound):
        crs = frames.horizontal(crs).to_3d()
    layout = find_layout(grid, crs, crs, geoid=True)
    grid, own = replace(grid, roles=layout.roles), layout.own
    roles = [role for each in layout.kinds for role in each.roles]
    others = tuple(role for role in (*roles, *layout.ignored) if role not in own.roles)
    plane = Plane.of(own.crs)
    if own.kind == "projected":
        if own.roles[2:] and not grid.roles[own.roles[2]].unit:
            warn_of_open_unit(own.crs)
        return PlaneTable(grid, plane, _numbers(grid, own.roles, plane), own.roles, others)
    layout = replace(layout, kinds=(own,))
    coordinates = from_xyz(positions.read_positions(grid, layout, 0.0), own.crs)
    if own.kind == "geographic":
        known = np.isfinite(grid.numbers(own.roles[2])) if own.roles[2:] else False
        coordinates[:, 2] = np.where(known, coordinates[:, 2], np.nan)
    return PlaneTable(grid, plane, coordinates, own.roles, others)


def with_levels(grid: Grid) -> Grid:
    """With a surveyor's heading for heights, which among stations would be no ellipsoidal ones."""
    if "height" in grid.roles or ("z" in grid.roles and "easting" not in grid.roles):
        return grid
    for position, heading in enumerate(grid.headings):
        name, unit = columns.split_heading(heading)
        if name in _LEVELS:
            return replace(
                grid, roles={**grid.roles, "height": columns.Column(position, heading, unit)}
            )
    return grid


def warn_of_open_unit(crs: CRS) -> None:
    if frames.leaves_height_unit_open(crs):
        warn(
            f"{crs.name} states no unit for heights, which are taken to be in metres. For feet, "
            "give it a vertical CRS in feet, as in EPSG:2263+6360."
        )


def stated_crs(grid: Grid, expected: CRS | None) -> CRS | None:
    """What the columns `frame` and `crs` say; `expected` if that agrees and says more."""
    if not any(any(grid.peek(role)) for role in {"frame", "crs"} & grid.roles.keys()):
        return expected
    stated = table_crs(grid, None, expected or frames.own_frame(frames.UNNAMED))
    only_frame = not (stated.is_projected or stated.is_compound)
    return expected if expected and only_frame and registry.aligned(stated, expected) else stated


def site_table(grid: Grid, plane: Plane | None) -> PlaneTable:
    """A table whose coordinates are just numbers: easting and northing, or X and Y."""
    grid = with_levels(grid)
    pair = next((p for p in (("easting", "northing"), ("x", "y")) if set(p) <= set(grid.roles)), ())
    if not pair:
        found = listing(grid.headings)
        raise PtrfError(
            f"{grid.source} has no plane coordinates among {found}. Name them easting and "
            "northing, or x and y; or give the CRS of degrees with crs=."
        )
    roles = (*pair, *[role for role in ("height", "z") if role in grid.roles][:1])
    if plane is None:
        unit = columns.LENGTHS.get(grid.roles[pair[0]].unit or "m", 1.0)
        plane = Plane(None, unit, unit)
    plane = replace(plane, crs=None, lettered=pair[0] == "x")
    return PlaneTable(grid, plane, _numbers(grid, roles, plane), roles)


def _numbers(grid: Grid, roles: tuple[str, ...], plane: Plane) -> FloatArray:
    metres = np.full((len(grid.lines), 3), np.nan)
    metres[:, :2] = grid.required(roles[:2], default=plane.unit)
    if roles[2:]:
        metres[:, 2] = grid.numbers(roles[2], default=plane.height_unit)
    return metres[:, plane.order] / [plane.unit, plane.unit, plane.height_unit]
