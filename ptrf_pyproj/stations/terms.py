"""The motion that a station's own columns add to its line: seasons, and post-seismic decay.

Each seasonal vector multiplies a wave in the decimal year. The column `decay` lists terms as
``kind:event:tau:x:y:z``, with semicolons between them. `INCLUDED` remembers how much of all this a
position holds.
"""

import numpy as np
import pandas as pd

from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.stations import table

SEASONS = {
    name: [f"{name}_{axis}" for axis in "xyz"] for name in ("a1cos", "a1sin", "a2cos", "a2sin")
}
INCLUDED = ["terms_x", "terms_y", "terms_z"]
DECAY = "decay"
VECTORS = {**SEASONS, "terms": INCLUDED}
COLUMNS = [DECAY, *(name for names in VECTORS.values() for name in names)]


def waves(dates: FloatArray) -> FloatArray:
    """(n, 4), in the order of `SEASONS`."""
    angles = 2 * np.pi * (dates % 1)
    return np.column_stack([wave(k * angles) for k in (1, 2) for wave in (np.cos, np.sin)])


def decay_shape(kind: str | np.ndarray, elapsed: FloatArray) -> FloatArray:
    """ln(1 + x) for "log", else 1 − exp(−x), of the time since the event in units of τ."""
    return np.where(kind == "log", np.log1p(elapsed.clip(0)), -np.expm1(-elapsed.clip(0)))


def decay_text(terms: list[tuple[str, float, float, FloatArray]]) -> str | None:
    """A cell of the column `decay`."""
    cells = (
        f"{kind}:{event:.7f}:{tau:.9g}:" + ":".join(f"{v:.7f}" for v in xyz)
        for kind, event, tau, xyz in terms
    )
    return ";".join(cells) or None


def has_terms(stations: pd.DataFrame) -> bool:
    return "a1cos_x" in stations or DECAY in stations


def included(stations: pd.DataFrame) -> FloatArray:
    """What of its own terms each position holds, (n, 3)."""
    return np.nan_to_num(table.numbers_of(stations, INCLUDED))


def displacements(stations: pd.DataFrame, dates: FloatArray) -> FloatArray:
    """Each row's own terms at its date, (n, 3)."""
    amplitudes = np.nan_to_num([table.numbers_of(stations, names) for names in SEASONS.values()])
    total = np.einsum("kni,nk->ni", amplitudes, waves(dates))
    for row, text in enumerate(table.texts_of(stations, DECAY)):
        for kind, event, tau, xyz in _decay_terms(text):
            total[row] += decay_shape(kind, (dates[row : row + 1] - event) / tau) * xyz
    return total


def _decay_terms(text: str) -> list[tuple[str, float, float, FloatArray]]:
    found = []
    for kind, *numbers in (term.split(":") for term in text.split(";") if term):
        try:
            event, tau, x, y, z = map(float, numbers)
        except ValueError as error:
            raise PtrfError(f"The column decay has {text!r}, not kind:event:tau:x:y:z.") from error
        found.append((kind, event, tau, np.array([x, y, z])))
    return found


def turn(stations: pd.DataFrame, matrices: FloatArray) -> None:
    """Multiply the terms of a table being built by each row's matrix."""
    for names in (names for names in VECTORS.values() if names[0] in stations):
        stations[names] = np.einsum("nij,nj->ni", matrices, table.numbers_of(stations, names))
    if DECAY in stations:
        stations[DECAY] = [
            decay_text([(*term[:3], matrix @ term[3]) for term in _decay_terms(text)])
            for text, matrix in zip(table.texts_of(stations, DECAY), matrices, strict=True)
        ]
