"""What a file holds, whichever kind it is."""

from pathlib import Path
from typing import Any

from ptrf_pyproj.display import Summary
from ptrf_pyproj.errors import listing, warn
from ptrf_pyproj.files import PathLike
from ptrf_pyproj.io import layers
from ptrf_pyproj.io.content import load
from ptrf_pyproj.io.formats import known
from ptrf_pyproj.io.reading import read_solution
from ptrf_pyproj.io.records import IsSeries
from ptrf_pyproj.io.series import read_series
from ptrf_pyproj.io.side_files import read_discontinuities, read_psd, read_station_list
from ptrf_pyproj.io.tables.cells import read_grid
from ptrf_pyproj.io.tables.ties import holds_ties, table_ties
from ptrf_pyproj.stations.solution import Solution


def describe(path: PathLike, **options: Any) -> Summary:
    """What a file holds and what was assumed, whichever kind of file it is."""
    if not layers.is_layer(path):
        found = known.format_of(
            content := load(path, options.get("encoding")), "columns" in options
        )
        if found.read_series:
            return _series(path, found.name, options)
        kind = found.name
        if kind.startswith("PSD") or kind in ("discontinuities", "list"):
            unused = [f"{name}=" for name in options if name != "encoding" and options[name]]
            if unused:
                warn(f"{content.source} has no stations, so it is read without {listing(unused)}.")
        if kind.startswith("PSD"):
            return read_psd(path).summary()
        if kind in ("discontinuities", "list"):
            count = len(read_station_list(path) if kind == "list" else read_discontinuities(path))
            title = f"{content.source}: {'station list' if kind == 'list' else kind}"
            return Summary(title, (f"rows: {count}",), figures={"rows": count})
        if kind == "table":
            grid = read_grid(content, options.get("columns") or {}, options.get("layer"))
            if holds_ties(grid):
                return table_ties(grid).summary()
    try:
        return read_solution(path, **options).summary()
    except IsSeries:
        if not layers.is_layer(path) and found is not known.TABLE:
            raise
        return _series(path, "time series", options)


def _series(path: PathLike, kind: str, options: dict[str, Any]) -> Summary:
    return Solution(read_series(path, **options), source=Path(path).name, format=kind).summary()
