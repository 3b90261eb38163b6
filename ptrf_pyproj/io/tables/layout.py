"""Which columns of a table hold its positions, and in which CRS."""

from dataclasses import replace

import numpy as np
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError, listing, prefixed, quietly, warn
from ptrf_pyproj.geodesy import areas, frames
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.conversions import near_surface
from ptrf_pyproj.io.records import XYZ
from ptrf_pyproj.io.tables.positions import (
    Coordinates,
    Layout,
    as_axes,
    from_geocentric,
    read_positions,
    to_geocentric,
)
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations.columns import COPY, Column

_SAMPLE = 200  # rows that decide what X and Y are; every first batch has as many


_ORDERS = ("northing,easting", "easting,northing")


_HIGHEST = 20_000.0  # m; a larger Z is no height


_BEYOND_AREA = 3.0  # degrees by which a grid is still used outside its stated area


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
    axes = as_axes(names["crs"])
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
    xyz = to_geocentric(np.column_stack([plane, np.zeros(len(plane))]), crs)
    if not np.isfinite(xyz).all() or crs.area_of_use is None:
        return bool(np.isfinite(xyz).all())
    distances = areas.nearest_inside(crs.area_of_use.bounds, areas.places_of(xyz, crs))[1]
    return bool(np.median(distances) < _BEYOND_AREA)
