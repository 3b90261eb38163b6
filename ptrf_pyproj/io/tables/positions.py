"""The positions in a table, as geocentric metres."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, line_error, listing, warn
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import from_xyz, to_xyz
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.io import fields
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import columns
from ptrf_pyproj.stations.columns import COPY, Column


@dataclass(frozen=True)
class Coordinates:
    """One kind of coordinates in a table: X, Y, Z, or east, north and any height."""

    crs: CRS
    roles: tuple[str, ...]

    @property
    def kind(self) -> str:
        return kind_of(self.crs)


@dataclass(frozen=True)
class Layout:
    """A table's `roles` once X and Y are understood, and its kinds of coordinates.

    Positions are read from the first kind, and the others must agree. `ignored` are the roles of
    coordinates that can't be checked, or that the user chose against.
    """

    roles: dict[str, Column]
    kinds: tuple[Coordinates, ...]
    ignored: tuple[str, ...] = ()

    @property
    def own(self) -> Coordinates:
        """The kind that the user works in."""
        order = ("projected", "geographic", "geocentric")
        return min(self.kinds, key=lambda each: (order.index(each.kind), each.roles == COPY))


def kind_of(crs: CRS) -> str:
    """geocentric, geographic or projected."""
    crs = frames.horizontal(crs)
    return "geocentric" if crs.is_geocentric else "projected" if crs.is_projected else "geographic"


def as_axes(text: str | None) -> CRS | None:
    """The CRS in the column `crs`; None if that is a column of the user's own."""
    with contextlib.suppress(PtrfError):
        return registry.as_crs(text) if text else None
    return None


def to_geocentric(values: FloatArray, crs: CRS) -> FloatArray:
    """From the east-west and north-south coordinate and the height, in SI units."""
    native = values / own_sizes(crs)
    return to_xyz(native[:, [1, 0, 2]] if frames.north_comes_first(crs) else native, crs)


def from_geocentric(xyz: FloatArray, crs: CRS) -> FloatArray:
    """X, Y, Z, or the east-west and north-south coordinate and the height, in SI units."""
    if crs.is_geocentric:
        return xyz
    native = from_xyz(xyz, crs)
    return (native[:, [1, 0, 2]] if frames.north_comes_first(crs) else native) * own_sizes(crs)


def own_sizes(crs: CRS) -> FloatArray:
    """The SI size of the CRS's own units, which hold where a heading names none."""
    across = crs.axis_info[0].unit_conversion_factor
    return np.array([across, across, frames.height_unit(crs)])


def unit_sizes(roles: list[Column], crs: CRS) -> FloatArray:
    """The SI size of the unit of each of these columns of coordinates."""
    own = zip(roles, own_sizes(crs), strict=False)
    return np.array([columns.UNITS[column.unit] if column.unit else size for column, size in own])


def read_positions(grid: Grid, layout: Layout, height: float | None) -> FloatArray:
    """Geocentric metres, (n, 3). Every copy is consumed, so that none can go stale."""
    first, *others = layout.kinds
    grid.used.update(
        c.position for r, c in grid.roles.items() if r in ("frame", "lon", "lat", "height")
    )
    if "crs" in grid.roles and as_axes(next(filter(None, grid.peek("crs")), None)):
        grid.used.add(grid.roles["crs"].position)
    if first.kind == "geocentric":
        xyz = grid.required(first.roles)
    else:
        heights = table_heights(grid, height, first.crs)
        xyz = to_geocentric(np.column_stack([_plane(grid, first), heights]), first.crs)
    for other in others:
        _require_agreement(grid, first, other, xyz)
    return xyz


def _plane(grid: Grid, coordinates: Coordinates) -> FloatArray:
    roles, unit = coordinates.roles[:2], own_sizes(coordinates.crs)[0]
    if coordinates.kind == "projected":
        return grid.required(roles, default=unit)
    plane = grid.required(roles, columns.ANGLES, unit)
    within = (abs(plane) <= np.array([2, 0.5]) * math.pi + 1e-12).all(axis=1)
    fields.require_lines(within, grid.source, grid.lines, "longitude or latitude is out of range.")
    return plane


def table_heights(grid: Grid, default: float | None, crs: CRS) -> FloatArray:
    """The height column in metres, or the user's value for all."""
    role = next((role for role in ("height", "z") if role in grid.roles), None)
    if role is None:
        if default is None:
            raise frames.NoHeights(
                f"{grid.source}: heights are missing. Add them, or give height=."
            )
        grid.notes.append(f"There are no heights; all are taken as {default:g} m.")
        return np.full(len(grid.lines), default)
    column = grid.roles[role]
    if _is_above_sea(column) and not crs.is_compound:
        cause = "is taken as ellipsoidal, not above sea level"
        warn(f"{grid.source}: {column.heading} {cause}.", grid.notes)
    if columns.is_ellipsoidal(column) and crs.is_compound:
        cause = f"is taken as a height of {crs.name}, not as ellipsoidal"
        warn(f"{grid.source}: {column.heading} {cause}.", grid.notes)
    if not column.unit and frames.leaves_height_unit_open(crs):
        warn(
            f"{grid.source}: {crs.name} states no unit for heights, so {column.heading} is taken "
            f"to be in metres. For feet, head it '{column.heading} [ftUS]' or [ft].",
            grid.notes,
        )
    if default is not None:
        return np.nan_to_num(grid.numbers(role, default=frames.height_unit(crs)), nan=default)
    heights = grid.numbers(role, default=frames.height_unit(crs))
    if (missing := np.isnan(heights)).any():
        cause = f"the value of {column.heading} is missing. Add it, or give height=."
        message = str(line_error(grid.source, grid.lines[missing.argmax()], cause))
        raise frames.NoHeights(message, only_some=not missing.all())
    return heights


def _is_above_sea(column: Column) -> bool:
    return columns.split_heading(column.heading)[0].startswith(("alt", "elev"))


def _require_agreement(grid: Grid, first: Coordinates, other: Coordinates, xyz: FloatArray) -> None:
    """Two kinds agree if they are within their last digits and a millimetre of each other."""
    if other.kind == "geocentric":
        values = found = grid.required(other.roles)
    else:
        values = from_geocentric(xyz, other.crs)
        values[:, :2] = _plane(grid, other)
        if len(other.roles) == 3 and not _is_above_sea(grid.roles[other.roles[2]]):
            heights = grid.numbers(other.roles[2], default=frames.height_unit(other.crs))
            values[:, 2] = np.where(np.isnan(heights), values[:, 2], heights)
        found = to_geocentric(values, other.crs)
    apart = np.linalg.norm(enu_axes(xyz) @ (found - xyz)[:, :, None], axis=(1, 2))
    limit = 1e-3 + _rounding(grid, first) + _rounding(grid, other)
    if (wrong := ~(apart <= limit)).any():
        names = [
            listing(grid.roles[role].heading for role in each.roles) for each in (first, other)
        ]
        chosen = first if other.roles == COPY else other
        mapping = ", ".join(f"'{role}': '{grid.roles[role].heading}'" for role in chosen.roles)
        raise line_error(
            grid.source,
            grid.lines[wrong.argmax()],
            f"{names[0]} and {names[1]} disagree by {apart[wrong.argmax()]:.4g} m. Remove the "
            f"columns that are out of date, or choose one kind, as with columns={{{mapping}}}.",
        )


def _rounding(grid: Grid, coordinates: Coordinates) -> float:
    """How far, in metres, the last digits may put a point."""
    sizes = unit_sizes([grid.roles[role] for role in coordinates.roles], coordinates.crs)
    steps = sizes * [grid.last_digit(role) for role in coordinates.roles]
    steps[:2] *= 6.4e6 if coordinates.kind == "geographic" else 1
    return float(np.linalg.norm(steps))
