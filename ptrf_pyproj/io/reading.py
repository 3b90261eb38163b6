"""Reading any supported file, told by its content."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import pandas as pd
from geopandas import GeoDataFrame

from ptrf_pyproj import registry
from ptrf_pyproj.display import Summary
from ptrf_pyproj.errors import PtrfError, listing, prefixed, warn, within_memory
from ptrf_pyproj.files import PathLike, on_disk
from ptrf_pyproj.geodesy.dates import EpochLike, as_epoch
from ptrf_pyproj.io import bernese, layers, points, psd, ssc
from ptrf_pyproj.io.content import Content, first_bytes, load
from ptrf_pyproj.io.sinex.blocks import Sinex, looks_like_sinex
from ptrf_pyproj.io.sinex.reader import read_sinex
from ptrf_pyproj.io.tables import stations as tables
from ptrf_pyproj.io.tables.cells import read_grid
from ptrf_pyproj.io.tables.columns import Columns
from ptrf_pyproj.io.tables.ties import holds_ties, table_ties
from ptrf_pyproj.stations.discontinuities import with_spans
from ptrf_pyproj.stations.epochs import move
from ptrf_pyproj.stations.postseismic import PostSeismic
from ptrf_pyproj.stations.solution import Solution
from ptrf_pyproj.stations.ties import Survey, Ties

StationsLike: TypeAlias = GeoDataFrame | Solution | PathLike
PsdLike: TypeAlias = PostSeismic | PathLike
DiscontinuitiesLike: TypeAlias = pd.DataFrame | PathLike
_Survey: TypeAlias = Ties | pd.DataFrame | StationsLike
TiesLike: TypeAlias = _Survey | Sequence[_Survey]

_READS = {
    **dict.fromkeys(("columns", "layer", "height"), ("table", "layer")),
    "unconstrain": ("SINEX",),
    "vel": ("CRD",),
}
_NOT_STATIONS = {
    "PSD": "post-seismic models. Pass it as psd=",
    "PSD SINEX": "post-seismic models. Pass it as psd=",
    "discontinuities": "discontinuities. Pass it as discontinuities=",
    "VEL": "Bernese velocities. Read its CRD file, with vel=",
    "list": "a list of stations, without coordinates",
}


def kind_of(content: Content) -> str:
    """The format of a text file or a workbook."""
    head = content.head()
    if head.startswith("PK\x03\x04"):
        return "table"
    if looks_like_sinex(head):
        if b" STAX " in content.data:
            return "SINEX"
        if re.search(rb" A(LOG|EXP)_[ENUH] ", content.data):
            return "PSD SINEX"
        return "discontinuities" if b"+SOLUTION/DISCONTINUITY" in content.data else "SINEX"
    if kind := bernese.bernese_kind(head):
        return kind
    if psd.looks_like_psd(head):
        return "PSD"
    if ssc.looks_like_ssc(head):
        return "SSC"
    words = re.sub(r"(?m)^\s*#.*", "", head).split()
    is_list = words and all(re.fullmatch(r"[A-Z0-9]{4}|\d{5}[MS]\d{3}", word) for word in words)
    return "list" if is_list else "table"


def file_kind(path: Path, encoding: str | None = None) -> str:
    """ "layer", or else `kind_of`. Of a large plain table only the start is read."""
    if layers.is_layer(path):
        return "layer"
    head = first_bytes(path, 65_536)
    is_plain = len(head) == 65_536 and b"\0" not in head and not head.startswith(b"\x1f")
    if is_plain and kind_of(Content(path, head)) == "table":
        return "table"
    return kind_of(load(path, encoding))


def warn_of_unused(source: str, kind: str, options: Collection[str]) -> None:
    """Say which of the reading options that were given mean nothing for this kind of file."""
    if unused := [f"{name}=" for name in sorted(options) if not _applies(name, kind)]:
        warn(f"{source} is read without {listing(unused)}, which its format has no use for.")


def has_use_for(path: Path, option: str) -> bool:
    """Whether a reading option means anything for a file."""
    if option == "layer":
        return layers.is_layer(path) or first_bytes(path, 2) == b"PK"
    return option not in (*_READS, "encoding") or _applies(option, file_kind(path))


def _applies(option: str, kind: str) -> bool:
    """Whether a reading option means anything for a kind of file."""
    if option == "encoding":
        return kind != "layer"
    return kind in _READS.get(option, (kind,))


def read_stations(
    path: PathLike,
    *,
    epoch: EpochLike | None = None,
    crs: registry.CrsLike | None = None,
    psd: PsdLike | None = None,
    **options: Any,
) -> GeoDataFrame:
    """The stations of a file, as longitude, latitude and height in the file's own frame.

    Without `epoch` there is a row for each segment. With it there is a row for each station,
    moved there. The options are those of `read_solution`, and its notes are in ``attrs["notes"]``.

    >>> stations = read_stations("data/simulated_a.ssc", epoch=2020.0)
    >>> len(stations), stations.crs.name
    (64, 'Simulated A')
    """
    solution = read_solution(path, epoch=epoch, crs=crs, psd=psd, **options)
    solution.stations.attrs["notes"] = list(solution.notes)
    return solution.stations


def read_solution(
    path: PathLike,
    *,
    epoch: EpochLike | None = None,
    crs: registry.CrsLike | None = None,
    psd: PsdLike | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    layer: str | None = None,
    height: float | None = None,
    vel: PathLike | None = None,
    discontinuities: DiscontinuitiesLike | None = None,
    unconstrain: bool = False,
    allow_epoch_mismatch: bool = False,
) -> Solution:
    """The stations of a file with their covariance, and notes on what was assumed.

    Parameters
    ----------
    epoch, psd
        Move the stations there, with these post-seismic models.
    crs
        The frame, or the CRS of a table's coordinates. It overrides what the file says.
    columns
        Role → heading, for columns that aren't recognised: ``{"id": "Punkt", "sx [mm]": "mX"}``.
        Or by position: ``{"id": 1, "x": 3}``, counted from 1, or ``"id,epoch,x,y,z"``.
    encoding, layer, height
        A legacy code page; the layer or sheet to read; a height for points that have none.
    vel
        A Bernese VEL file. By default, the one named like the CRD file.
    discontinuities
        Gives each SINEX segment its span, in place of the span of its data.
    unconstrain
        Remove the a priori constraints of a SINEX solution.
    allow_epoch_mismatch
        Keep stations that have no velocity where they are, instead of raising.
    """
    if psd is not None and epoch is None:
        raise PtrfError("Post-seismic models apply when moving to an epoch: give epoch= too.")
    given = None if crs is None else registry.as_crs(crs)
    with within_memory(path), on_disk(path) as stored:
        if layers.is_layer(stored):
            kind, solution = (
                "layer",
                points.read_points(stored, given, layer, columns or {}, height),
            )
        elif (kind := kind_of(content := load(stored, encoding))) == "table":
            grid = read_grid(content, columns or {}, layer)
            stations = tables.grid_stations(grid, given, content.stem, height)
            solution = Solution(stations, None, tuple(grid.notes), grid.source, grid.format)
        else:
            solution = _read_geodetic(replace(content, crs=given), kind, vel, unconstrain)
    for name, option in (("unconstrain", unconstrain), ("vel", vel)):
        if option and not _applies(name, kind):
            raise PtrfError(f"{solution.source}: {name}= applies only to {_READS[name][0]} files.")
    optional = {"columns": columns or None, "encoding": encoding, "layer": layer, "height": height}
    warn_of_unused(solution.source, kind, [n for n, value in optional.items() if value is not None])
    if "sx" not in solution.stations:
        solution = replace(
            solution, notes=(*solution.notes, "There are no sigmas: weights are equal.")
        )
    if discontinuities is not None:
        spanned = with_spans(solution.stations, read_discontinuities(discontinuities))
        solution = replace(solution, stations=spanned)
    if epoch is None:
        return solution
    models = None if psd is None else read_psd(psd)
    with prefixed(solution.source):
        moved = move(solution, as_epoch(epoch), models, allow_epoch_mismatch, solution.source)
    return replace(moved, stations=moved.stations.reset_index(drop=True))


def _read_geodetic(
    content: Content, kind: str, vel: PathLike | None, unconstrain: bool
) -> Solution:
    if kind in _NOT_STATIONS:
        raise PtrfError(f"{content.source} holds no station positions, but {_NOT_STATIONS[kind]}.")
    if kind == "SINEX":
        return read_sinex(Sinex(content), unconstrain)
    return ssc.read_ssc(content) if kind == "SSC" else bernese.read_crd(content, vel)


def is_path(value: Any) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def as_solution(stations: Any, unconstrain: bool = False) -> Solution:
    """A solver's input, from a GeoDataFrame, a `Solution`, a result with stations, or a path."""
    if is_path(stations):
        return read_solution(stations, unconstrain=unconstrain)
    if unconstrain:
        raise PtrfError("unconstrain needs paths. Otherwise use read_solution(unconstrain=True).")
    if isinstance(stations, Solution):
        return stations.current()
    if not isinstance(stations, pd.DataFrame):
        stations = getattr(stations, "stations", stations)
    if not isinstance(stations, GeoDataFrame):
        raise PtrfError(
            f"Stations must be a GeoDataFrame, a Solution or a path, not "
            f"{type(stations).__name__}. stations_from_xyz builds them from arrays."
        )
    return Solution(stations, notes=tuple(stations.attrs.get("notes", ())))


def read_psd(path: PathLike | PostSeismic) -> PostSeismic:
    """Post-seismic models, in the ITRF text form or in SINEX."""
    if isinstance(path, PostSeismic):
        return path
    content = load(path)
    if looks_like_sinex(content.head()):
        return psd.read_psd_sinex(Sinex(content))
    return psd.read_psd_text(content)


def read_discontinuities(path: PathLike | pd.DataFrame) -> pd.DataFrame:
    """SINEX's SOLUTION/DISCONTINUITY: code, point, soln, start, end, and kind (P or V)."""
    found = path if isinstance(path, pd.DataFrame) else Sinex(load(path)).discontinuities()
    if "start" not in found or not {"id", "code"} & set(found):
        raise PtrfError("A table of discontinuities needs the columns id (or code) and start.")
    if found.empty and is_path(path):
        raise PtrfError(f"{path} has no SOLUTION/DISCONTINUITY block.")
    return found


def read_station_list(path: PathLike) -> list[list[str]]:
    """The names on each line of a text file, such as a core station and its substitutes."""
    lines = (line.partition("#")[0].replace(",", " ").split() for line in load(path).lines())
    return [names for names in lines if names]


def read_ties(
    ties: TiesLike, *, columns: Columns | None = None, encoding: str | None = None
) -> Ties:
    """Local ties from a table of vectors, a SINEX survey, a DataFrame, or a list of these.

    >>> len(read_ties("data/simulated_ties.csv").to_table())
    21
    """
    if isinstance(ties, Ties):
        return ties
    if isinstance(ties, list | tuple):
        parts = [read_ties(part, columns=columns, encoding=encoding) for part in ties]
        return Ties(sum((p.surveys for p in parts), ()), sum((p.notes for p in parts), ()))
    if isinstance(ties, pd.DataFrame) and not (isinstance(ties, GeoDataFrame) and "dx" not in ties):
        return table_ties(points.frame_grid(ties, "ties", columns or {})) if len(ties) else Ties()
    if not is_path(ties):
        return Ties((Survey.from_solution(as_solution(ties)),))
    with on_disk(ties) as path:
        if not layers.is_layer(path) and kind_of(content := load(path, encoding)) == "table":
            return table_ties(read_grid(content, columns or {}))
        return Ties((Survey.from_solution(read_solution(path)),))


def describe(path: PathLike, **options: Any) -> Summary:
    """What a file holds and what was assumed, whichever kind of file it is."""
    if not layers.is_layer(path):
        kind = kind_of(content := load(path, options.get("encoding")))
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
    return read_solution(path, **options).summary()
