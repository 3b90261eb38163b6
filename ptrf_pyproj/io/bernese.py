"""Bernese coordinate (CRD) and velocity (VEL) files."""

import math
import re
from pathlib import Path
from typing import Any

from ptrf_pyproj.errors import PtrfError, listing, warn
from ptrf_pyproj.files import PathLike
from ptrf_pyproj.geodesy.dates import as_epoch
from ptrf_pyproj.io import rows
from ptrf_pyproj.io.content import Content, load
from ptrf_pyproj.io.header_frames import header_frame
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.solution import Solution

_HEADER = re.compile(r"NUM\s+STATION NAME\s+(V?)X \(M")
_ROW = re.compile(r"\s*\d+\s+(\S.*?)" + r"\s+(-?\d*\.(\d+))" * 3 + r"(?:\s+(\S+).*)?\s*", re.ASCII)


def bernese_kind(head: str) -> str | None:
    """CRD or VEL, if the text is one of them."""
    found = _HEADER.search(head)
    return None if not found else "VEL" if found[1] else "CRD"


def _parse(content: Content) -> tuple[str, list[dict[str, Any]]]:
    lines = content.lines()
    start = next((i + 1 for i, line in enumerate(lines) if _HEADER.search(line)), len(lines))
    records = []
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip():
            continue
        found = _ROW.fullmatch(line)
        with rows.at_line(content.source, number):
            if not found or len({len(found[k]) for k in (3, 5, 7)}) > 1:
                raise PtrfError("the row is truncated, or is not a number, a name and 3 values.")
        values = dict(zip(rows.XYZ, (float(found[k]) for k in (2, 4, 6)), strict=True))
        records.append(
            {"line": number, "name": " ".join(found[1].split()), **values, "flag": found[8]}
        )
    return "\n".join(lines[:start]), records


def read_crd(content: Content, vel: PathLike | None) -> Solution:
    """A CRD file, with the given VEL file or the one of the same name beside it."""
    header, records = _parse(content)
    dated = re.search(r"EPOCH:\s*(\S+(?: +\d\d:\d\d:\d\d)?)", header)
    with rows.at_line(content.source, header.count("\n", 0, dated.start() if dated else 0) + 1):
        epoch = as_epoch(" ".join(dated[1].split())) if dated else math.nan
    for record in records:
        code, _, last = record["name"].rpartition(" ")
        domes = rows.valid_domes(last)
        record |= {
            "domes": domes,
            "code": (code or None) if domes else record["name"],
            "epoch": epoch,
        }
    if vel := vel or _sibling(content):
        _add_velocities(content, records, load(vel), _datum(header))
    stations = rows.from_records(content, records, header_frame(content, _datum(header)))
    return Solution(stations, None, tuple(content.notes), content.source, "Bernese CRD")


def _datum(header: str) -> str:
    found = re.search(r"DATUM:(.*?)(?:EPOCH|$)", header, re.M)
    return found[1].strip() if found else ""


def _sibling(content: Content) -> Path | None:
    names = [f"{content.stem}.{vel}{end}" for vel in ("VEL", "vel") for end in ("", ".gz", ".Z")]
    return next((p for name in names if (p := content.path.with_name(name)).is_file()), None)


def _add_velocities(
    content: Content, records: list[dict[str, Any]], vel: Content, datum: str
) -> None:
    if bernese_kind(vel.head()) != "VEL":
        raise PtrfError(f"{vel.source} is not a Bernese VEL file.")
    header, listed = _parse(vel)
    if _datum(header).upper() != datum.upper():
        warn(
            f"{vel.source} is in {_datum(header)}, but {content.source} in {datum}.", content.notes
        )
    velocities: dict[str, dict[str, float]] = {}
    for row in listed:
        with rows.at_line(vel.source, row["line"]):
            if row["name"] in velocities:
                raise PtrfError(f"duplicate row for station {row['name']}.")
        velocities[row["name"]] = {f"v{axis}": row[axis] for axis in rows.XYZ}
    for record in records:
        record |= velocities.get(record["name"], {})
    content.notes.append(f"Velocities are from {vel.source}.")
    if lacking := [r["name"] for r in records if table.VELOCITIES[0] not in r]:
        warn(f"{vel.source} has no velocity for {listing(lacking)}.", content.notes)
