"""Which columns of a table hold its positions, and in which CRS."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, line_error, listing, prefixed, quietly, warn
from ptrf_pyproj.geodesy import areas, frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import from_xyz, near_surface, to_xyz
from ptrf_pyproj.geodesy.design import enu_axes
from ptrf_pyproj.io import fields
from ptrf_pyproj.io.records import XYZ
from ptrf_pyproj.io.tables import columns
from ptrf_pyproj.io.tables.columns import COPY, Column
from ptrf_pyproj.io.tables.values import Grid

_SAMPLE = 200  # rows that decide what X and Y are; every first batch has as many
_ORDERS = ("northing,easting", "easting,northing")
_HIGHEST = 20_000.0  # m; a larger Z is no height
_BEYOND_AREA = 3.0  # degrees by which a grid is still used outside its stated area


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


def find_layout(grid: Grid, given: CRS | None, fallback: CRS, geoid: bool = False) -> Layout:
    """The layout in the user's CRS, in that of the table's own columns, or in `fallback`.

    Heights above a `geoid` are refused, unless the caller can deal with them.
    """
    crs = table_crs(grid, given, fallback)
    roles, plain = _with_grid_axes(grid, crs), frames.horizontal(crs)
    grid = replace(grid, roles=roles)
    kinds, ignored = [], []
    flat = {"lon", "easting"} & set(roles)
    if {"x", "y"} <= set(roles) and ("z" in roles or not flat) and grid.has(XYZ):
        kinds.append(Coordinates(frames.geocentric(crs), tuple(XYZ)))
    height = [role for role in ("height", *(() if kinds else ("z",))) if role in roles][:1]
    if COPY[0] in roles:
        kinds.append(Coordinates(frames.geocentric(crs), COPY))
    if {"lon", "lat"} <= set(roles) or (not kinds and grid.has(["lon", "lat"])):
        geographic = plain if plain.is_geographic else registry.geographic(crs)
        kinds.append(Coordinates(geographic, ("lon", "lat", *height)))
    if {"easting", "northing"} <= set(roles) or (not kinds and grid.has(["easting", "northing"])):
        if plain.is_projected:
            kinds.append(Coordinates(plain, ("easting", "northing", *height)))
        elif kinds:
            ignored += ["easting", "northing"]
        else:
            raise PtrfError(
                f"{grid.source}: easting and northing need their projected CRS: crs=. For a site "
                "grid that has none, use calibrate_site."
            )
    if not kinds:
        raise PtrfError(f"{grid.source} holds vectors, not positions. Use it as ties.")
    if chosen := [each for each in kinds if roles[each.roles[0]].chosen]:
        others = [each for each in kinds if each not in chosen]
        following = [each for each in others if _agrees(grid, chosen[0], each)]
        ignored += [role for each in others if each not in following for role in each.roles[:2]]
        kinds = [each for each in kinds if each in chosen or each in following]
    if kinds[0].kind != "geocentric":
        if not geoid:
            frames.require_ellipsoidal_heights(crs)
        heights = frames.vertical(crs)
        kinds = [replace(each, crs=frames.with_vertical(each.crs, heights)) for each in kinds]
    return Layout(roles, tuple(kinds), tuple(ignored))


def _agrees(grid: Grid, first: Coordinates, other: Coordinates) -> bool:
    """Whether another kind of coordinates has the same places as that which the user chose."""
    sample = _sample(grid)
    try:
        with quietly():
            read_positions(sample, Layout(grid.roles, tuple(_geocentric_first(first, other))), 0.0)
    except PtrfError:
        return False
    return True


def _geocentric_first(*kinds: Coordinates) -> list[Coordinates]:
    return sorted(kinds, key=lambda each: each.kind != "geocentric")


def _sample(grid: Grid) -> Grid:
    """The first rows, on which reading leaves no mark."""
    cells = [column[:_SAMPLE] for column in grid.cells]
    return replace(grid, cells=cells, lines=grid.lines[:_SAMPLE], notes=[], used=set())


def table_crs(grid: Grid, given: CRS | None, fallback: CRS) -> CRS:
    """The column `frame` names the frame, and `crs` the projection or the unusual axes."""
    names = {role: _only_value(grid, role, given) for role in ("frame", "crs")}
    axes = _as_axes(names["crs"])
    if given and len(given.axis_info) == 2 and axes:  # it says nothing against the heights
        given = frames.with_vertical(given, frames.vertical(axes))
    if given and (frames.horizontal(given).is_projected or not names["crs"]):
        return given
    if given:
        if not (axes and (axes.is_projected or axes.is_compound)):
            return given
        heights = frames.vertical(given) or frames.vertical(axes)
        return frames.with_vertical(registry.in_frame(axes, given), heights)
    if not names["frame"]:
        if axes is None and frames.is_own(fallback):
            grid.notes.append("No frame is named, so the CRS is called after the file.")
        return axes or fallback
    with prefixed(grid.source):
        frame = registry.frame_called(names["frame"], grid.notes)
        if axes is None:  # a projected CRS in the column `frame` says both
            return registry.known_crs(names["frame"]) or frame
    if frames.is_own(frame):
        frame = frames.own_frame(frame.name, axes)
    return frames.with_vertical(registry.in_frame(axes, frame), frames.vertical(axes))


def _as_axes(text: str | None) -> CRS | None:
    """The CRS in the column `crs`; None if that is a column of the user's own."""
    with contextlib.suppress(PtrfError):
        return registry.as_crs(text) if text else None
    return None


def _only_value(grid: Grid, role: str, given: CRS | None) -> str | None:
    if role not in grid.roles:
        return None
    named = list(dict.fromkeys(filter(None, grid.peek(role))))
    if len(named) > 1 and not given:
        known = {registry.known_crs(name) or name for name in named}
        if len(known) > 1 and (role == "frame" or any(isinstance(each, CRS) for each in known)):
            cause = f"the rows are in several frames, {listing(named, 3)}"
            raise PtrfError(f"{grid.source}: {cause}. Split the file, or give crs=.")
    return next(iter(named), None)


def _with_grid_axes(grid: Grid, crs: CRS) -> dict[str, Column]:
    """In a projected CRS, X and Y become easting and northing, unless their numbers forbid it."""
    roles, crs = dict(grid.roles), frames.horizontal(crs)
    if not (crs.is_projected and {"x", "y"} <= set(roles)) or "easting" in roles:
        return roles
    sample = _sample(grid)
    plane = sample.required(["x", "y"], default=crs.axis_info[0].unit_conversion_factor)
    xyz = sample.required(XYZ) if "z" in roles else np.zeros((1, 3))
    geocentric = near_surface(xyz).all()
    fits = {"x": within_area(plane, crs), "y": within_area(plane[:, ::-1], crs)}
    if geocentric and (abs(xyz[:, 2]).max() > _HIGHEST or not any(fits.values())):
        if abs(xyz[:, 2]).max() > _HIGHEST:
            grid.notes.append("X, Y, Z are geocentric: Z is too large for a height.")
        else:
            cause = f"as grid coordinates they would lie far outside {crs.name}"
            warn(f"{grid.source}: X, Y, Z are taken as geocentric: {cause}.", grid.notes)
        return roles
    if grid.guessed:
        orders = [",".join(grid.headings).replace("x,y,z", f"{o},height") for o in _ORDERS]
        maps = " or ".join(f"columns='{each}'" for each in orders)
        raise PtrfError(f"{grid.source} has no header, and may hold grid coordinates. Give {maps}.")
    surveyors = frames.x_is_north(crs)
    usual, other = ("y", "x") if surveyors else ("x", "y")
    east = other if fits[other] and not fits[usual] else usual
    if is_settled := COPY[0] in roles:  # by the geocentric copy
        grid_places = from_geocentric(sample.required(COPY), crs)[:, 0]
        east = "xy"[int(abs(plane - grid_places[:, None]).sum(axis=0).argmin())]
    north = "x" if east == "y" else "y"
    reading = (
        f"{roles[east].heading} is taken as the east-west and {roles[north].heading} as the "
        f"north-south coordinate of {crs.name}"
    )
    if geocentric and not is_settled:
        advice = "For geocentric X, Y, Z, give the frame alone as crs=."
        warn(f"{grid.source}: {reading}, though they could be geocentric. {advice}", grid.notes)
    elif not is_settled and (east != usual or (surveyors and fits[other])):
        warn(f"{grid.source}: {reading}. If that is wrong, map them with columns=.", grid.notes)
    else:
        grid.notes.append(f"{reading}.")
    roles["easting"], roles["northing"] = roles.pop(east), roles.pop(north)
    if "z" in roles:
        roles["height"] = roles.pop("z")
    return roles


def within_area(plane: FloatArray, crs: CRS) -> bool:
    """Whether most of these eastings and northings, in metres, are where the grid is used."""
    xyz = _to_xyz(np.column_stack([plane, np.zeros(len(plane))]), crs)
    if not np.isfinite(xyz).all() or crs.area_of_use is None:
        return bool(np.isfinite(xyz).all())
    distances = areas.nearest_inside(crs.area_of_use.bounds, areas.places_of(xyz, crs))[1]
    return bool(np.median(distances) < _BEYOND_AREA)


def _to_xyz(values: FloatArray, crs: CRS) -> FloatArray:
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
    if "crs" in grid.roles and _as_axes(next(filter(None, grid.peek("crs")), None)):
        grid.used.add(grid.roles["crs"].position)
    if first.kind == "geocentric":
        xyz = grid.required(first.roles)
    else:
        heights = table_heights(grid, height, first.crs)
        xyz = _to_xyz(np.column_stack([_plane(grid, first), heights]), first.crs)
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
        found = _to_xyz(values, other.crs)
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
