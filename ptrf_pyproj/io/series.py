"""Reading time series of positions: from many solutions, long tables, or stations' own files."""

import glob
import inspect
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.display import Progress, no_progress
from ptrf_pyproj.errors import PtrfError, listing, prefixed, warn, warning_once
from ptrf_pyproj.files import PathLike, is_path, on_disk
from ptrf_pyproj.geodesy import frames
from ptrf_pyproj.io.content import load, stem_of
from ptrf_pyproj.io.fields import require_lines
from ptrf_pyproj.io.formats import known
from ptrf_pyproj.io.inputs import StationsLike, for_fit
from ptrf_pyproj.io.kinds import file_format, warn_of_unused
from ptrf_pyproj.io.points import read_points
from ptrf_pyproj.io.reading import read_solution
from ptrf_pyproj.io.records import station_ids
from ptrf_pyproj.io.tables.cells import read_grid
from ptrf_pyproj.io.tables.stations import grid_stations
from ptrf_pyproj.stations import table

SeriesLike: TypeAlias = (
    GeoDataFrame | PathLike | Iterable[StationsLike] | Mapping[str, StationsLike]
)
_KEPT = [*table.LABELS, "point", "epoch", *table.SIGMAS, "solution"]
_FOR_MOVING = ("epoch", "psd", "discontinuities", "allow_epoch_mismatch")


def series_files(paths: Iterable[PathLike]) -> list[Path]:
    """Files, with those of any folder or pattern in the order of their names."""
    found: list[Path] = []
    for path in map(Path, paths):
        if path.is_dir():
            files = [each for each in path.iterdir() if each.is_file() and each.name[0] != "."]
        elif not path.exists() and glob.has_magic(str(path)):
            files = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        else:
            files = [path]
        if not files:
            raise PtrfError(f"There is no file in or like {path}.")
        found += sorted(files)
    return list(dict.fromkeys(found))


def read_series(
    paths: SeriesLike,
    *,
    crs: registry.CrsLike | None = None,
    progress: Progress = no_progress,
    **options: Any,
) -> GeoDataFrame:
    """A row for each station and epoch, from files, folders or patterns, or from station sets.

    A file is one solution (SINEX, SSC, CRD), a long table with ids and dates, or a station's
    series (NGL's tenv3 and txyz2, PBO's pos). The options are those of `read_solution`,
    except the ones that move stations in time.

    >>> series = read_series("data/simulated_series.csv")
    >>> series["id"].nunique(), series["epoch"].nunique()
    (12, 156)
    """
    options = {name: v for name, v in options.items() if v is not None and v is not False}
    _check_options(options)
    given, notes = None if crs is None else registry.as_crs(crs), []
    parts: list[GeoDataFrame] = []
    sources = _sources(paths)
    with warning_once():
        for name, source in sources:
            progress("Reading", len(parts), len(sources))
            if (rows := _rows(source, given, options)) is None:
                notes.append(f"{name} holds no positions, and is passed over.")
                continue
            with prefixed(name if is_path(source) or len(sources) > 1 else "The series"):
                epochs = table.epochs_of(rows)
                if (undated := np.flatnonzero(np.isnan(epochs))).size:
                    place = f"row {undated[0] + 1} ({table.ids_of(rows)[undated[0]]})"
                    raise PtrfError(f"a row of a series needs its epoch or date; {place} has none.")
            whole = (
                len(sources) > 1
                and "solution" not in rows
                and rows["id"].is_unique
                and np.ptp(epochs) < 0.1
            )
            parts.append(rows.assign(epoch=epochs, **({"solution": name} if whole else {})))
    if not parts:
        raise PtrfError("The series has no positions.")
    return _joined(parts, notes)


def _sources(paths: Any) -> list[tuple[str, Any]]:
    if isinstance(paths, Mapping):
        return list(paths.items())
    listed = [paths] if is_path(paths) or isinstance(paths, GeoDataFrame) else list(paths)
    if not all(map(is_path, listed)):
        return [(str(number), each) for number, each in enumerate(listed)]
    files = series_files(filter(is_path, listed))
    distinct = len({path.name for path in files}) == len(files)
    return [(path.name if distinct else str(path), path) for path in files]


def _check_options(options: dict[str, Any]) -> None:
    known_options = inspect.signature(read_solution).parameters.keys() - {"path"}
    if unknown := options.keys() - known_options:
        raise PtrfError(f"Unknown option {listing(f'{name}=' for name in sorted(unknown))}.")
    if moving := [f"{name}=" for name in _FOR_MOVING if name in options]:
        raise PtrfError(
            f"A series keeps each row at its own epoch, so it is read without {listing(moving)}. "
            "A stack takes an epoch, post-seismic models and discontinuities."
        )


def _rows(source: Any, crs: CRS | None, options: dict[str, Any]) -> GeoDataFrame | None:
    """None for a companion of the solutions, such as a VEL file."""
    if not is_path(source):
        if crs or options:
            raise PtrfError("Options for reading apply to files, not to stations in memory.")
        return for_fit(source).stations
    with on_disk(source) as path:
        kind = file_format(path, options.get("encoding"), "columns" in options)
        if kind.read:
            return for_fit(read_solution(path, crs=crs, **options)).stations
        if not (kind.read_series or kind in (known.TABLE, known.LAYER)):
            return None
        warn_of_unused(path.name, kind, options)
        if kind.read_series:
            return kind.read_series(replace(load(path, options.get("encoding")), crs=crs)).stations
        return _long_table(path, kind, crs, options)


def _long_table(
    path: Path, kind: known.Format, crs: CRS | None, options: dict[str, Any]
) -> GeoDataFrame:
    """The rows of a table or a layer. Without ids they are of one station, named as the file."""
    columns, layer, height = (
        options.get("columns") or {},
        options.get("layer"),
        options.get("height"),
    )
    if kind is known.LAYER:
        rows = read_points(path, crs, layer, columns, height, as_points=True).stations
    else:
        grid = read_grid(load(path, options.get("encoding")), columns, layer)
        rows = grid_stations(grid, crs, stem_of(path), height, as_points=True)
        if "epoch" in grid.roles and (rows["epoch"].dtype != float or rows["epoch"].hasnans):
            # Read again, only to name the line.
            dated = np.isfinite(grid.epochs("epoch"))
            require_lines(dated, grid.source, grid.lines, "the epoch is missing.")
    alone = "numbered" in rows.attrs
    return rows.assign(id=stem_of(path), site=stem_of(path)) if alone else rows


def _joined(parts: list[GeoDataFrame], notes: list[str]) -> GeoDataFrame:
    """X, Y, Z stay as they are, under the commonest frame."""
    crss = [table.crs_of(part) for part in parts]
    named = [registry.geographic(crs) for crs in crss if not frames.is_own(crs)]
    counts = Counter(crs.name for crs in named)
    frame = max(named, key=lambda crs: counts[crs.name]) if named else crss[0]
    if not named and len({crs.name for crs in crss}) > 1:
        frame = frames.own_frame("Series")
    if not all(registry.aligned(frame, crs) for crs in {crs.name: crs for crs in named}.values()):
        warn(
            f"The series is in {listing(counts)}, and is labelled {frame.name}. Its coordinates "
            "are not transformed: a stack's parameters take up the differences.",
            notes,
        )
    columns = pd.concat([pd.DataFrame(part.filter(_KEPT)) for part in parts], ignore_index=True)
    if "solution" in columns and columns["solution"].isna().any():
        del columns["solution"]
    series = table.build_stations(
        _with_common_ids(columns), np.vstack([table.xyz_of(p) for p in parts]), frame
    )
    series = series.sort_values(["epoch", "id"], kind="stable", ignore_index=True)
    series.attrs = {"notes": notes}
    return series


def _with_common_ids(columns: pd.DataFrame) -> pd.DataFrame:
    """A reader's ids depend on who else is in its file, so they are made again for all files."""
    ids, codes, domes = (table.texts_of(columns, name) for name in ("id", "code", "domes"))
    pairs = set(zip(codes, domes, strict=True))
    numbers = Counter(code for code, number in pairs if number)
    known_by_code = {code: number for code, number in pairs if number and numbers[code] == 1}
    automatic = (codes != "") & ((ids == codes) | (ids == domes) | (ids == domes + "-" + codes))
    if not (known_by_code and automatic.any()):
        return columns
    filled = [number or known_by_code.get(code) for code, number in zip(codes, domes, strict=True)]
    common = np.where(automatic, station_ids(filled, list(codes)), ids)
    sites = np.where(table.texts_of(columns, "site") == ids, "", table.texts_of(columns, "site"))
    return columns.assign(id=common, domes=np.array(filled, object), site=sites)
