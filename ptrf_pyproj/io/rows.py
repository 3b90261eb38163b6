"""What every reader does with its rows: parse fields, name stations, check, and assemble."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from pyproj import CRS

from ptrf_pyproj.errors import PtrfError, line_error, prefixed
from ptrf_pyproj.geodesy.arrays import BoolArray, FloatArray
from ptrf_pyproj.geodesy.conversions import near_surface, why_off_surface
from ptrf_pyproj.io.content import Content
from ptrf_pyproj.stations import table

XYZ = ["x", "y", "z"]
TECHNIQUES = {"P": "GNSS", "L": "SLR", "R": "VLBI", "D": "DORIS", "M": "LLR"}

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


def number(text: str) -> float:
    """A finite number, with an E or a Fortran D exponent."""
    value = float(text.lower().replace("d", "e")) if NUMBER.fullmatch(text) else math.nan
    if not abs(value) < 1e150:
        raise PtrfError(f"{text!r} is not a number.")
    return value


def three_numbers(text: str) -> list[float]:
    """A vector written as ``X:Y:Z``."""
    if text.count(":") != 2:
        raise PtrfError(f"{text!r} is not three numbers.")
    return [number(part) for part in text.split(":")]


def half_last_digit(text: str) -> float:
    """What a sigma printed as zero may be at most.

    >>> half_last_digit("0.000")
    0.0005
    """
    mantissa = re.split("[eEdD]", text)[0]
    return 0.5 * 10.0 ** -len(mantissa.partition(".")[2])


def note_zero_sigmas(count: int, notes: list[str]) -> None:
    """Record that zeros were replaced by `half_last_digit`."""
    if count:
        notes.append(f"{count} sigmas printed as zero are taken as half their last digit.")


def at_line(source: str, line: int) -> AbstractContextManager[None]:
    """Give any `PtrfError` inside the block its file and line."""
    return prefixed(f"{source}, line {line}")


def require_lines(
    good: BoolArray | np.bool_, source: str, lines: Sequence[int], cause: str
) -> None:
    """Name the first line on which a condition fails."""
    if not np.all(good):
        raise line_error(source, lines[int(np.argmin(good))], cause)


def valid_domes(text: str) -> str | None:
    """A DOMES number, or None for a placeholder."""
    return text.upper() if table.DOMES.fullmatch(text.upper()) else None


def station_ids(domes: Sequence[str | None], codes: Sequence[str]) -> list[str]:
    """The DOMES number; with the code where several share it; the code where there is none."""
    pairs = list(zip(domes, codes, strict=True))
    shared = Counter(number for number, _ in set(pairs))
    return [
        code if not number else number if shared[number] == 1 else f"{number}-{code}"
        for number, code in pairs
    ]


def from_records(content: Content, records: list[dict[str, Any]], frame: CRS) -> GeoDataFrame:
    """Stations from records with `line`, `x`, `y`, `z`, `domes`, `code` and any other column."""
    if not records:
        raise PtrfError(f"{content.source} holds no station positions.")
    columns = pd.DataFrame(records)
    if "id" not in columns:
        columns["id"] = station_ids(
            *([r.get(key, "") for r in records] for key in ("domes", "code"))
        )
    rest = columns.drop(columns=["line", *XYZ]).dropna(axis=1, how="all")
    return assemble(content.source, rest, columns[XYZ].to_numpy(), list(columns["line"]), frame)


def assemble(
    source: str, columns: pd.DataFrame, xyz: FloatArray, lines: Sequence[int], frame: CRS
) -> GeoDataFrame:
    """Check the rows, naming the line of the first fault, and build the stations."""
    check_values(source, columns, xyz, lines)
    require_lines(table.ids_of(columns) != "", source, lines, "the station's id is missing.")
    segment = columns[[name for name in ("id", "soln", *table.SPAN) if name in columns]]
    if (again := segment.duplicated().to_numpy()).any():
        name = table.ids_of(columns)[again.argmax()]
        cause = f"duplicate row for station {name}. Remove it, or give each row its own time span."
        require_lines(~again, source, lines, cause)
    return table.build_stations(columns, xyz, frame)


def check_values(source: str, columns: pd.DataFrame, xyz: FloatArray, lines: Sequence[int]) -> None:
    """Positions are near the surface, and sigmas and velocities are whole."""
    if not (near := near_surface(xyz)).all():
        require_lines(near, source, lines, why_off_surface(xyz[near.argmin()]))
    for names in (table.SIGMAS, table.VELOCITIES, table.VELOCITY_SIGMAS):
        values = table.numbers_of(columns, names)
        absent = np.isnan(values)
        whole = ~absent.any(axis=1) | (
            absent.all() if names is table.SIGMAS else absent.all(axis=1)
        )
        require_lines(whole, source, lines, f"a value of {', '.join(names)} is missing.")
        if names is not table.VELOCITIES:
            require_lines(~(values < 0).any(axis=1), source, lines, "a sigma is negative.")
