"""Reading a table a batch of rows at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.errors import line_error
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.io.content import first_bytes, load, plain_content
from ptrf_pyproj.io.tables import positions
from ptrf_pyproj.io.tables.cells import HEADER_WITHIN, read_grid
from ptrf_pyproj.io.tables.layout import find_layout
from ptrf_pyproj.io.tables.stations import table_stations
from ptrf_pyproj.io.tables.values import Grid
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.columns import Columns


@dataclass(frozen=True)
class Batch:
    """Some rows of a table: their cells, and the points that they are."""

    grid: Grid
    layout: positions.Layout
    points: GeoDataFrame


def table_grids(
    path: Path, size: int, columns: Columns, encoding: str | None, sheet: str | None
) -> Iterator[Grid]:
    """A plain text table, `size` lines at a time; any other table whole.

    In batches the user's own columns stay text, since one can't tell what the next will hold.
    """
    head = first_bytes(path, 65_536)
    with path.open("rb") as stream:
        is_plain = b"\0" not in head and not head.startswith((b"\x1f", b"PK"))
        lines = _next_lines(stream, size + 2 * HEADER_WITHIN) if is_plain else []
        if not (is_plain and stream.peek(1)):
            yield read_grid(load(path, encoding), columns, sheet)
            return
        header: list[bytes] = []
        skipped, first = 0, True
        while lines:
            following = _next_lines(stream, size)
            # A tail of comments and empty lines is no table by itself.
            while following and not any(
                line.strip(b" \t\r\n,;-=_")[:1] not in b"#" for line in following
            ):
                lines, following = lines + following, _next_lines(stream, size)
            content = plain_content(path, b"".join(header + lines), encoding, skipped)
            grid = replace(read_grid(content, columns, sheet), typed=True)
            yield grid
            if first:
                columns = grid.headings if grid.guessed else columns  # guess only once
                header, skipped, first = lines[: grid.lines[0] - 1], 1 - grid.lines[0], False
            lines, skipped = following, skipped + len(lines)


def table_batches(
    grids: Iterator[Grid], crs: CRS | None, fallback: CRS, height: float | None
) -> Iterator[Batch]:
    """Each grid's points, in the layout of the first. Ids may be missing, or repeat."""
    first = next(grids)
    layout, count = find_layout(first, crs, fallback, geoid=True), 0
    labels = [role for role in ("frame", "crs") if role in layout.roles and crs is None]
    stated = {role: {None, *first.peek(role)} for role in labels}
    for grid in itertools.chain([first], grids):
        grid = replace(grid, roles=layout.roles)
        if any(not stated[role].issuperset(grid.peek(role)) for role in labels):
            other = find_layout(replace(grid, roles=first.roles), crs, fallback, geoid=True)
            if other.own.crs != layout.own.crs:
                cause = "the rows are in several frames. Split the file, or give crs=."
                raise line_error(grid.source, grid.lines[0], cause)
        xyz = positions.read_positions(grid, layout, height)
        points = table_stations(grid, xyz, layout.own.crs, as_points=True)
        if heights := frames.vertical(layout.own.crs):
            points = table.in_crs(points, frames.with_vertical(points.crs, heights))
        if "numbered" in points.attrs:
            points["id"] = points["site"] = [str(count + n + 1) for n in range(len(points))]
        count += len(points)
        yield Batch(grid, layout, points)


def _next_lines(stream: IO[bytes], count: int) -> list[bytes]:
    """So many lines, and a few more if they end inside a quoted cell."""
    lines = list(itertools.islice(stream, count))
    quotes = sum(line.count(b'"') for line in lines)
    while quotes % 2 and len(lines) < count + 100 and (line := stream.readline()):
        lines.append(line)
        quotes += line.count(b'"')
    return lines
