"""Writing an SSC table."""

import re
from collections.abc import Iterator

import numpy as np
from geopandas import GeoDataFrame

from ptrf_pyproj import registry
from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.geodesy.dates import to_sinex_date
from ptrf_pyproj.io.formats.ssc import EXTRA, EXTRAS, OWN_FRAME, TECHNIQUES, row_keys
from ptrf_pyproj.stations import table


def ssc_text(stations: GeoDataFrame) -> str:
    """An SSC table to 0.01 mm, with each row's epoch in a last column."""
    xyz, ids = table.xyz_of(stations), table.ids_of(stations)
    labels = [table.texts_of(stations, column) for column in ("name", "technique", "code", "soln")]
    sigmas, velocities, rates = (
        table.numbers_of(stations, names)
        for names in (table.SIGMAS, table.VELOCITIES, table.VELOCITY_SIGMAS)
    )
    times = np.column_stack([table.epochs_of(stations, c) for c in (*table.SPAN, "epoch")])
    dated = len(set(times[:, 2])) == 1 and np.isfinite(times[0, 2])
    lines = [
        f"{'':22}STATION POSITIONS" + (f" AT EPOCH {times[0, 2]:.8f}" if dated else ""),
        f"{'':22}{OWN_FRAME}{registry.frame_label(stations.crs)}",
        "",
        f"DOMES NB. SITE NAME        TECH. ID.{'X/Vx':>15}{'Y/Vy':>15}{'Z/Vz':>15}"
        f"{'Sigmas':^30} SOLN  DATA_START    DATA_END   REF. EPOCH",
        f"{'':37}{'m/m/y':-^74}",
        "-" * 155,
    ]
    for i, domes in enumerate(table.domes_of(stations)):
        name, technique, code, soln = (re.sub(r"[^ -~]", "?", column[i]) for column in labels)
        if not ids[i].startswith(domes or "\0"):
            domes = code = ids[i]
        if not re.fullmatch(r"\w[!-~]*", domes, re.ASCII) or domes in TECHNIQUES:
            raise PtrfError(f"The id {ids[i]!r} doesn't fit an SSC table. Write CSV or SINEX.")
        # A run of decimals in a name would be read as the position.
        name = re.sub(r"\.(?=\d)", ",", name)[:16]
        technique = technique if technique in TECHNIQUES else "----"
        start = f"{domes:9} {name:16} {technique:>4} {'_'.join(code.split()) or '----':4}"
        number = soln if re.fullmatch(r"\d{1,3}", soln) else "1"
        dates = " ".join(to_sinex_date(epoch) for epoch in times[i])
        lines.append(f"{start}{_fields(xyz[i], sigmas[i], 5)} {number:>4} {dates}")
        if np.isfinite(velocities[i]).all():
            lines.append(f"{domes:{len(start)}}{_fields(velocities[i], rates[i], 6)}")
    return "\n".join([*lines, "-" * 155, *_extra_lines(stations), ""])


def _extra_lines(stations: GeoDataFrame) -> Iterator[str]:
    for field, names in EXTRAS.items():
        if field == "sve" and not set(names) <= set(stations.columns):
            continue
        values = np.nan_to_num(table.numbers_of(stations, names)).round(12).tolist()
        for key, vector in zip(row_keys(stations), values, strict=True):
            if any(vector):
                yield f"{EXTRA} {field} {key} {':'.join(map(repr, vector))}"


def _fields(values: np.ndarray, sigmas: np.ndarray, digits: int) -> str:
    text = "".join(f" {value:14.{digits}f}" for value in values)
    return text + "".join(f" {sigma:9.6f}" for sigma in sigmas if np.isfinite(sigma))
